import sys

import numpy as np
import pytest

import pfengine as pf
from pfengine.models import as_engine_model
from tests.support.monte_carlo import assert_mean_is
from tests.support.own_models import Drift, variant

DATA = [0.3, -1.2, np.nan, 2.0, 0.5]


@pytest.mark.parametrize("filter", ["bootstrap", "guided", "auxiliary", "resample-move"])
def test_optional_methods_keep_the_likelihood_unbiased(filter):
    exact = pf.exact_filter(Drift().twin(), DATA).log_likelihood
    runs = [pf.run(Drift(), DATA, filter=filter, particles=200, seed=seed) for seed in range(100)]
    assert_mean_is([np.exp(run.log_likelihood - exact) for run in runs], 1)


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (lambda x: None, "returned None"),
        (lambda x: x + 1j, "complex numbers"),
        (lambda x: x[:-1], r"shape \(29,\) at t = 1; expected \(30,\)"),
        (lambda x: 1.0, r"shape \(\)"),
        (lambda x: x[None], r"shape \(1, 30\)"),
        (lambda x: [[1], [1, 2]], "unequal length"),
        (lambda x: "text", "returned text"),
        (lambda x: {"x": x}, "returned a dict"),
        (lambda x: np.ma.masked_less(x, 0), "masked"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: sys.exit(3), r"exit\(3\).*test_user.py, line \d+: .*sys.exit"),
        (lambda x: np.linalg.inv(x), r"LinAlgError.*test_user.py, line \d+: .*linalg.inv"),
    ],
)
def test_a_wrong_return_names_the_method_and_the_fault(returned, words):
    model = variant(sample_transition=lambda self, t, x, rng: returned(x))
    with pytest.raises(pf.FilterError, match=f"^sample_transition .*{words}"):
        pf.run(model, DATA, particles=30)


def test_a_transposed_cloud_is_refused():
    with pytest.raises(pf.FilterError, match=r"sample_initial returned shape \(2, 11\)"):
        pf.run(variant(sample_initial=lambda self, n, rng: np.zeros((2, n))), DATA)


def test_abilities_follow_the_methods_written():
    assert as_engine_model(Drift()).can("propose")
    assert not as_engine_model(Drift()).can("linear_form")
    with pytest.raises(pf.InputError, match="needs a proposal"):
        pf.run(variant(log_proposal=None), DATA, filter="guided")


def test_attributes_and_changed_values_reach_the_engine():
    source = variant(state_names="level", equations=["x"], default_steps=30, error_clip=5)
    model = as_engine_model(source).with_values(noise=3)
    assert (model.state_names, model.equations) == (("level",), ("x",))
    assert (model.default_steps, model.error_clip, model.values["noise"]) == (30, 5, 3)
    assert source.noise == 1.5


@pytest.mark.parametrize(
    "body",
    [
        {"state_names": ("a", "b")},
        {"equations": 3},
        {"default_steps": 0},
        {"discrete_components": [0]},
    ],
)
def test_a_bad_attribute_is_named(body):
    with pytest.raises(pf.InputError, match=next(iter(body))):
        as_engine_model(variant(**body))


def test_the_data_must_be_as_wide_as_the_observations():
    with pytest.raises(pf.InputError, match="observes 1 value"):
        pf.run(Drift(), np.zeros((4, 2)))


@pytest.mark.parametrize("name", ["log_likelihood", "values", "name", "twin", "state_names"])
def test_a_parameter_may_not_hide_a_method(name):
    with pytest.raises(pf.InputError, match=f"parameter {name} has the name"):
        variant(**{name: pf.Parameter(1.0)})


def test_a_method_may_not_hide_a_parameter():
    with pytest.raises(pf.InputError, match="parameter drift has the name"):

        class Clash(pf.Model):
            drift = pf.Parameter(1.0)

            def drift(self):  # noqa: F811
                pass


def test_faults_in_a_constructor_are_explained():
    with pytest.raises(pf.InputError, match=r"ZeroDivisionError.*test_user.py"):
        variant(__init__=lambda self: 1 / 0)
    with pytest.raises(pf.InputError, match=r"super\(\).__init__"):
        variant(__init__=lambda self: None)


def test_integer_states_can_index_but_fractions_are_never_cut():
    chain = variant(
        sample_initial=lambda self, n, rng: rng.integers(2, size=n),
        sample_transition=lambda self, t, x, rng: np.array([1, 0])[x],
    )
    assert set(np.diff(pf.simulate(chain, 6).truth[:, 0])) == {-1, 1}
    walk = variant(
        sample_initial=lambda self, n, rng: np.zeros(n, int),
        sample_transition=lambda self, t, x, rng: x + 0.5,
    )
    assert pf.simulate(walk, 4).truth[:, 0].tolist() == [0, 0.5, 1, 1.5]
