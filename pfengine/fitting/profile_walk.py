"""Following a profile likelihood from one point in one direction, to the end of its interval.

A walk fixes one coordinate at growing distances from its origin, and maximises over the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean
from pfengine.fitting.coordinate_search import distance_to_change
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.optimisers import (
    condition_on_coordinate,
    long_step_search,
    maximise_noisy,
    maximise_smooth,
)
from pfengine.fitting.runner import job

# Points are compared by their root deviance, sqrt(2 (maximum - log-likelihood)). It is linear in
# the fixed coordinate if the peak is quadratic, and has this value at the end of a 95% interval.
CRITICAL_ROOT = 1.959964
# A walk gives up this far beyond both its origin and the model's starting value.
_NOISY_RANGE, _EXACT_RANGE = 10.0, 25.0
RIDGE_PARTNER_DISTANCE = (
    3  # another coordinate that moves this far is on a ridge with the fixed one
)
_RUNS = 12  # filters that are averaged for one point
_MOST_STEPS = 24  # to bracket an end
_MOST_CHECKS = 4  # precise measurements, with more particles, at the end of a noisy profile
_ROOT_TOLERANCE = 0.2  # about four standard errors of a precise measurement of the root deviance
# A filter may be far noisier at an end than at the peak, as when the observation noise is small.
# These are log-likelihood variances in a precise measurement, which is 0.075 at the peak. Above
# the first, the maximiser takes the larger N too. Above the second, the end is flagged.
_HIGH_VARIANCE, _UNRELIABLE_VARIANCE = 0.25, 0.6
# The profile is measured again at this multiple of the end's distance, to confirm that it keeps
# falling. A quadratic peak has fallen by 3.8 there.
_BEYOND = 1.4


def root_deviance(maximum: float, log_likelihoods: Any) -> Any:
    """Return sqrt(2 (maximum - log-likelihood)), or 0 for a log-likelihood above the maximum."""
    return np.sqrt(2 * np.maximum(maximum - log_likelihoods, 0))


class _ProfilePoint(NamedTuple):
    """A parameter vector `z` on a profile likelihood, with its log-likelihood.

    `root` is the root deviance, sqrt(2 (maximum - log-likelihood)).
    """

    z: Floats
    log_likelihood: float
    root: float


@job(
    "follow_profile",
    maximum="top",
    precise_count="finer",
    is_maximum="is_summit",
    max_distance="reach",
    log_likelihoods="heights",
    unreliable="lost",
)
def follow_profile(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    axes: Floats,
    maximum: float,
    k: int,
    sign: int,
    count: int | None,
    precise_count: int,
    is_maximum: bool = False,
    max_distance: float | None = None,
) -> dict[str, Any]:
    """Follow the profile likelihood of coordinate k from z, in the direction `sign`.

    `axes` is a square root of the inverse negative Hessian of the objective. `count` is the number
    of particles in each filter, or None for the exact likelihood. `precise_count` particles recheck
    a noisy interval's end, unless `max_distance` is given to limit the move in coordinate k.
    `is_maximum` says that z is the maximiser, whose log-likelihood is `maximum`. Return the
    profile's `points` and `log_likelihoods`, and the `end` of the 95% interval in coordinate k.
    That is infinite if the profile never drops far enough, and NaN if z is already outside the
    interval. `unreliable` says that the true end may lie further out.
    """
    walk = _ProfileWalk(likelihood, rng, z, axes, maximum, k, sign, count, max_distance)
    walk.points[0.0] = _ProfilePoint(z, maximum, 0.0) if is_maximum else walk.profile_point(z)[0]
    end, unreliable = math.nan, False
    if walk.points[0.0].root < CRITICAL_ROOT:
        end, unreliable = walk.bracket_end()
        if count and max_distance is None:
            end, unreliable = walk.check_end(end, unreliable, precise_count)
            unreliable = unreliable or (end < math.inf and walk.variance > _UNRELIABLE_VARIANCE)
    points, log_likelihoods, _ = zip(
        *(walk.points[key] for key in sorted(walk.points)), strict=True
    )
    return {
        "points": points,
        "log_likelihoods": log_likelihoods,
        "end": z[k] + sign * end,
        "unreliable": unreliable,
    }


class _ProfileWalk:
    """A search along one side of a profile likelihood for the end of the 95% interval.

    It stores the profile points by their distance from the start in the profiled coordinate, and
    brackets the end between a distance inside the interval and one outside.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        rng: Rng,
        z: Floats,
        axes: Floats,
        maximum: float,
        k: int,
        sign: int,
        count: int | None,
        max_distance: float | None,
    ) -> None:
        self._likelihood, self._rng, self._count = likelihood, rng, count
        self._objective, self._maximum, self._k = likelihood.objective(count, rng), maximum, k
        ridge, self._free_axes = condition_on_coordinate(axes, k)
        self._direction = sign * ridge  # how all coordinates change with the distance
        self._fixed_direction = sign * np.eye(len(z))[k]
        self._first_step = (1.0 if count else 0.5) * float(np.linalg.norm(axes[k]))
        transform = likelihood.space.transforms[k]
        bound = transform.high if sign > 0 else transform.low
        self._may_extend = max_distance is None and math.isinf(bound)
        if max_distance is None:
            # An asinh coordinate grows more slowly than a logarithmic one, and its unit is a guess.
            max_distance = _NOISY_RANGE if count else _EXACT_RANGE
            if transform.is_unbounded:
                max_distance *= 2
            max_distance += max(sign * (likelihood.space.start[k] - z[k]), 0)
        self._max_distance = max_distance
        self.variance = 0.0  # of one filter's log-likelihood in the latest precise measurement
        self.points: dict[float, _ProfilePoint] = {}
        # The bracket: the distances just inside and just outside the interval.
        self._inside, self._outside = 0.0, math.inf

    def profile_point(
        self, z: Floats, precise_count: int | None = None
    ) -> tuple[_ProfilePoint, Floats, bool]:
        """Maximise the likelihood from z over all the parameters but the profiled one.

        Return the point reached, a square root of the inverse negative Hessian over those
        parameters (updated only for a noisy likelihood), and whether the maximiser converged. With
        `precise_count`, a noisy maximiser uses twice as many trial points, the log-likelihood is
        estimated with `precise_count` particles, and the variance of those estimates is stored in
        `self.variance`.
        """
        if self._count:
            effort = 2 if precise_count else 1
            z, axes, converged = maximise_noisy(
                self._objective, z, self._free_axes, self._rng, 4, effort
            )
            logs = self._likelihood.replicates(z, precise_count or self._count, _RUNS, self._rng)
            log_likelihood = log_mean(logs)
            if precise_count:
                self.variance = float(logs.var(ddof=1)) if np.isfinite(logs).all() else math.inf
        else:
            axes, converged = self._free_axes, True
            z = maximise_smooth(self._objective, z, axes)
            # A parameter on its bound has no gradient, though it may fit better away from it.
            free = np.delete(np.eye(len(z)), self._k, axis=0)
            jumped = long_step_search(self._objective, z, free, least_gain=1e-3)
            if jumped is not z:
                z = maximise_smooth(self._objective, jumped, free.T)
            log_likelihood = self._objective(z)
        root = float(root_deviance(self._maximum, log_likelihood))
        return _ProfilePoint(z, log_likelihood, root), axes, converged

    def _predicted_point(self, distance: float) -> Floats:
        """Return an extrapolated guess of the parameters on the profile likelihood at `distance`.

        Distance is measured along the profiled coordinate, from where the search began. The guess
        starts the maximisation over the other parameters.
        """
        z, step = self.points[self._inside].z, distance - self._inside
        guess = z + step * self._direction
        if self._count:
            return guess
        # Extrapolation misleads after a long step, so also try changing only the fixed coordinate.
        return max(guess, z + step * self._fixed_direction, key=self._objective)

    def _move_inner_end(self, distance: float, axes: Floats) -> None:
        """Record the profile point at `distance` as the furthest known inside the 95% interval.

        Later points are extrapolated from it. `axes` is a square root of the inverse negative
        Hessian there, over the parameters that are not held fixed.
        """
        change = self.points[distance].z - self.points[self._inside].z
        self._direction = change / (distance - self._inside)
        self._inside, self._free_axes = distance, axes

    def _next_distance(self) -> float:
        """Return how far from the start to evaluate the profile likelihood next.

        This is used until a point outside the 95% interval is found. The distance grows by a factor
        of at most 2.5 each time, up to the search's limit.
        """
        if not self._inside:
            return min(self._first_step, self._max_distance)
        root = self.points[self._inside].root
        growth = (root + (1.2 if self._count else 0.5)) / max(root, 0.1)
        return min(self._inside * min(growth, 2.5), self._max_distance)

    def _extend_range(self) -> bool:
        """Let the profile search go past its distance limit if the likelihood changes out there.

        Return whether the limit was raised. A parameter may matter only at values far larger than
        its starting value. The limit is raised once at most, and not along a ridge, where other
        parameters make up for this one.
        """
        z = self.points[self._inside].z
        other_moves = np.delete(np.abs(z - self.points[0.0].z), self._k)
        if not self._may_extend or (other_moves > RIDGE_PARTNER_DISTANCE).any():
            return False
        self._may_extend = False
        long_steps = self._likelihood.space.transforms[self._k].long_steps()
        steps = [step for step in long_steps if self._inside + step <= long_steps[-1]]
        is_noisy = bool(self._count)
        step = distance_to_change(self._objective, z, self._fixed_direction, steps, is_noisy)
        if step is None:
            return False
        self._max_distance += step + 4  # the interval's end may be a little past the first change
        return True

    def bracket_end(self) -> tuple[float, bool]:
        """Find the end of the 95% interval by stepping outward and then narrowing a bracket.

        The interval is the profile-likelihood interval, and each evaluated point is stored in
        `self.points`. Return the end's distance from the start in the profiled coordinate, and
        whether that distance is unreliable. It is infinite if the profile never falls far enough.
        """
        distance, tolerance = self._next_distance(), 0.8 if self._count else 1e-3
        outside_converged = True  # whether the bracket's outer point is really on the profile
        for _ in range(_MOST_STEPS):
            if self._inside >= self._max_distance:
                if not self._extend_range():
                    return math.inf, False
                distance = self._next_distance()
            point, axes, converged = self.profile_point(self._predicted_point(distance))
            self.points[distance] = point
            if point.root < CRITICAL_ROOT:
                self._move_inner_end(distance, axes)
                if not outside_converged:  # maximise there again, from this nearer point
                    distance, self._outside, outside_converged = self._outside, math.inf, True
                    del self.points[distance]
                    continue
            else:
                self._outside = distance
                outside_converged = (
                    converged
                    or point.log_likelihood == -math.inf
                    or point.root < CRITICAL_ROOT + 0.1
                )
            inside, outside = self._inside, self._outside
            if outside == math.inf:
                distance = self._next_distance()
                continue
            inner, outer = self.points[inside].root, self.points[outside].root
            is_close = (
                min(CRITICAL_ROOT - inner, outer - CRITICAL_ROOT) < tolerance
                and outer < 2 * CRITICAL_ROOT
            )
            if (is_close and outside_converged) or outside - inside < 0.05 * tolerance * outside:
                is_steep = 2 * CRITICAL_ROOT < outer < math.inf
                return self._crossing(), is_steep or not outside_converged
            share = (CRITICAL_ROOT - inner) / (outer - inner) if outer < 4 * CRITICAL_ROOT else 0.4
            if outer > 2 * CRITICAL_ROOT:  # otherwise only the inner end would ever move
                share = max(share, 0.25)
            if not outside_converged:
                share = min(share, 0.5)
            distance = inside + (outside - inside) * share
        return self._crossing(), self._inside < self._max_distance

    def _crossing(self) -> float:
        """Return the distance from the start at which the profile leaves the 95% interval.

        sqrt(2 (maximum - log-likelihood)) is interpolated linearly between the points just inside
        and just outside. Return infinity if no point outside was found, other than a distant
        overflow.
        """
        inside, outside = self._inside, self._outside
        # So far out, an impossible point is an overflow and says nothing of the data.
        if outside == math.inf or (
            inside > _NOISY_RANGE and self.points[outside].log_likelihood == -math.inf
        ):
            return math.inf
        inner, outer = self.points[inside].root, self.points[outside].root
        return inside + (outside - inside) * (CRITICAL_ROOT - inner) / (outer - inner)

    def check_end(self, end: float, unreliable: bool, precise_count: int) -> tuple[float, bool]:
        """Measure a noisy profile again at the interval's end, with `precise_count` particles.

        `end` is the distance found so far from the start to the end of the 95% interval, and
        `unreliable` says whether it is in doubt. Return both, corrected. If the profile proves
        higher there, the outward search resumes. An incomplete maximisation and a noisy average
        both err downwards, which makes an interval too narrow.
        """
        for _ in range(_MOST_CHECKS):
            if end == math.inf or self.points[self._outside].log_likelihood == -math.inf:
                return end, unreliable  # there is no crossing to measure
            point, axes, _ = self.profile_point(self._predicted_point(end), precise_count)
            if self.variance > _HIGH_VARIANCE and self._count != precise_count:
                self._count = precise_count
                self._objective = self._likelihood.objective(precise_count, self._rng)
                point, axes, _ = self.profile_point(point.z, precise_count)
            self.points[end] = point
            if point.root > CRITICAL_ROOT + _ROOT_TOLERANCE:
                self._outside = end
                end = self._crossing()
                continue
            if point.root > CRITICAL_ROOT - _ROOT_TOLERANCE:
                corrected = end + (CRITICAL_ROOT - point.root) / self._root_slope(end)
                self._move_inner_end(end, axes)
                end = min(_BEYOND * end, self._max_distance)
                if end <= self._inside:
                    return corrected, True
                point, axes, _ = self.profile_point(self._predicted_point(end))
                self.points[end] = point
                if point.root >= CRITICAL_ROOT:  # otherwise the profile has risen again
                    return corrected, point.root < CRITICAL_ROOT + _ROOT_TOLERANCE / 2
            self._move_inner_end(end, axes)
            self.points = {
                distance: known for distance, known in self.points.items() if distance <= end
            }
            self._outside = math.inf
            end, unreliable = self.bracket_end()
        return end, unreliable or end < math.inf

    def _root_slope(self, end: float) -> float:
        """Return the slope of sqrt(2 (maximum - log-likelihood)) along the profile, near `end`.

        `end` is the distance from the start to the end of the 95% interval. The slope between the
        two points that bracket it is noisy, so it is clipped to 0.5 to 3 times the mean slope from
        the start.
        """
        mean = max(CRITICAL_ROOT - self.points[0.0].root, _ROOT_TOLERANCE) / end
        rise = self.points[self._outside].root - self.points[self._inside].root
        return float(np.clip(rise / (self._outside - self._inside), 0.5 * mean, 3 * mean))
