"""Scalar versions of NumPy's and SciPy's functions, for compiled models, valid for every float.

Those written here have no branches, so loops over them vectorise. Zeros, subnormal numbers,
infinity and NaN give what they give in NumPy. The rest of `scipy.special` is SciPy's own C code.
"""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from pfengine.kernels import elementary
from pfengine.kernels.elementary import (
    LN2_HIGH,
    LN2_LOW,
    LOG2_E,
    LOG_TWO_PI,
    ROUNDER,
    polynomial,
    sine_cosine,
)
from pfengine.kernels.jit import Kernel, inlined
from pfengine.kernels.numba_private import c_function

_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)  # they add up to pi / 2
_LOG_2_TO_54 = 54 * math.log(2)

# Taylor's and Stirling's coefficients, highest power first.
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(15, 0, -1))
_ARCTAN_POSITIVE = tuple(1 / (4 * k + 1) for k in range(9, -1, -1))
_ARCTAN_NEGATIVE = tuple(1 / (4 * k + 3) for k in range(9, -1, -1))
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
# The even and odd powers of a Chebyshev fit to e^r within log(2) / 2 of zero, good to 2^-53.
_EXP_EVEN = (
    2.7620085455018414e-07,
    2.4801521302241082e-05,
    0.001388888891720967,
    0.041666666666624136,
    0.5000000000000001,
)
_EXP_ODD = (
    2.510038319586702e-08,
    2.7557268464831627e-06,
    0.00019841269863050506,
    0.008333333333330063,
    0.16666666666666669,
)


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> tuple[Any, Kernel]:
    """Return a * b + c with a single rounding, on any processor.

    This is a Numba intrinsic: kernels call it as `_fused(a, b, c)`, and Numba supplies `context`.
    The Python function returns the type signature and the code generator.
    """
    real = types.float64
    return real(real, real, real), lambda context, builder, signature, values: builder.fma(*values)


@inlined
def _power_of_two(biased: np.uint64) -> float:
    """Return 2 ** (biased - 1023), the float whose exponent field is `biased`."""
    return np.uint64(biased << np.uint64(52)).view(np.float64)


@inlined
def exp(x: float) -> float:
    """Return e^x for any float, including subnormal results.

    The polynomial is split into even and odd powers, which the processor evaluates in parallel.
    """
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    shifted = x * LOG2_E + (ROUNDER + 2 * 1023)
    power = shifted - (ROUNDER + 2 * 1023)
    r = (x - power * LN2_HIGH) - power * LN2_LOW
    rest = polynomial(r * r, _EXP_EVEN) + r * polynomial(r * r, _EXP_ODD)
    biased = np.float64(shifted).view(np.uint64)
    half = biased >> np.uint64(1)  # two factors reach subnormal numbers, 0 and infinity
    return (1.0 + (r + r * r * rest)) * _power_of_two(half) * _power_of_two(biased - half)


@inlined
def expm1(x: float) -> float:
    near, far = x * polynomial(x, _EXPM1_SERIES), exp(x) - 1.0
    return near if abs(x) < 0.5 else far


@inlined
def log(x: float) -> float:
    tiny = x < 2.0**-1022
    value = elementary.log(x * (2.0**54 if tiny else 1.0)) - (_LOG_2_TO_54 if tiny else 0.0)
    return value if x > 0 else -math.inf if x == 0 else math.nan


@inlined
def log1p(x: float) -> float:
    total = 1.0 + x
    value, lost = log(total), (x - (total - 1.0)) / total
    return x if total == 1 else value + lost if abs(value) < math.inf else value


@inlined
def _subtract_quarter_turns(angle: float, turns: float) -> float:
    """Return angle - turns * pi / 2, with pi / 2 held to three times the usual precision."""
    for part in _HALF_PI:
        angle = _fused(-turns, part, angle)
    return angle


@inlined
def _sine_and_cosine(x: float) -> tuple[float, float]:
    """Return the sine and cosine of any float.

    Beyond 2^53, where floats are two radians apart, they are accurate only to within the rounding
    of x.
    """
    angle = _subtract_quarter_turns(x, 4.0 * np.rint(x * (0.5 / math.pi)) if abs(x) > 1e12 else 0.0)
    angle = x - x if abs(angle) > 2e12 else angle
    turns = np.rint(angle * (2 / math.pi))
    sine, cosine = sine_cosine(_subtract_quarter_turns(angle, turns))
    quadrant = np.float64(turns + 1.5 * 2.0**52).view(np.int64)
    sine, cosine = (cosine, -sine) if quadrant & 1 else (sine, cosine)
    sign = -1.0 if quadrant & 2 else 1.0
    return x if x == 0 else sign * sine, sign * cosine


@inlined
def sin(x: float) -> float:
    return _sine_and_cosine(x)[0]


@inlined
def cos(x: float) -> float:
    return _sine_and_cosine(x)[1]


@inlined
def tan(x: float) -> float:
    sine, cosine = _sine_and_cosine(x)
    return sine / cosine


@inlined
def arctan2(y: float, x: float) -> float:
    up, across = abs(y), abs(x)
    steep = up > across
    slope = (across if steep else up) / (up if steep else across)
    slope = (0.0 if up == 0 else 1.0) if up == across else slope  # 0 / 0 and inf / inf
    wide = slope > math.sqrt(2) - 1
    turned = (slope - 1.0) / (slope + 1.0)
    slope = turned if wide else slope
    square = slope * slope
    fourth = square * square
    series = polynomial(fourth, _ARCTAN_POSITIVE) - square * polynomial(fourth, _ARCTAN_NEGATIVE)
    angle = slope * series + (math.pi / 4 if wide else 0.0)
    angle = math.pi / 2 - angle if steep else angle
    return math.copysign(math.pi - angle if math.copysign(1.0, x) < 0 else angle, y)


@inlined
def arctan(x: float) -> float:
    return arctan2(x, 1.0)


@inlined
def tanh(x: float) -> float:
    gap = expm1(-2.0 * abs(x))
    return math.copysign(gap / (2.0 + gap), x)


@inlined
def expit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


@inlined
def logaddexp(a: float, b: float) -> float:
    return (a if a > b else b) + log1p(exp(0.0 if a == b else -abs(a - b)))


@inlined
def xlogy(x: float, y: float) -> float:
    value = x * log(y)
    return 0.0 if (x == 0) & (y == y) else value


@inlined
def xlog1py(x: float, y: float) -> float:
    value = x * log1p(y)
    return 0.0 if (x == 0) & (y == y) else value


@inlined
def gammaln(x: float) -> float:
    """Return log |Gamma(x)| by Stirling's series, shifted up for |x| < 8 and reflected for x < 0.

    Near the function's zeros the absolute error is 1e-14, so the relative error is large there.
    """
    size = abs(x)
    small = size < 8.0
    pairs = size * (size + 7.0)
    steps = pairs * (pairs + 6.0) * (pairs + 10.0) * (pairs + 12.0) if small else 1.0
    z = size + 8.0 if small else size
    inverse = 1.0 / z
    series = inverse * polynomial(inverse * inverse, _STIRLING_SERIES)
    stirling = (z - 0.5) * (elementary.log(z) - 1.0) + (series + (LOG_TWO_PI - 1) / 2)
    fraction = abs(size - np.rint(size))
    sine, cosine = sine_cosine(fraction * (math.pi / 2))
    mirror = sine * cosine * (2 / math.pi) * (size / steps)
    value = (stirling if x > 0 else -stirling) - log(steps if x > 0 else mirror)
    value = math.inf if (x <= 0) & (fraction == 0) else value
    return 0.0 if (x == 1) | (x == 2) else x if size == math.inf else value


FUNCTIONS: dict[str, Kernel] = {
    function.__name__: function
    for function in (
        *(exp, expm1, log, log1p, sin, cos, tan, arctan, arctan2, tanh),
        *(expit, logaddexp, xlogy, xlog1py, gammaln),
    )
}


@cache
def from_scipy(name: str, arguments: int) -> Kernel | None:
    """Return a real function of `scipy.special` in a form that kernels can call, or None.

    It is linked by name, so its callers can be cached. Each process must call this before it loads
    them from the cache. `arguments` is the number of its arguments, and None means that SciPy has
    no such compiled function.
    """
    from scipy.special import cython_special

    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():
        # Cython numbers the versions of a function for several types: __pyx_fuse_0_1name.
        plain = exported.removeprefix("__pyx_fuse").lstrip("_0123456789")
        if plain == name and signature_of(capsule) == wanted:
            symbol = f"pfengine_scipy_{name}"
            address = get_cython_function_address(cython_special.__name__, exported)
            binding.add_symbol(symbol, address)
            # The last argument is Cython's own, and only methods read it.
            return c_function(symbol, types.float64(*[types.float64] * arguments))
    return None
