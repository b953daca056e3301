"""Traceable formulas for SciPy's interpolators and NumPy's polynomial objects.

Their knots and coefficients count among the model's floats, so new values need no new trace.
"""

import inspect
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from pfengine.compiler.arrays import (
    FLOAT,
    MIXES_PARTICLES,
    RULES,
    as_tracer,
    call_library,
    call_masked,
    leaves,
    require,
)
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.graph import Untraceable

_OUTSIDE = "a point is outside the range of an interpolator"
_PIECEWISE = ("PPoly", "CubicSpline", "CubicHermiteSpline", "PchipInterpolator")
_UNIVARIATE = ("UnivariateSpline", "InterpolatedUnivariateSpline", "LSQUnivariateSpline")
_BIVARIATE = ("RectBivariateSpline", "SmoothBivariateSpline", "LSQBivariateSpline")
_SERIES: dict[str, Callable[..., Any]] = {
    "Polynomial": np.polynomial.polynomial.polyval,
    "Chebyshev": np.polynomial.chebyshev.chebval,
    "Legendre": np.polynomial.legendre.legval,
}


def formula_of(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """Return a traceable formula for a SciPy interpolator or NumPy polynomial, and its arguments.

    The result is (formula, tables), where `tables` holds knots, coefficients and options, and
    `formula(*tables, x)` equals `value(x)`. Return None if `value` is of no supported kind.
    """
    kind = type(value)
    if kind is np.poly1d:
        return _polynomial, (value.coeffs,)
    if kind.__module__.startswith("numpy.polynomial") and kind.__name__ in _SERIES:
        return _series, (kind.__name__, value.coef, *value.mapparms())
    if not kind.__module__.startswith("scipy.interpolate"):
        return None
    if kind.__name__ in _PIECEWISE and value.c.ndim == 2 and value.x[0] < value.x[-1]:
        return _piecewise, (value.x, value.c, value.extrapolate)
    if kind.__name__ == "RegularGridInterpolator" and value.method == "linear":
        if np.ndim(value.values) == len(value.grid):
            return _linear_grid, (value.grid, np.asarray(value.values), *_bounds_behaviour(value))
    elif kind.__name__ == "interp1d" and value.y.ndim == 1 and _is_linear(value):
        return _linear_interp1d, (value.x, value.y, *_bounds_behaviour(value))
    return _spline_formula_of(value)


def _spline_formula_of(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """Return (formula, tables) such that `formula(*tables, x)` evaluates the SciPy spline `value`.

    `tables` holds its knots, coefficients and options. Return None if it is of no supported kind.
    """
    name = type(value).__name__
    if name == "Akima1DInterpolator" and value.c.ndim == 2:
        return _akima, (value.x, value.c, value.extrapolate)
    if name == "BSpline" and value.c.ndim == 1:
        return _bspline, (value.t, value.c, value.k, value.extrapolate)
    if name in _UNIVARIATE:
        knots, coefficients = value.get_knots(), value.get_coeffs()
        degree = len(coefficients) - len(knots) + 1
        return _univariate, (np.pad(knots, degree, "edge"), coefficients, degree, value.ext)
    if name in _BIVARIATE:
        *knots, coefficients = value.tck
        shape = [len(t) - k - 1 for t, k in zip(knots, value.degrees, strict=True)]
        table = coefficients[: math.prod(shape)].reshape(shape)
        return _bivariate, (tuple(knots), table, tuple(value.degrees))
    # interp1d and RegularGridInterpolator keep their spline in a private attribute. If SciPy
    # renames it, they are refused.
    if (spline := getattr(value, "_spline", None)) is None:
        return None
    if name == "interp1d" and value.y.ndim == 1 and np.isfinite(value.x).all():
        return _spline_interp1d, (
            value.x,
            spline.t,
            spline.c.ravel(),
            spline.k,
            *_bounds_behaviour(value),
        )
    if name == "RegularGridInterpolator" and np.ndim(value.values) == len(value.grid):
        degrees = tuple(map(int, spline.k))
        return _spline_grid, (
            value.grid,
            tuple(spline.t),
            spline.c,
            degrees,
            *_bounds_behaviour(value),
        )
    return None


class Interpolator:
    """Replaces a SciPy interpolator while tracing, and evaluates it by a traceable formula.

    Any other use, such as a derivative, goes to the real object, which `original()` returns.
    """

    def __init__(
        self, formula: Callable[..., Any], tables: tuple[Any, ...], original: Callable[[], Any]
    ) -> None:
        self._formula, self._tables, self._original = formula, tables, original

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            inspect.signature(self._formula).bind(*self._tables, *arguments, **keywords)
        except TypeError:  # arguments that the formula lacks, as for a derivative
            return self._original()(*arguments, **keywords)
        per_particle = any(
            TRACE_PARTICLES in getattr(a, "full_shape", ()) for a in leaves(arguments)
        )
        # Shared points go to SciPy itself, because seeded runs depend on its rounding.
        if not per_particle and self._formula not in (_piecewise, _linear_interp1d, _linear_grid):
            return self._original()(*arguments, **keywords)
        points = [tuple(map(as_tracer, a)) if type(a) is tuple else as_tracer(a) for a in arguments]
        return call_masked(partial(self._formula, *self._tables), *points, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "ev" and self._formula is _bivariate:
            return partial(self, grid=False)
        return getattr(self._original(), name)


def _bounds_behaviour(interpolator: Any) -> tuple[bool, Any]:
    """Return (bounds_error, fill), which say how a SciPy interpolator treats out-of-range points.

    `fill` is its `fill_value`, or None if it extrapolates.
    """
    fill = interpolator.fill_value
    return bool(interpolator.bounds_error), None if isinstance(fill, str) else fill


def _is_linear(line: Any) -> bool:
    """Return whether an `interp1d` is linear, by evaluating it, since it has no public `kind`."""
    points = np.linspace(line.x[:-1], line.x[1:], 4)[1:3]
    return np.allclose(line(points), np.interp(points, line.x, line.y), rtol=1e-12, atol=0)


def _interval(knots: Any, x: Any) -> Any:
    """Return the index of the interval between knots that holds x, or of the nearest interval."""
    return np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)


def _piecewise(knots: Any, coefficients: Any, extrapolate: Any, x: Any) -> Any:
    """Evaluate a piecewise polynomial at x, as SciPy's `PPoly` does."""
    if extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    k, value = _interval(knots, x), 0.0
    for power in range(len(coefficients)):
        value = value * (x - knots[k]) + coefficients[power, k]
    return value if extrapolate else np.where((x < knots[0]) | (x > knots[-1]), math.nan, value)


def _multilinear(axes: Any, values: Any, points: list[Any]) -> Any:
    """Return the multilinear interpolation of the grid `values` at `points`.

    For each dimension, `axes` has the grid's coordinates and `points` the query coordinates.
    """
    neighbours = []
    for knots, x in zip(axes, points, strict=True):
        k = _interval(knots, x)
        share = (x - knots[k]) / (knots[k + 1] - knots[k])
        neighbours.append([(k, 1 - share), (k + 1, share)])
    return _weighted_sum(values, neighbours)


def _weighted_sum(values: Any, neighbours: list[Any]) -> Any:
    """Return the tensor-product weighted sum of the grid `values` around a point.

    `neighbours` has, for each axis, a list of (index, weight) pairs.
    """
    corners = (zip(*corner, strict=True) for corner in itertools.product(*neighbours))
    return sum(values[place] * math.prod(shares) for place, shares in corners)


def _linear_interp1d(knots: Any, values: Any, bounds_error: bool, fill: Any, x: Any) -> Any:
    return _apply_1d_bounds(knots, bounds_error, fill, x, _multilinear([knots], values, [x]))


def _apply_1d_bounds(knots: Any, bounds_error: bool, fill: Any, x: Any, value: Any) -> Any:
    """Return `value`, an interpolant evaluated at x, with SciPy's handling of x outside the knots.

    If `bounds_error`, such an x fails at run time. Otherwise it gives `fill`, which is one number
    or a (below, above) pair. If `fill` is None, the extrapolated `value` is kept.
    """
    below, above = x < knots[0], x > knots[-1]
    if bounds_error:
        require(np.logical_not(below | above), _OUTSIDE)
    if bounds_error or fill is None:
        return value
    fills = np.broadcast_to(fill, 2)
    return np.where(below, fills[0], np.where(above, fills[1], value))


def _linear_grid(axes: Any, values: Any, bounds_error: bool, fill: Any, xi: Any) -> Any:
    return _apply_grid_bounds(axes, bounds_error, fill, xi, partial(_multilinear, axes, values))


def _apply_grid_bounds(
    axes: Any, bounds_error: bool, fill: Any, xi: Any, formula: Callable[..., Any]
) -> Any:
    """Return the interpolant `formula` at `xi`, with SciPy's handling of points outside the grid.

    `axes` has the grid's coordinates for each dimension. `xi` has the points' coordinates in its
    last axis, or is a tuple of them. A point outside fails at run time if `bounds_error`. Otherwise
    it gives `fill`, or is extrapolated if that is None.
    """
    points = list(xi) if type(xi) is tuple else [xi[..., k] for k in range(len(axes))]
    value, is_nan = formula(points), sum(map(np.isnan, points)) > 0
    outside = sum((x < a[0]) | (x > a[-1]) for a, x in zip(axes, points, strict=True)) > 0
    if bounds_error:
        require(np.logical_not(outside | is_nan), _OUTSIDE)
    return value if bounds_error or fill is None else np.where(outside & ~is_nan, fill, value)


def _polynomial(coefficients: Any, x: Any) -> Any:
    return np.polyval(coefficients, x)


def _series(basis: str, coefficients: Any, offset: Any, scale: Any, x: Any) -> Any:
    return call_library(_SERIES[basis], offset + scale * x, coefficients, tensor=False)


def _akima(knots: Any, coefficients: Any, extrapolate: Any, x: Any) -> Any:
    """Evaluate an Akima spline at x, as the piecewise polynomial with these knots and coefficients.

    This is distinct from `_piecewise` so that `Interpolator`, which goes by the function, leaves an
    Akima spline to SciPy at points that all particles share.
    """
    return _piecewise(knots, coefficients, extrapolate, x)


def _bspline_basis(knots: Any, degree: int, x: Any) -> list[tuple[Any, Any]]:
    """Return (index, value at x) for each of the `degree` + 1 B-splines that may be non-zero at x.

    They are computed by the Cox-de Boor recursion. Beyond the knots, the end pieces are extended.
    """
    k = np.clip(np.searchsorted(knots, x, "right") - 1, degree, len(knots) - degree - 2)
    near = {j: knots[k + j] for j in range(1 - degree, degree + 1)}
    values: list[Any] = [np.where(np.isnan(x), math.nan, 1.0)]
    for order in range(1, degree + 1):
        raised: list[Any] = [0.0]
        for j, value in enumerate(values, 1):
            low, high = near[j - order], near[j]
            share = np.where(high == low, 0.0, value / (high - low))
            raised[-1:] = raised[-1] + share * (high - x), share * (x - low)
        values = raised
    return [(k + (j - degree), value) for j, value in enumerate(values)]


def _tensor_spline(knots: Any, coefficients: Any, degrees: Any, points: list[Any]) -> Any:
    return _weighted_sum(coefficients, list(map(_bspline_basis, knots, degrees, points)))


def _bspline(knots: Any, coefficients: Any, degree: int, extrapolate: Any, x: Any) -> Any:
    low, high = knots[degree], knots[-degree - 1]
    if extrapolate == "periodic":
        x = low + (x - low) % (high - low)
    value = _tensor_spline([knots], coefficients, [degree], [x])
    return value if extrapolate else np.where((x < low) | (x > high), math.nan, value)


def _univariate(knots: Any, coefficients: Any, degree: int, ext: int, x: Any) -> Any:
    """Evaluate a `UnivariateSpline` at x.

    Outside the knots, `ext` is 0 to extrapolate, 1 for zeros, 2 to raise and 3 for the edge value.
    """
    x = np.clip(x, knots[0], knots[-1]) if ext == 3 else x
    value = _bspline(knots, coefficients, degree, True, x)
    return _apply_1d_bounds(knots, ext == 2, 0.0 if ext == 1 else None, x, value)


def _bivariate(
    knots: Any, coefficients: Any, degrees: Any, x: Any, y: Any, *, grid: bool = True
) -> Any:
    if grid:
        raise Untraceable(f"{MIXES_PARTICLES} Give the spline grid=False.")
    points = [np.clip(z, t[0], t[-1]) for z, t in zip((x, y), knots, strict=True)]
    return _tensor_spline(knots, coefficients, degrees, points)


def _spline_interp1d(
    ends: Any, knots: Any, coefficients: Any, degree: int, bounds_error: bool, fill: Any, x: Any
) -> Any:
    return _apply_1d_bounds(
        ends, bounds_error, fill, x, _bspline(knots, coefficients, degree, True, x)
    )


def _spline_grid(
    axes: Any, knots: Any, coefficients: Any, degrees: Any, bounds_error: bool, fill: Any, xi: Any
) -> Any:
    spline = partial(_tensor_spline, knots, coefficients, degrees)
    return _apply_grid_bounds(axes, bounds_error, fill, xi, spline)


def _map_coordinates(
    input: Any, coordinates: Any, *, order: int = 3, mode: str = "constant", cval: Any = 0.0
) -> Any:
    image, points = as_tracer(input), list(as_tracer(coordinates))
    if order > 1 or mode not in ("constant", "nearest") or image.dtype != FLOAT:
        raise Untraceable("Give it floats, order=0 or 1, and mode='constant' or 'nearest'.")
    require(~np.isnan(as_tracer(points)), "a coordinate given to map_coordinates is NaN")
    pairs = list(zip(points, image.full_shape, strict=True))
    inside = [np.clip(x, 0, length - 1) for x, length in pairs]
    if order == 0:
        value = image[tuple(np.floor(x + 0.5).astype(int) for x in inside)]
    else:
        value = _multilinear([as_tracer(np.arange(length)) for _, length in pairs], image, inside)
    outside = sum((x < 0) | (x > length - 1) for x, length in pairs) > 0
    return np.where(outside, cval, value) if mode == "constant" else value


RULES[ndimage.map_coordinates] = _map_coordinates
