# This model has a bug, on purpose. docs/debugging.md shows how to find it.
import numpy as np
from scipy.stats import norm

from pfengine import Model, Parameter


class Thermometer(Model):
    """A room's temperature drifts around 20 degrees, and a noisy thermometer reads it."""

    state_names = ("temperature",)
    drift_var = Parameter(0.01, "variance of the temperature's step", above=0)
    noise_var = Parameter(0.09, "variance of a reading's error", above=0)

    def sample_initial(self, n, rng):
        return rng.normal(20, 0.5, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(20 + 0.98 * (x - 20), np.sqrt(self.drift_var))

    def log_likelihood(self, t, x, y):
        return norm.logpdf(y, x, self.noise_var)

    def sample_observation(self, t, x, rng):
        return rng.normal(x, np.sqrt(self.noise_var))
