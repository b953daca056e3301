"""Metropolis-Hastings proposals and resampling for parameter points."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.resampling import RESAMPLERS
from pfengine.core.streams import SELECT, Stream
from pfengine.core.weights import Weights
from pfengine.fitting.likelihood import Rng, new_seed

_DEGREES_OF_FREEDOM = 5  # tails heavier than the posterior's, or a chain would stick in them
_RANDOM_WALK_SCALE = 2.2  # times the posterior's standard deviation, over the root of the dimension


class Proposal:
    """A Gaussian random-walk proposal, and an independent Student t proposal, of the same shape.

    The independent proposal mixes fast if the posterior is near that shape. The random walk works
    for any posterior.
    """

    def __init__(self, centre: Floats, axes: Floats, step_scale: float = 1.0) -> None:
        self._centre, self._axes, self._inverse = centre, axes, np.linalg.inv(axes)
        self._step = step_scale * _RANDOM_WALK_SCALE / math.sqrt(len(centre)) * axes

    def draw(self, z: Floats, independent: bool, rng: Rng) -> tuple[Floats, float]:
        """Return a proposed point, and the Hastings correction log q(z | new) - log q(new | z).

        If `independent` is true, the parameter vector is drawn from the Student t, whatever the
        current point z. Otherwise it is a Gaussian random-walk step from z, and the correction is
        0.
        """
        noise = rng.standard_normal(len(z))
        if not independent:
            return z + self._step @ noise, 0.0
        noise /= math.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM) / _DEGREES_OF_FREEDOM)
        old = self._inverse @ (z - self._centre)
        ratio = (_DEGREES_OF_FREEDOM + noise @ noise) / (_DEGREES_OF_FREEDOM + old @ old)
        return self._centre + self._axes @ noise, (_DEGREES_OF_FREEDOM + len(z)) / 2 * math.log(
            ratio
        )


def accepts(log_ratio: float, rng: Rng) -> bool:
    """Return whether a Metropolis-Hastings move is accepted. A ratio of NaN is rejected."""
    return bool(-rng.standard_exponential() < log_ratio)


def mean_and_covariance(points: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the weighted mean and covariance of points that are given as rows."""
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    return np.average(points, axis=0, weights=weights), covariance


def cholesky_factor(covariance: Floats) -> np.ndarray:
    """Return the Cholesky factor of a covariance, with a little jitter in case it is singular."""
    floor = 1e-9 * covariance.diagonal() + 1e-20
    return np.linalg.cholesky(covariance + np.diag(floor))


def systematic_ancestors(log_weights: Floats, rng: Rng) -> Indices:
    """Return ancestor indices for weighted parameter points, by systematic resampling."""
    stream = Stream(new_seed(rng), SELECT, 0)
    return RESAMPLERS["systematic"](Weights(log_weights), len(log_weights), stream)
