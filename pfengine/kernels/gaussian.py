"""Gaussian moves and densities that several models share."""

import math

from pfengine.arrays import Floats
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, fill_normal, key_words


@kernel
def autoregress(
    start: int, stop: int, previous: Floats, slope: float, noise_sd: float, key: Key, out: Floats
) -> None:
    """out = slope * previous + noise_sd * N(0, 1), for every component."""
    for k in range(len(out)):
        words = key_words(key, k)
        for first in range(start, stop, BLOCK):
            last = min(first + BLOCK, stop)
            source, target = previous[k, first:last], out[k, first:last]
            fill_normal(words, first, target)
            for i in range(len(target)):
                target[i] = slope * source[i] + noise_sd * target[i]


@kernel
def direct_log_density(
    start: int, stop: int, states: Floats, y: Floats, variance: float, out: Floats
) -> None:
    """The log-density of y_k = x_k + N(0, variance), over the components of y that are present."""
    constant, scale = -0.5 * (LOG_TWO_PI + math.log(variance)), -0.5 / variance
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        target = out[first:last]
        for i in range(len(target)):
            target[i] = 0.0
        for k in range(len(y)):
            source, value = states[k, first:last], y[k]
            if not math.isnan(value):
                for i in range(len(target)):
                    target[i] += constant + scale * (value - source[i]) ** 2
