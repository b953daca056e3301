"""A rule that chooses each step's N from a small pilot run of that step, called a rehearsal."""

import copy
import math

import numpy as np

from pfengine.adaptive.ranks import RankTest
from pfengine.adaptive.rules import BoundedRule
from pfengine.arrays import with_room
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.errors import FilterError
from pfengine.filters.base import Filter, Setup

_FIRST_SHARE = 1 / 8  # the first rehearsal's size, as a share of the target ESS
_TRUSTED_SHARE = 1 / 5  # the ESS at which a rehearsal is trusted, as a share of that size
_GROWTH = 3


class RehearsedTest(RankTest):
    """A `RankTest` that can also make small pilot runs of the next filter step, to choose its N.

    `rehearsed[t]` counts the particles spent on pilot runs of step t.
    """

    def __init__(
        self, setup: Setup, filter: Filter, draws: int, window: int, fresh_draws: bool
    ) -> None:
        super().__init__(setup, filter, draws, window, fresh_draws)
        self.rehearsed = np.zeros(len(setup.observations), np.int64)
        self._seeds: dict[int, int] = {}

    def make_room(self, steps: int) -> None:
        super().make_room(steps)
        self.rehearsed = with_room(self.rehearsed, steps)

    def rehearse(self, cloud: Cloud, count: int) -> float:
        """Return the ESS of a pilot run of the step after `cloud`, with `count` particles.

        Return 0 if the pilot run fails. `count` is added to that step's entry in `rehearsed`. The
        random numbers are not those of the real step, so the likelihood estimate stays unbiased.
        """
        setup = copy.copy(self.setup)
        if count not in self._seeds:
            words = np.random.SeedSequence([setup.seed, count]).generate_state(1, np.uint64)
            self._seeds[count] = int(words[0]) >> 1
        setup.seed = self._seeds[count]
        self.rehearsed[cloud.t + 1] += count
        try:
            return self.filter.step(setup, cloud, count).ess
        except FilterError:  # too few particles, or a fault that the real step will report
            return 0.0


class Rehearsal(BoundedRule):
    """Tries each step on a few particles, and picks the N that should give the target ESS.

    A filter loses track at one surprising observation, and by the time that ranks show it the
    harm is done. So N rises at once, before that step is taken, and falls gradually after it.
    The ranks are reported, and decide nothing.
    """

    name = "rehearsal"
    target_ess = Parameter(250, "the ESS that each step aims at", at_least=1, at_most=10**8)
    fall = Parameter(0.5, "N keeps at least this share from step to step", at_least=0, at_most=1)
    _test = RehearsedTest

    def next_count(self, test: RankTest, previous: Cloud | None, cloud: Cloud) -> int:
        count = super().next_count(test, previous, cloud)
        return (
            self.on_arrival(test, cloud, count) if cloud.t + 1 < len(test.setup.observed) else count
        )

    def on_arrival(self, test: RankTest, cloud: Cloud, count: int) -> int:
        assert isinstance(test, RehearsedTest)
        test.rehearsed[cloud.t + 1] = 0  # this step may be a replay
        if not test.setup.observed[cloud.t + 1]:
            return count
        return self.bounded_with_hysteresis(
            max(self._needed_particles(test, cloud), math.ceil(self.fall * count)), count
        )

    def _needed_particles(self, test: RehearsedTest, cloud: Cloud) -> int:
        """Return the N that should give the target ESS at the next step, judging by pilot runs.

        `test` makes the pilot runs, starting from the current particles `cloud`. An ESS near 1
        shows only that the pilot was too small, so a larger one follows. The result is at most
        `max_particles`.
        """
        if self.target_ess >= self.max_particles:
            return self.max_particles
        size = max(round(_FIRST_SHARE * self.target_ess), 8)
        trusted = _TRUSTED_SHARE * size
        while True:
            ess = test.rehearse(cloud, size)
            needed = round(self.target_ess * size / max(ess, 1.0))
            if ess >= trusted or needed >= self.max_particles:
                return min(needed, self.max_particles)
            size *= _GROWTH
            if size > self.max_particles:
                return self.max_particles
