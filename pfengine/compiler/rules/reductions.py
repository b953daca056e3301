"""Rules for NumPy's sums, averages, extremes and sorts."""

import math
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np

from pfengine.compiler.arrays import (
    BOOL,
    MIXES_PARTICLES,
    PER_PARTICLE_RULES,
    RULES,
    MaskSelection,
    Tracer,
    any_particle,
    as_tracer,
    call_masked,
    require,
    with_mask,
)
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.graph import Untraceable, tracing
from pfengine.compiler.rules.ufuncs import accumulate, astype, reduce, reduction_operands, where


def _reduces_particles(a: Tracer, axis: Any) -> bool:
    return TRACE_PARTICLES in a.full_shape and (axis is None or a.ndim == 1)


def _sum(a: Any, axis: Any = None, dtype: Any = None, **keywords: Any) -> Any:
    a = as_tracer(a)
    if a.dtype == BOOL and _reduces_particles(a, axis) and not keywords:
        return MaskSelection(a.copy())
    return reduce(np.add, a, axis, dtype, **keywords)


def _product(a: Any, axis: Any = None, dtype: Any = None, **keywords: Any) -> Any:
    return reduce(np.multiply, a, axis, dtype, **keywords)


def _any_or_all(ufunc: np.ufunc, a: Any, axis: Any = None, **keywords: Any) -> Any:
    if _reduces_particles(as_tracer(a), axis) and not keywords:
        wanted = ufunc is np.logical_or
        return np.bool_(any_particle(astype(a, bool), wanted) == wanted)
    return reduce(ufunc, a, axis, **keywords)


class _CloudExtreme:
    """The traced minimum or maximum over all particles, as in `assert x.min() > 0`.

    It can only be compared with a bound, which turns it into an any() or all() test.
    """

    __array_ufunc__ = None  # so that an array's operators defer to ours

    def __init__(self, ufunc: np.ufunc, values: Tracer) -> None:
        self._least, self._values = (
            ufunc is np.minimum,
            with_mask(values.copy(), tracing.get().mask),
        )

    def _compare(self, comparison: np.ufunc, bound: Any) -> np.bool_:
        if isinstance(bound, _CloudExtreme) or as_tracer(bound).ndim:
            self._refuse()
        holds = comparison(self._values, bound)
        if self._least == (comparison in (np.greater, np.greater_equal)):
            return np.all(holds)
        # One NaN makes this false whatever the other particles are, so it cannot just skip work.
        return np.bool_(call_masked(any_particle, holds, True, may_skip=False))

    def _refuse(self, *others: object, **keywords: object) -> NoReturn:
        raise Untraceable(MIXES_PARTICLES)

    __lt__, __le__ = partialmethod(_compare, np.less), partialmethod(_compare, np.less_equal)
    __gt__, __ge__ = partialmethod(_compare, np.greater), partialmethod(_compare, np.greater_equal)
    __array__ = __bool__ = __float__ = __format__ = __repr__ = __getattr__ = __neg__ = _refuse
    __eq__ = __ne__ = __hash__ = __abs__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse


def _min_or_max(ufunc: np.ufunc, a: Any, axis: Any = None, **keywords: Any) -> Any:
    if (
        _reduces_particles(as_tracer(a), axis)
        and not keywords
        and ufunc in (np.minimum, np.maximum)
    ):
        return _CloudExtreme(ufunc, as_tracer(a))
    return reduce(ufunc, a, axis, **keywords)


def _count(a: Tracer, axis: Any, keepdims: bool, included: Any) -> Any:
    """Return the number of values of `a` that enter each result of a reduction along `axis`.

    `included` is NumPy's `where=` argument: True to count every value, or else a boolean mask.
    """
    if included is True:
        return len(reduction_operands(a, axis))
    return reduce(
        np.add, np.broadcast_to(as_tracer(included), a.full_shape), axis, keepdims=keepdims
    )


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    a = as_tracer(a)
    total = reduce(np.add, a, axis, None if a.dtype.kind == "f" else float, keepdims, where=where)
    return astype(total / _count(a, axis, keepdims, where), total.dtype)


def _var(
    a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False, where: Any = True
) -> Any:
    a = as_tracer(a)
    squares = (a - _mean(a, axis, keepdims=True, where=where)) ** 2
    total = reduce(np.add, squares, axis, keepdims=keepdims, where=where)
    return astype(total / np.maximum(_count(a, axis, keepdims, where) - ddof, 0), total.dtype)


def _arg_extreme(better: np.ufunc, a: Any, axis: Any = None) -> Any:
    """Return the symbolic index of the extreme of `a` along `axis`, or of its first NaN if any.

    `better` is `np.greater` for `np.argmax`, and `np.less` for `np.argmin`.
    """
    best, *others = reduction_operands(a, axis)
    position: Any = np.zeros_like(best, int)
    for k, other in enumerate(others, 1):
        wins = better(other, best) | (np.isnan(other) & ~np.isnan(best))
        best, position = where(wins, other, best), where(wins, k, position)
    return position


def _sort(a: Any, axis: int = -1) -> Any:
    """Trace `np.sort` as a bubble sort without branches, which puts NaN last."""
    parts = reduction_operands(a, axis)
    for end in range(len(parts) - 1, 0, -1):
        for k in range(end):
            low, high = parts[k : k + 2]
            swap = (high < low) | np.isnan(low)
            parts[k : k + 2] = where(swap, high, low), where(swap, low, high)
    return np.stack(parts, axis)


def _median(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    parts = reduction_operands(_sort(np.stack(reduction_operands(a, axis), -1)), -1)
    middle = _mean(np.stack(parts[(len(parts) - 1) // 2 : len(parts) // 2 + 1], -1), -1)
    middle = where(np.isnan(parts[-1]), math.nan, middle)
    return np.expand_dims(middle, axis) if keepdims else middle


def _nan_as(value: float, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of the reduction `function` that treats NaN as `value`."""

    def traced(a: Any, *rest: Any, **keywords: Any) -> Any:
        a = as_tracer(a)
        a = where(np.isnan(a), value, a) if a.dtype.kind == "f" else a
        return function(a, *rest, **keywords)

    return traced


def _nanmean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    return _mean(a, axis, keepdims=keepdims, where=~np.isnan(as_tracer(a)) & where)


def _nanvar(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    known = ~np.isnan(as_tracer(a))
    variance = _var(a, axis, ddof=ddof, keepdims=keepdims, where=known)
    return where(_count(as_tracer(a), axis, keepdims, known) > ddof, variance, math.nan)


def _nanmedian(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    parts = reduction_operands(_sort(np.stack(reduction_operands(a, axis), -1)), -1)
    known = sum(~np.isnan(part) for part in parts)  # sorting has put NaN last
    low, high = (
        np.select([position == k for k in range(len(parts))], parts, math.nan)
        for position in ((known - 1) // 2, known // 2)
    )
    return np.expand_dims((low + high) / 2, axis) if keepdims else (low + high) / 2


def _nan_arg_extreme(better: np.ufunc, worst: float, a: Any, axis: Any = None) -> Any:
    """Return the symbolic index of the extreme of `a` along `axis`, ignoring NaN.

    For `np.nanargmax`, the comparison `better` is `np.greater`, and NaN is replaced by `worst`,
    which is -inf. For `np.nanargmin` they are `np.less` and inf. An all-NaN slice fails at run
    time.
    """
    require(reduce(np.logical_or, ~np.isnan(as_tracer(a)), axis), "all values of a slice are NaN")
    return _nan_as(worst, partial(_arg_extreme, better))(a, axis)


def _cumulative(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return accumulate(ufunc, a, axis, dtype)


_REDUCTIONS: dict[Any, Callable[..., Any]] = {
    np.count_nonzero: lambda a, axis=None, **keywords: _sum(astype(a, bool), axis, **keywords),
    np.sum: _sum,
    np.nansum: _nan_as(0, _sum),
    np.prod: _product,
    np.max: partial(_min_or_max, np.maximum),
    np.amax: partial(_min_or_max, np.maximum),
    np.min: partial(_min_or_max, np.minimum),
    np.amin: partial(_min_or_max, np.minimum),
    np.any: partial(_any_or_all, np.logical_or),
    np.all: partial(_any_or_all, np.logical_and),
    np.cumsum: partial(_cumulative, np.add),
    np.cumprod: partial(_cumulative, np.multiply),
    np.mean: _mean,
    np.nanmean: _nanmean,
    np.median: _median,
    np.vecdot: lambda a, b: _sum(as_tracer(a) * b, -1),
    np.var: _var,
    np.std: lambda *given, **keywords: np.sqrt(_var(*given, **keywords)),
    np.argmax: partial(_arg_extreme, np.greater),
    np.argmin: partial(_arg_extreme, np.less),
    np.sort: _sort,
}
_IGNORING_NAN: dict[Any, Callable[..., Any]] = {
    np.nanmax: partial(_min_or_max, np.fmax),
    np.nanmin: partial(_min_or_max, np.fmin),
    np.nanprod: _nan_as(1, _product),
    np.nancumsum: _nan_as(0, partial(_cumulative, np.add)),
    np.nancumprod: _nan_as(1, partial(_cumulative, np.multiply)),
    np.nanvar: _nanvar,
    np.nanstd: lambda *given, **keywords: np.sqrt(_nanvar(*given, **keywords)),
    np.nanmedian: _nanmedian,
    np.nanargmax: partial(_nan_arg_extreme, np.greater, -math.inf),
    np.nanargmin: partial(_nan_arg_extreme, np.less, math.inf),
}
RULES.update(_REDUCTIONS)
PER_PARTICLE_RULES.update(_IGNORING_NAN)
