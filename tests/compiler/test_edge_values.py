"""Library functions against NumPy and SciPy at NaN, infinities, ties, zeros and the ends of tables.

Compiling checks a method on ordinary particles only, so these values are new to it.
"""

import itertools

import numpy as np
import pytest
from scipy import interpolate, linalg, ndimage, special, stats
from scipy.spatial.distance import cdist

import pfengine as pf
from tests.compiler.stepping import model_with, moved

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

EDGES = [np.nan, -np.inf, -1e200, -2.5, -1, -0.0, 0, 1e-200, 0.1, 0.5, 1, 2, 3, 7.5, 1e200, np.inf]
CLOUD = np.array(list(itertools.product(EDGES, repeat=3))).T.copy()
KNOTS = np.array([-2.5, -1, 0, 0.5, 2, 3])
HEIGHTS = np.array([1, 3, -2, 0.5, 4, 1])
HOLED = np.array([np.inf, np.inf, 1, np.nan, 2, -np.inf])
SURFACE = np.outer(HEIGHTS, KNOTS**2) + KNOTS
MATRIX = np.array([[2, 0, 1], [0, 1, 0], [1, 0, 3.0]])
FILLED = {"bounds_error": False, "fill_value": 9.0}


def assert_as_in_the_library(formula, states=CLOUD):
    def step(self, t, x, rng):
        return np.broadcast_to(formula(x).reshape(len(x), -1), x.shape)

    plain = model_with(sample_transition=step)
    found, exact = (moved(model, 1, states) for model in (pf.compile(plain), plain))
    wrong = ~np.isclose(found, exact, rtol=1e-9, atol=1e-13, equal_nan=True).all(axis=0)
    assert not wrong.any(), (
        wrong.sum(),
        *(a.T[wrong][:4].tolist() for a in (states, found, exact)),
    )


def whole(x):
    return np.nan_to_num(x).clip(-4, 4).astype(int)


def moderate(x):
    return x.clip(-9, 9)


ALONG_ROWS = [
    *(np.sum, np.prod, np.max, np.min, np.mean, np.var, np.std, np.median, np.sort, np.ptp),
    *(np.argmax, np.argmin, np.any, np.all, np.cumsum, np.cumprod, np.count_nonzero, np.average),
    *(np.nansum, np.nanprod, np.nanmax, np.nanmin, np.nanmean, np.nanvar, np.nanstd, np.nanmedian),
    *(np.nancumsum, np.nancumprod, np.linalg.norm, np.gradient, np.unwrap),
    *(special.logsumexp, special.softmax, special.log_softmax),
]
FORMULAS = {
    **{f.__name__: lambda x, f=f: f(x, axis=1) for f in ALONG_ROWS},
    **{
        f.__name__: lambda x, f=f: f(x)
        for f in (np.sign, np.nan_to_num, np.isneginf, np.isinf, np.reciprocal, np.round, np.sinc)
    },
    **{
        f.__name__: lambda x, f=f: f(x[:, 0], x[:, 1])
        for f in (
            *(np.heaviside, np.power, np.float_power, np.remainder, np.floor_divide, np.isclose),
            *(np.logical_xor, np.logaddexp, np.arctan2, special.comb, special.xlogy),
        )
    },
    **{
        f"whole {f.__name__}": lambda x, f=f: 1 / f(whole(x)[:, 0], whole(x)[:, 1])
        for f in (np.multiply, np.remainder, np.floor_divide, np.left_shift, np.right_shift)
    },
    "whole reciprocal": lambda x: np.reciprocal(whole(x)),
    "signed zeros": lambda x: 1 / np.c_[x[:, 0] % x[:, 1], x[:, 0] // x[:, 1], np.sign(x[:, 2])],
    "astype": lambda x: x.astype(int).clip(-5, 5),
    "half power": lambda x: x**0.5,
    "clip": lambda x: np.clip(x[:, 0], x[:, 1], x[:, 2]),
    "decimals": lambda x: np.round(x, 2) + np.round(x, -1),
    "factorial": lambda x: special.factorial(x),
    "nanargmax": lambda x: np.nanargmax(np.c_[x, np.zeros(len(x))], axis=1),
    "nanvar of few": lambda x: np.nanvar(x, axis=1, ddof=2),
    "sum where": lambda x: x.sum(axis=1, where=x > 0, initial=2),
    "mean where": lambda x: x.mean(axis=1, where=[True, False, True]) + x.std(1, where=x < 3),
    "max where": lambda x: np.max(x, axis=1, where=x < 2, initial=-1, keepdims=True),
    "all where": lambda x: np.all(x > 0, axis=1, where=x < 2),
    "weighted logsumexp": lambda x: special.logsumexp(x, axis=1, b=[0, 0.5, 2]),
    "norms": lambda x: np.linalg.norm(x, 1, axis=1) + np.linalg.norm(x, np.inf, axis=1),
    "products": lambda x: x @ MATRIX + np.cross(x, MATRIX[0]),
    "cdist": lambda x: cdist(x, MATRIX),
    "isin": lambda x: np.isin(x, [0, np.nan, np.inf]),
    "searchsorted": lambda x: np.searchsorted(KNOTS, x) + 9 * np.searchsorted([0, 0], x, "right"),
    "digitize": lambda x: np.digitize(x, KNOTS) + 9 * np.digitize(x, KNOTS[::-1], right=True),
    "interp": lambda x: np.interp(x, KNOTS, HEIGHTS, left=7),
    "interp of holes": lambda x: np.interp(x, KNOTS, HOLED),
    "interp of steps": lambda x: np.interp(x, [-1, 0, 0, 2, 3, 3], HEIGHTS),
    "interp period": lambda x: np.interp(x, KNOTS, HEIGHTS, period=7),
    "multivariate normal": lambda x: stats.multivariate_normal.logpdf(moderate(x), cov=MATRIX),
    "quantile": lambda x: stats.norm.ppf(x[:, 0], x[:, 1], x[:, 2]),
    **{
        f"image {order} {mode}": lambda x, order=order, mode=mode: ndimage.map_coordinates(
            SURFACE, moderate(np.nan_to_num(x)).T[:2], order=order, mode=mode, cval=9
        )
        for order in (0, 1)
        for mode in ("constant", "nearest")
    },
}
CURVES = {
    "poly1d": np.poly1d([2, 0, -1.5]),
    "Polynomial": np.polynomial.Polynomial.fit(KNOTS, HEIGHTS, 3),
    "Chebyshev": np.polynomial.Chebyshev.fit(KNOTS, HEIGHTS, 4),
    "Legendre": np.polynomial.Legendre([1, 2, 3]),
    "linear": interpolate.interp1d(KNOTS, HEIGHTS, **FILLED),
    "cubic": interpolate.interp1d(KNOTS, HEIGHTS, "cubic", **FILLED),
    "quadratic": interpolate.interp1d(KNOTS, HEIGHTS, "quadratic", fill_value="extrapolate"),
    "CubicSpline": interpolate.CubicSpline(KNOTS, HEIGHTS, extrapolate=False),
    "Akima": interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
    "BSpline": interpolate.make_interp_spline(KNOTS, HEIGHTS),
    "periodic BSpline": interpolate.make_interp_spline(KNOTS, HEIGHTS, bc_type="periodic"),
    **{f"ext {k}": interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=2, ext=k) for k in (0, 1, 3)},
}
FORMULAS |= {name: lambda x, curve=curve: curve(moderate(x)) for name, curve in CURVES.items()}
GRIDS = {
    method: interpolate.RegularGridInterpolator((KNOTS, KNOTS), SURFACE, method, **FILLED)
    for method in ("linear", "cubic")
}
FORMULAS |= {f"{name} grid": lambda x, grid=grid: grid(x[:, :2]) for name, grid in GRIDS.items()}
BIVARIATE = interpolate.RectBivariateSpline(KNOTS, KNOTS, SURFACE, ky=2)
FORMULAS["bivariate"] = lambda x: BIVARIATE.ev(*x.T[:2]) + BIVARIATE(*x.T[1:], grid=False)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_function_gives_what_its_library_gives(name):
    assert_as_in_the_library(FORMULAS[name])


@pytest.mark.parametrize(
    ("formula", "bad"),
    [
        (lambda x: np.nanargmin(x, axis=1), np.nan),
        (lambda x: linalg.solve_triangular(MATRIX, x.T).T, np.inf),
        (lambda x: 2 ** whole(x + 9), -20),
        (interpolate.RegularGridInterpolator([[-9, 9]] * 3, np.ones((2, 2, 2))), np.nan),
        (interpolate.UnivariateSpline(9 * KNOTS, HEIGHTS, ext="raise"), 50),
    ],
)
def test_what_the_library_raises_for_is_an_error(formula, bad):
    plain = model_with(sample_transition=lambda s, t, x, rng: x + formula(x).reshape(len(x), -1))
    states = np.ones((3, 700))
    states[:, 600] = bad
    for model in (plain, pf.compile(plain)):
        assert np.isfinite(moved(model, 1, states[:, :600])).all()
        with pytest.raises(pf.FilterError, match="failed at t = 1"):
            moved(model, 1, states)
