"""Checking a user's model against itself. This comes first, since a bug can mimic any cause."""

from dataclasses import dataclass, field

import numpy as np

from pfengine.data.series import take_rows
from pfengine.diagnostics.finding import CONSISTENCY, WRONG_MODEL, Diagnosis, Finding
from pfengine.diagnostics.outcome import Outcome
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
    """The result of checking a model's samplers and densities against each other.

    `contradiction` is a finding if the check found a mistake in the model. `simulator` is the model
    or a substitute that can draw observations, or None if there is none.
    """

    contradiction: Finding | None
    simulator: EngineModel | None  # the model if it draws observations, or a substitute that does
    why_no_simulator: str | None = None
    periods: Periods = field(default_factory=Periods)


def check_consistency(result: Result, report: Diagnosis, progress: Progress | None) -> Consistency:
    """Test whether the samplers and densities of the run's model agree with each other.

    Return any contradiction, a model that can simulate observations, and any undeclared periods.
    Only a user's own model is tested, and only as far as the run's filter uses it. What was tested
    or skipped, and any harmless omission, is noted in `report`.
    """
    model, data = result.model, take_rows(result.data, slice(len(result) or None))
    filter = result.options["filter"]
    densities = bool(filter.needs) or filter.name == "resample-move"
    if not isinstance(model, PlainModel):
        if model.can("sample_observation"):
            return Consistency(None, model)
        return Consistency(None, None, "the model has no sample_observation")
    found, form = check_as_run(model.source, data, densities, progress)
    excused = found.harmless.keys() | found.periodic.keys()
    problems = {name: text for name, text in found.problems.items() if name not in excused}
    report.remarks += [component.advice for component in found.periodic.values()]
    periods = Periods.of(found.periodic.values())
    # The check moves particles without weighting them, so they may go where no filter does.
    if SHAPES in problems and found.codes[SHAPES] != Code.COUPLED_PARTICLES:
        report.note(CONSISTENCY, f"its check stopped: {problems.pop(SHAPES).rstrip('.')}")
    else:
        report.note(CONSISTENCY)
    for name, reason in found.skipped.items():
        report.note(name, reason.rstrip("."))
    if TOTAL in found.harmless:
        report.remarks.append(found.harmless[TOTAL])
    contradiction = None
    if problems:
        evidence = f"The model contradicts itself. {next(iter(problems.values()))}"
        advice = "More particles will not help. Fix the code until `pfengine check` passes."
        contradiction = Finding(WRONG_MODEL, 0, evidence, advice)
    report.checks["contradiction"] = Outcome.of_count(len(problems), contradiction).summary()
    if contradiction:
        return Consistency(contradiction, None, "fix the model first", periods)
    if model.can("sample_observation"):
        return Consistency(None, model, periods=periods)
    if form is None:
        why = "the model has no sample_observation, and none can be made of its likelihood"
    elif np.isfinite(data.observations).sum() > _MOST_DRAWN:
        why = "on so many observations it takes the model's own sample_observation"
    else:
        return Consistency(None, LikelihoodSampler(model, form, data.observations), periods=periods)
    return Consistency(None, None, why, periods)
