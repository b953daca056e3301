"""Why a filter failed at a step: that step is tried with more particles, and without its y."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.data import Data
from pfengine.data.series import take_rows
from pfengine.diagnostics import symptoms
from pfengine.diagnostics.finding import LOST_TRACK, OUTLIER, TOO_FEW, WRONG_MODEL, Finding, Remedy
from pfengine.diagnostics.probe import BUDGET, Prober
from pfengine.diagnostics.reference import Replicates
from pfengine.diagnostics.surprises import JUMP_ADVICE, OUTLIER_ADVICE
from pfengine.errors import FilterError, ZeroLikelihood
from pfengine.filters.base import observation_text
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run

_LOOK_AHEAD = 5


def why_it_stopped(result: Result, progress: Progress) -> Finding:
    """`result` ends just before the step that failed."""
    t, data = len(result), take_rows(result.data, slice(len(result) + 1 + _LOOK_AHEAD))
    count = min(10 * result.options["particles"], BUDGET // len(data))

    def again(data: Data, part: int, **changes: Any) -> tuple[Result, FilterError | None]:
        options = result.options.copy()
        options.update({"adapt": None, "genealogy": False, "quantiles": ()} | changes)
        run = Run(result.model, data, **options)
        try:
            return run.finish(part_of(progress, part / 2, 0.5), warn=False), None
        except FilterError as error:
            return run.result(), error

    larger, error = again(data, 0, particles=count)
    if not error and not _shocks(larger)[t:].any():
        evidence = f"The filter stopped at t = {t}, though nothing there is a surprise."
        effect = f"Tried with particles = {count}: the filter goes on."
        remedy = Remedy({"particles": count}, effect, True)
        return Finding(TOO_FEW, t, evidence, "Use more particles.", remedy)
    observations = data.observations.copy()
    observations[t] = np.nan
    if t and isinstance(error, ZeroLikelihood | None):
        prober, waiting = Prober(result, observations, count, None), part_of(progress, 0.5, 0)
        replicates = Replicates(prober.run(waiting), prober.replicate(waiting))
        if not replicates.healthy_at(t):
            return replicates.finding(t)
    without, error = again(replace(data, observations=observations), 1, particles=count)
    if error and len(without) <= t:
        advice = "The model must give numbers for every state that it can reach."
        return Finding(WRONG_MODEL, t, f"Even with no observation there: {error}", advice)
    evidence = f"The filter stopped at the observation {observation_text(data.observations[t])}."
    if len(without) < min(t + 3, len(data)) or _shocks(without)[t:].sum() > 1:
        return Finding(LOST_TRACK, t, f"{evidence} The next ones fit no better.", JUMP_ADVICE)
    return Finding(OUTLIER, t, f"{evidence} With it left out, the filter goes on.", OUTLIER_ADVICE)


def _shocks(result: Result) -> np.ndarray:
    return symptoms.shocks(result, symptoms.increments(result))
