"""Common ways to write a method, each compared with NumPy at values that compiling did not see."""

import copy
import math
from collections import namedtuple
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from math import cos

import numba
import numpy as np
import pytest
import scipy.linalg
from scipy import interpolate, ndimage, special, stats
from scipy.spatial.distance import cdist

import pfengine as pf
from tests.compiler.stepping import Stepper, cloud, model_with, moved, weighed

MATRIX = np.arange(9.0).reshape(3, 3) / 7
CHAIN = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
SERIES = np.sin(np.arange(251.0))  # as long as the particle axis is while tracing
MAP = np.random.default_rng(0).random((1000, 1000))
SEASONS = [1.0, 2.0, 4.0, 8.0]
Pair = namedtuple("Pair", "first second")
Mode = IntEnum("Mode", "WORN BROKEN")


@dataclass
class Spring:
    stiffness: float

    def __call__(self, position):
        force = np.zeros(position.shape)
        force[:, 0] = -self.stiffness * position[:, 1]
        return force


SPRING = Spring(0.3)


def level(x):
    return (x[:, 0] > -0.5).astype(int) + (x[:, 0] > 0.5)


def views(self, t, x, rng):
    first, rest = x[:, 0], x[:, 1:]
    first += rest.sum(axis=1)
    rest *= self.a
    scale = self.a
    scale *= 2
    x.T[2] -= scale * self.a
    return x


def filling(self, t, x, rng):
    out = np.empty((len(x), 3))
    out[:, 0], out[:, 1:] = t, x[:, ::-1][:, :2]
    counts = np.zeros(x.shape, dtype=int)
    counts[:] = 3 * x
    return out + counts


def masks(self, t, x, rng):
    low = x[:, 0] < self.a
    x[low] = x[low] @ MATRIX
    x[~low, 1] += 2
    x[x < -1] = -x[x < -1]
    part = x[low]
    part[part[:, 2] > 1, 0] = 7
    x[np.flatnonzero(low)] = part
    return x


def lookups_only_where_they_exist(self, t, x, rng):
    k = (3 * x[:, 0]).astype(int)
    inside = (k >= 0) & (k < 3)
    x[inside] = MATRIX[k[inside]]
    return x


def shortcuts(self, t, x, rng):
    for k in range(3):
        rows = np.flatnonzero(level(x) == k)
        if len(rows) == 0:
            continue
        x[rows, 2] += MATRIX[k, 0]
    inside = abs(x) < 3.3  # which no particle leaves while the model is compiled
    if inside.all():
        return x
    x[~inside] = 0
    return x


def scattering(self, t, x, rng):
    x[np.arange(len(x)), level(x)] += 1
    x[:, t % 3] *= 2
    return x


def branches(self, t, x, rng):
    if t == 17 or (t % 2 and self.a > 1):
        return -x
    return x * (1 if t < self.k else 3)


def loops(self, t, x, rng):
    elapsed = 0.0
    while elapsed < self.a:
        x, elapsed = x + 0.1 * np.sin(x), elapsed + 0.25
    for _ in range(self.k + t % 2):
        x = 0.9 * x
    return x


def safe_division(self, t, x, rng):
    from numpy import divide

    return divide(1, x, out=np.zeros_like(x), where=x > 0)


def matrices_for_each_particle(self, t, x, rng):
    covs = self.cov + x[:, :, None] * x[:, None, :]
    pull = np.linalg.solve(covs, x[..., None])[..., 0]
    return pull + np.linalg.cholesky(covs)[:, -1] * np.linalg.slogdet(covs)[1][:, None]


def copies(self, t, x, rng):
    shallow, deep = copy.copy(x), copy.deepcopy([x])[0]
    np.putmask(shallow, x < self.a, 2)
    np.putmask(deep, x > 0, -x)
    return x + shallow * deep


def phasors(self, t, x, rng):
    z = alias = x[:, :2] + 1j * x[:, 1:]
    z *= np.exp(1j * self.a * t)
    first = z[:, 0]
    first += 2 - 1j
    far = x[:, 0] > 1
    x[far, 2] = np.angle(np.exp(3j * x[far, 0]))
    return x + np.c_[abs(1 - alias), np.imag(-z[:, 0].conj() / z[:, 1])]


@numba.njit
def jitted(x, gain):
    return gain * x


EXPRESSIONS = {
    "reduced lists": lambda s, t, x: np.minimum.reduce([x, -x]) + np.add.outer(x[:, 0], [1, t, 3]),
    "padding": lambda s, t, x: (
        np.pad(x[:, 1:], ((0, 0), (1, 0)), constant_values=s.a)
        * np.pad(x[:, :2], ((0, 0), (0, 1)), "wrap")
    ),
    "moving ranges": lambda s, t, x: (
        x * np.linspace(t, t + s.a, 3) + np.arange(t, t + 1.5, 0.5) / np.arange(t, t + 3)
    ),
    "picking": lambda s, t, x: (
        np.choose(level(x)[:, None], [x, s.a, -x]) + np.take_along_axis(x, level(x)[:, None], 1)
    ),
    "types": lambda s, t, x: x * isinstance(s.a, int | float) - isinstance(x, float) + round(t / 3),
    "jitted": lambda s, t, x: jitted(x, s.a),
    "image": lambda s, t, x: np.column_stack(
        [
            ndimage.map_coordinates(s.cov, x.T[:2], order=order, mode=mode, cval=t)
            for order, mode in ((0, "constant"), (1, "constant"), (1, "nearest"))
        ]
    ),
    "stacking": lambda s, t, x: np.c_[x[:, 2], np.hstack([x[:, :1], np.roll(x, 1, 1)[:, [2]]])],
    "transposed": lambda s, t, x: np.array([x[:, 1], -x[:, 0], np.full(len(x), s.a)]).T,
    "products": lambda s, t, x: (s.cov @ x.T).T + x.dot(MATRIX) + np.cross(x, MATRIX[1]),
    "einsum": lambda s, t, x: x * np.einsum("ni,ij,nj->n", x, s.cov, x)[:, np.newaxis],
    "matrix of t": lambda s, t, x: x @ np.array([[1, t, 0], [0, s.a, 0], [0, 0, t**2 / 2]]),
    "factors": lambda s, t, x: x @ np.linalg.inv(s.cov) * np.linalg.det(MATRIX + s.a * np.eye(3)),
    "triangular": lambda s, t, x: scipy.linalg.solve_triangular(s.cov, x.T, lower=True).T,
    "factored": lambda s, t, x: scipy.linalg.cho_solve(scipy.linalg.cho_factor(s.cov), x.T).T,
    "untraced library": lambda s, t, x: x @ scipy.linalg.sqrtm(s.cov),
    "exponential": lambda s, t, x: x @ scipy.linalg.expm(t * (MATRIX - MATRIX.T - s.cov / 9)),
    "written in NumPy": lambda s, t, x: np.sinc(x) + np.gradient(x, axis=1) + np.unwrap(4 * x),
    "averages": lambda s, t, x: (x.T * np.median(x, axis=1) + np.average(x, 1, [3, s.a, 1])).T,
    "inserting": lambda s, t, x: np.insert(x[:, 1:], 1, np.vecdot(x, x), axis=1),
    "pieces": lambda s, t, x: np.piecewise(x, [x < 0, x > s.a], [np.cos, 5, lambda v: v * v]),
    "distances": lambda s, t, x: cdist(x, s.cov) + cdist(MATRIX, x, "sqeuclidean").T,
    "enumeration": lambda s, t, x: sum(x * (level(x) == k)[:, None] * k.value for k in Mode),
    "multinomial": lambda s, t, x: (
        (x.T + stats.multinomial.logpmf([t, 0, 2], t + 2, special.softmax(x, 1))).T
    ),
    "reductions": lambda s, t, x: x.cumsum(1) - x.max(1, keepdims=True) * x.std(axis=1)[:, None],
    "order": lambda s, t, x: np.sort(x, axis=1) + np.argmax(x, axis=1)[:, None],
    "norm": lambda s, t, x: x / np.linalg.norm(x, axis=-1, keepdims=True),
    "choosing": lambda s, t, x: np.select([x < -1, x > s.a], [x.clip(-2, None), 1], np.abs(x)),
    "tables": lambda s, t, x: CHAIN[level(x)] + np.log(s.cov.diagonal())[level(x), None],
    "negative index": lambda s, t, x: MATRIX[-1 - level(x), ::-1] + s.cov[t % 3],
    "own row": lambda s, t, x: x * x[np.arange(len(x)), level(x)][:, None],
    "map": lambda s, t, x: MAP[(100 * x).astype(int), (9 * x[:, :1]).astype(int)],
    "series": lambda s, t, x: x * SERIES[t] + SEASONS[t % 4],
    "interp": lambda s, t, x: np.interp(x, [-1, 0, 0.5, 2], [3, s.a, 1, 0]),
    "bins": lambda s, t, x: np.searchsorted([-1, 0, 1], x) + np.digitize(x, [-0.5, s.a]),
    "rounding": lambda s, t, x: np.round(x, 1) + x % s.a + x // 0.3 + (4 * x).astype(int) % 3,
    "math": lambda s, t, x: x * cos(1.2 * t) + math.sqrt(float(s.a)) + max(t - 5, 0) + int(s.a * t),
    "true plus true": lambda s, t, x: x * ((t > 3) + (t > 20)),
    "special": lambda s, t, x: special.softmax(x, axis=1) + special.erfcx(x) * special.expit(x),
    "counting": lambda s, t, x: special.comb(t, np.round(3 * x)) / special.factorial(t),
    "derived": lambda s, t, x: x * s.double + s.rates["up"] + s.rates["levels"][t % 3],
    "objects": lambda s, t, x: SPRING(x) + Pair(x, s.a).second + partial(np.multiply, 2)(x),
    "polynomial": lambda s, t, x: np.polyval([s.a, 2, 1], x) + np.diff(x, axis=1)[:, :1],
    "frozen": lambda s, t, x: stats.norm(s.a, 2).logpdf(x),
}
STEPS = {
    **{name: lambda s, t, x, rng, f=f: f(s, t, x) for name, f in EXPRESSIONS.items()},
    **{f.__name__: f for f in (views, filling, masks, lookups_only_where_they_exist, scattering)},
    **{
        f.__name__: f
        for f in (
            copies,
            phasors,
            branches,
            shortcuts,
            loops,
            safe_division,
            matrices_for_each_particle,
        )
    },
}


@pytest.mark.filterwarnings("error::pfengine.FilterWarning")
@pytest.mark.parametrize("name", STEPS)
def test_a_step_gives_what_numpy_gives(name):
    plain = model_with(sample_transition=STEPS[name])
    compiled = pf.compile(plain)
    for values in ({}, {"a": 1.3}, {"a": 0.2, "k": 5}):
        for t in (1, 4, 17, 30):
            expected = moved(plain.with_values(**values), t)
            found = moved(compiled.with_values(**values), t)
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


class Tabled(Stepper):
    def __init__(self, **values):
        super().__init__(**values)
        knots, heights = [-2, -0.5, 0, 1, 2.5], np.array([3, self.a, 1, 0, 3])
        self.curves = [
            interpolate.interp1d(knots, heights, fill_value="extrapolate"),
            interpolate.interp1d(knots, heights, bounds_error=False, fill_value=(self.a, 7)),
            interpolate.CubicSpline(knots, heights, bc_type="periodic"),
            interpolate.PchipInterpolator(knots, heights),
        ]
        grid = (knots, [-1, 0, 1]), np.outer(heights, [1, 5, 2])
        self.grids = [
            interpolate.RegularGridInterpolator(*grid, bounds_error=False, fill_value=fill)
            for fill in (None, 9.0)
        ]

    def sample_transition(self, t, x, rng):
        flat = self.grids[0](x[:, :2]) + self.grids[1]((x[:, 2], x[:, 0]))
        slope = self.curves[2](0.3, 1) if t == 2 else 1
        return sum(curve(x) for curve in self.curves) + slope * flat[:, None]


def test_interpolators_follow_their_parameters():
    compiled = pf.compile(Tabled())
    for t in (1, 2):
        np.testing.assert_allclose(moved(compiled.with_values(a=2), t), moved(Tabled(a=2), t))


def present_only(self, t, x, y):
    seen = ~np.isnan(y)
    cov = self.cov[np.ix_(seen, seen)]
    return stats.multivariate_normal.logpdf(x[:, :2][:, seen] - y[seen], cov=cov)


def skipping(self, t, x, y):
    total = 0.0
    for k, value in enumerate(y):
        if not math.isnan(value):
            total -= (value - x[:, k]) ** 2 if value > 0 else np.abs(x[:, k])
    return total


def summing(self, t, x, y):
    return -np.nansum((y - x[:, 1:]) ** 2, axis=1)


@pytest.mark.parametrize("method", [present_only, skipping, summing])
def test_missing_components_and_branches_on_y(method):
    plain = model_with(log_likelihood=method)
    compiled = pf.compile(plain)
    for y in ([0.3, -2], [np.nan, 1], [-4, np.nan], [5, 6]):
        np.testing.assert_allclose(weighed(compiled, y), weighed(plain, y), rtol=1e-10)


class Parent(Stepper):
    GAIN = np.array([1.0, 2.0, 3.0])

    @staticmethod
    def bent(x):
        return np.tanh(x)

    @classmethod
    def gain(cls):
        return cls.GAIN

    def sample_transition(self, t, x, rng):
        out = np.zeros(x.shape)
        out[:] = self.bent(x) * self.gain()
        return out


class Child(Parent):
    def __init__(self, **values):
        super().__init__(**values)
        shift = self.a + 1
        self.noise = stats.norm(shift, self.a)
        self.pull = lambda x: shift * x

    @cached_property
    def root(self):
        return np.linalg.cholesky(self.cov)

    def sample_transition(self, t, x, rng):
        return super().sample_transition(t, self.pull(x), rng) @ self.root + self.noise.logpdf(x)


def test_inheritance_closures_and_frozen_attributes_follow_their_parameters():
    compiled = pf.compile(Child())
    np.testing.assert_allclose(moved(compiled.with_values(a=0.4)), moved(Child(a=0.4)), rtol=1e-10)


def jumping(self, t, x, rng):
    jumps = x[:, 0] > 0
    x[jumps, 1] += rng.normal(5, 2, size=jumps.sum())
    x[jumps, 2] = rng.poisson(x[jumps, 0])  # the mean would be negative elsewhere
    x[x < -2] = rng.uniform(size=np.count_nonzero(x < -2))
    return x


def jumping_rarely(self, t, x, rng):
    for limit in (1, 50):
        if (jumps := x[:, 0] > limit).any():
            x[jumps, 1] += rng.normal(5, 2, size=jumps.sum())
    return rng.normal(x)


def scipy_draws(self, t, x, rng):
    gamma = stats.gamma(2 + self.a, scale=0.5).rvs(len(x), random_state=rng)
    heavy = stats.t.rvs(9, loc=x[:, 1], random_state=rng)
    return np.column_stack([gamma, heavy, rng.choice([1, 5, 9], len(x), p=CHAIN[1])])


def correlated(self, t, x, rng):
    return x + rng.multivariate_normal([1, 2, self.a], self.cov, size=x.shape[0])


def chain(self, t, x, rng):
    edges = CHAIN.cumsum(axis=1)[level(x)]
    x[:, 0] = (rng.random((len(x), 1)) > edges).sum(axis=1)
    return x


@pytest.mark.parametrize("method", [jumping, jumping_rarely, scipy_draws, correlated, chain])
def test_draws_have_the_distribution_of_the_plain_step(method):
    plain, states = model_with(sample_transition=method), cloud(20_000)
    ours, theirs = moved(pf.compile(plain), 1, states), moved(plain, 1, states)
    for direction in (*np.eye(3), np.ones(3)):
        assert stats.ks_2samp(direction @ ours, direction @ theirs).pvalue > 1e-3


def test_a_long_loop_needs_no_more_loops_compiled_than_a_short_one():
    from pfengine.compiler.loops import loop

    def euler(self, t, x, rng):
        for _ in range(self.k):
            x = x - 0.001 * x**3 + 0.01 * rng.standard_normal(x.shape)
        return x

    compiled = pf.compile(model_with(sample_transition=euler))
    before = loop.cache_info().currsize
    spread = moved(compiled.with_values(k=200), 1, np.zeros((3, 2000))).std()
    assert loop.cache_info().currsize == before
    assert 0.135 < spread < 0.146  # just under sqrt(200) / 100
