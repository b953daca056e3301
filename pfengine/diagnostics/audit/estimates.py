"""Checking the estimates that a filter recorded against the means of its own particles."""

from collections.abc import Callable, Iterator

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import difference, wrap
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import ESTIMATE, bug
from pfengine.diagnostics.audit.history import History, Step
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.audit.rounding import Rounding
from pfengine.diagnostics.outcome import Outcome

# Nominal. The resampling after the last step is not recorded, so its noise is allowed for.
_LAST_STEP_Z = 5

# Heuristic. The tolerance is the sum of the first four.
_TOLERANCE_IN_SD = 0.02
_STATE_ROUNDING_ERRORS = 20
_ESTIMATE_ROUNDING_ERRORS = 2
_RELATIVE_TOLERANCE = 1e-6  # where the spread is 0, weights that do not quite sum to 1 would show
_MAX_UNEXPLAINED_SHARE = 0.2  # of the wrong estimates, for a known mistake to be named

Estimator = Callable[[Step], Floats]


def check_estimates(history: History, estimates: Floats) -> Outcome:
    """Test whether each recorded estimate is the weighted mean of the particles.

    The mean of the resampled particles is noisier, but passes too. The statistic is the number of
    steps with a wrong estimate.
    """
    steps, angles = history.steps, history.angles
    estimates = estimates[: len(steps)]

    def at_each_step(estimator: Estimator) -> Floats:
        return np.array([estimator(step) for step in steps])

    means = at_each_step(lambda step: _weighted_mean(history, step.states, step.weights))
    sds = at_each_step(lambda step: _weighted_sd(history, step, means[step.t]))
    tolerance = _tolerance(history, estimates, means, sds)

    def differs_from(values: Floats) -> np.ndarray:
        return np.abs(difference(estimates, values, angles)) > tolerance

    def mean_after_resampling(step: Step) -> Floats:
        if step is steps[-1] or not (after := steps[step.t + 1]).resampled:
            return means[step.t]
        equal_weights = np.full(after.count, 1 / after.count)
        return _weighted_mean(history, history.parent_states(after), equal_weights)

    wrong = differs_from(means) & differs_from(at_each_step(mean_after_resampling))
    resampling_noise = _LAST_STEP_Z * sds[-1] / steps[-1].count ** 0.5
    wrong[-1] &= np.any(np.abs(estimates - means)[-1] > resampling_noise)
    for k in angles:  # an arithmetic mean of angles is harmless until the cloud wraps round
        arithmetic = at_each_step(lambda step: step.states @ step.weights)[:, k]
        unwrapped = np.array([np.ptp(step.states[k]) < np.pi for step in steps])
        agrees = np.abs(wrap(estimates[:, k] - arithmetic)) <= tolerance[:, k]
        wrong[:, k] &= ~(unwrapped & agrees)
    wrong_steps = wrong.any(axis=1)
    if not wrong_steps.any():
        return Outcome(0, 1)

    mistake = mistakes.OTHER_ESTIMATE
    for candidate, estimator in _mistaken_estimators(history, means):
        if differs_from(at_each_step(estimator))[wrong].mean() < _MAX_UNEXPLAINED_SHARE:
            mistake = candidate
            break
    errors = np.abs(difference(estimates, means, angles)) / (sds + tolerance)
    evidence = (
        f"At {wrong_steps.sum()} of {len(steps)} steps the recorded estimate is not the "
        f"weighted mean: it is typically {np.median(errors[wrong]):.2g} posterior standard "
        "deviations away."
    )
    return Outcome(wrong_steps.sum(), 1, bug(ESTIMATE, wrong_steps.argmax(), mistake, evidence))


def _tolerance(history: History, estimates: Floats, means: Floats, sds: Floats) -> Floats:
    """Return how far each recorded estimate may lie from the weighted mean and still be right.

    `estimates` holds the recorded values, and `means` and `sds` the particles' weighted means and
    standard deviations. All three, and the result, have shape (steps, components).
    """
    rounding = np.array([Rounding.of(column).at(column) for column in estimates.T]).T
    return (
        _TOLERANCE_IN_SD * sds
        + _STATE_ROUNDING_ERRORS * history.state_error(means.T).T
        + _ESTIMATE_ROUNDING_ERRORS * rounding
        + 1e-12
        + _RELATIVE_TOLERANCE * np.abs(means)
    )


def _weighted_mean(history: History, states: Floats, weights: Floats) -> Floats:
    """Return the weighted mean of the states, with the circular mean for angles."""
    mean = states @ weights
    mean[history.angles] = np.angle(np.exp(1j * states[history.angles]) @ weights)
    return mean


def _weighted_sd(history: History, step: Step, mean: Floats) -> Floats:
    return np.sqrt(step.weights @ difference(step.states.T, mean, history.angles) ** 2)


def _mistaken_estimators(history: History, means: Floats) -> Iterator[tuple[Mistake, Estimator]]:
    """Yield each known mistake in computing a state estimate, with a function that imitates it.

    The function takes a recorded step and returns the wrong estimate. `means` holds the correct
    weighted mean of every step.
    """

    def with_old_weights(step: Step) -> Floats:
        after = history.steps[min(step.t + 1, len(history.steps) - 1)]
        comparable = after is not step and after.count == step.count
        return history.parent_states(after) @ step.weights if comparable else means[step.t]

    yield mistakes.ARITHMETIC_ANGLES, lambda step: step.states @ step.weights
    yield mistakes.UNWEIGHTED_ESTIMATE, lambda step: step.states.mean(axis=1)
    yield mistakes.OLD_WEIGHTS_IN_ESTIMATE, with_old_weights
    yield mistakes.LATE_ESTIMATE, lambda step: means[max(step.t - 1, 0)]
    yield mistakes.HEAVIEST_PARTICLE, lambda step: step.states[:, step.raw_log_weights.argmax()]
