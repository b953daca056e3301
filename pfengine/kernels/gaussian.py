"""Gaussian moves and densities that several models share."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.kernels.jit import kernel, lean_kernel
from pfengine.kernels.random import Key, fill_normal, key_words


@kernel
def autoregress(
    start: int, stop: int, previous: Floats, slope: float, noise_sd: float, key: Key, out: Floats
) -> None:
    """Write slope * previous + noise_sd * N(0, 1) to `out`, independently for each component.

    Only the particles (columns) in range(start, stop) are written. `key` seeds the draws.
    """
    for k in range(len(out)):
        words = key_words(key, k)
        for first in range(start, stop, BLOCK):
            last = min(first + BLOCK, stop)
            source, target = previous[k, first:last], out[k, first:last]
            fill_normal(words, first, target)
            for i in range(len(target)):
                target[i] = slope * source[i] + noise_sd * target[i]


@lean_kernel
def move_autoregressive(
    start: int,
    stop: int,
    t: int,
    key: Key,
    parameters: Floats,
    inputs: Floats,
    previous: Floats,
    ancestors: Indices,
    states: Floats,
) -> int:
    """Propagate a range of particles by x_t = slope * x_{t-1} + N(0, sd^2), into `states`.

    For i in range(start, stop), `states[:, i]` is drawn given `previous[:, ancestors[i]]`, with
    random numbers from `key`. `parameters` begins with the slope and sd. Always return 0, the
    status code for success.
    """
    chosen, slope, noise_sd = ancestors[start:stop], parameters[0], parameters[1]
    for k in range(len(states)):
        source, target = previous[k], states[k, start:stop]
        fill_normal(key_words(key, k), start, target)
        for i in range(len(target)):
            target[i] = slope * source[np.uint32(chosen[i])] + noise_sd * target[i]
    return 0


@kernel
def direct_log_density(
    start: int, stop: int, states: Floats, y: Floats, variance: float, out: Floats
) -> None:
    """Write the log-likelihood of y = x + N(0, variance I) to `out`, skipping NaN in y.

    x is the first len(y) components of a column of `states`. Only the particles in range(start,
    stop) are written.
    """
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


@lean_kernel
def weigh_direct(
    start: int,
    stop: int,
    t: int,
    parameters: Floats,
    inputs: Floats,
    y: Floats,
    states: Floats,
    logs: Floats,
) -> int:
    """Write the log-likelihood of y = x + Gaussian noise for a range of particles to `logs`.

    For i in range(start, stop), `logs[i]` receives log p(y | states[:, i]). NaN components of y are
    skipped. `parameters[-1]` is the noise's variance, and `t` and `inputs` are unused. Always
    return 0, the status code for success.
    """
    direct_log_density(start, stop, states, y, parameters[-1], logs)
    return 0
