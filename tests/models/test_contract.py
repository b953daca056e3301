"""Every built-in model is a `Model`, and can be called as one."""

import inspect

import numpy as np
import pytest

import pfengine as pf
from pfengine.models import MODELS, as_engine_model
from pfengine.models.base import EngineModel
from pfengine.models.contract import METHODS


class Holder(pf.Model):
    """A user's model whose methods are those of a built-in one."""

    def __init__(self, inner, **values):
        super().__init__(**values)
        self.inner = inner

    def sample_initial(self, n, rng):
        return self.inner.sample_initial(n, rng)

    def sample_transition(self, t, x, rng):
        return self.inner.sample_transition(t, x, rng)

    def log_likelihood(self, t, x, y):
        return self.inner.log_likelihood(t, x, y)


def test_the_engine_declares_the_methods_of_the_contract_with_as_many_arguments():
    for name, method in METHODS.items():
        declared = inspect.signature(getattr(EngineModel, name)).parameters
        assert len(declared) == 1 + len(method.arguments), name


@pytest.mark.parametrize("name", MODELS)
def test_a_built_in_model_takes_a_row_for_each_particle(name):
    data = pf.simulate(name, 3)
    model, rng = as_engine_model(name, data), np.random.default_rng(0)
    assert isinstance(pf.make_model(name), pf.Model)
    components, y = len(model.state_names), data.observations[1]
    for count in (1, components, 7):
        x = model.sample_transition(1, model.sample_initial(count, rng), rng)
        assert x.shape == ((count,) if components == 1 else (count, components))
        cloud = np.tile(x.reshape(count, -1).T, 20).copy()  # in the engine's layout
        logs = model.log_likelihood(1, x, y[0] if len(y) == 1 else y)
        np.testing.assert_allclose(logs, model.log_likelihood(1, cloud, y)[:count])


def test_a_model_that_holds_a_built_in_one_gives_the_exact_likelihood():
    inner = pf.make_model("linear-gaussian", dim=3)
    data = pf.simulate(inner, 5)
    estimates = [pf.log_likelihood(Holder(inner), data, seed=seed) for seed in range(30)]
    ratios = np.exp(np.array(estimates) - pf.exact_filter(inner, data).log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))
    assert not pf.usercode.check_model(Holder(inner), data).problems


def test_a_linear_gaussian_model_is_given_u_and_dt():
    cart = pf.LinearGaussian(
        transition=1,
        state_cov=0,
        state_input=lambda dt: dt,
        observation=1,
        obs_cov=1,
        prior_mean=0,
        prior_cov=1,
    )
    assert isinstance(cart, pf.Model)
    moved = cart.sample_transition(4, np.arange(3.0), np.random.default_rng(0), u=[2.0], dt=3.0)
    np.testing.assert_allclose(moved, [6, 7, 8])
