"""Maxima, posteriors and evidence, against answers that are worked out another way."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import pfengine as pf
from pfengine.fitting.slices import likelihood_slice
from pfengine.fitting.space import Transform
from tests.support import driven
from tests.support.monte_carlo import assert_mean_is

NILE = pf.load_data("nile")
FLOW = NILE.observations[:, 0]
NILE_PEAK = -641.5856
# So few steps that the priors, and with them the Jacobian, count for much. One is missing.
SHORT = np.where(np.arange(10) == 4, np.nan, FLOW[:10])
START = pf.make_model("local-level", prior_mean=1100, prior_var=4e4)
PRIORS = {"level_var": stats.lognorm(1, 0, 2000), "obs_var": "uniform(2000, 60000)"}
SAMPLERS = {
    "pmmh": {"draws": 300, "warm_up": 100, "chains": 12},
    "smc2": {"draws": 50, "chains": 24},
}
pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


def kalman(series, level_var, obs_var, mean=0.0, variance=1e7):
    """The local level's log-likelihood, over arrays of variances."""
    total = 0.0
    for y in series:
        if not np.isnan(y):
            spread = variance + obs_var
            total = total - 0.5 * (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread)
            mean, variance = mean + variance / spread * (y - mean), variance * obs_var / spread
        variance = variance + level_var
    return total


def nile_profile(name, value):
    other = {"level_var": "obs_var", "obs_var": "level_var"}[name]
    best = minimize_scalar(lambda z: -kalman(FLOW, **{name: value, other: np.exp(z)}), (7, 9))
    return -best.fun


@pytest.fixture(scope="module")
def far_off():
    return pf.make_model("local-level", level_var=20_000, obs_var=1000)


def test_the_nile_maximum_is_found_exactly(far_off):
    found = pf.fit(far_off, NILE)
    assert found.estimate == pytest.approx({"obs_var": 15099.7, "level_var": 1468.5}, abs=0.5)
    assert (found.log_likelihood, found.log_likelihood_se) == pytest.approx(
        (NILE_PEAK, 0), abs=1e-4
    )
    assert (found.findings, found.stage, found.particles) == ((), "", None)
    assert found.model.values == far_off.values | found.estimate
    for name, ends in found.intervals.items():
        falls = [2 * (NILE_PEAK - nile_profile(name, end)) for end in ends]
        assert falls == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, abs=0.01)

    cut = likelihood_slice(found, "obs_var", 1000, None)
    np.testing.assert_allclose(cut.exact, kalman(FLOW, found.estimate["level_var"], cut.values))
    assert_mean_is(np.exp(cut.runs - cut.exact[:, None]).ravel(), 1, "likelihood in the slice")


def test_the_nile_maximum_is_found_by_iterated_filtering(far_off):
    found = pf.fit(far_off, NILE, exact=False, chains=2)
    height = kalman(FLOW, **found.estimate)
    assert height > NILE_PEAK - 0.1
    assert 0 < found.log_likelihood_se < 0.15
    assert abs(found.log_likelihood - height) < 4 * found.log_likelihood_se
    for name, ends in found.intervals.items():
        falls = [NILE_PEAK - nile_profile(name, end) for end in ends]
        assert falls == pytest.approx([1.92] * 2, abs=0.7)  # each point has an error of 0.2
    assert found.findings == ()


def test_a_wide_interval_is_not_taken_for_a_flat_likelihood():
    found = pf.fit("local-level", [0.0], ["prior_mean"], chains=1)
    reach = stats.norm.ppf(0.975) * np.sqrt(1e7 + found.model.obs_var)
    assert found.intervals["prior_mean"] == pytest.approx((-reach, reach), rel=1e-3)


def test_sir_reaches_the_peak_that_pomp_finds():
    start = pf.make_model("sir", beta=3, gamma=0.25)
    found = pf.fit(start, pf.load_data("flu"), ["beta", "gamma"], chains=1)
    assert found.estimate == pytest.approx({"beta": 1.89, "gamma": 0.482}, rel=0.025)
    assert abs(found.log_likelihood + 60.09) < 4 * np.hypot(found.log_likelihood_se, 0.02)
    assert (found.findings, found.notes) == ((), ())


@pytest.fixture(scope="module")
def quadrature():
    """The log evidence, and the posterior means of `summaries`, by the midpoint rule."""
    levels = (np.arange(600) + 0.5) / 600
    level_var, obs_var = PRIORS["level_var"].ppf(levels)[:, None], 2000 + 58_000 * levels
    logs = kalman(SHORT, level_var, obs_var, 1100, 4e4)
    weights = np.exp(logs - logsumexp(logs))
    means = [(weights * it).sum() for it in summaries(level_var, obs_var)]
    return logsumexp(logs) - np.log(logs.size), means


def summaries(level_var, obs_var):
    a, b = np.log(level_var / 2000), np.log(obs_var / 25_000)
    return a, b, a**2, b**2, a * b


def sample(method):
    return pf.fit(START, SHORT, method=method, priors=PRIORS, particles=24, **SAMPLERS[method])


def assert_is_posterior(found, means):
    assert_mean_is(np.mean(summaries(**found.draws), axis=2).T, means, "posterior")


def test_pmmh_matches_quadrature(quadrature):
    found = sample("pmmh")
    assert_is_posterior(found, quadrature[1])
    assert (found.warm_up, found.stage, found.traces["obs_var"].shape) == (100, "", (12, 400))
    np.testing.assert_array_equal(found.draws["obs_var"], found.traces["obs_var"][:, 100:])

    tree = found.to_arviz()
    assert dict(tree.posterior.sizes) == {"chain": 12, "draw": 300}
    np.testing.assert_array_equal(tree.posterior["obs_var"], found.draws["obs_var"])
    np.testing.assert_array_equal(tree.observed_data["y"][:, 0], SHORT)
    assert found.r_hat["obs_var"] == pytest.approx(1, abs=0.05)
    assert 100 < found.ess["obs_var"] < 3600


def test_smc2_matches_quadrature_and_its_evidence_serves_model_selection(quadrature):
    (evidence, means), found = quadrature, sample("smc2")
    assert_is_posterior(found, means)
    assert_mean_is(np.exp(found.cumulative_log_evidence[:, -1] - evidence), 1, "evidence")
    assert 0 < found.log_evidence_se < 0.05
    # The first observation has next to nothing to say of level_var, and the missing one nothing.
    assert np.log(found.quantiles["level_var"][0, 1] / 2000) == pytest.approx(0, abs=0.2)
    assert np.diff(found.cumulative_log_evidence)[:, 3] == pytest.approx(0, abs=1e-9)

    compared = pf.compare_models({"fixed": START, "free": found}, SHORT)
    factor = evidence - kalman(SHORT, START.level_var, START.obs_var, 1100, 4e4)
    assert abs(compared.log_bayes_factor[1, -1] - factor) < 4 * compared.log_bayes_factor_se[1, -1]
    with pytest.raises(pf.InputError, match="free: It was fitted to other data"):
        pf.compare_models({"fixed": START, "free": found}, FLOW[:10])


@pytest.mark.parametrize("method", SAMPLERS)
def test_those_checks_fail_without_the_jacobian(method, quadrature, monkeypatch):
    monkeypatch.setattr(Transform, "log_jacobian", lambda self, z: 0.0)
    with pytest.raises(AssertionError, match="standard errors from exact"):
        assert_is_posterior(sample(method), quadrature[1])


class Shifted(driven.Pushed):
    shift = pf.Parameter(0.0)

    def observation_mean(self, t, x, u):
        return x + 0.8 * u[1] + self.shift * u[0]


@pytest.mark.parametrize("compiled", [False, True])
def test_a_model_with_inputs_uneven_times_and_a_gap_gets_its_exact_maximum(compiled):
    def exact(shift):
        y = driven.Y - shift * driven.INPUTS[:, 0]
        data = pf.Data(y, times=driven.TIMES, inputs=driven.INPUTS, input_names=("push", "bias"))
        return pf.exact_filter(driven.Pushed(), data).log_likelihood

    peak = -minimize_scalar(lambda shift: -exact(shift)).fun
    found = pf.fit(Shifted(shift=-1), driven.DATA, chains=1, compile=compiled, particles=2000)
    assert exact(found.estimate["shift"]) > peak - 0.05
    assert abs(found.log_likelihood - peak) < 0.05 + 4 * found.log_likelihood_se
    assert type(found.model) is Shifted
    assert not [note for note in found.notes if "Python" in note]
