"""Branching filters against resampling ones, in tracking and in choosing a model."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pfengine.analysis.model_selection import compare_models
from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.data import Data
from pfengine.errors import InputError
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
from pfengine.experiments.findings import Conclusion, TextTable, averaged_by, conclude
from pfengine.experiments.statistics import Estimate, Replicates, mean, ratio
from pfengine.filters import make_filter
from pfengine.models import make_model
from pfengine.models.heavy_tails import CauchyObservation
from pfengine.plotting.charts import Chart
from pfengine.result import Result
from pfengine.running import Run
from pfengine.simulation import simulate

STEPS, BLOCKS = {"cauchy": 100, "range-only": 50}, 10
BRANCHING = ("residual", "combined", "dynamic", "effective")
MAX_GROWTH = 10
RESAMPLING = ("multinomial", "stratified", "systematic")
FILTERS: dict[str, dict[str, Any]] = {
    **{
        name: {"filter": make_filter(f"branching-{name}", max_growth=MAX_GROWTH)}
        for name in BRANCHING
    },
    **{name: {"resampler": name, "ess_threshold": 1} for name in RESAMPLING},
}
WRONG_VALUES = {"cauchy": {"rho": 0.8}, "range-only": {"velocity_sd": 2.0}}
BAYES_FACTOR_FILTERS = ("combined", "systematic")
MEASURES = {"cauchy": "distance from the exact mean", "range-only": "error in the range"}


class BranchingSize(NamedTuple):
    replicates: int
    particles: int


class Scorer:
    """Measures a filter's error at each step of one series from the benchmark model `name`.

    For "range-only", the estimated distance from the origin is compared with the true one. That
    posterior is a ring whose mean is near the origin, so the error in position would reward a
    filter that always answered 0. For "cauchy", the filter's mean is compared with the exact
    filter's, and the errors are NaN if the exact filter fails.
    """

    def __init__(self, name: str, data: Data) -> None:
        model = make_model(name)
        assert isinstance(model, CauchyObservation) and model.error_clip and data.truth is not None
        self._model, self._clip = model, model.error_clip
        if name == "range-only":
            self._target = model.signal(data.truth.T)[0]
        else:
            try:
                self._target = exact_filter(model, data).mean[:, 0]
            except InputError:  # the grid filter fails on some series, which are not scored
                self._target = np.full(len(data), np.nan)

    def run(self, run: Run) -> tuple[Result, float, Floats]:
        """Run the filter, and return its result, its CPU seconds and its absolute error by step.

        The error is that of the weighted mean of the observed signal (the state, or the range), as
        `errors` measures it.
        """
        estimates = np.empty(len(run.data))

        def estimate(cloud: Cloud) -> None:
            estimates[cloud.t] = self._model.signal(cloud.states)[0] @ cloud.weights

        return *timed_run(run, estimate), self.errors(estimates)

    def errors(self, estimates: Floats) -> Floats:
        """Return the absolute difference between `estimates` and the reference value at each step.

        The reference is the true range or the exact filter's mean, depending on the model. Both are
        first clipped to plus or minus the model's `error_clip`, because of its heavy tails.
        """
        found, target = np.clip([estimates, self._target], -self._clip, self._clip)
        return np.abs(found - target)


def tracking(seed: int, model: str, particles: int) -> list[Row]:
    """Run each branching and resampling filter on one simulated series, and return result rows.

    There is a row for each filter and block of consecutive steps. It holds the mean absolute error,
    that of always answering 0, the CPU seconds per step, the particle count, and the count's
    distance from the run's median count. The last two are percentages of `particles`.
    """
    data, rows = simulate(model, STEPS[model], seed=seed), []
    scorer = Scorer(model, data)
    of_zero = dict(block_means(scorer.errors(np.zeros(len(data))), BLOCKS))
    for label, options in FILTERS.items():
        run = Run(model, data, particles=particles, seed=seed, **options)
        result, seconds, step_errors = scorer.run(run)
        errors = block_means(step_errors, BLOCKS)
        percent = 100 * result.n_particles / particles
        swings = np.abs(percent - np.median(percent))
        blocks = zip(errors, block_means(percent, BLOCKS), block_means(swings, BLOCKS), strict=True)
        rows += [
            {"model": model, "filter": label, "t": t, "error": error, "count_percent": count}
            | {"swing_percent": swing, "error_of_zero": of_zero[t], "seconds": seconds / len(data)}
            for (t, error), (_, count), (_, swing) in blocks
        ]
    return rows


def selection(seed: int, model: str, particles: int) -> list[Row]:
    """Return rows of the log Bayes factor over time of the true model against a wrong one.

    The series is simulated from the benchmark model named `model`, and the wrong model has one
    parameter changed. There are rows at ten evenly spaced steps, for a branching filter and for a
    bootstrap filter with systematic resampling.
    """
    steps, rows = STEPS[model], []
    data = simulate(model, steps, seed=seed)
    models = {"wrong": make_model(model, **WRONG_VALUES[model]), "true": make_model(model)}
    for label in BAYES_FACTOR_FILTERS:
        options: dict[str, Any] = FILTERS[label] | {"particles": particles, "seed": seed}
        factors = compare_models(models, data, replicates=1, exact=False, **options)
        rows += [
            {"model": model, "filter": label, "t": t, "log_bayes_factor": factor}
            for t, factor in enumerate(factors.log_bayes_factor[1])
            if (t + 1) % (steps // BLOCKS) == 0
        ]
    return rows


def _curves(rows: Replicates, column: str) -> dict[tuple[str, str], Floats]:
    """Return {(model, filter): `column` of the result rows, as a (replicates, times) array}.

    A replicate with any NaN is left out, as when its exact reference could not be computed.
    """
    found = {
        (model, label): group.curves("t", column)[1]
        for model, of_model in rows.groups("model").items()
        for label, group in of_model.groups("filter").items()
    }
    return {key: curves[~np.isnan(curves).any(axis=1)] for key, curves in found.items()}


def _combined_over(curves: dict[tuple[str, str], Floats], other: str) -> dict[str, Estimate]:
    """Return, for each model, the ratio of a quantity's mean under two filters.

    The numerator is the "combined" branching filter, and the denominator the filter named `other`.
    `curves` maps (model, filter) to the quantity, with shape (replicates, blocks of time).
    """
    return {m: ratio(curves[m, "combined"].mean(1), curves[m, other].mean(1)) for m in STEPS}


def _wrong_values_text(model: str) -> str:
    """Return, as text such as "rho = 0.8", the values that make the named model misspecified.

    The Bayes factor experiment compares the true model with one that has these parameter values.
    """
    return ", ".join(f"{name} = {value:g}" for name, value in WRONG_VALUES[model].items())


class BranchingExperiment(Experiment[BranchingSize]):
    """Branching against resampling: error, the stability of the count, time, Bayes factors."""

    name = "branching"
    source = "Kouritzin (2017)"
    revisions: ClassVar[dict[str, int]] = {"tracking": 2}
    quick, full = BranchingSize(40, 400), BranchingSize(500, 1000)

    def method(self) -> str:
        return (
            f"{self.size.replicates:,} series from each of cauchy and range-only, with "
            f"N = {self.size.particles:,}. The branching filters ({', '.join(BRANCHING)}) meet "
            f"the bootstrap filter resampling at every step ({', '.join(RESAMPLING)}). The error "
            "is the distance from the exact filter's mean on cauchy, and that of the estimated "
            "range from the true one on range-only, both after clipping."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(MAX_GROWTH * self.size.particles, max(STEPS.values()), 4)

    def jobs(self) -> Iterator[Job]:
        count, particles = self.size
        for part, function in (("tracking", tracking), ("selection", selection)):
            for model in STEPS:
                yield from replicated(part, count, function, model=model, particles=particles)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        for model, found in rows.groups("model").items():
            tracked = found.where(part="tracking")
            lines = averaged_by("filter", tracked, "t", "error")
            yield Chart(f"Error on {model}", "t", MEASURES[model], lines)
            lines = averaged_by("filter", tracked, "t", "count_percent")[: len(BRANCHING)]
            yield Chart(f"Count on {model}", "t", "% of the target", lines)
            lines = averaged_by("filter", found.where(part="selection"), "t", "log_bayes_factor")
            yield Chart(
                f"{model}, against {_wrong_values_text(model)}", "t", "log Bayes factor", lines
            )

    def tables(self, rows: Replicates) -> Iterator[TextTable]:
        columns = ("error", "count_percent", "swing_percent", "seconds")
        found = [_curves(rows.where(part="tracking"), column) for column in columns]
        header = ["", "error", "over multinomial", "count, % of N", "swing, % of N", "µs a step"]
        for model in STEPS:
            lines, multinomial = [], found[0][model, "multinomial"].mean(1)
            for label in FILTERS:
                error, count, swing, time = (it[model, label].mean(1) for it in found)
                cells = (
                    mean(error),
                    ratio(error, multinomial),
                    mean(count),
                    mean(swing),
                    mean(1e6 * time),
                )
                lines.append([label, *map(str, cells)])
            yield TextTable(model, header, lines)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        tracked = rows.where(part="tracking")
        swings, half = _curves(tracked, "swing_percent"), BLOCKS // 2
        for names, claim in (
            (BRANCHING[:-1], "The count is stable under residual, combined and dynamic branching."),
            (BRANCHING[-1:], "It is as stable under effective branching."),
        ):
            yield conclude(
                claim,
                "Largest mean swing about the run's median, in % of N, in the second half",
                {m: max(mean(swings[m, it][:, half:].mean(1)) for it in names) for m in STEPS},
                high=10,
            )
        errors, of_zero = _curves(tracked, "error"), _curves(tracked, "error_of_zero")
        yield conclude(
            "Our check of the score: every filter beats always answering 0.",
            "The worst filter's error over that of 0",
            {
                m: max(ratio(errors[m, it].mean(1), of_zero[m, it].mean(1)) for it in FILTERS)
                for m in STEPS
            },
            high=1,
        )
        yield conclude(
            "Stratified draws steady the count.",
            "Swings of combined branching over those of residual branching",
            _combined_over(swings, "residual"),
            high=1,
        )
        for column, word, measure in (
            ("error", "more accurate", "Error"),
            ("seconds", "faster", "Time"),
        ):
            for other in ("multinomial", "systematic"):
                yield conclude(
                    f"Branching is {word} than {other} resampling.",
                    f"{measure} of combined branching over that filter's",
                    _combined_over(_curves(tracked, column), other),
                    high=1,
                )
        factors = _curves(rows.where(part="selection"), "log_bayes_factor")
        yield conclude(
            "A branching filter's Bayes factor picks the true model.",
            "Share of the series on which it does",
            {m: mean((factors[m, "combined"][:, -1] > 0).astype(float)) for m in STEPS},
            low=0.5,
        )
