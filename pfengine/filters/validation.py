"""Checks on what a user's own filter returns. Compiled code relies on these rules unchecked."""

import math
from typing import Any

import numpy as np

from pfengine.errors import FilterError

# Equal weights add up to 1 in expectation. Chance in the number selected cannot explain this sum.
_MAX_TOTAL_WEIGHT = 10


def check_selection(name: str, t: int, ancestors: Any, log_weights: Any, parents: int) -> None:
    """Raise FilterError if the resampling step of a user's filter returned an invalid result.

    `ancestors` must be None or sorted indices below `parents`, the number of particles at t - 1. If
    `log_weights` are all equal, the weights must not add up to far more than 1. `name` is the
    filter's class name, for the message.
    """
    count = parents
    if ancestors is not None:
        indices = np.asarray(ancestors)
        if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size:
            raise FilterError(f"{name}.select must return an array of int32 or None, at t = {t}.")
        if indices.min() < 0 or indices.max() >= parents:
            raise FilterError(
                f"{name}.select returned ancestors outside 0 to {parents - 1} at t = {t}."
            )
        if (indices[1:] < indices[:-1]).any():
            raise FilterError(
                f"{name}.select returned ancestors that are not in rising order at t = {t}. "
                "Sort them, and their weights with them."
            )
        count = len(indices)
    lowest, highest = np.min(log_weights), np.max(log_weights)
    if lowest == highest and highest + math.log(count) > math.log(_MAX_TOTAL_WEIGHT):
        raise FilterError(
            f"{name}.select gave each of {count} particles the log-weight {highest:.3g} at "
            f"t = {t}. The weights must add up to 1: equal log-weights are -log(count)."
        )


def check_unchanged(name: str, t: int, before: bytes, states: np.ndarray) -> None:
    """Raise FilterError if the user's filter `name` modified the particles of step t - 1.

    `states` holds those particles, and `before` is their `tobytes()` from before step t.
    """
    if states.tobytes() != before:
        raise FilterError(
            f"{name} wrote to the previous cloud at t = {t}, which smoothers and the genealogy "
            "still read. Make a new array: x = x + noise, and not x += noise."
        )
