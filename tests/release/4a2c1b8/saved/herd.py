import numpy as np
from scipy import stats

from pfengine import Model, Parameter


class Herd(Model):
    """A herd with births and deaths. It uses many kinds of draw, and branches on missing data."""

    survival = Parameter(0.8, above=0, below=1)

    def sample_initial(self, n, rng):
        return np.column_stack([rng.poisson(40, n), rng.uniform(-0.5, 0.5, n)])

    def sample_transition(self, t, x, rng):
        size, climate = x.T
        births = rng.poisson(np.exp(climate) * rng.gamma(8.0, 1.0, len(x)))
        survivors = rng.binomial(size.astype(int), self.survival)
        shock = 0.1 * rng.standard_t(5, len(x)) + 0.05 * rng.exponential(size=len(x))
        climate = np.where(rng.random(len(x)) < 0.1, rng.beta(2, 3, len(x)), 0.7 * climate + shock)
        return np.column_stack([survivors + births, np.clip(climate, -1, 1)])

    def log_likelihood(self, t, x, y):
        total = stats.norm.logpdf(y[1], x[:, 1], 0.5)
        if not np.isnan(y[0]):
            total += stats.poisson.logpmf(y[0], 1 + 0.5 * x[:, 0])
        return total

    def sample_observation(self, t, x, rng):
        return np.column_stack([rng.poisson(1 + 0.5 * x[:, 0]), rng.normal(x[:, 1], 0.5)])
