"""Where Python raises, a compiled method raises or takes the except branch too, or is refused."""

import math
from contextlib import suppress

import numpy as np
import pytest

import pfengine as pf
from pfengine.compiler.programs import Refusal
from tests.compiler.stepping import cloud, model_with, moved

TABLE, LIST = np.array([1.0, 2.0, 3.0]), [1.0, 2.0, 3.0]
# Each gives a number for a = 0.7 and t = 1, and raises for the values beside it.
RAISING = {
    "divide": (lambda a, t: 1 / a, 0.0, 1),
    "floor divide": (lambda a, t: 7 // (t - 5), 0.7, 5),
    "remainder": (lambda a, t: t % a, 0.0, 1),
    "divmod": (lambda a, t: divmod(t, a)[0], 0.0, 1),
    "negative power": (lambda a, t: a**-2, 0.0, 1),
    "large power": (lambda a, t: a**4, 1e100, 1),
    "sqrt": (lambda a, t: math.sqrt(a), -1.0, 1),
    "log": (lambda a, t: math.log(a), 0.0, 1),
    "base": (lambda a, t: math.log(3, a), 1.0, 1),
    "exp": (lambda a, t: math.exp(a), 800.0, 1),
    "acos": (lambda a, t: math.acos(a), 1.5, 1),
    "lgamma": (lambda a, t: math.lgamma(a), -2.0, 1),
    "int": (lambda a, t: int(a * 1e300), 1e100, 1),
    "round": (lambda a, t: round(a * 1e300), 1e100, 1),
    "array": (lambda a, t: TABLE[t], 0.7, 3),
    "list": (lambda a, t: LIST[-t], 0.7, 4),
    "key": (lambda a, t: {1: 2.0}[t], 0.7, 2),
}


@pytest.mark.parametrize(("function", "a", "t"), RAISING.values(), ids=RAISING)
def test_an_exception_is_raised_or_caught_as_in_python(function, a, t):
    def catching(self, t, x, rng):
        try:
            return x + function(self.a, t)
        except (ArithmeticError, ValueError, LookupError):
            return -x

    compiled = pf.compile(model_with(sample_transition=catching))
    np.testing.assert_array_equal(moved(compiled.with_values(a=a), t), -cloud())
    np.testing.assert_allclose(moved(compiled), cloud() + function(0.7, 1))

    plain = model_with(sample_transition=lambda s, t, x, rng: x + function(s.a, t))
    errors = []
    for model in (plain, pf.compile(plain)):
        with pytest.raises(pf.FilterError) as caught:
            moved(model.with_values(a=a), t)
        errors.append(type(caught.value.__cause__))
    assert errors[0] is errors[1]


@pytest.mark.parametrize(
    "function", [lambda a: np.divide(1.0, a), lambda a: 1 / np.negative(a), lambda a: np.log(a)]
)
def test_numpy_still_gives_infinity(function):
    plain = model_with(sample_transition=lambda s, t, x, rng: x + np.arctan(function(s.a)))
    with np.errstate(all="ignore"):
        expected = moved(plain.with_values(a=0.0))
    np.testing.assert_allclose(moved(pf.compile(plain).with_values(a=0.0)), expected)


def test_a_complex_power_is_refused():
    compiled = pf.compile(model_with(sample_transition=lambda s, t, x, rng: x + abs(s.a**0.5)))
    with pytest.raises(Refusal):
        moved(compiled.with_values(a=-4.0))


FAILING = {
    "index": lambda s, x, rng: TABLE[(x * s.a / 9).astype(int)],
    "index after a draw": lambda s, x, rng: TABLE[(rng.normal(0, s.a, x.shape) / 9).astype(int)],
    "scale": lambda s, x, rng: rng.normal(x, 9 - s.a),
    "shape": lambda s, x, rng: rng.gamma(rng.normal(9, s.a, x.shape)),
    "cholesky": lambda s, x, rng: x @ np.linalg.cholesky(np.eye(3) * (9 - s.a)),
    "singular": lambda s, x, rng: x @ np.linalg.inv(np.eye(3) * (20 - s.a)),
}


@pytest.mark.parametrize("function", FAILING.values(), ids=FAILING)
def test_a_failure_of_numpys_is_an_error_unless_the_model_catches_it(function):
    def catching(self, t, x, rng):
        with suppress(IndexError, ValueError):
            x = function(self, x, rng)
        return rng.normal(x)

    for step, error in (catching, Refusal), (lambda s, t, *r: function(s, *r), pf.FilterError):
        compiled = pf.compile(model_with(sample_transition=step))
        for _ in range(2):
            moved(compiled)  # so that the next run is not one of those that are checked
        with pytest.raises(error):
            moved(compiled.with_values(a=20.0))


@pytest.mark.parametrize(
    "declared",
    [
        {"angle_observations": (2,)},
        {"angle_observations": ("y3",)},
        {"measures": {2: 0}},
        {"sample_observation": lambda s, t, x, rng: 1 / 0},
    ],
)
@pytest.mark.parametrize("width", [3, 14])
def test_the_data_may_be_the_first_to_give_the_width(declared, width):
    def likelihood(self, t, x, y):
        return -((y[width - 1] - 1) ** 2) + 0 * x[:, 0]

    plain = model_with(log_likelihood=likelihood, observation_names=(), **declared)
    assert pf.log_likelihood(pf.compile(plain), np.zeros((4, width))) == pytest.approx(-4)
