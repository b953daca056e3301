"""Diagnosing a run by running its filter again: make each check that is due, and report."""

from dataclasses import replace

import numpy as np

from pfengine.diagnostics import thresholds
from pfengine.diagnostics.checks import ACCIDENTS, CHECKS
from pfengine.diagnostics.consistency import Consistency, check_consistency
from pfengine.diagnostics.explanations import REFERENCE_LOST, Verdicts
from pfengine.diagnostics.finding import (
    COUNT,
    DIVERSITY,
    FIT,
    SURPRISES,
    TOO_FEW,
    Diagnosis,
    Finding,
)
from pfengine.diagnostics.runs import DiagnosticRuns
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.usercode.likelihood_sampler import SamplingFailed

Suspects = list[Finding | None]


def suspects(result: Result, report: Diagnosis, progress: Progress) -> Suspects:
    """Diagnose a run by rerunning its filter, and return the findings, likeliest cause first.

    `report` receives each check's result, any remarks, and what was or was not tested.
    """
    model = check_consistency(result, report, part_of(progress, 0, 0.1))
    result = model.periods.applied_to(result)
    try:
        runs = DiagnosticRuns(result, model.simulator, model.periods, part_of(progress, 0.1, 0.9))
        verdicts = _make_checks(runs)
    except SamplingFailed as reason:
        model = replace(model, simulator=None, why_no_simulator=str(reason))
        runs = DiagnosticRuns(result, None, model.periods)
        verdicts = _make_checks(runs)
    _note_coverage(report, verdicts, runs, model)
    report.checks |= verdicts.summaries()
    report.remarks += [outcome.remark for outcome in verdicts.outcomes.values() if outcome.remark]
    findings = verdicts.findings(small_n=bool(np.median(result.n_particles) < thresholds.SMALL_N))
    if model.contradiction:
        report.note(COUNT, model.why_no_simulator)
        return [model.contradiction, *_as_consequences(findings)]
    return [*findings]


def _make_checks(runs: DiagnosticRuns) -> Verdicts:
    """Run the diagnostic checks in `CHECKS` in order, and return their outcomes.

    A check is skipped if an earlier failure would account for its result, or if it only follows up
    other checks and none of those has an unexplained failure.
    """
    verdicts = Verdicts()
    for name, entry in CHECKS.items():
        if verdicts.is_due(name):
            verdicts.outcomes[name] = entry.make(runs)
    return verdicts


def _as_consequences(findings: list[Finding]) -> list[Finding]:
    """Return the findings, reworded as possible effects of a bug found in the model's code.

    A finding of too few particles is dropped.
    """
    return [
        replace(finding, evidence=f"This may only follow from that. {finding.evidence}")
        for finding in findings
        if finding.cause != TOO_FEW
    ]


def _note_coverage(
    report: Diagnosis, verdicts: Verdicts, runs: DiagnosticRuns, model: Consistency
) -> None:
    """Note in `report` which topics the checks tested, and why they could not test the others."""
    too_short = too_costly = None
    if len(runs.result) < thresholds.FEWEST_STEPS_TO_COMPARE:
        too_short = "it takes more steps"
    if runs.particles < thresholds.REFERENCE_RATIO * np.median(runs.result.n_particles):
        too_costly = "a run with more particles would take too long"
    if hidden := verdicts.why_untested(SURPRISES):
        report.note(SURPRISES, hidden)
    else:
        report.note(SURPRISES, _why_surprises_partly_tested(verdicts, runs))
        if not model.simulator:
            report.note("moderate outliers and jumps", model.why_no_simulator)
    report.note(FIT, verdicts.why_untested(FIT) or model.why_no_simulator or too_short)
    for topic in (COUNT, DIVERSITY):
        report.note(topic, verdicts.why_untested(topic) or too_costly or too_short)


def _why_surprises_partly_tested(verdicts: Verdicts, runs: DiagnosticRuns) -> str | None:
    """Return why some unlikely observations could not be judged as outliers or jumps, or None.

    The reason is that the filter had lost the state there, even with more particles.
    """
    if not runs.reference_faults:
        return None
    if any(map(verdicts.stands, ("single-jump", *ACCIDENTS))):
        return f"from t = {runs.healthy_until} on, {REFERENCE_LOST}"
    return REFERENCE_LOST
