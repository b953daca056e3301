"""The steps that the three methods share, each of which fills in part of a `Fit`."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean, standard_error
from pfengine.fitting.climbing import Paths, Plan, replicate
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.result import LEVELS, Fit
from pfengine.fitting.work import Work


def shown_climbing(
    work: Work, fit: Fit, search: Generator[Paths, None, Peaks]
) -> Generator[Fit, None, tuple[Fit, Peaks]]:
    while True:
        try:
            paths = next(search)
        except StopIteration as ended:
            return replace(fit, stage=""), ended.value
        best = paths[paths[:, -1, -1].argmax(), -1, :-1]
        fit = replace(
            fit,
            stage="Climbing from each start",
            estimate=work.space.values(best),
            traces=work.space.table(paths[..., :-1]),
            heights=paths[..., -1],
        )
        yield fit


def scored(work: Work, fit: Fit, z: Floats, plan: Plan, until: float) -> Fit:
    """With z as the estimate, and the log-likelihood there from runs that had no part in it."""
    if plan.exact or fit.particles is None:
        score, error = float(work.round(_exact, [{"z": z}], until)[0]["score"]), 0.0
    else:
        count = plan.finer(fit.particles)
        found = work.round(replicate, [{"z": z, "count": count, "runs": 5}] * 4, until)
        logs = np.concatenate([it["logs"] for it in found])
        score, error = log_mean(logs), standard_error(logs)
    values = work.space.values(z)
    return replace(fit, estimate=values, log_likelihood=score, log_likelihood_se=error)


def _exact(likelihood: Likelihood, rng: Rng, z: Floats) -> dict[str, Any]:
    return {"score": likelihood.exact(z)}


def with_draws(fit: Fit, draws: dict[str, Floats]) -> Fit:
    found = {name: np.quantile(it, LEVELS).tolist() for name, it in draws.items()}
    estimate = {name: middle for name, (_, middle, _) in found.items()}
    intervals = {name: (low, high) for name, (low, _, high) in found.items()}
    return replace(fit, draws=draws, estimate=estimate, intervals=intervals)
