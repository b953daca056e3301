"""The smoothers that go back through the filter's clouds, reweighting by the transition."""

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
    constants_in,
    has_gaussian_particles,
    stored_history,
    stream,
)
from pfengine.smoothing.pairs import Pairs, unreachable

FILTER_SHARE = 0.1  # of the progress bar, before a backward pass
_SWEEPS_AT_ONCE = 2  # one call of the model serves these, in O(N) memory


def step_progress(progress: Progress, t: int, steps: int) -> Progress:
    """The callback for time t of a backward pass."""
    share = (1 - FILTER_SHARE) / steps
    progress(start := 1 - (t + 1) * share)
    return part_of(progress, start, share)


class BackwardSampling(Smoother):
    """Draws whole paths backward, choosing each state afresh among all particles: O(N) a path."""

    name = "backward"
    needs = ("log_transition",)
    paths = Parameter(0, "how many paths to draw; 0 for as many as particles", at_least=0)
    remedy = f"{Smoother.remedy} If you set paths, raise that too."

    def estimate(self, run: Run, found: Estimates, progress: Progress, max_bytes: int) -> None:
        count = self.paths or run.options["particles"]
        steps, components = len(run.data), len(run.model.state_names)
        extra = 8 * count * steps * components
        history = stored_history(run, part_of(progress, 0, FILTER_SHARE), max_bytes, extra)
        constants = constants_in(run, history)
        paths, later = np.empty((steps, components, count)), history[-1]
        chosen = draw_many(Weights(later.log_weights), count, stream(run, steps - 1))
        for t in reversed(range(steps)):
            cloud, report = history.pop(), step_progress(progress, t, steps)
            if t < steps - 1:
                pairs = Pairs(run.model, t + 1, cloud.states, paths[t + 1], report, constants)
                ancestors = chosen if later.ancestors is None else later.ancestors.take(chosen)
                chosen = self.parents(pairs, cloud, ancestors, stream(run, t))
            paths[t], later = gather(cloud.states, chosen), cloud
            found.record(t, cloud.states, np.bincount(chosen, minlength=len(cloud.log_weights)))
        found.paths = paths.transpose(2, 0, 1)

    def parents(self, pairs: Pairs, cloud: StoredCloud, ancestors: Indices, rng: Stream) -> Indices:
        """The particle of `cloud` that each path passes through; `ancestors` are the filter's."""
        return pairs.parents(cloud.log_weights, rng.uniform(len(ancestors))).astype(np.int32)


class BackwardMCMC(BackwardSampling):
    """Backward sampling in O(1) a path: Metropolis steps away from the filter's own ancestor."""

    name = "backward-mcmc"
    sweeps = Parameter(2, "Metropolis steps for each state", at_least=1, at_most=1000)

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        if filter.delay or filter.bias or has_gaussian_particles(filter):
            return (
                f"The {self.name} smoother starts from the state that each particle was drawn "
                f"from, which is not in the {filter.name} filter's earlier cloud."
            )
        return super().why_not(model, filter)

    def parents(self, pairs: Pairs, cloud: StoredCloud, ancestors: Indices, rng: Stream) -> Indices:
        chosen, weights = ancestors, Weights(cloud.log_weights)
        for done in range(0, self.sweeps, _SWEEPS_AT_ONCE):
            pairs.progress(done / self.sweeps)
            rows = 1 + min(_SWEEPS_AT_ONCE, self.sweeps - done)
            offers = np.concatenate([chosen, draw_many(weights, (rows - 1) * len(chosen), rng)])
            sides = gather(cloud.states, offers), np.concatenate([pairs.later] * rows, axis=1)
            logs = pairs.log_transition(*sides).reshape(rows, -1)
            accept_in_turn(offers.reshape(rows, -1), logs, rng.key())
            chosen = offers[: len(chosen)]
        if logs[0].min() == -np.inf:
            raise unreachable(pairs.t)
        return chosen


class Marginal(Smoother):
    """Forward-backward: keeps the filter's particles, and gives them smoothed weights. O(N^2)."""

    name = "marginal"
    needs = ("log_transition",)

    def estimate(self, run: Run, found: Estimates, progress: Progress, max_bytes: int) -> None:
        history = stored_history(run, part_of(progress, 0, FILTER_SHARE), max_bytes)
        constants = constants_in(run, history)
        steps, later = len(history), history.pop()
        masses = np.exp(later.log_weights)
        found.record(steps - 1, later.states, masses)
        for t in reversed(range(steps - 1)):
            cloud, alive = history.pop(), masses > 0
            report = step_progress(progress, t, steps)
            carrying = later.states.compress(alive, 1)
            pairs = Pairs(run.model, t + 1, cloud.states, carrying, report, constants)
            masses, later = pairs.handed_back(cloud.log_weights, masses[alive]), cloud
            if not (total := masses.sum()) > 0:
                raise unreachable(t + 1)
            masses /= total
            found.record(t, cloud.states, masses)
