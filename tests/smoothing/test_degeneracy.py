"""A smoother warns where few distinct values carry its estimate, and not on healthy runs."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.running import Run
from pfengine.smoothing import SMOOTHERS
from pfengine.smoothing.base import Estimates
from tests.support.own_models import log_normal, variant

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


class Walk(pf.Model):
    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return rng.normal(0.8 * x, 0.6)

    def log_likelihood(self, t, x, y):
        return log_normal(y, x, 1)

    def sample_observation(self, t, x, rng):
        return rng.normal(x)


def own_warnings(smoothed):
    return [text for text in smoothed.warnings if text not in smoothed.filtered.warnings]


def test_equal_states_count_as_one_value():
    estimates = Estimates(Run("tracking", pf.simulate("tracking", 1)))
    states = np.array([[0.5, 0.5, 0.5, 0.5, 9], [1, 2, 1, 2, 9], [3, 3, 3, 4, 9], [0, 0, 0, 0, 9]])
    estimates.record(0, states, np.array([1, 1, 1, 1, 0]))
    assert estimates.distinct[0] == 3
    np.testing.assert_allclose([estimates.ess[0], estimates.particle_ess[0]], [16 / 6, 4])
    np.testing.assert_allclose(estimates.value_ess[0], [1, 2, 1.6, 1])


@pytest.mark.parametrize("method", SMOOTHERS)
def test_every_smoother_warns_of_a_collapse_and_not_of_a_healthy_run(method):
    options = {"particles": 300} | ({"iterations": 30} if method == "conditional" else {})
    options |= {"lag": 5} if method == "fixed-lag" else {}
    healthy = pf.smooth("linear-gaussian", [0.3, -0.5, 0.1, 0.8, 0.2], method, **options)
    assert not healthy.warnings
    vague = pf.make_model("linear-gaussian", rho=1, state_var=1e-4, prior_var=1e10)
    with pytest.warns(pf.FilterWarning):
        collapsed = pf.smooth(vague, np.zeros(8), method, **options)
    exact = pf.exact_smoother(vague, np.zeros(8))
    assert (np.abs(collapsed.mean - exact.mean) / np.sqrt(exact.variance)).max() > 2
    assert len(own_warnings(collapsed)) == 1


def test_the_default_smoother_warns_where_a_slow_level_cannot_follow_the_nile():
    slow, nile = pf.make_model("local-level", level_var=10.0), pf.load_data("nile")
    assert len(own_warnings(pf.smooth(slow, nile, particles=300))) == 1
    assert not pf.smooth("local-level", nile).warnings


def test_copies_under_a_transition_with_no_noise_are_one_value():
    def logistic_map(self, t, x, rng):
        return 3.9 * x * (1 - x)

    model = variant(
        Walk,
        sample_initial=lambda self, n, rng: rng.uniform(size=n),
        sample_transition=logistic_map,
        log_likelihood=lambda self, t, x, y: log_normal(y, x, 0.1),
        sample_observation=lambda self, t, x, rng: rng.normal(x, 0.1),
    )
    smoothed = pf.smooth(model, pf.simulate(model, 50), lag=3)
    assert smoothed.distinct[-1] < 5 and smoothed.filtered.ess[-1] > 100
    assert len(own_warnings(smoothed)) == 1


POINT_MASSES = {
    "a known initial state": {"sample_initial": lambda self, n, rng: np.full(n, 0.3)},
    "a floor": {"sample_transition": lambda self, t, x, rng: rng.normal(0.5 * x).clip(0.25)},
    "counts": {"sample_transition": lambda self, t, x, rng: rng.poisson(1, len(x)) * 1.0},
    "a clock": {
        "sample_initial": lambda self, n, rng: np.c_[rng.normal(size=n), np.full(n, 0.1)],
        "sample_transition": lambda self, t, x, rng: np.c_[rng.normal(x[:, 0]), x[:, 1] + 0.1],
        "log_likelihood": lambda self, t, x, y: log_normal(y, x[:, 0], 1),
        "sample_observation": None,
    },
}


@pytest.mark.parametrize("name", POINT_MASSES)
def test_a_point_mass_of_the_model_is_no_collapse(name):
    model = variant(Walk, **POINT_MASSES[name])
    assert not pf.smooth(model, [0.2, -0.4, 0.5, 0.0, 0.7, 0.1], lag=3).warnings


@pytest.mark.parametrize("period", [360.0, 23.37])
@pytest.mark.parametrize(("centre", "warnings"), [(0.0, 1), (0.5, 0)])
def test_an_undeclared_period_gives_a_warning_if_the_particles_wrap(period, centre, warnings):
    sd, half = period / 50, period / 2
    model = variant(
        Walk,
        sample_initial=lambda self, n, rng: rng.normal(centre * period, sd, n) % period,
        sample_transition=lambda self, t, x, rng: rng.normal(x, sd) % period,
        log_likelihood=lambda self, t, x, y: log_normal((y - x + half) % period, half, sd),
    )
    assert len(pf.smooth(model, np.full(6, centre * period), lag=3).warnings) == warnings
