"""Checks that need no model: whether children follow their parents, and get noise of their own."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.stats import rankdata

from pfengine.arrays import Floats, Indices
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import MOVE, RESAMPLE, FilterBug, bug, change_point
from pfengine.diagnostics.audit.history import (
    MAX_COMPONENTS,
    MIN_PARTICLES,
    TINY,
    History,
    Step,
    evenly_spaced,
    subsample,
)
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.audit.regression import residual_variance, smooth_basis
from pfengine.diagnostics.outcome import Outcome

# Limits on the work.
_MAX_STEPS, _MAX_PARTICLES = 30, 1000

# Nominal, in standard errors.
_OVERFITTING_Z = 4  # of the gain in log-likelihood that useless regressors give
_REPEATED_NOISE_Z = 8

# Heuristic.
MIN_RESAMPLINGS = 3
_MIN_GAIN = 20  # nats by which other parents must predict the children better, beyond overfitting
_MIN_SHARE_OF_STEPS = 0.75  # at which those other parents must win
_RANK_VARIANCE_FLOOR = 1e-4  # bounds the gain for a component that has no noise
_MIN_DUPLICATES = 30  # before their failure to separate counts
_MIN_SIGN_CORRELATION = 0.3  # between the noise at one resampling and the next
_NOTHING_EXPLAINED = 0.9  # a ratio of residual variances above this shows no dependence
_MAX_SMOOTH_REGRESSORS = 7  # with more, the regression is linear

FindAncestors = Callable[[Step], Indices]


def check_recorded_parents(history: History) -> Outcome:
    """Test whether the recorded ancestor indices are not the particles' true parents.

    Each known resampling mistake, such as an off-by-one index, implies other parents. The statistic
    is the log-likelihood by which those predict the children better in a regression.
    """
    steps = [
        step
        for step in history.resamplings
        if step.count == history.previous(step).count >= MIN_PARTICLES
    ]
    steps = evenly_spaced(steps, _MAX_STEPS)
    if len(steps) < MIN_RESAMPLINGS:
        return Outcome()
    candidates = list(mistaken_ancestors(history))
    gains = np.array(
        [_fit_gains(history, step, [find(step) for _, find in candidates]) for step in steps]
    )
    totals = gains.sum(axis=0)
    regressors = 3 * min(len(history.names), MAX_COMPONENTS)
    threshold = _MIN_GAIN + _OVERFITTING_Z * np.sqrt(len(steps) * regressors)
    wins = (totals > threshold) & ((gains > 0).mean(axis=0) >= _MIN_SHARE_OF_STEPS)
    if not wins.any():
        return Outcome(totals.max(), threshold)
    best, k = np.unravel_index(np.where(wins, totals, 0).argmax(), totals.shape)
    evidence = (
        f"After {np.sum(gains[:, best, k] > 0)} of the {len(steps)} resamplings examined, "
        f"{history.names[k]} follows the parents that this mistake gives more closely than the "
        "recorded ones."
    )
    first = steps[change_point(gains[:, best, k])]
    finding = bug(RESAMPLE, first.t, candidates[best][0], evidence)
    return Outcome(totals[best, k], threshold, finding)


def mistaken_ancestors(history: History) -> Iterator[tuple[Mistake, FindAncestors]]:
    """Yield each known resampling mistake, with a function for the true ancestors under it.

    The function takes a recorded step, and returns the index of each particle's real parent if the
    filter made that mistake.
    """

    def of_other_step(step: Step, shift: int) -> Indices:
        other = history.steps[min(step.t + shift, len(history.steps) - 1)]
        return other.ancestors % step.count if other.count == step.count else step.ancestors

    yield mistakes.IN_PLACE, lambda step: _ancestors_if_copied_in_place(step.ancestors)
    yield mistakes.OFF_BY_ONE, lambda step: (step.ancestors + 1) % step.count
    yield mistakes.OFF_BY_ONE, lambda step: (step.ancestors - 1) % step.count
    yield mistakes.ANCESTORS_OUT_OF_STEP, lambda step: of_other_step(step, 1)
    yield mistakes.ANCESTORS_OUT_OF_STEP, lambda step: of_other_step(step, -1)
    yield mistakes.NOT_APPLIED, lambda step: np.arange(step.count, dtype=np.int32)


def _ancestors_if_copied_in_place(ancestors: Indices) -> Indices:
    """Return where each x[i] comes from after `for i in range(N): x[i] = x[ancestors[i]]`."""
    positions = np.arange(len(ancestors))
    last_read = np.where(ancestors < positions, ancestors, positions)
    for _ in range(len(ancestors).bit_length()):
        last_read = last_read[last_read]
    return ancestors[last_read]


def _fit_gains(history: History, step: Step, candidates: list[Indices]) -> Floats:
    """Return how much better each candidate set of ancestors predicts the step's particles.

    The gain is over the recorded ancestors, in nats, for a cubic regression of the children's
    ranks on the parents' ranks. The result has shape (candidates, components).
    """
    chosen, previous = subsample(step, _MAX_PARTICLES), history.previous(step)
    children = rankdata(step.states[:MAX_COMPONENTS, chosen], axis=1).T / len(chosen)
    ranks = rankdata(previous.states[:MAX_COMPONENTS], axis=1).T / previous.count - 0.5
    recorded, *alternatives = (
        np.hstack([ranks[ancestors[chosen]] ** power for power in (1, 2, 3)])
        for ancestors in (step.ancestors, *candidates)
    )

    def fit(*regressors: Floats) -> Floats:
        variance = residual_variance(np.hstack(regressors), children)
        return -len(chosen) / 2 * np.log(variance + _RANK_VARIANCE_FLOOR)

    fits = np.array([fit(alternative) for alternative in alternatives])
    gains = fits - fit(recorded)
    # Given the true parents, the recorded ones add nothing. What they do add is a penalty.
    for k in np.flatnonzero((gains > 0).any(axis=1)):
        gains[k] -= 2 * (fit(recorded, alternatives[k]) - fits[k]).clip(0)
    return gains


def sibling_noise(step: Step) -> Floats:
    """Return each particle's state minus the mean state of the particles with the same parent.

    That estimates the process noise. The shape is (components, particles), for at most
    MAX_COMPONENTS components.
    """
    return _centred_on_siblings(step, step.states[:MAX_COMPONENTS])


def _centred_on_siblings(step: Step, values: Floats) -> Floats:
    """Return each particle's values minus their mean over the particles with the same parent."""
    sizes = np.bincount(step.ancestors)
    one_child = np.zeros(step.ancestors.max() + 1, int)
    one_child[step.ancestors] = np.arange(step.count)
    # Subtracting one sibling first makes the result exactly 0 for identical siblings.
    offsets = values - values[:, one_child[step.ancestors]]
    means = np.array([np.bincount(step.ancestors, row) for row in offsets]) / sizes.clip(1)
    return offsets - means[:, step.ancestors]


def _noise_signs(step: Step) -> Floats:
    """Return the sign of each particle's process noise, centred among its siblings.

    The centring is needed because skewed noise has mostly the same sign at every step.
    """
    return _centred_on_siblings(step, np.sign(sibling_noise(step)))


def check_noise_is_present(history: History) -> Outcome:
    """Test for missing process noise: copies made by resampling move, and yet stay identical.

    The statistic is the number of such copies. It is 0 if any copies separate, or if nothing moves.
    """
    if len(history.names) > MAX_COMPONENTS:
        return Outcome()
    steps = evenly_spaced(history.resamplings, _MAX_STEPS)
    first = history.steps[0].states
    continuous = (first != first.round()).any(axis=1)
    separate = any(sibling_noise(step).any() for step in steps)
    static = all(
        np.array_equal(step.states[continuous], history.parent_states(step)[continuous])
        for step in steps
    )
    copies = 0 if separate or static else sum(step.duplicates for step in steps)
    if copies < _MIN_DUPLICATES:
        return Outcome(copies, _MIN_DUPLICATES)
    evidence = f"Of {copies:,} copies made by resampling, all moved and none parted from its twin."
    return Outcome(copies, _MIN_DUPLICATES, bug(MOVE, 1, mistakes.NO_NOISE, evidence))


def check_noise_is_fresh(history: History) -> Outcome:
    """Test whether each position in the array gets the same noise as at the resampling before.

    The statistic is the largest z-score, over components, of the agreement of the noise's signs.
    """
    pairs = [pair for pair in pairwise(history.resamplings) if pair[0].count == pair[1].count]
    pairs = evenly_spaced(pairs, _MAX_STEPS)
    if len(pairs) < 2:
        return Outcome()
    products = np.hstack([_noise_signs(earlier) * _noise_signs(later) for earlier, later in pairs])
    correlations = products.sum(axis=1) / np.abs(products).sum(axis=1).clip(1)
    z = products.sum(axis=1) / (np.linalg.norm(products, axis=1) + TINY)
    repeats = (z > _REPEATED_NOISE_Z) & (correlations > _MIN_SIGN_CORRELATION)
    if not repeats.any():
        return Outcome(z.max(), _REPEATED_NOISE_Z)
    finding = _component_not_resampled(history, [later for _, later in pairs], repeats)
    if not finding:
        k = int(repeats.argmax())
        evidence = (
            f"The noise in {history.names[k]} has the same sign as at the resampling before for "
            f"{(1 + correlations[k]) / 2:.0%} of the places in the array, not for half."
        )
        finding = bug(MOVE, 2, mistakes.REPEATED_NOISE, evidence)
    return Outcome(z.max(), _REPEATED_NOISE_Z, finding)


def _component_not_resampled(
    history: History, steps: list[Step], suspected: np.ndarray
) -> FilterBug | None:
    """Return a finding if a state component was not reindexed by resampling, or else None.

    Only the components in the mask `suspected` are tested, at `steps`. Such a component also seems
    to reuse its noise, so this mistake is ruled out first.
    """
    steps = [step for step in steps if step.count == history.previous(step).count]
    if not steps:
        return None
    for k in np.flatnonzero(suspected).tolist():
        ratios = [_variance_ratio_given_parent(history, step, k) for step in steps]
        if np.median(ratios) > _NOTHING_EXPLAINED:
            evidence = (
                f"After resampling, {history.names[k]} goes on from its old place in the array."
            )
            return bug(RESAMPLE, history.resamplings[0].t, mistakes.NOT_APPLIED, evidence)
    return None


def _variance_ratio_given_parent(history: History, step: Step, k: int) -> float:
    """Return component k's residual variance with its recorded parent as a regressor, over without.

    Both regressions include the previous state at the same position in the array. A ratio near 1
    shows that the component continues from that position, and not from its parent.
    """
    chosen, previous = subsample(step, _MAX_PARTICLES), history.previous(step)
    same_position, parents, older = (
        states[:MAX_COMPONENTS, chosen]
        for states in (
            previous.states,
            history.parent_states(step),
            history.parent_states(previous),
        )
    )
    known = np.vstack((same_position, np.delete(parents, k, axis=0)))
    regressors = smooth_basis(known) if len(known) <= _MAX_SMOOTH_REGRESSORS else known.T
    values = step.states[k, chosen, None]
    with_parent = residual_variance(np.column_stack((regressors, parents[k], older.T)), values)[0]
    return float(with_parent / (residual_variance(regressors, values)[0] + TINY))
