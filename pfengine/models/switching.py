"""A linear Gaussian model whose coefficients jump between two regimes."""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.models.base import ignore_float_errors
from pfengine.models.conditioning import kalman_update, log_sum
from pfengine.models.gaussian import DirectObservation, normal_log_density, variance_parameter
from pfengine.models.marginal import ConditionallyGaussian


class SwitchingLinear(DirectObservation, ConditionallyGaussian):
    """An AR(1) process that switches between a calm regime and a wild one."""

    name = "switching-linear"
    equations = (
        r"P(r_t = 1 \mid r_{t-1} = 0) = \text{to\_wild}",
        r"P(r_t = 0 \mid r_{t-1} = 1) = \text{to\_calm}",
        r"x_0 \sim \mathcal N(0, \text{prior\_var})",
        r"x_t = \rho\, x_{t-1} + \mathcal N(0, v_{r_t})",
        r"v_0 = \text{calm\_var},\ v_1 = \text{wild\_var}",
        r"y_t = x_t + \mathcal N(0, \text{obs\_var})",
    )
    state_names = ("x", "regime")
    discrete_components = {1: 2}  # noqa: RUF012
    rho = Parameter(0.95, "autoregressive coefficient")
    calm_var = variance_parameter(0.02, "variance of the state noise in regime 0")
    wild_var = variance_parameter(4.0, "variance of the state noise in regime 1")
    to_wild = Parameter(0.04, "chance of leaving regime 0 at a step", above=0, below=1)
    to_calm = Parameter(0.1, "chance of leaving regime 1 at a step", above=0, below=1)
    obs_var = variance_parameter(0.25, "variance of the observation noise")
    prior_var = variance_parameter(1.0, "variance of the first state")

    @property
    def _stationary_wild(self) -> float:
        return self.to_wild / (self.to_wild + self.to_calm)

    def _chance_of_wild(self, previous: Floats) -> Floats:
        return np.where(previous[1] > 0, 1 - self.to_calm, self.to_wild)

    @ignore_float_errors
    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        n = previous.shape[1]
        wild = rng.uniform(n) < self._chance_of_wild(previous)
        sd = np.where(wild, math.sqrt(self.wild_var), math.sqrt(self.calm_var))
        return np.array([self.rho * previous[0] + sd * rng.normal(n), wild])

    @ignore_float_errors
    def log_initial(self, states: Floats) -> Floats:
        chance = np.where(states[1] > 0, self._stationary_wild, 1 - self._stationary_wild)
        return np.log(chance) + normal_log_density(states[0], self.prior_var)

    @ignore_float_errors
    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        wild, chance = states[1] > 0, self._chance_of_wild(previous)
        variances = np.where(wild, self.wild_var, self.calm_var)
        step = normal_log_density(states[0] - self.rho * previous[0], variances)
        return step + np.log(np.where(wild, chance, 1 - chance))

    @ignore_float_errors
    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        predicted = self.rho * previous[0], self.calm_var, self.wild_var
        return self._weigh_regimes(*predicted, self._chance_of_wild(previous), y[0])[0]

    @ignore_float_errors
    def kalman_step(
        self, t: int, previous: tuple[Floats, Floats] | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats, Floats]:
        """Sample the regime given y_t, and apply the Kalman update for x_t.

        `previous` holds the n particles' means and variances, or is None at t = 0. Return the new
        means, variances and incremental log-weights. The regime is the second component, of
        variance 0.
        """
        if previous is None:
            means, chance = np.zeros(n), np.full(n, self._stationary_wild)
            if_calm = if_wild = np.full(n, self.prior_var)
        else:
            means, chance = self.rho * previous[0][0], self._chance_of_wild(previous[0])
            carried = self.rho * self.rho * previous[1][0]
            if_calm, if_wild = carried + self.calm_var, carried + self.wild_var
        logs, observed = np.zeros(n), not math.isnan(y[0])
        if observed:
            logs, chance = self._weigh_regimes(means, if_calm, if_wild, chance, y[0])
        wild = rng.uniform(n) < chance
        variances = np.where(wild, if_wild, if_calm)
        if observed:
            means, variances = kalman_update(means, variances, y[0], self.obs_var)
        return np.array([means, wild]), np.array([variances, np.zeros(n)]), logs

    def _weigh_regimes(
        self,
        means: Floats,
        if_calm: Floats | float,
        if_wild: Floats | float,
        chance: Floats,
        y: float,
    ) -> tuple[Floats, Floats]:
        """Return log p(y) and P(wild regime | y) for each particle.

        `means` is the predicted mean of x, `if_calm` and `if_wild` are its variance in each regime,
        and `chance` is the prior probability of the wild one.
        """
        calm = np.log1p(-chance) + normal_log_density(y - means, if_calm + self.obs_var)
        wild = np.log(chance) + normal_log_density(y - means, if_wild + self.obs_var)
        logs = log_sum(calm, wild)
        return logs, np.exp(wild - logs)
