"""Affine maps of a cloud and the Gaussian densities that go with them."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.kernels.jit import inlined, kernel
from pfengine.kernels.random import Key, fill_normal, key_words

_BATCH = 256  # a few components and their noise then stay in the first-level cache


@inlined
def _add_product(row: Floats, columns: Floats, first: int, target: Floats) -> None:
    """Add row @ columns[:, first : first + len(target)] to `target`, skipping zeros in `row`."""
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
    """Write offset + matrix @ columns + root @ N(0, I) to `out`, one column for each particle.

    `columns` holds the particles, and `root` is a square root of the noise covariance. Only the
    columns in range(start, stop) are written. `key` seeds the draws.
    """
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
def move(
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
    """Propagate a range of particles by x_t = F x_{t-1} + S N(0, I), into `states`.

    For i in range(start, stop), `states[:, i]` is drawn given `previous[:, ancestors[i]]`, with
    random numbers from `key`. `parameters` begins with the matrix [F S], flattened by rows. Always
    return 0, the status code for success.
    """
    dim = len(states)
    work = np.empty((2 * dim, min(_BATCH, stop - start)))
    for first in range(start, stop, _BATCH):
        chosen = ancestors[first : min(first + _BATCH, stop)]
        for j in range(dim):
            source, selected = previous[j], work[j]
            for i in range(len(chosen)):
                selected[i] = source[np.uint32(chosen[i])]
            fill_normal(key_words(key, j), first, work[dim + j, : len(chosen)])
        for k in range(dim):
            target = states[k, first : first + len(chosen)]
            for i in range(len(target)):
                target[i] = 0.0
            _add_product(parameters[2 * dim * k : 2 * dim * (k + 1)], work, 0, target)
    return 0


@inlined
def _cholesky_of_observed(covariance: Floats, y: Floats, factor: Floats) -> bool:
    """Write the Cholesky factor of the covariance of y's non-NaN components to `factor`.

    `covariance` is flattened by rows. Return False if that part of it is not positive definite.
    """
    for k in range(len(y)):
        for j in range(k + 1):
            if math.isnan(y[k]) or math.isnan(y[j]):
                continue
            rest = covariance[k * len(y) + j]
            for m in range(j):
                rest -= factor[k, m] * factor[j, m]
            if j == k and not rest > 0:
                return False
            factor[k, j] = math.sqrt(rest) if j == k else rest / factor[j, j]
    return True


@kernel
def weigh(
    start: int,
    stop: int,
    t: int,
    parameters: Floats,
    inputs: Floats,
    y: Floats,
    states: Floats,
    logs: Floats,
) -> int:
    """Write the log-likelihood of y = H x + N(0, R) for a range of particles to `logs`.

    For i in range(start, stop), `logs[i]` receives log p(y | states[:, i]). NaN components of y are
    skipped. `parameters` ends with H and then R, flattened by rows. Return 0, or 1 without writing
    if the observed part of R is not positive definite.
    """
    dim, observed = len(states), len(y)
    matrix, factor = parameters[2 * dim * dim :], np.zeros((observed, observed))
    if not _cholesky_of_observed(matrix[observed * dim :], y, factor):
        return 1
    seen, log_scale, variance = 0, 0.0, 0.0
    for k in range(observed):
        if factor[k, k] > 0:
            seen, variance = seen + 1, matrix[observed * (dim + k) + k]
            log_scale += math.log(factor[k, k])
    work = np.empty((observed + 1, min(_BATCH, stop - start)))
    # Each product is rounded before it is added, to match `gaussian_log_density` bit for bit.
    # SSP resampling is sensitive to the weights' last bit.
    for first in range(start, stop, _BATCH):
        target, squares = logs[first : min(first + _BATCH, stop)], work[observed]
        for i in range(len(target)):
            target[i] = 0.0
        for k in range(observed):
            if factor[k, k] == 0:
                continue
            row, value = work[k, : len(target)], y[k]
            for i in range(len(row)):
                row[i] = 0.0
            _add_product(matrix[k * dim : (k + 1) * dim], states, first, row)
            _add_product(factor[k, :k], work, 0, row)
            inverse = 1 / factor[k, k] if seen > 1 else 1.0
            for i in range(len(row)):
                row[i] = (value - row[i]) * inverse
                squares[i] = row[i] * row[i]
            for i in range(len(row)):
                target[i] += squares[i]
        if seen > 1:
            constant = 0.5 * seen * LOG_TWO_PI + log_scale
            for i in range(len(target)):
                target[i] = -0.5 * target[i] - constant
        else:
            constant = LOG_TWO_PI + math.log(variance)
            for i in range(len(target)):
                target[i] = -0.5 * (constant + target[i] / variance)
    return 0


@kernel
def affine_log_density(
    start: int,
    stop: int,
    offset: Floats,
    matrix: Floats,
    columns: Floats,
    log_constant: float,
    out: Floats,
) -> None:
    """Write log_constant - |offset + matrix @ columns[:, i]|^2 / 2 to `out[i]`.

    This is a Gaussian log-density in whitened form, for each particle i in range(start, stop).
    """
    buffer = np.empty(BLOCK)
    for first in range(start, stop, BLOCK):
        target = out[first : min(first + BLOCK, stop)]
        residual = buffer[: len(target)]
        for i in range(len(target)):
            target[i] = log_constant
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
    """Draw from the optimal proposal of a model with independent AR(1) components, into `out`.

    The model is x = slope * previous + N(0, state_var), observed as y = x + N(0, obs_var).
    `constants` is (slope, state_var, obs_var). Only the particles (columns) in range(start, stop)
    are written. A component whose y is NaN is drawn from the transition.
    """
    slope, state_var, obs_var = constants
    gain, rest = 1 / (1 + obs_var / state_var), 1 / (1 + state_var / obs_var)
    for k in range(len(out)):
        words, offset, coefficient, sd = key_words(key, k), 0.0, slope, math.sqrt(state_var)
        if not math.isnan(y[k]):
            offset, coefficient, sd = gain * y[k], rest * slope, math.sqrt(rest * state_var)
        for first in range(start, stop, BLOCK):
            last = min(first + BLOCK, stop)
            source, target = previous[k, first:last], out[k, first:last]
            fill_normal(words, first, target)
            for i in range(len(target)):
                target[i] = offset + coefficient * source[i] + sd * target[i]
