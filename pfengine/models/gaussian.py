"""Gaussian building blocks for models."""

import numpy as np
from scipy.special import ndtr

from pfengine.arrays import Floats
from pfengine.core.covariance import whitener
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.errors import FilterError
from pfengine.kernels import gaussian as kernels
from pfengine.kernels.blocks import spread
from pfengine.kernels.elementary import LOG_TWO_PI
from pfengine.models.base import EngineModel, ignore_float_errors


def variance_parameter(default: float, meaning: str) -> Parameter[float]:
    return Parameter(default, meaning, above=0)


def autoregress(previous: Floats, slope: float, noise_sd: float, rng: Stream) -> Floats:
    """Return an AR(1) step, slope * previous + noise_sd * N(0, 1), for each particle."""
    if rng.is_quasi:
        return slope * previous + noise_sd * rng.normal(*previous.shape)
    out: Floats = np.empty(previous.shape)
    spread(kernels.autoregress, out.shape[1], previous, slope, noise_sd, rng.key(), out)
    return out


def normal_log_density(residuals: Floats, variances: Floats | float) -> Floats:
    return -0.5 * (LOG_TWO_PI + np.log(variances) + residuals * residuals / variances)


@ignore_float_errors
def gaussian_log_density(residuals: Floats, covariance: Floats) -> Floats:
    """Return the log-density of N(0, covariance) at each column of `residuals`."""
    if covariance.shape == (1, 1) and covariance[0, 0] > 0:  # a fast path for one dimension
        return normal_log_density(residuals[0], covariance[0, 0])
    try:
        whiten = whitener(covariance)
    except np.linalg.LinAlgError:
        raise FilterError(
            "A variance is too small to give a density. Check the model's parameters."
        ) from None
    whitened = whiten @ residuals
    constant = 0.5 * len(whiten) * LOG_TWO_PI - np.log(np.diag(whiten)).sum()
    return -0.5 * np.einsum("kn,kn->n", whitened, whitened) - constant


class GaussianTransition(EngineModel):
    """A base class that derives `log_transition` from `transition_mean` and `transition_cov`."""

    @ignore_float_errors
    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        residuals = states - self.transition_mean(t, previous)
        return gaussian_log_density(residuals, self.transition_cov(t))


class DirectObservation(EngineModel):
    """A base class for models in which y is the first state components plus N(0, obs_var) noise."""

    obs_var: Parameter[float]

    def observation_beside(self, component: int) -> int | None:
        return component if component < len(self.observation_names) else None

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        out = np.empty(states.shape[1])
        spread(kernels.direct_log_density, len(out), states, y, self.obs_var, out)
        return out

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        return autoregress(states[: len(self.observation_names)], 1.0, self.obs_var**0.5, rng)

    @ignore_float_errors
    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        return ndtr((y[:, None] - states[: len(y)]) / self.obs_var**0.5)
