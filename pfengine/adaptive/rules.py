"""Rules that turn the rank test into a number of particles."""

from typing import ClassVar

import numpy as np

from pfengine.adaptive.ranks import TRANSITION_FILTERS, RankTest
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Configurable, Parameter
from pfengine.errors import InputError
from pfengine.filters.base import Filter, Setup

_KEPT_SHARE = 0.8  # changing N forces resampling, so N falls only to this share or lower


class Rule(Configurable):
    """Base class of the rules that adapt N. A run's state is kept in its `RankTest`, not here."""

    needs: ClassVar[tuple[str, ...]] = ("sample_observation",)
    draws = Parameter(7, "fictitious observations a step (K)", at_least=1, at_most=100)
    window = Parameter(20, "ranks in each test (W)", at_least=2, at_most=10_000)
    draw_from = Parameter(
        "fresh",
        "the states behind those observations: fresh ones, or the filter's moved particles",
        choices=("fresh", "moved"),
    )
    _test: ClassVar[type[RankTest]] = RankTest

    def start(self, setup: Setup, filter: Filter) -> RankTest:
        """Return a new rank test for one run, after checking that the model and filter suit it."""
        if missing := setup.model.lacks(*self.needs):
            raise InputError(f"The {self.name} rule needs {missing}.")
        if self.draw_from == "moved" and not isinstance(filter, TRANSITION_FILTERS):
            raise InputError(
                "draw_from=moved needs particles that were moved without a look at the "
                f"observation, which the {filter.name} filter does not have. Use draw_from=fresh."
            )
        return self._test(setup, filter, self.draws, self.window, self.draw_from == "fresh")

    def next_count(self, test: RankTest, previous: Cloud | None, cloud: Cloud) -> int:
        """Record the rank of the latest observation in `test`, and return the next step's N.

        `cloud` holds the particles of the step just taken, and `previous` those of the step before
        (None at t = 0). This base version leaves N unchanged.
        """
        test.record(previous, cloud)
        return cloud.target_count

    def on_arrival(self, test: RankTest, cloud: Cloud, count: int) -> int:
        """Return the next step's N, revised once that step's observation is known.

        `count` is the N planned so far, `cloud` holds the particles before that step, and `test` is
        the run's state. This base version returns `count`.
        """
        return count


class Monitor(Rule):
    """Reports p-values and leaves N alone."""

    name = "monitor"


class BoundedRule(Rule):
    """A rule that moves N within limits."""

    min_particles = Parameter(16, "N is never lowered below this", at_least=1)
    max_particles = Parameter(32_768, "N is never raised above this", at_least=1, at_most=10**8)

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        if self.min_particles > self.max_particles:
            raise InputError(
                f"min_particles ({self.min_particles}) must be at most "
                f"max_particles ({self.max_particles})."
            )

    def bounded(self, wanted: int, count: int) -> int:
        """Return the proposed N, `wanted`, clipped to `min_particles` and `max_particles`.

        If the current N, `count`, is outside those limits, they are widened to include it.
        """
        return max(min(wanted, max(self.max_particles, count)), min(self.min_particles, count))

    def bounded_with_hysteresis(self, wanted: int, count: int) -> int:
        """Return the next N: `wanted` clipped to the limits, or the current N, `count`.

        `count` is kept if `wanted` is only slightly below it, so that N does not jitter.
        """
        return count if _KEPT_SHARE * count < wanted <= count else self.bounded(wanted, count)


class ChiSquare(BoundedRule):
    """Doubles N after a low p-value and halves it after a high one (Elvira et al. 2017)."""

    name = "chi-square"
    p_low = Parameter(0.3, "N doubles at or below this p-value", at_least=0, at_most=1)
    p_high = Parameter(0.7, "N halves at or above this p-value", at_least=0, at_most=1)

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        if self.p_low >= self.p_high:
            raise InputError(f"p_low ({self.p_low:g}) must be below p_high ({self.p_high:g}).")

    def next_count(self, test: RankTest, previous: Cloud | None, cloud: Cloud) -> int:
        count = cloud.target_count
        return self.decide(test.p_values[cloud.t], count) if test.record(previous, cloud) else count

    def decide(self, p_values: np.ndarray, count: int) -> int:
        """Return the next N, given the current N, `count`, and the rank test's p-values.

        There is a p-value for each observed component. N doubles if any is at most `p_low`, and
        otherwise halves if any is at least `p_high`, within the limits on N. Otherwise it stays.
        """
        if (p_values <= self.p_low).any():
            return self.bounded(2 * count, count)
        if (p_values >= self.p_high).any():
            return self.bounded(count // 2, count)
        return count
