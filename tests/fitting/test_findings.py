"""A fit keeps to the bounds, goes on past what is impossible, and says what is doubtful."""

import math

import numpy as np
import pytest

import pfengine as pf
from pfengine.fitting.findings import check_starts, notes_on_starts
from pfengine.fitting.likelihood import Likelihood
from pfengine.fitting.peaks import Peaks, group_by_peak
from pfengine.fitting.space import Space
from tests.support.fitted_models import SERIES, Mean

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
PLAIN = {"compile": False, "particles": 1}
CHAINS = {"method": "pmmh", "warm_up": 50, "draws": 300, "chains": 2}
POPULATIONS = {"method": "smc2", "draws": 100, "chains": 2}


def said(found):
    return {(it.kind, it.names) for it in found.findings}


def test_a_sound_fit_has_no_finding_and_each_finding_is_a_warning(recwarn):
    found = pf.fit(Mean(), SERIES, ["offset", "sd"], chains=1, **PLAIN)
    assert found.estimate == pytest.approx({"offset": SERIES.mean(), "sd": SERIES.std()}, abs=0.06)
    assert not found.findings and not recwarn
    flat = pf.fit(Mean(), SERIES, ["idle"], chains=1, **PLAIN)
    assert said(flat) == {("flat", ("idle",))}
    assert flat.intervals["idle"] == (0, math.inf)
    assert [str(it.message) for it in recwarn] == [flat.findings[0].text]
    assert "flat in idle" in str(flat)


def test_a_flat_direction_is_named():
    names = ("offset", "shift")
    assert ("flat", names) in said(pf.fit(Mean(), SERIES, names, chains=1, **PLAIN))
    priors = dict.fromkeys(names, "normal(0, 3)") | {"idle": "gamma(2, 1)"}
    found = pf.fit(Mean(), SERIES, priors=priors, **POPULATIONS, **PLAIN)
    assert said(found) >= {("flat", names), ("flat", ("idle",))}


@pytest.mark.parametrize("options", [{"chains": 1}, CHAINS])
def test_an_estimate_on_a_bound_is_named_and_the_bound_is_never_passed(options):
    class Capped(Mean):
        offset = pf.Parameter(0.0, at_least=-5, at_most=1)

        def centre(self):
            assert -5 <= self.offset <= 1
            return self.offset

    found = pf.fit(Capped(), SERIES, ["offset"], **options, **PLAIN)
    assert ("bound", ("offset",)) in said(found)
    assert "upper bound, 1" in str(found)
    assert 0.7 < found.estimate["offset"] <= 1
    assert not found.notes


def test_a_variance_of_zero_is_called_a_bound_and_nothing_else():
    found = pf.fit("local-level", [2.9, 2.9, 3.1, 3, 3, 3, 3.4, 3.4, 2.9, 2.8, 3.5, 2.8], chains=1)
    assert said(found) == {("bound", ("level_var",))}


def test_a_likelihood_without_a_peak_is_not_passed_off_as_fitted():
    found = pf.fit(Mean(), [2.0], ["offset", "sd"], chains=1, **PLAIN)
    assert "still rising" in str(found)


class TwoPeaks(Mean):
    offset = pf.Parameter(0.0)

    def centre(self):
        return 3 * abs(self.offset)


def test_chains_on_different_peaks_are_said_to_disagree():
    options = CHAINS | {"chains": 4, "warm_up": 0, "draws": 50}
    found = pf.fit(TwoPeaks(sd=0.3), SERIES, ["offset"], **options, **PLAIN)
    assert ("disagree", ("offset",)) in said(found)
    assert found.r_hat["offset"] > 1.2


@pytest.mark.parametrize("valley", [0, 30])
def test_starts_disagree_only_across_a_valley(valley):
    class Terraced(Mean):
        """A peak at sd = 1, and from 20 on a plateau with no slope to follow."""

        def log_likelihood(self, t, x, y):
            z = math.log(self.sd)
            return x - (z**2 if z < 2 else 4 + valley * (z < 3))

    run = pf.Run(Terraced(), [0.0])
    likelihood = Likelihood(run, Space(run.model, ("sd",), None))
    ends = np.array([[0.0], [8.0]]), np.ones((2, 1, 1)), np.array([0.0, -4.0])
    leaders = group_by_peak(likelihood, np.random.default_rng(0), *ends, 1)["best_on_peak"]
    peaks = Peaks(*ends, np.zeros(2), leaders)
    assert [it.kind for it in check_starts(peaks)] == ["disagree"] * bool(valley)
    assert len(list(notes_on_starts(peaks))) == (not valley)


def test_a_stuck_chain_and_a_noisy_likelihood_are_named():
    series = pf.simulate("linear-gaussian", 200).observations
    found = pf.fit("linear-gaussian", series, ["rho"], particles=2, **CHAINS)
    assert {"stuck", "noisy"} <= {it.kind for it in found.findings}
    assert "Chain 1 was stuck" in str(found)


def test_a_prior_that_the_data_fight_and_too_few_draws_are_named():
    options = CHAINS | {"chains": 1, "draws": 30}
    found = pf.fit(Mean(), SERIES, priors={"offset": "normal(-3, 0.5)"}, **options, **PLAIN)
    assert said(found) == {("prior", ("offset",)), ("short", ("offset",))}


@pytest.mark.parametrize("options", [{"chains": 1}, CHAINS, POPULATIONS])
def test_impossible_proposals_are_rejected_and_the_fit_goes_on(options):
    class Fragile(Mean):
        def log_likelihood(self, t, x, y):
            if self.offset > 2.3:
                raise ValueError("too high")
            return super().log_likelihood(t, x, y) - (math.inf if self.offset < 1.5 else 0)

    found = pf.fit(Fragile(offset=1.6), SERIES, ["offset"], **options, **PLAIN)
    values = np.array(found.draws["offset"] if found.draws else found.estimate["offset"])
    assert ((values >= 1.5) & (values <= 2.3)).all()
    assert found.estimate["offset"] == pytest.approx(1.92, abs=0.2)
    assert "were rejected" in found.notes[-1] and "too high" in found.notes[-1]


@pytest.mark.parametrize("options", [{"chains": 1}, CHAINS, POPULATIONS])
def test_data_that_are_always_impossible_fail_with_the_cause(options):
    class Positive(Mean):
        def log_likelihood(self, t, x, y):
            return x - (math.inf if y < 0 else 0)

    with pytest.raises(pf.FilterError, match="impossible"):
        pf.fit(Positive(), [1.0, -1.0], ["offset"], **options, **PLAIN)


def test_a_model_that_does_not_compile_is_fitted_with_a_note():
    class Sorted(Mean):
        def sample_transition(self, t, x, rng):
            return np.array(sorted(x.tolist()))

    found = pf.fit(Sorted(), SERIES, ["offset"], chains=1, particles=1)
    # The search fits a parabola on an arcsinh scale, where this peak is skewed. That leaves it
    # 0.014 to 0.022 low over 20 seeds, within a twentieth of the standard error of 0.5.
    assert found.estimate["offset"] == pytest.approx(SERIES.mean(), abs=0.01)
    assert "runs in Python" in found.notes[0] and "sorted" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimate": ["gama"]}, "gamma"),
        ({"estimate": ["population"]}, "not a real number"),
        ({"estimate": []}, "at least one"),
        ({"method": "mcmc"}, "pmmh"),
        ({"priors": {"beta": "normal(0, 1)"}}, "takes no priors"),
        ({"draws": 100}, "makes no draws"),
        ({"exact": True}, "no exact likelihood"),
        ({"method": "pmmh", "priors": {"rho": "uniform(2, 3)"}}, "no weight to the values"),
        ({"method": "pmmh", "priors": {"rho": 0.5}}, "frozen"),
        ({"method": "smc2", "estimate": ["beta"], "priors": {"rho": "beta(1, 1)"}}, "in vain"),
        ({"chains": 0}, "at least 1"),
    ],
)
def test_a_mistaken_request_is_refused_with_its_cause(options, words):
    with pytest.raises(pf.InputError, match=words):
        pf.fit("sir", pf.load_data("flu"), **options)
