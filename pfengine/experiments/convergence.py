"""How the error falls with N, and whether it stays bounded in time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.exact import exact_filter
from pfengine.experiments.base import (
    Experiment,
    Job,
    PeakSize,
    Row,
    block_means,
    replicated,
    timed_run,
)
from pfengine.experiments.findings import Conclusion, averaged, averaged_by, conclude
from pfengine.experiments.statistics import Replicates, ratio, slope
from pfengine.models import make_model
from pfengine.plotting.charts import Chart, Series
from pfengine.running import Run
from pfengine.simulation import simulate

FORGETS, STATIC = "forgets", "never forgets"
# Both states have variance 1, and both are observed with much noise. Only their mixing differs.
MODELS = {
    FORGETS: {"rho": 0.9, "state_var": 0.19, "prior_var": 1, "obs_var": 400},
    STATIC: {"rho": 1, "state_var": 1e-12, "prior_var": 1, "obs_var": 400},
}
SHORT_STEPS, LONG_PARTICLES, BLOCKS = 50, 1000, 20


class ConvergenceSize(NamedTuple):
    replicates: int
    counts: tuple[int, ...]
    steps: int


def _errors(seed: int, values: dict[str, float], steps: int, counts: tuple[int, ...]) -> Floats:
    """Return the squared difference between the bootstrap and Kalman filter means at each step.

    The data are simulated from the linear Gaussian model with the parameter `values`. The result
    has a row for each particle count in `counts`, and `steps` columns.
    """
    model = make_model("linear-gaussian", **values)
    data = simulate(model, steps, seed=seed)
    runs = (
        Run(model, data, particles=n, resampler="multinomial", ess_threshold=1, seed=seed + n)
        for n in counts
    )
    means = np.array([timed_run(run)[0].mean[:, 0] for run in runs])
    return (means - exact_filter(model, data).mean[:, 0]) ** 2


def against_count(seed: int, counts: tuple[int, ...]) -> list[Row]:
    """Return a result row for each N in `counts`, with the bootstrap filter's MSE at that N.

    The MSE is that of its mean against the Kalman mean, over one simulated linear Gaussian series.
    """
    errors = _errors(seed, {"obs_var": 4}, SHORT_STEPS, counts).mean(axis=1)
    return [{"particles": n, "mse": error} for n, error in zip(counts, errors, strict=True)]


def against_time(seed: int, steps: int) -> list[Row]:
    """Return rows of the MSE against the Kalman mean, averaged over blocks of consecutive steps.

    There are rows for two linear Gaussian models: one whose state forgets its past, and one whose
    state is constant.
    """
    return [
        {"model": label, "t": t, "mse": error}
        for label, values in MODELS.items()
        for t, error in block_means(
            _errors(seed, dict(values), steps, (LONG_PARTICLES,))[0], BLOCKS
        )
    ]


class Convergence(Experiment[ConvergenceSize]):
    """Error against N, and against time for a model that forgets and one that does not."""

    name = "convergence"
    source = "Coates (2012), after Crisan and Doucet (2002)"
    quick = ConvergenceSize(60, (64, 256, 1024, 4096), 300)
    full = ConvergenceSize(250, (64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384), 600)

    def method(self) -> str:
        return (
            f"{self.size.replicates} replicates of the bootstrap filter with multinomial "
            "resampling at every step, on linear-gaussian. Errors are against the Kalman filter: "
            f"over {SHORT_STEPS} steps for each N, and over {self.size.steps} steps with "
            f"N = {LONG_PARTICLES:,} for an AR(1) state and a constant one, both weakly observed."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(max(self.size.counts), self.size.steps, 1)

    def jobs(self) -> Iterator[Job]:
        yield from replicated("count", self.size.replicates, against_count, counts=self.size.counts)
        yield from replicated("time", self.size.replicates, against_time, steps=self.size.steps)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        counts, errors = rows.where(part="count").curves("particles", "mse")
        line = np.polyfit(np.log(counts), np.log(errors.mean(axis=0)), 1)
        fitted = np.exp(np.polyval(line, np.log(counts)))
        lines = [
            averaged("bootstrap", rows.where(part="count"), "particles", "mse"),
            Series(f"fitted slope {line[0]:.2f}", counts.tolist(), fitted.tolist()),
        ]
        yield Chart("Error against N", "N", "MSE", lines, log_x=True, log_y=True)
        lines = averaged_by("model", rows.where(part="time"), "t", "mse")
        yield Chart("Error against time", "t", "MSE", lines, log_y=True)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        counts, errors = rows.where(part="count").curves("particles", "mse")
        yield conclude(
            "The mean squared error falls as 1/N.",
            "Slope of log MSE against log N",
            {"": slope(np.log(counts), errors)},
            -1.15,
            -0.85,
        )
        ratios, fifth = {}, BLOCKS // 5
        for label in MODELS:
            errors = rows.where(model=label).curves("t", "mse")[1]
            ratios[label] = {"": ratio(errors[:, :fifth].mean(1), errors[:, -fifth:].mean(1))}
        measure = "MSE in the first fifth of the run over that in the last"
        claim = "If the model forgets, the error stays bounded in time."
        yield conclude(claim, measure, ratios[FORGETS], low=2 / 3)
        yield conclude("If it does not, errors pile up.", measure, ratios[STATIC], high=2 / 3)
