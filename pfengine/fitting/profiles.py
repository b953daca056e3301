"""Profile likelihoods, and the 95% intervals that they give.

A walk (see profile_walk.py) follows one ridge of the likelihood, and any point that is found
elsewhere is a lower bound on the profile. So walks start from every peak, and again from any known
point that lies above the profile so far.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.profile_walk import CRITICAL_ROOT, follow_profile, root_deviance
from pfengine.fitting.runner import JobRunner

FALL = CRITICAL_ROOT**2 / 2  # 1.92, from the peak to the end of a 95% interval
_MOST_RESTARTS = 3
# How far a point must be above the interval's threshold to disprove an end: for a noisy likelihood,
# about two standard errors. Within the interval, interpolation needs more room.
_NOISY_MARGIN, _EXACT_MARGIN, _INTERPOLATION_MARGIN = 0.3, 0.01, 0.3


@dataclass(frozen=True)
class ProfileSide:
    """One parameter's profile likelihood on one side of the maximum.

    `points` holds parameter vectors in order of distance. `end` is the parameter's unconstrained
    coordinate at the end of the 95% interval, or infinite if that was not reached. `unreliable`
    says that the true end may lie further out.
    """

    points: Floats  # (points, parameters)
    log_likelihoods: Floats
    end: float  # the profiled coordinate at the interval's end; infinite if it was not reached
    unreliable: bool  # the true end may lie further out


class Profiles:
    """The profile likelihoods of all parameters around the maximum-likelihood point z.

    Each is combined from walks. A walk moves one parameter stepwise in one direction from some
    starting point, and maximises over the others at each step.
    """

    def __init__(
        self,
        runner: JobRunner,
        z: Floats,
        axes: Floats,
        maximum: float,
        count: int | None,
        precise_count: int,
    ) -> None:
        self._work, self._z, self._maximum = runner, z, maximum
        self._shared = {
            "axes": axes,
            "maximum": maximum,
            "count": count,
            "precise_count": precise_count,
        }
        self._margin = _NOISY_MARGIN if count else _EXACT_MARGIN
        self._walks: dict[tuple[int, int], list[ProfileSide]] = {
            (k, sign): [] for k in range(len(z)) for sign in (-1, 1)
        }
        # Every point whose log-likelihood is known, from any walk or search.
        self._points, self._log_likelihoods = z[None], np.array([maximum])
        self._tried: set[tuple[int, int]] = set()  # a coordinate, and the index of a known point

    def highest(self) -> tuple[Floats, float]:
        """Return the best parameter vector evaluated so far, and its log-likelihood."""
        best = self._log_likelihoods.argmax()
        return self._points[best], float(self._log_likelihoods[best])

    def walk_from_peaks(self, peaks: Peaks, others: list[int], progress_to: float) -> None:
        """Compute and store every parameter's profile likelihood, both ways from the maximiser.

        The profiles are also followed from the other local maxima, which `others` indexes in
        `peaks`. The fit's reported progress advances to the fraction `progress_to`.
        """
        origins = [{"z": self._z, "is_maximum": True}]
        origins += [{"z": peaks.points[it], "axes": peaks.axes[it]} for it in others]
        self._run_walks(
            [it | {"k": k, "sign": sign} for it in origins for k, sign in self._walks], progress_to
        )
        # The searches' values are noisier than a profile's, and the best of them is biased upward.
        self._add_known_points(peaks.points, np.minimum(peaks.objective_values, self._maximum))

    def restart(self, progress_to: float) -> None:
        """Recompute parts of the profile likelihoods that an already evaluated point shows too low.

        From each such point the profile is followed both away from the maximiser and back toward
        it, and the results are stored. The fit's reported progress advances to the fraction
        `progress_to`.
        """
        for _ in range(_MOST_RESTARTS):
            jobs = []
            for k, sign in self._walks:
                above = self._beyond_the_end(k, sign) | self._above_the_curve(k, sign)
                if (index := self._furthest_untried(above, k, sign)) is not None:
                    self._tried.add((k, index))
                    origin = {"z": self._points[index], "k": k}
                    way_back = abs(self._points[index, k] - self._z[k])
                    jobs += [
                        origin | {"sign": sign},
                        origin | {"sign": -sign, "max_distance": way_back},
                    ]
            if not jobs:
                return
            self._run_walks(jobs, progress_to)

    def sides(self, k: int) -> tuple[ProfileSide, ProfileSide]:
        """Return the profile likelihood of parameter k below and above the maximiser.

        A side is marked unreliable if a point beyond its end has a log-likelihood high enough for
        the 95% interval, and the profile has not been followed from that point.
        """
        sides = []
        for sign in (-1, 1):
            side = self._side(k, sign)
            if self._furthest_untried(self._beyond_the_end(k, sign), k, sign) is not None:
                side = replace(side, unreliable=True)
            sides.append(side)
        return sides[0], sides[1]

    def _run_walks(self, jobs: list[dict[str, Any]], progress_to: float) -> None:
        """Run `follow_profile` with each dictionary of arguments in `jobs`, and store the profiles.

        The fit's reported progress advances to the fraction `progress_to`.
        """
        results = self._work.run_round(
            follow_profile, [self._shared | arguments for arguments in jobs], progress_to
        )
        for arguments, result in zip(jobs, results, strict=True):
            end = math.nan if "max_distance" in arguments else float(result["end"])
            side = ProfileSide(
                result["points"], result["log_likelihoods"], end, bool(result["unreliable"])
            )
            self._walks[arguments["k"], arguments["sign"]].append(side)
            self._add_known_points(side.points, side.log_likelihoods)

    def _add_known_points(self, points: Floats, log_likelihoods: Floats) -> None:
        self._points = np.concatenate([self._points, points])
        self._log_likelihoods = np.concatenate([self._log_likelihoods, log_likelihoods])

    def _furthest_untried(self, chosen: np.ndarray, k: int, sign: int) -> int | None:
        """Return the index of the evaluated point from which to restart coordinate k's profile.

        It is the furthest in the direction `sign` of those that the boolean mask `chosen` selects
        and that have not yet served as a restart for k. Return None if there is none.
        """
        untried = [
            index for index in np.flatnonzero(chosen).tolist() if (k, index) not in self._tried
        ]
        return max(untried, key=lambda index: sign * self._points[index, k], default=None)

    def _beyond_the_end(self, k: int, sign: int) -> np.ndarray:
        """Return a mask of the known points that disprove one end of coordinate k's interval.

        Their log-likelihood is high enough for the interval, yet they lie past its end in the
        direction `sign`.
        """
        is_beyond = sign * self._points[:, k] > sign * self._side(k, sign).end
        return np.asarray(is_beyond & (self._log_likelihoods > self._maximum - FALL + self._margin))

    def _above_the_curve(self, k: int, sign: int) -> np.ndarray:
        """Return a mask of the evaluated points whose log-likelihood clearly exceeds k's profile.

        Such a point shows that the computed profile likelihood of coordinate k is too low. Only
        points on the side `sign` (-1 or 1) of the maximiser, and high enough for the 95% interval,
        count.
        """
        curve = self._interpolated(self._side(k, sign), k, self._points[:, k])
        floor = np.maximum(curve + _INTERPOLATION_MARGIN, self._maximum - FALL) + self._margin
        return np.asarray(np.minimum(self._log_likelihoods, self._maximum) > floor)

    def _interpolated(self, side: ProfileSide, k: int, coordinates: Floats) -> Floats:
        """Return the profile log-likelihood `side` of parameter k, interpolated at `coordinates`.

        These are unconstrained values of that parameter. The interpolation is linear in sqrt(2
        (maximum - log-likelihood)), and gives NaN outside the range that `side` covers.
        """
        order = side.points[:, k].argsort()
        roots = root_deviance(self._maximum, side.log_likelihoods[order])
        found = np.interp(coordinates, side.points[order, k], roots, left=np.nan, right=np.nan)
        return np.asarray(self._maximum - found**2 / 2)

    def _side(self, k: int, sign: int) -> ProfileSide:
        """Return coordinate k's profile likelihood below (`sign` = -1) or above (1) the maximiser.

        The profile may have been followed from several starting points. The result is the upper
        envelope of those curves, with the furthest end of the 95% interval that any found.
        """
        envelope = [(z, value) for z, value in self._envelope(k) if sign * z[k] > sign * self._z[k]]
        envelope.sort(key=lambda pair: sign * pair[0][k])
        points, log_likelihoods = zip((self._z, self._maximum), *envelope, strict=True)
        ended = [walk for walk in self._walks[k, sign] if not math.isnan(walk.end)]
        furthest = max(ended, key=lambda walk: sign * walk.end)
        return ProfileSide(
            np.array(points), np.array(log_likelihoods), furthest.end, furthest.unreliable
        )

    def _envelope(self, k: int) -> Iterator[tuple[Floats, float]]:
        """Yield (point, log-likelihood) on the upper envelope of coordinate k's profile curves.

        There is a curve for each point from which the profile likelihood was followed. A point is
        left out if another curve is clearly higher there. The points are not sorted.
        """
        walks, seen = self._walks[k, -1] + self._walks[k, 1], set()
        for walk in walks:
            coordinates = walk.points[:, k]
            others = [
                self._interpolated(other, k, coordinates) for other in walks if other is not walk
            ]
            is_below = (np.array(others) > walk.log_likelihoods + self._margin).any(axis=0)
            for point, log_likelihood in zip(
                walk.points[~is_below], walk.log_likelihoods[~is_below], strict=True
            ):
                if (position := round(point[k], 12)) not in seen:
                    seen.add(position)
                    yield point, log_likelihood
