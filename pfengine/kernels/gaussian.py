"""Gaussian moves and densities that several models share."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, fill_normal, key_words
from pfengine.kernels.weights import block_sums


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


@inlined
def autoregress_selected(
    first: int,
    last: int,
    previous: Floats,
    ancestors: Indices,
    slope: float,
    noise_sd: float,
    key: Key,
    out: Floats,
) -> None:
    """One block of `autoregress`, reading each particle's ancestor."""
    chosen = ancestors[first:last]
    for k in range(len(out)):
        source, target = previous[k], out[k, first:last]
        fill_normal(key_words(key, k), first, target)
        for i in range(len(target)):
            target[i] = slope * source[np.uint32(chosen[i])] + noise_sd * target[i]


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


@lean_kernel
def advance_direct(
    start: int,
    stop: int,
    previous: Floats,
    ancestors: Indices,
    constants: tuple[float, float, float],
    y: Floats,
    key: Key,
    logs: Floats,
    states: Floats,
    weights: Floats,
    table: Floats,
) -> None:
    """A whole bootstrap step of directly observed AR(1) components, a block at a time."""
    slope, state_var, obs_var = constants
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        autoregress_selected(
            first, last, previous, ancestors, slope, math.sqrt(state_var), key, states
        )
        direct_log_density(first, last, states, y, obs_var, logs)
        block_sums(first, last, logs, states, weights, table)
