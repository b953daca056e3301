"""The Kalman filter."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.exact.answer import Answer
from pfengine.models.base import LinearForm
from pfengine.models.gaussian import gaussian_log_density


def update(
    mean: Floats, cov: Floats, residual: Floats, observation: Floats, obs_cov: Floats
) -> tuple[Floats, Floats, float]:
    """Condition on the components of `residual` that are not NaN; also gives their log-density."""
    seen = ~np.isnan(residual)
    if not seen.any():
        return mean, cov, 0.0
    residual, rows, noise = residual[seen], observation[seen], obs_cov[seen][:, seen]
    residual_cov = rows @ cov @ rows.T + noise
    gain = np.linalg.solve(residual_cov, rows @ cov).T
    keep = np.eye(len(mean)) - gain @ rows
    # Joseph's form stays positive under a vague prior.
    cov = keep @ cov @ keep.T + gain @ noise @ gain.T
    return mean + gain @ residual, cov, gaussian_log_density(residual[:, None], residual_cov)[0]


def kalman_filter(form: LinearForm, observations: Floats) -> Answer:
    mean, cov = form.prior_mean, form.prior_cov
    means, variances = np.empty((2, len(observations), len(mean)))
    increments = np.empty(len(observations))
    for t, y in enumerate(observations):
        if t:
            mean = form.transition @ mean
            cov = form.transition @ cov @ form.transition.T + form.state_cov
        residual = y - form.observation @ mean
        mean, cov, increments[t] = update(mean, cov, residual, form.observation, form.obs_cov)
        means[t], variances[t] = mean, np.diag(cov)
    return Answer("Kalman filter", means, variances, increments.cumsum())
