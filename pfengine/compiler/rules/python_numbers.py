"""Versions of `math`'s functions, and of built-ins such as `int` and `len`, that accept tracers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pfengine.compiler.arrays import (
    BOOL,
    INT,
    MaskSelection,
    Tracer,
    apply,
    as_python_number,
    as_tracer,
    leaves,
)
from pfengine.compiler.counts import ParticleCount
from pfengine.compiler.rules.exceptions import check_function
from pfengine.compiler.rules.ufuncs import astype


def _scalar(value: Any) -> Tracer:
    """Return a value with one element as a zero-dimensional symbolic array.

    Raise Untraceable for an array with a value per particle.
    """
    if as_tracer(value).full_shape:
        np.asarray(value)  # raises Untraceable, with advice, for per-particle values
    return as_tracer(value).reshape(())


def _truncate(value: Any) -> Tracer:
    """Return `int(value)` for a scalar tracer, raising for NaN and infinity as Python does."""
    if not np.isfinite(value):
        int(float(value))  # raises ValueError or OverflowError
    if value.dtype.kind != "f":
        return astype(value, int)
    # Not astype: NumPy's integers overflow, and Python's do not. An integer has no sign at 0.
    whole = apply("trunc", INT, value)
    return apply("where", INT, whole, whole, 0)


def _accepting_tracers(
    original: Callable[..., Any], traced: Callable[..., Any]
) -> Callable[..., Any]:
    """Return a version of the scalar function `original` that also accepts symbolic numbers.

    It calls `traced` if some argument is symbolic and none is given by keyword, and the result then
    acts as a Python number. Otherwise it calls `original`.
    """

    def function(*arguments: Any, **keywords: Any) -> Any:
        if keywords or not any(isinstance(argument, Tracer) for argument in arguments):
            return original(*arguments, **keywords)
        return as_python_number(traced(*map(_scalar, arguments)))

    return function


def _with_math_errors(
    original: Callable[..., Any], traced: Callable[..., Any]
) -> Callable[..., Any]:
    """Wrap the NumPy function `traced` to raise wherever the `math` function `original` does."""

    def function(*numbers: Tracer) -> Any:
        result = traced(*numbers)
        check_function(original, numbers, result)
        return result

    return function


def _log(x: Tracer, base: Tracer | None = None) -> Tracer:
    logarithm = _with_math_errors(math.log, np.log)
    return (
        logarithm(x)
        if base is None
        else as_python_number(logarithm(x)) / as_python_number(logarithm(base))
    )


def _round(number: Any, ndigits: Any = None) -> Any:
    if isinstance(number, Tracer) and not number.ndim and ndigits is None:
        return as_python_number(_truncate(np.rint(number)))
    return round(number, ndigits)


_SAME_NAME = (
    *("sqrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "fabs", "copysign", "fmod", "degrees", "radians", "isnan", "isinf", "isfinite"),
)
_MATH_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "tanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "pow": np.float_power,
    "log": _log,
    "floor": lambda x: _truncate(np.floor(x)),
    "ceil": lambda x: _truncate(np.ceil(x)),
    "trunc": _truncate,
}
# The functions that raise ValueError or OverflowError for some arguments.
_MAY_RAISE = (
    *("sqrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh"),
    *("fmod", "asin", "acos", "atanh", "gamma", "lgamma", "pow"),
)
_MATH_RULES |= {
    name: _with_math_errors(getattr(math, name), _MATH_RULES[name]) for name in _MAY_RAISE
}
MATH = {
    name: _accepting_tracers(getattr(math, name), traced) for name, traced in _MATH_RULES.items()
}


class _Conversion:
    """What traced code sees in place of the built-in `int` or `float`.

    Calling it converts symbolic numbers as well as plain ones. It also works as a NumPy dtype, and
    as a type in `isinstance`.
    """

    def __init__(self, kind: type, traced: Callable[[Tracer], Tracer]) -> None:
        self.kind, self.dtype, self._convert = (
            kind,
            np.dtype(kind),
            _accepting_tracers(kind, traced),
        )

    def __call__(self, *arguments: Any) -> Any:
        if arguments and isinstance(arguments[0], MaskSelection | ParticleCount):
            return arguments[0]
        return self._convert(*arguments)

    def __or__(self, other: Any) -> Any:
        return self.kind | getattr(other, "kind", other)

    __ror__ = __or__


def _isinstance(value: Any, kinds: Any) -> bool:
    """Return `isinstance(value, kinds)` for traced code.

    A symbolic value counts as an instance of the type that it stands for, such as `np.ndarray`.
    """
    if isinstance(value, Tracer):
        example = np.zeros((1,) * value.ndim, value.dtype)[()]
        value = example.item() if value.is_python_number else example
    value = 1 if isinstance(value, ParticleCount) else value
    wanted = (kind.kind if type(kind) is _Conversion else kind for kind in leaves(kinds))
    return isinstance(value, tuple(wanted))


def _len(value: Any) -> Any:
    """Replace `len` in traced code, so that `len(x)` gives a symbolic number of particles."""
    has_shape = isinstance(value, MaskSelection) or (isinstance(value, Tracer) and value.ndim)
    return value.shape[0] if has_shape else len(value)


def _min_or_max(original: Callable[..., Any], beats: np.ufunc) -> Callable[..., Any]:
    """Return a version of `original`, the built-in `min` or `max`, that accepts symbolic numbers.

    As in Python, the earlier argument is kept unless `beats(later, earlier)` is true. For symbolic
    arguments of one type, the choice is recorded as `np.where`, so it needs no branch.
    """

    def traced(best: Tracer, *others: Tracer) -> Any:
        for other in others:
            best = np.where(beats(other, best), other, best)  # type: ignore[assignment]
        return best

    def function(*arguments: Any, **keywords: Any) -> Any:
        numbers = all(isinstance(a, Tracer | int | float) for a in arguments)
        # With an integer against a float, the type of the answer depends on which wins.
        alike = numbers and len({as_tracer(a).dtype for a in arguments} | {BOOL}) == 2
        chosen = _accepting_tracers(original, traced) if alike and len(arguments) > 1 else original
        return chosen(*arguments, **keywords)

    return function


BUILTINS = {
    "int": _Conversion(int, _truncate),
    "float": _Conversion(float, lambda value: astype(value, float)),
    "isinstance": _isinstance,
    "len": _len,
    "min": _min_or_max(min, np.less),
    "max": _min_or_max(max, np.greater),
    "round": _round,
    "print": lambda *arguments, **keywords: None,
}


class IndexableList(list[Any]):
    """What traced code sees in place of a list, so that a symbolic integer can index it.

    If the items are all Python ints or all Python floats, such an index gives a symbolic look-up.
    """

    def __getitem__(self, key: Any) -> Any:
        numbers = isinstance(key, Tracer) and all(
            type(item) in (int, float) or (isinstance(item, Tracer) and item.is_python_number)
            for item in self
        )
        if numbers and len({as_tracer(item).dtype for item in self}) == 1:
            return as_python_number(as_tracer(self)[_scalar(key)])
        return super().__getitem__(key)
