"""A compiled model follows edits to whatever it reads, as the plain model does."""

import argparse
import copy
import sys
import threading
from types import ModuleType

import numpy as np
import pytest

import pfengine as pf
from pfengine.models import as_engine_model
from tests.compiler.stepping import model_with, moved

HELPERS = """
import functools, os, typing
import numpy as np
from scipy import sparse

GAIN, TABLE, SPARSE = 2.0, np.array([2.0]), sparse.eye(2, format="csr")

def inner(): return GAIN
def middle(): return sum(inner() for _ in range(1))
def outer(): return middle()
def absolute(): return abs(-2.0)

class Made:
    limit = None
    def gain(self): return outer()
    def imported(self):
        from edited_helpers import GAIN
        return GAIN
    @property
    def level(self): return 2.0
    @staticmethod
    def fixed(): return 2.0

class Slotted:
    __slots__ = ()
    def gain(self): return outer() * TABLE[0]

class Lazy:
    def __getattr__(self, name):
        if name != "gain":
            raise AttributeError(name)
        return outer()

class ArrayLike:
    gain = 2.0
    def __array__(self, dtype=None, copy=None): return np.array([self.gain])

class Pair(typing.NamedTuple):
    first: float = 1.0
    def gain(self): return outer()

pair = Pair()

def closure():
    gain = 2.0
    return lambda: gain

made, slotted, lazy, array_like, closed = Made(), Slotted(), Lazy(), ArrayLike(), closure()
import argparse, collections, configparser, types, pandas, scipy.spatial
options = argparse.Namespace(gain=2.0, function=outer, inner=argparse.Namespace(table=np.ones(2)))
settings = {"gain": 2.0}
chained, read_only = collections.ChainMap(settings), types.MappingProxyType(settings)
parser, defaults = configparser.ConfigParser(), collections.defaultdict(outer)
parser["model"] = {"gain": "2"}
frame = pandas.DataFrame({"a": [1.0]})
frame.attrs["gain"] = 2.0
mesh = scipy.spatial.Delaunay([[0, 0], [1, 0], [0, 1], [2, 2]])  # it fills a cache when first used
uncached, vectorized = functools.lru_cache(0)(outer), np.vectorize(lambda k: k * outer())
"""
# Each case gives the factor that the transition multiplies by, and an edit that changes it.
EDITS = [
    ("outer()", "GAIN = 3.0"),
    ("helpers.outer()", "GAIN = 3.0"),
    ("Made().gain()", "GAIN = 3.0"),
    ("slotted.gain()", "GAIN = 3.0"),
    ("slotted.gain()", "TABLE[0] = 3"),
    ("Made().imported()", "GAIN = 3.0"),
    ("pair.gain()", "GAIN = 3.0"),
    ("float(os.getenv('EDITED_GAIN'))", "os.environ['EDITED_GAIN'] = '3'"),
    ("lazy.gain", "GAIN = 3.0"),
    ("uncached()", "GAIN = 3.0"),
    ("vectorized(1.0)", "GAIN = 3.0"),
    ("closed()", "closed.__closure__[0].cell_contents = 3.0"),
    ("absolute()", "abs = lambda number: 3.0"),
    ("(made.limit or 2)", "Made.limit = 3"),
    ("getattr(made, 'extra', 2)", "Made.extra = 3"),
    ("getattr(helpers, 'EXTRA', 2)", "EXTRA = 3"),
    ("array_like.gain", "array_like.gain = 3.0"),
    ("SPARSE.sum()", "SPARSE[0, 0] = 2"),
    ("options.gain", "options.gain = 3.0"),
    ("options.function()", "GAIN = 3.0"),
    ("options.inner.table.sum()", "options.inner.table[0] = 2"),
    ("chained['gain']", "settings['gain'] = 3.0"),
    ("read_only['gain']", "settings['gain'] = 3.0"),
    ("parser.getfloat('model', 'gain')", "parser['model']['gain'] = '3'"),
    ("defaults.default_factory()", "GAIN = 3.0"),
    ("frame.attrs['gain']", "frame.attrs['gain'] = 3.0"),
    ("float(mesh.points.max() + 0 * mesh.transform.size)", "mesh.points[3] = 3"),
    # IPython's autoreload puts new code into the old functions.
    ("outer()", "inner.__code__ = (lambda: 3.0).__code__"),
    ("Made().gain()", "inner.__code__ = (lambda: 3.0).__code__"),
    ("made.level", "Made.level.fget.__code__ = (lambda self: 3.0).__code__"),
    ("made.fixed()", "Made.fixed.__code__ = (lambda: 3.0).__code__"),
]


@pytest.mark.parametrize(("factor", "edit"), EDITS)
def test_an_edit_at_any_depth_is_noticed(factor, edit, monkeypatch):
    helpers = ModuleType("edited_helpers")
    helpers.helpers, names = helpers, vars(helpers)
    monkeypatch.setitem(sys.modules, helpers.__name__, helpers)
    monkeypatch.setenv("EDITED_GAIN", "2")
    exec(f"{HELPERS}\ndef step(self, t, x, rng): return x * {factor}", names)
    compiled = pf.compile(model_with(sample_transition=helpers.step))
    before = moved(compiled)
    moved(compiled)  # the third run is not compared with Python
    exec(edit, names)
    np.testing.assert_allclose(moved(compiled), 1.5 * before)


def test_an_edit_inside_a_library_object_that_the_model_holds_is_noticed():
    plain = model_with(sample_transition=lambda s, t, x, rng: x * s.options.gain)
    plain.options = argparse.Namespace(gain=2.0, lock=threading.Lock())
    compiled = pf.compile(plain)
    before, programs = moved(compiled), as_engine_model(compiled, 2).programs
    assert as_engine_model(compiled, 2).programs is programs  # no edit, so nothing is compiled
    compiled.options.gain = 3.0
    np.testing.assert_allclose(moved(compiled), 1.5 * before)


@pytest.mark.parametrize(
    "use",
    [
        lambda run: run.step().mean,
        lambda run: run.peek().mean,
        lambda run: run.update(None).mean,
        lambda run: run.finish().mean[-1],
        lambda run: pf.forecast(run, 1).mean[0],
        lambda run: pf.run(run.model, run.data).mean[-1],
        lambda run: pf.smooth(run.model, run.data, particles=50).mean[-1],
    ],
    ids=["step", "peek", "update", "finish", "forecast", "run", "smooth"],
)
@pytest.mark.parametrize("edit", ["parameter", "array", "attribute"])
def test_an_edit_in_the_middle_of_a_run_is_noticed(use, edit):
    def step(self, t, x, rng):
        return 0 * x + self.a + self.cov[0, 2] + self.shift

    compiled = pf.compile(model_with(sample_transition=step, shift=0))
    run = pf.Run(compiled, np.zeros((8, 2)))
    for _ in range(6):  # the next step is not compared with Python
        run.step()
    if edit == "parameter":
        compiled.a += 1
    elif edit == "array":
        compiled.cov[0, 2] = 1
    else:
        compiled.shift = 1
    np.testing.assert_allclose(use(run), 1.7)


class Gain:
    def __init__(self, value):
        self.value = value


SHARED = Gain(2.0)


@pytest.mark.parametrize(
    "step",
    [
        lambda s, t, x, rng: x * s.first.value + s.second.value,
        lambda s, t, x, rng: x * SHARED.value + s.second.value,
        lambda s, t, x, rng: s.second.value + x * SHARED.value,
    ],
)
def test_two_names_for_one_object_are_told_apart_later(step):
    plain = model_with(sample_transition=step)
    plain.first = plain.second = SHARED
    compiled = pf.compile(plain)
    for second in (Gain(3.0), None):
        for model in (plain, compiled):
            model.second = second or Gain(5.0)
            model.first = copy.copy(SHARED) if second else model.second
        np.testing.assert_allclose(moved(compiled), moved(plain))


def test_what_a_model_declares_follows_its_values_and_its_class():
    landmark = property(lambda s: pf.Map(0, 1, landmarks=[pf.Landmark((s.a, 0))]))
    compiled = pf.compile(model_with(world_map=landmark))
    type(compiled).angle_components = (2,)
    model = pf.Run(compiled.with_values(a=7.0), np.zeros((1, 2))).model
    assert model.world_map.landmarks[0].places[0][0] == 7
    assert model.angle_components == (2,)
    type(compiled).state_names = ("east", "north", "heading")
    assert pf.Run(compiled, np.zeros((1, 2))).model.state_names[0] == "east"
