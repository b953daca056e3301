"""Exact weighted quantiles, without sorting the whole cloud."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.core.weights import Weights
from pfengine.errors import InputError
from pfengine.kernels.histogram import add_to_bins, members_of_bins

_BINS = 1024
_SORT_OUTRIGHT = 2000


def checked_levels(levels: Sequence[float]) -> Floats:
    try:
        values = np.array(levels, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"Quantile levels must be numbers, not {levels!r}.") from None
    if values.ndim != 1 or not all(0 < level < 1 for level in values.tolist()):
        raise InputError(f"Quantile levels must lie strictly between 0 and 1, not {levels!r}.")
    return values


def weighted_quantiles(
    states: Floats, weights: Weights, levels: Sequence[float], variances: Floats | None = None
) -> Floats:
    """Return the weighted quantiles, of shape (levels, components).

    Each is the least value whose cumulative weight reaches the level. With `variances`, the
    particles are Gaussians, and the quantiles are those of their mixture.
    """
    targets = checked_levels(levels) * weights.total
    out = np.empty((len(targets), len(states)))
    for k, values in enumerate(states):
        if variances is not None and variances[k].any():
            out[:, k] = _of_mixture(values, np.sqrt(variances[k]), weights.relative, targets)
        elif len(values) <= _SORT_OUTRIGHT:
            out[:, k] = _by_sorting(values, weights.relative, targets)
        else:
            out[:, k] = _by_binning(values, weights.relative, targets, *weights.moments[:, k])
    return out


def _by_sorting(values: Floats, weights: Floats, targets: Floats) -> Floats:
    """Return the values at which the cumulative weight reaches `targets`, by a full sort."""
    order = values.argsort()
    running = weights[order].cumsum()
    return values[order[running.searchsorted(np.clip(targets, 5e-324, running[-1]))]]


def _by_binning(
    values: Floats, weights: Floats, targets: Floats, mean: float, variance: float
) -> Floats:
    """Return the values at which the cumulative weight reaches `targets`, without a full sort.

    A histogram locates the bin of each quantile, and only the members of those bins are sorted. The
    values' weighted `mean` and `variance` set the histogram's range.
    """
    reach = 4 * variance**0.5 + 1e-9 * abs(mean) + 1e-300
    low, high, totals = mean - reach, mean + reach, np.zeros(_BINS)
    add_to_bins(values, weights, low, high, totals)
    running = totals.cumsum()
    bins = running.searchsorted(np.minimum(targets, running[-1]))
    wanted = np.zeros(_BINS, np.uint8)
    wanted[bins] = 1
    members = members_of_bins(values, low, high, wanted)
    skipped = (totals * (1 - wanted)).cumsum()[bins]
    return _by_sorting(values[members], weights[members], targets - skipped)


def _of_mixture(means: Floats, sds: Floats, weights: Floats, targets: Floats) -> Floats:
    """Return the quantiles of a Gaussian mixture at the cumulative weights `targets`.

    They are found by Newton's method, with bisection whenever a step leaves the bracket.
    """
    sds = np.maximum(sds, 1e-12 * sds.max())
    low = np.full(len(targets), (means - 9 * sds).min())
    high = np.full(len(targets), (means + 9 * sds).max())
    guess, tolerance = _by_sorting(means, weights, targets), 1e-9 * weights.sum()
    for _ in range(60):
        scores = (guess[:, None] - means) / sds
        excess = ndtr(scores) @ weights - targets
        unsettled = np.abs(excess) > tolerance
        if not unsettled.any():
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess < 0, high, guess)
        slope = np.exp(-0.5 * scores**2) @ (weights / sds) / np.sqrt(2 * np.pi)
        newton = guess - excess / np.maximum(slope, 1e-200)
        better = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        guess = np.where(unsettled, better, guess)
    return guess
