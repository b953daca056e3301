"""From log-weights to weights, their sums and the weighted moments."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import exp
from pfengine.kernels.jit import inlined, kernel, summing_kernel

# Rows of the per-block table. Each component's mean and sum of squares follow.
PEAK, TOTAL, SQUARES, MOMENTS = 0, 1, 2, 3


@inlined
def _ordered(bits: int) -> int:
    """Map a float's bits to an integer that sorts as the float does, or back again."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@kernel
def block_peaks(start: int, stop: int, log_weights: Floats, table: Floats) -> None:
    # An integer maximum vectorises without the promise that there is no NaN.
    for first in range(start, stop, BLOCK):
        part = log_weights[first : min(first + BLOCK, stop)]
        peak = np.int64(-(2**63))
        for i in range(len(part)):
            peak = max(peak, _ordered(np.float64(part[i]).view(np.int64)))
        table[PEAK, first // BLOCK] = np.int64(_ordered(peak)).view(np.float64)


@inlined
def _overall_peak(table: Floats) -> float:
    peak = -math.inf
    for block in range(table.shape[1]):
        peak = max(peak, table[PEAK, block])
    return peak


@summing_kernel
def _sum_and_squares(weights: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, squares


@summing_kernel
def _centred_moments(weights: Floats, values: Floats, total: float) -> tuple[float, float]:
    mean = squares = 0.0
    for i in range(len(weights)):
        mean += weights[i] * values[i]
    mean /= total if total > 0 else 1.0
    for i in range(len(weights)):
        squares += weights[i] * (values[i] - mean) ** 2
    return mean, squares


@kernel
def block_sums(
    start: int, stop: int, log_weights: Floats, states: Floats, weights: Floats, table: Floats
) -> None:
    """Write exp(log-weight - peak) to `weights`, and each block's sums to `table`."""
    peak, components = _overall_peak(table), len(states)
    for first in range(start, stop, BLOCK):
        block, last = first // BLOCK, min(first + BLOCK, stop)
        logs, part = log_weights[first:last], weights[first:last]
        for i in range(len(part)):
            part[i] = exp(logs[i] - peak)
        total, squares = _sum_and_squares(part)
        table[TOTAL, block], table[SQUARES, block] = total, squares
        for k in range(components):
            mean, squares = _centred_moments(part, states[k, first:last], total)
            table[MOMENTS + k, block], table[MOMENTS + components + k, block] = mean, squares


@kernel
def combine_blocks(table: Floats, edges: Floats, moments: Floats) -> tuple[float, float, bool]:
    """Fill the running totals at block edges and the (mean, variance) rows.

    Returns the log of the sum of the weights, the ESS, and whether all of this is finite.
    """
    blocks, components = table.shape[1], moments.shape[1]
    total = squares = edges[0] = 0.0
    for block in range(blocks):
        total += table[TOTAL, block]
        squares += table[SQUARES, block]
        edges[block + 1] = total
    log_total = _overall_peak(table) + math.log(total)
    finite = math.isfinite(log_total)
    for k in range(components):
        mean = spread = 0.0
        for block in range(blocks):
            mean += table[TOTAL, block] * table[MOMENTS + k, block]
        mean /= total
        for block in range(blocks):
            between = table[TOTAL, block] * (table[MOMENTS + k, block] - mean) ** 2
            spread += table[MOMENTS + components + k, block] + between
        moments[0, k], moments[1, k] = mean, spread / total
        finite = finite and math.isfinite(spread)
    return log_total, total * total / squares, finite


@inlined
def new_table(count: int, components: int) -> Floats:
    return np.empty((MOMENTS + 2 * components, (count + BLOCK - 1) // BLOCK))


@kernel
def all_stages(
    log_weights: Floats, states: Floats, weights: Floats, edges: Floats, moments: Floats
) -> tuple[float, float, bool]:
    """The three kernels above in one call: for a small cloud, calls cost more than the sums."""
    table = new_table(len(weights), len(states))
    block_peaks(np.int64(0), len(weights), log_weights, table)
    block_sums(np.int64(0), len(weights), log_weights, states, weights, table)
    return combine_blocks(table, edges, moments)


@kernel
def gather(start: int, stop: int, states: Floats, ancestors: Indices, out: Floats) -> None:
    chosen = ancestors[start:stop]
    for k in range(len(states)):
        source, target = states[k], out[k, start:stop]
        for i in range(len(chosen)):
            target[i] = source[np.uint32(chosen[i])]
