"""The guided filter and the auxiliary particle filter (APF)."""

import math
from typing import ClassVar

import numpy as np

from pfengine.arrays import Indices
from pfengine.core.cloud import Cloud
from pfengine.core.streams import Stream
from pfengine.core.weights import Weights, gather
from pfengine.errors import FilterError
from pfengine.filters import overflow
from pfengine.filters.base import Filter, Move, Selection, Setup, selected
from pfengine.models.user import PlainModel


class Guided(Filter):
    """Moves particles by a proposal that has seen the observation, so weights stay more even."""

    name = "guided"
    needs: ClassVar[tuple[str, ...]] = ("propose",)

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        if not self._proposes(setup, t):
            return super().move(setup, t, previous, ancestors, count, rng)
        parents = None if previous is None else selected(previous.states, ancestors)
        return Move(*setup.model.propose(t, parents, setup.observations[t], count, rng))

    def methods_called(self, setup: Setup, t: int) -> tuple[str, str]:
        if self._proposes(setup, t):
            if not isinstance(setup.model, PlainModel):
                return "propose", "propose"
            if t:
                return "sample_proposal", "log_transition + log_likelihood - log_proposal"
            return "sample_initial_proposal", "log_initial + log_likelihood - log_initial_proposal"
        return super().methods_called(setup, t)

    def _proposes(self, setup: Setup, t: int) -> bool:
        """Return whether step t uses the model's proposal, and not its transition."""
        return setup.observed[t] and setup.model.proposes(t)


class Auxiliary(Guided):
    """Selects the particles that will suit the next observation, then moves them toward it (APF).

    The look-ahead is divided out again, so the cloud's weights are the filter's own. A model
    with no proposal moves by its transition.
    """

    name = "auxiliary"
    needs = ("look_ahead",)

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        t, weights = previous.t + 1, previous.weighting
        if not setup.observed[t]:
            return super().select(setup, previous, count, rng)
        log_look_ahead = setup.model.look_ahead(t, previous.states, setup.observations[t])
        first_stage = Weights(weights.logs + log_look_ahead)
        if not first_stage.finite:
            size = len(log_look_ahead)
            faulty = np.count_nonzero(~(log_look_ahead < np.inf))
            if faulty and not setup.drop_overflow:
                raise FilterError(
                    f"look_ahead returned NaN or +inf for {faulty} of {size} particles "
                    f"at t = {t}." + (f" {overflow.ADVICE}" if faulty < size else "")
                )
            # Only the likelihood may rule out every particle, and only the move may drop one.
            return super().select(setup, previous, count, rng)
        if not self.must_resample(setup, first_stage, count):
            return None, weights.normalised_logs()
        ancestors = setup.resampler(first_stage, count, rng)
        share = first_stage.log_total - weights.log_total
        carried = gather(log_look_ahead[None], ancestors)[0]
        return ancestors, np.subtract(share - math.log(count), carried, out=carried)
