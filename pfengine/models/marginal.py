"""Models in which a Kalman filter can integrate out part of the state."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.streams import Stream
from pfengine.models.base import EngineModel, ignore_float_errors


def draw_gaussians(means: Floats, variances: Floats, rng: Stream) -> Floats:
    return means + np.sqrt(variances) * rng.normal(*means.shape)


class ConditionallyGaussian(EngineModel):
    """A base class that derives `sample_initial` and the optimal proposal from `kalman_step`.

    A particle is a Gaussian with zero variance, so a draw after one Kalman step from it is
    distributed as p(x_t | x_{t-1}, y_t).
    """

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return self.propose(0, None, np.array([np.nan]), n, rng)[0]

    @ignore_float_errors
    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        points = None if previous is None else (previous, np.zeros(previous.shape))
        means, variances, logs = self.kalman_step(t, points, y, n, rng)
        return draw_gaussians(means, variances, rng), logs
