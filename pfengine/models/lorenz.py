"""The stochastic Lorenz 63 system, as used by Elvira, Miguez and Djuric (2017)."""

from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels.blocks import spread
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, fill_normal, key_words
from pfengine.models.base import numbered
from pfengine.models.gaussian import DirectObservation, variance_parameter
from pfengine.models.maps import Map

PRIOR_MEAN = np.array([-5.9165, -5.5233, 24.5723])
_BATCH = 256  # particles at a time, so that states and noise fit in the L1 cache


@kernel
def _euler_maruyama(
    start: int, stop: int, states: Floats, constants: tuple[float, ...], substeps: int, key: Key
) -> None:
    s, r, b, dt, noise_sd = constants
    words, buffer = key_words(key, 0), np.empty(3 * _BATCH)
    for first in range(start, stop, _BATCH):
        last = min(first + _BATCH, stop)
        size = last - first
        xs, ys, zs = states[0, first:last], states[1, first:last], states[2, first:last]
        noise = buffer[: 3 * size]
        dx, dy, dz = noise[:size], noise[size : 2 * size], noise[2 * size :]
        for substep in range(substeps):
            fill_normal(words, 3 * (first * substeps + substep * _BATCH), noise)
            for i in range(size):
                x, y, z = xs[i], ys[i], zs[i]
                xs[i] = x + dt * s * (y - x) + noise_sd * dx[i]
                ys[i] = y + dt * (x * (r - z) - y) + noise_sd * dy[i]
                zs[i] = z + dt * (x * y - b * z) + noise_sd * dz[i]


class Lorenz63(DirectObservation):
    """A chaotic flow in three dimensions, of which one or two are seen now and then."""

    name = "lorenz63"
    equations = (
        r"dx_1 = s\,(x_2 - x_1)\,dt + dV_1",
        r"dx_2 = (r x_1 - x_2 - x_1 x_3)\,dt + dV_2",
        r"dx_3 = (x_1 x_2 - b x_3)\,dt + dV_3",
        r"dV \sim \mathcal N(0, \text{diffusion}^2\, dt\, I)",
        r"y_t = x_{1:\text{observed}} + \mathcal N(0, \text{obs\_var}\, I)",
    )
    state_names = ("x1", "x2", "x3")
    default_particles = 1000
    observed = Parameter(1, "how many components are observed", at_least=1, at_most=3)
    substeps = Parameter(200, "Euler steps between observations", at_least=1, at_most=2000)
    obs_var = variance_parameter(0.5, "variance of the observation noise")
    diffusion = Parameter(1.0, "strength of the state noise", above=0)
    s = Parameter(10.0, "Prandtl number")
    r = Parameter(28.0, "Rayleigh number")
    b = Parameter(8 / 3, "aspect ratio")
    dt = Parameter(1e-3, "length of one Euler step", above=0)
    prior_var = variance_parameter(10.0, "variance of each first component")

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        self.observation_names = numbered("y", self.observed)

    @property
    def cost(self) -> int:
        return super().cost + 3 * self.substeps

    @cached_property
    def world_map(self) -> Map:  # type: ignore[override]
        """The settings for plotting the particles in the (x1, x3) plane, over the attractor.

        Recent paths are drawn as trails only if the time between observations is short.
        """
        curve = self._attractor()[:, ::2]
        trail = 60 if self.substeps * self.dt <= 0.05 else 0
        return Map(0, 2, scenery=[curve] if np.abs(curve).max() < 1e6 else [], trail=trail)

    def _attractor(self) -> Floats:
        """Return points on a noise-free trajectory, integrated by the midpoint rule."""
        s, r, b, h = self.s, self.r, self.b, 0.005

        def moved(at: list[float], by: list[float], h: float) -> list[float]:
            x, y, z = by
            slopes = s * (y - x), x * (r - z) - y, x * y - b * z
            return [value + h * slope for value, slope in zip(at, slopes, strict=True)]

        points = [PRIOR_MEAN.tolist()]
        for _ in range(6000):
            points.append(moved(points[-1], moved(points[-1], points[-1], h / 2), h))
        return np.array(points[::3])

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return PRIOR_MEAN[:, None] + self.prior_var**0.5 * rng.normal(3, n)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        states, substeps = previous.copy(), self.substeps
        constants = (self.s, self.r, self.b, self.dt, self.diffusion * self.dt**0.5)
        count = states.shape[1]
        spread(_euler_maruyama, count, states, constants, substeps, rng.key(), cost=3 * substeps)
        return states
