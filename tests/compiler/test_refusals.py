"""What cannot be compiled is refused, and what goes wrong later is an error with its line."""

import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import interp1d

import pfengine as pf
from pfengine.compiler import loops, programs
from tests.compiler.stepping import cloud, model_with, moved, weighed

TABLE = np.array([1.0, 2.0, 3.0])
SPLINE = interp1d([-9, 0, 9], [1, 5, 2], "nearest")
LINE = interp1d([-9, 0, 9], TABLE)
FRAME = pd.DataFrame({"gain": np.ones(300)})
CALLS = []


def remembering(self, t, x, rng):
    self.last = x
    return x


def counting(self, t, x, rng):
    CALLS.append(t)
    return x * len(CALLS)


def asking_all(self, t, x, rng):
    if (x[:, 0] > 9).any():
        x[:, 1] = 0
    return x


def asking_with_an_else(self, t, x, rng):
    low = x[:, 0] < 9
    if low.all():
        return x * (2 if t == 8 else 1)
    return np.where(low[:, None], x, 0)


def sharing_a_draw(self, t, x, rng):
    noise = rng.normal(size=x.shape)
    other = noise if np.count_nonzero(x > 9) > 0 else rng.normal(size=x.shape)
    return noise - other


def drawing_again(self, t, x, rng):
    while np.any(bad := x < 0):
        x[bad] = rng.normal(size=bad.sum())
    return x


def one_by_one(self, t, x, rng):
    return np.array([row if row[0] > 0 else -row for row in x])


def late(self, t, x, rng):
    if t == 150:
        return x - np.quantile(x, 0.5, axis=0)
    return x


def catching(self, t, x, rng):
    try:
        return x - x.mean(axis=0)
    except Exception:
        return x


def scratching(self, t, x, rng):
    self.cov[0, 0] = 2.0
    return x


REFUSED = [
    (lambda s, t, x, rng: x - x.mean(axis=0), "x.mean", "different particles"),
    (lambda s, t, x, rng: x[::-1], "x[::-1]", "different particles"),
    (lambda s, t, x, rng: x - x[0], "x - x[0]", "different particles"),
    (lambda s, t, x, rng: x @ (x.T @ x), "x.T @ x", "different particles"),
    (lambda s, t, x, rng: x + np.arange(len(x))[:, None], "arange", "different particles"),
    (lambda s, t, x, rng: x / len(x), "len(x)", "number of particles"),
    (lambda s, t, x, rng: x if len(x) > 5000 else -x, "len(x)", "number of particles"),
    (lambda s, t, x, rng: x + rng.normal(), "rng.normal()", "size=len(x)"),
    (lambda s, t, x, rng: x + np.random.normal(size=x.shape), "np.random", "rng argument"),  # noqa: NPY002
    (lambda s, t, x, rng: x + random.random(), "random.random", "rng argument"),
    (lambda s, t, x, rng: rng.permutation(x), "permutation", "permutation"),
    (lambda s, t, x, rng: np.fft.fft(x).real, "fft", "np.where"),
    (lambda s, t, x, rng: x.astype(np.float16), "float16", "Use float"),
    (lambda s, t, x, rng: stats.levy.logpdf(x**2 + 1), "levy", "np.where"),
    (lambda s, t, x, rng: (x > 0) * 3**38 % 7, "3**38", "below 2**53"),
    (lambda s, t, x, rng: x + stats.levy.rvs(size=x.shape, random_state=rng), "rvs", "rng's draws"),
    (lambda s, t, x, rng: SPLINE(x), "SPLINE(x)", "np.interp"),
    (lambda s, t, x, rng: np.sqrt(x + 0j).real, "0j", "imaginary parts"),
    (
        lambda s, t, x, rng: np.array([2 * row for row in x]),
        "for row in x",
        "no loop over particles",
    ),
    (remembering, "self.last = x", "component of the state"),
    (counting, "def counting", "component of the state"),
    (scratching, "self.cov[0, 0]", "copy"),
    (asking_all, ".any()", "Drop the test"),
    (asking_with_an_else, "low.all()", "Drop the test"),
    (sharing_a_draw, "count_nonzero", "Drop the test"),
    (drawing_again, "while np.any", "truncated distribution"),
    (lambda s, t, x, rng: x * FRAME["gain"].iloc[t], "iloc", "to_numpy"),
    (one_by_one, "for row in x", "whole columns"),
    (late, "np.quantile", "np.where"),
    (catching, "x.mean", "different particles"),
]


@pytest.mark.parametrize(("method", "line", "advice"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_refusal_gives_the_line_and_a_way_out(method, line, advice):
    with pytest.raises(pf.InputError, match="sample_transition cannot be compiled") as caught:
        pf.compile(model_with(sample_transition=method))
    assert "test_refusals.py, line" in str(caught.value)
    assert line in str(caught.value)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (lambda s, t, x, rng: rng.standard_normal(x.shape, dtype=np.float32), "dtype="),
        (lambda s, t, x, rng: np.sort(x, kind="stable"), "kind="),
    ],
)
def test_an_argument_that_does_not_compile_is_named(step, named):
    with pytest.raises(pf.InputError, match=f"compiled with {named}"):
        pf.compile(model_with(sample_transition=step))


def test_a_web_of_objects_is_refused_and_not_searched_for_ever():
    model, towns = model_with(), [[] for _ in range(30)]
    for town in towns:
        town += towns
    model.towns = towns
    with pytest.raises(pf.InputError, match="web of Python objects"):
        pf.compile(model)


def test_a_branch_that_only_the_run_finds_is_refused_then():
    def step(self, t, x, rng):
        return x - x.mean(axis=0) if self.a > 5 else x

    compiled = pf.compile(model_with(sample_transition=step))
    with pytest.raises(pf.InputError, match=r"x\.mean"):
        pf.run(compiled.with_values(a=6), np.zeros((5, 2)))


def test_a_new_path_at_every_step_is_right_and_is_warned_of(monkeypatch):
    monkeypatch.setattr(programs, "_MAX_PATHS", 2)
    with pytest.warns(pf.FilterWarning, match=r"again and again.*str\(t\)"):
        compiled = pf.compile(model_with(sample_transition=lambda s, t, x, rng: x * len(str(t))))
        for t in (1, 10, 100, 1):
            np.testing.assert_array_equal(moved(compiled, t), len(str(t)) * cloud())


def test_an_optional_method_stays_in_python_with_a_warning():
    plain = model_with(look_ahead=lambda s, t, x, y: -np.quantile(x**2, 0.5, axis=1))
    with pytest.warns(
        pf.FilterWarning, match=r"look_ahead cannot be compiled.*np\.quantile.*Python"
    ):
        compiled = pf.compile(plain)
    ours, theirs = (
        pf.Run(model, np.zeros((2, 2))).model.look_ahead(1, cloud(), np.zeros(2))
        for model in (compiled, plain)
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    "step",
    [
        lambda s, t, x, rng: x - x * x,
        lambda s, t, x, rng: x + 0 * rng.poisson(np.exp(x) - np.exp(x - 1)),
        lambda s, t, x, rng: x - x * x if t == 3 else x,
    ],
)
def test_the_check_notices_a_wrong_loop(step, monkeypatch):
    sound = loops.loop
    monkeypatch.setattr(loops, "loop", lambda name, f: sound(name.replace("subtract", "add"), f))
    with pytest.raises(pf.InputError, match="does not agree"):
        pf.compile(model_with(sample_transition=step))


@pytest.mark.parametrize(
    ("step", "bad", "words"),
    [
        (lambda s, t, x, rng: TABLE[(x / 9).astype(int)], 27, "out of bounds"),
        (lambda s, t, x, rng: TABLE[(x / 9).astype(int)], -36, "out of bounds"),
        (lambda s, t, x, rng: TABLE[(x / 9).astype(int)], 1e300, "out of bounds"),
        (lambda s, t, x, rng: TABLE[(x / 9).astype(int)], np.nan, "out of bounds"),
        (lambda s, t, x, rng: s.cov[0, (x / 9).astype(int)], 27, "size 3"),
        (lambda s, t, x, rng: LINE(x), 9.5, "outside the range"),
        (lambda s, t, x, rng: rng.normal(0, x + 9), -10, "scale"),
        (lambda s, t, x, rng: rng.poisson(x + 9), -10, "lam|mean"),
        (lambda s, t, x, rng: rng.poisson(x + 9), np.inf, "lam|mean"),
        (lambda s, t, x, rng: rng.binomial(5, 0.5 + x / 20), 11, "binomial"),
        (lambda s, t, x, rng: rng.gamma(x + 9), np.nan, "shape"),
    ],
)
def test_one_bad_particle_is_an_error(step, bad, words):
    compiled, states = pf.compile(model_with(sample_transition=step)), cloud()
    states[1, 1300] = bad
    with pytest.raises(pf.FilterError, match=rf"failed at t = 4: .*({words}).*test_refusals.py"):
        moved(compiled, 4, states)


def test_a_fault_in_the_middle_of_a_run_names_its_step():
    compiled = pf.compile(model_with(sample_transition=lambda s, t, x, rng: x * TABLE[t // 4]))
    with pytest.raises(pf.FilterError, match="t = 12: IndexError: index 3 is out of bounds"):
        pf.run(compiled, np.zeros((20, 2)))


def test_a_models_own_error_is_reported_as_the_plain_model_reports_it():
    def likelihood(self, t, x, y):
        if y[0] < 0:
            raise ValueError("a count is negative")
        return -(x[:, 0] ** 2)

    with pytest.raises(pf.FilterError, match="ValueError: a count is negative"):
        weighed(pf.compile(model_with(log_likelihood=likelihood)), [-1, 0])


@pytest.mark.parametrize("thing", [3, None, "no such model", pf.Model])
def test_only_a_model_can_be_compiled(thing):
    with pytest.raises(pf.InputError):
        pf.compile(thing)
