"""Aliases for the array types used across modules, and a helper for growing arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Integers = NDArray[np.int64]


def with_room(array: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    """Return `array` if it has at least `rows` rows, or else a longer copy padded with `fill`.

    The length at least doubles, so appending a row takes amortised constant time.
    """
    if rows <= len(array):
        return array
    grown = np.full((max(rows, 2 * len(array)), *array.shape[1:]), fill, array.dtype)
    grown[: len(array)] = array
    return grown
