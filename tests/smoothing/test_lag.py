import json

import numpy as np
import pytest

import pfengine as pf
from pfengine.cli import main


class Walk(pf.Model):
    """It has no log_transition, so the default smoother is fixed-lag."""

    step = pf.Parameter(0.03)

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return rng.normal(x, self.step)

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x) ** 2


def series(step, steps=100, gap=slice(0)):
    model = pf.make_model("linear-gaussian", rho=1, state_var=step**2, obs_var=1, prior_var=1)
    y = pf.simulate(model, steps, seed=5).observations.copy()
    y[gap] = np.nan
    return y, pf.exact_smoother(model, y)


def worst_error(found, exact):
    return (np.abs(found.mean - exact.mean) / np.sqrt(exact.variance)).max()


def test_the_default_lag_reaches_as_far_as_the_data_matter():
    y, exact = series(0.03)
    found = pf.smooth(Walk(), y, particles=5000)
    assert worst_error(found, exact) < 0.3 and not found.warnings
    explicit = pf.smooth(Walk(), y, lag=found.method.lag, particles=5000)
    np.testing.assert_array_equal(found.mean, explicit.mean)


def test_a_lag_of_over_half_the_series_becomes_the_whole():
    y, exact = series(0.003, steps=50)
    for seed in range(5):
        found = pf.smooth(Walk(step=0.003), y, particles=2000, seed=seed)
        assert found.method.lag == 49 and worst_error(found, exact) < 0.3


def test_the_default_lag_stays_short_for_a_state_that_forgets():
    assert pf.smooth(Walk(step=1.0), series(1.0)[0], particles=2000).method.lag == 10


def test_the_default_lag_reaches_across_a_gap():
    y, exact = series(0.4, gap=slice(40, 70))
    found = pf.smooth(Walk(step=0.4), y, particles=20_000)
    assert found.method.lag > 10 and worst_error(found, exact) < 0.4


def test_a_named_method_keeps_its_lag_and_warns_and_a_given_lag_is_taken_as_meant():
    y, exact = series(0.03)
    with pytest.warns(pf.FilterWarning):
        named = pf.smooth(Walk(), y, "fixed-lag")
    given = pf.smooth(Walk(), y, lag=10)
    np.testing.assert_array_equal(named.mean, given.mean)
    assert worst_error(given, exact) > 0.5
    assert (len(named.warnings), len(given.warnings)) == (1, 0)


def test_paths_that_merge_too_soon_to_judge_the_lag_give_a_warning():
    with pytest.warns(pf.FilterWarning):
        found = pf.smooth(Walk(), series(0.03)[0], particles=10)
    assert len(found.warnings) > len(found.filtered.warnings)


def test_the_command_reports_the_lag_that_it_chose(capsys):
    main(["smooth", "--model", "plankton", "--steps", "30", "--json"])
    expected = pf.smooth("plankton", pf.simulate("plankton", 30))
    assert json.loads(capsys.readouterr().out)["lag"] == expected.method.lag
