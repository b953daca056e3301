"""Checks of the weights that need no model. They assume that a likelihood is smooth."""

from collections.abc import Callable

import numpy as np
from scipy.stats import rankdata

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import WEIGHT, bug, first_failed_or_closest, weight_bug
from pfengine.diagnostics.audit.history import (
    MIN_PARTICLES,
    NEGLIGIBLE_LOG_WEIGHT,
    TINY,
    History,
    Step,
    evenly_spaced,
    subsample,
)
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.audit.regression import (
    can_fit_smooth_basis,
    residual_variance,
    smooth_basis,
)
from pfengine.diagnostics.outcome import Outcome

# Limits on the work.
_MAX_STEPS, _MAX_PARTICLES, _MAX_OBSERVED_COMPONENTS = 25, 400, 6
_PARTICLES_TO_COUNT_VALUES = 200

# Heuristic, for the weights that are carried into a step.
EXACT_FIT_VARIANCE = 1e-4  # log-weights with a smaller residual variance are fitted exactly
_SMOOTHER_RATIO = 0.2  # the residual variance given the mistake, over that given no mistake
_MIN_SMOOTHER_STEPS, _MIN_SMOOTHER_SHARE = 3, 0.6

# Heuristic, for weights that are all equal.
_DISTINCT_SHARE = 0.5  # of the particles, above which their values count as varied
_DISTINCT_PARENTS_SHARE = 0.02
_MIN_UNEQUAL_STEPS, _MIN_VARIED_SHARE = 3, 0.5  # to show that the weights usually vary
_CLUTTER_DEPTH = (
    20  # nats below the median increment; a flat likelihood lower than this underflowed
)
_ZERO_INCREMENT = 1e-3  # an increment below this was computed from weights that were reset
_NEARLY_FLAT = 1e-5, 1e-2  # the range of a likelihood's logarithm when clutter dominates
_MIN_UNWEIGHTED_STEPS = 5

# Heuristic, for an observation from the wrong step.
_MIN_STEPS, _STEPS_PER_REGRESSOR = 20, 3
_ERROR_FLOOR = 0.01  # as a share of the squared error with no observation as a regressor
_BETTER_ERROR_RATIO = 0.4  # the other observation must leave less than this in one component, ...
_WORSE_ERROR_RATIO = 1.2  # ... and no more than this in any

LogWeights = Callable[[Step], Floats]


def check_carried_weights(history: History) -> Outcome:
    """Test whether the weights are reset after resampling, and carried over otherwise.

    The statistic is the number of steps whose incremental weights are a smooth function of the
    state only if a known mistake is assumed.
    """

    def inherited(step: Step) -> Floats:
        return history.parent_log_weights(step)

    def unpermuted(step: Step) -> Floats:
        return history.previous(step).log_weights

    def uniform(step: Step) -> Floats:
        return np.zeros(step.count)

    resamplings = [] if history.reweights else history.resamplings
    reset = [step for step in resamplings if not history.previous(step).has_equal_weights]
    same_count = [step for step in reset if step.count == history.previous(step).count]
    carried = [
        step
        for step in history.steps[1:]
        if not (step.resampled or history.previous(step).could_all_survive)
    ]
    reordered = [step for step in carried if step.is_reordered]
    trials: list[tuple[Mistake, list[Step], LogWeights, LogWeights]] = [
        (mistakes.NOT_RESET, reset, uniform, inherited),
        (mistakes.STALE_WEIGHTS, same_count, uniform, unpermuted),
        (mistakes.NOT_CARRIED, carried, inherited, uniform),
        (mistakes.NOT_CARRIED, reordered, inherited, uniform),
    ]
    return first_failed_or_closest(_try_carrying_mistake(*trial) for trial in trials)


def _try_carrying_mistake(
    mistake: Mistake, steps: list[Step], correct: LogWeights, mistaken: LogWeights
) -> Outcome:
    """Test whether the steps began with the `mistaken` log-weights, and not the `correct` ones.

    Both are functions of a step. The statistic counts the steps whose incremental log-weights are a
    much smoother function of the state under `mistaken`. A failure's finding names `mistake`.
    """
    steps = evenly_spaced(steps, _MAX_STEPS)
    smoother = np.array([_mistake_fits_better(it, correct(it), mistaken(it)) for it in steps])
    threshold = max(_MIN_SMOOTHER_STEPS, _MIN_SMOOTHER_SHARE * len(steps))
    if smoother.sum() < threshold:
        return Outcome(smoother.sum(), threshold)
    evidence = (
        f"At {smoother.sum()} of the {len(steps)} steps examined, the weights are a smooth "
        "function of the state once this mistake is allowed for, and not otherwise."
    )
    finding = weight_bug(steps[smoother.argmax()], mistake, evidence)
    return Outcome(smoother.sum(), threshold, finding)


def _mistake_fits_better(step: Step, correct: Floats, mistaken: Floats) -> bool:
    """Return whether the step seems to have begun with the log-weights `mistaken`, not `correct`.

    Subtracting the true ones from the recorded log-weights leaves a smooth function of the state.
    Smoothness is measured by the residual variance of a regression on the state.
    """
    chosen = subsample(step, _MAX_PARTICLES)
    increments = (step.log_weights - np.array([correct, mistaken]))[:, chosen]
    usable = np.isfinite(increments).all(axis=0)
    usable &= step.log_weights[chosen] > NEGLIGIBLE_LOG_WEIGHT
    states = step.states[:, chosen[usable]]
    if not can_fit_smooth_basis(*states.shape):
        return False
    if_correct, if_mistaken = residual_variance(smooth_basis(states), increments[:, usable].T)
    return bool(if_correct > EXACT_FIT_VARIANCE and if_mistaken < _SMOOTHER_RATIO * if_correct)


def check_underflow(history: History) -> Outcome:
    """Test for likelihood underflow: distinct particles with equal weights at an observed step.

    The statistic is the number of such steps. The test applies only if the weights usually differ,
    and passes if a constant clutter term in the likelihood can explain those steps.
    """
    steps = [
        step
        for step in history.steps[1:]
        if step.observed
        and step.count >= MIN_PARTICLES
        and _is_varied(step.states[:, :_PARTICLES_TO_COUNT_VALUES].sum(axis=0))
    ]
    equal = [
        step
        for step in steps
        if step.has_equal_weights
        and _is_varied(history.parent_states(step).sum(axis=0), _DISTINCT_PARENTS_SHARE)
    ]
    varied = [
        _is_varied(step.raw_log_weights[:_PARTICLES_TO_COUNT_VALUES])
        for step in steps
        if not step.has_equal_weights
    ]
    if len(varied) < _MIN_UNEQUAL_STEPS or np.mean(varied) < _MIN_VARIED_SHARE:
        return Outcome()
    if not equal or _likelihood_has_clutter(history, steps, equal):
        return Outcome(len(equal), 1)
    evidence = (
        f"At {len(equal)} step(s) with an observation, different particles have exactly equal "
        "weights. Only a likelihood that is flat there would give that."
    )
    return Outcome(len(equal), 1, bug(WEIGHT, equal[0].t, mistakes.UNDERFLOW, evidence))


def _likelihood_has_clutter(history: History, steps: list[Step], equal: list[Step]) -> bool:
    """Return whether a clutter term in the likelihood can explain the steps with equal weights.

    `steps` holds the steps examined, and `equal` those of them with equal weights. Unlike
    underflow, clutter flattens the likelihood gradually, and at a moderate level.
    """
    increments = np.diff(history.recording.log_likelihood, prepend=0)
    flat = increments[[step.t for step in equal]]
    usual = increments[[step.t for step in steps]]
    if np.isfinite(usual).any():
        moderate = flat > np.median(usual) - _CLUTTER_DEPTH
        return bool((moderate & (np.abs(flat) > _ZERO_INCREMENT)).all())
    low, high = _NEARLY_FLAT
    return any(low < np.ptp(history.incremental_log_weights(step)) < high for step in steps)


def _is_varied(values: Floats, share: float = _DISTINCT_SHARE) -> bool:
    """Return whether the number of distinct values is over `share` of their count, and over 1."""
    return len(np.unique(values)) > max(share * len(values), 1)


def check_weights_ever_differ(history: History) -> Outcome:
    """Test for the bug that all particles have equal weights at every observed step after step 0.

    The statistic is the number of those steps, or 0 if the weights ever differ. A filter that may
    be a fully adapted auxiliary filter is not tested, since that rightly has equal weights.
    """
    if history.resamplings and (history.traits or not history.declared):
        return Outcome()
    steps = [step for step in history.steps[1:] if step.observed]
    always_equal = all(step.has_equal_weights and step.count >= MIN_PARTICLES for step in steps)
    count = len(steps) if always_equal else 0
    if count < _MIN_UNWEIGHTED_STEPS:
        return Outcome(count, _MIN_UNWEIGHTED_STEPS)
    evidence = f"That is so at all {count} steps, and no selection takes their place."
    finding = bug(WEIGHT, steps[0].t, mistakes.EQUAL_WEIGHTS, evidence)
    return Outcome(count, _MIN_UNWEIGHTED_STEPS, finding)


def check_observation_index(history: History) -> Outcome:
    """Test whether y[t - 1] or y[t + 1] predicts the filtered mean at t better than y[t] does.

    The statistic is the squared error that y[t] leaves, over the one that the other leaves.
    """
    ys = history.recording.data.observations[: len(history.steps), :_MAX_OBSERVED_COMPONENTS]
    complete = np.isfinite(ys.sum(axis=1))
    times = 1 + np.flatnonzero(complete[:-2] & complete[1:-1] & complete[2:])
    times = np.array([t for t in times if not history.steps[t].has_equal_weights], int)
    if len(times) < _MIN_STEPS + _STEPS_PER_REGRESSOR * (len(history.names) + ys.shape[1]):
        return Outcome()
    means = np.array([history.predicted_and_filtered_means(history.steps[t]) for t in times])
    predicted, filtered = means.transpose(1, 0, 2)
    floor = _ERROR_FLOOR * residual_variance(predicted, filtered) + TINY

    def squared_error(shift: int) -> Floats:
        y = ys[times + shift]
        regressors = np.hstack((predicted, y - y.mean(axis=0), rankdata(np.abs(y), axis=0)))
        return residual_variance(regressors / (regressors.std(axis=0) + TINY), filtered) + floor

    def try_shift(shift: int, mistake: Mistake, first_step: int) -> Outcome:
        ratios = squared_error(shift) / squared_error(0)
        measured = 1 / ratios.min(), 1 / _BETTER_ERROR_RATIO
        if not (ratios.min() < _BETTER_ERROR_RATIO and ratios.max() < _WORSE_ERROR_RATIO):
            return Outcome(*measured)
        evidence = (
            f"That observation predicts where weighting takes {history.names[ratios.argmin()]} "
            f"with {ratios.min():.0%} of the squared error that y[t] leaves."
        )
        return Outcome(*measured, bug(WEIGHT, first_step, mistake, evidence))

    return first_failed_or_closest(
        [try_shift(-1, mistakes.EARLIER_Y, 1), try_shift(1, mistakes.LATER_Y, 0)]
    )
