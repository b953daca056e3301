"""Diagnosing a recording: first its filter's code, and only then the run."""

from dataclasses import replace

import numpy as np

from pfengine.diagnostics import rerunning, symptoms
from pfengine.diagnostics.audit import Audit, Tape, beside
from pfengine.diagnostics.finding import (
    COUNT,
    DIVERSITY,
    FIT,
    OUTLIER,
    SURPRISES,
    WRONG_MODEL,
    Diagnosis,
    Finding,
)
from pfengine.diagnostics.rerunning import Suspects
from pfengine.diagnostics.surprises import Surprises
from pfengine.errors import FilterError
from pfengine.files import Recording
from pfengine.progress import Progress, part_of
from pfengine.result import Result

_OF_THE_RUN = (SURPRISES, DIVERSITY, FIT, COUNT)
_NO_REFERENCE = (
    "A filter that has lost the state by itself shows the same signs: give the model to rule that "
    "out. If the filter is sound:"
)
_REFERENCE = 5000  # particles, unless the recording has more


def suspects(
    result: Result, recording: Recording, report: Diagnosis, progress: Progress
) -> Suspects:
    """The bugs go straight into `report`, since there may be one in each stage."""
    tape, model = Tape(recording, len(result)), recording.audited_model
    try:
        audit = Audit(tape, model, report, part_of(progress, 0, 0.5))
    except FilterError as error:
        advice = "Either the filter made states that cannot be, or the model's code is at fault."
        return [Finding(WRONG_MODEL, 0, f"On the recorded particles, {error}", advice)]
    report.extend(audit.bugs)
    ours = _our_filter(result, recording, report, part_of(progress, 0.5, 0.2))
    if audit.bugs:
        for test in _OF_THE_RUN:
            report.note(test, "a bug in the filter can mimic these, so mend it first")
        return []
    if not ours:
        return _from_the_record(result, recording, report)
    found = rerunning.suspects(ours, report, part_of(progress, 0.7, 0.3))
    if not audit.plain:  # what troubles a bootstrap filter need not trouble this one
        found = [it for it in found if it and it.cause in (WRONG_MODEL, OUTLIER)]
        report.note(COUNT, "only a bootstrap filter can be run again as it was")
        found.append(symptoms.check_repeated_values(result, recording).finding)
        found.append(
            symptoms.check_collapsing_weights(result).finding
            or symptoms.check_small_sample(result).finding
        )
    return found


def _our_filter(
    result: Result, recording: Recording, report: Diagnosis, progress: Progress
) -> Result | None:
    """With the recording's N. How the two compare is remarked on."""
    if not (model := recording.audited_model):
        return None
    count = int(np.median(result.n_particles))
    try:
        twin = beside.our_run(result, model, count, 0, part_of(progress, 0, 0.2))
        reference = beside.our_run(
            result, model, max(2 * count, _REFERENCE), 1, part_of(progress, 0.2, 0.8)
        )
    except FilterError as error:
        report.remarks.append(f"Our own filter fails on this model and data. {error}")
        return None
    report.remarks.insert(0, beside.comparison(result, twin, reference))
    return twin


def _from_the_record(result: Result, recording: Recording, report: Diagnosis) -> Suspects:
    report.note(COUNT, "a recording cannot be run again")
    for test in (SURPRISES, DIVERSITY, FIT):
        report.note(test, "the weights collapse, which hides the rest")
    if symptoms.check_unresampled_weights(result).finding:
        return []  # nothing else can be read from such weights
    surprises = Surprises.of(result, None)
    report.note(DIVERSITY, symptoms.too_short(result))
    poor = symptoms.check_repeated_values(result, recording).finding
    if np.median(result.n_particles) < 50 and (few := symptoms.check_small_sample(result).finding):
        return [poor, few]
    collapse = symptoms.check_collapsing_weights(result).finding
    if collapse and collapse.first_step < 5:
        return [poor, collapse]
    report.note(SURPRISES, symptoms.too_short(result))
    uneven = symptoms.check_uneven_ranks(result, report).finding
    if poor and poor.first_step <= surprises.first < len(result):
        for test in (SURPRISES, FIT):
            report.note(test, "a cloud of so few values is surprised by clean data too")
        return [poor]
    if pervasive := surprises.pervasive():
        advice = "Revisit the model, unless more particles cure it: a recording cannot show that."
        return [poor, replace(pervasive, advice=advice)]
    if findings := surprises.findings():
        return [poor, *(replace(it, advice=f"{_NO_REFERENCE} {it.advice}") for it in findings)]
    return [poor, symptoms.check_small_sample(result).finding, uneven]
