"""Checking a step as a whole, for guided and auxiliary filters, whose stages offset each other.

However a filter selects and proposes, its weighted cloud must agree with the one that a large
bootstrap step gives from the same previous cloud.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import WHOLE, bug, change_point
from pfengine.diagnostics.audit.history import (
    History,
    Step,
    audit_rng,
    evenly_spaced,
    log_likelihood,
    log_sum_exp,
)
from pfengine.diagnostics.outcome import Outcome
from pfengine.files.steps import LARGEST_STATE
from pfengine.models.base import EngineModel
from pfengine.progress import Progress

# Limits on the work.
_MAX_STEPS, _BUDGET_NS = 150, 3e9
_MIN_DRAWS, _MAX_DRAWS = 500, 4000  # particles in a bootstrap step

# Nominal.
_POOLED_Z = 4.5  # for an error that has the same sign at every step
_CHI_SQUARE_LEVEL = 1e-6  # for errors of either sign
_SIGN_TEST_Z = 5

# Heuristic.
_MIN_BOOTSTRAP_ESS, _MIN_RECORDED_ESS = 60, 15  # below these, errors are far from normal
_BIAS_ALLOWANCE = 0.25  # standard errors; self-normalised weights bias a correct filter too
_VARIANCE_ALLOWANCE = 1.5
_SCALE_IN_ROUNDING_ERRORS = 100  # the least scale of a component
_MIN_SIGN_CORRELATION = 0.1
_SIMILAR_RATIO = 0.1  # two parents' gap in expected children, over their gap in carried weight
_MIN_LOG_GAP = 1e-3
_MAX_RELATIVE_ROUNDING = 0.01  # of a weight that is compared


@dataclass(frozen=True)
class StepComparison:
    """A recorded step, compared with a many-particle bootstrap step from its previous cloud."""

    step: Step
    z_scores: Floats  # of the centre of each component, and then of the spread of each
    log_increment: float  # the bootstrap step's estimate of log p(y_t | earlier observations)
    increment_error: float  # the standard error of its difference from the recorded one


def compare_with_bootstrap(
    history: History, model: EngineModel, steps: list[Step], progress: Progress
) -> list[StepComparison]:
    """Compare recorded steps with large bootstrap steps taken from the same previous clouds.

    Return one comparison for each of an evenly spaced sample of `steps`, except where an ESS is too
    low.
    """
    steps, comparisons = evenly_spaced(steps, _MAX_STEPS), []
    draws = int(np.clip(_BUDGET_NS / model.cost / max(len(steps), 1), _MIN_DRAWS, _MAX_DRAWS))
    for done, step in enumerate(steps, 1):
        if comparison := _compare_step(history, model, step, draws):
            comparisons.append(comparison)
        progress(done / len(steps))
    return comparisons


def _bootstrap_particles(history: History, model: EngineModel, step: Step, draws: int) -> Floats:
    """Return `draws` particles for this step, resampled from the previous cloud and moved."""
    rng = audit_rng(step.t)
    if not step.t:
        return model.sample_initial(draws, rng)
    previous, points = history.previous(step), (np.arange(draws) + rng.uniform(1)) / draws
    chosen = previous.weights.cumsum().searchsorted(points).clip(max=previous.count - 1)
    return model.sample_transition(step.t, np.array(previous.states[:, chosen], order="C"), rng)


def _compare_step(
    history: History, model: EngineModel, step: Step, draws: int
) -> StepComparison | None:
    """Compare a recorded step with a bootstrap step of `draws` particles from the previous cloud.

    The result holds z-scores for the differences in each component's centre and spread, and the
    bootstrap step's log-likelihood increment. Return None if either ESS is too low to compare.
    """
    states = _bootstrap_particles(history, model, step, draws)
    states = np.nan_to_num(states).clip(-LARGEST_STATE, LARGEST_STATE)
    log_weights = log_likelihood(model, step.t, states, step.y)
    log_total = log_sum_exp(log_weights)
    weights = np.exp(log_weights - log_total)
    bootstrap_ess, recorded_ess = 1 / (weights @ weights), 1 / (step.weights @ step.weights)
    # Siblings are correlated, so the recorded particles are grouped by parent.
    by_parent = np.bincount(step.ancestors, step.weights)
    parents_ess = 1 / (by_parent @ by_parent)
    if not (bootstrap_ess >= _MIN_BOOTSTRAP_ESS and parents_ess >= _MIN_RECORDED_ESS):
        return None
    expected, recorded = _test_functions(history, states, weights, step.states)
    sums = np.array([np.bincount(step.ancestors, row) for row in recorded * step.weights])
    variance = np.maximum((sums**2).sum(axis=1), expected**2 @ weights / recorded_ess)
    variance += expected**2 @ weights**2 + (0.5 / recorded_ess) ** 2
    z_scores = sums.sum(axis=1) / np.sqrt(variance)
    error = np.sqrt(1 / bootstrap_ess + 1 / parents_ess)
    return StepComparison(step, z_scores, log_total - np.log(draws), error)


def _test_functions(
    history: History, bootstrap: Floats, weights: Floats, recorded: Floats
) -> tuple[Floats, Floats]:
    """Return test functions' values at the `bootstrap` particles and at the `recorded` ones.

    The rows are the tanh of each standardised component, for location, and then its square, for
    spread. Each row is shifted to have mean 0 over the `bootstrap` particles with their `weights`.
    """
    angles, count = history.angles, len(weights)
    centre = bootstrap @ weights
    centre[angles] = np.angle(np.exp(1j * bootstrap[angles]) @ weights)
    centred = np.hstack((bootstrap, recorded)) - centre[:, None]
    centred[angles] = wrap(centred[angles])
    rounding = _SCALE_IN_ROUNDING_ERRORS * history.state_error(centre)
    scale = np.abs(centred[:, :count]) @ weights + rounding + 1e-12
    bounded = np.tanh(centred / (2 * scale[:, None]))
    values = np.vstack((bounded, bounded**2))
    values -= (values[:, :count] @ weights)[:, None]
    return values[:, :count], values[:, count:]


def check_posterior(history: History, comparisons: list[StepComparison]) -> Outcome:
    """Test whether the recorded filtering distributions agree with fresh bootstrap steps.

    `comparisons` holds each step's z-scores for centre and spread. They are tested for a steady
    bias and for scatter. The statistic is the worst result, as a multiple of its critical value.
    """
    if not comparisons:
        return Outcome()
    z, count = np.array([it.z_scores for it in comparisons]), len(comparisons)
    bias = (np.abs(z.mean(axis=0)) - _BIAS_ALLOWANCE) * np.sqrt(count) / _POOLED_Z
    scatter = (z**2).sum(axis=0) / (_VARIANCE_ALLOWANCE * chdtri(count, _CHI_SQUARE_LEVEL))
    statistic = np.fmax.reduce(np.fmax(bias, scatter))
    if not statistic > 1:
        return Outcome(statistic, 1)
    is_scattered = (scatter > 1).any()
    worst = int(scatter.argmax() if is_scattered else bias.argmax())
    is_spread, k = divmod(worst, len(history.names))
    z = z[:, worst]
    evidence = (
        f"The weighted {'spread' if is_spread else 'centre'} of {history.names[k]} is typically "
        f"{np.sqrt(np.mean(z**2)):.1f} standard errors from what a correct step gives from "
        f"the same previous cloud, over {count} step(s)."
    )
    first = comparisons[change_point(z**2 - 1 if is_scattered else z * np.sign(z.sum()))]
    return Outcome(statistic, 1, bug(WHOLE, first.step.t, mistakes.WRONG_POSTERIOR, evidence))


def check_look_ahead_correction(
    history: History, steps: list[Step], carried_log_weights: Callable[[Step], Floats]
) -> Outcome:
    """Test whether the weights that children carry out of resampling undo an APF's look-ahead.

    A parent's expected number of children is its weight over the weight that each child carries.
    So between parents with equal expectations, the carried weight must not predict which has more.
    The statistic is the z-score of that sign test.
    """
    steps = evenly_spaced(steps, _MAX_STEPS)
    signs = [_concordance(history, step, carried_log_weights(step)) for step in steps]
    excess = np.array([it.sum() for it in signs], float)
    pairs = np.array([np.abs(it).sum() for it in signs], float)
    z = abs(excess.sum()) / np.sqrt(pairs.sum() + 1)
    if z <= _SIGN_TEST_Z or abs(excess.sum()) <= _MIN_SIGN_CORRELATION * pairs.sum():
        return Outcome(z, _SIGN_TEST_Z)
    evidence = (
        f"Of two parents that should have as many children, the one whose children carry more "
        f"weight has more of them in {(1 + excess.sum() / pairs.sum()) / 2:.0%} of "
        f"{pairs.sum():,.0f} pairs, and not in half."
    )
    first = steps[change_point(excess * np.sign(excess.sum()) / np.sqrt(pairs + 1))]
    return Outcome(z, _SIGN_TEST_Z, bug(WHOLE, first.t, mistakes.WRONG_CORRECTION, evidence))


def _concordance(history: History, step: Step, carried: Floats) -> Floats:
    """Return the signs for a test of whether a child's weight predicts its number of siblings.

    `carried` holds each child's log-weight just after resampling. Parents with about the same
    expected number of children are paired. A pair's sign is +1 if the parent whose children carry
    more weight has more of them, -1 if it has fewer, and 0 for a tie.
    """
    parents, first_child, children = np.unique(
        step.ancestors, return_index=True, return_counts=True
    )
    previous, carried = history.previous(step), carried[first_child]
    usable = np.isfinite(carried) & _has_precise_weight(history, step)[first_child]
    usable &= _has_precise_weight(history, previous)[parents]
    children, carried = children[usable], carried[usable]
    log_expected = previous.log_weights[parents[usable]] - carried
    order = log_expected.argsort()[len(log_expected) % 2 :]
    first, second = order[::2], order[1::2]
    gaps = carried[first] - carried[second]
    limit = _SIMILAR_RATIO * np.abs(gaps) - _MIN_LOG_GAP
    similar = log_expected[second] - log_expected[first] < limit
    return np.sign(gaps * (children[first] - children[second]))[similar]


def _has_precise_weight(history: History, step: Step) -> np.ndarray:
    """Return a mask of the particles whose weights were recorded with little rounding error."""
    return history.weight_error(step) < _MAX_RELATIVE_ROUNDING * step.weights
