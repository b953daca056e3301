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
    """Return a failed outcome if the user's run often had a very low ESS and did not resample."""
    return symptoms.check_unresampled_weights(runs.result)


def _collapsing_weights(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if the user's run has a tiny ESS at most of its observations."""
    return symptoms.check_collapsing_weights(runs.result)


def _weights_hold_in_control(runs: DiagnosticRuns) -> Outcome:
    """Check whether a run's weight collapse goes away on data simulated from the model.

    The outcome is flagged if it does, since the real data and not the filter then cause the
    collapse. If the model cannot simulate, it is flagged if the run's first steps had a high ESS.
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
    """Check whether the reference run (the rerun with more particles) stopped with an error."""
    failure = runs.reference.failure
    return Outcome.of_count(bool(failure), failure)


def _reference_lost_before_stopping(runs: DiagnosticRuns) -> Outcome:
    """Check whether a rerun with more particles lost the state before its weights all became zero.

    The sign of a lost state is that the rerun disagrees with a repeat that has another seed. The
    check does not apply unless the rerun stopped with zero likelihood.
    """
    reference = runs.reference
    if not (reference.failure and reference.zero_likelihood):
        return NOT_APPLICABLE
    fault = runs.health.fault_at(reference.failure.first_step)
    return Outcome.of_count(bool(fault), fault)


def _collapsed_start(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if the ESS is tiny at the first observation, but not throughout."""
    return symptoms.check_collapsed_start(runs.result)


def _surprising_start(runs: DiagnosticRuns) -> Outcome:
    """Check whether the first observation is by itself very unlikely under its prediction.

    A vague prior does not cause that. So a flagged outcome shows that a weight collapse at the
    first observation has another cause.
    """
    t = symptoms.first_observed_step(runs.result)
    alarms = runs.reference.alarms
    if alarms and alarms[0].first == t and alarms[0].alone:
        return Outcome(1, 0, flagged=True, at_step=t)
    return Outcome(0, 0)


def _reference_collapsed_start(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if even a larger rerun has a low ESS at the first observation."""
    ess, limit = runs.reference.first_ess, thresholds.REFERENCE_START_ESS
    if ess < limit:
        return Outcome(ess, limit, flagged=True, at_step=symptoms.first_observed_step(runs.result))
    return Outcome(ess, limit)


def _in_reference_run(check: Outcome, runs: DiagnosticRuns) -> Outcome:
    """Return the outcome `check`, adding to its finding that the evidence comes from a rerun.

    The added sentence gives the rerun's number of particles. An outcome with no finding is returned
    unchanged.
    """
    if check.finding is None:
        return check
    where = f"That is in a second run, with {runs.particles:,} particles."
    finding = replace(check.finding, evidence=f"{check.finding.evidence} {where}")
    return replace(check, finding=finding)


def _early_surprises(runs: DiagnosticRuns) -> Outcome:
    """Return a wrong-model outcome if very unlikely observations are common from the start.

    Unlikely means under the one-step predictions of a rerun with more particles.
    """
    return _in_reference_run(runs.surprises.check_early_surprises(), runs)


def _repeated_jumps(runs: DiagnosticRuns) -> Outcome:
    """Return a wrong-model outcome if there are several stretches of very unlikely observations.

    Unlikely means under the one-step predictions of a rerun with more particles.
    """
    return _in_reference_run(runs.surprises.check_repeated_jumps(), runs)


def _many_outliers(runs: DiagnosticRuns) -> Outcome:
    """Return a wrong-model outcome if a rerun with more particles finds too many outliers."""
    return _in_reference_run(runs.surprises.check_many_outliers(), runs)


def _prediction_errors(runs: DiagnosticRuns) -> Outcome:
    """Check that the one-step predictions of the rerun with more particles are calibrated.

    The normal quantiles of the observations' PIT values should be independent N(0, 1). Steps
    disturbed by an outlier or by a jump of the state are left out.
    """
    usable = runs.all_surprises.usable_for_calibration()
    scores = np.where(usable[:, None], runs.reference.scores, np.nan)
    names = runs.result.model.observation_names
    return _in_reference_run(check_prediction_errors(scores, names), runs)


def _impoverishment(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if the user's run shows sample impoverishment.

    The run is compared with a rerun with more particles, up to the first observation that is very
    unlikely under its one-step prediction.
    """
    return comparison.check_impoverishment(runs.result, runs.reference, runs.surprises.first)


def _overall_impoverishment(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if the user's run shows sample impoverishment, judged on all steps.

    The run is compared with a rerun with more particles. Steps after an outlier or a jump of the
    state count too.
    """
    return comparison.check_impoverishment(runs.result, runs.reference, len(runs.result))


def _unrepaired_surprise(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if some observations stay extremely unlikely under their predictions.

    They count if, in the rerun with more particles, neither leaving one observation out nor letting
    the state jump made the data fit.
    """
    return runs.surprises.check_unrepaired()


def _perturbed_model(runs: DiagnosticRuns) -> Outcome:
    """Return a wrong-model outcome if a slightly changed model has a far higher likelihood.

    A change scales one parameter or the transition noise. The check does not apply to a short run,
    or if observations cannot be simulated.
    """
    if not runs.simulator or len(runs.result) < thresholds.FEWEST_STEPS_TO_COMPARE:
        return NOT_APPLICABLE
    return runs.perturbation_search.outcome


def _single_jump(runs: DiagnosticRuns) -> Outcome:
    """Check whether one jump of the state explains the data better than a changed parameter does.

    The check does not apply if the rerun with more particles may have lost the state by the time of
    the jump.
    """
    log_ratio = runs.perturbation_search.log_ratio
    outcome = single_jump.check_single_jump(
        runs.reference, log_ratio, part_of(runs.progress, 0.9, 0.1)
    )
    if outcome.step is not None and runs.health.fault_at(outcome.step):
        return NOT_APPLICABLE
    return outcome


def _reference_lost_at_surprise(runs: DiagnosticRuns) -> Outcome:
    """Check whether the rerun with more particles had lost the state at an unlikely observation.

    The filter is then to blame, and not the data. The statistic counts such outliers and stretches
    of observations.
    """
    faults = list(runs.reference_faults.values())
    return Outcome.of_count(len(faults), faults[0] if faults else None)


def _reference_lost_on_any_data(runs: DiagnosticRuns) -> Outcome:
    """Check whether the filter loses the state with more particles, on real and on simulated data.

    If the model cannot simulate, the real data alone decide.
    """
    t = runs.health.failure_on_any_data()
    if t is None:
        return Outcome(0, 0)
    faults = list(runs.reference_faults.values())
    finding = faults[0] if faults else runs.health.replicates.finding(t)
    return Outcome(1, 0, finding, at_step=t)


def _ambiguous_surprises(runs: DiagnosticRuns) -> Outcome:
    """Return a failed outcome if apparent outliers or jumps might be due to a wrong model.

    These are the observations that were very unlikely under their predictions in the rerun with
    more particles, before it lost the state. The check passes only if there is exactly one outlier
    or stretch of them, very far from its prediction. It does not apply if there is none.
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
    """Return a failed outcome if more particles change the run's log-likelihood by several nats."""
    gap = abs(float(comparison.likelihood_shortfall(runs.result, runs.reference).sum()))
    limit = thresholds.SETTLED_LIKELIHOOD
    return Outcome(gap, limit, flagged=not gap < limit)


def _control_misfit(runs: DiagnosticRuns, number: int = 1) -> Outcome:
    """Check whether the model seems wrong even on data that were simulated from it.

    The statistic counts three signs of that: miscalibrated predictions, a filter error, and
    repeated very unlikely observations. `number` (1 or 2) selects the simulated series.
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
    """Return a too-few-particles outcome if more particles give clearly different filtered means.

    The statistic is their RMS difference over all steps, in posterior standard deviations.
    """
    return comparison.check_mean_error(runs.result, runs.reference, runs.every_step)


def _overall_track(runs: DiagnosticRuns) -> Outcome:
    """Return a too-few-particles outcome if the run lost the state and a larger rerun did not.

    All steps count, including those after an outlier or a jump of the state.
    """
    return comparison.check_track_kept(runs.result, runs.reference, runs.every_step)


def _outlier(runs: DiagnosticRuns) -> Outcome:
    """Check whether the rerun with more particles found an outlier before it lost the state."""
    return runs.trusted_surprises.check_outliers()


def _jump(runs: DiagnosticRuns) -> Outcome:
    """Check for a stretch of very unlikely observations, as follows a jump of the state.

    It is sought in the rerun with more particles, up to the step at which that loses the state.
    """
    return runs.trusted_surprises.check_stretches()


def _mean_error(runs: DiagnosticRuns) -> Outcome:
    """Return a too-few-particles outcome if more particles give clearly different filtered means.

    The statistic is their RMS difference, in posterior standard deviations. Steps near observations
    that were very unlikely under their predictions are left out.
    """
    return comparison.check_mean_error(runs.result, runs.reference, runs.calm_steps)


def _track(runs: DiagnosticRuns) -> Outcome:
    """Check whether the run lost track of the state where a rerun with more particles did not.

    Steps disturbed by an outlier or by a stretch of very unlikely observations are left out.
    """
    return comparison.check_track_kept(runs.result, runs.reference, runs.calm_steps)


def _strayed(runs: DiagnosticRuns) -> Outcome:
    """Return a lost-track outcome if the run's mean stayed far from that of a larger rerun.

    The run's log-likelihood must fall behind too. Only the steps before the rerun itself lost the
    state count.
    """
    healthy = np.arange(len(runs.result)) < runs.healthy_until
    return comparison.check_straying(runs.result, runs.reference, healthy)


class Entry(NamedTuple):
    """A row of the table of checks: the check's function, its topic, and its precondition.

    `topic` is what the report lists as tested. If `only_after` names other checks, this one is made
    only if one of those has a failure that no further check explains.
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
