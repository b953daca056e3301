"""A compiled model works wherever the plain one does, and tracks changes to its source."""

import pickle
import subprocess
import sys
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfengine as pf
from pfengine.compiler import programs
from pfengine.filters import FILTERS
from pfengine.models import as_engine_model
from pfengine.usercode import check_model, load_model_class
from tests.compiler import textbook_models
from tests.compiler.stepping import Stepper, model_with, moved
from tests.support.monte_carlo import assert_mean_is
from tests.support.smoothers import QUICK_SMOOTHERS

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
GAIN = 2.0
WEIGHTS = np.array([1.0, 2.0, 3.0])


class Level(pf.Model):
    """The built-in local-level model, with every optional density."""

    sd = pf.Parameter(0.8, above=0)

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def log_initial(self, x):
        return stats.norm.logpdf(x)

    def sample_transition(self, t, x, rng):
        return rng.normal(x, self.sd)

    def log_transition(self, t, previous, x):
        return stats.norm.logpdf(x, previous, self.sd)

    def log_likelihood(self, t, x, y):
        return stats.norm.logpdf(y, x)

    def sample_observation(self, t, x, rng):
        return rng.normal(x)

    def observation_cdf(self, t, x, y):
        return stats.norm.cdf(y, x)

    def sample_proposal(self, t, previous, y, rng):
        return rng.normal((previous + y) / 2)

    def log_proposal(self, t, previous, x, y):
        return stats.norm.logpdf(x, (previous + y) / 2)

    def look_ahead(self, t, previous, y):
        return stats.norm.logpdf(y, previous, 2)


EXACT = pf.LinearGaussian(
    transition=1, state_cov=0.64, observation=1, obs_cov=1, prior_mean=0, prior_cov=1
)
DATA = pf.simulate(EXACT, 12, seed=3)


@pytest.fixture(scope="module")
def level():
    return pf.compile(Level())


@pytest.fixture
def traces(monkeypatch):
    """Return a list that collects the name of each method that is traced."""
    methods, trace = [], programs.trace
    monkeypatch.setattr(
        programs,
        "trace",
        lambda m, call, *rest: methods.append(call.method) or trace(m, call, *rest),
    )
    return methods


@pytest.mark.parametrize("kind", textbook_models.MODELS, ids=lambda kind: kind.__name__)
def test_textbook_models_compile_whole_and_keep_their_likelihood(kind):
    plain, compiled = kind(), pf.compile(kind())
    inputs, times = textbook_models.inputs_for(kind, 4), textbook_models.uneven_times(4)
    data = pf.simulate(plain, 4, seed=1, inputs=inputs, times=times)
    ours, theirs = (
        np.array([pf.log_likelihood(model, data, particles=300, seed=seed) for seed in range(12)])
        for model in (compiled, plain)
    )
    assert not as_engine_model(compiled, data).in_python
    assert_mean_is(np.exp(ours - theirs.mean()) - np.exp(theirs - theirs.mean()), 0)


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_that_takes_the_plain_model_is_right_with_the_compiled(level, name):
    filter = pf.make_filter(name)
    assert filter.why_not(as_engine_model(level)) == filter.why_not(as_engine_model(Level()))
    if not filter.why_not(as_engine_model(level)) and not filter.bias:
        logs = [
            pf.log_likelihood(level, DATA, filter=name, particles=400, seed=s) for s in range(30)
        ]
        assert_mean_is(np.exp(np.array(logs) - pf.exact_filter(EXACT, DATA).log_likelihood), 1)


@pytest.mark.parametrize("method", QUICK_SMOOTHERS.values(), ids=QUICK_SMOOTHERS)
def test_smoothers(level, method):
    def means(model):
        return [
            pf.smooth(model, DATA, method=method, particles=150, seed=s).mean for s in range(12)
        ]

    try:
        theirs = means(Level())
    except pf.InputError:
        with pytest.raises(pf.InputError):
            means(level)
    else:
        assert_mean_is(np.subtract(means(level), theirs), 0)


def test_check_and_diagnose_take_it(level):
    assert check_model(level).passed == check_model(Level()).passed
    wrong = pf.compile(model_with(log_initial=lambda s, x: -(x**2).sum(axis=1)))
    assert check_model(wrong).problems
    assert str(pf.diagnose(pf.run(level, DATA, particles=500)))


def test_the_plain_model_is_left_as_it_was():
    plain = Level()
    before = pf.run(plain, DATA).log_likelihood
    compiled = pf.compile(plain)
    assert pf.run(plain, DATA).log_likelihood == before != pf.run(compiled, DATA).log_likelihood
    assert isinstance(compiled, Level)


def test_threads_and_stepping_do_not_change_the_run():
    model = pf.compile(textbook_models.SEIR(lockdown=3))
    data = pf.simulate(model, 6, seed=2)
    whole, threaded = (pf.run(model, data, particles=9000, threads=k) for k in (1, 3))
    stepped = pf.Run(pf.compile(model), data, particles=9000)
    for _ in stepped:
        pass
    np.testing.assert_array_equal(whole.mean, threaded.mean)
    np.testing.assert_array_equal(whole.mean, stepped.result().mean)


def test_a_branch_first_met_in_a_run_is_traced_once_and_changes_nothing(traces):
    def step(self, t, x, rng):
        return rng.normal(-x if t * t == 400 * self.k**2 else x)

    compiled, data = pf.compile(model_with(sample_transition=step)), np.zeros((80, 2))
    traces.clear()
    first, second = (pf.run(compiled, data).mean for _ in range(2))
    assert traces == ["sample_transition"]
    np.testing.assert_array_equal(first, second)


def test_other_values_are_not_traced_again(traces):
    step = lambda s, t, x, rng: x @ np.linalg.cholesky(s.cov) * s.double + s.rates["up"]  # noqa: E731
    plain = model_with(sample_transition=step)
    compiled = pf.compile(plain)
    traces.clear()
    for a in (0.1, 0.9, 1.2):
        np.testing.assert_allclose(moved(compiled.with_values(a=a)), moved(plain.with_values(a=a)))
    assert traces == []


class Hiding(Stepper):
    """A model that stores values derived from its parameter in objects that are not traced."""

    def __init__(self, **values):
        super().__init__(**values)
        self.ordered = OrderedDict(gain=self.a)
        self.distribution = stats.levy(scale=self.a)
        self.times = self.cov.dot

    def __getattr__(self, name):
        if name == "triple":
            return 3 * self.a
        raise AttributeError(name)


@pytest.mark.parametrize(
    "step",
    [
        lambda s, t, x, rng: x * s.ordered["gain"],
        lambda s, t, x, rng: x * s.distribution.median(),
        lambda s, t, x, rng: x * s.times(np.ones(3)),
        lambda s, t, x, rng: x * s.triple,
        lambda s, t, x, rng: x * vars(s)["a"],
    ],
)
def test_values_that_a_trace_cannot_follow_are_still_not_stale(step):
    plain = type(Hiding)("Example", (Hiding,), {"sample_transition": step})()
    compiled = pf.compile(plain)
    np.testing.assert_allclose(moved(compiled.with_values(a=0.2)), moved(plain.with_values(a=0.2)))


def test_a_change_to_a_constant_is_noticed_by_the_next_run(monkeypatch):
    def step(self, t, x, rng):
        return GAIN * WEIGHTS * x + self.shift + type(self).scale * self.__class__.tilt * self.a

    compiled = pf.compile(plain := model_with(sample_transition=step, shift=1, scale=2, tilt=3))
    monkeypatch.setattr(sys.modules[__name__], "WEIGHTS", WEIGHTS.copy())
    for change in (
        lambda: monkeypatch.setattr(sys.modules[__name__], "GAIN", 3.0),
        lambda: WEIGHTS.fill(5),
        *(lambda name=name: setattr(type(plain), name, 7) for name in ("shift", "scale", "tilt")),
        lambda: [setattr(model, "a", 4.0) for model in (plain, compiled)],
        lambda: setattr(type(plain), "sample_transition", lambda s, t, x, rng: -x),
    ):
        before = moved(compiled)
        change()
        assert not np.allclose(moved(compiled), before)
        np.testing.assert_allclose(moved(compiled), moved(plain))


@dataclass(slots=True)
class Slotted:
    gain: float


@pytest.mark.parametrize(
    ("holder", "read", "change"),
    [
        (pd.Series({"gain": 2.0}), lambda it: it["gain"], lambda it: it.update({"gain": 3.0})),
        (Slotted(2.0), lambda it: it.gain, lambda it: setattr(it, "gain", 3.0)),
        ({2.0}, sum, lambda it: it.add(1.0)),
    ],
)
def test_a_change_inside_another_kind_of_container_is_noticed(holder, read, change):
    compiled = pf.compile(model_with(sample_transition=lambda s, t, x, rng: x * read(holder)))
    before = moved(compiled)
    change(holder)
    np.testing.assert_allclose(moved(compiled), 1.5 * before)


def test_an_edit_to_the_file_is_noticed(tmp_path):
    source = """
import pfengine
class Walk(pfengine.Model):
    def sample_initial(self, n, rng): return rng.normal(size=n)
    def sample_transition(self, t, x, rng): return x * 0 + {}
    def log_likelihood(self, t, x, y): return -x * x
"""
    for value in (1, 2):
        (tmp_path / "walk.py").write_text(source.format(value))
        compiled = pf.compile(load_model_class(tmp_path / "walk.py")())
        assert pf.run(compiled, [0, 0]).mean[1, 0] == pytest.approx(value)


def test_states_drawn_as_integers_are_integers_only_while_they_are_whole():
    def step(self, t, x, rng):
        x[:, 0] = x[:, 1] / 2  # which an array of integers truncates
        return x

    plain = model_with(
        sample_initial=lambda s, n, rng: np.ones((n, 3), int), sample_transition=step
    )
    compiled = pf.compile(plain)
    for states in (np.full((3, 9), 3.0), np.full((3, 9), 3.5)):
        np.testing.assert_array_equal(moved(compiled, 1, states), moved(plain, 1, states))


def test_another_process_gives_the_same_run_from_the_disk_cache(level):
    script = (
        "import pickle, sys, numba.core.event, pfengine\n"
        "models, data = pickle.load(sys.stdin.buffer)\n"
        "with numba.core.event.install_recorder('numba:run_pass') as passes:\n"
        "    print([pfengine.log_likelihood(model, data) for model in models], len(passes.buffer))"
    )
    models = [level.with_values(sd=0.5), as_engine_model(level)]
    expected = f"{[pf.log_likelihood(model, DATA) for model in models]} 0"
    given = pickle.dumps((models, DATA))
    done = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True)
    assert done.stdout.decode().strip() == expected, done.stderr.decode()


def test_built_in_models():
    assert pf.compile(tracking := pf.make_model("tracking")) is tracking
    assert pf.compile(pf.make_model("sir", beta=2.5)).beta == 2.5
