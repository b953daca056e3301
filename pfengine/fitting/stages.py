"""The steps that the three methods share, each of which fills in part of a `Fit`."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean, standard_error
from pfengine.fitting.if2 import Paths
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.options import FitOptions
from pfengine.fitting.particle_count import replicate_log_likelihoods
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.result import LEVELS, Fit
from pfengine.fitting.runner import JobRunner, job


def yield_search_progress(
    runner: JobRunner, fit: Fit, search: Generator[Paths, None, Peaks]
) -> Generator[Fit, None, tuple[Fit, Peaks]]:
    """Run the multi-start optimisation `search`, and yield an updated `fit` each time it reports.

    Each fit holds the optimisers' paths so far, and the best current point as its estimate. Return
    the last fit, and the `Peaks` at which the searches ended.
    """
    while True:
        try:
            paths = next(search)
        except StopIteration as ended:
            return replace(fit, stage=""), ended.value
        best = paths[paths[:, -1, -1].argmax(), -1, :-1]
        fit = replace(
            fit,
            stage="Climbing from each start",
            estimate=runner.space.values(best),
            traces=runner.space.table(paths[..., :-1]),
            heights=paths[..., -1],
        )
        yield fit


def with_log_likelihood(
    runner: JobRunner, fit: Fit, z: Floats, options: FitOptions, progress_to: float
) -> Fit:
    """Return the fit with z as its estimate, and the log-likelihood at z with its standard error.

    z is in unconstrained coordinates. Unless the likelihood is exact, new filters with more
    particles are run, since those that selected z would overestimate it. The fit's reported
    progress advances to the fraction `progress_to`.
    """
    if options.exact or fit.particles is None:
        (result,) = runner.run_round(_exact_log_likelihood, [{"z": z}], progress_to)
        log_likelihood, error = float(result["log_likelihood"]), 0.0
    else:
        count = options.precise_count(fit.particles)
        logs = replicate_log_likelihoods(runner, z, count, 5, progress_to)
        log_likelihood, error = log_mean(logs), standard_error(logs)
    values = runner.space.values(z)
    return replace(fit, estimate=values, log_likelihood=log_likelihood, log_likelihood_se=error)


@job("_exact", log_likelihood="score")
def _exact_log_likelihood(likelihood: Likelihood, rng: Rng, z: Floats) -> dict[str, Any]:
    """Return {"log_likelihood": its exact value at the unconstrained parameter vector z}.

    `rng` is unused: every function that `JobRunner` runs is given one.
    """
    return {"log_likelihood": likelihood.exact(z)}


def with_draws(fit: Fit, draws: dict[str, Floats]) -> Fit:
    """Return a copy of the fit that holds these posterior draws, given by parameter name.

    Its estimate becomes their medians, and its intervals their central 95% intervals.
    """
    quantiles = {name: np.quantile(values, LEVELS).tolist() for name, values in draws.items()}
    estimate = {name: median for name, (_, median, _) in quantiles.items()}
    intervals = {name: (low, high) for name, (low, _, high) in quantiles.items()}
    return replace(fit, draws=draws, estimate=estimate, intervals=intervals)
