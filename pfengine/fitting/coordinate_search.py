"""A coordinate search that takes its step sizes from the likelihood.

IF2 and L-BFGS take steps of about 1 in the search space, which changes a parameter by about its
own size. That is far too long for a date such as 2000 ± 1, and far too short for a slope that
starts at 0 and should be 15,000. This search tries steps of every size along each coordinate.
"""

import math
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean, standard_error
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.optimisers import Objective, maximise_noisy, maximise_smooth
from pfengine.fitting.runner import job
from pfengine.fitting.space import Transform

_SHORT_STEPS = 0.5 ** np.arange(33)  # from 1 down to 2e-10
_MOST_SWEEPS = 8  # each cuts the distance to a peak by a factor of about 3
_RUNS = 6  # filters that are averaged for the objective at one point
_NARROW = 0.05  # a peak's width below which IF2's last steps, of 0.15, may miss it


def measure(objective: Objective, z: Floats, is_noisy: bool) -> tuple[float, float]:
    """Return the objective at z, and the smallest change in it that counts as significant.

    Without noise, that change is 1. With noise, the objective is the log of the mean likelihood of
    several runs, and the change is 1 plus three of their standard deviations.
    """
    values = np.array([objective(z) for _ in range(_RUNS if is_noisy else 1)])
    finite = values[np.isfinite(values)]
    noise = float(finite.std(ddof=1)) if len(finite) > 1 else 0.0
    return log_mean(values), 1 + 3 * noise


def distance_to_change(
    objective: Objective, z: Floats, direction: Floats, steps: list[float], is_noisy: bool
) -> float | None:
    """Return the first step length at which the objective differs from that at z beyond its noise.

    The points z + step * direction are tried for each of `steps` in turn. Return None if none
    differs, or on reaching a value that is not finite, which is taken for an overflow.
    """
    level, tolerance = measure(objective, z, is_noisy)
    for step in steps:
        value = objective(z + step * direction)
        if not math.isfinite(value):
            return None
        if abs(value - level) > tolerance:
            return step
    return None


def _line_search(
    objective: Objective, z: Floats, k: int, transform: Transform, shortest: float, is_noisy: bool
) -> tuple[float, float]:
    """Search both ways along coordinate k from z, and return (best step, width of the peak).

    Step lengths start at `shortest`, and the parameter's `transform` supplies those above 1. The
    best step is signed, and is 0 unless it raises the objective by more than its noise. The width
    is the longest step up to 1 at which the mean of the objective on the two sides has not clearly
    fallen, or `shortest` if there is none.
    """
    level, tolerance = measure(objective, z, is_noisy)
    direction = np.eye(len(z))[k]
    values = {}
    width = 0.0
    for step in _SHORT_STEPS[shortest <= _SHORT_STEPS].tolist():
        values[step] = objective(z + step * direction)
        values[-step] = objective(z - step * direction)
        # The slope cancels from the mean of the two sides.
        if not width and (values[step] + values[-step]) / 2 >= level - tolerance:
            width = step
    for sign in (1, -1):
        highest = max(level, values[sign])
        for step in transform.long_steps():
            values[sign * step] = value = objective(z + sign * step * direction)
            if value < highest - tolerance:
                break
            highest = max(highest, value)
    best = max(values, key=values.__getitem__)
    return best if values[best] > level + tolerance else 0.0, width or shortest


@job("search_coordinates")
def search_coordinates(
    likelihood: Likelihood, rng: Rng, z: Floats, value_to_beat: float, count: int | None
) -> dict[str, Any]:
    """Maximise the objective from z by line searches along each coordinate, then Newton steps.

    The objective is the log-likelihood plus any log-prior. `count` is the number of particles in
    each filter, or None for the exact likelihood. Return a dictionary of the maximiser `z`, `axes`
    (a square root of the inverse negative Hessian), and the `objective_value` with its standard
    `error`. The Newton steps are skipped on a wide peak whose objective value does not exceed
    `value_to_beat`.
    """
    objective, is_noisy = likelihood.objective(count, rng), count is not None
    widths = np.full(len(z), _SHORT_STEPS[-1])
    for _ in range(_MOST_SWEEPS):
        before = z.copy()
        for k, transform in enumerate(likelihood.space.transforms):
            shortest = max(widths[k] / 4, _SHORT_STEPS[-1])
            step, widths[k] = _line_search(objective, z, k, transform, shortest, is_noisy)
            z[k] += step
        if np.array_equal(z, before):
            break
    axes = np.diag(widths / 2)
    level, tolerance = measure(objective, z, is_noisy)
    if level > value_to_beat or widths.min() < _NARROW:
        refined = z if is_noisy else maximise_smooth(objective, z, axes)
        refined, refined_axes, _ = maximise_noisy(objective, refined, axes, rng, max_steps=10)
        # Newton steps can go downhill where the objective is far from quadratic.
        if measure(objective, refined, is_noisy)[0] > level - tolerance:
            z, axes = refined, refined_axes
    logs = np.array([objective(z) for _ in range(2 * _RUNS if is_noisy else 1)])
    error = standard_error(logs) if is_noisy else 0.0
    return {"z": z, "axes": axes, "objective_value": log_mean(logs), "error": error}
