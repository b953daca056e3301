"""Rules for complex intermediate values in a real result, as in `np.angle(np.exp(1j * a))`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pfengine.compiler.arrays import RULES, Tracer
from pfengine.compiler.graph import Untraceable


class Complex(NDArrayOperatorsMixin):
    """A traced complex array, held as one tracer for the real part and one for the imaginary."""

    dtype = np.dtype(complex)

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag, self.shape = real, imag, np.shape(real)

    def __getitem__(self, key: Any) -> "Complex":
        return Complex(self.real[key], self.imag[key])

    def conj(self) -> Any:
        return _apply_formula(np.conjugate, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return _ufunc_rule(ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _apply_formula(function, *arguments, **keywords)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.real) + 1j * np.asarray(self.imag)


# Each formula takes the real and imaginary parts of its operands. A pair is a complex result.
_FORMULAS: dict[Any, Callable[..., Any]] = {
    np.add: lambda a, b, c, d: (a + c, b + d),
    np.subtract: lambda a, b, c, d: (a - c, b - d),
    np.multiply: lambda a, b, c, d: (a * c - b * d, a * d + b * c),
    np.divide: lambda a, b, c, d: tuple(
        v / (c * c + d * d) for v in (a * c + b * d, b * c - a * d)
    ),
    np.negative: lambda a, b: (-a, -b),
    np.conjugate: lambda a, b: (a, -b),
    np.exp: lambda a, b: (np.exp(a) * np.cos(b), np.exp(a) * np.sin(b)),
    np.absolute: np.hypot,
    np.angle: lambda a, b: np.arctan2(b, a),
    np.real: lambda a, b: a,
    np.imag: lambda a, b: b,
}


def _apply_formula(function: Any, *operands: Any, out: Any = (), **keywords: Any) -> Any:
    """Trace a NumPy function on complex operands, by a formula in their real and imaginary parts.

    Return the result. A complex array result is also written to `out`, a ufunc's tuple of output
    arrays, if that is given. Raise Untraceable if the function has no formula.
    """
    if function not in _FORMULAS or keywords or (out and type(out[0]) is not Complex):
        raise Untraceable(
            f"This use of {function.__name__} cannot be compiled for complex numbers. Keep the "
            "real and imaginary parts in arrays of their own."
        )
    pairs = [(v, 0) if isinstance(v, Tracer) else (v.real, v.imag) for v in operands]
    result = _FORMULAS[function](*(part for pair in pairs for part in pair))
    if type(result) is not tuple:
        return result
    parts = [part.astype(float) for part in np.broadcast_arrays(*result)]
    if not out or not out[0].shape:  # scalars are immutable, so `z += 1` makes a new one
        return Complex(*parts)
    out[0].real[...], out[0].imag[...] = parts
    return out[0]


def _ufunc_rule(ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
    return _apply_formula(
        ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **keywords
    )


RULES[complex] = _ufunc_rule
