"""The branching filters of Kouritzin (2017), in which the number of particles is random."""

import math
from typing import ClassVar

import numpy as np

from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.errors import FilterError, ZeroLikelihood
from pfengine.filters.base import Filter, Selection, Setup, observation_text
from pfengine.kernels import branching as kernels
from pfengine.kernels.resampling import ancestors_from_counts
from pfengine.models.base import ignore_float_errors

_LARGEST_LOG_RATIO = 600.0  # keeps both ends of the band finite and positive


class Branching(Filter):
    """Base class of the branching filters, which resample only particles of extreme weight.

    With A = 1 / (target count), a particle whose weight W is in the band (A / r, r A) is kept as it
    is. Any other has W / A offspring on average, each of weight A.
    """

    uses_resampler = False
    stratified: ClassVar[bool] = True  # whether the roundings share one set of strata
    max_growth = Parameter(
        50.0, "the run stops if N would pass this multiple of its target", at_least=1, at_most=1000
    )

    def ratio(self, cloud: Cloud) -> float:
        """Return r, such that a particle of weight between 1 / (r N) and r / N is not resampled."""
        raise NotImplementedError

    def keep_band(self, cloud: Cloud, count: int) -> tuple[float, float]:
        # A wide band could ignore a new target for ever, so then every particle branches.
        ratio = self.ratio(cloud) if count == cloud.target_count else 1.0
        return 1 / count / ratio, ratio / count

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        weights, total = previous.weighting, previous.weighting.total
        low, high = (edge * total for edge in self.keep_band(previous, count))
        offspring = np.empty(previous.n_particles, np.int32)
        branched, size = kernels.offspring_counts(
            weights.relative, count / total, low, high, self.stratified, rng.key(), offspring
        )
        if not 0 < size <= self.max_growth * count:
            kind = FilterError if size else ZeroLikelihood
            raise kind(self._population_failure(setup, previous, size, count))
        logs = weights.normalised_logs()
        if not branched:
            return None, logs
        ancestors, average_log = ancestors_from_counts(offspring), -math.log(count)
        return ancestors, kernels.inherited_logs(
            weights.relative, logs, low, high, average_log, ancestors
        )

    def _population_failure(self, setup: Setup, previous: Cloud, size: int, count: int) -> str:
        """Return the error message for a population that died out or would grow too large.

        `size` is the number of offspring that branching gave the particles of `previous`, and
        `count` is the target number of particles.
        """
        y = observation_text(setup.observations[previous.t])
        when = f"at t = {previous.t + 1}, on branching after the observation {y}"
        if size == 0:
            return (
                f"The population died out {when}: none of its {previous.n_particles} particles "
                "left offspring. Use more particles."
            )
        return (
            f"The population would grow to {size:,} {when}: more than max_growth = "
            f"{self.max_growth:g} times the target of {count:,}. Narrow the band of weights that "
            "are kept, or raise max_growth."
        )


class CombinedBranching(Branching):
    """Branches only the extreme weights, with stratified draws that keep the count steady."""

    name = "branching-combined"
    r = Parameter(2.25, "weights within this factor of the average are kept", at_least=1)

    def ratio(self, cloud: Cloud) -> float:
        return self.r


class ResidualBranching(CombinedBranching):
    """Branches only the extreme weights, each by an independent draw."""

    name = "branching-residual"
    stratified = False


class DynamicBranching(Branching):
    """Combined branching whose band widens with the spread s of the log-weights: r = exp(c s^q)."""

    name = "branching-dynamic"
    c = Parameter(0.6, "factor in r = exp(c s^q)", at_least=0)
    q = Parameter(1.0, "power in r = exp(c s^q)", above=0)

    @ignore_float_errors
    def ratio(self, cloud: Cloud) -> float:
        logs = cloud.weighting.logs
        if not math.isfinite(spread := logs.std()):  # a weight of zero has no logarithm
            spread = logs[logs > -np.inf].std()
        return math.exp(np.fmin(self.c * spread**self.q, _LARGEST_LOG_RATIO)) if self.c else 1.0


class EffectiveBranching(Branching):
    """Combined branching whose band goes from c_eff to c_noneff as ESS / N falls from 1 to 0."""

    name = "branching-effective"
    c_eff = Parameter(1.0, "r when the weights are equal", at_least=1)
    c_noneff = Parameter(16.0, "r as the ESS nears zero", at_least=1)

    def ratio(self, cloud: Cloud) -> float:
        evenness = min(cloud.ess / cloud.n_particles, 1.0)
        return self.c_eff * evenness + self.c_noneff * (1 - evenness)
