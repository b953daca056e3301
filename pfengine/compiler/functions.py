"""NumPy's other functions on traced arrays."""

import copy
import math
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np

from pfengine.compiler.algebra import require
from pfengine.compiler.arrays import (
    BOOL,
    IMPLEMENTED,
    MIXING,
    Chosen,
    Traced,
    ask,
    call,
    leaves,
    lift,
    mapped,
    masked,
)
from pfengine.compiler.counts import PARTICLES
from pfengine.compiler.graph import Untraceable, tracing
from pfengine.compiler.ufuncs import accumulate, astype, reduce, slices, where
from pfengine.compiler.views import has_one_layout, view_or_copy

# These only move the numbers of their first argument about, so NumPy can do it to the cells.
_MOVING: tuple[Any, ...] = (
    *(np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.copy, np.ndarray.flatten, np.tile, np.repeat, np.roll, np.delete),
    *(np.flip, np.fliplr, np.flipud),
    *(np.diag, np.diagonal, np.tril, np.triu, np.atleast_1d, np.atleast_2d, np.diagflat),
)
_SPLITTING = (np.split, np.array_split, np.hsplit, np.vsplit)
_JOINING = (np.stack, np.concatenate, np.column_stack, np.hstack, np.vstack, np.dstack, np.block)


def _known(value: Any) -> Any:
    return np.asarray(value)[()] if isinstance(value, Traced) else value


def _moved(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Any:
    a = lift(a)
    moved = function(a.cells, *mapped(_known, rest), **mapped(_known, keywords))
    return mapped(lambda cells: Traced(cells, a.dtype), moved)


def _split(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Any:
    parts = _moved(function, a, *rest, **keywords)
    if any((PARTICLES in part.extent) != (PARTICLES in lift(a).extent) for part in parts):
        raise Untraceable(MIXING)
    return parts


def _reshaped(function: Callable[..., Any], a: Any, *rest: Any, **keywords: Any) -> Traced:
    """Apply `reshape` or `ravel`, which may give a view or a copy."""
    a, rest, keywords = lift(a), mapped(_known, rest), mapped(_known, keywords)
    cells = function(a.cells, *rest, **keywords)
    splits_axes = {1, *np.cumprod(a.extent)} <= {1, *np.cumprod(cells.shape)}
    if not has_one_layout(a.cells) and not (function is np.reshape and splits_axes):
        cells = view_or_copy(a.cells, lambda array: function(array, *rest, **keywords))
    return Traced(cells, a.dtype)


def _joined(function: Callable[..., Any], arrays: Any, *rest: Any, **keywords: Any) -> Traced:
    parts = mapped(lift, arrays) if function is np.block else [lift(part) for part in arrays]
    cells = function(mapped(lambda part: part.cells, parts), *rest, **keywords)
    return Traced(cells, np.result_type(*(part.dtype for part in leaves(parts))))


def _contiguous(cells: np.ndarray) -> np.ndarray:
    if has_one_layout(cells):
        return np.ascontiguousarray(cells)
    return view_or_copy(cells, np.ascontiguousarray)


def _array(a: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0, **layout: Any) -> Any:
    a = astype(a, lift(a).dtype if dtype is None else dtype, copy=bool(copy))
    if layout.get("order") in ("C", "F") and not copy and a.extent and a.origin is None:
        a = Traced(_contiguous(a.cells), a.dtype)
    return a.reshape((1,) * (ndmin - a.ndim) + a.extent) if ndmin > a.ndim else a


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(_array(fill_value, dtype), shape).copy()


def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    a = lift(a)
    return _full(a.extent if shape is None else shape, fill_value, dtype or a.dtype)


def _sum(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    a = lift(a)
    if a.dtype == BOOL and PARTICLES in a.extent and (axis is None or a.ndim == 1):
        return Chosen(a.copy())
    return reduce(np.add, a, axis, dtype, keepdims)


def _nonzero(a: Any) -> Any:
    a = astype(a, bool)
    if a.extent == (PARTICLES,):
        return (Chosen(a),)
    return tuple(map(lift, np.nonzero(np.asarray(a))))


def _any_or_all(ufunc: np.ufunc, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if PARTICLES in lift(a).extent and (axis is None or lift(a).ndim == 1):
        wanted = ufunc is np.logical_or
        return np.bool_(ask(astype(a, bool), wanted) == wanted)
    return reduce(ufunc, a, axis, keepdims=keepdims)


class _Extreme:
    """The minimum or maximum over all particles, which a sanity check compares with a bound."""

    __array_ufunc__ = None  # so that an array's operators defer to ours

    def __init__(self, ufunc: np.ufunc, values: Traced) -> None:
        self._least, self._values = ufunc is np.minimum, masked(values.copy(), tracing.get().mask)

    def _compare(self, comparison: np.ufunc, bound: Any) -> np.bool_:
        if isinstance(bound, _Extreme) or lift(bound).ndim:
            self._refuse()
        holds = comparison(self._values, bound)
        if self._least == (comparison in (np.greater, np.greater_equal)):
            return np.all(holds)
        # One NaN would make this false whatever the others are, so it cannot be a shortcut.
        return np.bool_(call(ask, holds, True, may_skip=False))

    def _refuse(self, *others: object, **keywords: object) -> NoReturn:
        raise Untraceable(MIXING)

    __lt__, __le__ = partialmethod(_compare, np.less), partialmethod(_compare, np.less_equal)
    __gt__, __ge__ = partialmethod(_compare, np.greater), partialmethod(_compare, np.greater_equal)
    __array__ = __bool__ = __float__ = __format__ = __repr__ = __getattr__ = __neg__ = _refuse
    __eq__ = __ne__ = __hash__ = __abs__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse


def _min_or_max(ufunc: np.ufunc, a: Any, axis: Any = None, **keywords: Any) -> Any:
    if PARTICLES in lift(a).extent and (axis is None or lift(a).ndim == 1) and not keywords:
        return _Extreme(ufunc, lift(a))
    return reduce(ufunc, a, axis, **keywords)


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return reduce(np.add, a, axis, float, keepdims) / len(slices(a, axis))


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = (lift(a) - _mean(a, axis, keepdims=True)) ** 2
    return reduce(np.add, squares, axis, keepdims=keepdims) / (len(slices(a, axis)) - ddof)


def _first_best(better: np.ufunc, a: Any, axis: Any = None) -> Any:
    best, *others = slices(a, axis)
    position = _full_like(best, 0, int)
    for k, other in enumerate(others, 1):
        wins = better(other, best) | (np.isnan(other) & ~np.isnan(best))
        best, position = where(wins, other, best), where(wins, k, position)
    return position


def _sort(a: Any, axis: int = -1) -> Any:
    parts = slices(a, axis)
    for end in range(len(parts) - 1, 0, -1):
        for k in range(end):
            low, high = parts[k : k + 2]
            swap = (high < low) | np.isnan(low)
            parts[k : k + 2] = where(swap, high, low), where(swap, low, high)
    return np.stack(parts, axis)


def _median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    parts = slices(_sort(np.stack(slices(a, axis), -1)), -1)
    middle = (parts[len(parts) // 2] + parts[(len(parts) - 1) // 2]) / 2
    middle = where(np.isnan(parts[-1]), math.nan, middle)
    return np.expand_dims(middle, axis) if keepdims else middle


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Traced:
    arr = lift(arr)
    return Traced(
        np.insert(arr.cells, _known(obj), astype(values, arr.dtype).cells, axis), arr.dtype
    )


def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Traced:
    array = lift(array)
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return _moved(np.pad, array, pad_width, mode)
    if mode != "constant":
        raise Untraceable(f"It pads in the mode {mode}. Use np.concatenate.")
    return _moved(
        np.pad, array, pad_width, constant_values=astype(constant_values, array.dtype).cells
    )


def _putmask(a: Any, mask: Any, values: Any) -> None:
    if lift(values).extent not in ((), a.extent):
        raise Untraceable("np.putmask would repeat its values. Use np.where.")
    a[...] = where(mask, values, a)


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, Traced) and value.ndim else value


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    x, tests = lift(x), list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    out = np.zeros_like(x)
    for test, piece in zip([*tests, ~np.any(lift(tests), axis=0)], funclist, strict=False):
        out[test] = piece(x[test]) if callable(piece) else piece
    return out


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    low, high, a = named.pop("min", a_min), named.pop("max", a_max), lift(a)
    a = a if low is None else np.maximum(a, low, **named)
    return np.minimum(a, a if high is None else high, out=out)


def _round(a: Any, decimals: int = 0) -> Any:
    a = lift(a)
    if a.dtype.kind != "f" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale
    return astype(rounded, a.dtype)


def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = lift(x)
    if x.dtype.kind != "f":
        return x.copy()
    largest = float(np.finfo(x.dtype).max)
    finite = where(x == math.inf, largest if posinf is None else posinf, x)
    finite = where(x == -math.inf, -largest if neginf is None else neginf, finite)
    return where(np.isnan(x), nan, finite)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """By halving, so that a long table takes few operations."""
    a, v = lift(a), lift(v)
    count = _full_like(v, 0, int)
    for bit in reversed(range(len(a).bit_length())):
        edge = a[np.minimum(count + 2**bit, len(a)) - 1]
        beyond = ~(v <= edge) if side == "left" else ~(v < edge)
        count = where(beyond, np.minimum(count + 2**bit, len(a)), count)
    return count


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    bins = lift(bins)
    require(bins[1:] >= bins[:-1], "the bins of np.digitize must rise")
    return _searchsorted(bins, x, "left" if right else "right")


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (astype(value, float, copy=False) for value in (x, xp, fp))
    k = np.clip(_searchsorted(xp, x, "right") - 1, 0, len(xp) - 2)
    inside = (fp[k + 1] - fp[k]) / (xp[k + 1] - xp[k]) * (x - xp[k]) + fp[k]
    inside = where(x < xp[0], fp[0] if left is None else left, inside)
    return where(x > xp[-1], fp[-1] if right is None else right, inside)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    a = lift(a)
    if (
        not isinstance(indices, Chosen) and lift(indices).dtype == BOOL
    ):  # positions 0 and 1, not a mask
        indices = astype(indices, int)
    taken = a.ravel()[indices] if axis is None else a[(slice(None),) * (axis % a.ndim) + (indices,)]
    return taken.copy()


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    key: list[Any] = list(np.indices(lift(arr).extent, sparse=True))
    key[axis] = indices
    return lift(arr)[tuple(key)]


def _choose(a: Any, choices: Any) -> Any:
    options = lift(np.stack(np.broadcast_arrays(lift(a), *choices)[1:], -1))
    index = np.broadcast_to(where(lift(a) < 0, len(choices), a), options.extent[:-1])
    return _take_along_axis(options, index[..., None])[..., 0]


def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast_shapes(*(lift(a).extent for a in arrays))
    return tuple(np.broadcast_to(lift(a), shape) for a in arrays)


def _linspace(start: Any, stop: Any, num: Any = 50, endpoint: bool = True) -> Any:
    step = (lift(stop) - start) / max(num - endpoint, 1)
    points = np.multiply.outer(np.arange(int(num)), step) + start
    if endpoint and num > 1:
        points[-1] = stop
    return points


def _arange(start: Any, stop: Any = None, step: Any = 1, dtype: Any = None) -> Any:
    """Only its length must be known, so one trace serves a range that moves with t."""
    start, stop = (0, lift(start)) if stop is None else (start, lift(stop))
    steps = np.arange(max(int(np.ceil((stop - start) / step)), 0))
    points = lift(steps) * (lift(start) + step - start) + start  # rounded as NumPy's are
    return astype(points, dtype or np.result_type(points.dtype, stop.dtype))


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **keywords: reduce(ufunc, a, axis, **keywords)


IMPLEMENTED.update({function: partial(_moved, function) for function in _MOVING})
IMPLEMENTED.update({function: partial(_split, function) for function in _SPLITTING})
IMPLEMENTED.update({function: partial(_joined, function) for function in _JOINING})
# Plain keys, and an annotation: mypy takes minutes to find a type that NumPy's functions share.
_OTHERS: dict[Any, Callable[..., Any]] = {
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
    np.isscalar: lambda a: isinstance(a, Traced) and not a.ndim,
    np.where: lambda test, *cases: where(test, *cases) if cases else _nonzero(test),
    np.nonzero: _nonzero,
    np.flatnonzero: lambda a: _nonzero(lift(a).ravel())[0],
    np.count_nonzero: lambda a, axis=None: _sum(astype(a, bool), axis),
    np.sum: _sum,
    np.nansum: lambda a, *rest, **named: _sum(where(np.isnan(lift(a)), 0, a), *rest, **named),
    np.prod: _reduction(np.multiply),
    np.max: partial(_min_or_max, np.maximum),
    np.amax: partial(_min_or_max, np.maximum),
    np.min: partial(_min_or_max, np.minimum),
    np.amin: partial(_min_or_max, np.minimum),
    np.any: partial(_any_or_all, np.logical_or),
    np.all: partial(_any_or_all, np.logical_and),
    np.cumsum: lambda a, axis=None: accumulate(np.add, a, axis),
    np.cumprod: lambda a, axis=None: accumulate(np.multiply, a, axis),
    np.mean: _mean,
    np.nanmean: lambda a, axis=None: np.nansum(a, axis) / _sum(~np.isnan(lift(a)), axis),
    np.median: _median,
    np.vecdot: lambda a, b: _sum(lift(a) * b, -1),
    np.insert: _insert,
    np.pad: _pad,
    np.putmask: _putmask,
    copy.copy: lambda value: _copied(value) if isinstance(value, Traced) else copy.copy(value),
    copy.deepcopy: partial(mapped, _copied),
    np.piecewise: _piecewise,
    np.copyto: lambda dst, src, where=True: dst.fill(np.where(where, src, dst)),
    np.result_type: lambda *given: np.result_type(*(getattr(a, "dtype", a) for a in given)),
    np.isneginf: lambda a: a == -math.inf,
    np.isposinf: lambda a: a == math.inf,
    np.var: _var,
    np.std: lambda *given, **keywords: np.sqrt(_var(*given, **keywords)),
    np.argmax: partial(_first_best, np.greater),
    np.argmin: partial(_first_best, np.less),
    np.sort: _sort,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.nan_to_num: _nan_to_num,
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: (
        (lift(a) == b) | ((abs(lift(a) - b) <= atol + rtol * abs(lift(b))) & np.isfinite(lift(b)))
    ),
    np.allclose: lambda *given, **keywords: np.all(np.isclose(*given, **keywords)),
    np.isin: lambda a, values: np.any(lift(a)[..., None] == lift(values).ravel(), axis=-1),
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.interp: _interp,
    np.select: _select,
    np.take: _take,
    np.take_along_axis: _take_along_axis,
    np.choose: _choose,
}
IMPLEMENTED.update(_OTHERS)
