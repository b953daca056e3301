"""Where the starts of a search ended, and which of them share a peak."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from pfengine.arrays import Floats, Integers
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.surface import climb, maximise

SIMILAR_HEIGHT = 3.0  # the 1.92 of an interval, and room for the noise in two starts' heights
_SAME_PLACE = 2.0  # standard deviations of a peak, within which no valley is looked for
# The least depth of a valley. The noisy one is three standard errors of a difference of two
# averages of `_RUNS` filters, at the variance of 1 that the search works with.
_NOISY_DEPTH, _EXACT_DEPTH = 1.5, 0.02
_RUNS = 8
# Shares of the way from the lower point to the higher. A shallow valley lies near the lower.
_NOISY_WAY = np.arange(8) / 8
_EXACT_WAY = np.union1d(_NOISY_WAY, np.geomspace(0.005, 0.3, 12))


@dataclass(frozen=True)
class Peaks:
    """Where each start ended."""

    points: Floats  # (starts, parameters)
    axes: Floats  # (starts, parameters, parameters)
    heights: Floats
    errors: Floats
    leaders: Integers  # for each start, the highest start on the same peak

    @property
    def best(self) -> int:
        return int(self.heights.argmax())

    def distinct(self) -> list[int]:
        """Return the highest start on each peak."""
        return [it for it in np.unique(self.leaders).tolist() if self.heights[it] > -math.inf]

    def is_behind(self, others: Integers | int) -> np.ndarray:
        """Return whether each start is clearly lower than the one that `others` names for it."""
        errors = np.nan_to_num(np.hypot(self.errors, self.errors[others]))
        return np.asarray(self.heights < self.heights[others] - 1 - 3 * errors)


def group_by_peak(
    likelihood: Likelihood,
    rng: Rng,
    points: Floats,
    axes: Floats,
    heights: Floats,
    count: int | None,
) -> dict[str, Any]:
    """Return the `leaders` of `Peaks`. Two starts share a peak if no valley lies between them."""

    def shares_peak(start: int, leader: int) -> bool:
        offset = np.linalg.pinv(axes[leader]) @ (points[start] - points[leader])
        if np.linalg.norm(offset) < _SAME_PLACE:
            return True
        is_similar = heights[start] > heights[leader] - SIMILAR_HEIGHT
        return not _has_valley(likelihood, rng, points[start], points[leader], count, is_similar)

    leaders, distinct = np.arange(len(points)), list[int]()
    for start in np.argsort(-heights, kind="stable").tolist():
        if heights[start] > -math.inf:
            leaders[start] = next((it for it in distinct if shares_peak(start, it)), start)
            if leaders[start] == start:
                distinct.append(start)
    return {"leaders": leaders}


def _has_valley(
    likelihood: Likelihood,
    rng: Rng,
    low: Floats,
    high: Floats,
    count: int | None,
    look_aside: bool,
) -> bool:
    """Return whether the way from `low` to `high` dips below `low`.

    A straight line also dips where it cuts the corner of a curved ridge. With `look_aside`, its
    low points are first moved sideways, as far uphill as they will go.
    """
    height = likelihood.target(count, rng)

    def level(z: Floats) -> float:
        return log_mean(np.array([height(z) for _ in range(_RUNS if count else 1)]))

    def moved_aside(z: Floats) -> Floats:
        sideways = 0.1 * null_space((high - low)[None])
        return climb(height, z, sideways, rng, 6).z if count else maximise(height, z, sideways)

    way = low + (_NOISY_WAY if count else _EXACT_WAY)[:, None] * (high - low)
    levels = np.array([level(z) for z in way])
    floor = levels[0] - (_NOISY_DEPTH if count else _EXACT_DEPTH)
    dips = [way[it] for it in levels.argsort() if levels[it] < floor]
    if not look_aside:
        return bool(dips)
    return any(level(moved_aside(z)) < floor for z in dips[: 2 if count else None])
