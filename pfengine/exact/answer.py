"""The distribution of the state at each step, from a method with no Monte Carlo error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pfengine.arrays import Floats
from pfengine.core.quantiles import checked_levels
from pfengine.errors import FilterError


@dataclass(frozen=True, eq=False)
class Answer:
    """The state's marginal distributions at each step, and the log-likelihood.

    The marginals are Gaussian. A subclass with other marginals overrides `quantiles` and `density`.
    """

    method: str  # as shown to a user: "Kalman filter"
    mean: Floats  # (T, state components)
    variance: Floats
    cumulative_log_likelihood: Floats

    @property
    def log_likelihood(self) -> float:
        return float(self.cumulative_log_likelihood[-1])

    def quantiles(self, levels: Sequence[float]) -> Floats:
        """Return the marginal quantiles, with shape (T, levels, state components)."""
        scores = ndtri(checked_levels(levels))
        return self.mean[:, None] + scores[:, None] * np.sqrt(self.variance)[:, None]

    def density(self, t: int, component: int, points: Floats) -> Floats:
        """Return the marginal density of one state component at step t, evaluated at `points`.

        For a discrete component, return the probabilities of those values.
        """
        mean, variance = self.mean[t, component], max(self.variance[t, component], 1e-300)
        return np.exp(-0.5 * (points - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)


def checked_log_density(method: str, t: int, logs: Floats) -> Floats:
    """Return the log-densities that a model's method gave, or raise if any is NaN or +inf."""
    if not logs.max() < np.inf:
        raise FilterError(
            f"{method} returned {'NaN' if np.isnan(logs).any() else '+inf'} at t = {t}."
        )
    return logs
