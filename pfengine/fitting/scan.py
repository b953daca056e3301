"""A last check of a maximum-likelihood estimate: scan each parameter for a higher point.

Newton steps and profiles assume a roughly quadratic peak, so both can step over a narrow one.
"""

from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.optimisers import condition_on_coordinate, maximise_noisy
from pfengine.fitting.profiles import ProfileSide
from pfengine.fitting.runner import JobRunner, job

_INTERVAL_POINTS = 25  # about a sixth of a standard deviation apart on a quadratic peak
# Distances from the starting value, as shares of the longest. Each is 15% longer than the last.
_SHARES = np.geomspace(1e-3, 1, 50)
_CANDIDATES = 3  # the highest points of a noisy scan, which are measured again
_RUNS = 12  # filters that are averaged for each of those, as for a point of a profile


def find_higher_point(
    runner: JobRunner,
    sides: list[tuple[ProfileSide, ProfileSide]],
    z: Floats,
    axes: Floats,
    count: int | None,
    value_to_beat: float,
) -> tuple[Floats, Floats, float] | None:
    """Return a point with a log-likelihood above `value_to_beat`, or None if no scan finds one.

    Each coordinate of the estimate z is varied in turn. `sides` holds each coordinate's profile
    below and above z. The result is (point, axes of the peak there, log-likelihood).
    """
    shared = {"z": z, "axes": axes, "count": count, "value_to_beat": value_to_beat}
    jobs = [
        shared | {"k": k, "positions": _positions(runner.space.start[k], k, *pair)}
        for k, pair in enumerate(sides)
    ]
    results = runner.run_round(_scan_coordinate, jobs, 0, counted=False)
    best = max(results, key=lambda result: float(result["log_likelihood"]))
    value = float(best["log_likelihood"])
    return (best["z"], best["axes"], value) if value > value_to_beat else None


def _positions(start: float, k: int, down: ProfileSide, up: ProfileSide) -> Floats:
    """Return the sorted values of coordinate k to scan, given its profile on each side.

    Some are evenly spaced across the 95% interval. The rest lie on both sides of the starting
    value, as far out as the estimate, and are densest near the start.
    """
    low, high = (side.points[-1, k] if np.isinf(side.end) else side.end for side in (down, up))
    # If the search hardly moved, the interval's width sets the range, up to the search's own step.
    distances = _SHARES * max(abs(down.points[0, k] - start), min(high - low, 1))
    across = np.linspace(low, high, _INTERVAL_POINTS)
    return np.unique(np.concatenate([across, start - distances, start + distances]))


@job("scan_coordinate")
def _scan_coordinate(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    axes: Floats,
    count: int | None,
    value_to_beat: float,
    k: int,
    positions: Floats,
) -> dict[str, Any]:
    """Set coordinate k of z to each of `positions`, and return the best `z` and `log_likelihood`.

    If that exceeds `value_to_beat`, Newton steps at the scale of the scan's spacing climb further,
    and the returned `axes` describe the new peak. `count` is the number of particles in each
    filter, or None for the exact likelihood.
    """
    objective = likelihood.objective(count, rng)

    def averaged(point: Floats) -> float:
        return log_mean(np.array([objective(point) for _ in range(_RUNS if count else 1)]))

    points = np.tile(z, (len(positions), 1))
    points[:, k] = positions
    candidates = np.argsort([objective(point) for point in points])[-_CANDIDATES:]
    best = max(candidates.tolist(), key=lambda index: averaged(points[index]))
    # The runs that chose the point would overestimate its likelihood, so new ones measure it.
    z, value = points[best], averaged(points[best])
    if value > value_to_beat:
        spacing = np.diff(positions[max(best - 1, 0) : best + 2]).max()
        _, other_axes = condition_on_coordinate(axes, k)
        axes = np.column_stack([other_axes, spacing / 2 * np.eye(len(z))[k]])
        climbed = maximise_noisy(objective, z, axes, rng, max_steps=10)
        if (climbed_value := averaged(climbed.z)) > value:
            z, axes, value = climbed.z, climbed.axes, climbed_value
    return {"z": z, "axes": axes, "log_likelihood": value}
