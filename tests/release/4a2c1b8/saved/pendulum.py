import numpy as np
from scipy.stats import norm

from pfengine import Model, Parameter


class Pendulum(Model):
    """A damped pendulum, kicked at random, whose bob is seen by two noisy sensors."""

    state_names = ("angle", "velocity")
    observation_names = ("across", "down")
    equations = (
        r"\theta_t = \theta_{t-1} + 0.1\, \omega_{t-1} + 0.02\, U_t",
        r"\omega_t = 0.95\, \omega_{t-1} - 0.4 \sin \theta_{t-1} + \text{kick} \cdot V_t",
        r"y_t = (\sin \theta_t, \cos \theta_t) + \text{noise} \cdot W_t",
    )
    default_steps = 150
    kick = Parameter(0.15, "standard deviation of the velocity's step", above=0)
    noise = Parameter(0.2, "standard deviation of each sensor's error", above=0)

    def sample_initial(self, n, rng):
        return rng.normal([1.0, 0.0], 0.3, (n, 2))

    def log_initial(self, x):
        return norm.logpdf(x, [1.0, 0.0], 0.3).sum(axis=1)

    def swing(self, x):
        angle, velocity = x.T
        return np.column_stack([angle + 0.1 * velocity, 0.95 * velocity - 0.4 * np.sin(angle)])

    def sample_transition(self, t, x, rng):
        return rng.normal(self.swing(x), [0.02, self.kick])

    def log_transition(self, t, previous, x):
        return norm.logpdf(x, self.swing(previous), [0.02, self.kick]).sum(axis=1)

    def bob(self, x):
        return np.column_stack([np.sin(x[:, 0]), np.cos(x[:, 0])])

    def sample_observation(self, t, x, rng):
        return rng.normal(self.bob(x), self.noise)

    def log_likelihood(self, t, x, y):
        seen = ~np.isnan(y)  # either sensor may be missing
        return norm.logpdf(y[seen], self.bob(x)[:, seen], self.noise).sum(axis=1)

    def look_ahead(self, t, previous, y):
        return self.log_likelihood(t, self.swing(previous), y)
