"""Checking the steps of another filter before they become the arrays of a run file."""

from enum import StrEnum
from typing import Any

import numpy as np

from pfengine.errors import InputError

Arrays = dict[str, Any]
PER_PARTICLE = ("particles", "weights", "log_weights", "ancestors", "log_proposal")
PER_STEP = (
    *("counts", "observations", "inputs", "times", "truth"),
    *("estimates", "log_likelihood", "resampled"),
)
LARGEST_STATE = 1e150  # its square is still a finite float


class Breakdown(StrEnum):
    """What can make a step unusable.

    The values are part of the run file format, which stores one as `breakdown`. Never reword them.
    """

    INVALID_ANCESTORS = "ancestors that are not among the particles of the step before"
    NON_FINITE_PARTICLES = "particles that are NaN or infinite"
    NON_FINITE_WEIGHTS = "weights that are NaN or infinite"
    NEGATIVE_WEIGHTS = "negative weights (logarithms go in 'log_weights')"
    ZERO_WEIGHTS = "weights that are all zero"


def up_to_breakdown(arrays: Arrays) -> Arrays:
    """Return a run's arrays cut off before the first unusable step, such as one with NaN weights.

    If there is such a step, the key `breakdown` is added to say what was wrong with it. InputError
    is raised if it is the first step.
    """
    offsets = np.concatenate(([0], np.cumsum(arrays["counts"])))
    for t in range(len(offsets) - 1):
        step = {k: arrays[k][offsets[t] : offsets[t + 1]] for k in PER_PARTICLE if k in arrays}
        if fault := find_breakdown(step, offsets[t] - offsets[t - 1] if t else None):
            if not t:
                raise InputError(f"The recording breaks down at its first step, with {fault}.")
            kept = {k: arrays[k][: offsets[t]] for k in step}
            kept |= {k: arrays[k][:t] for k in PER_STEP if k in arrays}
            return arrays | kept | {"breakdown": fault.value}
    return arrays


def find_breakdown(step: Arrays, previous_count: int | None) -> Breakdown | None:
    """Return the reason why a recorded step is unusable, such as NaN weights, or None.

    `step` maps names to the step's arrays. `previous_count` is N at the step before, which bounds
    the ancestor indices, or None at the first step.
    """
    if previous_count is not None:
        ancestors = step["ancestors"]
        in_range = (ancestors >= 0) & (ancestors < previous_count)
        if not (in_range & (ancestors == np.round(ancestors))).all():
            return Breakdown.INVALID_ANCESTORS
    if not (np.abs(step["particles"]) < LARGEST_STATE).all():
        return Breakdown.NON_FINITE_PARTICLES
    in_logs = "log_weights" in step
    weights = step["log_weights" if in_logs else "weights"]
    if not (weights < np.inf).all():
        return Breakdown.NON_FINITE_WEIGHTS
    if not in_logs and (weights < 0).any():
        return Breakdown.NEGATIVE_WEIGHTS
    zero = -np.inf if in_logs else 0
    return None if (weights > zero).any() else Breakdown.ZERO_WEIGHTS


def counted_from_zero(arrays: Arrays, base: int | None, notes: list[str]) -> Arrays:
    """Return a run's arrays with the ancestor indices converted from `base` to 0-based.

    If `base` is None, it is taken as 1 unless an ancestor is 0, and `notes` gains a line on that.
    """
    later = arrays["ancestors"][arrays["counts"][0] :]
    if base is None:
        base = 0 if (later == 0).any() else 1
        notes.append(f"Ancestors were taken to count from {base}.")
    return arrays | {"ancestors": np.concatenate((np.zeros(arrays["counts"][0]), later - base))}
