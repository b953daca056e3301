"""The data and the model are not blamed for a lost filter, nor for a component that wraps round."""

import numpy as np
import pytest
from scipy import stats

import pfengine as pf
from pfengine.diagnostics.finding import SURPRISES
from pfengine.diagnostics.periods import Periods
from pfengine.diagnostics.surprises import JUMP_ADVICE
from pfengine.usercode.checking import check_model

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
FILTER_FAULTS = {"impoverishment", "too few particles"}


def diagnosed(result, **options):
    return pf.diagnose(result, try_advice=False, **options)


def accusations(report):
    return [
        it for it in report if it.cause in ("outlier", "wrong model") or JUMP_ADVICE in it.advice
    ]


class Logistic(pf.Model):
    """Chaos with no noise, which defeats any number of particles within some twenty steps."""

    def sample_initial(self, n, rng):
        return rng.uniform(0.1, 0.9, n)

    def sample_transition(self, t, x, rng):
        return 3.99 * x * (1 - x)

    def log_likelihood(self, t, x, y):
        return -0.5 * ((y - x) / 0.05) ** 2 - np.log(0.05 * np.sqrt(2 * np.pi))

    def sample_observation(self, t, x, rng):
        return rng.normal(x, 0.05)


class BoundedLogistic(Logistic):
    def log_likelihood(self, t, x, y):
        return np.where(np.abs(y - x) < 0.1, np.log(5), -np.inf)

    def sample_observation(self, t, x, rng):
        return rng.uniform(x - 0.1, x + 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_filter_that_chaos_defeats_does_not_blame_clean_data(seed):
    model = pf.make_model("lorenz63", diffusion=1e-9, observed=3, substeps=25, dt=0.01, obs_var=2)
    for chaotic in (Logistic(), model):
        report = diagnosed(pf.run(chaotic, pf.simulate(chaotic, 50, seed=seed), particles=300))
        assert not accusations(report)
        assert report[0].cause in FILTER_FAULTS


def test_a_filter_that_chaos_stops_does_not_blame_clean_data():
    run = pf.Run(BoundedLogistic(), pf.simulate(BoundedLogistic(), 60), particles=3000)
    with pytest.raises(pf.FilterError):
        run.finish()
    report = diagnosed(run.result(), stopped=True)
    assert not accusations(report) and report[0].cause in FILTER_FAULTS


def test_an_outlier_is_named_while_the_reference_run_is_still_healthy():
    y = pf.simulate(Logistic(), 50, seed=1).observations.copy()
    y[2] += 2
    report = diagnosed(pf.run(Logistic(), y))
    assert [(it.cause, it.first_step) for it in accusations(report)] == [("outlier", 2)]
    assert SURPRISES in report.not_tested


class Henon(pf.Model):
    """A chaotic map with so little noise that every filter loses it sooner or later."""

    sensor = pf.Parameter(0.1)

    def sample_initial(self, n, rng):
        return rng.normal([0.3, 0.1], 0.03, (n, 2))

    def sample_transition(self, t, x, rng):
        mapped = np.column_stack([1 - 1.4 * x[:, 0] ** 2 + x[:, 1], 0.3 * x[:, 0]])
        return np.clip(mapped + 1e-4 * rng.normal(size=x.shape), -3, 3)

    def log_likelihood(self, t, x, y):
        return -0.5 * ((y - x[:, 0]) / self.sensor) ** 2 - np.log(self.sensor * np.sqrt(2 * np.pi))

    def sample_observation(self, t, x, rng):
        return rng.normal(x[:, 0], self.sensor)


def observations_of(model, seed, kick=0.0):
    """Return 80 observations of a state that `kick` is added to at t = 40."""
    rng, observations = np.random.default_rng(seed), []
    x = model.sample_initial(1, rng)
    for t in range(80):
        if t:
            x = model.sample_transition(t, x, rng) + np.multiply(kick, t == 40)
        observations.append(model.sample_observation(t, x, rng)[0])
    return np.array(observations)


def test_an_ordinary_observation_is_no_outlier_because_a_filter_is_lost_after_it():
    assert not accusations(diagnosed(pf.run(Henon(), observations_of(Henon(), 6), seed=6)))


def test_a_noisy_sensor_gives_no_outlier_where_the_fit_cannot_be_tested():
    report = diagnosed(pf.run(Henon(), observations_of(Henon(sensor=0.3), 2)))
    assert not accusations(report) and SURPRISES in report.not_tested


class Pendulum(pf.Model):
    """Only the sine of the angle is seen, so a kick to the velocity shows slowly."""

    sensor = pf.Parameter(0.316, above=0)
    noise = pf.Parameter(0.1, above=0)

    def sample_initial(self, n, rng):
        return rng.normal([1.5, 0], 0.3, (n, 2))

    def sample_transition(self, t, x, rng):
        h = 0.05
        root = np.linalg.cholesky(self.noise * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]]))
        velocity = x[:, 1] - 9.81 * np.sin(x[:, 0]) * h
        moved = np.column_stack([x[:, 0] + velocity * h, velocity])
        return moved + rng.normal(size=x.shape) @ root.T

    def log_likelihood(self, t, x, y):
        error = (y - np.sin(x[:, 0])) / self.sensor
        return -0.5 * error**2 - np.log(self.sensor * np.sqrt(2 * np.pi))

    def sample_observation(self, t, x, rng):
        return rng.normal(np.sin(x[:, 0]), self.sensor)


def test_one_jump_that_a_noisier_model_also_fits_is_not_called_a_wrong_model():
    report = diagnosed(pf.run(Pendulum(), observations_of(Pendulum(), 0, kick=[0, 3])))
    assert report.checks["perturbed-model"].explained_by == "single-jump"
    assert [finding.code for finding in report] == ["lost-track"]
    assert abs(report[0].first_step - 40) <= 5  # the spacing of the times that are tried


def test_a_close_contest_between_a_jump_and_a_wrong_model_is_remarked_on():
    report = diagnosed(pf.run(Pendulum(), observations_of(Pendulum(), 5, kick=[0, 3])))
    contest = report.checks["single-jump"]
    assert not contest.failed and contest.threshold - contest.statistic < 1
    assert len(report.remarks) == 1


class Circling(pf.Model):
    """It starts where the circle is cut."""

    period = pf.Parameter(2 * np.pi)

    def sample_initial(self, n, rng):
        return rng.normal(0, 0.01 * self.period, n) % self.period

    def sample_transition(self, t, x, rng):
        return rng.normal(x, 0.01 * self.period) % self.period

    def log_likelihood(self, t, x, y):
        turns = ((y - x) / self.period + 0.5) % 1 - 0.5
        return -0.5 * (turns / 0.02) ** 2 - np.log(0.02 * self.period * np.sqrt(2 * np.pi))

    def sample_observation(self, t, x, rng):
        return rng.normal(x, 0.02 * self.period) % self.period


PERIODS = {2 * np.pi: "radians", 360.0: "degrees", 10.0: None, 7.0: None, 24.0: None}


@pytest.mark.parametrize("period", PERIODS)
def test_an_undeclared_period_is_a_remark_and_hides_no_outlier(period):
    model = Circling(period=period)
    y = pf.simulate(model, 60, seed=2).observations.copy()
    found = check_model(model, y).periodic.values()
    assert [(it.observed, it.unit) for it in found] == [(k, PERIODS[period]) for k in (False, True)]
    assert [it.period for it in found] == pytest.approx([period, period])

    healthy = diagnosed(pf.run(model, y))
    assert not healthy and len(healthy.remarks) == 2
    y[30] = (y[30] + 0.4 * period) % period
    first = diagnosed(pf.run(model, y))[0]
    assert (first.cause, first.first_step) == ("outlier", 30)


def test_the_moments_of_a_periodic_state_are_those_of_a_declared_angle():
    declared = type("Declared", (Circling,), {"angle_components": (0,)})()
    y = pf.simulate(declared, 20).observations
    expected, degrees = pf.run(declared, y), pf.run(Circling(period=360.0), np.degrees(y))
    found = Periods(states={0: 360.0}).applied_to(degrees)
    np.testing.assert_allclose(np.radians(found.mean), expected.mean, atol=1e-6)
    np.testing.assert_allclose(np.radians(found.variance**0.5), expected.variance**0.5, atol=1e-6)


class Ricker(pf.Model):
    """Counts of a population that crashes, after which a trial run easily collapses."""

    def sample_initial(self, n, rng):
        return 7 * np.exp(rng.normal(0, 0.1, n))

    def sample_transition(self, t, x, rng):
        return 44.7 * x * np.exp(-x + rng.normal(0, 0.3, len(x)))

    def log_likelihood(self, t, x, y):
        return stats.poisson.logpmf(y, 10 * x)

    def sample_observation(self, t, x, rng):
        return rng.poisson(10 * x)


def test_a_jump_is_not_credited_with_the_collapse_of_a_trial_run():
    # A jump at t = 43 beats the trial without one by 51, and the user's run by too little to count.
    model = Ricker()
    result = pf.run(model, pf.simulate(model, 50, seed=3), seed=0)
    assert not accusations(diagnosed(result))
