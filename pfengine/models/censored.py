"""A linear Gaussian model seen through a threshold: the dynamic Tobit model."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.models.base import ignore_float_errors
from pfengine.models.conditioning import kalman_update
from pfengine.models.gaussian import (
    GaussianTransition,
    autoregress,
    normal_log_density,
    variance_parameter,
)
from pfengine.models.marginal import ConditionallyGaussian


class CensoredLinear(GaussianTransition, ConditionallyGaussian):
    """An AR(1) process whose sensor cannot read below a threshold.

    Any observation at or below the threshold counts as censored.
    """

    name = "censored-linear"
    equations = (
        r"x_0 \sim \mathcal N(0, \text{prior\_var})",
        r"x_t = \rho\, x_{t-1} + \mathcal N(0, \text{state\_var})",
        r"z_t = x_t + \mathcal N(0, \text{obs\_var})",
        r"y_t = \max(z_t, \text{threshold})",
    )
    measures = {0: 0}  # noqa: RUF012
    rho = Parameter(0.95, "autoregressive coefficient")
    state_var = variance_parameter(0.3, "variance of the state noise")
    obs_var = variance_parameter(0.3, "variance of the observation noise")
    threshold = Parameter(0.0, "the lowest value that the sensor reports")
    prior_var = variance_parameter(3.0, "variance of the first state")

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return autoregress(previous, self.rho, self.state_var**0.5, rng)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        return self._log_evidence(states[0], self.obs_var, y[0])

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        return np.maximum(autoregress(states, 1.0, self.obs_var**0.5, rng), self.threshold)

    def canonical_observation(self, t: int, y: Floats) -> Floats:
        return np.maximum(y, self.threshold)

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return ndtr((self.canonical_observation(t, y)[0] - states) / self.obs_var**0.5)

    @ignore_float_errors
    def log_initial(self, states: Floats) -> Floats:
        return normal_log_density(states[0], self.prior_var)

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        return self.rho * previous

    def transition_cov(self, t: int = 1) -> Floats:
        return np.array([[self.state_var]])

    @ignore_float_errors
    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        return self._log_evidence(self.rho * previous[0], self.state_var + self.obs_var, y[0])

    @ignore_float_errors
    def kalman_step(
        self, t: int, previous: tuple[Floats, Floats] | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats, Floats]:
        """Sample the uncensored z_t given y_t, and apply the Kalman update for x_t.

        z_t is the sensor's reading before censoring. `previous` holds the n particles' means and
        variances, or is None at t = 0. Return the new means, variances and incremental log-weights.
        """
        if previous is None:
            means, variances = np.zeros(n), np.full(n, self.prior_var)
        else:
            means = self.rho * previous[0][0]
            variances = self.rho * self.rho * previous[1][0] + self.state_var
        if math.isnan(y[0]):
            return means[None], variances[None], np.zeros(n)
        z, z_var = y[0], variances + self.obs_var
        logs = self._log_evidence(means, z_var, z)
        # a truncated normal, by the inverse CDF in logs for accuracy in the tail
        if z <= self.threshold:
            z = means + np.sqrt(z_var) * ndtri_exp(logs + np.log(rng.uniform(n)))
        means, variances = kalman_update(means, variances, z, self.obs_var)
        return means[None], variances[None], logs

    @ignore_float_errors
    def _log_evidence(self, means: Floats, variances: Floats | float, y: float) -> Floats:
        """Return the log-likelihood of y = max(z, threshold), where z ~ N(means, variances)."""
        if y <= self.threshold:
            return log_ndtr((self.threshold - means) / np.sqrt(variances))
        return normal_log_density(y - means, variances)
