"""Averaging estimates of a likelihood that are held as logarithms."""

import math

import numpy as np

from pfengine.arrays import Floats


def log_mean(logs: Floats) -> float:
    """Return log(mean(exp(logs))). Averaging the likelihoods, not their logs, is unbiased."""
    with np.errstate(invalid="ignore"):
        return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def standard_error(logs: Floats) -> float:
    """Return the jackknife standard error of `log_mean(logs)`, or NaN without two finite values."""
    if np.isfinite(logs).sum() < 2:
        return math.nan
    leave_one_out = [log_mean(np.delete(logs, k)) for k in range(len(logs))]
    return math.sqrt((len(logs) - 1) * np.var(leave_one_out))
