"""Least squares, which stands in for the model in the checks that have none."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics.audit.history import TINY

# Heuristic.
_PARTICLES_PER_TERM = 3
_TANH_POWERS_1D, _TANH_POWERS = 7, 2  # for a state of one component, and of several


def smooth_basis(states: Floats) -> Floats:
    """Return a design matrix for approximating a smooth function of the state, one row a particle.

    Its columns are the standardised components, their pairwise products, and powers of their tanh.
    """
    centred = states - states.mean(axis=1, keepdims=True)
    z = centred / (states.std(axis=1, keepdims=True) + TINY)
    left, right = np.triu_indices(len(z))
    highest = _TANH_POWERS_1D if len(z) == 1 else _TANH_POWERS
    powers = (np.tanh(z / 2) ** k for k in range(1, highest + 1))
    return np.vstack((z, z[left] * z[right], *powers)).T


def can_fit_smooth_basis(components: int, particles: int) -> bool:
    """Return whether there are enough particles to fit a smooth function of the state."""
    return particles >= _PARTICLES_PER_TERM * (components + 2) * (components + 3) / 2


def _least_squares(regressors: Floats, values: Floats) -> tuple[Floats, int]:
    """Return the residuals of a linear fit with an intercept, and their degrees of freedom."""
    design = np.column_stack((np.ones(len(regressors)), regressors))
    coefficients, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-9)
    return values - design @ coefficients, len(design) - int(rank)


def residuals(regressors: Floats, values: Floats) -> Floats:
    """Return the residuals of each column of `values` after a linear fit with an intercept."""
    return _least_squares(regressors, values)[0]


def residual_variance(regressors: Floats, values: Floats) -> Floats:
    """Return the variance of each column of `values` about a linear fit with an intercept."""
    errors, degrees_of_freedom = _least_squares(regressors, values)
    return (errors**2).sum(axis=0) / max(degrees_of_freedom, 1)
