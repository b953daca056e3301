"""More models and bugs for audit.py, on which the audit was developed."""

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

import pfengine
from tests.support.loops import Auxiliary, Loop, WithDensities, loop, scaled_noise


class Ricker(pfengine.Model):
    """The logarithm of a population that overshoots, seen in Poisson counts."""

    def sample_initial(self, n, rng):
        return rng.normal(1.5, 0.5, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(x + 1.2 * (1 - np.exp(x) / 6), 0.25)

    def log_likelihood(self, t, x, y):
        return stats.poisson.logpmf(y, 2 * np.exp(x))

    def sample_observation(self, t, x, rng):
        return rng.poisson(2 * np.exp(x))


class Spring(pfengine.Model):
    """A stiffening spring, driven by a known force, and a heavy-tailed fix of its position."""

    state_names = ("position", "speed")

    def sample_initial(self, n, rng):
        return rng.normal(0, 0.7, (n, 2))

    def sample_transition(self, t, x, rng):
        position, speed = x.T
        speed = 0.92 * speed - 0.2 * (position + 0.2 * position**3) + 0.2 * np.cos(0.5 * t)
        return rng.normal(np.column_stack((position + 0.2 * speed, speed)), [0.08, 0.2])

    def log_likelihood(self, t, x, y):
        return stats.t.logpdf(y, 5, x[:, 0], 0.3)

    def sample_observation(self, t, x, rng):
        return x[:, 0] + 0.3 * rng.standard_t(5, len(x))


class Polls(pfengine.Model):
    """Three drifting shares, each polled among 25 people."""

    state_names = observation_names = ("north", "middle", "south")

    def sample_initial(self, n, rng):
        return rng.normal(0, 0.5, (n, 3))

    def sample_transition(self, t, x, rng):
        return 0.93 * x + rng.normal(0, 0.12, x.shape) + rng.normal(0, 0.1, (len(x), 1))

    def log_likelihood(self, t, x, y):
        return np.nansum(stats.binom.logpmf(y, 25, expit(x)), axis=1)

    def sample_observation(self, t, x, rng):
        return rng.binomial(25, expit(x))


class Queue(pfengine.Model):
    """A whole number of customers, of whom about half are seen."""

    def sample_initial(self, n, rng):
        return rng.poisson(40, n)

    def sample_transition(self, t, x, rng):
        return rng.binomial(x.astype(int), 0.85) + rng.poisson(6, len(x))

    def log_likelihood(self, t, x, y):
        return stats.poisson.logpmf(y, 0.5 * x + 0.1)

    def sample_observation(self, t, x, rng):
        return rng.poisson(0.5 * x + 0.1)


class Wells(pfengine.Model):
    """A particle between two wells, with a proposal that leans toward the observation."""

    def drift(self, x):
        return x + 0.6 * (1.5 * np.tanh(x) - x)

    def sample_initial(self, n, rng):
        return rng.normal(0, 1.5, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(self.drift(x), 0.5)

    def log_transition(self, t, previous, x):
        return stats.norm.logpdf(x, self.drift(previous), 0.5)

    def log_likelihood(self, t, x, y):
        return stats.laplace.logpdf(y, x, 0.5)

    def sample_observation(self, t, x, rng):
        return rng.laplace(x, 0.5)

    def sample_proposal(self, t, previous, y, rng):
        return rng.normal(0.7 * self.drift(previous) + 0.3 * y, 0.5)

    def log_proposal(self, t, previous, x, y):
        return stats.norm.logpdf(x, 0.7 * self.drift(previous) + 0.3 * y, 0.5)


MODELS = [Ricker, Spring, Polls, Queue, Wells]


def _unscaled_residuals(self, w):
    """github.com/rlabbe/filterpy/issues/290: the residual lacks its factor N."""
    copies = (self.n * w).astype(int)
    whole, rest = np.repeat(np.arange(self.n), copies), w - copies
    edges = np.append((rest / rest.sum()).cumsum()[:-1], 1)
    return np.append(whole, edges.searchsorted(self.rng.random(self.n - len(whole))))


def _wheel_with_if(self, w):
    """github.com/udacity/sdc-issue-reports/issues/893: `if` where `while` belongs."""
    at, left, chosen = self.rng.integers(self.n), 0.0, []
    for turn in self.rng.random(self.n) * 2 * w.max():
        left += turn
        if left > w[at]:
            left, at = left - w[at], (at + 1) % self.n
        chosen.append(at)
    return np.array(chosen)


def _old_weights_in_estimate(self, x, w):
    """github.com/johnhw/pfilter/issues/8: resampled particles, and the weights from before."""
    return Loop.estimate(self, x[:, np.sort(Loop.draw(self, w))], w)


def _shared_objects(self, t, parents):
    """Copies are one object, so it is moved once for each of them."""
    distinct, which, counts = np.unique(parents, axis=1, return_inverse=True, return_counts=True)
    for turn in range(counts.max()):
        moved = self.model.sample_transition(t, distinct.copy(), self.noise(t + 1000 * turn))
        distinct = np.where(counts > turn, moved, distinct)
    return distinct[:, which]


def _first_component_only(self, x, a):
    return np.vstack((x[:1, a], x[1:]))


def _every_other_step(self, t, parents, x):
    return self.g(t, x) * (t % 2)


def _floored(self, carried, gained):
    return np.logaddexp(carried + gained, np.log(1e-5))


def _late_drift(self, t, parents):
    x = Loop.move(self, t, parents)
    return x + (t >= 30) * 0.25 * (x - parents).std(axis=1, keepdims=True)


def _start_twice(self):
    return Loop.move(self, 1, Loop.start(self) * 1.3)


def _shifted_y(self, t, parents, x):
    return self.g(t, x, self.y[min(t + 1, len(self.y) - 1)])


def _without_maximum(self, carried, gained):
    return logsumexp(carried + gained - gained.max())


BUGS = [
    loop("UnscaledResiduals", "resample", draw=_unscaled_residuals),
    loop("WheelWithIf", "resample", draw=_wheel_with_if),
    loop("SortedWeights", "resample", draw=lambda s, w: Loop.draw(s, np.sort(w))),
    loop("SquaredWeights", "resample", draw=lambda s, w: Loop.draw(s, w**2 / (w @ w))),
    loop("FirstComponentOnly", "resample", copy=_first_component_only),
    loop("NotWrittenBack", "weight", gain=lambda s, t, p, x: np.zeros(s.n)),
    loop("StaleWeights", "weight", reset=lambda s, logs, a: logs),
    loop("EveryOtherStep", "weight", gain=_every_other_step),
    loop("Floored", "weight", weight=_floored),
    loop("LaterY", "weight", gain=_shifted_y),
    loop("SlightlyFlat", "weight", gain=lambda s, t, p, x: 0.8 * s.g(t, x)),
    loop("SharedObjects", "move", move=_shared_objects),
    loop("NarrowNoise", "move", move=scaled_noise(0.8)),
    loop("LateDrift", "move", move=_late_drift),
    loop("OtherStart", "start", start=_start_twice),
    loop("OldWeightsInEstimate", "estimate", estimate=_old_weights_in_estimate),
    loop("MaximumLost", "likelihood", increment=_without_maximum),
    loop("LookAheadTwice", "whole", "", Auxiliary, undo=lambda s, logs: -logs),
    loop("RatioInverted", "weight", "", WithDensities, corrected=lambda s, g, f, q: g - f + q),
]
