"""Circular statistics for components that are angles, in radians.

In each function, `angles` lists the indices of those components. An angle's mean is the direction
of the mean unit vector, in [-pi, pi). Other summaries treat an angle as an ordinary number, after
shifting each value by a multiple of 2 pi to within pi of that mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.angles import circular_moments


def wrap(angle: Any) -> Any:
    """Return the angle wrapped into [-pi, pi).

    Parameters
    ----------
    angle : float or array
        In radians. Wrap a difference of angles before you take its density.

    Returns
    -------
    float or array

    Examples
    --------
    >>> import pfengine as pf
    >>> round(float(pf.wrap(3.1 - -3.1)), 3)
    -0.083
    """
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


def wrapped(values: Floats, angles: Sequence[int]) -> Floats:
    """Return `values`, of shape (..., components), with each angle wrapped into [-pi, pi).

    `angles` lists the indices of the components that are angles.
    """
    if angles:
        values = values.astype(float)
        values[..., list(angles)] = wrap(values[..., list(angles)])
    return values


def difference(first: Floats, second: Floats, angles: Sequence[int]) -> Floats:
    """Return `first - second`, of shape (..., components), with angle differences wrapped.

    `angles` lists the indices of the components that are angles. Their differences lie in [-pi,
    pi).
    """
    return wrapped(first - second, angles)


def unwrapped(states: Floats, weights: Floats | None, angles: Sequence[int]) -> Floats:
    """Return `states` (components, N) with each angle shifted to within pi of its circular mean.

    `angles` lists the indices of the components that are angles. `weights` may be None for equal
    weights.
    """
    if angles:
        states = states.copy()
        for k in angles:
            centre = _direction(states[k], weights)
            states[k] = centre + wrap(states[k] - centre)
    return states


def moments(states: Floats, weights: Floats, angles: Sequence[int], linear: Floats) -> Floats:
    """Return the particles' means and variances, (2, components), circular for the angles.

    `linear` holds the ordinary weighted means and variances of `states`, which are kept for the
    other components. `angles` lists the indices of the components that are angles.
    """
    if angles:
        linear = linear.copy()
        circular_moments(states, weights, np.array(angles), linear)
    return linear


def beside(draws: Floats, y: Floats, angles: Sequence[int]) -> tuple[Floats, Floats]:
    """Return predictive draws (components, n) and the observation y, with angles unwrapped jointly.

    `angles` lists the indices of the components that are angles. Their values are shifted by
    multiples of 2 pi to within pi of the circular mean of the draws and y together. That treats y
    like any draw, which keeps its rank among them uniform.
    """
    if not angles:
        return draws, y
    pooled = np.column_stack((draws, y))
    pooled = unwrapped(pooled, None, [k for k in angles if not np.isnan(y[k])])
    return pooled[:, :-1].copy(), pooled[:, -1].copy()


def _direction(values: Floats, weights: Floats | None) -> float:
    """Return the weighted circular mean of angles, in [-pi, pi)."""
    weights = np.ones(len(values)) if weights is None else weights
    return float(wrap(np.arctan2(np.sin(values) @ weights, np.cos(values) @ weights)))
