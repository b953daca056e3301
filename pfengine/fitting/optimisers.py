"""Maximisers: Newton steps on fitted quadratics for a noisy objective, L-BFGS for a smooth one.

Throughout the package, `axes` is a square root of the inverse of the negative Hessian: each
column spans one standard deviation of the peak. A search stays within the span of the columns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from pfengine.arrays import Floats
from pfengine.fitting.likelihood import Rng

Objective = Callable[[Floats], float]

_LONGEST_STEP = 3.0  # the trust region of a Newton step, in units of the axes
_LONGEST_AXIS = 1.0  # along a flat direction, in the search space
# Curvature is 1 along axes that fit the peak. These limits let an axis double in one step, or
# shrink to a twentieth.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.25, 400
# A search has converged if a step promises less than this gain. A flat direction has a stricter
# limit, since it may be a long and gentle slope.
_SMALL_GAIN, _SMALL_GAIN_IF_FLAT = 0.4, 0.1
_LONG_STEPS = (1, 2, 4, 7, 11, 16, 22, 30)


class NewtonState(NamedTuple):
    """The current point `z` of a Newton search, the curvature there, and whether it converged.

    `axes` is a square root of the inverse negative Hessian of the objective.
    """

    z: Floats
    axes: Floats
    converged: bool = False


def maximise_noisy(
    objective: Objective,
    z: Floats,
    axes: Floats,
    rng: Rng,
    max_steps: int,
    effort: int = 1,
    spread: float = 0.8,
) -> NewtonState:
    """Maximise a noisy objective by up to `max_steps` Newton steps from z, and return the state.

    `axes` is a first guess at a square root of the inverse negative Hessian, which each step
    updates. Each step fits a quadratic to the objective at antithetic pairs of random points.
    `effort` multiplies their number, and `spread` is their standard deviation in units of the axes.
    """
    dim = axes.shape[1]
    pairs = effort * max(10, (dim + 1) * (dim + 2))
    state = NewtonState(z, axes, converged=dim == 0)
    for _ in range(max_steps):
        if state.converged:
            break
        half = spread * rng.standard_normal((pairs, dim)).clip(-2, 2)
        offsets = np.vstack([half, -half, np.zeros((2, dim))])
        state = _newton_step(objective, state.z, state.axes, offsets)
    return state


def _newton_step(objective: Objective, z: Floats, axes: Floats, offsets: Floats) -> NewtonState:
    """Return the state after one Newton step on a quadratic fitted to the objective around z.

    `axes` is a square root of the inverse negative Hessian of the objective. The objective is
    evaluated at z + axes @ offset for each row of `offsets`. The last two rows must be 0, which
    gives two estimates at z itself.
    """
    values = np.array([objective(z + axes @ offset) for offset in offsets])
    highest, median = values.max(), np.quantile(values, 0.5, method="lower")
    best_trial = z + axes @ offsets[values.argmax()]
    if highest == -math.inf:
        return NewtonState(z, axes)
    if median == -math.inf:
        return NewtonState(best_trial, axes * 0.7)
    # Very low values are raised to a floor, so that they do not dominate the least squares.
    floor = 4 * median - 3 * highest - 3
    gradient, hessian, residual_sd = _fit_quadratic(offsets, np.maximum(values, floor) - highest)
    curvature, eigenvectors = np.linalg.eigh(-hessian)
    curvature = curvature.clip(_LEAST_CURVATURE, _MOST_CURVATURE)
    step = eigenvectors @ (eigenvectors.T @ gradient / curvature)
    step *= min(1, _LONGEST_STEP / max(float(np.linalg.norm(step)), 1e-12))
    predicted_gain = step @ gradient / 2
    rescaled = axes @ eigenvectors / np.sqrt(curvature)
    directions, lengths, _ = np.linalg.svd(rescaled, full_matrices=False)
    new_z, new_axes = z + axes @ step, directions * lengths.clip(1e-9, _LONGEST_AXIS)
    # Reject a long step if two estimates at its end are both clearly below those at z.
    if predicted_gain > 0.5 and max(objective(new_z), objective(new_z)) < values[-2:].min() - 1:
        return NewtonState(best_trial, new_axes)
    is_curved = curvature.min() > _LEAST_CURVATURE
    gain_is_small = predicted_gain < (_SMALL_GAIN if is_curved else _SMALL_GAIN_IF_FLAT)
    # The old axes fitted the peak if none had to halve or double, allowing for the noise.
    growth = np.linalg.norm(np.linalg.pinv(axes) @ new_axes, 2)
    axes_fitted = curvature.max() < 4 + 2 * residual_sd and growth < 1.9
    return NewtonState(new_z, new_axes, bool(gain_is_small and axes_fitted))


def _fit_quadratic(offsets: Floats, values: Floats) -> tuple[Floats, Floats, float]:
    """Fit a quadratic by least squares to `values` at the points in the rows of `offsets`.

    Return its gradient and Hessian at 0, and the standard deviation of the residuals, capped at 2.
    """
    dim = offsets.shape[1]
    rows, columns = np.triu_indices(dim)
    design = np.column_stack(
        [np.ones(len(offsets)), offsets, offsets[:, rows] * offsets[:, columns]]
    )
    coefficients = np.linalg.lstsq(design, values)[0]
    upper = np.zeros((dim, dim))
    upper[rows, columns] = coefficients[1 + dim :]
    residual_sd = float(np.std(values - design @ coefficients))
    return coefficients[1 : 1 + dim], upper + upper.T, min(residual_sd, 2)


def condition_on_coordinate(axes: Floats, k: int) -> tuple[Floats, Floats]:
    """Condition the Gaussian with covariance axes @ axes.T on its coordinate k.

    Return the change in the conditional mean per unit of that coordinate, and a matrix A, with one
    column fewer than `axes`, for which A @ A.T is the conditional covariance.
    """
    covariance = axes @ axes.T
    null_space = np.linalg.svd(axes[k : k + 1])[2][1:].T
    conditional_axes = axes @ null_space
    conditional_axes[k] = 0
    return covariance[k] / covariance[k, k], conditional_axes


def long_step_search(
    objective: Objective, z: Floats, directions: Floats, least_gain: float = 1e-7
) -> Floats:
    """Try long steps both ways along each row of `directions`, and return the best point found.

    A move must raise the objective by more than `least_gain`, and z is returned if none does. This
    escapes the flat region near a parameter's bound, which a gradient method cannot leave.
    """
    best_value = objective(z)
    for direction in directions:
        trials = [z + sign * length * direction for length in _LONG_STEPS for sign in (1, -1)]
        for point in trials:
            value = objective(point)
            if value > best_value + least_gain:
                z, best_value = point, value
    return z


def maximise_smooth(
    objective: Objective, z: Floats, axes: Floats, path: list[Any] | None = None
) -> Floats:
    """Return the maximiser of a noise-free objective, by L-BFGS from z within the span of `axes`.

    The search is over the points z + axes @ u. Each iterate, followed by its objective value, is
    appended to `path` if that is given. z itself is returned if its value is -inf, or if the search
    ends lower.
    """
    if not axes.shape[1]:
        return z
    initial_value = objective(z)
    if initial_value == -math.inf:
        return z
    floor = initial_value - 100 - abs(initial_value)  # L-BFGS cannot work with -inf

    def loss(u: Floats) -> float:
        return -max(objective(z + axes @ u), floor)

    def record(intermediate_result: Any) -> None:
        if path is not None:
            path.append([*(z + axes @ intermediate_result.x), -intermediate_result.fun])

    options = {"ftol": 1e-12, "gtol": 1e-5, "maxiter": 100}
    u = np.zeros(axes.shape[1])
    result = minimize(loss, u, method="L-BFGS-B", jac="3-point", callback=record, options=options)
    return z + axes @ result.x if -result.fun >= initial_value else z
