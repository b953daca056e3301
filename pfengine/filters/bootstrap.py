"""The bootstrap filter (SIR) and sequential importance sampling (SIS), which use no proposal."""

from pfengine.arrays import Indices
from pfengine.core.cloud import Cloud
from pfengine.core.streams import MOVE, Stream
from pfengine.core.weights import Weights
from pfengine.filters.base import Filter, Move, Setup
from pfengine.models.block_kernels import kernels_of


class Bootstrap(Filter):
    """Moves particles by the transition, weights them by the likelihood, and resamples (SIR)."""

    name = "bootstrap"

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        kernels = setup.observed[t] and kernels_of(setup.model)
        if kernels and previous and ancestors is not None:
            y = setup.observations[t]
            states, weights = kernels.advance(t, previous.states, ancestors, y, rng.key())
            if weights.finite:  # otherwise repeat the step in Python, which names the fault
                return Move(states, weights.logs, weights=weights)
            rng = Stream(setup.seed, MOVE, t)
        return super().move(setup, t, previous, ancestors, count, rng)


class SequentialImportanceSampling(Filter):
    """Never resamples unless N has to change, so one weight soon takes all (SIS)."""

    name = "sis"
    uses_resampler = False

    def must_resample(self, setup: Setup, weights: Weights, count: int) -> bool:
        return len(weights.logs) != count
