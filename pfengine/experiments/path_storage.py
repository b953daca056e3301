"""The size of the genealogy, and the time that it takes to keep."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.genealogy import Genealogy
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated, timed_run
from pfengine.experiments.findings import Conclusion, averaged_by, conclude, series
from pfengine.experiments.statistics import Replicates, mean, ratio, slope
from pfengine.plotting.charts import Chart
from pfengine.running import Run
from pfengine.simulation import simulate

MODEL, SCHEMES, BLOCKS = "plankton", ("multinomial", "stratified", "systematic"), 20


class PathStorageSize(NamedTuple):
    replicates: int
    counts: tuple[int, ...]
    steps: int


def trees(seed: int, counts: tuple[int, ...], steps: int) -> list[Row]:
    """Filter one simulated series, and return result rows on the growth of the ancestry tree.

    There is a row for each resampling scheme, N in `counts` and block of consecutive steps. It
    holds the block's means of (nodes - steps so far) / N, of the steps back to the most recent
    common ancestor, and of the CPU seconds taken to add a step to the tree.
    """
    data, rows = simulate(MODEL, steps, seed=seed), []
    timed_run(Run(MODEL, data.observations[:50], particles=16, genealogy=True))  # loads kernels
    for scheme in SCHEMES:
        for count in counts:
            run = Run(MODEL, data, particles=count, resampler=scheme, ess_threshold=1, seed=seed)
            tree, found = Genealogy(), np.empty((steps, 3))
            for t in range(steps):
                cloud, start = run.step(), time.thread_time()
                tree.add(cloud)
                seconds, depth = time.thread_time() - start, tree.coalescence_depth
                adjusted_size = (tree.nodes - t - 1) / count
                found[t] = adjusted_size, t + 1 if depth is None else depth, seconds
            for k, block in enumerate(found.reshape(BLOCKS, -1, 3).mean(axis=1), 1):
                key = {"scheme": scheme, "particles": count, "t": k * steps // BLOCKS}
                rows.append(key | dict(zip(("adjusted", "depth", "seconds"), block, strict=True)))
    return rows


def _by_quarter(rows: Replicates, scheme: str, column: str) -> Floats:
    """Return a column's mean in each quarter of the run, for the resampling scheme `scheme`.

    The shape is (replicates, particle counts, 4).
    """
    groups = rows.where(scheme=scheme).groups("particles").values()
    curves = np.stack([group.curves("t", column)[1] for group in groups], axis=1)
    return curves.reshape(*curves.shape[:2], 4, -1).mean(axis=3)


def _second_half_means(rows: Replicates, scheme: str, column: str) -> Floats:
    """Return a column's mean over the second half of the run, for the resampling scheme `scheme`.

    The shape is (replicates, particle counts).
    """
    return _by_quarter(rows, scheme, column)[..., 2:].mean(axis=2)


class PathStorage(Experiment[PathStorageSize]):
    """How many nodes the particles' paths need, how soon they merge, and the time to keep them."""

    name = "path-storage"
    source = "Jacob, Murray and Rubenthaler (2014)"
    quick, full = (
        PathStorageSize(16, (32, 64, 128, 256), 400),
        PathStorageSize(30, (128, 256, 512, 1024), 1000),
    )

    def method(self) -> str:
        return (
            f"{self.size.replicates} series of {self.size.steps:,} steps from {MODEL}, with the "
            "bootstrap filter resampling at every step. Plots against N average the second half "
            "of each run. Until the paths merge, their distance to coalescence counts as T."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(max(self.size.counts), self.size.steps, 2)

    def jobs(self) -> Iterator[Job]:
        count, counts, steps = self.size
        return replicated("trees", count, trees, counts=counts, steps=steps)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        most, adjusted = self.size.counts[-1], "(nodes - T) / N"
        lines = averaged_by("scheme", rows.where(particles=most), "t", "adjusted")
        yield Chart(f"Tree size against T, N = {most:,}", "T", adjusted, lines)
        for column, title, label, scale in (
            ("adjusted", "Tree size against N", adjusted, 1),
            ("depth", "Distance to coalescence", "steps", 1),
            ("seconds", "Time to keep the tree", "microseconds a step", 1e6),
        ):
            lines = []
            for scheme in SCHEMES:
                means = map(mean, scale * _second_half_means(rows, scheme, column).T)
                counts = map(float, self.size.counts)
                lines.append(series(scheme, dict(zip(counts, means, strict=True))))
            yield Chart(title, "N", label, lines, log_x=True)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        counts, multinomial = np.array(self.size.counts), SCHEMES[0]
        logs, sizes = (
            np.log(counts),
            {name: _second_half_means(rows, name, "adjusted") for name in SCHEMES},
        )
        quarters = {name: _by_quarter(rows, name, "adjusted")[:, -1] for name in SCHEMES}
        yield conclude(
            "Beyond its trunk of T nodes, the tree stops growing with T.",
            "(nodes - T) / N in the last quarter over the second",
            {name: ratio(it[:, 3], it[:, 1]) for name, it in quarters.items()},
            high=1.25,
        )
        yield conclude(
            "(nodes - T) / N rises with log N.",
            "Rise for each doubling of N",
            {name: slope(np.log2(counts), it, np.asarray) for name, it in sizes.items()},
            low=0,
        )
        yield conclude(
            "With multinomial resampling, nodes - T and the distance to coalescence grow no "
            "faster than N log N.",
            "Exponent of N that is left after dividing by N log N",
            {
                "nodes": slope(logs, sizes[multinomial] / logs),
                "distance": slope(
                    logs, _second_half_means(rows, multinomial, "depth") / (counts * logs)
                ),
            },
            high=0.1,
        )
        yield conclude(
            "The resampling scheme changes the size of the tree: less noise keeps more branches.",
            "(nodes - T) / N over multinomial's",
            {name: ratio(sizes[name][:, -1], sizes[multinomial][:, -1]) for name in SCHEMES[1:]},
            low=1,
        )
        seconds = _by_quarter(rows, multinomial, "seconds")
        yield conclude(
            "A step of the tree takes no longer as T grows, and at most linear time in N.",
            "Measured time",
            {
                "last quarter over second": ratio(seconds[:, -1, 3], seconds[:, -1, 1]),
                "exponent of N": slope(logs, seconds.mean(axis=2)),
            },
            high=1.25,
        )
