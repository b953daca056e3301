"""The tables and figures of Elvira, Miguez and Djuric (2017), with the rehearsal rule added."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from pfengine.experiments.adaptive_runs import (
    FIXED,
    FLOOR,
    PAIRS,
    PROBLEMS,
    REHEARSAL,
    TOLERANCE,
    adaptive_run,
    compare_rules,
    relative_error,
    table_entry,
)
from pfengine.experiments.base import (
    Experiment,
    Job,
    PeakSize,
    Row,
    block_means,
    replicated,
    timed_run,
)
from pfengine.experiments.findings import (
    Conclusion,
    TextTable,
    averaged,
    averaged_by,
    between,
    conclude,
    series,
)
from pfengine.experiments.statistics import Estimate, Replicates, mean, ratio
from pfengine.plotting.charts import Chart

SETTINGS, MODERATE = (FIXED, *PAIRS, REHEARSAL), "0.3-0.7"
SWEEP = (2, 4, 8, 16, 32, 64, 256, 1024, 4096)  # the fixed values of N
STARTS, START_STEPS, BLOCKS = (FLOOR, 1024), 2000, 20
RAISED_FLOORS = (128, 512)
SETTLING_STEPS = 400  # twenty windows; in a shorter run the chi-square rule has hardly moved N


class Plan(NamedTuple):
    """The number of replicates, time steps and particles to run for one benchmark model.

    `particles` is both the first N of a filter that adapts N, and the largest allowed.
    """

    replicates: int
    steps: int
    particles: int  # the first N, and the largest


class AdaptiveNSize(NamedTuple):
    lorenz: Plan
    growth: Plan
    start_problem: str
    start_replicates: int


def two_starts(seed: int, problem: str) -> list[Row]:
    """Run a filter that adapts N from a small and from a large first N, and return result rows.

    `problem` names the benchmark model. Each row holds the `start`, the last step `t` of a block of
    consecutive steps, and the `mean_n` over that block.
    """
    rows = []
    for k, first in enumerate(STARTS):  # a shared seed would make the two paths of N coincide
        run = adaptive_run(seed + k, problem, MODERATE, START_STEPS, first, STARTS[-1])
        counts = block_means(timed_run(run)[0].n_particles.astype(float), BLOCKS)
        rows += [{"start": f"from {first:,}", "t": t, "mean_n": count} for t, count in counts]
    return rows


def sweep(seed: int, steps: int) -> list[Row]:
    """Return a result row for a bootstrap filter on the growth model at each fixed N in `SWEEP`.

    A row holds the MSE, and the mean p-value and Hellinger distance from testing whether the ranks
    of the observations among simulated ones are uniform.
    """
    return [row for count in SWEEP for row in table_entry(seed, "growth", FIXED, steps, count)]


class AdaptiveN(Experiment[AdaptiveNSize]):
    """Adapting N by the rank test: the paper's tables, and the rehearsal rule beside them."""

    name = "adaptive-n"
    source = "Elvira, Míguez and Djurić (2017)"
    revisions: ClassVar[dict[str, int]] = {"table": 2, "sweep": 2, "start": 2}
    quick = AdaptiveNSize(Plan(3, 80, 1024), Plan(10, 500, 4096), "growth", 6)
    full = AdaptiveNSize(Plan(8, 1000, 4096), Plan(50, 1000, 4096), "lorenz63", 20)

    def method(self) -> str:
        lorenz, growth = (
            f"{it.replicates} runs of {it.steps:,} steps with N at most {it.particles:,}"
            for it in (self.size.lorenz, self.size.growth)
        )
        return (
            f"The bootstrap filter on lorenz63 ({lorenz}) and growth ({growth}), measured over "
            "the second half against the true state. As in the paper, it resamples multinomially "
            "at every step and draws fictitious observations from its own moved particles. A pair "
            "such as 0.3-0.7 is the chi-square rule's thresholds, and the floor on N is "
            f"{FLOOR} unless stated. The rehearsal rule's N includes its rehearsals. The paper's "
            "runs are larger, and its settings are not all known, so compare ratios."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(max(SWEEP[-1], self.size.lorenz.particles), START_STEPS, 3)

    def jobs(self) -> Iterator[Job]:
        size = self.size
        for problem in PROBLEMS:
            count, steps, particles = self._plan(problem)
            for setting in SETTINGS:
                run = {"problem": problem, "setting": setting, "steps": steps}
                yield from replicated("table", count, table_entry, particles=particles, **run)
        yield from replicated("sweep", size.growth.replicates, sweep, steps=size.growth.steps // 2)
        yield from replicated(
            "start", size.start_replicates, two_starts, problem=size.start_problem
        )
        settled = ["lorenz63"] if size.lorenz.steps >= SETTLING_STEPS else []
        for problem in (*settled, "growth"):
            count, steps, particles = self._plan(problem)
            run = {"problem": problem, "setting": MODERATE, "steps": steps, "particles": particles}
            for floor in RAISED_FLOORS:
                yield from replicated("floor", count, table_entry, floor=floor, **run)

    def _plan(self, problem: str) -> Plan:
        """Return the number of replicates, steps and particles for the named problem."""
        return self.size.growth if problem == "growth" else self.size.lorenz

    def tables(self, rows: Replicates) -> Iterator[TextTable]:
        header = ["", "MSE", "over fixed", "mean N", "p-value", "Hellinger", "ms", "speed-up"]
        for problem, entries in rows.where(part="table").groups("problem").items():
            lines, fixed = [], entries.where(setting=FIXED)["seconds"]
            for setting, it in entries.groups("setting").items():
                cells = [mean(it["mse"]), relative_error(entries, setting)]
                cells += [mean(it[column]) for column in ("mean_n", "p_value", "hellinger")]
                seconds = it["seconds"].mean()
                times = f"{1000 * seconds:,.0f}", f"{fixed.mean() / seconds:.2f}"
                lines.append([setting, *map(str, cells), *times])
            yield TextTable(problem, header, lines)
        lines = [
            [f"{problem}, {floor}", str(error), str(count)]
            for problem, found in _by_floor(rows).items()
            for floor, (error, count) in found.items()
        ]
        yield TextTable(f"The floor on N, at {MODERATE}", ["", "MSE over fixed", "mean N"], lines)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        tables = rows.where(part="table")
        for problem, entries in tables.groups("problem").items():
            errors = series("", {name: relative_error(entries, name) for name in SETTINGS})
            yield Chart(problem, "rule", "MSE over fixed", [errors], log_y=True)
            yield Chart(problem, "rule", "mean N", [averaged("", entries, "setting", "mean_n")])
        lines = [
            series(problem, {floor: it.error for floor, it in found.items()})
            for problem, found in _by_floor(rows).items()
        ]
        yield Chart(f"The floor on N, at {MODERATE}", "floor", "MSE over fixed", lines, log_x=True)
        lines = averaged_by("start", rows.where(part="start"), "t", "mean_n")
        yield Chart(f"Two starts, on {self.size.start_problem}", "t", "mean N", lines, log_y=True)
        for column, label in (("p_value", "p-value"), ("mse", "MSE")):
            lines = [averaged("", rows.where(part="sweep"), "particles", column)]
            title = f"{label} against fixed N, growth"
            yield Chart(title, "N", label, lines, log_x=True, log_y=column == "mse")

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        tables = rows.where(part="table").groups("problem")
        claim = f"On lorenz63, thresholds of {MODERATE} match the fixed filter's error."
        if (steps := self.size.lorenz.steps) < SETTLING_STEPS:
            tables = {"growth": tables["growth"]}
            why = f"{steps} steps are too few for N to settle: only the full size judges lorenz63."
            yield Conclusion(claim, "cannot tell", why)
        else:
            error = relative_error(tables["lorenz63"], MODERATE)
            measure = "MSE over the fixed filter's (published: 1.006)"
            yield conclude(claim, measure, {"": error}, high=TOLERANCE)
        floor = RAISED_FLOORS[0]
        for problem, found in _by_floor(rows).items():
            yield conclude(
                f"On {problem}, a floor of {floor} on N makes thresholds of {MODERATE} safe.",
                f"MSE over the fixed filter's ({found[FLOOR].error} with a floor of {FLOOR})",
                {"": found[floor].error},
                high=TOLERANCE,
            )
        for column, measure, claim, top, bottom in (
            ("mean_n", "Mean N", "Lower thresholds use fewer particles.", PAIRS[-1], PAIRS[0]),
            ("mse", "MSE", "Higher thresholds give a lower error.", PAIRS[0], PAIRS[-1]),
        ):
            ratios = {
                problem: ratio(it.where(setting=top)[column], it.where(setting=bottom)[column])
                for problem, it in tables.items()
            }
            yield conclude(claim, f"{measure} at {top} over that at {bottom}", ratios, high=1)
        starts = rows.where(part="start").groups("start").values()
        low, high = (np.log2(it.curves("t", "mean_n")[1][:, BLOCKS // 2 :]) for it in starts)
        yield conclude(
            "N forgets where it started.",
            "Share of the first gap in log N that is left in the second half",
            {"": mean((high - low).mean(axis=1) / np.log2(STARTS[1] / STARTS[0]))},
            -1 / 3,
            1 / 3,
        )
        swept = rows.where(part="sweep")
        too_few, ample = (swept.where(particles=count) for count in (SWEEP[0], SWEEP[-1]))
        yield conclude(
            "Too few particles lower the p-value, and raise the error.",
            f"With N = {SWEEP[0]} and N = {SWEEP[-1]:,}",
            {
                "p-value, few over many": ratio(too_few["p_value"], ample["p_value"]),
                "MSE, many over few": ratio(ample["mse"], too_few["mse"]),
            },
            high=1,
        )
        yield conclude(
            "The p-value of such a filter is very low on average.",
            f"Mean p-value with N = {SWEEP[0]}, where a good filter has 0.5",
            {"": mean(too_few["p_value"])},
            high=0.1,
        )
        for problem in ("lorenz63", "growth"):
            if problem in tables:
                yield from _rehearsal_conclusions(problem, tables[problem])


class AtFloor(NamedTuple):
    """The accuracy and cost of a filter that adapts N, for one value of the smallest N allowed.

    `error` is its MSE divided by that of a filter with N fixed at the largest value, and
    `particles` is its mean N. The filter doubles or halves N by a chi-square test of the
    observations' ranks among simulated ones.
    """

    error: Estimate  # the MSE over the fixed filter's
    particles: Estimate


def _by_floor(rows: Replicates) -> dict[str, dict[float, AtFloor]]:
    """Return {benchmark model: {smallest N allowed: the adaptive filter's MSE ratio and mean N}}.

    `rows` are all the experiment's results. The ratio is to the MSE of a filter with N fixed at the
    largest value.
    """
    found = {}
    for problem in rows.where(part="floor").groups("problem"):
        fixed = rows.where(part="table", problem=problem, setting=FIXED)["mse"]
        floors = rows.where(problem=problem, setting=MODERATE).groups("floor")
        found[problem] = {
            floor: AtFloor(ratio(it["mse"], fixed), mean(it["mean_n"]))
            for floor, it in floors.items()
        }
    return found


def _rehearsal_conclusions(problem: str, entries: Replicates) -> Iterator[Conclusion]:
    """Yield two verdicts on choosing N by pilot runs of each step (the `Rehearsal` rule).

    The first claim is that its MSE is within 5% of that of a filter with fixed N. The second is
    that it needs at most half the mean N of the `ChiSquare` rule at that rule's best thresholds.
    `entries` are the result rows for the benchmark model named `problem`.
    """
    error, pair, accurate, cost = compare_rules(entries)
    yield conclude(
        f"Our aim on {problem}: the rehearsal rule's error is within 5% of the fixed filter's.",
        "MSE over the fixed filter's",
        {"": error},
        high=TOLERANCE,
    )
    which = "the cheapest pair within 5%" if accurate else "the costliest pair; none is within 5%"
    found = conclude(
        f"Our aim on {problem}: it needs at most half the N of the best thresholds.",
        f"Its mean N over that of {pair} ({which})",
        {"": cost},
        high=0.5,
    )
    sure = between(relative_error(entries, pair), high=TOLERANCE) == "agrees"
    if found.verdict == "disagrees" and not sure:
        doubt = " These runs do not show that this pair is accurate enough to count."
        found = replace(found, verdict="cannot tell", evidence=found.evidence + doubt)
    yield found
