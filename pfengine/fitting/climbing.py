"""From several starts to the peak: by the exact likelihood, or by iterated filtering."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.core.resampling import RESAMPLERS
from pfengine.core.streams import SELECT, Stream
from pfengine.core.weights import Weights
from pfengine.errors import FilterError
from pfengine.fitting.averages import log_mean, standard_error
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.peaks import Peaks, group_by_peak
from pfengine.fitting.surface import climb, leap, maximise
from pfengine.fitting.work import Work

_GROUPS, _GROUPS_A_PARAMETER = 16, 6
_PASSES, _PASSES_A_ROUND = 15, 3
_FIRST_WALK, _LAST_WALK = 0.8, 0.15  # the standard deviation of the walk over one whole pass
FEWEST_PARTICLES = 32


@dataclass(frozen=True)
class Plan:
    """What the caller asked for."""

    chains: int
    particles: int | None
    most_particles: int
    exact: bool
    draws: int | None
    warm_up: int

    def finer(self, count: int) -> int:
        """N for the few filters that decide a result."""
        return max(min(4 * count, self.most_particles), count)


# (starts, iterations, parameters + 1): each point of the search, followed by its height.
Paths = Floats


def find_peaks(work: Work, plan: Plan, until: float) -> Generator[Paths, None, Peaks]:
    """Yields the paths so far. The first start is the model's own values."""
    rng = np.random.default_rng(work.seed)
    starts = work.space.start + rng.standard_normal((plan.chains, len(work.space)))
    starts[0] = work.space.start
    count = None
    if plan.exact:
        found = work.round(_search_exactly, [{"z": z} for z in starts], until)
        longest = max(len(it["path"]) for it in found)
        paths = np.array(
            [np.pad(it["path"], ((0, longest - len(it["path"])), (0, 0)), "edge") for it in found]
        )
    else:
        paths, swarms = yield from _iterate(work, plan, starts, 0.6 * until)
        best = swarms[paths[:, -1, -1].argmax()].mean(axis=0)
        count = choose_particles(work, plan, best, 1.0, 0.65 * until)[0]
        found = work.round(_settle, [{"swarm": it, "count": count} for it in swarms], until)
    points, axes, heights, errors = (
        np.array([it[key] for it in found]) for key in ("z", "axes", "height", "error")
    )
    if heights.max() == -math.inf:
        cause = work.failure or "Every particle's weight was zero. Start nearer, or use more."
        raise FilterError(f"The data are impossible at all the values that were tried. {cause}")
    job = {"points": points, "axes": axes, "heights": heights, "count": count}
    leaders = work.round(group_by_peak, [job], until)[0]["leaders"].astype(np.int64)
    yield np.concatenate([paths, np.column_stack([points, heights])[:, None]], axis=1)
    return Peaks(points, axes, heights, errors, leaders)


def choose_particles(
    work: Work, plan: Plan, z: Floats, variance: float, until: float
) -> tuple[int, float]:
    """The N at which the log-likelihood at z has about this variance, and the variance it has."""
    count = plan.particles or min(100, plan.most_particles)
    while True:
        jobs = [{"z": z, "count": count, "runs": 10 if count < 2000 else 5}] * 4
        logs = np.concatenate([it["logs"] for it in work.round(replicate, jobs, until)])
        found = float(logs.var(ddof=1)) if np.isfinite(logs).all() else math.inf
        if plan.particles or (count == plan.most_particles and found > variance):
            return count, found
        wanted = min(count * min(found / variance, 8), plan.most_particles)
        wanted = min(max(int(float(f"{wanted:.2g}")), FEWEST_PARTICLES), plan.most_particles)
        if found < 2 * variance:  # near enough for the variance to go as 1 / N
            return wanted, found * count / wanted
        count = wanted


def replicate(likelihood: Likelihood, rng: Rng, z: Floats, count: int, runs: int) -> dict[str, Any]:
    return {"logs": likelihood.replicates(z, count, runs, rng)}


def _search_exactly(likelihood: Likelihood, rng: Rng, z: Floats) -> dict[str, Any]:
    height = likelihood.target(None, rng)
    path = [[*z, height(z)]]
    for attempt in range(8):
        leapt = leap(height, z, np.vstack([np.ones(len(z)), np.eye(len(z))]))
        if attempt and height(leapt) < path[-1][-1] + 1e-5:
            break
        path.append([*leapt, height(leapt)])
        z = maximise(height, leapt, np.eye(len(z)), path)
    axes = 0.1 * np.eye(len(z))
    for _ in range(4):
        axes = climb(height, z, axes, rng, 1).axes
    return {"z": z, "axes": axes, "height": height(z), "error": 0, "path": path}


def _iterate(
    work: Work, plan: Plan, starts: Floats, until: float
) -> Generator[Paths, None, tuple[Paths, Floats]]:
    dim = starts.shape[1]
    swarms = np.repeat(starts[:, None], _GROUPS + _GROUPS_A_PARAMETER * dim, axis=1)
    count = max((plan.particles or work.likelihood.model.default_particles) // 16, 50)
    count = min(count, plan.most_particles)
    walks = np.geomspace(_FIRST_WALK, _LAST_WALK, _PASSES).reshape(-1, _PASSES_A_ROUND)
    paths = np.concatenate([starts, np.full((len(starts), 1), np.nan)], axis=1)[:, None]
    for done, sizes in enumerate(walks, 1):
        jobs = [{"swarm": swarm, "walks": sizes, "count": count} for swarm in swarms]
        found = work.round(_iterated_filter, jobs, until * done / len(walks))
        swarms = np.array([it["swarm"] for it in found])
        paths = np.concatenate([paths, [it["path"] for it in found]], axis=1)
        yield paths
    return paths, swarms


def _iterated_filter(
    likelihood: Likelihood, rng: Rng, swarm: Floats, walks: Floats, count: int
) -> dict[str, Any]:
    """Passes of IF2 (Ionides et al. 2015), in which groups of `count` particles share a point.

    A model takes one number for a parameter, so each group is a small filter of its own. After
    each block of steps the groups are resampled by their likelihoods, and their points perturbed.
    """
    steps, path = likelihood.steps, []
    blocks = min(steps, max(6, round(math.sqrt(steps) / 2)))
    for walk in walks:
        clouds: list[Cloud | None] = [None] * len(swarm)
        total = 0.0
        for last in np.arange(1, blocks + 1) * steps // blocks - 1:
            swarm = swarm + walk / math.sqrt(blocks) * rng.standard_normal(swarm.shape)
            logs = np.full(len(swarm), -math.inf)
            for g, (z, before) in enumerate(zip(swarm, clouds, strict=True)):
                clouds[g] = after = likelihood.advance(z, before, int(last), count, new_seed(rng))
                if after:
                    gain = after.log_likelihood - (before.log_likelihood if before else 0.0)
                    logs[g] = gain + likelihood.space.log_prior(z) / blocks
            total += log_mean(logs)
            if total == -math.inf:  # all are impossible: look further afield in the next pass
                swarm = swarm + rng.standard_normal(swarm.shape)
                break
            chosen = systematic(logs, rng)
            swarm, clouds = swarm[chosen], [clouds[g] for g in chosen]
        path.append([*swarm.mean(axis=0), total])
    return {"swarm": swarm, "path": path}


def systematic(logs: Floats, rng: Rng) -> np.ndarray:
    stream = Stream(new_seed(rng), SELECT, 0)
    return RESAMPLERS["systematic"](Weights(logs), len(logs), stream)


def _settle(likelihood: Likelihood, rng: Rng, swarm: Floats, count: int) -> dict[str, Any]:
    """IF2 ends near the peak. Newton steps go the rest of the way, and measure its shape."""
    height, first = likelihood.target(count, rng), 0.1 * np.eye(swarm.shape[1])
    z, axes, _ = climb(height, swarm.mean(axis=0), first, rng, 10)
    logs = np.array([height(z) for _ in range(10)])
    return {"z": z, "axes": axes, "height": log_mean(logs), "error": standard_error(logs)}
