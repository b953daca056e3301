import numpy as np

from pfengine import Model, Parameter


class Walk(Model):
    """A damped walk in the plane, seen through noise. Its `dt` has a default, so it is not data."""

    damping = Parameter(0.9, "how much of the position is kept", above=0, below=1)

    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 2))

    def sample_transition(self, t, x, rng, dt=0.5):
        return self.damping * x + dt * rng.normal(size=x.shape)

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x.sum(axis=1)) ** 2 - 0.5 * np.log(2 * np.pi)

    def sample_observation(self, t, x, rng):
        return rng.normal(x.sum(axis=1))
