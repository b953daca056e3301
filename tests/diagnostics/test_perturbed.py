import numpy as np
import pytest

import pfengine as pf
from pfengine.core.resampling import systematic
from pfengine.diagnostics import diagnose
from pfengine.diagnostics.jumping import InflatedNoise
from pfengine.filters.base import Setup
from tests.support.own_models import variant

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
WALK = pf.make_model("linear-gaussian", rho=1, state_var=0.01)


def test_noisier_multiplies_the_spread_of_a_step():
    setup, count = Setup(WALK, np.full((2, 1), np.nan), systematic, 0.5, 0), 20_000
    first = InflatedNoise(3).step(setup, None, count)
    steps = InflatedNoise(3).step(setup, first, count).states - first.states
    assert steps.std() == pytest.approx(0.3, rel=4 / np.sqrt(2 * count))


def test_a_wrong_parameter_is_named_where_the_errors_pass_their_tests():
    data = pf.simulate(WALK.with_values(state_var=0.09), 100, seed=6)
    found = diagnose(pf.run(WALK, data), try_advice=False)[0]
    assert found.cause == "wrong model"
    assert found.evidence.startswith("With state_var = 0.105 in place of 0.01")


def test_a_perturbed_model_that_wins_by_a_missing_constant_is_not_believed():
    """Without its -log(noise), the likelihood of any data rises with the noise."""
    model = variant(log_likelihood=lambda self, t, x, y: -0.5 * ((y - x) / self.noise) ** 2)
    report = diagnose(pf.run(model, pf.simulate(model, 40)))
    assert not report and "the model's fit to the data" in report.tested


def test_jump_after_jump_is_a_wrong_model():
    def first(*times):
        data = pf.simulate("linear-gaussian", 80, jumps=dict.fromkeys(times, 15))
        return diagnose(pf.run("linear-gaussian", data), try_advice=False)[0].cause

    assert (first(40), first(40, 47, 54, 61)) == ("lost track", "wrong model")
