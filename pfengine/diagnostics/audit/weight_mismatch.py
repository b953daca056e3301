"""Deciding whether weights that differ from a bootstrap filter's are a bug, or another algorithm.

A guided filter that does not record its proposal density has such weights. So has an auxiliary
particle filter (APF) or a branching filter, whose children's weights correct for the selection.
"""

from dataclasses import dataclass, field

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import weight_bug
from pfengine.diagnostics.audit.history import (
    MIN_PARTICLES,
    History,
    Step,
    evenly_spaced,
    subsample,
)
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.audit.regression import residual_variance, smooth_basis
from pfengine.diagnostics.audit.weights import ExpectedWeights, WeightComparison
from pfengine.diagnostics.outcome import Outcome
from pfengine.files.kinds import GUIDED, REWEIGHTED

# Limits on the work.
_MAX_STEPS, _MAX_PARTICLES = 10, 400

# Heuristic.
_MIN_GUIDED_SHARE = 0.3  # of the observed steps: a proposal changes the weights at many
_MAX_WEAK_PROPOSAL_DISTANCE = 0.1  # the median total variation from a bootstrap filter's weights
_MIN_UNEXPLAINED_SHARE = 0.05  # of the variance of the weights' errors, given the child's state
_MOVE_RATIO = 0.5  # the residual variance with the move as a regressor, over without
_MIN_COPIED_WEIGHT = 1.02  # the sum over children of their parents' weights; 1 if none is copied


@dataclass(frozen=True)
class WeightVerdict:
    """The steps whose recorded weights differ from those the model gives, sorted by cause.

    `guided` holds those due to an unrecorded proposal, `reweighted` those due to an auxiliary or
    branching filter's correction, and `faulty` those due to a bug.
    """

    guided: set[int] = field(default_factory=set)  # a proposal
    reweighted: set[int] = field(default_factory=set)  # a look-ahead, or branching
    faulty: list[WeightComparison] = field(default_factory=list)  # a bug
    mistake: Mistake | None = None  # a known one that reproduces the faulty weights

    @property
    def has_proposal(self) -> bool:
        """Whether a proposal accounts for the weights of any step after the first."""
        return bool(self.guided - {0})


def judge_weights(
    expected: ExpectedWeights,
    mismatched: list[WeightComparison],
    *,
    start_differs: bool,
    moves_differ: bool,
) -> WeightVerdict:
    """Sort the steps whose weights differ from the model's by cause: proposal, look-ahead or bug.

    `expected` recomputes weights from the model, and `mismatched` holds the steps that differ.
    `start_differs` and `moves_differ` say whether the particles themselves differ from the model's
    draws, at t = 0 and later. A proposal would make them do so.
    """
    history = expected.history
    guided = _steps_explained_by_proposal(history, mismatched, start_differs, moves_differ)
    reweighted = _steps_explained_by_selection(expected, mismatched, guided)
    unexplained = [it for it in mismatched if it.step.t not in guided | reweighted]

    # A known mistake that reproduces the weights overrules a look-ahead, but not a proposal.
    if guided - {0}:
        suspects = unexplained
    elif unexplained:
        suspects = mismatched
    else:  # branching that copies next to nothing looks like weights that are not reset
        suspects = [it for it in mismatched if _copied_particles(history, it.step)]
    if mistake := expected.find_mistake(suspects):
        return WeightVerdict(guided, faulty=suspects if guided else mismatched, mistake=mistake)
    if not unexplained:
        return WeightVerdict(guided, reweighted)
    if _suggests_weak_proposal(expected, mismatched):
        return WeightVerdict(guided={it.step.t for it in mismatched})
    return WeightVerdict(guided, faulty=suspects)


def weights_outcome(comparisons: list[WeightComparison], verdict: WeightVerdict) -> Outcome:
    """Return the outcome of comparing the recorded weights with those that the model gives.

    The check fails if `verdict` attributes any step to a bug. The statistic is the largest total
    variation distance, as a multiple of its tolerance, over the steps that no proposal or auxiliary
    look-ahead explains.
    """
    faulty, mistake = verdict.faulty, verdict.mistake
    judged = faulty or [comparison for comparison in comparisons if comparison.matches]
    statistic = max((it.distance / it.tolerance for it in judged), default=np.nan)
    if not faulty:
        return Outcome(statistic, 1)
    evidence = (
        f"At {len(faulty)} of {len(comparisons)} steps the weights are not what the model gives "
        f"these particles: typically {np.median([it.distance for it in faulty]):.1%} of the weight "
        "is misplaced."
    )
    if mistake:
        evidence += " This mistake gives the recorded weights exactly."
    elif all(comparison.is_per_parent for comparison in faulty):
        mistake = mistakes.UNEQUAL_AFTER_RESAMPLING
    else:
        mistake = mistakes.OTHER_LIKELIHOOD
    return Outcome(statistic, 1, weight_bug(faulty[0].step, mistake, evidence))


def _may_be_another_algorithm(history: History) -> bool:
    """Return whether the filter may have a proposal or a look-ahead that it does not declare.

    That holds for a declared auxiliary filter too, since those often have a proposal as well.
    """
    return not history.declared or REWEIGHTED in history.traits


def _steps_explained_by_proposal(
    history: History, mismatched: list[WeightComparison], start_differs: bool, moves_differ: bool
) -> set[int]:
    """Return the steps whose weight mismatch an unrecorded proposal density explains.

    `mismatched` holds the steps whose weights differ from the model's. `start_differs` and
    `moves_differ` say whether the particles differ from the model's draws, at t = 0 and later.
    """
    candidates = {it.step.t for it in mismatched if it.step.log_proposal is None}
    if GUIDED in history.traits:
        return candidates
    if not _may_be_another_algorithm(history):
        return set()
    observed = sum(step.observed for step in history.steps[1:])
    if moves_differ and len(candidates - {0}) >= _MIN_GUIDED_SHARE * observed:
        return candidates
    return candidates & {0} if start_differs else set()


def _steps_explained_by_selection(
    expected: ExpectedWeights, mismatched: list[WeightComparison], guided: set[int]
) -> set[int]:
    """Return the steps whose weights differ from the model's through APF or branching corrections.

    `mismatched` holds all the steps that differ. `guided` holds those that an unrecorded proposal
    already explains.
    """
    history, steps = expected.history, set()
    if guided - {0} and history.reweights:
        steps = {step.t for step in history.resamplings}
    elif _may_be_another_algorithm(history):
        steps = {it.step.t for it in mismatched if it.is_per_parent} - guided
    if steps or history.reweights:
        steps |= {it.step.t for it in mismatched if expected.may_hide_selection(it.step)} - guided
    return steps


def _copied_particles(history: History, step: Step) -> bool:
    """Return whether the resampling before this step noticeably favoured or copied particles.

    The measure is the sum, over the children, of their parents' weights. It is 1 if each parent has
    exactly one child.
    """
    if not step.t:
        return False
    return bool(history.previous(step).weights[step.ancestors].sum() > _MIN_COPIED_WEIGHT)


def _suggests_weak_proposal(expected: ExpectedWeights, mismatched: list[WeightComparison]) -> bool:
    """Return whether an unrecorded proposal close to the transition explains mismatched weights.

    The differences from the model's weights must be small, and depend on each particle's move from
    its parent.
    """
    history = expected.history
    steps = evenly_spaced([it.step for it in mismatched if it.step.t], _MAX_STEPS)
    if not _may_be_another_algorithm(history) or not steps or steps[0].log_proposal is not None:
        return False
    if not np.median([it.distance for it in mismatched]) < _MAX_WEAK_PROPOSAL_DISTANCE:
        return False
    dependent = sum(_depends_on_move(history, step, expected.log_ratios(step)) for step in steps)
    return dependent >= len(steps) / 2


def _depends_on_move(history: History, step: Step, values: Floats) -> bool:
    """Return whether per-particle values depend on the move from the parent, given the state.

    The ratio of a transition density to a proposal density does.
    """
    chosen = subsample(step, _MAX_PARTICLES)
    chosen = chosen[np.isfinite(values[chosen])]
    if len(chosen) < MIN_PARTICLES:
        return False
    states, values = step.states[:, chosen], values[chosen, None]
    of_state = smooth_basis(states)
    of_move = smooth_basis(states - history.parent_states(step)[:, chosen])
    without = residual_variance(of_state, values)[0]
    with_move = residual_variance(np.hstack((of_state, of_move)), values)[0]
    return bool(
        without > _MIN_UNEXPLAINED_SHARE * values.var() and with_move < _MOVE_RATIO * without
    )
