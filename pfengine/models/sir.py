"""An epidemic, counted day by day. Copy this file to start a model of counts."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from pfengine.core.parameters import Parameter
from pfengine.models.interface import Model


class SIR(Model):
    """An epidemic in a closed population, of which the people who are ill are counted."""

    name = "sir"
    equations = (
        r"\text{in each sub-step of length } h\text{:}",
        r"\text{infections} \sim \text{Bin}(S, 1 - e^{-\beta I h / \text{population}})",
        r"\text{recoveries} \sim \text{Bin}(I, 1 - e^{-\gamma h})",
        r"y_t \sim \text{Poisson}(\rho\, I_t)",
    )
    state_names = ("S", "I", "R")
    observation_names = ("cases",)
    measures = {"cases": "I"}  # noqa: RUF012
    default_steps = 25
    default_particles = 1000
    beta = Parameter(1.9, "infectious contacts that one person makes in a day", above=0)
    gamma = Parameter(0.48, "rate of recovery, per day", above=0)
    rho = Parameter(0.97, "share of the ill who are counted", above=0, at_most=1)
    population = Parameter(763, "people, of whom one is ill at first", at_least=1, at_most=10**12)
    substeps = Parameter(8, "sub-steps in a day", at_least=1, at_most=100)

    def sample_initial(self, n: int, rng: Generator) -> Any:
        """Return n initial states: one person falls ill a day before the first count."""
        start = np.tile([self.population - 1, 1, 0], (n, 1))
        return self.sample_transition(0, start, rng, dt=1.0)

    def sample_transition(self, t: int, x: Any, rng: Generator, dt: float) -> Any:
        """Return the states after `dt` days of binomial infections and recoveries."""
        susceptible, ill, recovered = x.T
        count = min(max(math.ceil(self.substeps * dt), 1), 1000)
        h = dt / count
        for _ in range(count):
            pressure = self.beta * ill / self.population
            infections = rng.binomial(susceptible, -np.expm1(-pressure * h))
            recoveries = rng.binomial(ill, -np.expm1(-self.gamma * h))
            susceptible = susceptible - infections
            ill = ill + infections - recoveries
            recovered = recovered + recoveries
        return np.column_stack([susceptible, ill, recovered])

    def log_likelihood(self, t: int, x: Any, y: float) -> Any:
        expected = self._expected(x)
        return y * np.log(expected) - expected - gammaln(y + 1)

    def sample_observation(self, t: int, x: Any, rng: Generator) -> Any:
        return rng.poisson(self._expected(x))

    def _expected(self, x: Any) -> Any:
        """Return each particle's expected count of cases.

        A tiny constant is added, so that a case after the epidemic has died out is unlikely and not
        impossible.
        """
        return self.rho * x[:, 1] + 1e-6
