"""The smoothers that read the filter's genealogy, and so need no transition density."""

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.core.parameters import Parameter
from pfengine.filters import Filter
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of, tracked
from pfengine.running import Run
from pfengine.smoothing.base import (
    Estimates,
    Smoother,
    StorageLimitError,
    check_size,
    format_mebibytes,
    has_gaussian_particles,
)

_FORWARD_SHARE = 0.8  # of the progress bar, for the filter; the rest is for tracing back


class TracedPaths(Smoother):
    """Genealogy tracing: follows the last particles' ancestors, which coalesce at early steps."""

    name = "paths"
    remedy = "Use more particles, or a smoother whose paths do not merge, such as backward (FFBS)."

    def _lag_for(self, steps: int) -> int:
        """Return the smoothing lag for a series of `steps` steps: here the longest, steps - 1."""
        return steps - 1

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        if has_gaussian_particles(filter):
            return (
                f"The {self.name} smoother needs paths of states, and the {filter.name} filter "
                "keeps paths of filtered means."
            )
        return super().why_not(model, filter)

    def genealogy(self, filter: Filter, max_bytes: int) -> Genealogy:
        return Genealogy(filter.delay, max_bytes=max_bytes)

    def check_storage(self, run: Run, max_bytes: int) -> None:
        """Raise a StorageLimitError if the run's ancestry tree is certain to exceed `max_bytes`."""
        lag = self._lag_for(len(run.data))
        # Resampling prunes the tree unpredictably, so this is only a lower bound on its size.
        never_resamples = run.filter.name == "sis" or (
            run.filter.uses_resampler and run.setup.ess_threshold == 0
        )
        nodes = run.options["particles"] * (lag + 1 if never_resamples else 1) + lag
        check_size(nodes * (8 * len(run.model.state_names) + 4), max_bytes)

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        self.check_storage(run, max_bytes)
        steps, lag = len(run.data), self._lag_for(len(run.data))
        tree = run.genealogy
        assert tree is not None
        for cloud in tracked(run, steps, part_of(progress, 0, _FORWARD_SHARE)):
            if tree.first_time > max(cloud.t - lag, 0):
                raise StorageLimitError(
                    f"At t = {cloud.t} the paths outgrew {format_mebibytes(max_bytes)}. "
                    "Use fewer particles or a shorter lag"
                )
            if lag <= cloud.t < steps - 1:
                t = cloud.t - lag
                particles = np.arange(cloud.n_particles)
                _, states, masses = distinct_ancestors(tree, particles, cloud.weights, t)
                estimates.record(t, states, masses)
        report = part_of(progress, _FORWARD_SHARE, 1 - _FORWARD_SHARE)
        _trace_back(tree, cloud, lag, run.filter.delay, estimates, report)


class FixedLag(TracedPaths):
    """Fixed-lag smoother: traces ancestors back a fixed number of steps, before they coalesce."""

    name = "fixed-lag"
    remedy = Smoother.remedy
    lag = Parameter(10, "how many later observations each estimate uses", at_least=0)

    def _lag_for(self, steps: int) -> int:
        return min(self.lag, steps - 1)


def distinct_ancestors(
    tree: Genealogy, particles: Integers, masses: Floats, t: int, start: int | None = None
) -> tuple[Integers, Floats, Floats]:
    """Return the labels, states and total weights of the particles' distinct ancestors at step t.

    An ancestor's weight is the sum of `masses` over its descendants. `particles` holds increasing
    indices at step `start`, which by default is the latest.
    """
    labels, states = tree.lineages(particles, np.array([t]), start)
    firsts = np.flatnonzero(np.diff(labels[0], prepend=-1))
    return labels[0, firsts], states[:, 0, firsts], np.add.reduceat(masses, firsts)


def _trace_back(
    tree: Genealogy, cloud: Cloud, lag: int, delay: int, estimates: Estimates, progress: Progress
) -> None:
    """Record the smoothed estimates of the last `lag` + 1 steps, from the final cloud's ancestors.

    They are written into `estimates`. `delay` is the number of latest states that the filter may
    still rewrite, which are not in `tree` yet. Each node of the tree is visited once.
    """
    particles, masses, start = np.arange(cloud.n_particles), cloud.weights, None
    for t in tracked(range(cloud.t, cloud.t - lag - 1, -1), lag + 1, progress):
        labels, states, masses = distinct_ancestors(tree, particles, masses, t, start)
        estimates.record(t, states, masses)
        # The filter may still rewrite its last `delay` states, so they are not in the tree yet.
        if t <= cloud.t - delay:
            first_label = tree.lineages(np.zeros(1, np.int64), np.array([t]), t)[0][0, 0]
            particles, start = labels - first_label, t
