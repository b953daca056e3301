"""The Kalman filter, its smoother, and the extended filter."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import difference, unwrapped, wrapped
from pfengine.core.covariance import correlations
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError, InputError
from pfengine.exact.answer import Answer
from pfengine.kernels import kalman as kernels
from pfengine.models.base import EngineModel
from pfengine.models.gaussian import gaussian_log_density
from pfengine.progress import Progress, part_of

Step = tuple[Floats, Floats, float]  # the mean, the covariance and the log-likelihood increment
_MOST_STORED_BYTES = 2**31


def update(
    mean: Floats, cov: Floats, residual: Floats, observation: Floats, obs_cov: Floats
) -> tuple[Floats, Floats, float]:
    """Return the Kalman update's mean and covariance, and the residual's log-density.

    `observation` is the observation matrix H, `obs_cov` is the noise covariance R, and `residual`
    is y minus its prediction. Components of `residual` that are NaN are treated as missing.
    """
    seen = ~np.isnan(residual)
    if not seen.any():
        return mean, cov, 0.0
    residual, rows, noise = residual[seen], observation[seen], obs_cov[seen][:, seen]
    residual_cov = rows @ cov @ rows.T + noise
    scaled, scale = correlations(residual_cov)
    gain = np.linalg.solve(scaled, rows @ cov / scale[:, None]).T / scale
    keep = np.eye(len(mean)) - gain @ rows
    # Joseph's form stays positive under a vague prior.
    cov = keep @ cov @ keep.T + gain @ noise @ gain.T
    return mean + gain @ residual, cov, gaussian_log_density(residual[:, None], residual_cov)[0]


def predict(model: EngineModel, t: int, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the Kalman prediction's mean and covariance at t, from those at t - 1."""
    form, shift = model.linear_form(t), model.linear_shifts(t)[0]
    cov = form.transition @ cov @ form.transition.T + form.state_cov
    return form.transition @ mean + shift, cov


def _forward(model: EngineModel, observations: Floats) -> Iterator[Step]:
    """Yield the Kalman filter's mean, covariance and log-likelihood increment at each step."""
    form = model.linear_form(0)
    mean, cov = form.prior_mean, form.prior_cov
    for t, y in enumerate(observations):
        if t:
            mean, cov = predict(model, t, mean, cov)
        residual = y - model.linear_shifts(t)[1] - form.observation @ mean
        mean, cov, increment = update(mean, cov, residual, form.observation, form.obs_cov)
        yield mean, cov, increment


def _answer(
    method: str, steps: Iterator[Step], shape: tuple[int, int], progress: Progress, order: int = 1
) -> Answer:
    """Collect the (mean, covariance, log-likelihood increment) of each step into an `Answer`.

    `method` names the algorithm, and `shape` is (T, state components). `order` is -1 if `steps`
    runs backward in time, as a smoother's do.
    """
    (means, variances), increments = np.empty((2, *shape)), np.empty(shape[0])
    for done, t in enumerate(range(shape[0])[::order]):
        progress(done / shape[0])
        means[t], cov, increments[t] = _next_finite(method, t, steps)
        variances[t] = cov.diagonal()
    return Answer(method, means, np.maximum(variances, 0), increments.cumsum())


def _next_finite(method: str, t: int, steps: Iterator[Step]) -> Step:
    """Return the next (mean, covariance, log-likelihood increment) from the iterator `steps`.

    If it is not finite, or its linear algebra fails, raise a `FilterError` that names the algorithm
    `method` and the step t.
    """
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        mean, cov, increment = next(steps)
        if np.isfinite(mean.sum() + cov.sum() + increment):
            return mean, cov, increment
    raise FilterError(f"The {method} overflowed at t = {t}. Check the model and the data.")


def kalman_filter(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the filtering distributions of a linear Gaussian model."""
    shape = len(observations), len(model.state_names)
    return _answer("Kalman filter", _forward(model, observations), shape, progress)


def kalman_log_likelihood(model: EngineModel, observations: Floats) -> float:
    """Return the Kalman filter's log-likelihood alone, from a compiled loop."""
    first, times = model.linear_form(0), range(len(observations))
    forms = [model.linear_form(t) for t in (times if model.uses_dt else (1,))]
    steps = np.array([(form.transition, form.state_cov) for form in forms], float)
    shifts, ys = np.zeros((len(times), len(first.prior_mean))), np.array(observations, order="C")
    for t in times if model.input_names else ():
        shifts[t], seen = model.linear_shifts(t)
        ys[t] -= seen
    cov_and_mean = np.vstack([first.prior_cov, first.prior_mean])
    observation_model = np.hstack([first.observation, first.obs_cov])
    if not np.isfinite(
        found := kernels.log_likelihood(cov_and_mean, steps, shifts, observation_model, ys)
    ):
        raise FilterError("The Kalman filter overflowed. Check the model and the data.")
    return float(found)


def _backward(model: EngineModel, steps: list[Step]) -> Iterator[Step]:
    """Yield the RTS smoother's (mean, covariance, log-likelihood increment), last step first.

    `steps` holds the Kalman filter's triples in time order. Its last item is removed.
    """
    later_mean, later_cov, _ = steps[-1]
    yield steps.pop()
    for t in range(len(steps), 0, -1):
        (mean, cov, increment), form = steps[t - 1], model.linear_form(t)
        predicted_mean, predicted_cov = predict(model, t, mean, cov)
        # The prediction may be singular, and its components may differ widely in scale.
        scaled, scale = correlations(predicted_cov)
        inverse = np.linalg.pinv(scaled, 1e-14, hermitian=True) / scale / scale[:, None]
        gain = cov @ form.transition.T @ inverse
        keep = np.eye(len(mean)) - gain @ form.transition
        later_mean = mean + gain @ (later_mean - predicted_mean)
        later_cov = keep @ cov @ keep.T + gain @ (form.state_cov + later_cov) @ gain.T
        yield later_mean, later_cov, increment


def kalman_smoother(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the smoothing distributions, by Rauch, Tung and Striebel's (1965) recursion."""
    method, count, dim = "Kalman smoother", len(observations), len(model.state_names)
    if (size := 8 * count * dim * dim) > _MOST_STORED_BYTES:
        raise InputError(f"The {method} would store {size / 2**30:.1f} GiB. Use fewer steps.")
    forward, steps = _forward(model, observations), []
    for t in range(count):
        progress(0.5 * t / count)
        steps.append(_next_finite(method, t, forward))
    return _answer(method, _backward(model, steps), (count, dim), part_of(progress, 0.5, 0.5), -1)


def _linearised(
    function: Callable[[Floats], Floats], mean: Floats, cov: Floats, angles: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Return a function's value at `mean`, and its Jacobian there by central differences.

    The covariance `cov` sets the step sizes. `angles` indexes the outputs that are angles, whose
    differences are wrapped.
    """
    steps = 1e-5 * np.sqrt(np.maximum(cov.diagonal(), 0)) + 1e-7 * np.abs(mean) + 1e-150
    offsets = np.hstack((np.zeros((len(mean), 1)), np.diag(steps), -np.diag(steps)))
    values = function(mean[:, None] + offsets)
    ahead, behind = np.hsplit(values[:, 1:], 2)
    return values[:, 0], difference(ahead.T, behind.T, angles).T / (2 * steps)


def _extended(model: EngineModel, observations: Floats) -> Iterator[Step]:
    """Yield the extended Kalman filter's mean, covariance and log-likelihood increments."""
    # A model gives no formula for its prior's moments, so they come from a large fixed sample.
    dim = len(model.state_names)
    draws = model.sample_initial(max(2**18 // dim, 4 * dim), Stream(0, DIAGNOSE, 0))
    angles, seen_angles = model.angle_components, model.angle_observations
    draws = unwrapped(draws, None, angles)
    mean, cov = draws.mean(axis=1), np.atleast_2d(np.cov(draws))
    for t, y in enumerate(observations):
        if t:
            mean, slope = _linearised(partial(model.transition_mean, t), mean, cov, angles)
            cov = slope @ cov @ slope.T + model.transition_cov(t)
        expected, slope = _linearised(partial(model.observation_mean, t), mean, cov, seen_angles)
        residual = difference(y, expected, seen_angles)
        mean, cov, increment = update(mean, cov, residual, slope, model.observation_cov(t))
        yield wrapped(mean, angles), cov, increment


def extended_filter(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the extended Kalman filter's Gaussian approximations at each step."""
    linear = model.can("linear_form")  # then linearising changes nothing
    steps = _forward(model, observations) if linear else _extended(model, observations)
    shape = len(observations), len(model.state_names)
    return _answer("extended Kalman filter", steps, shape, progress)
