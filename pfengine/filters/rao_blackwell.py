"""The Rao-Blackwellised filter: each particle is a Kalman filter."""

import math

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.streams import Stream
from pfengine.core.weights import gather
from pfengine.errors import FilterError
from pfengine.filters.base import Filter, Move, Setup, selected
from pfengine.models.marginal import draw_gaussians


class RaoBlackwell(Filter):
    """Samples the non-Gaussian part, and runs a Kalman filter per particle for the rest (RBPF)."""

    name = "rao-blackwell"
    needs = ("kalman_step",)

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        parents = None
        if previous is not None:
            assert previous.variances is not None
            parents = selected(previous.states, ancestors), selected(previous.variances, ancestors)
        y = setup.observations[t]
        means, variances, logs = setup.model.kalman_step(t, parents, y, count, rng)
        if not math.isfinite(variances.max()):
            raise FilterError(f"A Kalman variance overflowed at t = {t}. Check the parameters.")
        return Move(means, logs, variances=variances)

    def draw_states(self, cloud: Cloud, chosen: Indices, rng: Stream) -> Floats:
        assert cloud.variances is not None
        return draw_gaussians(gather(cloud.states, chosen), gather(cloud.variances, chosen), rng)

    def methods_called(self, setup: Setup, t: int) -> tuple[str, str]:
        return "kalman_step", "kalman_step"
