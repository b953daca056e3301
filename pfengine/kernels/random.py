"""Random numbers as a pure function of (key, index).

The mixer is that of SplitMix64 (Steele, Lea and Flood 2014). It is applied twice, with a
different key word each time, so that one stream is never a shifted copy of another.
"""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.elementary import log, sine_cosine
from pfengine.kernels.intrinsics import STACK_ROOM, interleave_loops, stack_integers, stack_reals
from pfengine.kernels.jit import inlined, kernel, lean_kernel

Key = tuple[int, int, int]  # seed, (time step and purpose), which draw within that step
Words = tuple[np.uint64, np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)


@inlined
def mix(z: np.uint64) -> np.uint64:
    """Return SplitMix64's hash of a 64-bit word."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def key_words(key: Key, lane: int) -> Words:
    """Return the two 64-bit words that identify a random stream.

    `key` is (seed, time step and purpose, draw number). Each integer `lane` gives an independent
    stream from the same key, for example one for each state component.
    """
    first, second = np.uint64(0), _GOLDEN
    for part in (key[0], key[1], key[2], np.int64(lane)):
        first = mix(first + (np.uint64(part) + np.uint64(1)) * _GOLDEN)
        second = mix(second + first)
    return first, second


@inlined
def bits_at(words: Words, index: int) -> np.uint64:
    """Return the 64 random bits at position `index` of a counter-based random stream.

    `words` is the pair of 64-bit integers that identifies the random stream.
    """
    return mix(mix(words[0] + np.uint64(index) * _GOLDEN) ^ words[1])


@inlined
def _open_unit(bits: np.uint64) -> float:
    """Return a uniform number strictly between 0 and 1, made from the top 52 random bits."""
    return np.uint64((bits >> np.uint64(12)) | _ONE_BITS).view(np.float64) - (1.0 - 2.0**-53)


@inlined
def uniform_at(words: Words, index: int) -> float:
    """Return the uniform draw at position `index` of a stream, strictly between 0 and 1.

    `words` is the pair of 64-bit integers that identifies the random stream.
    """
    return _open_unit(bits_at(words, index))


@inlined
def normal_pair(words: Words, pair: int) -> tuple[float, float]:
    """Return the standard normal draws numbered 2 * pair and 2 * pair + 1 of a stream.

    `words` is the pair of 64-bit integers that identifies the random stream.
    """
    return _box_muller(-2.0 * log(uniform_at(words, 2 * pair)), bits_at(words, 2 * pair + 1))


@inlined
def _box_muller(squared_radius: float, bits: np.uint64) -> tuple[float, float]:
    """Return two standard normals by Box-Muller, from a squared radius and bits for the angle.

    The angle is drawn within one quadrant, and two spare bits choose the quadrant.
    """
    radius = math.sqrt(squared_radius)
    sine, cosine = sine_cosine((_open_unit(bits) - 0.5) * (math.pi / 2))
    radius = -radius if bits & np.uint64(1) else radius
    swap = (bits & np.uint64(2)) != 0
    return radius * (sine if swap else cosine), radius * (cosine if swap else sine)


@lean_kernel
def fill_normal(words: Words, start: int, out: Floats) -> None:
    """Fill `out` with the standard normals numbered start, start + 1, ... of the stream `words`.

    `start` must be even. The values equal those of `normal_pair`. Three short loops run faster than
    one long one.
    """
    radii, angles = stack_reals(), stack_integers()
    for first in range(0, len(out), 2 * STACK_ROOM):
        part = out[first : first + 2 * STACK_ROOM]
        pairs = len(part) // 2
        padded = (pairs + 3) & -4  # a whole vector is quicker than the few values left over
        counter = words[0] + np.uint64(start + first) * _GOLDEN  # adding to it saves a product
        for j in range(padded):
            radii[j] = _open_unit(mix(mix(counter) ^ words[1]))
            angles[j] = mix(mix(counter + _GOLDEN) ^ words[1])
            counter += _GOLDEN + _GOLDEN
        for j in range(padded):
            radii[j] = -2.0 * log(radii[j])
        for j in range(pairs):
            part[2 * j], part[2 * j + 1] = _box_muller(radii[j], np.uint64(angles[j]))
    interleave_loops()
    if len(out) % 2:
        out[-1] = normal_pair(words, (start + len(out)) // 2)[0]


@kernel
def normals(start: int, stop: int, key: Key, out: Floats) -> None:
    """Fill `out[start:stop]` with standard normal draws seeded by `key`. `start` must be even.

    Each draw depends only on `key` and its index, so threads can fill separate ranges.
    """
    fill_normal(key_words(key, 0), start, out[start:stop])


@kernel
def uniforms(start: int, stop: int, key: Key, out: Floats) -> None:
    """Fill `out[start:stop]` with uniform draws on (0, 1), seeded by `key`.

    Each draw depends only on `key` and its index, so threads can fill separate ranges.
    """
    words, part = key_words(key, 0), out[start:stop]
    for i in range(len(part)):
        part[i] = uniform_at(words, start + i)
    interleave_loops()
