"""Kernels of the branching filters (Kouritzin 2017): offspring counts and their weights."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, key_words, uniform_at


@kernel
def _permuted_strata(count: int, key: Key) -> Indices:
    """Return a random permutation of 0..count-1, by Fisher-Yates, followed by one spare entry."""
    words, strata = key_words(key, 1), np.zeros(count + 1, np.int32)
    for j in range(count):
        other = np.uint64(min(int(uniform_at(words, j) * (j + 1)), j))
        strata[j] = strata[other]
        strata[other] = j
    return strata


@kernel
def offspring_counts(
    weights: Floats, scale: float, low: float, high: float, stratified: bool, key: Key, out: Indices
) -> tuple[int, int]:
    """Write each particle's number of offspring to `out`.

    A particle whose weight is in (low, high) has one. Any other branches: it has weight * scale
    offspring, rounded at random, with uniforms that are stratified across those particles if
    `stratified`. Return how many particles branched, and the size of the new population.
    """
    words, branching, total = key_words(key, 0), 0, 0
    for i in range(len(weights)):
        branching += (weights[i] <= low) | (weights[i] >= high)
    draws = np.empty(branching + 1)  # one spare, which a kept particle may read and ignore
    for j in range(len(draws)):
        draws[j] = uniform_at(words, j)
    if stratified and branching:
        strata = _permuted_strata(branching, key)
        for j in range(len(draws)):
            draws[j] = (strata[j] + draws[j]) / branching
    used = 0
    for i in range(len(weights)):
        branches, expected = (weights[i] <= low) | (weights[i] >= high), weights[i] * scale
        whole = int(expected)
        rounded = whole + (draws[np.uint64(used)] < expected - whole)
        out[i] = 1 + branches * (rounded - 1)
        used += branches
        total += out[i]
    return branching, total


@kernel
def inherited_logs(
    weights: Floats, logs: Floats, low: float, high: float, average_log: float, ancestors: Indices
) -> Floats:
    """Return the log weight of each offspring after a branching step.

    `ancestors` gives each offspring's parent. A parent whose entry in `weights` is in (low, high)
    did not branch, and passes on its entry in `logs`. All other offspring get `average_log`.
    """
    out = np.empty(len(ancestors))
    for j in range(len(out)):
        i = np.uint32(ancestors[j])
        own = logs[i]
        out[j] = own if (weights[i] > low) & (weights[i] < high) else average_log
    return out
