"""The search for the maximum from several starts, by the exact likelihood or by IF2.

The objective is the log-likelihood, plus the log-prior if the method has one.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError
from pfengine.fitting.averages import log_mean, standard_error
from pfengine.fitting.coordinate_search import search_coordinates
from pfengine.fitting.if2 import Paths, run_if2
from pfengine.fitting.journal import Arrays
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.optimisers import long_step_search, maximise_noisy, maximise_smooth
from pfengine.fitting.options import FitOptions
from pfengine.fitting.particle_count import choose_particles
from pfengine.fitting.peaks import Peaks, clear_difference, group_by_peak
from pfengine.fitting.runner import JobRunner, job

_TARGET_VARIANCE = 1.0  # of one filter's log-likelihood, in the Newton steps after IF2
_FIRST_PEAK_SD = 0.1  # a first guess at a peak's width, in each coordinate
_MOST_RESTARTS = 8  # of L-BFGS from one start
_LEAST_GAIN = 1e-5  # in the objective, that is worth another restart
_FINAL_RUNS = 10  # filters that are averaged for the objective at the end of a search
_RESCALED_STEP = 8  # standard deviations of the peak, when a search is repeated around it


def find_peaks(
    runner: JobRunner, options: FitOptions, progress_to: float
) -> Generator[Paths, None, Peaks]:
    """Maximise the likelihood from several starts, and return where the searches ended.

    The optimisers' paths so far are yielded along the way. The first start is the model's own
    values, and the others are random perturbations of it. A coordinate search from the model's
    values checks the result. If it beats every start, their steps were of the wrong size, and they
    are run again around its result at that peak's scale. The fit's reported progress advances to
    the fraction `progress_to`.
    """
    start = runner.space.start
    paths, results, count = yield from _search(runner, options, start, {}, 0.9 * progress_to)
    # The coordinate search tries extreme values on purpose, so the model's errors are not reported.
    failure = runner.failure
    arguments = {"z": start, "value_to_beat": results[0]["objective_value"], "count": count}
    (local,) = runner.run_round(search_coordinates, [arguments], progress_to, counted=False)
    runner.failure = failure
    if _is_clearly_higher(local, results[0]):
        if options.chains > 1 and all(_is_clearly_higher(local, other) for other in results):
            scales = np.minimum(_RESCALED_STEP * np.linalg.norm(local["axes"], axis=1), 1)
            search = _search(runner, options, local["z"], {"scales": scales}, progress_to)
            paths, results, count = yield from search
        if not _is_clearly_higher(results[0], local):
            results[0] = local
    points, axes, objective_values, errors = (
        np.array([result[name] for result in results])
        for name in ("z", "axes", "objective_value", "error")
    )
    if objective_values.max() == -math.inf:
        cause = runner.failure or "Every particle's weight was zero. Start nearer, or use more."
        raise FilterError(f"The data are impossible at all the values that were tried. {cause}")
    ends = {"points": points, "axes": axes, "objective_values": objective_values, "count": count}
    (grouping,) = runner.run_round(group_by_peak, [ends], progress_to)
    yield np.concatenate([paths, np.column_stack([points, objective_values])[:, None]], axis=1)
    return Peaks(points, axes, objective_values, errors, grouping["best_on_peak"].astype(np.int64))


def _search(
    runner: JobRunner,
    options: FitOptions,
    origin: Floats,
    scaling: dict[str, Floats],
    progress_to: float,
) -> Generator[Paths, None, tuple[Paths, list[Arrays], int | None]]:
    """Maximise from `origin` and from random starts around it, yielding the paths so far.

    A path has a row for each iteration: the parameter point, then its objective value. `scaling` is
    empty, or holds the `scales` of the steps in each coordinate. Return the paths, each search's
    result, and the number of particles used, which is None for an exact likelihood. The fit's
    reported progress advances to the fraction `progress_to`.
    """
    noise = np.random.default_rng(runner.seed).standard_normal((options.chains, len(origin)))
    starts = origin + scaling.get("scales", 1.0) * noise
    starts[0] = origin
    if options.exact:
        jobs: list[dict[str, Any]] = [{"z": z} | scaling for z in starts]
        results = runner.run_round(_maximise_exact, jobs, progress_to)
        return _padded_paths([result["path"] for result in results]), results, None
    paths, swarms = yield from run_if2(runner, options, starts, scaling, 0.6 * progress_to)
    best = swarms[paths[:, -1, -1].argmax()].mean(axis=0)
    count, _ = choose_particles(runner, options, best, _TARGET_VARIANCE, 0.65 * progress_to)
    jobs = [{"swarm": swarm, "count": count} | scaling for swarm in swarms]
    return paths, runner.run_round(_refine_after_if2, jobs, progress_to), count


def _is_clearly_higher(result: Arrays, other: Arrays) -> bool:
    """Return whether the objective value of the search `result` clearly exceeds that of `other`.

    Each is a dictionary of an `objective_value` (log-likelihood plus any log-prior) and its
    standard `error`. The margin is 1 plus three standard errors of the difference.
    """
    margin = clear_difference(result["error"], other["error"])
    return bool(result["objective_value"] > other["objective_value"] + margin)


def _padded_paths(paths: list[Floats]) -> Paths:
    """Return the search paths as one array, in which shorter paths repeat their last point."""
    longest = max(len(path) for path in paths)
    return np.array([np.pad(path, ((0, longest - len(path)), (0, 0)), "edge") for path in paths])


@job("_search_exactly", objective_value="height")
def _maximise_exact(
    likelihood: Likelihood, rng: Rng, z: Floats, scales: Floats | float = 1.0
) -> dict[str, Any]:
    """Maximise the exact log-likelihood plus any log-prior by L-BFGS, starting from z.

    L-BFGS is restarted while a long step, sized in each coordinate by `scales`, finds a better
    point. Return a dictionary of the maximiser `z`, `axes` (a square root of the inverse negative
    Hessian), the `objective_value`, an `error` of 0, and the `path` of iterates with their values.
    """
    objective = likelihood.objective(None, rng)
    unit_steps = scales * np.eye(len(z))
    directions = np.vstack([unit_steps.diagonal(), unit_steps])
    path = [[*z, objective(z)]]
    for attempt in range(_MOST_RESTARTS):
        restart = long_step_search(objective, z, directions)
        if attempt and objective(restart) < path[-1][-1] + _LEAST_GAIN:
            break
        path.append([*restart, objective(restart)])
        z = maximise_smooth(objective, restart, unit_steps, path)
    axes = _FIRST_PEAK_SD * unit_steps
    for _ in range(4):  # z stays fixed: these steps only measure the curvature
        axes = maximise_noisy(objective, z, axes, rng, max_steps=1).axes
    return {"z": z, "axes": axes, "objective_value": objective(z), "error": 0, "path": path}


@job("_settle", objective_value="height")
def _refine_after_if2(
    likelihood: Likelihood, rng: Rng, swarm: Floats, count: int, scales: Floats | float = 1.0
) -> dict[str, Any]:
    """Take Newton steps from the mean of IF2's final parameter swarm to the nearby maximum.

    `count` is the number of particles in each filter. `scales` sizes the first steps in each
    coordinate. Return a dictionary of the maximiser `z`, `axes` (a square root of the inverse
    negative Hessian), and the `objective_value` (log-likelihood plus any log-prior) with its
    standard `error`.
    """
    objective = likelihood.objective(count, rng)
    first_axes = _FIRST_PEAK_SD * scales * np.eye(swarm.shape[1])
    z, axes, _ = maximise_noisy(objective, swarm.mean(axis=0), first_axes, rng, max_steps=10)
    logs = np.array([objective(z) for _ in range(_FINAL_RUNS)])
    return {"z": z, "axes": axes, "objective_value": log_mean(logs), "error": standard_error(logs)}
