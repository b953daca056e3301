import numpy as np
import pytest
from scipy import stats

import pfengine as pf
from pfengine.exact import exact_filter, exact_smoother
from pfengine.exact.grid import grid_filter, grid_smoother
from pfengine.progress import part_of

LEVELS = [0.01, 0.3, 0.95]
BOTH = (grid_filter, exact_filter), (grid_smoother, exact_smoother)


def assert_matches_kalman(model, y, tolerance):
    for grid, kalman in BOTH:
        found, exact = grid(model, y, part_of(None)), kalman(model, y)
        sd = np.sqrt(exact.variance)
        assert np.abs((found.mean - exact.mean) / sd).max() < tolerance
        np.testing.assert_allclose(found.variance, exact.variance, rtol=tolerance)
        logs = found.cumulative_log_likelihood, exact.cumulative_log_likelihood
        np.testing.assert_allclose(*logs, rtol=0, atol=tolerance)
        gaps = (found.quantiles(LEVELS) - exact.quantiles(LEVELS)) / sd[:, None]
        assert np.abs(gaps).max() < tolerance
        points = exact.mean[5] + sd[5] * np.linspace(-4, 4, 9)
        densities = found.density(5, 0, points), exact.density(5, 0, points)
        np.testing.assert_allclose(*densities, rtol=10 * tolerance)


@pytest.mark.parametrize(
    "model",
    [
        pf.make_model("local-level"),
        pf.make_model("local-level", level_var=1, prior_mean=1e9),
        pf.make_model("linear-gaussian", obs_var=1e-6),
        pf.make_model("linear-gaussian", rho=-1.2, state_var=1e-12, obs_var=1e-11, prior_var=1e-10),
    ],
    ids=repr,
)
def test_the_grid_finds_the_kalman_answer_at_any_scale(model):
    y = pf.simulate(model, 20, seed=1).observations.copy()
    y[[0, 8, 9, -1]] = np.nan
    assert_matches_kalman(model, y, 1e-5)


def test_a_shock_is_followed_or_refused_and_never_answered_wrongly():
    rng, refused = np.random.default_rng(0), set()
    for seed, shock in enumerate([5, 15, 25, 40, 60, 1000] * 4):
        state_var, obs_var = 10 ** rng.uniform(-2, 2, 2)
        rho = rng.choice([1, 0.9, -0.5])
        model = pf.make_model("linear-gaussian", rho=rho, state_var=state_var, obs_var=obs_var)
        y = pf.simulate(model, 8, seed=seed).observations.copy()
        y[3 : rng.choice([4, 8])] += shock * (state_var + obs_var) ** 0.5
        try:
            assert_matches_kalman(model, y, 1e-4)
        except pf.InputError as error:
            assert "could not resolve" in str(error)
            refused.add(shock)
    assert 1000 in refused and min(refused) > 25


@pytest.mark.parametrize("y", [3.0, -1e3, 1e7])
def test_a_cauchy_walk_with_a_far_outlier_has_its_closed_form(y):
    """Scales of Cauchy noises add, and each noise expects its share of their sum."""
    model, data = pf.make_model("cauchy", rho=1), [np.nan, np.nan, y]
    scales, total = np.array([1, 1.3, 1.6]), 2.6
    filtered, smoothed = exact_filter(model, data), exact_smoother(model, data)
    assert filtered.log_likelihood == pytest.approx(stats.cauchy.logpdf(y, 0, total), abs=1e-5)
    np.testing.assert_allclose(smoothed.mean[:, 0], y * scales / total, rtol=1e-5)
    variances = scales * (total - scales) * (1 + (y / total) ** 2)
    np.testing.assert_allclose(smoothed.variance[:, 0], variances, rtol=1e-3)
    # Before any observation there are quantiles, but no moments.
    np.testing.assert_allclose(filtered.quantiles([0.75])[:2, 0, 0], scales[:2], rtol=1e-5)
    assert np.isnan(filtered.mean[:2]).all() and np.isinf(filtered.variance[:2]).all()


def on_an_even_grid(model, y, x):
    """The plain forward-backward algorithm on points close enough to be exact."""
    pairs, step = (x.repeat(len(x))[None], np.tile(x, len(x))[None]), x[1] - x[0]
    fits = [np.exp(model.log_likelihood(t, x[None], y_t)) for t, y_t in enumerate(y)]
    forward, backward = [np.exp(model.log_initial(x[None])) * step * fits[0]], [np.ones(len(x))]
    moves = {
        t: np.exp(model.log_transition(t, *pairs)).reshape(len(x), -1) for t in range(1, len(y))
    }
    for t in moves:
        forward.append(forward[-1] @ moves[t] * step * fits[t])
    for t in reversed(moves):
        backward.insert(0, moves[t] @ (fits[t] * backward[0]))
    return np.array(forward), np.array(forward) * backward


@pytest.mark.parametrize(
    ("name", "reach", "y"),
    [
        ("stochastic-volatility", 30, [0.3, 0.0, -1.2, 400.0, 1e-4, 0.5]),
        ("growth", 32, [0.2, 9.0, 11.0, 80.0, 0.1, 6.0]),
        ("censored-linear", 15, [1.0, 0.0, 0.0, 0.0, 2.0, 0.0]),
    ],
)
def test_nonlinear_models_agree_with_a_fine_even_grid(name, reach, y):
    model, x = pf.make_model(name), np.linspace(-reach, reach, 1000)
    references = on_an_even_grid(model, np.array(y)[:, None], x)
    for method, joint in zip((exact_filter, exact_smoother), references, strict=True):
        found, masses = method(model, y), joint / joint.sum(axis=1, keepdims=True)
        assert found.log_likelihood == pytest.approx(np.log(references[0][-1].sum()), abs=1e-5)
        np.testing.assert_allclose(found.mean[:, 0], masses @ x, atol=1e-4)
        variances = (masses * (x - found.mean) ** 2).sum(axis=1)
        np.testing.assert_allclose(found.variance[:, 0], variances, rtol=1e-4)
        np.testing.assert_allclose(found.density(3, 0, x) * (x[1] - x[0]), masses[3], atol=1e-6)


class Boxed(pf.Model):
    """A Gaussian walk, seen through uniform noise."""

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return x + rng.normal(size=len(x))

    def log_likelihood(self, t, x, y):
        return np.where(np.abs(x - y) < 0.5, 0.0, -np.inf)

    def log_initial(self, x):
        return stats.norm.logpdf(x)

    def log_transition(self, t, previous, x):
        return -0.5 * ((x - previous) ** 2 + np.log(2 * np.pi))


def test_a_likelihood_with_hard_edges_gives_a_truncated_normal():
    found = exact_smoother(Boxed(), [np.nan, 1.1])
    law = stats.truncnorm(0.6 / 2**0.5, 1.6 / 2**0.5, scale=2**0.5)
    np.testing.assert_allclose(found.mean[:, 0], [law.mean() / 2, law.mean()], rtol=1e-5)
    np.testing.assert_allclose(found.quantiles(LEVELS)[1, :, 0], law.ppf(LEVELS), rtol=1e-5)
    chance = np.diff(stats.norm.cdf([0.6, 1.6], scale=2**0.5))[0]
    assert found.log_likelihood == pytest.approx(np.log(chance), abs=1e-5)


def test_what_the_grid_cannot_follow_is_refused():
    class Comb(Boxed):
        def log_likelihood(self, t, x, y):
            return 5 * np.sin(1e5 * x)

    class Counts(Boxed):
        def sample_initial(self, n, rng):
            return rng.poisson(20, n)

    class Broken(Boxed):
        def log_transition(self, t, previous, x):
            return np.log(x)

    with pytest.raises(pf.InputError, match="t = 0 the posterior has more detail"):
        exact_filter(Comb(), [1.0])
    with pytest.raises(pf.InputError, match="has no density"):
        exact_filter(Counts(), [20.0])
    with pytest.raises(pf.InputError, match="t = 1 the posterior is zero everywhere"):
        exact_filter(Boxed(), [0.0, 1e100])
    with pytest.raises(pf.FilterError, match="log_transition returned NaN at t = 1"):
        exact_filter(Broken(), [0.0, 0.0])
