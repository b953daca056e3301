"""Profile likelihoods: the best fit with one parameter held, and the interval that it gives.

A walk follows one ridge, and any point that is found elsewhere is a lower bound on the profile. So
walks start from every peak, and again from any known point that lies above the profile so far.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.profile_walk import CUT, follow_profile, root_of_fall
from pfengine.fitting.work import Work

FALL = CUT**2 / 2  # 1.92, from the peak to the end of a 95% interval
_MOST_RESTARTS = 3
# How far above the cut a point must be to disprove an end: for a noisy likelihood, about two
# standard errors of a point. Within the interval, interpolation needs more room.
_NOISY_MARGIN, _EXACT_MARGIN, _INTERPOLATION_MARGIN = 0.3, 0.01, 0.3


@dataclass(frozen=True)
class Side:
    """A profile in one direction, in order of distance."""

    points: Floats  # (points, parameters)
    heights: Floats
    end: float  # the held coordinate at the interval's end; infinite if it was not reached
    lost: bool  # the true end may lie further out


class Profiles:
    """The walks along each coordinate, in both directions. `top` is the height of the summit z."""

    def __init__(
        self, work: Work, z: Floats, axes: Floats, top: float, count: int | None, finer: int
    ) -> None:
        self._work, self._z, self._top = work, z, top
        self._shared = {"axes": axes, "top": top, "count": count, "finer": finer}
        self._margin = _NOISY_MARGIN if count else _EXACT_MARGIN
        self._walks: dict[tuple[int, int], list[Side]] = {
            (k, sign): [] for k in range(len(z)) for sign in (-1, 1)
        }
        self._points, self._heights = z[None], np.array([top])  # all that are known
        self._tried: set[tuple[int, int]] = set()  # a coordinate, and the index of a known point

    def highest(self) -> tuple[Floats, float]:
        """Return the highest known point and its height."""
        best = self._heights.argmax()
        return self._points[best], float(self._heights[best])

    def walk_from_peaks(self, peaks: Peaks, others: list[int], until: float) -> None:
        """Walk from the summit, and from the ends of the starts whose indices are in `others`."""
        origins = [{"z": self._z, "is_summit": True}]
        origins += [{"z": peaks.points[it], "axes": peaks.axes[it]} for it in others]
        self._walk(
            [it | {"k": k, "sign": sign} for it in origins for k, sign in self._walks], until
        )
        # The starts' heights are noisier than a profile's, and the best of them is flattered.
        self._remember(peaks.points, np.minimum(peaks.heights, self._top))

    def restart(self, until: float) -> None:
        """Walk outwards and back from known points that lie above the profiles."""
        for _ in range(_MOST_RESTARTS):
            jobs = []
            for k, sign in self._walks:
                above = self._beyond_the_end(k, sign) | self._above_the_curve(k, sign)
                if (index := self._furthest_untried(above, k, sign)) is not None:
                    self._tried.add((k, index))
                    job = {"z": self._points[index], "k": k}
                    way_back = abs(self._points[index, k] - self._z[k])
                    jobs += [job | {"sign": sign}, job | {"sign": -sign, "reach": way_back}]
            if not jobs:
                return
            self._walk(jobs, until)

    def sides(self, k: int) -> tuple[Side, Side]:
        """Return the profile of coordinate k below and above the summit."""
        down, up = (self._side(k, sign) for sign in (-1, 1))
        return tuple(  # type: ignore[return-value]
            side
            if self._furthest_untried(self._beyond_the_end(k, sign), k, sign) is None
            else replace(side, lost=True)
            for side, sign in ((down, -1), (up, 1))
        )

    def _walk(self, jobs: list[dict[str, Any]], until: float) -> None:
        found = self._work.round(follow_profile, [self._shared | job for job in jobs], until)
        for job, it in zip(jobs, found, strict=True):
            end = math.nan if "reach" in job else float(it["end"])
            side = Side(it["points"], it["heights"], end, bool(it["lost"]))
            self._walks[job["k"], job["sign"]].append(side)
            self._remember(side.points, side.heights)

    def _remember(self, points: Floats, heights: Floats) -> None:
        self._points = np.concatenate([self._points, points])
        self._heights = np.concatenate([self._heights, heights])

    def _furthest_untried(self, chosen: np.ndarray, k: int, sign: int) -> int | None:
        untried = [it for it in np.flatnonzero(chosen).tolist() if (k, it) not in self._tried]
        return max(untried, key=lambda it: sign * self._points[it, k], default=None)

    def _beyond_the_end(self, k: int, sign: int) -> np.ndarray:
        """Return which known points belong in the interval, but lie beyond this end of it."""
        is_beyond = sign * self._points[:, k] > sign * self._side(k, sign).end
        return np.asarray(is_beyond & (self._heights > self._top - FALL + self._margin))

    def _above_the_curve(self, k: int, sign: int) -> np.ndarray:
        """Return which known points belong in the interval, and are higher than its profile."""
        curve = self._interpolated(self._side(k, sign), k, self._points[:, k])
        floor = np.maximum(curve + _INTERPOLATION_MARGIN, self._top - FALL) + self._margin
        return np.asarray(np.minimum(self._heights, self._top) > floor)

    def _interpolated(self, side: Side, k: int, held: Floats) -> Floats:
        """Return the heights of `side` at these values of coordinate k, with NaN outside it."""
        order = side.points[:, k].argsort()
        roots = root_of_fall(self._top, side.heights[order])
        found = np.interp(held, side.points[order, k], roots, left=np.nan, right=np.nan)
        return np.asarray(self._top - found**2 / 2)

    def _side(self, k: int, sign: int) -> Side:
        """Return the upper envelope of all walks on this side, with the furthest end of any."""
        envelope = [it for it in self._envelope(k) if sign * it[0][k] > sign * self._z[k]]
        envelope.sort(key=lambda it: sign * it[0][k])
        points, heights = zip((self._z, self._top), *envelope, strict=True)
        ended = [it for it in self._walks[k, sign] if not math.isnan(it.end)]
        furthest = max(ended, key=lambda it: sign * it.end)
        return Side(np.array(points), np.array(heights), furthest.end, furthest.lost)

    def _envelope(self, k: int) -> Iterator[tuple[Floats, float]]:
        """Yield each point, with its height, that no other walk along k passes above."""
        walks, seen = self._walks[k, -1] + self._walks[k, 1], set()
        for walk in walks:
            held = walk.points[:, k]
            others = [self._interpolated(it, k, held) for it in walks if it is not walk]
            is_below = (np.array(others) > walk.heights + self._margin).any(axis=0)
            for point, height in zip(walk.points[~is_below], walk.heights[~is_below], strict=True):
                if (position := round(point[k], 12)) not in seen:
                    seen.add(position)
                    yield point, height
