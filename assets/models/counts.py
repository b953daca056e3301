import numpy as np
from scipy.special import gammaln

from pfengine import Model, Parameter


class Counts(Model):
    """Poisson counts whose log-rate follows an AR(1) process."""

    rate = Parameter(20.0, "typical count", above=0)
    rho = Parameter(0.95, "persistence of the log-rate", above=-1, below=1)
    sigma = Parameter(0.2, "standard deviation of its step", above=0)

    def sample_initial(self, n, rng):
        return rng.normal(0, self.sigma / np.sqrt(1 - self.rho**2), n)

    def sample_transition(self, t, x, rng):
        return rng.normal(self.rho * x, self.sigma)

    def log_likelihood(self, t, x, y):
        return y * (np.log(self.rate) + x) - self.rate * np.exp(x) - gammaln(y + 1)

    def sample_observation(self, t, x, rng):
        return rng.poisson(self.rate * np.exp(x))
