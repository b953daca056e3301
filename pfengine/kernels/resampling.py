"""Resampling kernels. None picks a particle of zero weight, however the sums round.

A scheme takes (weights, table, key, out), with the weights and table of `block_sums`, and writes
ancestor indices to `out` in rising order. To avoid branching on the weights, each particle writes
its index where its offspring would begin. One without offspring is overwritten by the next, and a
running maximum then fills the gaps.
"""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import log
from pfengine.kernels.intrinsics import STACK_ROOM, interleave_loops, stack_integers
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, Words, key_words, uniform_at
from pfengine.kernels.scan import running_maximum
from pfengine.kernels.search import pick, sum_of
from pfengine.kernels.weights import EDGE, SCALE, rescale

_LOOK_AHEAD = 4  # draws that are compared without a branch; a cell seldom holds more


@inlined
def _last_positive(weights: Floats, first: int, stop: int) -> int:
    """Return the index of the last positive weight in weights[first:stop], or `first` if none."""
    last = stop - 1
    while last > first and weights[last] <= 0.0:
        last -= 1
    return last


@inlined
def _points_below(position: float, words: Words, shared_offset: float) -> np.int32:
    """Return how many resampling points lie below `position`, given one point per unit interval.

    A positive `shared_offset` places the point alike in every interval, which gives systematic
    resampling. With 0, each interval draws its own offset from the random stream `words`, which
    gives stratified resampling.
    """
    offset = shared_offset if shared_offset > 0 else uniform_at(words, np.int32(position))
    return np.int32(position + offset)


@inlined
def _points_of_block(
    edges: Floats, block: int, count: int, words: Words, shared_offset: float
) -> tuple[int, int]:
    """Return (begin, end), the range of the `count` offspring whose parents are in one block.

    A block is a run of consecutive particles. `edges` holds the cumulative weight at the start of
    each block, and then the total. A positive `shared_offset` is the uniform of systematic
    resampling. With 0, resampling is stratified, with uniforms from the random stream `words`.
    """
    below, above, total = edges[block], edges[block + 1], edges[-1]
    begin = min(_points_below(below * (count / total), words, shared_offset), count)
    end = min(_points_below(above * (count / total), words, shared_offset), count)
    return begin if below < total else count, end if above < total else count


@inlined
def _whole_part(x: float) -> np.int64:
    """Return int(x) for 0.5 <= x < 2^62, by shifts, since AVX2 cannot convert vectors to int64."""
    bits = np.float64(x).view(np.uint64)
    mantissa = (bits << np.uint64(12) >> np.uint64(2)) | np.uint64(2**62)
    return np.int64(mantissa >> (np.uint64(1023 + 62) - (bits >> np.uint64(52))))


@inlined
def _mark_first_offspring(
    weights: Floats, scale: float, offset: float, first: int, marks: Indices
) -> None:
    """Write each particle's index to `marks` where its offspring begin in systematic resampling.

    A running maximum then turns `marks` into ancestor indices. The particles are numbered from
    `first`, weight * scale is the expected number of offspring, and `offset` in [0, 1) starts their
    cumulative sum. That sum is in fixed point, which takes one processor cycle a particle.
    """
    bits = 61 - math.frexp(len(marks) + 1.0)[1]
    unit, steps = float(1 << bits), stack_integers()
    position, end = np.int64(min(max(offset, 0.0), 1 - 2.0**-53) * unit), len(marks) << bits
    for start in range(0, len(weights), STACK_ROOM):
        part, beyond = weights[start : start + STACK_ROOM], position
        for i in range(len(part)):
            steps[i] = _whole_part(part[i] * (scale * unit) + 0.5)
            beyond += steps[i]
        size = len(part)
        while size and beyond - steps[size - 1] >= end:  # these would begin past the last point
            size -= 1
            beyond -= steps[size]
        for i in range(size):
            marks[np.uint64(position >> bits)] = first + start + i
            position += steps[i]


@lean_kernel
def systematic_range(
    start: int, stop: int, weights: Floats, table: Floats, key: Key, out: Indices
) -> None:
    """Write the ancestors that systematic resampling picks among particles start to stop.

    Only their part of `out`, the whole new population's ancestor indices, is written. `weights` and
    `table` come from `block_sums` and `combine_blocks`: each weight is relative to the largest in
    its block of consecutive particles, and `table` holds the blocks' scales and cumulative weights.
    """
    edges, words = table[EDGE], key_words(key, 0)
    scale, offset = len(out) / edges[-1], uniform_at(words, 0)
    for first in range(start, stop, BLOCK):
        block = first // BLOCK
        begin, end = _points_of_block(edges, block, len(out), words, offset)
        if begin == end:
            continue
        ancestors_of_block = out[begin:end]
        for j in range(len(ancestors_of_block)):
            ancestors_of_block[j] = 0
        part = weights[first : _last_positive(weights, first, min(first + BLOCK, stop)) + 1]
        within = edges[block] * scale + offset - begin
        _mark_first_offspring(part, table[SCALE, block] * scale, within, first, ancestors_of_block)
        running_maximum(ancestors_of_block, None)


@kernel
def stratified_range(
    start: int, stop: int, weights: Floats, table: Floats, key: Key, out: Indices
) -> None:
    """Write the ancestors that stratified resampling picks among particles start to stop.

    Only their part of `out`, the whole new population's ancestor indices, is written. `weights` and
    `table` come from `block_sums` and `combine_blocks`: each weight is relative to the largest in
    its block of consecutive particles, and `table` holds the blocks' scales and cumulative weights.
    """
    edges, words = table[EDGE], key_words(key, 0)
    scale, positions, slots = len(out) / edges[-1], np.empty(BLOCK), np.empty(BLOCK, np.int32)
    for first in range(start, stop, BLOCK):
        block = first // BLOCK
        begin, end = _points_of_block(edges, block, len(out), words, 0.0)
        if begin == end:
            continue
        ancestors_of_block = out[begin:end]
        for j in range(len(ancestors_of_block)):
            ancestors_of_block[j] = 0
        part = weights[first : _last_positive(weights, first, min(first + BLOCK, stop)) + 1]
        running, block_scale = edges[block], table[SCALE, block]
        for i in range(len(part)):
            positions[i] = running * scale
            running += block_scale * part[i]
        for i in range(len(part)):  # on its own, so that it vectorises
            slots[i] = _points_below(positions[i], words, 0.0) - begin
        slots[0] = 0
        for i in range(len(part)):
            if slots[i] >= len(ancestors_of_block):
                break
            ancestors_of_block[np.uint32(slots[i])] = first + i
        running_maximum(ancestors_of_block, None)


@lean_kernel
def systematic(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with sorted ancestor indices by systematic resampling, seeded by `key`.

    `weights` and `table` come from `block_sums` and `combine_blocks`: each weight is relative to
    the largest in its block of consecutive particles, and `table` holds the blocks' scales and
    cumulative weights.
    """
    systematic_range(np.int64(0), len(weights), weights, table, key, out)


@kernel
def stratified(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with sorted ancestor indices by stratified resampling, seeded by `key`.

    `weights` and `table` come from `block_sums` and `combine_blocks`: each weight is relative to
    the largest in its block of consecutive particles, and `table` holds the blocks' scales and
    cumulative weights.
    """
    stratified_range(np.int64(0), len(weights), weights, table, key, out)


@inlined
def _relative_weights(weights: Floats, table: Floats) -> Floats:
    """Return the weights scaled so that the largest of all is 1.

    On input each weight is relative to the largest in its block of consecutive particles, and
    `table[SCALE]` holds the factor for each block.
    """
    out = np.empty(len(weights))
    rescale(np.int64(0), len(weights), weights, table, out)
    return out


@kernel
def _fill_with_multinomial(
    offspring: Indices | None, weights: Floats, key: Key, out: Indices
) -> None:
    """Fill `out` with sorted ancestors: `offspring[i]` copies of each i, plus multinomial draws.

    `offspring` may be None for no copies. The draws take the remaining places in `out`, in
    proportion to `weights`, which is overwritten. `key` seeds them. They are generated in sorted
    order, as cumulative sums of exponential variates.
    """
    words, draws, last = key_words(key, 0), len(out), _last_positive(weights, 0, len(weights))
    if offspring is not None:
        for i in range(len(offspring)):
            draws -= offspring[i]
    points, guide = np.empty(draws + _LOOK_AHEAD), np.zeros(draws + 2, np.int32)
    for j in range(draws + 1):
        points[j] = uniform_at(words, j)
    for j in range(draws + 1):
        points[j] = -log(points[j])
    interleave_loops()
    span = total = 0.0
    for j in range(max(draws + 1, len(weights))):  # two running sums take no longer than one
        if j <= draws:
            points[j] = span = span + points[j]
        if j < len(weights):
            weights[j] = total = total + weights[j]
    scale, to_cell = total / span, draws / total if draws else 0.0
    for j in range(draws):
        points[j] *= scale
        guide[np.uint32(points[j] * to_cell) + 1] = j + 1
    for j in range(_LOOK_AHEAD):
        points[draws + j] = np.inf
    running_maximum(guide, None)
    for j in range(len(out)):
        out[j] = 0
    slot = kept = 0
    for i in range(len(weights)):
        if slot >= len(out):
            break
        out[np.uint64(slot)] = i
        edge = weights[i]
        below = nearly = np.uint64(guide[np.uint32(edge * to_cell)])
        for j in range(_LOOK_AHEAD):
            below += np.uint64(points[nearly + np.uint64(j)] < edge)
        while points[below] < edge:
            below += np.uint64(1)
        if offspring is not None:
            kept += offspring[i]
        slot = kept + (np.int64(below) if i < last else draws)  # type: ignore[assignment]
    running_maximum(out, None)


@kernel
def multinomial(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with sorted ancestor indices by multinomial resampling, seeded by `key`.

    `weights` and `table` come from `block_sums` and `combine_blocks`: each weight is relative to
    the largest in its block of consecutive particles, and `table` holds the blocks' scales and
    cumulative weights.
    """
    _fill_with_multinomial(None, _relative_weights(weights, table), key, out)


@kernel
def residual(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with sorted ancestor indices by residual resampling, seeded by `key`.

    `weights` and `table` come from `block_sums` and `combine_blocks`: each weight is relative to
    the largest in its block of consecutive particles, and `table` holds the blocks' scales and
    cumulative weights.
    """
    expected, offspring = _relative_weights(weights, table), np.empty(len(weights), np.int32)
    scale = len(out) / table[EDGE, -1]
    for i in range(len(expected)):  # on its own: a fused multiply-add could leave less than 0
        expected[i] *= scale
    for i in range(len(expected)):
        offspring[i] = whole = np.int32(expected[i])
        expected[i] -= whole
    _fill_with_multinomial(offspring, expected, key, out)


@kernel
def killing(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with sorted ancestor indices by killing resampling, seeded by `key`.

    The places in `out` are shared evenly among the particles. A particle keeps its place with
    probability weight / largest weight, and multinomial draws fill the rest. `weights` and `table`
    come from `block_sums` and `combine_blocks`: each weight is relative to the largest in its block
    of consecutive particles, and `table` holds the blocks' scales and cumulative weights.
    """
    words, size, count = key_words(key, 0), len(weights), len(out)
    relative, offspring = _relative_weights(weights, table), np.zeros(size, np.int32)
    offset = min(int(uniform_at(words, count) * size), size - 1)
    for j in range(count):
        home = j if count == size else (j * size + offset) // count
        offspring[home] += uniform_at(words, j) < relative[home]
    _fill_with_multinomial(offspring, relative, (key[0], key[1], key[2] + 1), out)


@kernel
def ssp(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with ancestors by SSP resampling, the Srinivasan sampling process.

    Each expected number of offspring is rounded up or down. One particle holds the fractional part
    that is still undecided. It is paired with each later particle in turn, and one of the two is
    rounded, with both expectations preserved. The last pair adds up to 1 except for rounding error,
    so a change in the weights' last bit can change the result. `weights` and `table` come from
    `block_sums` and `combine_blocks`: each weight is relative to the largest in its block of
    consecutive particles, and `table` holds the blocks' scales and cumulative weights.
    """
    words, offspring = key_words(key, 0), np.empty(len(weights), np.int32)
    relative, scale = _relative_weights(weights, table), len(out) / table[EDGE, -1]
    holder, held, placed = _last_positive(relative, 0, len(relative)), 0.0, 0
    for i in range(len(relative)):
        expected = relative[i] * scale
        offspring[i] = whole = int(expected)
        fraction, u = expected - whole, uniform_at(words, i)
        joint = held + fraction
        full = joint >= 1.0
        hands_over = (u * (2.0 - joint) < 1.0 - fraction) if full else (u * joint < fraction)
        offspring[np.uint64(holder if hands_over else i)] += full
        holder = i if hands_over else holder
        held = joint - full
        placed += whole + full
    offspring[holder] += len(out) - placed
    ancestors = ancestors_from_counts(offspring)
    for j in range(len(out)):
        out[j] = ancestors[j]


@lean_kernel
def independent_draws(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with unsorted multinomial ancestor indices. This is fast when they are few.

    `weights` and `table` come from `block_sums` and `combine_blocks`: each weight is relative to
    the largest in its block of consecutive particles, and `table` holds the blocks' scales and
    cumulative weights. So each draw has to search only one block.
    """
    edges, words = table[EDGE], key_words(key, 0)
    for j in range(len(out)):
        point, block = uniform_at(words, j) * edges[-1], 0
        while edges[block + 1] <= point and edges[block + 1] < edges[-1]:
            block += 1
        first, within = block * BLOCK, (point - edges[block]) / table[SCALE, block]
        out[j] = first + pick(weights[first : first + BLOCK], within)


@kernel
def guided_draws(weights: Floats, key: Key, out: Indices) -> None:
    """Fill `out` with unsorted indices drawn independently in proportion to `weights`.

    `key` seeds the draws. A lookup table of the cumulative weights (a guide table) speeds each
    search, which pays when there are many draws.
    """
    words, size = key_words(key, 0), _last_positive(weights, 0, len(weights)) + 1
    ends, guide = np.empty(size), np.zeros(size + 2, np.int32)
    scale, running = size / sum_of(weights), 0.0
    for i in range(size):
        running += weights[i] * scale
        ends[i], guide[np.uint32(running + 1)] = running, i + 1
    ends[-1] = np.inf
    running_maximum(guide, None)
    points = np.empty(len(out))
    for j in range(len(out)):
        points[j] = uniform_at(words, j) * size
    for j, point in enumerate(points):
        i = min(guide[np.uint32(point)], size - 1)
        for _ in range(2):  # without a branch: this is nearly always far enough
            i += ends[np.uint32(i)] <= point
        while ends[np.uint32(i)] <= point:
            i += 1
        out[j] = i


@kernel
def ancestors_from_counts(offspring: Indices) -> Indices:
    """Return the ancestor indices, in which index i is repeated offspring[i] times."""
    count = 0
    for i in range(len(offspring)):
        count += offspring[i]
    out, slot = np.zeros(count + 1, np.int32), 0
    for i in range(len(offspring)):
        out[np.uint64(slot)] = i
        slot += offspring[i]
    running_maximum(out, None)
    return out[:count]
