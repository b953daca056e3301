"""Users' models for tests: the shipped examples, and one that is easy to vary."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

from pfengine import Model, Parameter, make_model

EXAMPLES = Path(__file__).parents[2] / "assets" / "models"


def log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


class Drift(Model):
    """An AR(1) process in noise, with every optional method. `twin` is the built-in equivalent."""

    step = Parameter(0.7, above=0)
    noise = Parameter(1.5, above=0)

    def twin(self):
        return make_model("linear-gaussian", state_var=self.step**2, obs_var=self.noise**2)

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def log_initial(self, x):
        return log_normal(x, 0, 1)

    def sample_transition(self, t, x, rng):
        return rng.normal(0.9 * x, self.step)

    def log_transition(self, t, previous, x):
        return log_normal(x, 0.9 * previous, self.step)

    def sample_observation(self, t, x, rng):
        return rng.normal(x, self.noise)

    def log_likelihood(self, t, x, y):
        return log_normal(y, x, self.noise)

    def observation_cdf(self, t, x, y):
        return ndtr((y - x) / self.noise)

    def sample_proposal(self, t, previous, y, rng):
        return rng.normal(0.7 * previous + 0.2 * y, 0.8)

    def log_proposal(self, t, previous, x, y):
        return log_normal(x, 0.7 * previous + 0.2 * y, 0.8)

    def look_ahead(self, t, previous, y):
        return log_normal(y, 0.9 * previous, 2.0)


def variant(base=Drift, **body):
    """An instance of `base` with some methods or attributes replaced."""
    return type("Variant", (base,), body)()
