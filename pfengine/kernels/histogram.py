"""Weighted binning, for quantiles and pictures."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.jit import inlined, kernel


@inlined
def _bin_of(value: float, low: float, scale: float, bins: int) -> np.uint64:
    """Return the index of a value's histogram bin, where `scale` is bins per unit of value.

    Bin 1 begins at `low`. The first and last of the `bins` bins take everything out of range, and
    NaN goes in the first.
    """
    position = (value - low) * scale + 1.0
    return np.uint64(np.int64(min(position, bins - 1.0) if position > 0.0 else 0.0))


@kernel
def add_to_bins(values: Floats, weights: Floats, low: float, high: float, totals: Floats) -> None:
    """Add each value's weight to its bin of the histogram `totals`, in place.

    The first and last bins take the values below `low` and above `high`. The others divide that
    range evenly.
    """
    bins = len(totals)
    scale = (bins - 2) / (high - low)
    for i in range(len(values)):
        totals[_bin_of(values[i], low, scale, bins)] += weights[i]


@kernel
def members_of_bins(values: Floats, low: float, high: float, wanted: np.ndarray) -> Indices:
    """Return the indices of the values that fall in a bin for which `wanted` is true.

    `wanted` has a flag for each bin. The inner bins divide low to high evenly, and the first and
    last take the values out of range.
    """
    bins = len(wanted)
    scale = (bins - 2) / (high - low)
    members, found = np.empty(len(values) + 1, np.int32), 0
    for i in range(len(values)):
        members[np.uint64(found)] = i
        found += wanted[_bin_of(values[i], low, scale, bins)]
    return members[:found]
