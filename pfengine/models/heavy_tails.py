"""Two models with Cauchy noise."""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels import cauchy as kernels
from pfengine.kernels.blocks import spread
from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.conditioning import log_sum
from pfengine.models.gaussian import autoregress, normal_log_density
from pfengine.models.maps import Landmark, Map


@ignore_float_errors
def _with_noise(centres: Floats, scale: float, rng: Stream) -> Floats:
    if rng.is_quasi:
        return centres + scale * np.tan(np.pi * (rng.uniform(*centres.shape) - 0.5))
    out: Floats = np.empty(centres.shape)
    spread(kernels.add_noise, out.shape[1], centres, scale, rng.key(), out)
    return out


def _log_density(residuals: Floats, scale: float) -> Floats:
    out = np.empty(len(residuals))
    spread(kernels.log_density, len(out), residuals, scale, out)
    return out


class CauchyObservation(EngineModel):
    """A base class for models that observe one number, `signal(x)`, with Cauchy noise."""

    obs_scale: Parameter[float]

    def signal(self, states: Floats) -> Floats:
        """Return the noise-free observation of each particle, of shape (1, particles)."""
        return states

    @ignore_float_errors
    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        return _log_density(y[0] - self.signal(states)[0], self.obs_scale)

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        return _with_noise(self.signal(states), self.obs_scale, rng)

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return np.arctan2(self.obs_scale, self.signal(states) - y[0]) / math.pi


class Cauchy(CauchyObservation):
    """An AR(1) process with Cauchy noise in state and observation: a jump, or an outlier?"""

    name = "cauchy"
    equations = (
        r"x_0 = \text{prior\_scale} \cdot V_0",
        r"x_t = \rho\, x_{t-1} + \text{state\_scale} \cdot V_t",
        r"y_t = x_t + \text{obs\_scale} \cdot W_t",
        r"V_t, W_t \sim \text{Cauchy}",
    )
    default_steps = 100
    default_particles = 5000
    error_clip = 30.0
    measures = {0: 0}  # noqa: RUF012
    rho = Parameter(0.95, "autoregressive coefficient")
    state_scale = Parameter(0.3, "scale of the state noise", above=0)
    obs_scale = Parameter(1.0, "scale of the observation noise", above=0)
    prior_scale = Parameter(1.0, "scale of the first state", above=0)

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return _with_noise(np.zeros((1, n)), self.prior_scale, rng)

    @ignore_float_errors
    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return _with_noise(self.rho * previous, self.state_scale, rng)

    def block_kernels(self) -> BlockKernels:
        parameters = np.array([self.rho, self.state_scale, self.obs_scale])
        return BlockKernels(kernels.move, kernels.weigh, parameters)

    def log_initial(self, states: Floats) -> Floats:
        return _log_density(states[0], self.prior_scale)

    @ignore_float_errors
    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        return _log_density(states[0] - self.rho * previous[0], self.state_scale)

    @ignore_float_errors
    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        """Return draws and log-weights from a mixture of the transition and the likelihood.

        Each draw is Cauchy, centred either on the predicted state or on y. The two are chosen in
        proportion to the masses that the posterior's two modes have when they are far apart.
        """
        centres = np.zeros(n) if previous is None else self.rho * previous[0]
        scale = self.prior_scale if previous is None else self.state_scale
        jump_chance = min(max(scale / (scale + self.obs_scale), 0.01), 0.99)
        jumps, noise = rng.uniform(n) < jump_chance, _with_noise(np.zeros((1, n)), 1.0, rng)
        states = np.where(jumps, y[0] + self.obs_scale * noise, centres + scale * noise)
        log_f, log_g = _log_density(states[0] - centres, scale), self.log_likelihood(t, states, y)
        log_q = log_sum(log_f + math.log1p(-jump_chance), log_g + math.log(jump_chance))
        return states, log_f + log_g - log_q

    @ignore_float_errors
    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        """Return log p(y_t | x_{t-1}) exactly: a sum of Cauchy noises is Cauchy."""
        return _log_density(y[0] - self.rho * previous[0], self.state_scale + self.obs_scale)


class RangeOnly(CauchyObservation):
    """A target in the plane, of which only the distance is seen: the posterior is a ring."""

    name = "range-only"
    equations = (
        r"\text{on each axis:}",
        r"p_t = \alpha\, p_{t-1} + v_{t-1} + \text{state\_scale} \cdot V_t",
        r"v_t = \rho\, v_{t-1} + \mathcal N(0, \text{velocity\_sd}^2)",
        r"y_t = \lVert p_t \rVert + \text{obs\_scale} \cdot W_t",
        r"V_t, W_t \sim \text{Cauchy}",
    )
    state_names = ("east", "north", "east velocity", "north velocity")
    observation_names = ("range",)
    world_map = Map(0, 1, landmarks=[Landmark((0, 0), range=0, name="sensor")], trail=12)
    default_steps = 50
    default_particles = 20_000
    error_clip = 1000.0
    alpha = Parameter(0.5, "persistence of the position")
    rho = Parameter(0.95, "persistence of the velocity")
    state_scale = Parameter(0.3, "scale of the position noise", above=0)
    velocity_sd = Parameter(1.0, "standard deviation of the velocity noise", above=0)
    obs_scale = Parameter(0.1, "scale of the observation noise", above=0)
    prior_scale = Parameter(10.0, "Cauchy scale of each first position", above=0)
    prior_sd = Parameter(5.0, "standard deviation of each first velocity", above=0)

    @ignore_float_errors
    def signal(self, states: Floats) -> Floats:
        return np.sqrt(states[:1] ** 2 + states[1:2] ** 2)

    @ignore_float_errors
    def sample_initial(self, n: int, rng: Stream) -> Floats:
        positions = _with_noise(np.zeros((2, n)), self.prior_scale, rng)
        return np.concatenate([positions, self.prior_sd * rng.normal(2, n)])

    @ignore_float_errors
    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        positions = _with_noise(self.alpha * previous[:2] + previous[2:], self.state_scale, rng)
        velocities = autoregress(previous[2:], self.rho, self.velocity_sd, rng)
        return np.concatenate([positions, velocities])

    def log_initial(self, states: Floats) -> Floats:
        return _log_noise(states[:2], self.prior_scale, states[2:], self.prior_sd)

    @ignore_float_errors
    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        jumps = states[:2] - self.alpha * previous[:2] - previous[2:]
        kicks = states[2:] - self.rho * previous[2:]
        return _log_noise(jumps, self.state_scale, kicks, self.velocity_sd)


@ignore_float_errors
def _log_noise(cauchy: Floats, scale: float, gaussian: Floats, sd: float) -> Floats:
    """Return each particle's joint log-density of two Cauchy and two Gaussian noise values.

    `cauchy` and `gaussian` have shape (2, particles). All are independent and centred on 0, with
    the given `scale` and `sd`.
    """
    normal = normal_log_density(gaussian / sd, 1.0).sum(axis=0) - 2 * math.log(sd)
    return normal + _log_density(cauchy[0], scale) + _log_density(cauchy[1], scale)
