"""The checks of a run that can be repeated, in the order in which they are made.

A check reads the shared runs and returns an `Outcome`. None reads another's outcome: how outcomes
bear on each other is in explanations.py. A check with no finding of its own is there to explain
others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pfengine.diagnostics import comparison, single_jump, symptoms, thresholds
from pfengine.diagnostics.calibration import check_prediction_errors
from pfengine.diagnostics.finding import COUNT, DIVERSITY, FIT, SURPRISES
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.diagnostics.runs import DiagnosticRuns
from pfengine.errors import FilterError
from pfengine.progress import part_of

_COLLAPSE_CONTROL_STEPS = 30
_EARLY_STEPS = 10


def _unresampled_weights(runs: DiagnosticRuns) -> Outcome:
    """Check whether the run carried very uneven weights on without resampling."""
    return symptoms.check_unresampled_weights(runs.result)


def _collapsing_weights(runs: DiagnosticRuns) -> Outcome:
    """Check whether most single observations collapse the run's weights."""
    return symptoms.check_collapsing_weights(runs.result)


def _weights_hold_in_control(runs: DiagnosticRuns) -> Outcome:
    """Fail if the weights do not collapse on simulated data, which clears the filter.

    If the model cannot simulate, the run's own first steps are used instead.
    """
    observations = runs.simulated_observations(_COLLAPSE_CONTROL_STEPS)
    if observations is None:
        early_ess = float(np.median(runs.result.ess[:_EARLY_STEPS]))
        limit = thresholds.EARLY_ESS_SHARE * runs.result.n_particles[0]
        return Outcome(early_ess, limit, flagged=not early_ess < limit)
    try:
        control = runs.rerun_on(observations)
    except FilterError:
        return NOT_APPLICABLE
    collapse = symptoms.check_collapsing_weights(control, thresholds.CONTROL_LENIENCY)
    return Outcome(collapse.statistic, collapse.threshold, flagged=not collapse.failed)


def _reference_stopped(runs: DiagnosticRuns) -> Outcome:
    """Check whether the reference run stopped with an error."""
    failure = runs.reference.failure
    return Outcome.of_count(bool(failure), failure)


def _reference_lost_before_stopping(runs: DiagnosticRuns) -> Outcome:
    """Check whether the reference run had lost the state before all its weights became zero."""
    reference = runs.reference
    if not (reference.failure and reference.zero_likelihood):
        return NOT_APPLICABLE
    fault = runs.health.fault_at(reference.failure.first_step)
    return Outcome.of_count(bool(fault), fault)


def _collapsed_start(runs: DiagnosticRuns) -> Outcome:
    """Check whether the first observation collapses the run's weights, and later ones do not."""
    return symptoms.check_collapsed_start(runs.result)


def _surprising_start(runs: DiagnosticRuns) -> Outcome:
    """Check whether the first observation alone raised an alarm, as no vague prior would cause."""
    t = symptoms.first_observed_step(runs.result)
    alarms = runs.reference.alarms
    if alarms and alarms[0].first == t and alarms[0].alone:
        return Outcome(1, 0, flagged=True, at_step=t)
    return Outcome(0, 0)


def _reference_collapsed_start(runs: DiagnosticRuns) -> Outcome:
    """Check whether the first observation collapses the weights of the reference run too."""
    ess, limit = runs.reference.first_ess, thresholds.REFERENCE_START_ESS
    if ess < limit:
        return Outcome(ess, limit, flagged=True, at_step=symptoms.first_observed_step(runs.result))
    return Outcome(ess, limit)


def _in_reference_run(check: Outcome, runs: DiagnosticRuns) -> Outcome:
    """Return the check, with its finding's evidence attributed to the reference run."""
    if check.finding is None:
        return check
    where = f"That is in a second run, with {runs.particles:,} particles."
    finding = replace(check.finding, evidence=f"{check.finding.evidence} {where}")
    return replace(check, finding=finding)


def _early_surprises(runs: DiagnosticRuns) -> Outcome:
    """Check whether surprising observations are common from the start of the series."""
    return _in_reference_run(runs.surprises.check_early_surprises(), runs)


def _repeated_jumps(runs: DiagnosticRuns) -> Outcome:
    """Check whether the state has to jump again and again to follow the data."""
    return _in_reference_run(runs.surprises.check_repeated_jumps(), runs)


def _many_outliers(runs: DiagnosticRuns) -> Outcome:
    """Check whether there are too many outliers for them to be accidents."""
    return _in_reference_run(runs.surprises.check_many_outliers(), runs)


def _prediction_errors(runs: DiagnosticRuns) -> Outcome:
    """Check the calibration of the reference run's predictions, away from outliers and jumps."""
    usable = runs.all_surprises.usable_for_calibration()
    scores = np.where(usable[:, None], runs.reference.scores, np.nan)
    names = runs.result.model.observation_names
    return _in_reference_run(check_prediction_errors(scores, names), runs)


def _impoverishment(runs: DiagnosticRuns) -> Outcome:
    """Check the diversity of the particles before the first surprising observation."""
    return comparison.check_impoverishment(runs.result, runs.reference, runs.surprises.first)


def _overall_impoverishment(runs: DiagnosticRuns) -> Outcome:
    """Check the diversity of the particles over the whole run, surprises included."""
    return comparison.check_impoverishment(runs.result, runs.reference, len(runs.result))


def _unrepaired_surprise(runs: DiagnosticRuns) -> Outcome:
    """Check whether the reference run met a gross surprise that no repair accounts for."""
    return runs.surprises.check_unrepaired()


def _perturbed_model(runs: DiagnosticRuns) -> Outcome:
    """Check whether the model with one parameter changed has a far higher likelihood."""
    if not runs.simulator or len(runs.result) < thresholds.FEWEST_STEPS_TO_COMPARE:
        return NOT_APPLICABLE
    return runs.perturbation_search.outcome


def _single_jump(runs: DiagnosticRuns) -> Outcome:
    """Check whether one jump, met by a healthy reference run, beats the best perturbed model."""
    log_ratio = runs.perturbation_search.log_ratio
    outcome = single_jump.check_single_jump(
        runs.reference, log_ratio, part_of(runs.progress, 0.9, 0.1)
    )
    if outcome.step is not None and runs.health.fault_at(outcome.step):
        return NOT_APPLICABLE
    return outcome


def _reference_lost_at_surprise(runs: DiagnosticRuns) -> Outcome:
    """Check whether the reference run had already lost the state at any of its surprises."""
    faults = list(runs.reference_faults.values())
    return Outcome.of_count(len(faults), faults[0] if faults else None)


def _reference_lost_on_any_data(runs: DiagnosticRuns) -> Outcome:
    """Check whether the reference run loses the state, and does so on simulated data too."""
    t = runs.health.failure_on_any_data()
    if t is None:
        return Outcome(0, 0)
    faults = list(runs.reference_faults.values())
    finding = faults[0] if faults else runs.health.replicates.finding(t)
    return Outcome(1, 0, finding, at_step=t)


def _ambiguous_surprises(runs: DiagnosticRuns) -> Outcome:
    """Fail if the surprises that precede the reference run's failure might be a wrong model's.

    They are an accident beyond doubt only if there is just one, very far from its prediction.
    """
    failure = runs.health.failure_on_any_data()
    surprises = runs.trusted_surprises.before(len(runs.result) if failure is None else failure)
    if not surprises.starts:
        return NOT_APPLICABLE
    distance = runs.reference.distances[surprises.starts].min()
    limit = thresholds.UNMISTAKABLE_DISTANCE
    if len(surprises.starts) == 1 and distance > limit:
        return Outcome(distance, limit)
    return Outcome(distance, limit, flagged=True, at_step=surprises.first)


def _unsettled_likelihood(runs: DiagnosticRuns) -> Outcome:
    """Check whether the run and the reference run differ much in their log-likelihood."""
    gap = abs(float(comparison.likelihood_shortfall(runs.result, runs.reference).sum()))
    limit = thresholds.SETTLED_LIKELIHOOD
    return Outcome(gap, limit, flagged=not gap < limit)


def _control_misfit(runs: DiagnosticRuns, number: int = 1) -> Outcome:
    """Check whether the model seems wrong even on data that were simulated from it.

    The statistic counts the signs of that: bad calibration, an error, and repeated alarms.
    """
    control = runs.control(number)
    if control is None:
        return NOT_APPLICABLE
    signs = [
        check_prediction_errors(control.scores, runs.result.model.observation_names).failed,
        control.failure is not None,
        len(control.alarms) > thresholds.CONTROL_ALARMS,
    ]
    return Outcome(sum(signs), 0, flagged=any(signs))


def _overall_mean_error(runs: DiagnosticRuns) -> Outcome:
    """Check the run's mean against the reference run's at every step, surprises included."""
    return comparison.check_mean_error(runs.result, runs.reference, runs.every_step)


def _overall_track(runs: DiagnosticRuns) -> Outcome:
    """Check whether more particles keep a track that the run lost, at any step."""
    return comparison.check_track_kept(runs.result, runs.reference, runs.every_step)


def _outlier(runs: DiagnosticRuns) -> Outcome:
    """Check whether a healthy reference run had to leave out any observation."""
    return runs.trusted_surprises.check_outliers()


def _jump(runs: DiagnosticRuns) -> Outcome:
    """Check whether a healthy reference run met a stretch of surprising observations."""
    return runs.trusted_surprises.check_stretches()


def _mean_error(runs: DiagnosticRuns) -> Outcome:
    """Check the run's mean against the reference run's, at steps that no surprise disturbed."""
    return comparison.check_mean_error(runs.result, runs.reference, runs.calm_steps)


def _track(runs: DiagnosticRuns) -> Outcome:
    """Check whether more particles keep a track that the run lost, away from any surprise."""
    return comparison.check_track_kept(runs.result, runs.reference, runs.calm_steps)


def _strayed(runs: DiagnosticRuns) -> Outcome:
    """Check whether the run strayed from the reference run, while that one was still healthy."""
    healthy = np.arange(len(runs.result)) < runs.healthy_until
    return comparison.check_straying(runs.result, runs.reference, healthy)


class Entry(NamedTuple):
    """How a check is made, what it tests, and which failed checks call for it.

    A check with `only_after` is made only if one of the checks named there has failed.
    """

    make: Callable[[DiagnosticRuns], Outcome]
    topic: str | None = None
    only_after: tuple[str, ...] = ()


# Groups of checks that lead to the same conclusion.
PERVASIVE = ("early-surprises", "repeated-jumps", "many-outliers")
BAD_PREDICTIONS = (*PERVASIVE, "prediction-errors")
MISFITS = (*BAD_PREDICTIONS, "perturbed-model")
CONTROL_MISFITS = ("control-misfit", "second-control-misfit")
ACCIDENTS = ("outlier", "jump")
TOO_FEW_PARTICLES = ("mean-error", "track")
_FILTER_SUSPECTED = ("reference-lost-on-any-data", *CONTROL_MISFITS)

CHECKS = {
    "unresampled-weights": Entry(_unresampled_weights),
    "collapsing-weights": Entry(_collapsing_weights),
    "weights-hold-in-control": Entry(_weights_hold_in_control, only_after=("collapsing-weights",)),
    "reference-stopped": Entry(_reference_stopped),
    "reference-lost-before-stopping": Entry(
        _reference_lost_before_stopping, only_after=("reference-stopped",)
    ),
    "collapsed-start": Entry(_collapsed_start),
    "surprising-start": Entry(_surprising_start, only_after=("collapsed-start",)),
    "reference-collapsed-start": Entry(_reference_collapsed_start, only_after=("collapsed-start",)),
    "early-surprises": Entry(_early_surprises, FIT),
    "repeated-jumps": Entry(_repeated_jumps, FIT),
    "many-outliers": Entry(_many_outliers, FIT),
    "prediction-errors": Entry(_prediction_errors, FIT),
    "impoverishment": Entry(_impoverishment, DIVERSITY),
    "unrepaired-surprise": Entry(_unrepaired_surprise),
    "perturbed-model": Entry(_perturbed_model, FIT),
    "reference-lost-at-surprise": Entry(_reference_lost_at_surprise),
    # If the model seems wrong, the filter must be cleared. Its surprises are then no accidents, so
    # the "overall" checks do not set them aside.
    "overall-impoverishment": Entry(_overall_impoverishment, DIVERSITY, BAD_PREDICTIONS),
    "reference-lost-on-any-data": Entry(_reference_lost_on_any_data, only_after=MISFITS),
    "ambiguous-surprises": Entry(_ambiguous_surprises, only_after=("reference-lost-on-any-data",)),
    "unsettled-likelihood": Entry(_unsettled_likelihood, only_after=MISFITS),
    "control-misfit": Entry(
        _control_misfit, only_after=("unsettled-likelihood", "overall-impoverishment")
    ),
    # An impoverished filter fails by chance, so one control run that passes does not clear it.
    "second-control-misfit": Entry(
        partial(_control_misfit, number=2), only_after=("overall-impoverishment",)
    ),
    "overall-mean-error": Entry(_overall_mean_error, COUNT, _FILTER_SUSPECTED),
    "overall-track": Entry(_overall_track, COUNT, _FILTER_SUSPECTED),
    "single-jump": Entry(_single_jump, only_after=("perturbed-model",)),
    "outlier": Entry(_outlier, SURPRISES),
    "jump": Entry(_jump, SURPRISES),
    "mean-error": Entry(_mean_error, COUNT),
    "track": Entry(_track, COUNT),
    "strayed": Entry(_strayed),
}
