"""Runs of each rule for adapting N, and their comparison. The benchmarks use these too."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pfengine.adaptive.rehearsal import Rehearsal, RehearsedTest
from pfengine.adaptive.rules import BoundedRule, ChiSquare, Monitor, Rule
from pfengine.data import Data
from pfengine.experiments.base import Row, timed_run
from pfengine.experiments.statistics import Estimate, Replicates, mean, ratio
from pfengine.models import make_model
from pfengine.models.base import EngineModel
from pfengine.running import Run
from pfengine.simulation import simulate

PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "lorenz63": ("lorenz63", {}),
    "lorenz63, two observed": ("lorenz63", {"observed": 2, "substeps": 400}),
    "growth": ("growth", {}),
}
FIXED, REHEARSAL = "fixed", Rehearsal.name
# The lower and upper p-value thresholds of the chi-square rule, as in the paper.
PAIRS = ("0.4-0.8", "0.35-0.7", "0.3-0.7", "0.25-0.65", "0.2-0.6")
TOLERANCE = 1.05  # the largest accepted MSE, relative to a filter fixed at the largest N
FLOOR: int = BoundedRule.parameters["min_particles"].default


def _rule(setting: str, floor: int, most: int, draw_from: str) -> Rule:
    """Return the rule that `setting` names for adapting N between `floor` and `most`.

    A setting is "fixed", "rehearsal" (N chosen by pilot runs of each step), or p-value thresholds
    such as "0.3-0.7": N doubles when the test of the observations' ranks for uniformity falls below
    the first, and halves above the second. `draw_from` says which states the ranks' simulated
    observations come from: "fresh" draws from the prediction, or the filter's own "moved"
    particles.
    """
    if setting == FIXED:
        return Monitor(draw_from=draw_from)
    shared = {"min_particles": floor, "max_particles": most, "draw_from": draw_from}
    if setting == REHEARSAL:
        return Rehearsal(**shared)
    low, high = setting.split("-")
    return ChiSquare(p_low=low, p_high=high, **shared)


@lru_cache(maxsize=64)
def _model_and_data(problem: str, steps: int, seed: int) -> tuple[EngineModel, Data]:
    """Return the benchmark model named `problem`, and `steps` steps of data simulated from it.

    The result is cached, so filters with the same seed share one series.
    """
    name, values = PROBLEMS[problem]
    model = make_model(name, **values)
    return model, simulate(model, steps, seed=seed)


def adaptive_run(
    seed: int,
    problem: str,
    setting: str,
    steps: int,
    first: int,
    most: int,
    floor: int = FLOOR,
    as_published: bool = True,
) -> Run:
    """Return an unstarted bootstrap filter that adapts N from `first`, within `floor` to `most`.

    `problem` names the benchmark model. `setting` names the rule for N: "fixed", "rehearsal" (N
    chosen by pilot runs of each step), or p-value thresholds such as "0.3-0.7" for a test that the
    observations' ranks among simulated ones are uniform. The filter resamples at every step, and
    its data are simulated from the same seed. With `as_published` it has the resampler and rank
    test of Elvira et al. (2017), and otherwise the engine's defaults.
    """
    resampler, draw_from = ("multinomial", "moved") if as_published else ("systematic", "fresh")
    model, data = _model_and_data(problem, steps, seed)
    rule = _rule(setting, floor, most, draw_from)
    return Run(
        model, data, particles=first, resampler=resampler, ess_threshold=1, adapt=rule, seed=seed
    )


def table_entry(
    seed: int,
    problem: str,
    setting: str,
    steps: int,
    particles: int,
    floor: int = FLOOR,
    as_published: bool = True,
) -> list[Row]:
    """Run one filter that adapts N, and return a list of one row that summarises the run.

    N starts at `particles` and stays between `floor` and `particles`. The row holds the CPU
    seconds, and means over the second half of the run: the squared error, N (with any pilot
    particles), and the p-value and Hellinger distance from testing the observations' ranks for
    uniformity. `problem` names the benchmark model and `setting` the rule for N. They and
    `as_published` are passed to `adaptive_run`.
    """
    run = adaptive_run(seed, problem, setting, steps, particles, particles, floor, as_published)
    result, seconds = timed_run(run)
    half = slice(steps // 2, None)
    counts, test, errors = result.n_particles, run.rank_test, result.squared_error
    assert test and errors is not None
    if isinstance(test, RehearsedTest):
        counts = counts + test.rehearsed
    return [
        {"problem": problem, "setting": setting, "particles": particles, "floor": floor}
        | {"mse": errors[half].mean(), "mean_n": counts[half].mean(), "seconds": seconds}
        | {"p_value": np.nanmean(test.p_values[half])}
        | {"hellinger": np.nanmean(test.hellinger[half])}
    ]


class RuleComparison(NamedTuple):
    """A comparison of two rules for adapting N: `Rehearsal` (pilot runs) and `ChiSquare`.

    `pair` names the p-value thresholds of `ChiSquare` that have the smallest mean N among those
    with an MSE within 5% of a fixed-N filter's. `error` is the MSE of `Rehearsal` divided by that
    filter's, and `cost` is its mean N divided by that of `pair`.
    """

    error: Estimate  # the rehearsal rule's MSE over the fixed filter's
    pair: str
    pair_is_accurate: bool  # if no pair is, `pair` is the costliest, and `cost` an upper bound
    cost: Estimate  # the rehearsal rule's mean N over that pair's


def relative_error(entries: Replicates, setting: str) -> Estimate:
    """Return the MSE with N adapted by the rule named `setting`, divided by the MSE with fixed N.

    `entries` are the result rows of one benchmark model, for all settings and replicates.
    """
    return ratio(entries.where(setting=setting)["mse"], entries.where(setting=FIXED)["mse"])


def compare_rules(entries: Replicates, pairs: Sequence[str] = PAIRS) -> RuleComparison:
    """Return the MSE and mean N of the `Rehearsal` rule for adapting N, as two ratios.

    The MSE is relative to a filter with fixed N. The mean N is relative to the `ChiSquare` rule at
    the cheapest of the p-value threshold `pairs` with an MSE ratio within `TOLERANCE`, or at the
    costliest if there is none. `entries` are the result rows of one benchmark model and one largest
    N.
    """
    counts = {name: entries.where(setting=name)["mean_n"] for name in (*pairs, REHEARSAL)}
    by_cost = sorted(pairs, key=lambda name: mean(counts[name]).value)
    accurate = [name for name in by_cost if relative_error(entries, name).value <= TOLERANCE]
    pair = accurate[0] if accurate else by_cost[-1]
    cost = ratio(counts[REHEARSAL], counts[pair])
    return RuleComparison(relative_error(entries, REHEARSAL), pair, bool(accurate), cost)
