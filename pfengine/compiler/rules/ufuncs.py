"""Rules for NumPy's and SciPy's ufuncs, with their `reduce` and `accumulate`, and for casts."""

import math
from collections.abc import Callable
from functools import reduce as fold
from typing import Any

import numpy as np

from pfengine.compiler import loops
from pfengine.compiler.arrays import (
    BOOL,
    FLOAT,
    FLOAT32,
    INT,
    MIXES_PARTICLES,
    RULES,
    Tracer,
    apply,
    as_python_number,
    as_tracer,
    call_library,
    map_leaves,
    nodes_of,
    require,
    supported_dtype,
    wide_dtype,
    widened,
)
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.graph import Untraceable, tracing, varies
from pfengine.compiler.rules.exceptions import check_operator

# Ufuncs that are written in terms of others, so that fewer loops are compiled.
_REWRITTEN: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a * 1,
    "conjugate": lambda a: a * 1,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: apply("multiply", BOOL, astype(a, bool), astype(b, bool)),
    "logical_or": lambda a, b: apply("maximum", BOOL, astype(a, bool), astype(b, bool)),
    "logical_xor": lambda a, b: astype(a, bool) != astype(b, bool),
    "invert": lambda a: a == 0 if a.dtype == BOOL else -1 - a,
    "float_power": lambda a, b: astype(a, float) ** b,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "divmod": lambda a, b: (a // b, a % b),
    "heaviside": lambda a, b: where(a == 0, b, np.sign(a) / 2 + 0.5),
    "left_shift": lambda a, b: where(b < 0, 0, a * 2 ** abs(b)),
    "right_shift": lambda a, b: a // 2 ** where(b < 0, 62, b),
}
_BOOLEAN_EQUIVALENTS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), np.logical_or),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), np.logical_and),
    "bitwise_xor": np.logical_xor,
}
_OPERATORS = {
    *("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "power", "negative"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "invert", "absolute"),
    "divmod",
}


def astype(value: Any, dtype: Any, copy: bool = True) -> Tracer:
    """Return the value as a tracer of this dtype, rounded or wrapped as by NumPy's `astype`."""
    value, dtype = as_tracer(value), supported_dtype(dtype)
    if dtype == value.dtype and not copy:
        return value
    if dtype == BOOL and value.dtype != BOOL:
        return apply("not_equal", BOOL, value, 0)
    if dtype.kind in "iu" and value.dtype.kind == "f":
        value = apply("whole", INT, value)
    if np.can_cast(value.dtype, dtype) or dtype in (INT, FLOAT):
        return Tracer(value.ids.copy(), dtype)
    if dtype == FLOAT32:
        return apply("float32", dtype, value)
    limits = np.iinfo(dtype)
    return apply("wrap", dtype, value, float(limits.min), 2.0**limits.bits)


def _is_narrow(value: Any) -> bool:
    """Return whether the value is a tracer of float32, or of an integer type other than int64."""
    return isinstance(value, Tracer) and value.dtype != wide_dtype(value.dtype)


def _promotion_type(value: Any) -> Any:
    """Return what NumPy's type promotion sees: a dtype, or int or float for a Python number."""
    if type(value) in (int, float):
        return type(value)
    if isinstance(value, Tracer) and value.is_python_number and value.dtype != BOOL:
        return int if value.dtype == INT else float
    return value.dtype if hasattr(value, "dtype") else as_tracer(value).dtype


def where(condition: Any, chosen: Any, other: Any) -> Tracer:
    """Trace `np.where(condition, chosen, other)`, with NumPy's type promotion."""
    cases = [as_tracer(chosen), as_tracer(other)]
    dtype = np.result_type(*(case.dtype for case in cases))
    if _is_narrow(chosen) or _is_narrow(other):
        kinds = map(_promotion_type, (chosen, other))
        dtype = np.result_type(*(kind(0) if isinstance(kind, type) else kind for kind in kinds))
        cases = [astype(case, dtype) for case in cases]
    return apply("where", dtype, condition, *cases)


def _ufunc_rule(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **keywords: Any) -> Any:
    """Return the symbolic result of `getattr(ufunc, method)(*inputs, ...)`.

    `method` is "__call__", "reduce", "accumulate" or "outer", and any other raises Untraceable. If
    the tuple `out` holds an array, the result is also written to it.
    """
    if {"raise", "call"} & {*np.geterr().values()}:
        raise Untraceable(
            "It has np.errstate raise an error. Test the result instead, as in "
            "assert np.isfinite(a).all()."
        )
    if method in ("reduce", "accumulate"):
        result = (reduce if method == "reduce" else accumulate)(ufunc, *inputs, **keywords)
    elif method == "outer":
        first, second = map(as_tracer, inputs)
        result = ufunc(first.reshape(first.full_shape + (1,) * second.ndim), second)
    elif method == "__call__" and keywords.keys() <= {"where", "dtype"}:
        if keywords.get("dtype") is not None:
            inputs = tuple(astype(value, keywords["dtype"]) for value in inputs)
        result = _call_ufunc(ufunc, inputs)
        if "where" in keywords:
            result = where(keywords["where"], result, out[0] if out else math.nan)
    else:
        raise Untraceable(f"This use of {ufunc.__name__} cannot be compiled. Call it plainly.")
    if not out or (isinstance(out[0], Tracer) and not out[0].ndim):  # scalars are immutable
        return result
    if not isinstance(out[0], Tracer):
        raise Untraceable("It updates an array that was made elsewhere. Write a = a + b.")
    if not np.can_cast(result.dtype, out[0].dtype, "same_kind"):
        raise TypeError(f"Cannot cast the output of {ufunc.__name__} to {out[0].dtype}")
    out[0][...] = result
    return out[0]


def _call_ufunc(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
    """Return the symbolic result of `ufunc(*inputs)`, with the dtype that NumPy gives.

    An operator whose inputs all stand for Python numbers follows Python's rules, so 1 / 0 raises.
    """
    if ufunc in RULES:
        return RULES[ufunc](*inputs)
    if any(map(_is_narrow, inputs)):
        return _call_narrow_ufunc(ufunc, inputs)
    operands = [as_tracer(value) for value in inputs]
    python = (
        v.is_python_number if isinstance(v, Tracer) else type(v) in (bool, int, float)
        for v in inputs
    )
    if ufunc.__name__ in _OPERATORS and all(python):  # in Python, True + True is 2
        numbers = [Tracer(v.ids, INT if v.dtype == BOOL else v.dtype) for v in operands]
        result = _call_ufunc(ufunc, tuple(numbers))
        check_operator(ufunc.__name__, numbers, result)
        return tuple(map(as_python_number, result)) if ufunc.nout > 1 else as_python_number(result)
    name = ufunc.__name__
    dtype = wide_dtype(
        ufunc.resolve_dtypes((*(v.dtype for v in operands), *[None] * ufunc.nout))[-1]
    )
    if dtype == BOOL and name in _BOOLEAN_EQUIVALENTS:
        return _BOOLEAN_EQUIVALENTS[name](*operands)
    nodes = [node for value in operands for node in nodes_of(value.ids).ravel().tolist()]
    constant = all(tracing.get().constant_of(node) is not None for node in nodes)
    if name in _REWRITTEN and not constant:
        result = _REWRITTEN[name](*operands)
        return result if ufunc.nout > 1 else astype(result, dtype, copy=False)
    if constant or not loops.exists(name, len(operands)):
        if any(map(varies, nodes)):
            return call_library(ufunc, *operands)  # raises Untraceable, with advice
        values = ufunc(*map(np.asarray, operands))
        return tuple(map(as_tracer, values)) if ufunc.nout > 1 else as_tracer(values)
    if name == "power" and dtype == INT and any(map(varies, nodes)):
        require(operands[1] >= 0, "an integer is raised to a negative integer power")
    if name.startswith("eval_") and operands[0].dtype == INT:
        # SciPy's code for a real degree is used, which differs from that for integers below 0.
        require(operands[0] >= 0, f"the degree given to {name} is negative")
    has_own_loop = dtype == INT and name in ("power", "floor_divide")
    result = apply(f"whole_{name}" if has_own_loop else name, dtype, *operands)
    if dtype == INT and _may_be_negative_zero(name, inputs):  # 1 / -0.0 is not 1 / 0
        result = apply("unsigned_zero", INT, result)
    if dtype == INT and name in ("floor_divide", "remainder", "fmod"):
        return where(operands[1] == 0, 0, result)  # as NumPy's integers give
    return result


def _may_be_negative_zero(name: str, inputs: tuple[Any, ...]) -> bool:
    """Return whether the ufunc `name` can give -0.0 for integer `inputs` held as floats."""
    by_positive = type(inputs[-1]) is int and inputs[-1] > 0
    return name in ("negative", "fmod") or (
        name in ("multiply", "floor_divide", "remainder") and not by_positive
    )


def _call_narrow_ufunc(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Any:
    """Trace a ufunc on float32 or small integers: compute in 64 bits, then cast as NumPy would."""
    *taken, dtype = ufunc.resolve_dtypes((*map(_promotion_type, inputs), *[None] * ufunc.nout))
    if FLOAT32 in (getattr(value, "dtype", BOOL) for value in inputs):
        pairs = zip(inputs, taken, strict=False)
        inputs = tuple(astype(value, kind) if kind == FLOAT32 else value for value, kind in pairs)
    elif dtype == FLOAT32:  # keep float64 for, say, the root of an int16: it is only more accurate
        dtype = FLOAT
    result = _call_ufunc(ufunc, tuple(widened(as_tracer(value)) for value in inputs))
    return map_leaves(lambda part: astype(part, dtype, copy=False), result)


def reduction_operands(value: Any, axis: Any) -> list[Tracer]:
    """Return the slices of `value` along `axis`, which a reduction such as a sum combines.

    Raise Untraceable if that is the particle axis.
    """
    value = as_tracer(value)
    axes = list(range(value.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    ids = np.moveaxis(value.ids, axes, range(len(axes)))
    if TRACE_PARTICLES in ids.shape[: len(axes)]:
        raise Untraceable(MIXES_PARTICLES)
    count = math.prod(ids.shape[: len(axes)])
    return [Tracer(part, value.dtype) for part in ids.reshape(count, *ids.shape[len(axes) :])]


def reduce(
    ufunc: np.ufunc,
    a: Any,
    axis: Any = 0,
    dtype: Any = None,
    keepdims: bool = False,
    *,
    initial: Any = None,
    where: Any = True,
) -> Tracer:
    """Trace `ufunc.reduce` along axes other than the particles', as a chain of operations."""
    a = as_tracer(a)
    start: dict[str, Any] = {} if initial is None else {"initial": 1}
    like = ufunc.reduce(np.ones(a.full_shape, a.dtype), axis, dtype, keepdims=keepdims, **start)
    parts = reduction_operands(astype(a, like.dtype), axis)
    if initial is None and where is True:
        result = fold(ufunc, parts) if parts else as_tracer(like)
    elif initial is None and ufunc.identity is None:
        raise ValueError(f"{ufunc.__name__} has no identity, so where= needs initial=")
    else:
        result = astype(ufunc.identity if initial is None else initial, like.dtype)
        included = reduction_operands(np.broadcast_to(as_tracer(where), a.full_shape), axis)
        for part, is_in in zip(parts, included, strict=True):
            result = np.where(is_in, ufunc(result, part), result)  # type: ignore[assignment]
    return Tracer(result.ids.reshape(like.shape), like.dtype)


def accumulate(ufunc: np.ufunc, a: Any, axis: Any = 0, dtype: Any = None) -> Tracer:
    """Trace `ufunc.accumulate` along an axis other than the particles'."""
    a = as_tracer(a)
    if axis is None:
        a, axis = a.ravel(), 0
    parts = reduction_operands(
        astype(a, ufunc.accumulate(np.ones(1, a.dtype), 0, dtype).dtype), axis
    )
    for k in range(1, len(parts)):
        parts[k] = ufunc(parts[k - 1], parts[k])
    return Tracer(np.stack([part.ids for part in parts], axis), parts[0].dtype)


RULES.update({np.ufunc: _ufunc_rule, np.astype: astype})
