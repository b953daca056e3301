"""Particles whose numbers have overflowed, and how a filter goes on without them."""

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.errors import Message

_LARGEST = 1e150  # beyond this, the sum of squares in a variance overflows
ADVICE = (
    "If the model lets a few particles diverge, drop_overflow=True (--drop-overflow) gives them "
    "weight 0 and goes on."
)


class DroppedMessage(Message):
    """The warning that particles overflowed and were dropped."""


def overflowed(*clouds: Floats | None) -> np.ndarray:
    """Return a mask of the particles (the last axis) that hold NaN, infinity or a huge value."""
    given = (np.reshape(cloud, (-1, cloud.shape[-1])) for cloud in clouds if cloud is not None)
    return ~np.logical_and.reduce([(np.abs(cloud) < _LARGEST).all(axis=0) for cloud in given])


def replaced(cloud: Floats, is_lost: np.ndarray) -> Floats:
    """Return a copy of `cloud` with each overflowed particle replaced by the first sound one.

    `is_lost` marks the overflowed particles along the last axis. Replacing them keeps NaN out of
    weighted sums.
    """
    return np.where(is_lost, cloud[..., is_lost.argmin(), None], cloud)


def report(dropped: Integers) -> str:
    """Return the warning that particles overflowed, where `dropped[t]` were dropped at step t."""
    times = np.flatnonzero(dropped)
    when = f"at t = {times[0]}" if len(times) == 1 else f"at {len(times)} steps from t = {times[0]}"
    short = f"{dropped.sum():,} particle(s) overflowed and were dropped, {when}."
    return DroppedMessage(f"{short} The results assume that the data rule out such states.", short)
