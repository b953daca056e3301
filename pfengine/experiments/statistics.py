"""A table of an experiment's rows, and estimates with standard errors over replicates."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pfengine.arrays import Floats

LEVEL = 0.95


class Replicates:
    """An experiment's results, as a table whose rows are dictionaries from column name to value.

    Each row names the `part` of the experiment and the number of the `replicate` that gave it.
    """

    def __init__(self, rows: Iterable[dict[str, Any]]) -> None:
        self.rows = list(rows)

    def where(self, **wanted: object) -> "Replicates":
        """Return the rows whose columns have all the given values."""
        items = wanted.items()
        return Replicates(
            row for row in self.rows if all(row.get(k) == value for k, value in items)
        )

    def __getitem__(self, column: str) -> Floats:
        """Return one column as an array of floats, with NaN for None."""
        return np.array([row[column] for row in self.rows], float)

    def groups(self, column: str) -> dict[Any, "Replicates"]:
        """Return the rows grouped by their value in a column, in order of first occurrence."""
        found: dict[Any, Replicates] = {}
        for row in self.rows:
            found.setdefault(row[column], Replicates(())).rows.append(row)
        return found

    def curves(self, x: str, y: str) -> tuple[Floats, Floats]:
        """Return the distinct values of column `x`, and the values of column `y` as a 2-D array.

        The array has a row for each replicate, and a column for each of those values of `x`.
        """
        groups = self.groups(x)
        return np.array(list(groups), float), np.stack([it[y] for it in groups.values()], axis=1)


class Estimate(NamedTuple):
    """A value with its standard error. `low` and `high` are the ends of its 95% t interval."""

    value: float
    error: float
    replicates: int

    @property
    def margin(self) -> float:
        """The half-width of the 95% t interval."""
        return float(stdtrit(max(self.replicates - 1, 1), (1 + LEVEL) / 2)) * self.error

    @property
    def low(self) -> float:
        return self.value - self.margin

    @property
    def high(self) -> float:
        return self.value + self.margin

    def __str__(self) -> str:
        if not math.isfinite(self.value):
            return "not available"
        if not self.error > 1e-9 * abs(self.value):
            return f"{self.value:,.0f}" if abs(self.value) >= 1000 else f"{self.value:.4g}"
        digits = max(1 - math.floor(math.log10(self.error)), 0)
        if digits > 6:
            return f"{self.value:.2e} ± {self.error:.0e}"
        return f"{self.value:,.{digits}f} ± {self.error:,.{digits}f}"


def mean(values: Floats) -> Estimate:
    """Return the mean of the values that are not NaN, with its standard error."""
    values = values[~np.isnan(values)]
    count = len(values)
    error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return Estimate(float(values.mean()) if count else math.nan, float(error), count)


def jackknife(function: Callable[..., Any], *samples: Floats) -> Estimate:
    """Return `function` of the samples' means, with its jackknife standard error.

    The first axis of each sample is the replicate, so samples that share seeds are paired.
    """
    count, totals = len(samples[0]), [sample.sum(axis=0) for sample in samples]
    with np.errstate(all="ignore"):
        leave_one_out = []
        for k in range(count):
            pairs = zip(totals, samples, strict=True)
            means = [(total - sample[k]) / (count - 1) for total, sample in pairs]
            leave_one_out.append(function(*means))
        value = function(*(total / count for total in totals))
        return Estimate(float(value), math.sqrt((count - 1) * np.var(leave_one_out)), count)


def ratio(top: Floats, bottom: Floats) -> Estimate:
    """Return the ratio of the means of two paired samples, with its jackknife standard error."""
    return jackknife(np.divide, top, bottom)


def slope(x: Floats, curves: Floats, transform: Callable[[Floats], Floats] = np.log) -> Estimate:
    """Return the least-squares slope of `transform(mean of curves)` against x.

    `curves` has a row for each replicate and a column for each x. The standard error is from the
    jackknife over replicates.
    """
    centred = x - x.mean()
    return jackknife(lambda y: centred @ transform(y) / (centred @ centred), curves)
