"""Resampling schemes: (weights, count, stream) -> `count` ancestor indices, in rising order.

Particle i has count * W_i offspring on average. The genealogy relies on the order.
"""

from collections.abc import Callable

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.streams import Stream
from pfengine.core.weights import Weights
from pfengine.kernels import resampling as kernels
from pfengine.kernels.blocks import spread
from pfengine.kernels.jit import Kernel

Resampler = Callable[[Weights, int, Stream], Indices]


def _ancestors(scheme: Kernel, weights: Weights, count: int, rng: Stream) -> Indices:
    ancestors = np.empty(count, np.int32)
    scheme(weights.blockwise, weights.table, rng.key(), ancestors)
    return ancestors


def _shared_ancestors(scheme: Kernel, weights: Weights, count: int, rng: Stream) -> Indices:
    """Return `count` ancestor indices, with the resampling split over threads if N is large.

    `scheme` is a compiled resampler that handles one range of particles in each call.
    """
    ancestors, blockwise = np.empty(count, np.int32), weights.blockwise
    spread(scheme, len(blockwise), blockwise, weights.table, rng.key(), ancestors)
    return ancestors


def multinomial(weights: Weights, count: int, rng: Stream) -> Indices:
    """Independent draws: the simplest scheme and the noisiest.

    Return `count` ancestor indices in rising order.
    """
    return _ancestors(kernels.multinomial, weights, count, rng)


def residual(weights: Weights, count: int, rng: Stream) -> Indices:
    """Each particle keeps the whole part of its expected offspring; the rest is multinomial.

    Return `count` ancestor indices in rising order.
    """
    return _ancestors(kernels.residual, weights, count, rng)


def stratified(weights: Weights, count: int, rng: Stream) -> Indices:
    """One independent draw in each of N equal slices of the total weight.

    Return `count` ancestor indices in rising order.
    """
    return _shared_ancestors(kernels.stratified_range, weights, count, rng)


def systematic(weights: Weights, count: int, rng: Stream) -> Indices:
    """N evenly spaced points with one random offset.

    Return `count` ancestor indices in rising order.
    """
    return _shared_ancestors(kernels.systematic_range, weights, count, rng)


def ssp(weights: Weights, count: int, rng: Stream) -> Indices:
    """Srinivasan's sampling process: neighbours round their expected offspring in pairs.

    Return `count` ancestor indices in rising order.
    """
    return _ancestors(kernels.ssp, weights, count, rng)


def killing(weights: Weights, count: int, rng: Stream) -> Indices:
    """Each particle survives with its weight over the largest; the dead are drawn afresh.

    Return `count` ancestor indices in rising order. A particle survives with probability weight /
    largest weight, and multinomial draws replace the others.
    """
    ancestors = _ancestors(kernels.killing, weights, count, rng)
    rng.key()  # the kernel consumes two keys, so skip the second
    return ancestors


def comb(scheme: Resampler, count: int, rng: Stream) -> Floats | None:
    """Return the points in (0, 1) at which `scheme` inverts the cumulative weights, given `rng`.

    Return None for a scheme that does not work by inversion. The kernels never store these points;
    they are computed again here for plots.
    """
    if scheme is multinomial:
        sums = np.cumsum(-np.log(rng.uniform(count + 1)))
        return sums[:-1] / sums[-1]
    if scheme in (systematic, stratified):
        offsets = rng.uniform(1 if scheme is systematic else count)
        return (np.arange(1, count + 1) - offsets) / count
    return None


def draw_few(weights: Weights, count: int, rng: Stream) -> Indices:
    """Return `count` unsorted multinomial ancestor indices. Fast when `count` is far below N."""
    chosen = np.empty(count, np.int32)
    kernels.independent_draws(weights.blockwise, weights.table, rng.key(), chosen)
    return chosen


def draw_many(weights: Weights, count: int, rng: Stream) -> Indices:
    """Return `count` unsorted multinomial ancestor indices. Fast when `count` is N or more."""
    chosen = np.empty(count, np.int32)
    kernels.guided_draws(weights.relative, rng.key(), chosen)
    return chosen


RESAMPLERS: dict[str, Resampler] = {
    "multinomial": multinomial,
    "residual": residual,
    "stratified": stratified,
    "systematic": systematic,
    "ssp": ssp,
    "killing": killing,
}

# The kernel of each scheme, for the compiled loop over time steps.
KERNELS: dict[Resampler, Kernel] = {
    scheme: getattr(kernels, name) for name, scheme in RESAMPLERS.items()
}
