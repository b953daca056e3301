"""Reconstructing a resampling step for plots: its weights, its points and the weights after."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.resampling import comb
from pfengine.core.streams import SELECT, Stream
from pfengine.core.weights import Weights
from pfengine.filters.base import Filter, Setup


@dataclass(frozen=True)
class Selected:
    """The parents' selection probabilities and the children's weights in one resampling step.

    They are `shares` and `carried`, and each sums to 1. `teeth` holds the points in 0..1 at which
    the cumulative weights were inverted, or None if the scheme has none.
    """

    # each parent's selection probability: its weight, or the APF's first-stage weight
    shares: Floats
    teeth: Floats | None  # the points in 0..1 at which the cumulative weights were inverted, if any
    carried: Floats  # each child's weight after resampling, before it moves


def selection_between(filter: Filter, setup: Setup, before: Cloud, after: Cloud) -> Selected:
    """Return the probabilities, uniform points and new weights of one resampling step.

    It is the step between the consecutive clouds `before` and `after`. Clouds store only ancestor
    indices, so the selection is repeated with the same random numbers. If that gives other
    ancestors, as for a recorded run, the probabilities are the weights of `before` and there are no
    points.
    """
    shares, teeth = before.weights, None

    def watched(weights: Weights, count: int, rng: Stream) -> Indices:
        nonlocal shares, teeth
        shares, teeth = weights.normalised(), comb(setup.resampler, count, copy(rng))
        return setup.resampler(weights, count, rng)

    watching = copy(setup)
    watching.resampler = watched
    rng = Stream(setup.seed, SELECT, after.t)
    ancestors, logs = filter.select(watching, before, after.target_count, rng)
    if not np.array_equal(ancestors, after.ancestors):  # type: ignore[arg-type]
        # A recording holds the ancestors, but not how they were drawn.
        shares, teeth, logs = before.weights, None, 0.0 if after.resampled else before.log_weights
    carried = np.exp(logs - np.max(logs)) * np.ones(after.n_particles)
    return Selected(shares, teeth, carried / carried.sum())
