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
    has_gaussian_particles,
    mebibytes,
)


class TracedPaths(Smoother):
    """The ancestors of the last particles. Early on they are all the same particle."""

    name = "paths"
    remedy = "Use more particles, or a smoother whose paths do not merge, such as backward (FFBS)."

    def reach(self, steps: int) -> int:
        """How many later observations an estimate waits for, at most."""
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

    def estimate(self, run: Run, found: Estimates, progress: Progress, max_bytes: int) -> None:
        steps, lag = len(run.data), self.reach(len(run.data))
        # Resampling prunes the tree by an amount that is not known beforehand.
        never_selects = run.filter.name == "sis" or (
            run.filter.uses_resampler and run.setup.ess_threshold == 0
        )
        nodes = run.options["particles"] * (lag + 1 if never_selects else 1) + lag
        check_size(nodes * (8 * len(run.model.state_names) + 4), max_bytes)
        tree = run.genealogy
        assert tree is not None
        for cloud in tracked(run, steps, part_of(progress, 0, 0.8)):
            if tree.first_time > max(cloud.t - lag, 0):
                raise StorageLimitError(
                    f"At t = {cloud.t} the paths outgrew {mebibytes(max_bytes)}. "
                    "Use fewer particles or a shorter lag"
                )
            if lag <= cloud.t < steps - 1:
                everyone, t = np.arange(cloud.n_particles), cloud.t - lag
                found.record(t, *merged_ancestors(tree, everyone, cloud.weights, t)[1:])
        _trace_back(tree, cloud, lag, run.filter.delay, found, part_of(progress, 0.8, 0.2))


class FixedLag(TracedPaths):
    """Reads each state off the paths a fixed number of steps later, before they have merged."""

    name = "fixed-lag"
    remedy = Smoother.remedy
    lag = Parameter(10, "how many later observations each estimate uses", at_least=0)

    def reach(self, steps: int) -> int:
        return min(self.lag, steps - 1)


def merged_ancestors(
    tree: Genealogy, particles: Integers, masses: Floats, t: int, start: int | None = None
) -> tuple[Integers, Floats, Floats]:
    """The different ancestors at t: their labels, their states and their descendants' mass."""
    labels, states = tree.lineages(particles, np.array([t]), start)
    firsts = np.flatnonzero(np.diff(labels[0], prepend=-1))
    return labels[0, firsts], states[:, 0, firsts], np.add.reduceat(masses, firsts)


def _trace_back(
    tree: Genealogy, cloud: Cloud, lag: int, delay: int, found: Estimates, progress: Progress
) -> None:
    """Record the last `lag` + 1 steps, visiting each node of the tree once."""
    particles, masses, start = np.arange(cloud.n_particles), cloud.weights, None
    for t in tracked(range(cloud.t, cloud.t - lag - 1, -1), lag + 1, progress):
        labels, states, masses = merged_ancestors(tree, particles, masses, t, start)
        found.record(t, states, masses)
        if t <= cloud.t - delay:  # later states are not in the tree yet, and have no branches
            first_label = tree.lineages(np.zeros(1, np.int64), np.array([t]), t)[0][0, 0]
            particles, start = labels - first_label, t
