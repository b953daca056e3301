"""Branch-free exp, log, sine and cosine. Unlike the C library's, loops over them vectorise."""

import math

import numpy as np

from pfengine.kernels.jit import inlined

LOG_TWO_PI = math.log(2 * math.pi)

LOG2_E = math.log2(math.e)
# log 2 in two parts, the first short enough that its product with any exponent is exact.
LN2_HIGH, LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding this rounds to a whole number and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

# Taylor coefficients, highest power first, each cut where the next term is below 2^-53.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


@inlined
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Return a polynomial's value at x by Horner's rule. The highest power comes first."""
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def exp(x: float) -> float:
    """Return e^x, which is taken as 0 below -708 and as infinity above 709."""
    shifted = x * LOG2_E + ROUNDER
    power = shifted - ROUNDER
    remainder = (x - power * LN2_HIGH) - power * LN2_LOW
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    value = polynomial(remainder, _EXP_SERIES) * scale
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of x >= 2.3e-308. Infinity and NaN are returned unchanged."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    power = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - ROUNDER
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value = power * LN2_HIGH + (ratio * polynomial(ratio * ratio, _ATANH_SERIES) + power * LN2_LOW)
    return value if x < math.inf else x


@inlined
def sine_cosine(angle: float) -> tuple[float, float]:
    """Return the sine and cosine of an angle that is within pi/4 of zero."""
    square = angle * angle
    return angle * polynomial(square, _SINE_SERIES), polynomial(square, _COSINE_SERIES)
