"""Downsampling long series to a few hundred points for plots, keeping their extremes."""

import itertools

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.circular import wrap

BUCKETS = 200


def _bucketed(values: Floats, fill: float) -> tuple[Floats, int]:
    """Cut a series into at most `BUCKETS` equal blocks, and return (blocks as rows, width).

    `fill` replaces NaN and pads the last row. The width is a power of two, so the grouping seldom
    changes as the series grows.
    """
    width = 1 << (-(-len(values) // BUCKETS) - 1).bit_length()
    padded = np.full(-(-len(values) // width) * width, fill)
    padded[: len(values)] = np.where(np.isnan(values), fill, values)
    return padded.reshape(-1, width), width


def thin(values: Floats, start: int = 0) -> tuple[Integers, Floats]:
    """Return (indices, values) of a series from index `start` on, downsampled for plotting.

    A long series is cut into blocks of consecutive steps, and only each block's minimum and maximum
    are kept.
    """
    values = values[start:]
    if len(values) <= 2 * BUCKETS:
        return start + np.arange(len(values)), values
    lows, width = _bucketed(values, np.inf)
    picks = np.stack([lows.argmin(axis=1), _bucketed(values, -np.inf)[0].argmax(axis=1)], axis=1)
    kept = (np.sort(picks, axis=1) + width * np.arange(len(picks))[:, None]).ravel()
    return start + kept, values[kept]


def thin_band(low: Floats, high: Floats, start: int = 0) -> tuple[Integers, Floats, Floats]:
    """Return (indices, low, high) of a band from index `start` on, downsampled for plotting.

    A long band is cut into blocks of consecutive steps. Each gives its middle index, its lowest
    `low` and its highest `high`.
    """
    low, high = low[start:], high[start:]
    if len(low) <= 2 * BUCKETS:
        return start + np.arange(len(low)), low, high
    lows, width = _bucketed(low, np.inf)
    times = start + np.minimum(width * np.arange(len(lows)) + width // 2, len(low) - 1)
    return times, lows.min(axis=1), _bucketed(high, -np.inf)[0].max(axis=1)


def followed_round(mean: Floats, *others: Floats) -> list[Floats]:
    """Return a time series of angles, `mean`, unwrapped so that it plots without jumps of 2 pi.

    It comes first in the list. Each series in `others` follows, shifted by whole turns to within pi
    of it. Call this before downsampling. Earlier values do not depend on later ones.
    """
    path = np.unwrap(mean)
    return [path, *(path + wrap(values - path) for values in others)]


def thin_events(happened: np.ndarray, start: int = 0) -> Integers:
    """Return the times from `start` on where `happened` is true, downsampled if there are many."""
    times = np.flatnonzero(happened[start:])
    if len(times) > 2 * BUCKETS:
        times = times[np.unique(times * 2 * BUCKETS // (times[-1] + 1), return_index=True)[1]]
    return start + times


def extent(*series: Floats, trim: float = 0.0) -> tuple[float, float]:
    """Return the (low, high) range of the finite values in all the arrays, for an axis.

    The most extreme fraction `trim` at each end may widen the range by at most 30%. Return (inf,
    -inf) if no value is finite.
    """
    values = np.concatenate([part.ravel() for part in series])
    values = np.sort(values[np.isfinite(values)])
    if not len(values):
        return np.inf, -np.inf
    skipped = int(trim * len(values))
    low, high = values[skipped], values[-1 - skipped]
    slack = 0.3 * (high - low) or np.inf
    return float(max(values[0], low - slack)), float(min(values[-1], high + slack))


def angle_extent(*series: Floats) -> tuple[float, float]:
    """Return (low, high) axis limits for the angles in all the arrays, in radians.

    They span an arc around the circular mean, which may leave out a few far outliers. Return (-pi,
    pi) if that arc is half a turn or more, or if no angle is finite.
    """
    values = np.concatenate([part.ravel() for part in series])
    values = values[np.isfinite(values)]
    centre = np.arctan2(np.sin(values).sum(), np.cos(values).sum())
    low, high = extent(centre + wrap(values - centre), trim=0.03)
    return (low, high) if 0 <= high - low < np.pi else (-np.pi, np.pi)


def evenly(count: int, most: int) -> Integers:
    """Return at most `most` evenly spaced indices of 0..count-1, including the first and last."""
    if count <= most:
        return np.arange(count)
    return np.arange(most) * (count - 1) // (most - 1)


def round_up(value: float) -> int:
    """Return the first of 25, 40, 60, 100, 150, 250, ... that is at least `value`, for an axis."""
    limits = (
        round(10**power * step) for power in itertools.count(1) for step in (2.5, 4, 6, 10, 15)
    )
    return next(limit for limit in limits if limit >= value)
