"""The nonlinear growth model, whose observation cannot tell x from -x."""

import math

import numpy as np
from scipy.special import stdtr

from pfengine.arrays import Floats, Indices
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels.blocks import spread
from pfengine.kernels.elementary import log
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, fill_normal, key_words
from pfengine.models.base import ignore_float_errors
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.conditioning import defensive_draw
from pfengine.models.gaussian import (
    GaussianTransition,
    autoregress,
    gaussian_log_density,
    variance_parameter,
)

# The proposal's share of draws from the transition. It is large because the local Gaussian
# approximation misses the second mode, and outliers.
_DEFENSIVE_SHARE = 0.25


@inlined
def _mean(x: float, forcing: float) -> float:
    return x / 2 + 25 * x / (1 + x * x) + forcing


@kernel
def _drift(start: int, stop: int, previous: Floats, forcing: float, out: Floats) -> None:
    source, target = previous[0, start:stop], out[0, start:stop]
    for i in range(len(target)):
        target[i] = _mean(source[i], forcing)


@lean_kernel
def _move(
    start: int,
    stop: int,
    t: int,
    key: Key,
    parameters: Floats,
    inputs: Floats,
    previous: Floats,
    ancestors: Indices,
    states: Floats,
) -> int:
    source, chosen, target = previous[0], ancestors[start:stop], states[0, start:stop]
    forcing, noise_sd = 8 * math.cos(parameters[0] * t), parameters[1]
    fill_normal(key_words(key, 0), start, target)
    for i in range(len(target)):
        target[i] *= noise_sd  # a separate loop, to round exactly as `sample_transition` does
    for i in range(len(target)):
        target[i] += _mean(source[np.uint32(chosen[i])], forcing)
    return 0


@lean_kernel
def _weigh(
    start: int,
    stop: int,
    t: int,
    parameters: Floats,
    inputs: Floats,
    y: Floats,
    states: Floats,
    logs: Floats,
) -> int:
    source, target, seen = states[0, start:stop], logs[start:stop], y[0]
    scale, df = parameters[2], parameters[3]
    constant = (
        math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(scale * math.sqrt(df * math.pi))
    )
    curvature = 1 / (df * scale * scale)
    for i in range(len(target)):
        residual = seen - 0.05 * source[i] * source[i]
        target[i] = constant - (df + 1) / 2 * log(1 + curvature * residual * residual)
    return 0


class Growth(GaussianTransition):
    """A forced nonlinear map seen through its square, so the posterior often has two peaks."""

    name = "growth"
    equations = (
        r"x_0 \sim \mathcal N(0, \text{prior\_var})",
        r"x_t = \frac{x_{t-1}}{2} + \frac{25\, x_{t-1}}{1 + x_{t-1}^2} + V_t",
        r"V_t \sim \mathcal N(8 \cos \omega t, \text{state\_var})",
        r"y_t = x_t^2 / 20 + \text{obs\_scale} \cdot t_\text{df}",
    )
    default_steps = 100
    state_var = variance_parameter(2.0, "variance of the state noise")
    obs_scale = Parameter(1.0, "scale of the observation noise", above=0)
    df = Parameter(5.0, "degrees of freedom of the Student t noise", above=0, at_most=1e6)
    omega = Parameter(0.4, "frequency of the forcing")
    prior_var = variance_parameter(5.0, "variance of the first state")

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return self.prior_var**0.5 * rng.normal(1, n)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return autoregress(self.transition_mean(t, previous), 1.0, self.state_var**0.5, rng)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        return self.block_kernels().log_likelihood(t, states, y)

    def block_kernels(self) -> BlockKernels:
        parameters = [self.omega % math.tau, self.state_var**0.5, self.obs_scale, self.df]
        return BlockKernels(_move, _weigh, np.array(parameters))

    @ignore_float_errors
    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        noise = rng.generator().standard_t(self.df, states.shape)
        return self.observation_mean(t, states) + self.obs_scale * noise

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return stdtr(self.df, (y[0] - self.observation_mean(t, states)) / self.obs_scale)

    def log_initial(self, states: Floats) -> Floats:
        return gaussian_log_density(states, np.array([[self.prior_var]]))

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        out, phase = np.empty(previous.shape), self.omega % math.tau * t
        spread(_drift, previous.shape[1], previous, 8 * math.cos(phase), out)
        return out

    def transition_cov(self, t: int = 1) -> Floats:
        return np.array([[self.state_var]])

    @ignore_float_errors
    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        """Return draws and log-weights from a locally linearised proposal.

        The observation's mean x^2 / 20 is replaced by its chord from the predicted state to the
        nearer solution of x^2 / 20 = y. A quarter of the draws come from the transition instead,
        which bounds the weights. `previous` is None at t = 0.
        """
        means = np.zeros(n) if previous is None else self.transition_mean(t, previous)[0]
        variance = self.prior_var if previous is None else self.state_var
        roots = np.sign(means) * np.sqrt(20 * max(y[0], 0))
        precision = ((means + roots) / (20 * self.obs_scale)) ** 2 * (self.df + 1) / (self.df + 3)
        draws, logs = defensive_draw(
            means, variance**0.5, precision, precision * roots, _DEFENSIVE_SHARE, rng
        )
        return draws[None], logs + self.log_likelihood(t, draws[None], y)

    @ignore_float_errors
    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        """Return the APF's approximate log p(y_t | x_{t-1}), up to a constant.

        It is a Student t density, widened by the predictive variance of x^2 / 20.
        """
        squares, variance = self.transition_mean(t, previous)[0] ** 2, self.state_var
        width = self.obs_scale * self.obs_scale + variance * (squares + variance / 2) / 100
        residuals = y[0] - (squares + variance) / 20
        df = min(self.df, 5.0)  # lighter tails would allow very large second-stage weights
        return -0.5 * (np.log(width) + (df + 1) * np.log1p(residuals**2 / (df * width)))

    def can(self, ability: str) -> bool:
        return super().can(ability) and (ability != "observation_mean" or self.df > 2)

    def observation_mean(self, t: int, states: Floats) -> Floats:
        return states**2 / 20

    def observation_cov(self, t: int = 0) -> Floats:
        return np.array([[self.obs_scale * self.obs_scale * self.df / (self.df - 2)]])
