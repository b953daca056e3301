"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

A model takes one number for each parameter, not one for each particle. So each point of the
parameter swarm has a small particle filter of its own, and the swarm is perturbed and resampled
after each block of steps instead of after each step.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.options import FitOptions
from pfengine.fitting.proposals import systematic_ancestors
from pfengine.fitting.runner import JobRunner, job

# Shape (starts, iterations, parameters + 1): each point of a search, then its objective value.
Paths = Floats

_BASE_SWARM_SIZE = 16
_SWARM_SIZE_PER_PARAMETER = 6
_FEWEST_PARTICLES = 50  # in the filter of one point of the swarm
_FEWEST_BLOCKS = 6  # perturbations in one pass over the data
_ITERATIONS = 15
_ITERATIONS_PER_JOB = 3
# The cooling schedule: the standard deviation of the parameters' random walk over one whole pass.
_FIRST_PERTURBATION_SD, _LAST_PERTURBATION_SD = 0.8, 0.15


def run_if2(
    runner: JobRunner,
    options: FitOptions,
    starts: Floats,
    scaling: dict[str, Floats],
    progress_to: float,
) -> Generator[Paths, None, tuple[Paths, Floats]]:
    """Run iterated filtering (IF2) from each row of `starts`, yielding the paths as they grow.

    A path has a row for each iteration: the mean of the parameter particles (the swarm), then the
    log-likelihood estimate. Return the paths and the final swarms, whose shape is (starts, swarm
    size, parameters). `scaling` is empty, or holds the `scales` of the perturbations in each
    coordinate. The fit's reported progress advances to the fraction `progress_to`.
    """
    swarm_size = _BASE_SWARM_SIZE + _SWARM_SIZE_PER_PARAMETER * starts.shape[1]
    swarms = np.repeat(starts[:, None], swarm_size, axis=1)
    total_particles = options.particles or runner.likelihood.model.default_particles
    count = max(total_particles // _BASE_SWARM_SIZE, _FEWEST_PARTICLES)
    count = min(count, options.max_particles)
    cooling = np.geomspace(_FIRST_PERTURBATION_SD, _LAST_PERTURBATION_SD, _ITERATIONS)
    rounds = cooling.reshape(-1, _ITERATIONS_PER_JOB)
    paths = np.concatenate([starts, np.full((len(starts), 1), np.nan)], axis=1)[:, None]
    for done, sds in enumerate(rounds, 1):
        jobs = [
            {"swarm": swarm, "perturbation_sds": sds, "count": count} | scaling for swarm in swarms
        ]
        results = runner.run_round(_if2_iterations, jobs, progress_to * done / len(rounds))
        swarms = np.array([result["swarm"] for result in results])
        paths = np.concatenate([paths, [result["path"] for result in results]], axis=1)
        yield paths
    return paths, swarms


@job("_iterated_filter", perturbation_sds="walks")
def _if2_iterations(
    likelihood: Likelihood,
    rng: Rng,
    swarm: Floats,
    perturbation_sds: Floats,
    count: int,
    scales: Floats | float = 1.0,
) -> dict[str, Any]:
    """Run one iterated filtering (IF2) pass over the data for each of `perturbation_sds`.

    `swarm` holds a parameter vector in each row, and each has its own filter of `count` particles.
    `scales` multiplies the perturbations in each coordinate. Return a dictionary of the final
    `swarm`, and a `path` that holds the swarm's mean and the log-likelihood estimate after each
    pass.
    """
    steps = likelihood.steps
    blocks = min(steps, max(_FEWEST_BLOCKS, round(math.sqrt(steps) / 2)))
    block_ends = np.arange(1, blocks + 1) * steps // blocks - 1
    path = []
    for sd in perturbation_sds:
        clouds: list[Cloud | None] = [None] * len(swarm)
        log_likelihood = 0.0
        for last in block_ends:
            swarm = swarm + sd / math.sqrt(blocks) * scales * rng.standard_normal(swarm.shape)
            log_weights = np.full(len(swarm), -math.inf)
            for i, (z, before) in enumerate(zip(swarm, clouds, strict=True)):
                after = likelihood.advance(z, before, int(last), count, new_seed(rng))
                clouds[i] = after
                if after:
                    increment = after.log_likelihood - (before.log_likelihood if before else 0.0)
                    log_weights[i] = increment + likelihood.space.log_prior(z) / blocks
            log_likelihood += log_mean(log_weights)
            if log_likelihood == -math.inf:  # every weight is 0, so widen the next pass's search
                swarm = swarm + scales * rng.standard_normal(swarm.shape)
                break
            ancestors = systematic_ancestors(log_weights, rng)
            swarm = swarm[ancestors]
            clouds = [clouds[i] for i in ancestors]
        path.append([*swarm.mean(axis=0), log_likelihood])
    return {"swarm": swarm, "path": path}
