"""Rules for NumPy's functions that make, rearrange, search and select from arrays."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pfengine.compiler.arrays import (
    BOOL,
    MIXES_PARTICLES,
    RULES,
    MaskSelection,
    Tracer,
    as_tracer,
    leaves,
    map_leaves,
    require,
)
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.graph import Untraceable
from pfengine.compiler.rules.ufuncs import astype, reduce, where
from pfengine.compiler.views import has_one_layout, view_or_copy

# These only rearrange their first argument's elements, so NumPy can apply them to a tracer's ids.
_REARRANGING: tuple[Any, ...] = (
    *(np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.copy, np.ndarray.flatten, np.tile, np.repeat, np.roll, np.delete),
    *(np.flip, np.fliplr, np.flipud),
    *(np.diag, np.diagonal, np.tril, np.triu, np.atleast_1d, np.atleast_2d, np.diagflat),
)
_SPLITTING = (np.split, np.array_split, np.hsplit, np.vsplit)
_JOINING = (np.stack, np.concatenate, np.column_stack, np.hstack, np.vstack, np.dstack, np.block)


def _concrete(value: Any) -> Any:
    """Return a symbolic array's value in the call being traced, and any other value unchanged.

    The compiled program is then used only while that value stays the same. Raise Untraceable if it
    differs between particles.
    """
    return np.asarray(value)[()] if isinstance(value, Tracer) else value


def _rearranged(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Any:
    """Return the symbolic result of `function(a, ...)`, which only rearranges the elements of `a`.

    `function` is a NumPy function such as transpose. Its other arguments are fixed at their values
    in the call being traced.
    """
    a = as_tracer(a)
    moved = function(a.ids, *map_leaves(_concrete, rest), **map_leaves(_concrete, keywords))
    return map_leaves(lambda ids: Tracer(ids, a.dtype), moved)


def _split(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Any:
    """Return the list of symbolic arrays into which `function`, such as `np.split`, divides `a`.

    Raise Untraceable for a split along the particle axis.
    """
    parts = _rearranged(function, a, *rest, **keywords)
    if any(
        (TRACE_PARTICLES in part.full_shape) != (TRACE_PARTICLES in as_tracer(a).full_shape)
        for part in parts
    ):
        raise Untraceable(MIXES_PARTICLES)
    return parts


def _reshaped(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Tracer:
    """Return the symbolic result of `function(a, ...)`, which is `np.reshape` or `np.ravel`.

    If NumPy could give either a view or a copy, a later write to one array makes the matching
    elements of the other undefined, and a method that uses those cannot be compiled.
    """
    a, rest, keywords = as_tracer(a), map_leaves(_concrete, rest), map_leaves(_concrete, keywords)
    ids = function(a.ids, *rest, **keywords)
    splits_axes = {1, *np.cumprod(a.full_shape)} <= {1, *np.cumprod(ids.shape)}
    if not has_one_layout(a.ids) and not (function is np.reshape and splits_axes):
        ids = view_or_copy(a.ids, lambda array: function(array, *rest, **keywords))
    return Tracer(ids, a.dtype)


def _joined(function: Callable[..., Any], arrays: Any, *rest: Any, **keywords: Any) -> Tracer:
    """Trace a NumPy function that joins arrays, such as `np.stack` or `np.concatenate`."""
    parts = (
        map_leaves(as_tracer, arrays)
        if function is np.block
        else [as_tracer(part) for part in arrays]
    )
    ids = function(map_leaves(lambda part: part.ids, parts), *rest, **keywords)
    return Tracer(ids, np.result_type(*(part.dtype for part in leaves(parts))))


def _contiguous(ids: np.ndarray) -> np.ndarray:
    if has_one_layout(ids):
        return np.ascontiguousarray(ids)
    return view_or_copy(ids, np.ascontiguousarray)


def _array(a: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, **layout: Any) -> Any:
    a = astype(a, as_tracer(a).dtype if dtype is None else dtype, copy=bool(copy))
    if layout.get("order") in ("C", "F") and not copy and a.full_shape and a.origin is None:
        a = Tracer(_contiguous(a.ids), a.dtype)
    return a.reshape((1,) * (ndmin - a.ndim) + a.full_shape) if ndmin > a.ndim else a


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(_array(fill_value, dtype), shape).copy()


def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    a = as_tracer(a)
    return _full(a.full_shape if shape is None else shape, fill_value, dtype or a.dtype)


def _nonzero(a: Any) -> Any:
    a = astype(a, bool)
    if a.full_shape == (TRACE_PARTICLES,):
        return (MaskSelection(a),)
    return tuple(map(as_tracer, np.nonzero(np.asarray(a))))


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Tracer:
    arr = as_tracer(arr)
    return Tracer(
        np.insert(arr.ids, _concrete(obj), astype(values, arr.dtype).ids, axis), arr.dtype
    )


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Tracer:
    array = as_tracer(array)
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return _rearranged(np.pad, array, pad_width, mode)
    if mode != "constant":
        raise Untraceable(f"It pads in the mode {mode}. Use np.concatenate.")
    return _rearranged(
        np.pad, array, pad_width, constant_values=astype(constant_values, array.dtype).ids
    )


def _putmask(a: Any, mask: Any, values: Any) -> None:
    if as_tracer(values).full_shape not in ((), a.full_shape):
        raise Untraceable("np.putmask would repeat its values. Use np.where.")
    a[...] = where(mask, values, a)


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, Tracer) and value.ndim else value


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    x, tests = as_tracer(x), list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    out = np.zeros_like(x)
    for test, piece in zip([*tests, ~np.any(as_tracer(tests), axis=0)], funclist, strict=False):
        out[test] = piece(x[test]) if callable(piece) else piece
    return out


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    low, high, a = named.pop("min", a_min), named.pop("max", a_max), as_tracer(a)
    a = a if low is None else np.maximum(a, low, **named)
    return np.minimum(a, a if high is None else high, out=out)


def _round(a: Any, decimals: int = 0) -> Any:
    a = as_tracer(a)
    if a.dtype.kind != "f" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return astype(rounded, a.dtype)


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = as_tracer(x)
    if x.dtype.kind != "f":
        return x.copy()
    largest = float(np.finfo(x.dtype).max)
    finite = where(x == math.inf, largest if posinf is None else posinf, x)
    finite = where(x == -math.inf, -largest if neginf is None else neginf, finite)
    return where(np.isnan(x), nan, finite)


def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    a, b = as_tracer(a), astype(b, float)
    close = (a == b) | ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b))
    return close | (np.isnan(a) & np.isnan(b)) if equal_nan else close


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """Trace `np.searchsorted` as a binary search without branches, in log(len(a)) operations."""
    a, v = as_tracer(a), as_tracer(v)
    if len(a) and np.isnan(a[-1]):
        raise Untraceable("It searches a table that holds NaN. Drop those rows beforehand.")
    count = _full_like(v, 0, int)
    for bit in reversed(range(len(a).bit_length())):
        edge = a[np.minimum(count + 2**bit, len(a)) - 1]
        beyond = ~(v <= edge) if side == "left" else ~(v < edge)
        count = where(beyond, np.minimum(count + 2**bit, len(a)), count)
    return count


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    bins, side = as_tracer(bins), "left" if right else "right"
    falling = bins[-1] < bins[0]
    bins = bins[::-1] if falling else bins
    require(bins[1:] >= bins[:-1], "the bins of np.digitize must be monotonic")
    return len(bins) - _searchsorted(bins, x, side) if falling else _searchsorted(bins, x, side)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = (astype(value, float, copy=False) for value in (x, xp, fp))
    if period is not None:
        period, left, right = abs(period), None, None
        order = np.argsort(np.asarray(xp % period))
        x, xp, fp = x % period, (xp % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp = np.concatenate([fp[-1:], fp, fp[:1]])
    k = np.clip(_searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
    low, high, first, second = xp[k], xp[k + 1], fp[k], fp[k + 1]
    slope = (second - first) / (high - low)
    inside = slope * (x - low) + first
    # These are NumPy's fallbacks for a table with repeated knots, infinities or NaN.
    retried = where((first == second) & (x == x), first, slope * (x - high) + second)
    retried = where(x == high, second, where(x == low, first, retried))
    inside = where(np.isnan(inside), retried, inside)
    inside = where(x < xp[0], fp[0] if left is None else left, inside)
    return where(x > xp[-1], fp[-1] if right is None else right, inside)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    a = as_tracer(a)
    if not isinstance(indices, MaskSelection) and as_tracer(indices).dtype == BOOL:
        indices = astype(indices, int)  # np.take reads booleans as 0 and 1, not as a mask
    taken = a.ravel()[indices] if axis is None else a[(slice(None),) * (axis % a.ndim) + (indices,)]
    return taken.copy()


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    key: list[Any] = list(np.indices(as_tracer(arr).full_shape, sparse=True))
    key[axis] = indices
    return as_tracer(arr)[tuple(key)]


def _choose(a: Any, choices: Any) -> Any:
    options = as_tracer(np.stack(np.broadcast_arrays(as_tracer(a), *choices)[1:], -1))
    index = np.broadcast_to(where(as_tracer(a) < 0, len(choices), a), options.full_shape[:-1])
    return _take_along_axis(options, index[..., None])[..., 0]


def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast_shapes(*(as_tracer(a).full_shape for a in arrays))
    return tuple(np.broadcast_to(as_tracer(a), shape) for a in arrays)


def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True) -> Any:
    step = (as_tracer(stop) - start) / max(num - endpoint, 1)
    points = np.multiply.outer(np.arange(int(num)), step) + start
    if endpoint and num > 1:
        points[-1] = stop
    return points


def _arange(start: Any, stop: Any = None, step: Any = 1, dtype: Any = None) -> Any:
    """Return `np.arange(start, stop, step)` as a symbolic array.

    Only its length is fixed in the compiled program, so `np.arange(t, t + 3)` serves every t.
    """
    start, stop = (0, as_tracer(start)) if stop is None else (start, as_tracer(stop))
    steps = np.arange(max(int(np.ceil((stop - start) / step)), 0))
    points = as_tracer(steps) * (as_tracer(start) + step - start) + start  # rounded as NumPy's are
    return astype(points, dtype or np.result_type(points.dtype, stop.dtype))


RULES.update({function: partial(_rearranged, function) for function in _REARRANGING})
RULES.update({function: partial(_split, function) for function in _SPLITTING})
RULES.update({function: partial(_joined, function) for function in _JOINING})
# Without this annotation, mypy takes minutes to infer a common type for NumPy's functions.
_OTHER_RULES: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.asarray: partial(_array, copy=False),
    np.asanyarray: partial(_array, copy=False),
    np.ascontiguousarray: partial(_array, copy=False, ndmin=1, order="C"),
    np.reshape: partial(_reshaped, np.reshape),
    np.ravel: partial(_reshaped, np.ravel),
    np.full: _full,
    np.linspace: _linspace,
    np.arange: _arange,
    np.full_like: _full_like,
    np.ones_like: lambda a, dtype=None, shape=None: _full_like(a, 1, dtype, shape),
    np.zeros_like: lambda a, dtype=None, shape=None: _full_like(a, 0, dtype, shape),
    np.empty_like: lambda a, dtype=None, shape=None: _full_like(a, 0, dtype, shape),
    np.append: lambda a, values, axis=None: _joined(np.concatenate, [a, values], axis),
    np.broadcast_arrays: _broadcast_arrays,
    np.isscalar: lambda a: isinstance(a, Tracer) and not a.ndim,
    np.where: lambda test, *cases: where(test, *cases) if cases else _nonzero(test),
    np.nonzero: _nonzero,
    np.flatnonzero: lambda a: _nonzero(as_tracer(a).ravel())[0],
    np.insert: _insert,
    np.pad: _pad,
    np.putmask: _putmask,
    copy.copy: lambda value: _copied(value) if isinstance(value, Tracer) else copy.copy(value),
    copy.deepcopy: partial(map_leaves, _copied),
    np.piecewise: _piecewise,
    np.copyto: lambda dst, src, where=True: dst.fill(np.where(where, src, dst)),
    np.result_type: lambda *given: np.result_type(*(getattr(a, "dtype", a) for a in given)),
    np.isneginf: lambda a: a == -math.inf,
    np.isposinf: lambda a: a == math.inf,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.allclose: lambda *given, **keywords: np.all(np.isclose(*given, **keywords)),
    np.isin: lambda a, values: reduce(
        np.logical_or, as_tracer(a)[..., None] == as_tracer(values).ravel(), -1
    ),
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.interp: _interp,
    np.select: _select,
    np.take: _take,
    np.take_along_axis: _take_along_axis,
    np.choose: _choose,
}
RULES.update(_OTHER_RULES)
