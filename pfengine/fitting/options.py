"""The options of a fit, described once for Python, the command line and the dashboard."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pfengine.core.parameters import Parameter

if TYPE_CHECKING:
    from pfengine.filters import Filter
    from pfengine.fitting.result import Fit
    from pfengine.progress import Progress

METHODS = {
    "mle": "maximum likelihood, with profile intervals",
    "pmmh": "the posterior, by particle marginal Metropolis-Hastings",
    "smc2": "the posterior as the data arrive, and the model's evidence",
}
CHAINS = Parameter(4, "starts, chains or populations", at_least=1, at_most=1000)
DRAWS = Parameter(1000, "draws in each chain or population", at_least=10, at_most=10**7)
WARM_UP = Parameter(500, "iterations in which pmmh adapts", at_least=0, at_most=10**7)
MAX_PARTICLES = Parameter(10_000, "the largest N to choose", at_least=1, at_most=10**9)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `pfengine.fit` other than the model and the data. See there for each."""

    estimate: Sequence[str] | None
    method: str
    priors: Mapping[str, Any] | None
    seed: int
    chains: int
    draws: int | None
    warm_up: int
    particles: int | None
    max_particles: int
    exact: bool | None
    compile: bool
    filter: str | Filter
    resampler: str
    ess_threshold: float
    drop_overflow: bool
    workers: int
    scheduler: str | None
    resume: str | os.PathLike[str] | None
    progress: Progress | None
    watch: Callable[[Fit], None] | None

    def run_keywords(self) -> dict[str, Any]:
        """Return the options that configure each particle filter, as keywords for `Run`."""
        return {
            "filter": self.filter,
            "resampler": self.resampler,
            "ess_threshold": self.ess_threshold,
            "drop_overflow": self.drop_overflow,
            "seed": self.seed,
        }

    def precise_count(self, count: int) -> int:
        """Return the larger number of particles to use for a fit's final likelihood estimates.

        It is four times `count`, the number used in the search, capped at `max_particles` but never
        below `count`.
        """
        return max(min(4 * count, self.max_particles), count)
