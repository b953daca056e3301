"""Kernels of sequential quasi-Monte Carlo (SQMC): the Hilbert curve, Sobol points, resampling."""

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, bits_at, key_words

BITS = 52  # of a Sobol coordinate, held as an integer
CURVE_BITS = 32  # of an index along the Hilbert curve
_BATCH = 256


@kernel
def hilbert_places(cells: Integers, bits: int, out: Integers) -> None:
    """Write the Hilbert index of each column of `cells` to `out` (Skilling 2004).

    `cells` holds integer coordinates of `bits` bits each, and is overwritten.
    """
    axes, count = cells.shape
    for level in range(bits - 1, 0, -1):
        low, first = (1 << level) - 1, cells[0]
        for i in range(count):
            first[i] ^= low if first[i] >> level & 1 else 0
        for k in range(1, axes):
            other = cells[k]
            for i in range(count):
                reflected, swapped = other[i] >> level & 1, (first[i] ^ other[i]) & low
                first[i] ^= low if reflected else swapped
                other[i] ^= 0 if reflected else swapped
    for i in range(count):
        out[i] = 0
    for level in range(bits - 1, -1, -1):
        for k in range(axes):
            for i in range(count):  # the bits, interleaved, are the place's Gray code
                out[i] = out[i] << 1 | (out[i] ^ cells[k, i] >> level) & 1


@kernel
def curve_keys(states: Floats, moments: Floats) -> Integers:
    """Return an integer for each particle that sorts the particles along a Hilbert curve.

    The high bits are the position on the curve, and the low 31 bits are the particle's index. Each
    component is first mapped into (0, 1), using its mean `moments[0]` and variance `moments[1]`.
    """
    axes, count = min(len(states), CURVE_BITS), states.shape[1]
    bits, keys = CURVE_BITS // axes, np.empty(count, np.int64)
    cells, side = np.zeros((axes, _BATCH), np.int64), float(1 << bits)
    places = np.empty(_BATCH, np.int64)
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        for k in range(axes):
            mean, spread = moments[0, k], max(np.sqrt(moments[1, k]), 1e-150)
            for i in range(size):
                offset = states[k, first + i] - mean
                share = 0.5 + 0.5 * offset / (abs(offset) + spread)
                cells[k, i] = min(share * side, side - 1)
        if axes > 1:
            hilbert_places(cells, bits, places)
        for i in range(size):
            keys[first + i] = (places[i] if axes > 1 else cells[0, i]) << 31 | first + i
    return keys


@kernel
def _sobol_coordinate(directions: Integers, key: Key, count: int) -> Integers:
    """Return one coordinate of the first `count` Sobol points, as 52-bit integers.

    `directions` holds that coordinate's direction numbers. A random digital shift, seeded by `key`,
    makes each point uniformly distributed.
    """
    points = np.empty(count, np.int64)
    points[0], done = bits_at(key_words(key, 0), 0) >> np.uint64(64 - BITS), 1
    for direction in directions:
        for i in range(min(done, count - done)):
            points[done + i] = points[i] ^ direction
        done *= 2
    return points


@kernel
def sobol_uniforms(directions: Integers, key: Key, rows: Indices, out: Floats) -> None:
    """Write one coordinate of the Sobol points numbered `rows` to `out`, strictly within (0, 1).

    `directions` holds that coordinate's direction numbers, `key` seeds a random digital shift, and
    `rows` is a permutation of 0..N-1.
    """
    points = _sobol_coordinate(directions, key, len(rows))
    for i in range(len(rows)):
        out[i] = (points[rows[i]] + 0.5) * 2.0**-BITS


@kernel
def select_along_curve(
    keys: Integers, weights: Floats, directions: Integers, key: Key, count: int
) -> tuple[Indices, Indices]:
    """Resample for SQMC, by inverting the cumulative weights in Hilbert order at Sobol points.

    `keys` are the sorted results of `curve_keys`, which give that order. `directions` holds the
    Sobol direction numbers, and `key` seeds a random shift. Return `count` ancestors in rising
    order, and the index of the Sobol point that chose each.
    """
    points, depth = _sobol_coordinate(directions, key, count), len(directions)
    in_order = np.full(1 << depth, -1, np.int32)
    for row in range(count):  # no two points share one of these intervals
        in_order[points[row] >> BITS - depth] = row
    order, ends, total = keys & 2**31 - 1, np.empty(len(keys)), 0.0
    for j in range(len(order)):
        ends[j] = total = total + weights[order[j]]
    chosen, starts, j = np.empty(count, np.int32), np.zeros(len(keys) + 1, np.int32), 0
    for point in in_order:
        if point >= 0:
            while ends[j] <= (points[point] + 0.5) * 2.0**-BITS * total:
                j += 1
            chosen[point] = order[j]
            starts[order[j] + 1] += 1
    for i in range(len(keys)):
        starts[i + 1] += starts[i]
    ancestors, rows = np.empty(count, np.int32), np.empty(count, np.int32)
    for row in range(count):
        place = starts[chosen[row]]
        ancestors[place], rows[place] = chosen[row], row
        starts[chosen[row]] += 1
    return ancestors, rows
