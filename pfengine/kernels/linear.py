"""Affine maps of a cloud and the Gaussian densities that go with them."""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.jit import inlined, kernel
from pfengine.kernels.random import Key, fill_normal, key_words


@inlined
def _add_product(row: Floats, columns: Floats, first: int, target: Floats) -> None:
    for j in range(len(row)):
        factor, source = row[j], columns[j, first : first + len(target)]
        if factor != 0.0:
            for i in range(len(target)):
                target[i] += factor * source[i]


@kernel
def affine_draw(
    start: int,
    stop: int,
    offset: Floats,
    matrix: Floats,
    columns: Floats,
    root: Floats,
    key: Key,
    out: Floats,
) -> None:
    """out = offset + matrix columns + root N(0, I)."""
    noise = np.empty((root.shape[1], min(BLOCK, stop - start)))
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        for j in range(len(noise)):
            fill_normal(key_words(key, j), first, noise[j, :size])
        for k in range(len(out)):
            target, value = out[k, first : first + size], offset[k]
            for i in range(size):
                target[i] = value
            _add_product(matrix[k], columns, first, target)
            _add_product(root[k], noise, 0, target)


@kernel
def affine_log_density(
    start: int, stop: int, offset: Floats, matrix: Floats, columns: Floats, peak: float, out: Floats
) -> None:
    """out = peak - |offset + matrix columns|^2 / 2."""
    buffer = np.empty(BLOCK)
    for first in range(start, stop, BLOCK):
        target = out[first : min(first + BLOCK, stop)]
        residual = buffer[: len(target)]
        for i in range(len(target)):
            target[i] = peak
        for k in range(len(offset)):
            value = offset[k]
            for i in range(len(target)):
                residual[i] = value
            _add_product(matrix[k], columns, first, residual)
            for i in range(len(target)):
                target[i] -= 0.5 * residual[i] * residual[i]


@kernel
def independent_posterior(
    start: int,
    stop: int,
    previous: Floats,
    constants: tuple[float, float, float],
    y: Floats,
    key: Key,
    out: Floats,
) -> None:
    """Draw x = slope * previous + N(0, state_var) given y = x + N(0, obs_var), by component."""
    slope, state_var, obs_var = constants
    gain, rest = 1 / (1 + obs_var / state_var), 1 / (1 + state_var / obs_var)
    for k in range(len(out)):
        words, pull, keep, sd = key_words(key, k), 0.0, slope, math.sqrt(state_var)
        if not math.isnan(y[k]):
            pull, keep, sd = gain * y[k], rest * slope, math.sqrt(rest * state_var)
        for first in range(start, stop, BLOCK):
            last = min(first + BLOCK, stop)
            source, target = previous[k, first:last], out[k, first:last]
            fill_normal(words, first, target)
            for i in range(len(target)):
                target[i] = pull + keep * source[i] + sd * target[i]
