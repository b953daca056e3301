"""Following a profile likelihood from one point in one direction, to the end of its interval."""

import math
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.surface import climb, holding, leap, maximise

# Heights are compared as the root of twice their fall from the peak. That root is linear in the
# held coordinate if the peak is quadratic, and is CUT at the end of a 95% interval.
CUT = 1.959964
_REACH, _EXACT_REACH = 10.0, 25.0  # a walk ends this far beyond both its origin and the start
_RUNS = 12  # filters that are averaged for one point
_MOST_STEPS = 24  # to bracket an end
_MOST_CHECKS = 4  # careful measurements at a noisy end
_NEAR_THE_CUT = 0.2  # in the root: about four standard errors of a careful measurement
# A filter may be far noisier at an end than at the peak, as when the observation noise is small.
# These are variances of a careful measurement's filters, which is 0.075 at the peak. Above the
# first, the climbs take as many particles. Above the second, the end is flagged.
_NOISY, _TOO_NOISY = 0.25, 0.6
_BEYOND = 1.4  # times the end's distance; a quadratic peak has fallen by 3.8 there


def root_of_fall(top: float, heights: Any) -> Any:
    """Return the root of twice the fall from `top`, which is 0 for a height above it."""
    return np.sqrt(2 * np.maximum(top - heights, 0))


class _Point(NamedTuple):
    z: Floats
    height: float
    root: float


def follow_profile(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    axes: Floats,
    top: float,
    k: int,
    sign: int,
    count: int | None,
    finer: int,
    is_summit: bool = False,
    reach: float | None = None,
) -> dict[str, Any]:
    """Hold coordinate k ever further from z, and return the points, their heights and the end.

    `is_summit` says that z is the maximum, with height `top`. `reach` limits the distance. The
    `end` is the held coordinate at which the profile crosses the cut: infinite if it never does,
    and NaN if z is already below it. `lost` says that the true end may lie further out.
    """
    walk = _Walk(likelihood, rng, z, axes, top, k, sign, count, reach)
    walk.points[0.0] = _Point(z, top, 0.0) if is_summit else walk.best_point(z)[0]
    end, lost = math.nan, False
    if walk.points[0.0].root < CUT:
        end, lost = walk.bracket_end()
        if count and reach is None:
            end, lost = walk.check_end(end, lost, finer)
            lost = lost or (end < math.inf and walk.variance > _TOO_NOISY)
    points, heights, _ = zip(*(walk.points[key] for key in sorted(walk.points)), strict=True)
    return {"points": points, "heights": heights, "end": z[k] + sign * end, "lost": lost}


class _Walk:
    """The points of a profile by their distance from the origin, and the bracket round its end."""

    def __init__(
        self,
        likelihood: Likelihood,
        rng: Rng,
        z: Floats,
        axes: Floats,
        top: float,
        k: int,
        sign: int,
        count: int | None,
        reach: float | None,
    ) -> None:
        self._likelihood, self._rng, self._count = likelihood, rng, count
        self._height, self._top, self._k = likelihood.target(count, rng), top, k
        ridge, self._across = holding(axes, k)
        self._direction = sign * ridge  # how all coordinates change with the distance
        self._held_only = sign * np.eye(len(z))[k]
        self._first_step = (1.0 if count else 0.5) * float(np.linalg.norm(axes[k]))
        if reach is None:
            # An unbounded axis grows more slowly than a logarithmic one, and its unit is a guess.
            space = likelihood.space
            reach = (_REACH if count else _EXACT_REACH) * (2 if space.axes[k].is_unbounded else 1)
            reach += max(sign * (space.start[k] - z[k]), 0)
        self._reach = reach
        self.variance = 0.0  # of one filter's log-likelihood in the latest careful measurement
        self.points: dict[float, _Point] = {}
        self._near, self._far = 0.0, math.inf  # the distances just inside and outside the interval

    def best_point(self, z: Floats, finer: int | None = None) -> tuple[_Point, Floats, bool]:
        """Maximise from z with k held. Return the point, its axes, and whether the climb settled.

        With `finer`, the climb takes twice the effort and the height is from that many particles.
        """
        if self._count:
            effort = 2 if finer else 1
            z, axes, settled = climb(self._height, z, self._across, self._rng, 4, effort)
            logs = self._likelihood.replicates(z, finer or self._count, _RUNS, self._rng)
            height = log_mean(logs)
            if finer:
                self.variance = float(logs.var(ddof=1)) if np.isfinite(logs).all() else math.inf
        else:
            z, axes, settled = maximise(self._height, z, self._across), self._across, True
            # A parameter that was at its bound may be better off it here, with no slope to say so.
            free = np.delete(np.eye(len(z)), self._k, axis=0)
            leapt = leap(self._height, z, free, least_gain=1e-3)
            if leapt is not z:
                z = maximise(self._height, leapt, free.T)
            height = self._height(z)
        return _Point(z, height, float(root_of_fall(self._top, height))), axes, settled

    def _guess(self, distance: float) -> Floats:
        """Return where the ridge should be at this distance."""
        z, step = self.points[self._near].z, distance - self._near
        guess = z + step * self._direction
        if self._count:
            return guess
        # After a leap the ridge's last direction is no guide.
        return max(guess, z + step * self._held_only, key=self._height)

    def _advance(self, distance: float, axes: Floats) -> None:
        """Make the point at this distance the inner end of the bracket."""
        change = self.points[distance].z - self.points[self._near].z
        self._direction = change / (distance - self._near)
        self._near, self._across = distance, axes

    def _next_outward(self) -> float:
        if not self._near:
            return min(self._first_step, self._reach)
        root = self.points[self._near].root
        growth = (root + (1.2 if self._count else 0.5)) / max(root, 0.1)
        return min(self._near * min(growth, 2.5), self._reach)

    def bracket_end(self) -> tuple[float, bool]:
        """Step out until the fit is too poor, then close in. Return the end and `lost`."""
        distance, tolerance = self._next_outward(), 0.8 if self._count else 1e-3
        far_is_best = True  # whether the climb at `far` can be trusted to have reached the ridge
        for _ in range(_MOST_STEPS):
            if self._near >= self._reach:
                return math.inf, False
            point, axes, settled = self.best_point(self._guess(distance))
            self.points[distance] = point
            if point.root < CUT:
                self._advance(distance, axes)
                if not far_is_best:  # try that one again, from nearer
                    distance, self._far, far_is_best = self._far, math.inf, True
                    del self.points[distance]
                    continue
            else:
                self._far = distance
                far_is_best = settled or point.height == -math.inf or point.root < CUT + 0.1
            near, far = self._near, self._far
            if far == math.inf:
                distance = self._next_outward()
                continue
            inner, outer = self.points[near].root, self.points[far].root
            is_close = min(CUT - inner, outer - CUT) < tolerance and outer < 2 * CUT
            if (is_close and far_is_best) or far - near < 0.05 * tolerance * far:
                return self._crossing(), not far_is_best or 2 * CUT < outer < math.inf
            share = (CUT - inner) / (outer - inner) if outer < 4 * CUT else 0.4
            if outer > 2 * CUT:  # or only the near end would ever move
                share = max(share, 0.25)
            distance = near + (far - near) * (share if far_is_best else min(share, 0.5))
        return self._crossing(), self._near < self._reach

    def _crossing(self) -> float:
        """Return the distance at which the root reaches the cut, by linear interpolation."""
        near, far = self._near, self._far
        # So far out, an impossible point is an overflow and says nothing of the data.
        if far == math.inf or (near > _REACH and self.points[far].height == -math.inf):
            return math.inf
        inner, outer = self.points[near].root, self.points[far].root
        return near + (far - near) * (CUT - inner) / (outer - inner)

    def check_end(self, end: float, lost: bool, finer: int) -> tuple[float, bool]:
        """Measure a noisy profile at its end with more care. Return the corrected end and `lost`.

        A hasty climb and a noisy average both err downwards, which makes an interval too narrow.
        """
        for _ in range(_MOST_CHECKS):
            if end == math.inf or self.points[self._far].height == -math.inf:
                return end, lost  # there is no crossing to measure
            point, axes, _ = self.best_point(self._guess(end), finer)
            if self.variance > _NOISY and self._count != finer:
                self._count, self._height = finer, self._likelihood.target(finer, self._rng)
                point, axes, _ = self.best_point(point.z, finer)
            self.points[end] = point
            if point.root > CUT + _NEAR_THE_CUT:
                self._far = end
                end = self._crossing()
                continue
            if point.root > CUT - _NEAR_THE_CUT:
                corrected = end + (CUT - point.root) / self._steepness(end)
                self._advance(end, axes)
                end = min(_BEYOND * end, self._reach)
                if end <= self._near:
                    return corrected, True
                point, axes, _ = self.best_point(self._guess(end))
                self.points[end] = point
                if point.root >= CUT:  # or the profile only touched the cut
                    return corrected, point.root < CUT + _NEAR_THE_CUT / 2
            self._advance(end, axes)
            self.points = {key: it for key, it in self.points.items() if key <= end}
            self._far = math.inf
            end, lost = self.bracket_end()
        return end, lost or end < math.inf

    def _steepness(self, end: float) -> float:
        """Return the root's slope in the bracket, kept near its mean slope since both are noisy."""
        mean = max(CUT - self.points[0.0].root, _NEAR_THE_CUT) / end
        rise = self.points[self._far].root - self.points[self._near].root
        return float(np.clip(rise / (self._far - self._near), 0.5 * mean, 3 * mean))
