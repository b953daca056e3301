"""From log-weights to weights, their sums and the weighted moments."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import exp
from pfengine.kernels.intrinsics import interleave_loops
from pfengine.kernels.jit import inlined, kernel, lean_kernel, summing_kernel

# Rows of the table, which has a column for each block and one more. SCALE takes a block's weights
# to the scale of the largest of all; EDGE is their running sum on that scale where a block begins.
# Each component's mean and sum of squares follow.
PEAK, TOTAL, SQUARES, SCALE, EDGE, MOMENTS = range(6)
_LOWEST = -1e308  # stands in for the peak of a block whose weights are all zero


@inlined
def _sortable_bits(bits: int) -> int:
    """Map a float's bits to an integer that sorts as the float does, or back again."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@inlined
def _largest(log_weights: Floats) -> float:
    """Return the largest log weight, or a very low finite number if all are -inf."""
    # An integer maximum vectorises without the promise that there is no NaN.
    peak = _sortable_bits(np.float64(_LOWEST).view(np.int64))
    for i in range(len(log_weights)):
        peak = max(peak, _sortable_bits(np.float64(log_weights[i]).view(np.int64)))
    return np.int64(_sortable_bits(peak)).view(np.float64)


@summing_kernel
def _sum_and_squares(weights: Floats) -> tuple[float, float]:
    """Return the sum of the weights and the sum of their squares."""
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, squares


@summing_kernel
def _centred_moments(weights: Floats, values: Floats, total: float) -> tuple[float, float]:
    """Return the weighted mean of the values, and their weighted sum of squares about it.

    `total` is the sum of the weights. The sum of squares is not divided by it.
    """
    mean = squares = 0.0
    for i in range(len(weights)):
        mean += weights[i] * values[i]
    mean /= total if total > 0 else 1.0
    for i in range(len(weights)):
        squares += weights[i] * (values[i] - mean) ** 2
    return mean, squares


@lean_kernel
def block_sums(
    start: int, stop: int, log_weights: Floats, states: Floats, weights: Floats, table: Floats
) -> None:
    """Write exp(log weight - its block's maximum) to `weights`, and each block's sums to `table`.

    A block is a run of `BLOCK` particles, and those in range(start, stop) are covered. Its column
    of `table` gets the maximum log weight, the sum of the weights and of their squares, and the
    weighted mean and centred sum of squares of each component of `states`. Using each block's own
    maximum lets a block be finished while it is still in the cache.
    """
    components = len(states)
    for first in range(start, stop, BLOCK):
        block, last = first // BLOCK, min(first + BLOCK, stop)
        logs, part = log_weights[first:last], weights[first:last]
        table[PEAK, block] = peak = _largest(logs)
        for i in range(len(part)):
            part[i] = exp(logs[i] - peak)
        interleave_loops()
        total, squares = _sum_and_squares(part)
        table[TOTAL, block], table[SQUARES, block] = total, squares
        for k in range(components):
            mean, squares = _centred_moments(part, states[k, first:last], total)
            table[MOMENTS + k, block], table[MOMENTS + components + k, block] = mean, squares


@lean_kernel
def combine_blocks(table: Floats, moments: Floats) -> tuple[float, float, bool]:
    """Combine the sums that `block_sums` left in `table` for each run (block) of particles.

    Return the log of the total weight, the ESS, and whether the total and the variances are finite.
    `moments` receives the weighted means in row 0 and the variances in row 1. `table` receives each
    block's factor to a common scale (row SCALE) and the cumulative weight before it (row EDGE).
    """
    blocks, components, peak = table.shape[1] - 1, moments.shape[1], _LOWEST
    for block in range(blocks):
        peak = max(peak, table[PEAK, block])
    total = squares = table[EDGE, 0] = 0.0
    for block in range(blocks):
        table[SCALE, block] = scale = exp(table[PEAK, block] - peak)
        total += scale * table[TOTAL, block]
        squares += scale * scale * table[SQUARES, block]
        table[EDGE, block + 1] = total
    log_total = peak + math.log(total)
    finite = math.isfinite(log_total)
    for k in range(components):
        mean = spread = 0.0
        for block in range(blocks):
            mean += table[SCALE, block] * table[TOTAL, block] * table[MOMENTS + k, block]
        mean /= total
        for block in range(blocks):
            between = table[TOTAL, block] * (table[MOMENTS + k, block] - mean) ** 2
            spread += table[SCALE, block] * (table[MOMENTS + components + k, block] + between)
        moments[0, k], moments[1, k] = mean, spread / total
        finite = finite and math.isfinite(spread)
    return log_total, total * total / squares, finite


@kernel
def rescale(start: int, stop: int, blockwise: Floats, table: Floats, out: Floats) -> None:
    """Write the weights of particles start to stop to `out`, scaled so the largest of all is 1.

    In `blockwise` each weight is relative to the largest in its block of consecutive particles, and
    `table[SCALE]` holds the factor for each block.
    """
    for first in range(start, stop, BLOCK):
        last, scale = min(first + BLOCK, stop), table[SCALE, first // BLOCK]
        source, target = blockwise[first:last], out[first:last]
        for i in range(len(target)):
            target[i] = scale * source[i]


@kernel
def gather(start: int, stop: int, states: Floats, ancestors: Indices, out: Floats) -> None:
    """Write `states[:, ancestors[i]]` to `out[:, i]`, for each i in range(start, stop)."""
    chosen = ancestors[start:stop]
    for k in range(len(states)):
        source, target = states[k], out[k, start:stop]
        for i in range(len(chosen)):
            target[i] = source[np.uint32(chosen[i])]
