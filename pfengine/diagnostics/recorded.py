"""Diagnosing a recording: first its filter's code, and only then the run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfengine.diagnostics import rerunning, symptoms, thresholds
from pfengine.diagnostics.audit import History, audit_filter, reference_filter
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
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Explanation, Outcome, Outcomes
from pfengine.diagnostics.rerunning import Suspects
from pfengine.diagnostics.surprises import Surprises
from pfengine.errors import FilterError
from pfengine.files import Recording
from pfengine.progress import Progress, part_of
from pfengine.result import Result

_REFERENCE_PARTICLES = 5000  # or twice the recording's N, if that is more
_EARLY_COLLAPSE_STEP = 5  # heuristic: weights that collapse later may be the data's doing

_WEIGHTS_COLLAPSE = "the weights collapse, which hides the rest"
_PERVASIVE_ADVICE = (
    "Revisit the model, unless more particles cure it: a recording cannot show that."
)
_LOST_FILTER_CAVEAT = (
    "A filter that has lost the state by itself shows the same signs: give the model to rule that "
    "out. If the filter is sound:"
)

# Which check explains which, for a recording that cannot be run again.
_PERVASIVE = ("early-surprises", "repeated-jumps", "many-outliers")
_ACCIDENTS = ("outlier", "jump")
_VAGUE = ("small-sample", "uneven-ranks")
_OF_PREDICTIONS = ("impoverished-first", *_PERVASIVE, *_ACCIDENTS, *_VAGUE)
_EXPLANATIONS = (
    Explanation(
        ("unresampled-weights",),
        ("repeated-values", "small-n", "early-collapse", *_OF_PREDICTIONS),
        _WEIGHTS_COLLAPSE,
    ),
    Explanation(("small-n",), ("early-collapse", *_OF_PREDICTIONS), _WEIGHTS_COLLAPSE),
    Explanation(("early-collapse",), _OF_PREDICTIONS, _WEIGHTS_COLLAPSE),
    Explanation(
        ("impoverished-first",),
        (*_PERVASIVE, *_ACCIDENTS, *_VAGUE),
        "a cloud of so few values is surprised by clean data too",
    ),
    Explanation(_PERVASIVE, (*_ACCIDENTS, *_VAGUE)),
    Explanation(_ACCIDENTS, _VAGUE),
)
_CHECK_OF_TOPIC = {SURPRISES: "outlier", DIVERSITY: "repeated-values", FIT: "uneven-ranks"}


def suspects(
    result: Result, recording: Recording, report: Diagnosis, progress: Progress
) -> Suspects:
    """Check a recorded filter run for bugs and, if there are none, return its other findings.

    `result` is the playback of `recording`. The returned list holds likely causes of trouble, such
    as outliers or too few particles, and may hold None for a check that passed. Bugs in the
    filter's code are appended to `report` instead, and the list is then empty. `report` also notes
    what was tested.
    """
    history, model = History(recording, len(result)), recording.audited_model
    try:
        audit = audit_filter(history, model, report, part_of(progress, 0, 0.5))
    except FilterError as error:
        advice = "Either the filter made states that cannot be, or the model's code is at fault."
        return [Finding(WRONG_MODEL, 0, f"On the recorded particles, {error}", advice)]
    report.extend(audit.bugs)
    ours = _run_our_filter(result, recording, report, part_of(progress, 0.5, 0.2))
    if audit.bugs:
        for topic in (SURPRISES, DIVERSITY, FIT, COUNT):
            report.note(topic, "a bug in the filter can mimic these, so fix it first")
        return []
    if not ours:
        return _findings_without_rerunning(result, recording, report)
    found = rerunning.suspects(ours, report, part_of(progress, 0.7, 0.3))
    if not audit.is_bootstrap:  # what troubles our bootstrap filter need not trouble this one
        found = [it for it in found if it and it.cause in (WRONG_MODEL, OUTLIER)]
        report.note(COUNT, "only a bootstrap filter can be run again as it was")
        found.append(symptoms.check_repeated_values(result, recording).finding)
        found.append(
            symptoms.check_collapsing_weights(result).finding
            or symptoms.check_small_sample(result).finding
        )
    return found


def _run_our_filter(
    result: Result, recording: Recording, report: Diagnosis, progress: Progress
) -> Result | None:
    """Return a run of pfengine's bootstrap filter on the recording's data, with its median N.

    Return None if no model was given or the filter fails. A remark in `report` gives that failure,
    or says how far this run and the recorded one are from a run with more particles.
    """
    if not (model := recording.audited_model):
        return None
    count = int(np.median(result.n_particles))
    larger = max(2 * count, _REFERENCE_PARTICLES)
    run = reference_filter.run_bootstrap
    try:
        same_size = run(result, model, count, 0, part_of(progress, 0, 0.2))
        reference = run(result, model, larger, 1, part_of(progress, 0.2, 0.8))
    except FilterError as error:
        report.remarks.append(f"Our own filter fails on this model and data. {error}")
        return None
    report.remarks.insert(0, reference_filter.describe_errors(result, same_size, reference))
    return same_size


def _findings_without_rerunning(
    result: Result, recording: Recording, report: Diagnosis
) -> Suspects:
    """Return the findings about a recorded run that need no model or rerun, the likeliest first.

    `result` is the playback of `recording`. `report` receives each check's statistics, and what was
    or was not tested.
    """
    report.note(COUNT, "a recording cannot be run again")
    for topic in (DIVERSITY, SURPRISES):
        report.note(topic, symptoms.too_short(result))
    made = Outcomes(_EXPLANATIONS)
    for name, check in _checks_of_the_run(result, recording, report).items():
        if not made.explanation(name):
            made.outcomes[name] = check()
    for topic, name in _CHECK_OF_TOPIC.items():
        if (explained := made.explanation(name)) and explained[1].reason:
            report.note(topic, explained[1].reason)
    report.checks |= made.summaries()

    def standing(*names: str) -> list[Finding]:
        findings = (made.outcomes[name].finding for name in names if made.stands(name))
        return list(filter(None, findings))

    accidents = sorted(standing(*_ACCIDENTS), key=lambda finding: finding.first_step)
    return [
        *standing("repeated-values", "small-n", "early-collapse"),
        *(replace(it, advice=_PERVASIVE_ADVICE) for it in standing(*_PERVASIVE)),
        *(replace(it, advice=f"{_LOST_FILTER_CAVEAT} {it.advice}") for it in accidents),
        *standing(*_VAGUE),
    ]


def _checks_of_the_run(
    result: Result, recording: Recording, report: Diagnosis
) -> dict[str, Callable[[], Outcome]]:
    """Return the checks that need no rerun of a recorded filter, in the order to make them.

    The dict maps each check's name to a function that makes the check. The check of the PIT
    histogram notes in `report` whether it could be made.
    """
    surprises = Surprises.of(result, None)
    repeated_values = symptoms.check_repeated_values(result, recording)

    def small_n() -> Outcome:
        is_small = np.median(result.n_particles) < thresholds.SMALL_N
        return symptoms.check_small_sample(result) if is_small else NOT_APPLICABLE

    def early_collapse() -> Outcome:
        outcome = symptoms.check_collapsing_weights(result)
        is_late = outcome.finding and outcome.finding.first_step >= _EARLY_COLLAPSE_STEP
        return NOT_APPLICABLE if is_late else outcome

    def impoverished_first() -> Outcome:
        finding = repeated_values.finding
        precedes = finding is not None and finding.first_step <= surprises.first < len(result)
        return Outcome(flagged=precedes, at_step=repeated_values.step if precedes else None)

    return {
        "unresampled-weights": lambda: symptoms.check_unresampled_weights(result),
        "repeated-values": lambda: repeated_values,
        "small-n": small_n,
        "early-collapse": early_collapse,
        "impoverished-first": impoverished_first,
        "uneven-ranks": lambda: symptoms.check_uneven_ranks(result, report),
        "early-surprises": surprises.check_early_surprises,
        "repeated-jumps": surprises.check_repeated_jumps,
        "many-outliers": surprises.check_many_outliers,
        "outlier": surprises.check_outliers,
        "jump": surprises.check_stretches,
        "small-sample": lambda: symptoms.check_small_sample(result),
    }
