"""Telling causes apart by running the filter again."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.seeds import replicate_seed
from pfengine.data.series import take_rows
from pfengine.diagnostics import comparison, symptoms
from pfengine.diagnostics.calibration import worst_misfit
from pfengine.diagnostics.consistency import Consistency, examined
from pfengine.diagnostics.finding import (
    COUNT,
    DIVERSITY,
    FIT,
    SURPRISES,
    TOO_FEW,
    WRONG_MODEL,
    Diagnosis,
    Finding,
)
from pfengine.diagnostics.probe import Probe, Prober, probe_size
from pfengine.diagnostics.reference import UNHEALTHY, Health, Replicates
from pfengine.diagnostics.rivals import MOST_STEPS, outdone
from pfengine.diagnostics.surprises import MODEL_ADVICE, Surprises
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run
from pfengine.simulation import simulated_path
from pfengine.usercode.likelihood_sampler import LikelihoodSampler, SamplingFailed

_CONTROL_STEPS, _DRAWN_CONTROL_STEPS = 200, 40  # drawing from a bare likelihood is slow
_SETTLED = 5.0  # nats: a log-likelihood that more particles change by less has converged
_HANDFUL = 50  # particles
_FIRST_ESS = 20  # that the probe needs, to be a judge of what follows
Suspects = list[Finding | None]
Observer = EngineModel | None


def suspects(result: Result, report: Diagnosis, progress: Progress) -> Suspects:
    """The causes that experiments point to. What they could test is noted in `report`."""
    model = examined(result, report, part_of(progress, 0, 0.1))
    result = model.periods.applied_to(result)
    try:
        found = _by_experiment(result, model, report, part_of(progress, 0.1, 0.9))
    except SamplingFailed as reason:
        model = replace(model, observer=None, why_no_observer=str(reason))
        found = _by_experiment(result, model, report, None)
    if model.contradiction:
        report.note(COUNT, model.why_no_observer)
        rest = [it for it in found if it and it.cause != TOO_FEW]
        doubt = "This may only follow from that. "
        return [model.contradiction, *(replace(it, evidence=doubt + it.evidence) for it in rest)]
    return found


def _by_experiment(
    result: Result, model: Consistency, report: Diagnosis, progress: Progress | None
) -> Suspects:
    def halt(reason: str, finding: Finding | None) -> Suspects:
        for test in (SURPRISES, FIT, COUNT, DIVERSITY):
            report.note(test, reason)
        return [finding]

    unresampled, observer = symptoms.unresampled_weights(result), model.observer
    collapse = None if unresampled else symptoms.collapsing_weights(result)
    if collapse and _collapses_on_its_own_data(result, observer, part_of(progress, 0, 0.1)):
        return halt("the weights collapse, which hides the rest", collapse)
    observations = result.data.observations[: len(result)]
    prober = Prober(result, observations, probe_size(result), observer, model.periods)
    probe = prober.run(part_of(progress, 0.1, 0.4))
    prober.reconsider(part_of(progress, 0.5, 0.1))
    health = Health(
        lambda: Replicates(probe, prober.replicate(part_of(progress, 0.7, 0))),
        partial(_replicates_on_own_data, result, observer, probe),
    )
    if probe.failure:
        if probe.extinct and (fault := health.fault_at(probe.failure.first_step)):
            return halt(UNHEALTHY, fault)
        return halt("the second run stopped", probe.failure)
    start = symptoms.collapsed_start(result)
    if start and any(alarm.first == start.first_step and alarm.alone for alarm in probe.alarms[:1]):
        start = None  # the prior is not vague, and that observation is a surprise like any other
    if start and probe.first_ess < _FIRST_ESS:
        return halt("the weights collapse at the start, which hides the rest", start)
    short = "it takes more steps" if len(result) < 22 else None
    few_more = probe.particles < 2 * np.median(result.n_particles)
    too_large = "a run with more particles would take too long" if few_more else None
    report.note(SURPRISES)
    if not observer:
        report.note("moderate outliers and jumps", model.why_no_observer)
    report.note(FIT, model.why_no_observer or short)
    report.note(COUNT, too_large or short)
    report.note(DIVERSITY, too_large or short)
    surprises = Surprises.of(result, probe)
    calm, every_step = surprises.calm(), np.ones(len(result), bool)
    scores = np.where(surprises.bearing_on_the_model()[:, None], probe.scores, np.nan)
    surprises.stretches = [s for s in surprises.stretches if not comparison.fluke(result, probe, s)]
    wrong = _wrong_model(surprises, scores, probe)
    poor = comparison.impoverished(result, probe, len(result) if wrong else surprises.first)
    if observer and not (wrong or poor or unresampled or short or surprises.left_lost()):
        control = partial(_probe_of_own_data, result, observer, probe.particles)
        wrong = outdone(probe, control, part_of(progress, 0.6, 0.1))
    # Only a reference run that is healthy up to a surprise can hold it against the data.
    faults = {t: fault for t in sorted(surprises.starts) if (fault := health.fault_at(t))}
    proven, fault = surprises.without(set(faults)), next(iter(faults.values()), None)
    if fault:
        report.note(SURPRISES, UNHEALTHY)
    if wrong and (failed := health.failure_on_any_data()) is not None:
        report.note(FIT, UNHEALTHY)
        earlier = (it for it in proven.findings() if it.first_step < failed)
        few = comparison.too_few(result, probe, every_step)
        return [start, *earlier, poor, fault or health.replicates.finding(failed), few]
    if wrong:
        # An impoverished cloud fails by luck, so one control that passes does not clear it.
        controls = (
            _fails_on_its_own_data(result, observer, probe, n, part_of(progress, 0.6 + n / 10, 0.1))
            for n in ((1, 2) if poor else (1,))
        )
        settled = not poor and abs(comparison.shortfall(result, probe).sum()) < _SETTLED
        if settled or not any(controls):
            report.note(COUNT, "it takes a model that fits")
            return [wrong, start, poor, *(() if surprises.pervasive() else proven.findings())]
        few = comparison.too_few(result, probe, every_step)
        if not (start or poor or few):
            return [wrong]
        report.note(FIT, "the second run fails even on data simulated from the model")
        return [start, poor, few]
    if unresampled:
        for test in (COUNT, DIVERSITY):
            report.note(test, "the weights collapse, which hides the rest")
        return [*proven.findings()]
    before = calm & (np.arange(len(result)) < surprises.first)
    few = comparison.too_few(result, probe, before if before.sum() >= 10 else calm)
    lost = comparison.lost_by_the_run(result, probe, every_step)
    if np.median(result.n_particles) < _HANDFUL and few and poor:
        return [start, few, poor, *proven.findings(), lost]  # so few run short of everything
    accidents = proven.findings()
    if fault:  # the run cannot be said to have strayed from a reference that is lost itself
        lost = comparison.lost_by_the_run(result, probe, np.arange(len(result)) < min(faults))
        accidents = sorted([*accidents, fault], key=lambda it: it.first_step)
    return [start, poor, *accidents, few, lost]


def _replicates_on_own_data(result: Result, observer: Observer, probe: Probe) -> Replicates | None:
    most = _DRAWN_CONTROL_STEPS if isinstance(observer, LikelihoodSampler) else _CONTROL_STEPS
    if (observations := _own_data(result, observer, most)) is None:
        return None
    prober = Prober(result, observations, probe.particles, None, probe.periods)
    return Replicates(prober.run(part_of(None)), prober.replicate(part_of(None)))


def _wrong_model(surprises: Surprises, scores: Floats, probe: Probe) -> Finding | None:
    result, finding = surprises.result, surprises.pervasive()
    if not finding and (misfit := worst_misfit(scores, result.model.observation_names)):
        p_value = f"p = {misfit.p_value:.1g}" if misfit.p_value > 1e-12 else "p < 1e-12"
        evidence = f"{misfit.words} ({p_value})."
        finding = Finding(WRONG_MODEL, misfit.evident_at, evidence, MODEL_ADVICE)
    if not finding:
        return None
    evidence = f"{finding.evidence} That is in a second run, with {probe.particles:,} particles."
    return replace(finding, evidence=evidence)


def _own_data(result: Result, observer: Observer, most: int, number: int = 1) -> Floats | None:
    """A series for which the model is right by construction, with the same values missing."""
    real = result.data.observations[: min(len(result), most)]
    seed = replicate_seed(result.options["seed"], number)
    try:
        made = simulated_path(observer or result.model, len(real), seed, {})[1]
    except (InputError, FilterError, SamplingFailed):
        return None
    return np.where(np.isnan(real), np.nan, made)


def _probe_of_own_data(result: Result, observer: Observer, particles: int) -> Probe | None:
    if (observations := _own_data(result, observer, MOST_STEPS)) is None:
        return None
    control = Prober(result, observations, particles, None).run(part_of(None))
    return None if control.failure else control


def _collapses_on_its_own_data(result: Result, observer: Observer, progress: Progress) -> bool:
    if (observations := _own_data(result, observer, 30)) is None:
        return bool(np.median(result.ess[:10]) < 0.05 * result.n_particles[0])
    count = min(int(np.median(result.n_particles)), probe_size(result))
    plain: dict[str, Any] = {"particles": count, "adapt": None, "genealogy": False, "quantiles": ()}
    data = replace(take_rows(result.data, slice(len(observations))), observations=observations)
    control = Run(result.model, data, **result.options | plain)
    try:
        while not control.done:
            progress(control.step().t / len(observations))
    except FilterError:
        return True
    return symptoms.collapsing_weights(control.result(), leniency=3) is not None


def _fails_on_its_own_data(
    result: Result, observer: Observer, probe: Probe, number: int, progress: Progress
) -> bool:
    """If so, even the probe has too few particles to put the blame on the model."""
    most = _DRAWN_CONTROL_STEPS if isinstance(observer, LikelihoodSampler) else _CONTROL_STEPS
    if (observations := _own_data(result, observer, most, number)) is None:
        return False
    control = Prober(result, observations, probe.particles, observer, probe.periods).run(progress)
    misfit = worst_misfit(control.scores, result.model.observation_names)
    return bool(misfit or control.failure) or len(control.alarms) > 1
