"""Drawing ancestors. No kernel picks a zero weight, however the sums round."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import log
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, Words, key_words, uniform_at
from pfengine.kernels.scan import running_maximum
from pfengine.kernels.search import pick, sum_of
from pfengine.kernels.weights import EDGE, SCALE


@inlined
def _last_positive(weights: Floats, first: int, stop: int) -> int:
    last = stop - 1
    while last > first and weights[last] <= 0.0:
        last -= 1
    return last


@inlined
def _teeth_below(position: float, words: Words, shared_offset: float) -> int:
    """How many teeth of the comb lie below `position`. There is one in each unit stratum."""
    offset = shared_offset if shared_offset > 0 else uniform_at(words, int(position))
    return int(position + offset)


@inlined
def _mark_evenly(weights: Floats, scale: float, offset: float, first: int, marks: Indices) -> None:
    """The systematic comb in fixed point, where a running sum takes one cycle a particle."""
    bits = 61 - math.frexp(len(marks) + 1.0)[1]
    unit = float(1 << bits)
    position = np.int64(min(max(offset, 0.0), 1 - 2.0**-53) * unit)
    for i in range(len(weights)):
        slot = position >> bits
        if slot >= len(marks):
            break
        marks[np.uint64(slot)] = first + i
        position += np.int64(weights[i] * (scale * unit) + 0.5)


@lean_kernel
def comb(
    start: int, stop: int, weights: Floats, table: Floats, key: Key, stratified: bool, out: Indices
) -> None:
    """Systematic or stratified resampling, without a branch on the weights.

    Each particle writes its index where its offspring would begin, so a childless one is
    overwritten by the next; a running maximum then fills the gaps.
    """
    edges, words = table[EDGE], key_words(key, 0)
    count, total = len(out), edges[-1]
    scale, offset = count / total, 0.0 if stratified else uniform_at(words, 0)
    for first in range(start, stop, BLOCK):
        below, above = edges[first // BLOCK], edges[first // BLOCK + 1]
        begin = min(_teeth_below(below * scale, words, offset), count) if below < total else count
        end = min(_teeth_below(above * scale, words, offset), count) if above < total else count
        if begin == end:
            continue
        mine = out[begin:end]
        for j in range(len(mine)):
            mine[j] = 0
        part = weights[first : _last_positive(weights, first, min(first + BLOCK, stop)) + 1]
        block_scale = table[SCALE, first // BLOCK]
        if stratified:
            slot, running = 0, below
            for i in range(len(part)):
                if slot >= len(mine):
                    break
                mine[np.uint64(slot)] = first + i
                running += block_scale * part[i]
                slot = _teeth_below(running * scale, words, offset) - begin
        else:
            within = below * scale + offset - begin
            _mark_evenly(part, block_scale * scale, within, first, mine)
        running_maximum(mine, None)


@kernel
def multinomial(weights: Floats, key: Key, out: Indices) -> None:
    """Sorted independent draws, from the order statistics that exponential spacings give."""
    words, count = key_words(key, 0), len(out)
    points = np.empty(count + 1)
    for j in range(count + 1):
        points[j] = -log(uniform_at(words, j))
    for j in range(count):
        points[j + 1] += points[j]
    last = _last_positive(weights, 0, len(weights))
    total = 0.0
    for i in range(last + 1):
        total += weights[i]
    scale, i, running = total / points[count], 0, weights[0]
    for j in range(count):
        while running <= points[j] * scale and i < last:
            i += 1
            running += weights[i]
        out[j] = i


@lean_kernel
def independent_draws(weights: Floats, table: Floats, key: Key, out: Indices) -> None:
    """A few unsorted independent draws, reading one block for each and not the whole cloud."""
    edges, words = table[EDGE], key_words(key, 0)
    for j in range(len(out)):
        point, block = uniform_at(words, j) * edges[-1], 0
        while edges[block + 1] <= point and edges[block + 1] < edges[-1]:
            block += 1
        first, within = block * BLOCK, (point - edges[block]) / table[SCALE, block]
        out[j] = first + pick(weights[first : first + BLOCK], within)


@kernel
def guided_draws(weights: Floats, key: Key, out: Indices) -> None:
    """Many unsorted independent draws, each started near its place by a guide table."""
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
    """Index i repeated offspring[i] times."""
    count = 0
    for i in range(len(offspring)):
        count += offspring[i]
    out, slot = np.zeros(count + 1, np.int32), 0
    for i in range(len(offspring)):
        out[np.uint64(slot)] = i
        slot += offspring[i]
    running_maximum(out, None)
    return out[:count]


@kernel
def pivotal_counts(weights: Floats, scale: float, count: int, key: Key) -> Indices:
    """Round each weight * scale up or down, so that the results add up to `count`.

    One particle holds the fraction that is still undecided. It meets each later particle in
    turn, and one of the two is settled at no change to either's expectation.
    """
    words, offspring = key_words(key, 0), np.empty(len(weights), np.int32)
    holder, held, placed = _last_positive(weights, 0, len(weights)), 0.0, 0
    for i in range(len(weights)):
        expected = weights[i] * scale
        offspring[i] = whole = int(expected)
        fraction, u = expected - whole, uniform_at(words, i)
        joint = held + fraction
        full = joint >= 1.0
        hands_over = (u * (2.0 - joint) < 1.0 - fraction) if full else (u * joint < fraction)
        offspring[np.uint64(holder if hands_over else i)] += full
        holder = i if hands_over else holder
        held = joint - full
        placed += whole + full
    offspring[holder] += count - placed
    return offspring


@kernel
def survivor_counts(weights: Floats, count: int, key: Key) -> Indices:
    """Deal `count` places evenly among the particles; each is kept with probability `weights`."""
    words, size = key_words(key, 0), len(weights)
    offspring, offset = (
        np.zeros(size, np.int32),
        min(int(uniform_at(words, count) * size), size - 1),
    )
    for j in range(count):
        home = j if count == size else (j * size + offset) // count
        offspring[home] += uniform_at(words, j) < weights[home]
    return offspring
