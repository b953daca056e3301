"""What the weights of siblings, the children of one parent, show without a model.

A correct guided filter can mimic a fault here. But its proposal shifts each child toward the
observation, so a fault counts only where there is no such shift.
"""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.ancestry import MIN_RESAMPLINGS, sibling_noise
from pfengine.diagnostics.audit.bugs import WEIGHT, bug
from pfengine.diagnostics.audit.history import (
    MAX_COMPONENTS,
    MIN_PARTICLES,
    NEGLIGIBLE_LOG_WEIGHT,
    TINY,
    History,
    Step,
    evenly_spaced,
    subsample,
)
from pfengine.diagnostics.audit.model_free_weights import EXACT_FIT_VARIANCE
from pfengine.diagnostics.audit.regression import (
    can_fit_smooth_basis,
    residual_variance,
    residuals,
    smooth_basis,
)
from pfengine.diagnostics.outcome import Outcome

# Limits on the work.
_MAX_RESAMPLINGS, _MAX_STEPS, _MAX_PARTICLES = 30, 200, 400

# Nominal. It is wide because a state that drifts far biases the shift by several standard errors.
_SHIFT_Z = 4

# Heuristic.
_MIN_SHARE_OF_STEPS = 0.6  # whose weights must depend on the state alone
_MAX_UNEXPLAINED_SHARE = 2e-3  # of the log-weights' variance, for them to depend on the state alone
_INHERITED_RATIO = (
    0.5  # the residual variance with the parent's weight as a regressor, over without
)
_EQUAL_WEIGHTS_TOLERANCE = 1e-6  # relative
_MIN_DUPLICATES = 100  # to estimate the covariance of the process noise
_MIN_NOISE_EIGENVALUE = 1e-3  # of its correlation matrix; below this, a direction has no noise
_MAX_SHIFT_ERROR = 0.05  # on a scale where the optimal proposal's shift is at least 1
_MIN_STEPS, _STEPS_PER_COMPONENT = 15, 3  # to estimate that shift


def _informative_resamplings(history: History) -> list[Step]:
    """Return a sample of the observed steps that began with resampling and have unequal weights."""
    steps = [step for step in history.resamplings if step.observed and not step.has_equal_weights]
    return evenly_spaced(steps, _MAX_RESAMPLINGS)


def _weighted_subsample(step: Step) -> Indices:
    """Return the indices of a random subset of the particles whose weight is not negligible."""
    chosen = subsample(step, _MAX_PARTICLES)
    return chosen[step.log_weights[chosen] > NEGLIGIBLE_LOG_WEIGHT]


def resampling_leaves_equal_weights(history: History) -> bool:
    """Return whether the weights are shown to be equal after resampling, which rules out an APF."""
    steps = _informative_resamplings(history)
    if len(steps) < MIN_RESAMPLINGS or len(history.names) > MAX_COMPONENTS:
        return False
    share = np.mean([_weights_depend_on_state_alone(history, step) for step in steps])
    return bool(share >= _MIN_SHARE_OF_STEPS) and _is_unguided(history)


def _weights_depend_on_state_alone(history: History, step: Step) -> bool:
    """Return whether the step's log-weights are a function of the particles' own states alone.

    A regression on the state must predict the log-weight far better than it predicts the parent's
    state. Otherwise a dependence on the parent could be hidden.
    """
    chosen = _weighted_subsample(step)
    if not can_fit_smooth_basis(len(history.names), len(chosen)):
        return False
    values = np.vstack((step.log_weights, history.parent_states(step)))[:, chosen].T
    variances = residual_variance(smooth_basis(step.states[:, chosen]), values)
    unexplained_of_parent = np.min(variances[1:] / (values[:, 1:].var(axis=0) + 1e-12))
    limit = min(_MAX_UNEXPLAINED_SHARE * values[:, 0].var(), 1 / step.count)
    return bool(variances[0] < min(unexplained_of_parent, 1) * limit)


def children_inherit_weight(history: History) -> bool:
    """Return whether weights after resampling depend on the parents', as in soft resampling."""
    if len(history.names) > MAX_COMPONENTS:
        return False
    inherits = []
    for step in _informative_resamplings(history):
        chosen = _weighted_subsample(step)
        of_parents = history.parent_log_weights(step)[chosen]
        if len(chosen) < MIN_PARTICLES or not np.isfinite(of_parents).all():
            continue
        basis, log_weights = smooth_basis(step.states[:, chosen]), step.log_weights[chosen, None]
        without = residual_variance(basis, log_weights)[0]
        with_parents = residual_variance(np.c_[basis, of_parents], log_weights)[0]
        inherits.append(without > EXACT_FIT_VARIANCE and with_parents < _INHERITED_RATIO * without)
    return sum(inherits) > len(inherits) / 2


def check_weighted_after_moving(history: History) -> Outcome:
    """Test whether siblings always have equal weights, as when weighting precedes the move.

    The statistic is the share of resamplings after which they do.
    """
    steps = _informative_resamplings(history)
    if not steps:
        return Outcome()
    share = float(np.mean([_siblings_have_equal_weights(step) for step in steps]))
    if share < 1 or not _is_unguided(history):
        return Outcome(share, 1)
    evidence = (
        f"After all {len(steps)} resamplings examined, the copies of a particle have equal weights "
        "wherever they move, and no proposal draws them toward the observation."
    )
    return Outcome(share, 1, bug(WEIGHT, 1, mistakes.BEFORE_MOVING, evidence))


def _siblings_have_equal_weights(step: Step) -> bool:
    by_parent = np.zeros(step.ancestors.max() + 1)
    by_parent[step.ancestors] = step.weights
    of_a_sibling = by_parent[step.ancestors]
    return bool(np.allclose(of_a_sibling, step.weights, rtol=_EQUAL_WEIGHTS_TOLERANCE, atol=0))


def _is_unguided(history: History) -> bool:
    """Return whether the recording shows that the proposal ignores the observation.

    The test is that the particles' moves have no measurable shift toward the observations. The
    answer is also False if the recording holds too little to tell.
    """
    steps = _informative_resamplings(history)
    duplicates = sum(step.duplicates for step in steps)
    if duplicates < _MIN_DUPLICATES or len(history.names) > MAX_COMPONENTS:
        return False
    noise = np.hstack([sibling_noise(step) for step in steps])
    covariance, scale = noise @ noise.T / duplicates, noise.std(axis=1)
    # The observation may be of just that part of the state which gets no noise.
    if not scale.all():
        return False
    if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < _MIN_NOISE_EIGENVALUE:
        return False
    shift, error = _shift_toward_observations(history, covariance)
    return error < _MAX_SHIFT_ERROR and abs(shift) < _SHIFT_Z * error


def _shift_toward_observations(history: History, noise_covariance: Floats) -> tuple[float, float]:
    """Return how far the moves shift the cloud toward the observations, and its standard error.

    The shift is 0 for a bootstrap filter. It is at least 1 for the optimal proposal, which moves a
    child by the noise's covariance times the gradient of its log-likelihood.
    """
    steps = evenly_spaced([step for step in history.steps[1:] if step.observed], _MAX_STEPS)
    dimension = len(noise_covariance)
    if len(steps) < _MIN_STEPS + _STEPS_PER_COMPONENT * dimension:
        return 0.0, np.inf
    parent_means, predicted_means, optimal_shifts = [], [], []
    for step in steps:
        weights = np.exp(history.prior_log_weights(step))
        predicted, filtered = history.predicted_and_filtered_means(step)
        centred = step.states - predicted[:, None]
        # This covariance is wider than the parents' alone, so the gradient is understated.
        gradient = np.linalg.lstsq(centred * weights @ centred.T, filtered - predicted)[0]
        optimal_shifts.append(noise_covariance @ gradient)
        parent_means.append(history.parent_states(step) @ weights)
        predicted_means.append(predicted)
    # Remove the drift, then regress the actual moves on the optimal ones by weighted least squares.
    drift = smooth_basis(np.transpose(parent_means)) if dimension == 1 else np.array(parent_means)
    actual = residuals(drift, np.array(predicted_means))
    optimal = residuals(drift, np.array(optimal_shifts))
    weighted = optimal / (actual.var(axis=0) + TINY)
    information = (weighted * optimal).sum() + TINY
    shift = (weighted * actual).sum() / information
    # The sandwich estimate allows for large shifts with large errors.
    sandwich = np.linalg.norm((weighted * (actual - shift * optimal)).sum(axis=1)) / information
    return float(shift), float(max(sandwich, information**-0.5))
