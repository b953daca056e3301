"""Finding why a filter failed at a step, by retrying it with more particles and without its y."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.data import Data
from pfengine.data.series import take_rows
from pfengine.diagnostics import symptoms, thresholds
from pfengine.diagnostics.finding import LOST_TRACK, OUTLIER, TOO_FEW, WRONG_MODEL, Finding, Remedy
from pfengine.diagnostics.reference_run import BUDGET, ReferenceRunner
from pfengine.diagnostics.replicates import Replicates
from pfengine.diagnostics.surprises import JUMP_ADVICE, OUTLIER_ADVICE
from pfengine.errors import FilterError, ZeroLikelihood
from pfengine.filters.base import observation_text
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run

_LOOK_AHEAD = 5  # steps after the failure that are filtered too
_GROWTH = 10  # times the run's particles
_PRIOR_DRAWS = 1000
_SURVIVED_STEPS = 3  # from the failure on, without which it was no mere outlier


def why_it_stopped(result: Result, progress: Progress) -> Finding:
    """Return the finding that explains why the step after the end of `result` failed."""
    t, data = len(result), take_rows(result.data, slice(len(result) + 1 + _LOOK_AHEAD))
    count = min(_GROWTH * result.options["particles"], BUDGET // len(data))

    def rerun(data: Data, part: int, **changes: Any) -> tuple[Result, FilterError | None]:
        """Return a run with changed options as far as it gets, and the error that ended it."""
        options = result.options.copy()
        options.update({"adapt": None, "genealogy": False, "quantiles": ()} | changes)
        run = Run(result.model, data, **options)
        try:
            return run.finish(part_of(progress, part / 2, 0.5), warn=False), None
        except FilterError as error:
            return run.result(), error

    larger, error = rerun(data, 0, particles=count)
    if not error and not _gross_surprises(larger)[t:].any():
        evidence = f"The filter stopped at t = {t}, though nothing there is a surprise."
        effect = f"Tried with particles = {count}: the filter goes on."
        remedy = Remedy({"particles": count}, effect, True)
        return Finding(TOO_FEW, t, evidence, "Use more particles.", remedy)
    observations = data.observations.copy()
    observations[t] = np.nan
    if t and isinstance(error, ZeroLikelihood | None) and not _is_beyond_the_model(result, t):
        runner = ReferenceRunner(result, observations, count, None)
        waiting = part_of(progress, 0.5, 0)
        replicates = Replicates(runner.run(waiting), runner.replicate(waiting))
        if not replicates.healthy_at(t):
            return replicates.finding(t)
    without, error = rerun(replace(data, observations=observations), 1, particles=count)
    if error and len(without) <= t:
        advice = "The model must give numbers for every state that it can reach."
        return Finding(WRONG_MODEL, t, f"Even with no observation there: {error}", advice)
    evidence = f"The filter stopped at the observation {observation_text(data.observations[t])}."
    if (
        len(without) < min(t + _SURVIVED_STEPS, len(data))
        or _gross_surprises(without)[t:].sum() > 1
    ):
        return Finding(LOST_TRACK, t, f"{evidence} The next ones fit no better.", JUMP_ADVICE)
    return Finding(OUTLIER, t, f"{evidence} With it left out, the filter goes on.", OUTLIER_ADVICE)


def _is_beyond_the_model(result: Result, t: int) -> bool:
    """Return whether y_t lies far outside the range of draws from the prior predictive.

    No filter has a part in those draws, so such an observation cannot be blamed on the filter. The
    answer is False if the model cannot simulate.
    """
    model = result.model
    if not model.can("sample_observation"):
        return False
    try:
        states = model.sample_initial(_PRIOR_DRAWS, Stream(0, DIAGNOSE, 0))
        for step in range(1, t + 1):
            states = model.sample_transition(step, states, Stream(0, DIAGNOSE, step))
        draws = model.sample_observation(t, states, Stream(1, DIAGNOSE, t))
    except FilterError:
        return False
    y = model.canonical_observation(t, result.data.observations[t])
    low, high = draws.min(axis=1), draws.max(axis=1)
    margin = thresholds.PRIOR_RANGES * (high - low)
    beyond = (margin > 0) & ((y < low - margin) | (y > high + margin))
    beyond[list(model.angle_observations)] = False
    return bool(beyond.any())


def _gross_surprises(result: Result) -> np.ndarray:
    """Return a mask of the steps at which a run's ESS and likelihood both fell sharply."""
    return symptoms.gross_surprises(result, symptoms.increments(result))
