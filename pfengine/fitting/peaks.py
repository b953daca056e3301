"""The end points of a multi-start search, and which of them lie on the same local maximum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from pfengine.arrays import Floats, Integers
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.optimisers import maximise_noisy, maximise_smooth
from pfengine.fitting.runner import job

SIMILAR_PEAK_GAP = 3.0  # in log-likelihood: the 1.92 of an interval, and room for noise
_SAME_PEAK_DISTANCE = 2.0  # standard deviations of a peak, within which no valley is looked for
# The least depth of a valley. The noisy one is three standard errors of a difference of two
# averages of `_RUNS` filters, at the variance of 1 that the search works with.
_NOISY_DEPTH, _EXACT_DEPTH = 1.5, 0.02
_RUNS = 8
# Where to look, from the lower point (0) to the higher (1). A shallow valley lies near the lower.
_NOISY_FRACTIONS = np.arange(8) / 8
_EXACT_FRACTIONS = np.union1d(_NOISY_FRACTIONS, np.geomspace(0.005, 0.3, 12))


def clear_difference(error: Floats | float, other_error: Floats | float) -> Floats:
    """Return how far apart two log-likelihood estimates must be to count as different.

    The arguments are their standard errors. The result is 1 plus three standard errors of the
    difference, or 1 if either argument is NaN.
    """
    return np.asarray(1 + 3 * np.nan_to_num(np.hypot(error, other_error)))


@dataclass(frozen=True)
class Peaks:
    """The results of a multi-start maximisation, with an entry for each start in every array.

    `points` are the parameter vectors at which the searches ended. `objective_values` are the
    log-likelihoods there plus any log-prior, with standard `errors`, and `axes` are square roots of
    the inverse negative Hessians. `best_on_peak` indexes the best search that reached the same
    local maximum.
    """

    points: Floats  # (starts, parameters)
    axes: Floats  # (starts, parameters, parameters)
    objective_values: Floats
    errors: Floats  # the Monte Carlo standard errors of those values
    best_on_peak: Integers  # for each start, the index of the best start on the same peak

    @property
    def best(self) -> int:
        """The index of the start that reached the highest objective value."""
        return int(self.objective_values.argmax())

    def distinct(self) -> list[int]:
        """Return the index of the best search on each local maximum that the searches reached.

        Searches that ended at a likelihood of zero are left out.
        """
        return [
            start
            for start in np.unique(self.best_on_peak).tolist()
            if self.objective_values[start] > -math.inf
        ]

    def is_clearly_below(self, others: Integers | int) -> np.ndarray:
        """Return a mask of the searches that ended below another by more than the noise.

        `others` is the index of the search to compare with: one for all, or one for each.
        """
        margin = clear_difference(self.errors, self.errors[others])
        return np.asarray(self.objective_values < self.objective_values[others] - margin)


@job("group_by_peak", objective_values="heights", best_on_peak="leaders")
def group_by_peak(
    likelihood: Likelihood,
    rng: Rng,
    points: Floats,
    axes: Floats,
    objective_values: Floats,
    count: int | None,
) -> dict[str, Any]:
    """Group the searches of a multi-start optimisation by the local maximum that they reached.

    Search i ended at `points[i]` with `objective_values[i]`, and `axes[i]` is a square root of the
    inverse negative Hessian there. Two searches share a maximum if they ended close together, or no
    valley lies between them. `count` is the number of particles in each filter, or None for the
    exact likelihood. Return {"best_on_peak": for each search, the index of the best in its group}.
    """

    def shares_peak(start: int, other: int) -> bool:
        offset = np.linalg.pinv(axes[other]) @ (points[start] - points[other])
        if np.linalg.norm(offset) < _SAME_PEAK_DISTANCE:
            return True
        is_similar = objective_values[start] > objective_values[other] - SIMILAR_PEAK_GAP
        return not _has_valley(likelihood, rng, points[start], points[other], count, is_similar)

    best_on_peak, distinct = np.arange(len(points)), list[int]()
    for start in np.argsort(-objective_values, kind="stable").tolist():
        if objective_values[start] > -math.inf:
            same_peak = (other for other in distinct if shares_peak(start, other))
            best_on_peak[start] = next(same_peak, start)
            if best_on_peak[start] == start:
                distinct.append(start)
    return {"best_on_peak": best_on_peak}


def _has_valley(
    likelihood: Likelihood,
    rng: Rng,
    low: Floats,
    high: Floats,
    count: int | None,
    follow_ridge: bool,
) -> bool:
    """Return whether the objective between the points `low` and `high` dips clearly below both.

    The objective is the log-likelihood plus any log-prior. `low` is the point at which it is lower.
    `count` is the number of particles in each filter, or None for the exact likelihood. A straight
    segment also dips where it cuts the corner of a curved ridge. With `follow_ridge`, the objective
    at each dip is first maximised at right angles to the segment.
    """
    objective = likelihood.objective(count, rng)

    def averaged(z: Floats) -> float:
        return log_mean(np.array([objective(z) for _ in range(_RUNS if count else 1)]))

    def best_across_segment(z: Floats) -> Floats:
        sideways = 0.1 * null_space((high - low)[None])
        if count:
            return maximise_noisy(objective, z, sideways, rng, max_steps=6).z
        return maximise_smooth(objective, z, sideways)

    segment = low + (_NOISY_FRACTIONS if count else _EXACT_FRACTIONS)[:, None] * (high - low)
    values = np.array([averaged(z) for z in segment])
    floor = values[0] - (_NOISY_DEPTH if count else _EXACT_DEPTH)
    dips = [segment[i] for i in values.argsort() if values[i] < floor]
    if not follow_ridge:
        return bool(dips)
    return any(averaged(best_across_segment(z)) < floor for z in dips[: 2 if count else None])
