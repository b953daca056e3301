"""Faults that raise no alarm in any one component, and look-alikes that are no faults."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.diagnostics.reference_run import ReferenceRunner
from pfengine.progress import part_of

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


class Sensors(pf.Model):
    """Five sensors of one state, which forgets its past."""

    spread = pf.Parameter(0.1, above=0)

    def sample_initial(self, n, rng):
        return rng.normal(0, self.spread, n)

    def sample_transition(self, t, x, rng):
        return self.sample_initial(len(x), rng)

    def log_likelihood(self, t, x, y):
        return -0.5 * np.nansum((y - x[:, None]) ** 2 + np.log(2 * np.pi), axis=1)

    def sample_observation(self, t, x, rng):
        return x[:, None] + rng.normal(size=(len(x), 5))


def reference_run_of(model, observations):
    """The number of alarms in the first pass, and the reference after it has reconsidered."""
    result = pf.run(model, observations, particles=100)
    runner = ReferenceRunner(result, result.data.observations, 4000, result.model)
    alarms = len(runner.run(part_of(None)).alarms)
    runner.reconsider(part_of(None))
    return alarms, runner.reference


@pytest.mark.parametrize(
    ("spread", "y", "outliers"),
    [
        (0.1, [3, -3, 3, -3, 3], [10]),
        (0.1, [3.5, -3.5, np.nan, -3.5, 3.5], [10]),
        (5.0, [15] * 5, []),  # as far out in each, but sensors that err together count once
    ],
)
def test_surprises_are_pooled_over_components(spread, y, outliers):
    observations = np.zeros((20, 5))
    observations[10] = y
    reference = reference_run_of(Sensors(spread=spread), observations)[1]
    assert list(reference.outliers) == outliers and len(reference.alarms) == len(outliers)


@pytest.mark.parametrize(
    ("state_var", "steps", "size", "outliers", "jumps"),
    [
        (1.0, slice(20, 21), 6.5, [20], []),  # the way back is a second surprise
        (0.1, slice(20, None), 4.0, [], [20]),
        (0.01, slice(20, 21), 3.9, [], []),  # a doubt that nothing bears out
    ],
)
def test_later_observations_settle_a_doubt(state_var, steps, size, outliers, jumps):
    model, observations = pf.make_model("linear-gaussian", rho=1, state_var=state_var), np.zeros(40)
    observations[steps] = size
    alarms, reference = reference_run_of(model, observations)
    assert (alarms, list(reference.outliers), list(reference.jumps)) == (0, outliers, jumps)
    assert abs(reference.mean[-1, 0] - observations[-1]) < 0.2 and reference.last.t == 39
    found = pf.diagnose(pf.run(model, observations), try_advice=False)
    named = [it.first_step for it in found if it.cause in ("outlier", "lost track")]
    assert named == outliers + jumps
