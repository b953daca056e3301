"""The stochastic volatility model, as in Doucet and Johansen (2009)."""

import math

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.kernels.blocks import spread
from pfengine.kernels.elementary import LOG_TWO_PI, exp
from pfengine.kernels.jit import kernel
from pfengine.models.gaussian import GaussianTransition, autoregress, gaussian_log_density
from pfengine.parameters import Parameter
from pfengine.streams import Stream


@kernel
def _log_likelihood(
    start: int, stop: int, states: Floats, y: Floats, beta: float, out: Floats
) -> None:
    source, target = states[0, start:stop], out[start:stop]
    constant = -0.5 * LOG_TWO_PI - math.log(beta)
    # Inside the exponential, so that y = 0 never meets an infinite e^-x.
    log_half_square = 2 * math.log(abs(y[0]) / beta) - math.log(2.0)
    for i in range(len(target)):
        target[i] = constant - 0.5 * source[i] - exp(log_half_square - source[i])


class StochasticVolatility(GaussianTransition):
    """Returns whose log-variance follows an AR(1) process."""

    name = "stochastic-volatility"
    equations = (
        r"x_0 \sim \mathcal N(0, \sigma^2 / (1 - \alpha^2))",
        r"x_t = \alpha\, x_{t-1} + \sigma\, V_t",
        r"y_t = \beta\, e^{x_t / 2}\, W_t",
        r"V_t, W_t \sim \mathcal N(0, 1)",
    )
    state_names = ("log-volatility",)
    alpha = Parameter(0.91, "persistence of the log-volatility", above=-1, below=1)
    sigma = Parameter(1.0, "standard deviation of its step", above=0)
    beta = Parameter(0.5, "scale of the returns", above=0)

    @property
    def stationary_var(self) -> float:
        return self.sigma * self.sigma / (1 - self.alpha**2)

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return self.stationary_var**0.5 * rng.normal(1, n)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return autoregress(previous, self.alpha, self.sigma, rng)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        out = np.empty(states.shape[1])
        spread(_log_likelihood, len(out), states, y, self.beta, out)
        return out

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        return self.beta * np.exp(states / 2) * rng.normal(*states.shape)

    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return ndtr(y[0] / self.beta * np.exp(-states / 2))

    def log_initial(self, states: Floats) -> Floats:
        return gaussian_log_density(states, np.array([[self.stationary_var]]))

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        return self.alpha * previous

    def transition_cov(self) -> Floats:
        return np.array([[self.sigma * self.sigma]])
