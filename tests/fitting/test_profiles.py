"""Intervals hold every value within 1.92 of the peak, and traces show where each start went."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import pfengine as pf
from pfengine.fitting.likelihood import Likelihood
from pfengine.fitting.profile_walk import follow_profile
from pfengine.fitting.profiles import FALL
from pfengine.fitting.space import Space
from tests.support.fitted_models import SERIES, Mean
from tests.support.monte_carlo import assert_mean_is

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
PLAIN = {"compile": False, "particles": 1}


def said(found):
    return {(it.kind, it.names) for it in found.findings}


def surface(log_likelihood):
    """A model whose log-likelihood, for one observation, is `height(a, b)`."""

    class Surface(Mean):
        a, b = pf.Parameter(0.0), pf.Parameter(0.0)

        def log_likelihood(self, t, x, y):
            return x + log_likelihood(self.a, self.b)

    return Surface()


def fit_surface(log_likelihood, **options):
    return pf.fit(surface(log_likelihood), [0.0], ["a", "b"], **PLAIN | options)


@pytest.mark.parametrize("gap", [0.5, 8])
def test_a_second_peak_is_reported_and_spanned_if_its_height_is_similar(gap):
    def log_likelihood(a, b):
        return max(-50 * (a - 0.6) ** 2, -50 * (a + 0.6) ** 2 - gap) - 50 * b**2

    found = fit_surface(log_likelihood, chains=8)
    ends, is_similar = found.traces["a"][:, -1], gap < FALL
    assert (("multimodal", ("a",)) in said(found)) == is_similar
    assert ends.min() < -0.5 or not is_similar
    low = -0.6 - math.sqrt((FALL - gap) / 50) if is_similar else 0.6 - math.sqrt(FALL / 50)
    assert found.intervals["a"] == pytest.approx((low, 0.6 + math.sqrt(FALL / 50)), abs=0.01)
    assert found.intervals["b"] == pytest.approx(np.sqrt(FALL / 50) * np.array([-1, 1]), abs=0.01)


def test_a_curved_ridge_is_one_peak():
    found = fit_surface(lambda a, b: -(a**2) / 2 - 20 * (b - a**2 / 2) ** 2)
    assert "multimodal" not in {it.kind for it in found.findings}
    assert found.intervals["a"] == pytest.approx((-1.96, 1.96), abs=0.1)


def test_a_point_that_another_profile_finds_widens_the_interval():
    def log_likelihood(a, b):
        """An arm leaves the peak along b and then bends along a, out of sight of a's own walk."""
        return -(b**2) / 72 - 50 * (a - max(b - 6, 0) / 5) ** 2

    # With a held, the best b gives a fall of (a + 1.2)^2 / (2 * 1.45).
    end = math.sqrt(2 * FALL * 1.45) - 1.2
    assert fit_surface(log_likelihood, chains=1).intervals["a"][1] == pytest.approx(end, abs=0.03)


def test_an_exact_profile_leaves_the_branch_on_which_a_variance_is_zero():
    rng = np.random.default_rng(3)
    y = 4500 * 1.002 ** np.arange(100) + rng.normal(0, 60, 100).cumsum() + rng.normal(0, 320, 100)
    start = pf.make_model("linear-gaussian", prior_var=2e7)
    found = pf.fit(start, y)

    def best(rho, state_var):
        def depth(z):
            model = start.with_values(rho=rho, state_var=state_var, obs_var=math.exp(z))
            return -pf.exact_filter(model, y).log_likelihood

        return -minimize_scalar(depth, bounds=(10, 13), options={"xatol": 0.01}).fun

    assert found.estimate["state_var"] < 1
    for rho in found.intervals["rho"]:
        assert max(best(rho, it) for it in (1e-6, 1e3, 1e4)) < found.log_likelihood - FALL + 0.02


def noisy_walks(log_likelihood, seeds, noise_growth=0):
    """The walk along a, where each evaluation has the noise of a filter's log-likelihood."""
    run = pf.Run(surface(log_likelihood), [0.0])
    likelihood = Likelihood(run, Space(run.model, ("a", "b"), None))

    def estimate(z, count, seed):
        variance = 0.3 * math.exp(noise_growth * z[0]) / count
        noise = np.random.default_rng(seed).normal(-variance / 2, variance**0.5)
        return log_likelihood(*z) + noise

    likelihood.estimate = estimate
    given = {
        "z": np.zeros(2),
        "axes": np.eye(2),
        "maximum": 0.0,
        "k": 0,
        "sign": 1,
        "is_maximum": True,
    }
    rngs = map(np.random.default_rng, range(seeds))
    return [follow_profile(likelihood, rng, count=1, precise_count=4, **given) for rng in rngs]


def test_noisy_ends_lie_as_far_below_the_peak_as_exact_ones():
    walks = noisy_walks(lambda a, b: -(a**2) / 2 - a**4 / 20 - 2 * (b - a**2 / 4) ** 2, 60)
    ends = np.array([it["end"] for it in walks])
    assert_mean_is(ends**2 / 2 + ends**4 / 20, FALL, "the fall at an end")
    assert not any(it["unreliable"] for it in walks)


def test_an_end_on_a_profile_that_levels_off_at_the_cut_is_flagged():
    walks = noisy_walks(lambda a, b: -min(a**2 / 2, FALL) - b**2 / 2, 20)
    assert np.mean([it["unreliable"] or it["end"] > 10 for it in walks]) >= 0.8


def test_an_end_where_the_filter_is_far_noisier_than_at_the_peak_is_flagged():
    walks = noisy_walks(lambda a, b: -(a**2) / 2 - b**2 / 2, 20, noise_growth=2)
    assert np.mean([it["unreliable"] for it in walks]) >= 0.9


def test_a_start_that_stalls_is_shown_where_it_stalled():
    def log_likelihood(a, b):
        return -min(20 * (a - 3.5) ** 2, 12) - 50 * b**2

    found = fit_surface(log_likelihood, chains=6)
    ends = [log_likelihood(*it) for it in zip(*(found.traces[k][:, -1] for k in "ab"), strict=True)]
    assert found.heights[:, -1] == pytest.approx(ends)
    assert min(ends) < -11 and max(ends) > -0.1
    assert len(found.notes) == 1 and not found.findings


@pytest.mark.parametrize(
    ("model", "series"),
    [
        ("local-level", np.full(30, 5.0)),
        ("local-level", np.zeros(12)),
        ("local-level", np.r_[1e3, np.nan, np.full(20, 1e3)]),
        ("linear-gaussian", 0.9 ** np.arange(30)),
    ],
)
def test_an_unbounded_likelihood_is_a_finding_and_narrows_no_interval(model, series):
    found = pf.fit(model, series, chains=2)
    assert [it.kind for it in found.findings] == ["unbounded"]
    assert found.intervals["obs_var"] == (0, math.inf)


@pytest.mark.parametrize(("least_noise", "kind"), [(0, "unbounded"), (1e-4, "bound")])
def test_so_it_is_by_iterated_filtering_unless_the_noise_has_a_floor(least_noise, kind):
    class Floored(Mean):
        sd = pf.Parameter(1.0, above=least_noise)

    found = pf.fit(Floored(offset=5), [5.0] * 4, ["sd"], chains=1, **PLAIN)
    assert said(found) == {(kind, ("sd",))}


def test_data_in_tiny_units_are_not_called_noiseless():
    found = pf.fit("local-level", pf.load_data("nile").observations * 1e-9, chains=2)
    assert found.estimate["obs_var"] == pytest.approx(15100e-18, rel=0.01, abs=0)
    assert not found.findings


def test_an_interval_that_reaches_a_bound_keeps_its_estimate_off_it():
    class Saturating(Mean):
        offset = pf.Parameter(0.1, above=0, below=1)

        def log_likelihood(self, t, x, y):
            return x - min(200 * (self.offset - 0.2) ** 2, 0.002 if self.offset > 0.2 else 9)

    found = pf.fit(Saturating(), SERIES, ["offset"], chains=1, **PLAIN)
    assert said(found) == {("bound", ("offset",))} and found.intervals["offset"][1] == 1
    assert ("is on its" in str(found)) == (found.estimate["offset"] > 0.99)


def test_an_interval_that_spans_a_valley_from_bound_to_bound_is_not_called_flat():
    class Phase(Mean):
        offset = pf.Parameter(-1.0, at_least=-math.pi, at_most=math.pi)

        def log_likelihood(self, t, x, y):
            return x + 40 * math.cos(self.offset - 3.0)

    found = pf.fit(Phase(), [0.0], ["offset"], chains=4, **PLAIN)
    assert found.estimate["offset"] == pytest.approx(3.0, abs=0.05)
    assert found.intervals["offset"] == (-math.pi, math.pi)
    assert {finding.code for finding in found.findings} == {"bound", "multimodal"}


def test_an_interval_that_ends_on_a_bound_has_a_finding():
    found = pf.fit(Mean(), SERIES, ["offset"], **PLAIN)
    assert not found.findings

    class Capped(Mean):
        offset = pf.Parameter(0.5, at_most=2.6)  # 0.72 below the peak, at 2 ± 0.5

    found = pf.fit(Capped(), SERIES, ["offset"], **PLAIN)
    assert found.intervals["offset"][1] == 2.6
    assert [finding.code for finding in found.findings] == ["bound"]
