"""Factorisations of covariance matrices that stay accurate when components differ in scale.

LAPACK's errors are relative to the largest entry, so the matrices are rescaled first.
"""

import numpy as np

from pfengine.arrays import Floats

_ROUNDING = 1e-10  # the rounding error allowed in a correlation
_NEGLIGIBLE_ERROR = 1e-6  # an error in a correlation far below any Monte Carlo error


def correlations(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the correlation matrix, and the standard deviations that it was scaled by.

    A component with zero variance is scaled by the smallest positive standard deviation.
    """
    variances = covariance.diagonal()
    positive = variances[variances > 0]
    scale = np.sqrt(np.where(variances > 0, variances, positive.min() if len(positive) else 1.0))
    return covariance / scale / scale[:, None], scale


def is_covariance(matrix: Floats) -> bool:
    """Return whether the matrix is symmetric and positive semi-definite, to within rounding."""
    scaled = correlations(matrix)[0]
    slack = _ROUNDING * np.abs(scaled).max()
    return bool(
        np.abs(scaled - scaled.T).max() <= slack and np.linalg.eigvalsh(scaled)[0] >= -slack
    )


def is_definite(covariance: Floats) -> bool:
    return bool(np.linalg.eigvalsh(correlations(covariance)[0])[0] > 1e-12)


@np.errstate(all="ignore")
def square_root(covariance: Floats) -> Floats:
    """Return a matrix S such that S S' = `covariance`, which may be singular."""
    scaled, scale = correlations(covariance)
    noisy = covariance.diagonal()[:, None] > 0
    # Seeded runs depend on which root is used, so the unscaled one is kept whenever it is accurate.
    plain = noisy * _by_eigenvectors(covariance)
    rows = plain / scale[:, None]
    if np.abs(rows @ rows.T - scaled).max() > _NEGLIGIBLE_ERROR:
        return noisy * scale[:, None] * _by_eigenvectors(scaled)
    return plain


def _by_eigenvectors(matrix: Floats) -> Floats:
    """Return a square root of a symmetric matrix, with negative eigenvalues set to 0."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def whitener(covariance: Floats) -> Floats:
    """Return the inverse of the lower Cholesky factor of `covariance`.

    Multiplying by it gives noise of that covariance the identity covariance. Raises LinAlgError if
    the matrix is not positive definite.
    """
    factor = np.linalg.cholesky(covariance)
    scale = 2.0 ** (np.frexp(covariance.diagonal())[1] // 2)  # scaling by powers of two is exact
    return np.tril(np.linalg.inv(factor / scale[:, None])) / scale
