"""Cauchy noise and its density."""

import math

from pfengine.arrays import Floats
from pfengine.kernels.elementary import log, sine_cosine
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, key_words, uniform_at


@kernel
def add_noise(start: int, stop: int, centres: Floats, scale: float, key: Key, out: Floats) -> None:
    """out = centres + scale * Cauchy: the tangent of a uniform angle, from its half."""
    for k in range(len(out)):
        words, source, target = key_words(key, k), centres[k, start:stop], out[k, start:stop]
        for i in range(len(target)):
            sine, cosine = sine_cosine((uniform_at(words, start + i) - 0.5) * (math.pi / 2))
            target[i] = source[i] + scale * 2 * sine * cosine / ((cosine - sine) * (cosine + sine))


@kernel
def log_density(start: int, stop: int, residuals: Floats, scale: float, out: Floats) -> None:
    source, target = residuals[start:stop], out[start:stop]
    peak, inverse_scale = -math.log(math.pi) - math.log(scale), 1 / scale
    for i in range(len(target)):
        target[i] = peak - log(1 + (source[i] * inverse_scale) ** 2)
