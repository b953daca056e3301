"""What an experiment reports, as plain data: charts, tables and conclusions."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from pfengine.arrays import Floats
from pfengine.experiments.statistics import Estimate, Replicates, mean
from pfengine.plotting.charts import Series

Verdict = Literal["agrees", "disagrees", "cannot tell"]


@dataclass(frozen=True)
class Summary:
    """A table for people to read."""

    title: str
    header: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Conclusion:
    claim: str
    verdict: Verdict
    evidence: str


def series(label: str, points: Mapping[float, Estimate] | Mapping[str, Estimate]) -> Series:
    found = points.values()
    ends = [it.low for it in found], [it.high for it in found]
    return Series(label, list(points), [it.value for it in found], *ends)


Average = Callable[[Floats], Estimate]


def averaged(label: str, rows: Replicates, x: str, y: str, average: Average = mean) -> Series:
    return series(label, {key: average(group[y]) for key, group in rows.groups(x).items()})


def averaged_by(
    column: str, rows: Replicates, x: str, y: str, average: Average = mean
) -> list[Series]:
    """One series for each value of `column`."""
    return [averaged(str(key), group, x, y, average) for key, group in rows.groups(column).items()]


def against_time(
    column: str, rows: Replicates, x: str, y: str, average: Average = mean
) -> list[Series]:
    """`averaged_by`, with each x replaced by the milliseconds that it took."""
    lines, times = (averaged_by(column, rows, x, it, average) for it in (y, "seconds"))
    return [
        replace(line, x=[1000 * value for value in seconds.y])
        for line, seconds in zip(lines, times, strict=True)
    ]


def between(estimate: Estimate, low: float = -math.inf, high: float = math.inf) -> Verdict:
    """Agrees if the whole 95% interval is in the range, and disagrees if none of it is."""
    if low <= estimate.low and estimate.high <= high:
        return "agrees"
    return "disagrees" if estimate.high < low or estimate.low > high else "cannot tell"


def every(verdicts: Iterable[Verdict]) -> Verdict:
    """The verdict on a claim that needs each of these to hold."""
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
    """The claim holds if each labelled estimate of `measure` lies between `low` and `high`."""
    if math.isfinite(low) and math.isfinite(high):
        wanted = f"{low:.3g} to {high:.3g}"
    else:
        wanted = f"above {low:.3g}" if math.isfinite(low) else f"below {high:.3g}"
    values = "; ".join(f"{it} ({label})" if label else str(it) for label, it in estimates.items())
    verdict = every(between(it, low, high) for it in estimates.values())
    return Conclusion(claim, verdict, f"{measure}: {values}. The claim needs {wanted}.")
