"""A user's model that disagrees with itself can mimic any other cause, so it is checked first."""

from dataclasses import dataclass, field

import numpy as np

from pfengine.data.series import take_rows
from pfengine.diagnostics.finding import CONSISTENCY, WRONG_MODEL, Diagnosis, Finding
from pfengine.diagnostics.periods import Periods
from pfengine.models.base import EngineModel
from pfengine.models.user import PlainModel
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.usercode.checking import SHAPES, TOTAL, check_as_run
from pfengine.usercode.likelihood_sampler import LikelihoodSampler
from pfengine.usercode.report import Code

_MOST_DRAWN = 3000  # observed values; each takes about 30 calls of the likelihood


@dataclass(frozen=True)
class Consistency:
    contradiction: Finding | None
    observer: EngineModel | None  # the model if it draws observations, or a stand-in that does
    why_no_observer: str | None = None
    periods: Periods = field(default_factory=Periods)


def examined(result: Result, report: Diagnosis, progress: Progress | None) -> Consistency:
    """Only what the run's filter calls is held against the model."""
    model, data = result.model, take_rows(result.data, slice(len(result) or None))
    filter = result.options["filter"]
    densities = bool(filter.needs) or filter.name == "resample-move"
    if not isinstance(model, PlainModel):
        if model.can("sample_observation"):
            return Consistency(None, model)
        return Consistency(None, None, "the model has no sample_observation")
    found, law = check_as_run(model.source, data, densities, progress)
    excused = found.harmless.keys() | found.periodic.keys()
    problems = {name: text for name, text in found.problems.items() if name not in excused}
    report.remarks += [component.advice for component in found.periodic.values()]
    periods = Periods.of(found.periodic.values())
    # The check moves particles with no observation to hold them, and may go where no filter does.
    if SHAPES in problems and found.codes[SHAPES] != Code.COUPLED_PARTICLES:
        report.note(CONSISTENCY, f"its check stopped: {problems.pop(SHAPES).rstrip('.')}")
    else:
        report.note(CONSISTENCY)
    for name, reason in found.skipped.items():
        report.note(name, reason.rstrip("."))
    if TOTAL in found.harmless:
        report.remarks.append(found.harmless[TOTAL])
    if problems:
        evidence = f"The model contradicts itself. {next(iter(problems.values()))}"
        advice = "More particles will not help. Mend the code until `pfengine check` passes."
        contradiction = Finding(WRONG_MODEL, 0, evidence, advice)
        return Consistency(contradiction, None, "mend the model first", periods)
    if model.can("sample_observation"):
        return Consistency(None, model, periods=periods)
    if law is None:
        why = "the model has no sample_observation, and none can be made of its likelihood"
    elif np.isfinite(data.observations).sum() > _MOST_DRAWN:
        why = "on so many observations it takes the model's own sample_observation"
    else:
        return Consistency(None, LikelihoodSampler(model, law, data.observations), periods=periods)
    return Consistency(None, None, why, periods)
