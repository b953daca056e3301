"""The Kalman filter's log-likelihood as one compiled loop, for fits that evaluate it often."""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.jit import kernel, lean_kernel


@lean_kernel
def _transposed_product(left: Floats, right: Floats, out: Floats) -> None:
    """Write the transpose of left @ right to `out`. Doing so twice gives F P F' for symmetric P."""
    for i in range(len(left)):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(len(right)):
                total += left[i, k] * right[k, j]
            out[j, i] = total


@lean_kernel
def _scalar_update(
    cov_and_mean: Floats, row: Floats, y: float, noise: float, gain: Floats
) -> float:
    """Apply the Kalman update for a scalar y = row @ x + N(0, noise), and return log p(y).

    `cov_and_mean` holds the covariance's rows and then the mean, and is updated in place. `gain` is
    scratch space.
    """
    dim, variance = len(row), noise
    for i in range(dim):
        gain[i] = 0.0
        for j in range(dim):
            gain[i] += cov_and_mean[i, j] * row[j]
        variance += row[i] * gain[i]
        y -= row[i] * cov_and_mean[dim, i]
    for i in range(dim):
        cov_and_mean[dim, i] += gain[i] / variance * y
        rest = -noise * gain[i] / variance  # Joseph's form stays positive under a vague prior
        for j in range(dim):
            cov_and_mean[i, j] -= gain[i] / variance * gain[j]
            rest += cov_and_mean[i, j] * row[j]
        for j in range(dim):
            cov_and_mean[i, j] -= rest * (gain[j] / variance)
    return -0.5 * (math.log(2 * math.pi * variance) + y * y / variance)


@kernel
def log_likelihood(
    cov_and_mean: Floats, transitions: Floats, shifts: Floats, observation_model: Floats, ys: Floats
) -> float:
    """Return the Kalman filter's log-likelihood of `ys`, taking one component at a time.

    `cov_and_mean` holds the prior covariance's rows and then the prior mean. `transitions` holds
    (transition matrix, state covariance) for each step, or once for all, and `shifts[t]` is added
    to step t's predicted mean. `observation_model` is the observation matrix with its noise
    covariance to the right. NaN in `ys` is skipped. `cov_and_mean` and `ys` are overwritten.
    """
    dim, total = cov_and_mean.shape[1], 0.0
    half, gain, decorrelated = np.empty((dim, dim)), np.empty(dim), observation_model.copy()
    for t in range(len(ys)):
        if t:
            transition, noise = (
                transitions[min(t, len(transitions) - 1), 0],
                transitions[min(t, len(transitions) - 1), 1],
            )
            _transposed_product(transition, cov_and_mean[:dim], half)
            _transposed_product(transition, half, cov_and_mean[:dim])
            for i in range(dim):
                gain[i] = shifts[t, i]
                for j in range(dim):
                    gain[i] += transition[i, j] * cov_and_mean[dim, j]
                    half[i, j] = 0.5 * (cov_and_mean[i, j] + cov_and_mean[j, i]) + noise[i, j]
            for i in range(dim):
                cov_and_mean[dim, i] = gain[i]
                for j in range(dim):
                    cov_and_mean[i, j] = half[i, j]
        for i in range(len(decorrelated)):
            for j in range(decorrelated.shape[1]):
                decorrelated[i, j] = observation_model[i, j]
        y = ys[t]
        for k in range(len(y)):
            if not math.isnan(y[k]):
                total += _scalar_update(
                    cov_and_mean, decorrelated[k, :dim], y[k], decorrelated[k, dim + k], gain
                )
                for i in range(k + 1, len(y)):  # decorrelate the later components' noise
                    share = decorrelated[i, dim + k] / decorrelated[k, dim + k]
                    y[i] -= share * y[k]
                    for j in range(decorrelated.shape[1]):
                        decorrelated[i, j] -= share * decorrelated[k, j]
    return total
