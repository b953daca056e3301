"""Python's own functions of numbers, for unknowns: `math`, `int`, `len` and the like."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pfengine.compiler.arrays import BOOL, INT, Chosen, Traced, apply, leaves, lift, plain
from pfengine.compiler.counts import Count
from pfengine.compiler.exceptions import check_function
from pfengine.compiler.ufuncs import astype


def _one_number(value: Any) -> Traced:
    if lift(value).extent:
        np.asarray(value)  # refuses a number for each particle, and says what to do
    return lift(value).reshape(())


def _whole(value: Any) -> Traced:
    if not np.isfinite(value):
        int(float(value))  # raises ValueError or OverflowError
    if value.dtype.kind != "f":
        return astype(value, int)
    # Not astype: NumPy's integers overflow, and Python's do not. An integer has no sign at 0.
    whole = apply("trunc", INT, value)
    return apply("where", INT, whole, whole, 0)


def _for_unknowns(original: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **keywords: Any) -> Any:
        if keywords or not any(isinstance(argument, Traced) for argument in arguments):
            return original(*arguments, **keywords)
        return plain(traced(*map(_one_number, arguments)))

    return function


def _raising(original: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """Return `traced`, made to raise where the function of `math` does."""

    def function(*numbers: Traced) -> Any:
        result = traced(*numbers)
        check_function(original, numbers, result)
        return result

    return function


def _log(x: Traced, base: Traced | None = None) -> Traced:
    logarithm = _raising(math.log, np.log)
    return logarithm(x) if base is None else plain(logarithm(x)) / plain(logarithm(base))


def _round(number: Any, ndigits: Any = None) -> Any:
    if isinstance(number, Traced) and not number.ndim and ndigits is None:
        return plain(_whole(np.rint(number)))
    return round(number, ndigits)


_SAME_NAME = (
    *("sqrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh"),
    *("tanh", "fabs", "copysign", "fmod", "degrees", "radians", "isnan", "isinf", "isfinite"),
)
_TRACED: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "tanh")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma")},
    "lgamma": special.gammaln,
    "pow": np.float_power,
    "log": _log,
    "floor": lambda x: _whole(np.floor(x)),
    "ceil": lambda x: _whole(np.ceil(x)),
    "trunc": _whole,
}
# The functions that raise ValueError or OverflowError for some arguments.
_PARTIAL = (
    *("sqrt", "exp", "expm1", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh"),
    *("fmod", "asin", "acos", "atanh", "gamma", "lgamma", "pow"),
)
_TRACED |= {name: _raising(getattr(math, name), _TRACED[name]) for name in _PARTIAL}
MATH = {name: _for_unknowns(getattr(math, name), traced) for name, traced in _TRACED.items()}


class _Conversion:
    """`int` or `float`: a function, a dtype and a class to test against."""

    def __init__(self, kind: type, traced: Callable[[Traced], Traced]) -> None:
        self.kind, self.dtype, self._convert = kind, np.dtype(kind), _for_unknowns(kind, traced)

    def __call__(self, *arguments: Any) -> Any:
        if arguments and isinstance(arguments[0], Chosen | Count):
            return arguments[0]
        return self._convert(*arguments)

    def __or__(self, other: Any) -> Any:
        return self.kind | getattr(other, "kind", other)

    __ror__ = __or__


def _isinstance(value: Any, kinds: Any) -> bool:
    if isinstance(value, Traced):
        example = np.zeros((1,) * value.ndim, value.dtype)[()]
        value = example.item() if value.plain else example
    value = 1 if isinstance(value, Count) else value
    wanted = (kind.kind if type(kind) is _Conversion else kind for kind in leaves(kinds))
    return isinstance(value, tuple(wanted))


def _len(value: Any) -> Any:
    has_shape = isinstance(value, Chosen) or (isinstance(value, Traced) and value.ndim)
    return value.shape[0] if has_shape else len(value)


def _extreme(original: Callable[..., Any], beats: np.ufunc) -> Callable[..., Any]:
    """`min` or `max`, without a branch. As in Python, the earlier number stays unless beaten."""

    def traced(best: Traced, *others: Traced) -> Any:
        for other in others:
            best = np.where(beats(other, best), other, best)  # type: ignore[assignment]
        return best

    def function(*arguments: Any, **keywords: Any) -> Any:
        numbers = all(isinstance(a, Traced | int | float) for a in arguments)
        # With an integer against a float, the type of the answer depends on which wins.
        alike = numbers and len({lift(a).dtype for a in arguments} | {BOOL}) == 2
        chosen = _for_unknowns(original, traced) if alike and len(arguments) > 1 else original
        return chosen(*arguments, **keywords)

    return function


BUILTINS = {
    "int": _Conversion(int, _whole),
    "float": _Conversion(float, lambda value: astype(value, float)),
    "isinstance": _isinstance,
    "len": _len,
    "min": _extreme(min, np.less),
    "max": _extreme(max, np.greater),
    "round": _round,
    "print": lambda *arguments, **keywords: None,
}


class Listed(list[Any]):
    """A list of the model's. If it holds numbers, an unknown can pick from it."""

    def __getitem__(self, key: Any) -> Any:
        numbers = isinstance(key, Traced) and all(
            type(item) in (int, float) or (isinstance(item, Traced) and item.plain) for item in self
        )
        if numbers and len({lift(item).dtype for item in self}) == 1:
            return plain(lift(self)[_one_number(key)])
        return super().__getitem__(key)
