"""The function `diagnose`, for live runs and for recordings."""

from itertools import takewhile

import numpy as np

from pfengine.diagnostics import recorded, rerunning, symptoms
from pfengine.diagnostics.consistency import check_consistency
from pfengine.diagnostics.finding import OUTLIER, PATH_COLLAPSE, TOO_FEW, WEIGHTS, Diagnosis
from pfengine.diagnostics.remedies import with_remedies
from pfengine.diagnostics.stopping import why_it_stopped
from pfengine.errors import InputError
from pfengine.files.playback import Playback, Recording
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.progress import Progress, part_of
from pfengine.result import Result


@checks_keywords
def diagnose(
    result: Result | Recording,
    *,
    model: AnyModel | None = None,
    stopped: bool = False,
    try_advice: bool = True,
    progress: Progress | None = None,
) -> Diagnosis:
    """Name what is wrong with the steps so far, from which step, and on what evidence.

    The true state is never read. The filter is run again a few times, with more particles.

    Parameters
    ----------
    result : Result or Recording
        Of a run, finished or not; or a run file, opened or played.
    model : str or Model, optional
        For a run file, the model that its filter was meant to follow. Each stage of that filter is
        then held against it, and a fault is a "filter bug" with a `stage` and a `mistake`.
    stopped : bool
        Whether the run failed at its next step. If so, that step is examined too.
    try_advice : bool
        Where a remedy is a change of settings, run it and put the effect in the finding's `remedy`.
    progress : callable, optional
        Is given the fraction done.

    Returns
    -------
    Diagnosis
        A list of findings, the likeliest cause first. Its `tested` and `not_tested` say what an
        empty list does and does not rule out.

    Examples
    --------
    >>> import pfengine as pf
    >>> data = pf.simulate("linear-gaussian", 100, jumps={60: 30})
    >>> finding = diagnose(pf.run("linear-gaussian", data))[0]
    >>> finding.cause, finding.first_step
    ('lost track', 60)
    """
    if isinstance(result, Recording):
        result = result.result()
    if not isinstance(result, Result):
        raise InputError(f"diagnose takes a Result or a Recording, not {type(result).__name__}.")
    filter = result.options["filter"]
    recording = filter.recording if isinstance(filter, Playback) else None
    if model is not None:
        if recording is None:
            raise InputError("model= is for a recorded run. This run has its own model already.")
        recording = recording.with_model(model)
        if len(result) and recording.model.angle_components != result.model.angle_components:
            result = _played(recording, len(result))
    report, live = Diagnosis(len(result)), recording is None
    with np.errstate(all="ignore"):
        if len(result):
            _examine(result, recording, report, part_of(progress, 0, 0.7))
        elif live and (fault := check_consistency(result, report, None).contradiction):
            report.append(fault)
        if try_advice and live and len(result):
            report[:] = with_remedies(result, report, part_of(progress, 0.7, 0.2))
        if stopped and live and len(result) < len(result.data):
            report.note("the step that failed")
            # The failure ranks below the findings that may have led to it.
            minor = (OUTLIER, TOO_FEW, PATH_COLLAPSE)
            major = list(takewhile(lambda finding: finding.cause not in minor, report))
            report.insert(len(major), why_it_stopped(result, part_of(progress, 0.9, 0.1)))
    part_of(progress)(1.0)
    return report


def _examine(
    result: Result, recording: Recording | None, report: Diagnosis, progress: Progress
) -> None:
    """Run the diagnostic checks, and append the first finding of each cause to `report`.

    `recording` is the run file that `result` was played from, or None for a live run. `report` also
    receives the checks' statistics, and what was or was not tested.
    """
    report.note(WEIGHTS, symptoms.too_short(result))
    if recording is not None:
        suspects = recorded.suspects(result, recording, report, progress)
    else:
        suspects = rerunning.suspects(result, report, progress)
    weights = symptoms.check_unresampled_weights(result)
    paths = symptoms.check_collapsed_paths(result, report)
    report.checks |= {"unresampled-weights": weights.summary(), "collapsed-paths": paths.summary()}
    for finding in (weights.finding, *suspects, paths.finding):
        if finding and all(finding.cause != earlier.cause for earlier in report):
            report.append(finding)


def _played(recording: Recording, steps: int) -> Result:
    """Return the result of playing the first `steps` steps of a recording."""
    run = recording.run()
    for _ in range(steps):
        run.step()
    return run.result()
