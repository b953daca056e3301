"""The checks of an audit, and the table of which finding explains which.

To add a check, write a function that takes the context and returns an `Outcome`, or None if the
check does not apply. List it in `_checks_with_model` or `_checks_without_model`, and put its name
in `EXPLANATIONS` if a bug in some stage would make it fail too. Describe it in docs/own-filter.md.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Final, NamedTuple

import numpy as np

from pfengine.diagnostics.audit import (
    ancestry,
    mistakes,
    model_free_likelihood,
    model_free_siblings,
    model_free_weights,
    resampling,
    whole_step,
)
from pfengine.diagnostics.audit.bugs import (
    LIKELIHOOD,
    MOVE,
    RESAMPLE,
    START,
    WEIGHT,
    WHOLE,
    FilterBug,
    bug,
)
from pfengine.diagnostics.audit.context import Context, ModelContext
from pfengine.diagnostics.audit.estimates import check_estimates
from pfengine.diagnostics.audit.history import MIN_PARTICLES, History
from pfengine.diagnostics.audit.log_likelihood import MIN_INCREMENTS, check_log_likelihood
from pfengine.diagnostics.audit.weight_mismatch import weights_outcome
from pfengine.diagnostics.finding import Diagnosis
from pfengine.diagnostics.outcome import Explanation, Outcome, Outcomes
from pfengine.files.kinds import GUIDED, OTHER
from pfengine.files.steps import Breakdown
from pfengine.models.base import EngineModel
from pfengine.progress import Progress

# The topics that a report lists as tested or not tested. One topic may cover several checks.
EACH_WEIGHT: Final = "each weight against the model"
CARRYING: Final = "the resetting and carrying of weights"
FIRST_CLOUD: Final = "the first particles against the model"
CHILDREN: Final = "children against the transition"
PARENTS: Final = "children against their recorded parents"
OFFSPRING: Final = "offspring against weights"
WHOLE_STEP: Final = "each step against a correct one"
LOG_LIKELIHOOD: Final = "the recorded log-likelihood"
ESTIMATES: Final = "the recorded estimates"

_NEEDS_MODEL = "that takes the model"
_STAGES_OFFSET = "this filter's stages make up for each other"

_ENOUGH_STEP_COMPARISONS = 20  # heuristic; half of the steps are enough too

# The checks that infer a fault indirectly, and assume that the rest of the loop is right.
_INDIRECT = (
    "observation-index",
    "weighted-after-moving",
    "likelihood-scale",
    "likelihood-average",
    "look-ahead-correction",
    "posterior",
)
_OF_OFFSPRING = (
    "which-weights",
    "end-particles",
    "offspring-by-weight",
    "offspring-dispersion",
    "resampled-location",
)
# Each rule: a bug in these stages would make these later checks fail too, so they are not made.
EXPLANATIONS = (
    Explanation((MOVE, RESAMPLE), ("recorded-parents",)),
    Explanation((RESAMPLE,), ("transition",), "the recorded parents are not the true ones"),
    Explanation((RESAMPLE,), _OF_OFFSPRING, "resampling has a bug already"),
    Explanation((WEIGHT,), ("log-likelihood",), "it takes weights that can be trusted"),
    Explanation((START, MOVE, WEIGHT, RESAMPLE, WHOLE, LIKELIHOOD), _INDIRECT),
)


class _OutcomesByStage(Outcomes):
    """The outcomes of the checks of a recorded filter, looked up by where they found a bug.

    The rules for which failure explains which name a stage of the filter's loop, such as "weight"
    or "resample", and not a check. One check can find a bug in either of two stages.
    """

    def first_standing(self, names: Iterable[str]) -> str | None:
        """Return the name of the first check that found a bug in one of these stages, or None.

        `names` holds stages of the filter's loop, such as "weight" or "resample".
        """
        for check, outcome in self.outcomes.items():
            if isinstance(outcome.finding, FilterBug) and outcome.finding.stage in names:
                return check
        return None


class Check(NamedTuple):
    """A check of a recorded filter: its name, its function, and its topic in the report."""

    name: str
    run: Callable[[Any], Outcome | None]  # takes the Context or ModelContext
    topic: str = ""  # what the report lists as tested, unless the outcome says why it is not


@dataclass(frozen=True)
class Audit:
    """The result of auditing a recorded filter."""

    bugs: list[FilterBug]  # the first found in each stage, and any breakdown
    is_bootstrap: bool  # whether the model showed the weights to be a bootstrap filter's


def audit_filter(
    history: History, model: EngineModel | None, report: Diagnosis, progress: Progress
) -> Audit:
    """Check a recorded filter for bugs, and return them, with whether it is a bootstrap filter.

    The checks yield at most one bug for each part of the filter's loop, and an unusable step that
    ended the recording adds one. Fewer checks apply if `model` is None. `report` receives what was
    measured, and what could not be tested.
    """
    context = Context(history)
    if OTHER in history.traits:
        checks = []
        for topic in (EACH_WEIGHT, CHILDREN, OFFSPRING, LOG_LIKELIHOOD):
            report.note(topic, "this kind of filter does more than select, move and weight")
    elif model:
        context, checks = ModelContext(history, model, progress), _checks_with_model()
    else:
        checks = _checks_without_model()
        for topic in (EACH_WEIGHT, FIRST_CLOUD, CHILDREN, LOG_LIKELIHOOD):
            report.note(topic, _NEEDS_MODEL)
    for check in (*checks, Check("estimates", _estimates, ESTIMATES)):
        _make_check(check, context, report)

    by_stage: dict[str, FilterBug] = {}
    for outcome in context.outcomes.values():
        if isinstance(outcome.finding, FilterBug):
            by_stage.setdefault(outcome.finding.stage, outcome.finding)
    bugs = list(by_stage.values())
    if breakdown := _breakdown(history):  # it comes last, since an earlier bug may be its cause
        bugs.append(breakdown)
    steps = len(history.steps)
    is_bootstrap = isinstance(context, ModelContext) and len(context.bootstrap_steps) == steps
    return Audit(bugs, is_bootstrap)


def _make_check(check: Check, context: Context, report: Diagnosis) -> None:
    """Run one check of a recorded filter, unless a bug found earlier would explain its failure.

    The outcome is stored in `context.outcomes`. `report` receives its summary and remark, and
    whether the check's topic was tested.
    """
    if explained := _OutcomesByStage(EXPLANATIONS, context.outcomes).explanation(check.name):
        _, rule = explained
        if check.topic and rule.reason and check.topic not in report.tested:
            report.note(check.topic, rule.reason)
        return
    outcome = check.run(context)
    if outcome is None:
        return
    context.outcomes[check.name] = outcome
    if outcome.failed or not np.isnan(outcome.statistic):
        report.checks[check.name] = outcome.summary()
    if check.topic:
        report.note(check.topic, outcome.not_tested)
    if outcome.remark:
        report.remarks.append(outcome.remark)


def _checks_with_model() -> list[Check]:
    """Return the checks for bugs in a recorded filter whose model is given, in running order."""
    return [
        *_checks_of_ancestry(),
        Check("weights", _weights, EACH_WEIGHT),
        Check("initial-particles", _initial_particles, FIRST_CLOUD),
        Check("transition", _transition, CHILDREN),
        *_checks_of_offspring(),
        Check("look-ahead-correction", _look_ahead_correction),
        Check("posterior", _posterior, WHOLE_STEP),
        Check("log-likelihood", _log_likelihood, LOG_LIKELIHOOD),
    ]


def _checks_without_model() -> list[Check]:
    """Return the checks for bugs in a recorded filter whose model is unknown, in running order."""
    return [
        *_checks_of_ancestry(),
        Check("carried-weights", _carried_weights, CARRYING),
        Check("underflow", lambda it: model_free_weights.check_underflow(it.history)),
        Check(
            "weights-differ", lambda it: model_free_weights.check_weights_ever_differ(it.history)
        ),
        Check("noise-present", lambda it: ancestry.check_noise_is_present(it.history)),
        *_checks_of_offspring(),
        Check("observation-index", _observation_index),
        Check("weighted-after-moving", _weighted_after_moving),
        Check("likelihood-scale", _likelihood_scale, LOG_LIKELIHOOD),
        Check("likelihood-average", _likelihood_average, LOG_LIKELIHOOD),
    ]


def _checks_of_ancestry() -> list[Check]:
    return [
        Check("noise-fresh", _noise_fresh, PARENTS),
        Check("recorded-parents", lambda it: it.recorded_parents),
    ]


def _checks_of_offspring() -> list[Check]:
    return [
        Check("which-weights", _which_weights, OFFSPRING),
        Check("end-particles", _end_particles),
        Check("offspring-by-weight", _offspring_by_weight, OFFSPRING),
        Check("offspring-dispersion", _offspring_dispersion),
        Check("resampled-location", _resampled_location),
    ]


# Each function below says when its check applies. The statistics are in the modules that it calls.


def _noise_fresh(context: Context) -> Outcome:
    large = sum(step.count >= MIN_PARTICLES for step in context.history.resamplings)
    if large < ancestry.MIN_RESAMPLINGS:
        return Outcome(not_tested=f"it takes three resamplings of {MIN_PARTICLES} particles")
    return context.fresh_noise


def _which_weights(context: Context) -> Outcome:
    if not context.offspring:
        return Outcome(not_tested=_STAGES_OFFSET if context.reweights else "nothing was resampled")
    return resampling.check_which_weights(context.history, context.offspring)


def _end_particles(context: Context) -> Outcome | None:
    return resampling.check_end_particles(context.offspring) if context.offspring else None


def _offspring_by_weight(context: Context) -> Outcome | None:
    if not context.offspring:
        return None
    if not context.resamples_by_weight:
        return Outcome(not_tested="they may be an auxiliary filter's; say filter='bootstrap'")
    return resampling.check_offspring_by_weight(context.offspring)


def _offspring_dispersion(context: Context) -> Outcome | None:
    if not context.resamples_by_weight:
        return None
    return resampling.check_offspring_dispersion(context.offspring)


def _resampled_location(context: Context) -> Outcome | None:
    if not (context.offspring and context.rules_out_look_ahead):
        return None
    return resampling.check_resampled_location(context.history, context.offspring)


def _estimates(context: Context) -> Outcome:
    estimates = context.history.recording.estimates
    if estimates is None or not np.isfinite(estimates).any():
        return Outcome(not_tested="the recording has none")
    return check_estimates(context.history, estimates)


def _carried_weights(context: Context) -> Outcome:
    if context.history.steps[-1].count < MIN_PARTICLES:
        return Outcome(not_tested=f"it takes {MIN_PARTICLES} particles")
    return model_free_weights.check_carried_weights(context.history)


def _may_be_bootstrap(context: Context) -> bool:
    """Return whether the filter resamples by its weights, and declares no proposal."""
    return context.resamples_by_weight and GUIDED not in context.history.traits


def _observation_index(context: Context) -> Outcome | None:
    if not _may_be_bootstrap(context):
        return None
    return model_free_weights.check_observation_index(context.history)


def _weighted_after_moving(context: Context) -> Outcome | None:
    if not _may_be_bootstrap(context):
        return None
    return model_free_siblings.check_weighted_after_moving(context.history)


def _likelihood_scale(context: Context) -> Outcome | None:
    if context.reweights:
        return None
    return _no_pass_claimed(model_free_likelihood.check_likelihood_scale(context.history))


def _likelihood_average(context: Context) -> Outcome | None:
    if context.reweights:
        return None
    return _no_pass_claimed(model_free_likelihood.check_likelihood_average(context.history))


def _no_pass_claimed(outcome: Outcome) -> Outcome:
    """Return a model-free likelihood check's outcome, marked as not tested unless it failed.

    Such a check sees so few faults that its pass should not be reported as one.
    """
    return outcome if outcome.failed else replace(outcome, not_tested=_NEEDS_MODEL)


def _weights(context: ModelContext) -> Outcome:
    history, verdict = context.history, context.weight_verdict
    not_tested = remark = ""
    if verdict.has_proposal:
        not_tested = "the filter draws from a proposal, and the recording has no log_proposal"
    elif len(context.weight_comparisons) < len(history.steps) / 2:
        not_tested = "too few digits were recorded"
        if history.steps[-1].log_proposal is not None:
            not_tested = "the model has no log_transition"
    if not history.declared and (verdict.guided or verdict.reweighted):
        kind = "a guided" if verdict.guided else "an auxiliary or branching"
        remark = (
            f"The recording does not say what filter it is. It was judged as {kind} one; with "
            "filter='bootstrap' it would be held to more."
        )
    outcome = weights_outcome(context.weight_comparisons, verdict)
    return replace(outcome, not_tested=not_tested, remark=remark)


def _initial_particles(context: ModelContext) -> Outcome:
    if context.initial_particles is None or 0 in context.weight_verdict.guided:
        return Outcome(not_tested=_STAGES_OFFSET)
    return context.initial_particles


def _transition(context: ModelContext) -> Outcome:
    if context.transition_scores is None or context.weight_verdict.has_proposal:
        return Outcome(not_tested="the filter draws from a proposal")
    return context.transition_test.outcome(context.transition_steps, context.transition_scores)


def _look_ahead_correction(context: ModelContext) -> Outcome | None:
    if not context.reweights or context.weight_verdict.has_proposal:
        return None
    steps = [it.step for it in context.weight_comparisons if it.is_per_parent]
    carried = context.expected_weights.log_ratios
    return whole_step.check_look_ahead_correction(context.history, steps, carried)


def _posterior(context: ModelContext) -> Outcome | None:
    if not context.unverified_steps:
        return None
    outcome = whole_step.check_posterior(context.history, context.step_comparisons)
    enough = min(len(context.comparable_steps) / 2, _ENOUGH_STEP_COMPARISONS)
    if len(context.step_comparisons) < enough:
        return replace(outcome, not_tested="too few particles have any weight")
    return outcome


def _log_likelihood(context: ModelContext) -> Outcome:
    if np.isnan(context.history.recording.log_likelihood).all():
        return Outcome(not_tested="the recording has none")
    # Bootstrap steps are no guide where a bug kept the posterior from being checked against them.
    expected = context.expected_increments(estimate="posterior" in context.outcomes)
    if len(expected) < MIN_INCREMENTS:
        return Outcome(not_tested="it takes three steps whose weights can be trusted")
    return check_log_likelihood(context.history, context.model, expected)


# The stage and the advice for each way in which a step can be unusable.
_INVALID_WEIGHTS = WEIGHT, f"{mistakes.UNDERFLOW.advice} Skip missing observations too."
_BREAKDOWNS: dict[str, tuple[str, str]] = {
    Breakdown.INVALID_ANCESTORS: (RESAMPLE, mistakes.OFF_BY_ONE.advice),
    Breakdown.NON_FINITE_PARTICLES: (
        MOVE,
        "Look for an overflow, or a root or logarithm of a negative state.",
    ),
    Breakdown.NON_FINITE_WEIGHTS: _INVALID_WEIGHTS,
    Breakdown.NEGATIVE_WEIGHTS: _INVALID_WEIGHTS,
    Breakdown.ZERO_WEIGHTS: _INVALID_WEIGHTS,
}


def _breakdown(history: History) -> FilterBug | None:
    """Return a bug finding if an unusable step, such as one with NaN, ended the recording.

    Return None if none did, or if `history` stops before the end of the recording.
    """
    fault, t = history.recording.breakdown, len(history.steps)
    if not fault or t < len(history.recording):
        return None
    stage, advice = _BREAKDOWNS.get(fault, (WHOLE, "Look at the filter's arrays at that step."))
    mistake = mistakes.Mistake("breakdown", f"the filter has {fault}", advice)
    return bug(stage, t, mistake, "The recording ends there.")
