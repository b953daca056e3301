"""Views, the number of particles and narrow dtypes: each behaves as in NumPy, or is refused."""

import math

import numpy as np
import pytest

import pfengine as pf
from tests.compiler.stepping import cloud, model_with, moved

GREY = np.arange(0, 250, 25, dtype=np.uint8)
DEPTH = np.linspace(0.1, 1, 10).astype(np.float32)
CHART = np.outer(DEPTH, DEPTH)
SERIES = np.sin(np.arange(502.0)).reshape(251, 2)  # as long as the particle axis is while tracing


def assert_as_in_numpy(step, rtol=0.0):
    """Assert that a transition gives the same results compiled as in NumPy.

    The states are more spread out than at compile time, so that rarely true masks select some.
    """
    plain, states = model_with(sample_transition=step), 9 * cloud()
    compiled = pf.compile(plain)
    for t, a in [(1, 0.7), (5, 0.1), (300, 0.3)]:
        found, exact = (moved(model.with_values(a=a), t, states) for model in (compiled, plain))
        np.testing.assert_allclose(found, exact, rtol=rtol)


def writing_through(pick):
    def step(self, t, x, rng):
        x = x - 0.5
        part = pick(t, x)
        part[part < -9] = 0
        x[x > 9] = 1
        return x + part.reshape(len(x), -1)[:, :1]

    return step


@pytest.mark.parametrize(
    "pick",
    [
        lambda t, x: x[:, t % 3],
        lambda t, x: x.T[t % 3][:, None],
        lambda t, x: x[:, 1:, None][:, t % 2][:, t % 1],
        lambda t, x: x[:, [t % 3]],
        lambda t, x: np.take(x, 0, axis=1),
        lambda t, x: x.take(t % 3, axis=1),
        lambda t, x: x.reshape(len(x), 3, 1)[:, 1],
        lambda t, x: np.einsum("ni->in", x)[1],
        lambda t, x: np.split(x, [1], axis=1)[1],
        lambda t, x: np.asarray(x, float),
        lambda t, x: x[:, 0].flatten(),
    ],
)
def test_a_write_reaches_a_view_and_not_a_copy(pick):
    assert_as_in_numpy(writing_through(pick))


@pytest.mark.parametrize(
    "pick",
    [
        lambda t, x: np.ascontiguousarray(x[:, 0]),
        lambda t, x: x[:, 0].ravel(),
        lambda t, x: x[:, t % 3].ravel(),
        lambda t, x: np.asarray(x, order="F"),
    ],
)
def test_a_write_is_refused_where_the_layout_decides_between_view_and_copy(pick):
    with pytest.raises(pf.InputError, match="a view of it or a copy"):
        pf.compile(model_with(sample_transition=writing_through(pick)))


def using_only_the_result(self, t, x, rng):
    x = np.ascontiguousarray(x)
    x[x < -9] = 0
    return x


def writing_by_a_library(self, t, x, rng):
    scales = np.array([2.0, min(t, 9), 0.0]) if t < 9 else np.array([3.0, 2, 1])
    scales.sort()
    matrix = np.ones((3, 3))
    np.fill_diagonal(matrix, scales)
    return x * matrix.sum(axis=1)


def shapes(self, t, x, rng):
    n = int(x.size // 3)
    assert_rows = isinstance(n, int) and x.shape == (n, 3) and n > 0 and np.size(x, axis=1) == 3
    rows = np.tile([1, 2, t], (n, 1)) + np.zeros(3 * n).reshape(n, 3) + np.array([[1, 2, 3]] * n)
    return x[:n] * rows * assert_rows + SERIES[t % len(SERIES), 0] / len(SERIES[:, 1])


@pytest.mark.parametrize("step", [using_only_the_result, writing_by_a_library, shapes])
def test_what_does_not_depend_on_layout_or_count_compiles(step):
    assert_as_in_numpy(step, 1e-14)


def restarting_the_tail(self, t, x, rng):
    x[1000:] = 0
    return x


def writing_to_a_row_of_a_table(self, t, x, rng):
    row = self.cov[t % 3]
    row[row > t + 5] = 0
    return x * row


@pytest.mark.parametrize(
    "step",
    [
        restarting_the_tail,
        writing_to_a_row_of_a_table,
        lambda s, t, x, rng: x[:1000],
        lambda s, t, x, rng: np.split(x, [1000])[0],
        lambda s, t, x, rng: x + int(0.003 * len(x)),
        lambda s, t, x, rng: x + x.size // 5000,
        lambda s, t, x, rng: x + (len(x) - 1) // 1000,
        lambda s, t, x, rng: x + (x.shape[0] == 1000),
        lambda s, t, x, rng: x + (math.log(len(x)) > 6),
        lambda s, t, x, rng: x + (np.sqrt(len(x)) > 30),
        lambda s, t, x, rng: x + (np.full(x.shape, len(x)) > 300),
        lambda s, t, x, rng: x + (0.001 * len(np.arange(len(x))) > 1),
        lambda s, t, x, rng: x + (rng.binomial(len(x), 1e-9, x.shape)),
        lambda s, t, x, rng: x + (x[x[:, 0] < 9].size > 1000),
    ],
)
def test_what_depends_on_the_count_or_changes_the_model_is_refused(step):
    with pytest.raises(pf.InputError, match="cannot be compiled"):
        pf.compile(model_with(sample_transition=step))


def cell(x):
    return (x / 4).astype(int).clip(0, 9)


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, t, x: GREY[cell(x)] * 3 - GREY[1],
        lambda s, t, x: -GREY[cell(x)] + np.diff(GREY[cell(x)], axis=1)[:, :1],
        lambda s, t, x: (9 * x).astype(np.int8) * 5,
        lambda s, t, x: DEPTH[cell(x)] + x,
        lambda s, t, x: DEPTH[cell(x)] > s.a,  # float32(0.1) is above 0.1, but not in float32
        lambda s, t, x: CHART[cell(x), cell(-x)] * s.a / DEPTH.max() + 1 / 3,
        lambda s, t, x: np.where(x > 0, CHART[2][cell(x)], 0.1) * DEPTH[:3],
        lambda s, t, x: x.astype(np.float32) / 7 + np.ones(x.shape, np.float32),
        lambda s, t, x: np.arctan2(-cell(x), -1) + np.copysign(1, cell(x) * -3),
    ],
)
def test_dtypes_round_and_wrap_as_in_numpy(formula):
    assert_as_in_numpy(lambda s, t, x, rng: formula(s, t, x), 1e-14)


def test_errstate_may_silence_but_not_raise():
    def step(self, t, x, rng, mode="ignore"):
        with np.errstate(invalid=mode):
            return np.fmax(np.log(x + 9), 0)

    assert_as_in_numpy(lambda s, t, x, rng: step(s, t, x, rng), 1e-14)
    assert_as_in_numpy(np.errstate(invalid="ignore")(lambda s, t, x, rng: np.sqrt(x)))
    with pytest.raises(pf.InputError, match="errstate"):
        pf.compile(model_with(sample_transition=lambda s, t, x, rng: step(s, t, x, rng, "raise")))
