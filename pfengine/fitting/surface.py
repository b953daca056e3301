"""Maximising: a noisy function by Newton steps on fitted quadratics, a smooth one by L-BFGS."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from pfengine.arrays import Floats
from pfengine.fitting.likelihood import Rng

Height = Callable[[Floats], float]
_LONGEST_STEP = 3.0  # in axes
_LONGEST_AXIS = 1.0  # along a flat direction
_LEAPS = (1, 2, 4, 7, 11, 16, 22, 30)


class Place(NamedTuple):
    z: Floats
    axes: Floats  # its columns span one standard deviation of the peak there
    settled: bool = False


def climb(
    height: Height,
    z: Floats,
    axes: Floats,
    rng: Rng,
    rounds: int,
    effort: int = 1,
    spread: float = 0.8,
) -> Place:
    """Take steps within the span of `axes`, until one is short or there have been `rounds`."""
    dim = axes.shape[1]
    pairs, place = effort * max(10, (dim + 1) * (dim + 2)), Place(z, axes, not dim)
    for _ in range(rounds):
        if not place.settled:
            half = spread * rng.standard_normal((pairs, dim)).clip(-2, 2)
            place = _step(height, *place[:2], np.vstack([half, -half, np.zeros((2, dim))]))
    return place


def _step(height: Height, z: Floats, axes: Floats, offsets: Floats) -> Place:
    """The last two of the `offsets` to try are 0."""
    heights = np.array([height(z + axes @ u) for u in offsets])
    top, middle = heights.max(), np.quantile(heights, 0.5, method="lower")
    best = z + axes @ offsets[heights.argmax()]
    if middle == -math.inf:
        return Place(z, axes) if top == -math.inf else Place(best, axes * 0.7)
    # A cliff at the edge of the trial points must not decide the fit.
    slope, hessian, misfit = _quadratic(
        offsets, np.maximum(heights, 4 * middle - 3 * top - 3) - top
    )
    curvature, turn = np.linalg.eigh(-hessian)
    curvature = curvature.clip(0.25, 400)
    step = turn @ (turn.T @ slope / curvature)
    step *= min(1, _LONGEST_STEP / max(float(np.linalg.norm(step)), 1e-12))
    gain = step @ slope / 2
    directions, lengths, _ = np.linalg.svd(axes @ turn / np.sqrt(curvature), full_matrices=False)
    moved, scaled = z + axes @ step, directions * lengths.clip(1e-9, _LONGEST_AXIS)
    if gain > 0.5 and max(height(moved), height(moved)) < heights[-2:].min() - 1:
        return Place(best, scaled)
    grown = np.linalg.norm(np.linalg.pinv(axes) @ scaled, 2)
    is_short = gain < (0.4 if curvature.min() > 0.25 else 0.1)  # a plateau may be a long slope
    return Place(moved, scaled, bool(is_short and curvature.max() < 4 + 2 * misfit and grown < 1.9))


def _quadratic(offsets: Floats, heights: Floats) -> tuple[Floats, Floats, float]:
    """By least squares: the gradient and the Hessian at 0, and the size of the residuals."""
    dim = offsets.shape[1]
    rows, columns = np.triu_indices(dim)
    design = np.column_stack(
        [np.ones(len(offsets)), offsets, offsets[:, rows] * offsets[:, columns]]
    )
    fitted = np.linalg.lstsq(design, heights)[0]
    upper = np.zeros((dim, dim))
    upper[rows, columns] = fitted[1 + dim :]
    return fitted[1 : 1 + dim], upper + upper.T, min(float(np.std(heights - design @ fitted)), 2)


def holding(axes: Floats, k: int) -> tuple[Floats, Floats]:
    """With coordinate k fixed: the ridge's direction per unit of k, and the axes across it."""
    covariance = axes @ axes.T
    across = np.linalg.svd(axes[k : k + 1])[2][1:].T
    free = axes @ across
    free[k] = 0
    return covariance[k] / covariance[k, k], free


def leap(height: Height, z: Floats, directions: Floats, least_gain: float = 1e-7) -> Floats:
    """Return the best of some long steps, since a gradient sees nothing on a bound's plateau."""
    top = height(z)
    for direction in directions:
        for point in [z + sign * length * direction for length in _LEAPS for sign in (1, -1)]:
            if (found := height(point)) > top + least_gain:
                z, top = point, found
    return z


def maximise(height: Height, z: Floats, axes: Floats, path: list[Any] | None = None) -> Floats:
    """The maximum of a smooth function within the span of `axes`."""
    if not axes.shape[1] or (first := height(z)) == -math.inf:
        return z

    def depth(u: Floats) -> float:
        return -max(height(z + axes @ u), first - 100 - abs(first))

    def note(intermediate_result: Any) -> None:
        if path is not None:
            path.append([*(z + axes @ intermediate_result.x), -intermediate_result.fun])

    options = {"ftol": 1e-12, "gtol": 1e-5, "maxiter": 100}
    start = np.zeros(axes.shape[1])
    found = minimize(depth, start, method="L-BFGS-B", jac="3-point", callback=note, options=options)
    return z + axes @ found.x if -found.fun >= first else z
