"""How much faster sequential quasi-Monte Carlo converges, and how that fades with the dimension."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.exact import exact_filter
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated, timed_run
from pfengine.experiments.findings import Conclusion, averaged_against_cost, averaged_by, conclude
from pfengine.experiments.statistics import Estimate, Replicates, jackknife, slope
from pfengine.models import make_model
from pfengine.plotting.charts import Chart
from pfengine.running import Run
from pfengine.simulation import simulate

COMPARED = "bootstrap", "sqmc"
STEPS, PARTICLES, DIMENSIONS = 30, 4096, (1, 2, 3, 5, 8)


class QuasiSize(NamedTuple):
    replicates: int
    counts: tuple[int, ...]


def errors(seed: int, counts: tuple[int, ...], dimensions: tuple[int, ...]) -> list[Row]:
    """Return a result row for the bootstrap filter and for SQMC, at each dimension and N.

    A row holds the CPU seconds, and the MSE of the filter's mean against the Kalman mean on a
    simulated linear Gaussian series. `counts` holds the values of N.
    """
    rows = []
    for dimension in dimensions:
        model = make_model("linear-gaussian", dim=dimension, obs_var=4)
        data = simulate(model, STEPS, seed=seed)
        exact = exact_filter(model, data).mean
        for count in counts:
            for name in COMPARED:
                run = Run(model, data, filter=name, particles=count, ess_threshold=1, seed=seed)
                result, seconds = timed_run(run)
                labels = {"filter": name, "dimension": dimension, "particles": count}
                rows.append(
                    labels | {"mse": np.mean((result.mean - exact) ** 2), "seconds": seconds}
                )
    return rows


def _geometric_mean(values: Floats) -> Estimate:
    """Return the geometric mean with its standard error.

    One unusual series would dominate the arithmetic mean of SQMC's errors.
    """
    return jackknife(np.exp, np.log(values))


def _gains(rows: Replicates) -> Floats:
    """Return the bootstrap filter's MSE divided by that of SQMC, for each replicate."""
    return rows.where(filter="bootstrap")["mse"] / rows.where(filter="sqmc")["mse"]


class QuasiConvergence(Experiment[QuasiSize]):
    """Error against N, time and dimension, with Sobol points and with random numbers."""

    name = "sqmc"
    source = "Gerber and Chopin (2015)"
    quick = QuasiSize(20, (64, 256, 1024, 4096))
    full = QuasiSize(100, (64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384))

    def method(self) -> str:
        return (
            f"{self.size.replicates} series of {STEPS} steps from linear-gaussian, filtered by "
            "sqmc and by the bootstrap filter with systematic resampling at every step. Errors "
            f"are against the Kalman mean: in one dimension for each N, and with N = {PARTICLES:,} "
            "in each dimension. Averages over the series are geometric."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(max(*self.size.counts, PARTICLES), STEPS, max(DIMENSIONS))

    def jobs(self) -> Iterator[Job]:
        count, counts = self.size
        yield from replicated("count", count, errors, counts=counts, dimensions=(1,))
        yield from replicated(
            "dimension", count, errors, counts=(PARTICLES,), dimensions=DIMENSIONS
        )

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        lines = averaged_by("filter", rows.where(part="count"), "particles", "mse", _geometric_mean)
        yield Chart("Error against N", "N", "MSE", lines, log_x=True, log_y=True)
        timed = averaged_against_cost(
            "filter", rows.where(part="count"), "particles", "mse", _geometric_mean
        )
        yield Chart("Error against cost", "milliseconds", "MSE", timed, log_x=True, log_y=True)
        lines = averaged_by(
            "filter", rows.where(part="dimension"), "dimension", "mse", _geometric_mean
        )
        yield Chart("Error against dimension", "dimension", "MSE", lines, log_y=True)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        found, logs = rows.where(part="count").groups("filter"), np.log(self.size.counts)
        slopes = {
            name: slope(logs, np.log(it.curves("particles", "mse")[1]), transform=np.asarray)
            for name, it in found.items()
        }
        yield conclude(
            "The mean squared error of sqmc falls faster than 1/N.",
            f"Slope of log MSE against log N, where the bootstrap's is {slopes['bootstrap']}",
            {"": slopes["sqmc"]},
            high=-1.15,
        )
        gains = {d: _gains(rows.where(part="dimension", dimension=d)) for d in DIMENSIONS}
        yield conclude(
            "At equal N it is the more accurate.",
            "The bootstrap's MSE over that of sqmc",
            {f"dimension {d}": _geometric_mean(gains[d]) for d in DIMENSIONS[:3]},
            low=1,
        )
        yield conclude(
            "Its gain fades as the dimension grows.",
            f"The gain in dimension {DIMENSIONS[-1]} over that in dimension 1",
            {"": _geometric_mean(gains[DIMENSIONS[-1]] / gains[1])},
            high=0.5,
        )
