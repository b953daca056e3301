"""Gamma, binomial and von Mises draws for a block of particles with their own parameters.

`out[i]` depends on the stream, on `start + i` and on its own parameters, and on nothing else: each
attempt of a rejection method has a stream of its own. All particles make an attempt together, in
a loop that vectorises, and those rejected are packed for the next. A kernel returns False, and
leaves `out` undefined, if any parameter is invalid or there are more than `LONGEST` draws.
"""

import math
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.elementary import exp, log, polynomial
from pfengine.kernels.intrinsics import STACK_ROOM, interleave_loops, stack_integers, stack_reals
from pfengine.kernels.jit import inlined, inner_kernel, lean_kernel
from pfengine.kernels.random import Words, mix, normal_pair, uniform_at

LONGEST = STACK_ROOM  # draws in one call
LARGEST_MEAN = 9e18
MOST_TRIALS = 2.0**130  # so many that the binomial equals a Poisson to float precision
_REJECTED = -1.0
_ATTEMPTS = 100  # each succeeds more often than not, so no draw needs them all
_INVERTED_BELOW = 36.0  # the mean at which rejection becomes the quicker
_TERMS_A_PASS = 8
_MOST_TERMS = 128
# Rounding must not leave the probabilities' sum under a uniform, so they are raised by this factor.
_SURPLUS = 1 + 2.0**-42
# Alternate terms of atanh(z) / z for z <= 1/3, highest power first: two chains run side by side.
_ATANH_EVEN = tuple(1 / (4 * k + 1) for k in range(7, -1, -1))
_ATANH_ODD = tuple(1 / (4 * k + 3) for k in range(7, -1, -1))


@inlined
def _substream(words: Words, number: int) -> Words:
    """Return the identifier of independent random stream `number`, derived from stream `words`.

    A stream is identified by a pair of 64-bit integers.
    """
    return words[0], mix(words[1] + np.uint64(number))


@inlined
def _log1p(x: float) -> float:
    """Return log(1 + x), accurate near 0, for finite x > -1."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@inner_kernel
def _store_draws(drawn: Any, waiting: Any, count: int, out: Any) -> int:
    """Copy one round of rejection sampling to `out`, and return how many draws were rejected.

    For j < count, `drawn[j]` is the draw for particle `waiting[j]`, or -1 if it was rejected. The
    rejected particles' indices are moved to the front of `waiting`, for the next round.
    """
    left = 0
    for j in range(count):
        i = waiting[j]
        out[i] = drawn[j]
        waiting[left] = i
        left += drawn[j] == _REJECTED
    return left


@lean_kernel
def fill_gamma(words: Words, start: int, shape: Floats, out: Floats) -> bool:
    """Fill `out` with gamma draws of scale 1 (Marsaglia and Tsang 2000). A shape of 0 gives 0.

    `shape` has a value for each draw. `words` identifies the random stream, and `start` is the
    index of the first particle, which fixes its place in the stream. Return True, or False if a
    shape is negative or not finite or there are more than `LONGEST` draws.
    """
    count = size = len(out)
    waiting, drawn = stack_integers(), stack_reals()
    valid, any_small = size <= LONGEST, False
    for i in range(min(size, LONGEST)):
        waiting[i] = i
        valid &= (shape[i] >= 0) & (shape[i] < math.inf)
        any_small |= shape[i] < 1
    if not valid:
        return False
    for attempt in range(1, _ATTEMPTS):
        for_normal, for_test = _substream(words, 2 * attempt), _substream(words, 2 * attempt + 1)
        for j in range(count):
            drawn[j] = shape[waiting[j]]
        for j in range(count):
            index = start + waiting[j]
            d = drawn[j] + (2 / 3 if drawn[j] < 1 else -1 / 3)
            z = normal_pair(for_normal, index)[0]
            w = z / (3.0 * math.sqrt(d))
            bound = 0.5 * z * z + d * (3.0 * (_log1p(w) - w) - w * w * (3.0 + w))
            accepted = (w > -1) & (log(uniform_at(for_test, index)) < bound)
            drawn[j] = d * (1.0 + w) * (1.0 + w) * (1.0 + w) if accepted else _REJECTED
        count = _store_draws(drawn, waiting, count, out)
        if count == 0:
            break
    if any_small:  # these were drawn at shape + 1
        for i in range(size):
            power = log(uniform_at(words, start + i)) / abs(shape[i])
            out[i] *= exp(power if shape[i] < 1 else 0.0)
    return True


@inner_kernel
def _binomial_by_inversion(
    words: Words, start: int, size: int, trials: Any, p: Any, out: Any
) -> None:
    """Write Binomial(trials[i], p[i]) draws to `out[i]`, for i < size, by inverting the CDF.

    Only particles whose mean is under `_INVERTED_BELOW` are drawn, and the others get 0. `words`
    identifies the random stream, and `start` is the index of the first particle, which fixes its
    place in the stream.
    """
    remaining, term, odds, counts = stack_reals(), stack_reals(), stack_reals(), stack_integers()
    for i in range(size):
        remaining[i] = uniform_at(words, start + i)
    for i in range(size):
        chance = p[i] if trials[i] * p[i] < _INVERTED_BELOW else 0.0
        shared = chance / ((1.0 - chance) * (2.0 - chance))  # one division serves two ratios
        odds[i], z = shared * (2.0 - chance), shared * (1.0 - chance)
        square = z * z
        fourth = square * square
        series = polynomial(fourth, _ATANH_EVEN) + square * polynomial(fourth, _ATANH_ODD)
        term[i] = -2.0 * trials[i] * z * series  # log(1 - p) is -2 atanh(p / (2 - p))
    for i in range(size):
        term[i] = exp(term[i]) * _SURPLUS
        counts[i] = 0
    interleave_loops()
    for first in range(0, _MOST_TERMS, _TERMS_A_PASS):
        unfinished = 0
        for i in range(size):
            rest, mass, ratio, passed = remaining[i], term[i], odds[i], 0
            top = (trials[i] + 1.0) * ratio
            for k in range(1, _TERMS_A_PASS + 1):
                rest -= mass
                passed += rest > 0
                mass *= top * (1.0 / (first + k)) - ratio
            # A finished particle's terms would dwindle into subnormal numbers, which are slow.
            remaining[i], term[i] = rest, mass if rest > 0 else 0.0
            counts[i] += passed
            unfinished += rest > 0
        if unfinished == 0:
            break
    for i in range(size):
        out[i] = np.int32(counts[i])


@inlined
def _stirling_correction(z: float) -> float:
    """Return log Gamma(z) minus Stirling's approximation of it."""
    inverse = 1.0 / z
    return inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse * (1 / 1260)))


@inner_kernel
def _binomial_by_rejection(
    words: Words, start: int, size: int, trials: Any, p: Any, out: Any
) -> None:
    """Write Binomial(trials[i], p[i]) draws to `out[i]`, for each i < size with a large mean.

    Entries whose mean is under `_INVERTED_BELOW` are left alone. The method is BTRS, transformed
    rejection with a squeeze (Hörmann 1993). `words` identifies the random stream, and `start` is
    the index of the first particle, which fixes its place in the stream.
    """
    count = np.int64(0)
    waiting, undecided = stack_integers(), stack_integers()
    ns, ps, drawn, heights = stack_reals(), stack_reals(), stack_reals(), stack_reals()
    for i in range(size):
        waiting[count] = i
        count += trials[i] * p[i] >= _INVERTED_BELOW
    for attempt in range(1, _ATTEMPTS):
        for_place, for_test = _substream(words, 2 * attempt), _substream(words, 2 * attempt + 1)
        for j in range(count):
            ns[j], ps[j] = trials[waiting[j]], p[waiting[j]]
        for j in range(count):
            drawn[j] = uniform_at(for_place, start + waiting[j]) - 0.5
            heights[j] = uniform_at(for_test, start + waiting[j])
        for j in range(count):
            u, v, mean = drawn[j], heights[j], ns[j] * ps[j]
            spread = math.sqrt(mean * (1.0 - ps[j]))
            b = 1.15 + 2.53 * spread
            a = -0.0873 + 0.0248 * b + 0.01 * ps[j]
            edge = 0.5 - abs(u)
            steepness, narrowness = 1.0 / edge, 1.0 / b
            drawn[j] = np.floor((2.0 * a * steepness + b) * u + (mean + 0.5))
            height = v * (2.83 + 5.1 * narrowness) * spread / (a * steepness * steepness + b)
            heights[j] = 0.0 if (edge >= 0.07) & (v <= 0.92 - 4.2 * narrowness) else height
        undecided_count = np.int64(0)
        for j in range(count):
            out[waiting[j]] = drawn[j]
            undecided[undecided_count] = j
            undecided_count += heights[j] > 0
        for m in range(undecided_count):
            at = undecided[m]
            waiting[m], ns[m], ps[m] = waiting[at], ns[at], ps[at]
            drawn[m], heights[m] = drawn[at], heights[at]
        for j in range(undecided_count):
            n, chance, k = ns[j], ps[j], drawn[j]
            mode = np.floor((n + 1.0) * chance)
            gap = k - mode
            # log P(k) / P(mode), arranged so that nothing large cancels.
            bound = (
                gap * log(chance * (n - k + 1.0) / ((1.0 - chance) * (k + 1.0)))
                - (mode + 0.5) * _log1p(gap / (mode + 1.0))
                - (n - mode + 0.5) * _log1p(-gap / (n - mode + 1.0))
                + (_stirling_correction(mode + 1.0) - _stirling_correction(k + 1.0))
                + (_stirling_correction(n - mode + 1.0) - _stirling_correction(n - k + 1.0))
            )
            accepted = (k >= 0) & (k <= n) & (log(heights[j]) <= bound)
            drawn[j] = k if accepted else _REJECTED
        count = _store_draws(drawn, waiting, undecided_count, out)
        if count == 0:
            break


@lean_kernel
def fill_binomial(words: Words, start: int, count: Floats, p: Floats, out: Floats) -> bool:
    """Fill `out` with Binomial(count, p) draws, and return whether the parameters were valid.

    `count` and `p` have a value for each draw. `words` identifies the random stream, and `start` is
    the index of the first particle, which fixes its place in the stream. More than `LONGEST` draws
    also gives False.
    """
    size, small = len(out), 0
    trials, rarer, drawn = stack_reals(), stack_reals(), stack_reals()
    valid = size <= LONGEST
    for i in range(min(size, LONGEST)):
        n, chance = count[i], p[i]
        valid &= (n >= 0) & (n <= MOST_TRIALS) & (n == np.floor(n))
        valid &= (chance >= 0) & (chance <= 1) & (n * chance < LARGEST_MEAN)
        trials[i], rarer[i] = n, 1.0 - chance if chance > 0.5 else chance
        small += n * rarer[i] < _INVERTED_BELOW
    if not valid:
        return False
    if small:
        _binomial_by_inversion(words, start, size, trials, rarer, drawn)
    if small < size:
        _binomial_by_rejection(words, start, size, trials, rarer, drawn)
    for i in range(size):
        out[i] = trials[i] - drawn[i] if p[i] > 0.5 else drawn[i]
    return True


@lean_kernel
def fill_vonmises(words: Words, start: int, kappa: Floats, out: Floats) -> bool:
    """Fill `out` with von Mises draws of mean 0, and return whether `kappa` was valid.

    `kappa` has a concentration for each draw. `words` identifies the random stream, and `start` is
    the index of the first particle, which fixes its place in the stream. More than `LONGEST` draws
    also gives False. The rejection envelope is flat for a small kappa, and otherwise exp(-2 kappa
    angle² / pi²).
    """
    if len(out) > LONGEST:
        return False
    for i in range(len(out)):
        if not 0 <= kappa[i] < math.inf:
            return False
        for attempt in range(1, _ATTEMPTS):
            for_angle, for_test = _substream(words, 2 * attempt), _substream(words, 2 * attempt + 1)
            if kappa[i] < 0.5:
                z, angle = 0.0, math.pi * (2.0 * uniform_at(for_angle, start + i) - 1.0)
            else:
                z = normal_pair(for_angle, start + i)[0]
                angle = z * (math.pi / 2) / math.sqrt(kappa[i])
            bound = 0.5 * z * z - 2.0 * (kappa[i] * math.sin(angle / 2) ** 2)
            if abs(angle) <= math.pi and math.log(uniform_at(for_test, start + i)) < bound:
                out[i] = angle
                break
    return True


# Each distribution's kernel, and the error message for when it returns False.
LAWS = {
    "gamma": (fill_gamma, "a gamma draw needs a finite shape of at least 0"),
    "binomial": (fill_binomial, "a binomial draw needs a whole n >= 0, and p from 0 to 1"),
    "vonmises": (fill_vonmises, "a von Mises draw needs a finite kappa of at least 0"),
}
