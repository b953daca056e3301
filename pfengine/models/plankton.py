"""A phytoplankton-zooplankton model: differential equations with a random coefficient."""

import math

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels.blocks import BLOCK, spread
from pfengine.kernels.elementary import exp
from pfengine.kernels.jit import inlined, kernel
from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.models.gaussian import normal_log_density

_SUBSTEPS = 4
_PRIOR_LOG_MEAN, _PRIOR_LOG_SD = math.log(2), np.array([[0.2], [0.1]])
Rates = tuple[float, float, float, float]


@inlined
def _slopes(log_p: float, log_z: float, growth: float, rates: Rates) -> tuple[float, float]:
    grazing, gain, mortality, crowding = rates
    z = exp(log_z)
    return growth - grazing * z, gain * exp(log_p) - mortality - crowding * z


@kernel
def _one_day(start: int, stop: int, logs: Floats, growth: Floats, rates: Rates) -> None:
    """Advance the log-populations `logs` by one day in place, by fourth-order Runge-Kutta.

    Its rows are prey and predator, and only the particles in range(start, stop) change. `growth` is
    each particle's prey growth rate, and `rates` is (grazing, gain, mortality, crowding). Working
    with logarithms keeps both populations positive.
    """
    h = 1 / _SUBSTEPS
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        ps, zs, rate = logs[0, first:last], logs[1, first:last], growth[first:last]
        for _ in range(_SUBSTEPS):
            for i in range(len(ps)):
                p, z = ps[i], zs[i]
                p1, z1 = _slopes(p, z, rate[i], rates)
                p2, z2 = _slopes(p + h / 2 * p1, z + h / 2 * z1, rate[i], rates)
                p3, z3 = _slopes(p + h / 2 * p2, z + h / 2 * z2, rate[i], rates)
                p4, z4 = _slopes(p + h * p3, z + h * z3, rate[i], rates)
                ps[i] = p + h / 6 * (p1 + 2 * (p2 + p3) + p4)
                zs[i] = z + h / 6 * (z1 + 2 * (z2 + z3) + z4)


class Plankton(EngineModel):
    """Prey and predator with a random daily growth rate; it can be simulated but has no density."""

    name = "plankton"
    equations = (
        r"\dot P = a_t P - c P Z",
        r"\dot Z = e c P Z - m Z - q Z^2",
        r"a_t \sim \mathcal N(\text{growth\_mean}, \text{growth\_sd}^2)",
        r"\log y_t = \log P_t + \mathcal N(0, \text{obs\_sd}^2)",
    )
    state_names = ("phytoplankton", "zooplankton")
    measures = {0: 0}  # noqa: RUF012
    default_steps = 150
    default_particles = 500
    growth_mean = Parameter(0.4, "mean of the daily growth rate")
    growth_sd = Parameter(0.2, "standard deviation of the daily growth rate", above=0)
    obs_sd = Parameter(0.2, "standard deviation of the noise in log y", above=0)
    c = Parameter(0.25, "grazing rate", at_least=0)
    e = Parameter(0.3, "share of the grazing that becomes zooplankton", at_least=0)
    m = Parameter(0.1, "linear mortality of zooplankton", at_least=0)
    q = Parameter(0.1, "quadratic mortality of zooplankton", at_least=0)

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return np.exp(_PRIOR_LOG_MEAN + _PRIOR_LOG_SD * rng.normal(2, n))

    @ignore_float_errors
    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        logs, n = np.log(previous), previous.shape[1]
        growth = self.growth_mean + self.growth_sd * rng.normal(n)
        rates = self.c, self.e * self.c, self.m, self.q
        spread(_one_day, n, logs, growth, rates, cost=4 * _SUBSTEPS)
        return np.exp(logs, out=logs)

    @ignore_float_errors
    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        if y[0] <= 0:
            return np.full(states.shape[1], -np.inf)
        log_scale = math.log(y[0]) + math.log(self.obs_sd)
        return normal_log_density(np.log(y[0] / states[0]) / self.obs_sd, 1.0) - log_scale

    @ignore_float_errors
    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        return states[:1] * np.exp(self.obs_sd * rng.normal(1, states.shape[1]))

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return ndtr(np.log(np.maximum(y[0], 0) / states[:1]) / self.obs_sd)
