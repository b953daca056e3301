"""Block sampling (Doucet, Briers and Senecal 2006): the latest states are drawn afresh."""

import math

import numpy as np

from pfengine.arrays import Indices
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.core.weights import Weights
from pfengine.filters.base import Filter, Move, Selection, Setup, selected
from pfengine.models.base import ignore_float_errors


class BlockSampling(Filter):
    """Redraws the latest states given all their observations, so it seldom has to resample.

    Each step draws a block of the last L states afresh. Only the block's first state is final, and
    the next block is conditioned on it. The weight due to the other states is divided out before
    resampling, not after it, so the discarded states add no variance. In a linear model the
    incremental weight is the optimal p(y_t | y_{t-L+1:t-1}, x_{t-L}). `Cloud.memory` holds the
    latest block's `BlockDraw`.
    """

    name = "block"
    needs = ("propose_block",)
    lag = Parameter(4, "how many of the latest states are drawn (L)", at_least=1, at_most=50)

    @property
    def delay(self) -> int:
        return self.lag - 1

    @ignore_float_errors
    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        weights, block = previous.weighting, previous.memory
        if previous.t < self.delay:  # no anchor yet: the next block starts over, at a mass of 1
            ancestors = None if len(weights.logs) == count else setup.resampler(weights, count, rng)
            return ancestors, -math.log(count) - previous.log_mass
        anchors = weights
        if block.log_excess is not None:
            alive = weights.logs > -np.inf
            anchors = Weights(np.where(alive, weights.logs - block.log_excess, -np.inf))
        if not self.must_resample(setup, anchors, count):
            return None, anchors.logs - weights.log_total - block.look_ahead
        ancestors = setup.resampler(anchors, count, rng)
        share = anchors.log_total - weights.log_total - math.log(count)
        return ancestors, share - block.look_ahead[ancestors]

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        anchors = None
        if previous is not None and t >= self.lag:
            anchors = selected(previous.memory.states[0], ancestors)
        start = max(t - self.delay, 0)
        ys = setup.observations[start : t + 1]
        block = setup.model.propose_block(anchors, ys, count, rng, start)
        trail = block.states[:-1] if len(ys) > 1 else None
        return Move(block.states[-1], block.log_weights.copy(), trail, memory=block)

    def methods_called(self, setup: Setup, t: int) -> tuple[str, str]:
        return "propose_block", "propose_block"
