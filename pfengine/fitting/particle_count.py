"""Choosing the number of particles from the variance of the log-likelihood estimate."""

import math
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.options import FitOptions
from pfengine.fitting.runner import JobRunner, job

_FEWEST_PARTICLES = 32
_PILOT_PARTICLES = 100
_SLOW_FILTER_PARTICLES = 2000  # from this N on, half as many replicates are run
_LARGEST_GROWTH = 8  # of N between pilot runs, since a large variance is itself a poor estimate
_JOBS = 4  # that share the replicates


def choose_particles(
    runner: JobRunner, options: FitOptions, z: Floats, target_variance: float, progress_to: float
) -> tuple[int, float]:
    """Return (N, variance): a particle count, and the variance of the log-likelihood estimate at z.

    Pilot filters choose N so that the variance is near `target_variance`, up to
    `options.max_particles`. If the user fixed N, the variance is measured at that N. The fit's
    reported progress advances to the fraction `progress_to`.
    """
    count = options.particles or min(_PILOT_PARTICLES, options.max_particles)
    while True:
        runs_per_job = 10 if count < _SLOW_FILTER_PARTICLES else 5
        logs = replicate_log_likelihoods(runner, z, count, runs_per_job, progress_to)
        variance = float(logs.var(ddof=1)) if np.isfinite(logs).all() else math.inf
        if options.particles or (count == options.max_particles and variance > target_variance):
            return count, variance
        growth = min(variance / target_variance, _LARGEST_GROWTH)
        wanted = min(count * growth, options.max_particles)
        rounded = int(float(f"{wanted:.2g}"))
        next_count = min(max(rounded, _FEWEST_PARTICLES), options.max_particles)
        if variance < 2 * target_variance:  # near enough for the variance to scale as 1 / N
            return next_count, variance * count / next_count
        count = next_count


def replicate_log_likelihoods(
    runner: JobRunner, z: Floats, count: int, runs_per_job: int, progress_to: float
) -> Floats:
    """Return 4 * `runs_per_job` independent log-likelihood estimates at the parameter point z.

    `count` is the number of particles in each filter. The fit's reported progress advances to the
    fraction `progress_to`.
    """
    jobs = [{"z": z, "count": count, "runs": runs_per_job}] * _JOBS
    results = runner.run_round(_replicate, jobs, progress_to)
    return np.concatenate([result["logs"] for result in results])


@job("replicate")
def _replicate(
    likelihood: Likelihood, rng: Rng, z: Floats, count: int, runs: int
) -> dict[str, Any]:
    """Return {"logs": the log-likelihood estimates from `runs` independent filters}.

    Each has `count` particles, and the parameter vector z in unconstrained coordinates.
    """
    return {"logs": likelihood.replicates(z, count, runs, rng)}
