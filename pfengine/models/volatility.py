"""The stochastic volatility model, as in Doucet and Johansen (2009)."""

import math

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels import volatility as kernels
from pfengine.kernels.blocks import spread
from pfengine.kernels.gaussian import move_autoregressive
from pfengine.models.base import BlockDraw, ignore_float_errors
from pfengine.models.block_kernels import NO_INPUTS, BlockKernels
from pfengine.models.conditioning import defensive_draw, log_sum
from pfengine.models.gaussian import GaussianTransition, autoregress, gaussian_log_density

# A block's Gaussian approximation has lighter tails than the target. A defensive mixture and a
# floor on the look-ahead keep the weights bounded.
_DEFENSIVE_SHARE = 0.03
_LOG_LOOK_AHEAD_FLOOR = math.log(0.01)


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
        out, beta = np.empty(states.shape[1]), np.array([self.beta])
        spread(kernels.weigh, len(out), t, beta, NO_INPUTS, y, states, out)
        return out

    def block_kernels(self) -> BlockKernels:
        parameters = np.array([self.alpha, self.sigma, self.beta])
        return BlockKernels(move_autoregressive, kernels.weigh, parameters)

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        out = np.empty(states.shape)
        kernels.observe(states, self.beta, rng.key(), out)
        return out

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return ndtr(y[0] / self.beta * np.exp(-states / 2))

    def log_initial(self, states: Floats) -> Floats:
        return gaussian_log_density(states, np.array([[self.stationary_var]]))

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        return self.alpha * previous

    def transition_cov(self, t: int = 1) -> Floats:
        return np.array([[self.sigma * self.sigma]])

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        previous, sd = self._start(previous, n)
        states, logs = np.empty((1, n)), np.empty(n)
        constants = self.alpha, sd, self.beta
        spread(kernels.propose, n, previous, constants, y, rng.key(), states, logs, cost=2)
        return states, logs

    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        out, constants = np.empty(previous.shape[1]), (self.alpha, self.sigma, self.beta)
        spread(kernels.look_ahead, len(out), previous, constants, y, out)
        return out

    @ignore_float_errors
    def propose_block(
        self, before: Floats | None, ys: Floats, n: int, rng: Stream, start: int = 0
    ) -> BlockDraw:
        """Return n weighted draws of consecutive states given their observations `ys`.

        `before` holds the states one step earlier, or is None at t = 0. The states are sampled
        forward in time, guided by Gaussian approximations to the likelihoods that all particles
        share.
        """
        before, sd = self._start(before, n)
        means, constants = self.alpha * before[0], (self.alpha, self.sigma, self.beta)
        own, later, modes = kernels.fit_block(
            ys[:, 0].copy(), means.mean(), means.var() + sd * sd, constants
        )
        states, logs = np.empty((len(ys), 1, n)), np.empty((len(ys), n))
        for s, (precision, information) in enumerate(own + later):
            states[s], logs[s] = defensive_draw(
                means, sd, precision, information, _DEFENSIVE_SHARE, rng
            )
            if not math.isnan(ys[s, 0]):
                logs[s] += self.log_likelihood(0, states[s], ys[s])
            means, sd = self.alpha * states[s, 0], self.sigma
        first, (precision, information) = states[0, 0], later[0]
        fitted = (first - modes[0]) * (information - 0.5 * precision * (first + modes[0]))
        look_ahead, tail = log_sum(fitted, _LOG_LOOK_AHEAD_FLOOR), logs[1:].sum(axis=0)
        return BlockDraw(states, logs[0] + tail, look_ahead, tail - look_ahead)

    def _start(self, previous: Floats | None, n: int) -> tuple[Floats, float]:
        """Return the previous states, and the standard deviation of the next state's noise.

        At t = 0, where `previous` is None, these are n zeros and the stationary standard deviation.
        """
        if previous is None:
            return np.zeros((1, n)), self.sigma / math.sqrt(1 - self.alpha**2)
        return previous, self.sigma
