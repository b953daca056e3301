"""Turns an experiment's rows into chart series, tables and verdicts on claims."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from pfengine.arrays import Floats
from pfengine.experiments.statistics import Estimate, Replicates, mean
from pfengine.plotting.charts import Series

Verdict = Literal["agrees", "disagrees", "cannot tell"]


@dataclass(frozen=True)
class TextTable:
    """A titled table whose cells are already formatted as text."""

    title: str
    header: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Conclusion:
    """A claim, whether the experiment agrees with it, and the numbers behind that verdict."""

    claim: str
    verdict: Verdict
    evidence: str


def series(label: str, points: Mapping[float, Estimate] | Mapping[str, Estimate]) -> Series:
    """Return a chart series from `points`, which maps each x to an estimate with a 95% interval."""
    estimates = points.values()
    low, high = [it.low for it in estimates], [it.high for it in estimates]
    return Series(label, list(points), [it.value for it in estimates], low, high)


Average = Callable[[Floats], Estimate]


def averaged(label: str, rows: Replicates, x: str, y: str, average: Average = mean) -> Series:
    """Return a chart series of column `y`, averaged over replicates, against column `x`.

    `average` turns the values of `y` at one x into an estimate with a 95% interval. `label` names
    the series in the legend.
    """
    return series(label, {key: average(group[y]) for key, group in rows.groups(x).items()})


def averaged_by(
    column: str, rows: Replicates, x: str, y: str, average: Average = mean
) -> list[Series]:
    """Return a chart series of column `y` against column `x` for each value of `column` in `rows`.

    `average` turns the replicates' values of `y` at one x into an estimate with a 95% interval.
    """
    return [averaged(str(key), group, x, y, average) for key, group in rows.groups(column).items()]


def averaged_against_cost(
    column: str, rows: Replicates, x: str, y: str, average: Average = mean
) -> list[Series]:
    """Return a chart series of `y` against run time in milliseconds, for each value of `column`.

    `x`, `y` and `column` name columns of `rows`. Each value of `x` gives one point, whose `y` and
    run time are combined over replicates by `average`.
    """
    lines, times = (averaged_by(column, rows, x, it, average) for it in (y, "seconds"))
    return [
        replace(line, x=[1000 * value for value in seconds.y])
        for line, seconds in zip(lines, times, strict=True)
    ]


def between(estimate: Estimate, low: float = -math.inf, high: float = math.inf) -> Verdict:
    """Return "agrees" if the 95% interval is inside [low, high], or "disagrees" if outside.

    An interval that overlaps an end of the range gives "cannot tell".
    """
    if low <= estimate.low and estimate.high <= high:
        return "agrees"
    return "disagrees" if estimate.high < low or estimate.low > high else "cannot tell"


def combined_verdict(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the verdict on a claim that holds only if all of its parts do.

    It is "disagrees" if any of `verdicts` is, "agrees" if all are, and otherwise "cannot tell".
    """
    found = set(verdicts)
    if "disagrees" in found:
        return "disagrees"
    return "agrees" if found == {"agrees"} else "cannot tell"


def conclude(
    claim: str,
    measure: str,
    estimates: Mapping[str, Estimate],
    low: float = -math.inf,
    high: float = math.inf,
) -> Conclusion:
    """Return the conclusion on a claim that every estimate lies between `low` and `high`.

    `measure` says what was estimated, and the keys of `estimates` label the cases. The verdict is
    "agrees" if every 95% interval is inside that range, "disagrees" if any is wholly outside, and
    otherwise "cannot tell".
    """
    if math.isfinite(low) and math.isfinite(high):
        wanted = f"{low:.3g} to {high:.3g}"
    else:
        wanted = f"above {low:.3g}" if math.isfinite(low) else f"below {high:.3g}"
    values = "; ".join(f"{it} ({label})" if label else str(it) for label, it in estimates.items())
    verdict = combined_verdict(between(it, low, high) for it in estimates.values())
    return Conclusion(claim, verdict, f"{measure}: {values}. The claim needs {wanted}.")
