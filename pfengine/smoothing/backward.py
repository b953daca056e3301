"""Smoothers that reweight the filter's particles by the transition density: FFBS and FFBSm."""

import numpy as np

from pfengine.arrays import Indices
from pfengine.core.parameters import Parameter
from pfengine.core.resampling import draw_many
from pfengine.core.streams import Stream
from pfengine.core.weights import Weights, gather
from pfengine.filters import Filter
from pfengine.kernels.metropolis import accept_in_turn
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.running import Run
from pfengine.smoothing.base import (
    Estimates,
    Smoother,
    StoredCloud,
    backward_stream,
    confirmed_constants,
    has_gaussian_particles,
    stored_history,
)
from pfengine.smoothing.pairs import Pairs, zero_density_error

FILTER_SHARE = 0.1  # of the progress bar, for the forward filter before a backward pass
_SWEEPS_AT_ONCE = 2  # Metropolis steps for each call of log_transition, which bounds the memory


def step_progress(progress: Progress, t: int, steps: int) -> Progress:
    """Report to `progress` that a backward pass over `steps` steps has reached step t.

    Return a callback that maps the fraction done within step t to its part of the whole.
    """
    share = (1 - FILTER_SHARE) / steps
    start = 1 - (t + 1) * share
    progress(start)
    return part_of(progress, start, share)


class BackwardSampling(Smoother):
    """FFBS (forward filtering, backward sampling): draws whole paths backward, O(N) a path.

    This is the backward simulation of Godsill, Doucet and West (2004).
    """

    name = "backward"
    needs = ("log_transition",)
    paths = Parameter(0, "how many paths to draw; 0 for as many as particles", at_least=0)
    remedy = f"{Smoother.remedy} If you set paths, raise that too."

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        count = self.paths or run.options["particles"]
        steps, components = len(run.data), len(run.model.state_names)
        extra = 8 * count * steps * components
        history = stored_history(run, part_of(progress, 0, FILTER_SHARE), max_bytes, extra)
        constants = confirmed_constants(run, history)
        paths = np.empty((steps, components, count))
        later = history[-1]
        chosen = draw_many(Weights(later.log_weights), count, backward_stream(run, steps - 1))
        for t in reversed(range(steps)):
            cloud = history.pop()
            report = step_progress(progress, t, steps)
            if t < steps - 1:
                pairs = Pairs(run.model, t + 1, cloud.states, paths[t + 1], report, constants)
                ancestors = chosen if later.ancestors is None else later.ancestors.take(chosen)
                chosen = self.sample_parents(pairs, cloud, ancestors, backward_stream(run, t))
            paths[t] = gather(cloud.states, chosen)
            later = cloud
            estimates.record(t, cloud.states, np.bincount(chosen, minlength=len(cloud.log_weights)))
        estimates.paths = paths.transpose(2, 0, 1)

    def sample_parents(
        self, pairs: Pairs, cloud: StoredCloud, ancestors: Indices, rng: Stream
    ) -> Indices:
        """Return, for each path, a particle index in `cloud` drawn by backward sampling.

        Index i has probability proportional to W_i f(x_{t+1} | x_t^i). `cloud` holds the filter's
        particles at t, and `pairs` evaluates the transition density f from them to the paths'
        states at t + 1. `ancestors` holds those states' parents in the filter, from which the MCMC
        subclass starts. Here only its length is used.
        """
        return pairs.sample_parents(cloud.log_weights, rng.uniform(len(ancestors))).astype(np.int32)


class BackwardMCMC(BackwardSampling):
    """FFBS by MCMC: Metropolis steps from the filter's own ancestor, in O(1) a path."""

    name = "backward-mcmc"
    sweeps = Parameter(2, "Metropolis steps for each state", at_least=1, at_most=1000)

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        if filter.delay or filter.bias or has_gaussian_particles(filter):
            return (
                f"The {self.name} smoother starts from the state that each particle was drawn "
                f"from, which is not in the {filter.name} filter's earlier cloud."
            )
        return super().why_not(model, filter)

    def sample_parents(
        self, pairs: Pairs, cloud: StoredCloud, ancestors: Indices, rng: Stream
    ) -> Indices:
        """Return, for each path, a particle index in `cloud` chosen by Metropolis-Hastings steps.

        The target is W_i f(x_{t+1} | x_t^i), where `cloud` holds the filter's particles at t and
        `pairs` evaluates f to the paths' states at t + 1. The chains start at the indices
        `ancestors`, and the proposals are independent draws from the weights W.
        """
        chosen, weights = ancestors, Weights(cloud.log_weights)
        for done in range(0, self.sweeps, _SWEEPS_AT_ONCE):
            pairs.progress(done / self.sweeps)
            # Row 0 holds each path's current particle, and each further row a proposal.
            rows = 1 + min(_SWEEPS_AT_ONCE, self.sweeps - done)
            candidates = np.concatenate([chosen, draw_many(weights, (rows - 1) * len(chosen), rng)])
            earlier = gather(cloud.states, candidates)
            later = np.concatenate([pairs.later] * rows, axis=1)
            logs = pairs.log_transition(earlier, later).reshape(rows, -1)
            accept_in_turn(candidates.reshape(rows, -1), logs, rng.key())
            chosen = candidates[: len(chosen)]
        if logs[0].min() == -np.inf:
            raise zero_density_error(pairs.t)
        return chosen


class Marginal(Smoother):
    """FFBSm (forward filtering, backward smoothing): reweights the filter's particles. O(N^2)."""

    name = "marginal"
    needs = ("log_transition",)

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        history = stored_history(run, part_of(progress, 0, FILTER_SHARE), max_bytes)
        constants = confirmed_constants(run, history)
        steps, later = len(history), history.pop()
        masses = np.exp(later.log_weights)
        estimates.record(steps - 1, later.states, masses)
        for t in reversed(range(steps - 1)):
            cloud, has_weight = history.pop(), masses > 0
            report = step_progress(progress, t, steps)
            weighted_states = later.states.compress(has_weight, 1)
            pairs = Pairs(run.model, t + 1, cloud.states, weighted_states, report, constants)
            masses = pairs.smoothed_weights(cloud.log_weights, masses[has_weight])
            later = cloud
            total = masses.sum()
            if not total > 0:
                raise zero_density_error(t + 1)
            masses /= total
            estimates.record(t, cloud.states, masses)
