"""The two filters that move particles by the transition alone."""

from pfengine.filters.base import Filter, Setup
from pfengine.weights import Weights


class Bootstrap(Filter):
    """Moves particles by the transition, weights them by the likelihood, and resamples."""

    name = "bootstrap"


class SequentialImportanceSampling(Filter):
    """Never resamples (unless N has to change), so one weight soon takes all."""

    name = "sis"
    uses_resampler = False

    def must_resample(self, setup: Setup, weights: Weights, count: int) -> bool:
        return len(weights.logs) != count
