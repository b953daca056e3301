"""Weight degeneracy, and resampling as its cure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.exact import exact_filter
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated
from pfengine.experiments.findings import Conclusion, averaged_by, conclude
from pfengine.experiments.statistics import Replicates, mean, ratio
from pfengine.plotting.charts import Chart
from pfengine.running import Run
from pfengine.simulation import simulate

MODEL, TIMES = "stochastic-volatility", (2, 10, 50)
SIS, RESAMPLING = "SIS", "resampling"


class DegeneracySize(NamedTuple):
    replicates: int
    particles: int
    steps: int


def both_filters(seed: int, particles: int, steps: int) -> list[Row]:
    """Run SIS and SIR on one simulated stochastic volatility series, and return result rows.

    Each filter has a row for each step, with the ESS and the squared error of its mean against the
    exact filter's. At a few steps, further rows give the total weight of the k heaviest particles,
    for a range of k.
    """
    data, rows = simulate(MODEL, steps, seed=seed), []
    exact = exact_filter(MODEL, data).mean
    heaviest = np.unique(np.geomspace(1, particles, 16).round().astype(int))
    for label, name in ((SIS, "sis"), (RESAMPLING, "bootstrap")):
        run = Run(MODEL, data, filter=name, particles=particles, ess_threshold=1, seed=seed)
        for t in range(steps):
            cloud, key = run.step(), {"filter": label, "t": t}
            error = (cloud.mean[0] - exact[t, 0]) ** 2
            rows.append(key | {"what": "step", "ess": cloud.ess, "squared_error": error})
            if t in TIMES:
                shares = np.sort(cloud.weights)[::-1].cumsum()
                rows += [
                    key | {"what": "weights", "heaviest": k, "share": shares[k - 1]}
                    for k in heaviest
                ]
    return rows


class Degeneracy(Experiment[DegeneracySize]):
    """SIS against resampling: how soon one particle takes all the weight."""

    name = "degeneracy"
    source = "Doucet and Johansen (2009)"
    quick, full = DegeneracySize(20, 1000, 60), DegeneracySize(150, 1000, 100)

    def method(self) -> str:
        size = self.size
        return (
            f"{size.replicates} series of {size.steps} steps from {MODEL}, each filtered with "
            f"N = {size.particles:,} by SIS and by resampling at every step. Errors are against "
            "the exact filter."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(self.size.particles, self.size.steps, 1)

    def jobs(self) -> Iterator[Job]:
        count, particles, steps = self.size
        return replicated("filters", count, both_filters, particles=particles, steps=steps)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        for t in TIMES:
            lines = averaged_by("filter", rows.where(what="weights", t=t), "heaviest", "share")
            yield Chart(
                f"Weights at t = {t}",
                "heaviest particles",
                "their share of the weight",
                lines,
                log_x=True,
            )
        for column, title, label in (
            ("ess", "Effective sample size", "ESS"),
            ("squared_error", "Error of the mean", "squared error"),
        ):
            lines = averaged_by("filter", rows.where(what="step"), "t", column)
            yield Chart(title, "t", label, lines, log_y=True)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        sis, resampled = (rows.where(what="step", filter=name) for name in (SIS, RESAMPLING))
        last, particles = TIMES[-1], self.size.particles
        yield conclude(
            f"Without resampling, a few particles hold all the weight by t = {last}.",
            f"ESS of SIS, out of {particles:,}",
            {"": mean(sis.where(t=last)["ess"])},
            high=particles / 100,
        )
        yield conclude(
            "With resampling, the weight stays spread over many particles.",
            f"ESS out of {particles:,}",
            {f"t = {t}": mean(resampled.where(t=t)["ess"]) for t in TIMES},
            low=particles / 4,
        )
        errors = (it.curves("t", "squared_error")[1][:, last:].mean(1) for it in (sis, resampled))
        yield conclude(
            "Degenerate weights give a far worse estimate.",
            f"Squared error of SIS over that of resampling, from t = {last} on",
            {"": ratio(*errors)},
            low=10,
        )
