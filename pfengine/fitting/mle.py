"""Maximum likelihood: search from several starts, refine the best, and profile each parameter."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting import findings
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.multistart import find_peaks
from pfengine.fitting.optimisers import maximise_noisy, maximise_smooth
from pfengine.fitting.options import FitOptions
from pfengine.fitting.particle_count import choose_particles
from pfengine.fitting.peaks import SIMILAR_PEAK_GAP, Peaks, clear_difference
from pfengine.fitting.profiles import Profiles, ProfileSide
from pfengine.fitting.result import Fit
from pfengine.fitting.runner import JobRunner, job
from pfengine.fitting.scan import find_higher_point
from pfengine.fitting.space import Space
from pfengine.fitting.stages import with_log_likelihood, yield_search_progress

_TARGET_VARIANCE = 0.3  # of one filter's log-likelihood, for the last steps and the profiles
_MAX_VARIANCE = 2  # above this, the fit gets the "noisy" finding
# The last Newton steps fit a quadratic to points this many standard deviations apart. Its bias on
# an asymmetric peak grows as their square, so a likelihood with little noise takes nearer points.
_SPREAD, _LOW_NOISE_SPREAD, _LOW_NOISE_VARIANCE = 0.5, 0.15, 1e-3
_PROGRESS_AFTER_ATTEMPT = (0.85, 0.94, 0.98)  # profiling restarts if it finds a higher point
_DIVERGED_DISTANCE = 6.0  # from the start, in the search space: a factor of 400 for a scale
# A change in the data that is far below any measurement's noise and far above rounding: as shares
# of their standard deviation, and of their largest size.
_NUDGE_BY_SPREAD, _NUDGE_BY_SIZE = 1e-7, 1e-13
_NUDGE_IF_CONSTANT = 0.01  # of their size; a particle filter's search stops well short of rounding
# Under that change, the log-likelihood of a noise-free model drops by more than the first number,
# and that of a model with noise by less than the second.
_NOISE_FREE_DROP, _NEGLIGIBLE_DROP = 10, 1


def mle(runner: JobRunner, options: FitOptions, fit: Fit) -> Iterator[Fit]:
    """Maximise the likelihood, and yield updated copies of `fit` as the work proceeds.

    The work is a multi-start search, a refinement of the best point, and a profile likelihood for
    each parameter. The last two are repeated if a profile, or a scan of each parameter, finds a
    higher point. The last fit yielded has the estimate, the 95% intervals and any findings.
    """
    space = runner.space
    fit, peaks = yield from yield_search_progress(runner, fit, find_peaks(runner, options, 0.4))
    best = peaks.best  # the index of the start whose peak is being profiled
    z, axes = peaks.points[best], peaks.axes[best]
    known_value, known_error = peaks.objective_values[best], peaks.errors[best]
    count, variance = None, 0.0
    if not options.exact:
        count, variance = choose_particles(runner, options, z, _TARGET_VARIANCE, 0.45)
    precise_count = options.precise_count(count or 1)
    tolerance = 0.01 + math.sqrt(min(variance, 4))  # smaller differences may be noise
    # Profiles try extreme values on purpose, so the model's errors there are not reported.
    search_failure = runner.failure
    for progress_to in _PROGRESS_AFTER_ATTEMPT:
        arguments = {"z": z, "axes": axes, "count": count, "precise_count": precise_count}
        if count and variance < _LOW_NOISE_VARIANCE:
            arguments["spread"] = _LOW_NOISE_SPREAD
        (peak,) = runner.run_round(_refine_maximum, [arguments], 0.5)
        fit = with_log_likelihood(runner, replace(fit, particles=count), peak["z"], options, 0.55)
        if fit.log_likelihood < known_value - clear_difference(known_error, fit.log_likelihood_se):
            # Newton steps can go downhill where the likelihood is far from quadratic.
            fit = with_log_likelihood(runner, fit, z, options, 0.55)
        else:
            z, axes = peak["z"], peak["axes"]
        if names := _unbounded_parameters(runner, z, count):
            runner.failure = search_failure
            bounds = [(transform.low, transform.high) for transform in space.transforms]
            intervals = dict(zip(space.names, bounds, strict=True))
            yield replace(fit, intervals=intervals, findings=(findings.unbounded_finding(names),))
            return
        yield replace(fit, stage="Profiling each parameter")
        maximum = fit.log_likelihood
        other_peaks = [
            start
            for start in peaks.distinct()
            if start != best and peaks.objective_values[start] > maximum - SIMILAR_PEAK_GAP
        ]
        profiles = Profiles(runner, z, axes, maximum, count, precise_count)
        profiles.walk_from_peaks(peaks, other_peaks, progress_to)
        clearly_higher = maximum + 1.5 * tolerance
        if profiles.highest()[1] < clearly_higher:
            profiles.restart(progress_to + 0.01)
        highest_point, highest_value = profiles.highest()
        sides = {name: profiles.sides(k) for k, name in enumerate(space.names)}
        value_to_beat = max(clearly_higher, highest_value)
        if higher := find_higher_point(runner, list(sides.values()), z, axes, count, value_to_beat):
            highest_point, axes, highest_value = higher
        still_rising = highest_value >= clearly_higher
        if not still_rising:
            break
        z, known_value = highest_point, highest_value
        best = _nearest_peak(peaks, z)
    runner.failure = search_failure
    if still_rising:
        profile_findings = [findings.STILL_RISING]
    else:
        profile_findings = list(findings.check_profiles(space, sides))
    all_findings = (
        *profile_findings,
        *findings.check_other_peaks(space, peaks, other_peaks, z),
        *findings.check_starts(peaks),
        *findings.check_likelihood_noise(count, variance, _MAX_VARIANCE),
    )
    notes = (*fit.notes, *findings.notes_on_starts(peaks))
    yield replace(_with_profiles(fit, space, sides), findings=all_findings, notes=notes)


def _nearest_peak(peaks: Peaks, z: Floats) -> int:
    """Find the local maximum nearest to the point z, and return the index of its best search.

    `peaks` holds the end point of each search of a multi-start optimisation.
    """
    return min(peaks.distinct(), key=lambda start: float(np.linalg.norm(peaks.points[start] - z)))


def _with_profiles(
    fit: Fit, space: Space, sides: dict[str, tuple[ProfileSide, ProfileSide]]
) -> Fit:
    """Return the fit with each parameter's profile likelihood and 95% interval added.

    `sides` maps each name to its profile below and above the estimate, in the unconstrained
    coordinates of `space`. They are converted to parameter values.
    """
    intervals, profiles = {}, {}
    for transform, (name, (down, up)) in zip(space.transforms, sides.items(), strict=True):
        intervals[name] = (
            transform.low if np.isinf(down.end) else transform.value(down.end),
            transform.high if np.isinf(up.end) else transform.value(up.end),
        )
        points = np.concatenate([down.points[:0:-1], up.points])
        log_likelihoods = np.append(down.log_likelihoods[:0:-1], up.log_likelihoods)
        profiles[name] = space.table(points)[name], log_likelihoods
    return replace(fit, intervals=intervals, profiles=profiles)


def _unbounded_parameters(runner: JobRunner, z: Floats, count: int | None) -> tuple[str, ...]:
    """Return the names of the parameters in which the likelihood grows without limit, if any.

    That happens when the model at z fits the data with no noise at all. The test: a tiny change in
    the data makes the log-likelihood collapse at z, but not with those parameters reset to their
    starting values.
    """
    moves = z - runner.space.start
    limits = [
        transform.high if move > 0 else transform.low
        for transform, move in zip(runner.space.transforms, moves, strict=True)
    ]
    # A noise that is held above 0 by its bound leaves the likelihood bounded.
    diverged = (np.abs(moves) > _DIVERGED_DISTANCE) & np.isin(limits, (0, -math.inf, math.inf))
    if not diverged.any():
        return ()
    reset = np.where(diverged, runner.space.start, z)
    jobs = [{"z": point, "count": count} for point in (z, reset)]
    at_estimate, at_reset = runner.run_round(_drop_when_nudged, jobs, 0)
    if not (at_estimate["drop"] > _NOISE_FREE_DROP and abs(at_reset["drop"]) < _NEGLIGIBLE_DROP):
        return ()
    return tuple(np.array(runner.space.names)[diverged].tolist())


@job("_fall_when_nudged", drop="fall")
def _drop_when_nudged(
    likelihood: Likelihood, rng: Rng, z: Floats, count: int | None
) -> dict[str, Any]:
    """Return {"drop": the fall in the log-likelihood at z when tiny noise is added to the data}.

    z is a vector of the parameters in unconstrained coordinates. `count` is the number of particles
    in each filter, or None for the exact likelihood.
    """
    y = np.ma.masked_invalid(likelihood.observations)
    spread, largest = y.std(axis=0).filled(0), abs(y).max(axis=0).filled(0)
    largest = np.where(largest > 0, largest, 1)
    size = np.maximum(_NUDGE_BY_SPREAD * spread, _NUDGE_BY_SIZE * largest)
    is_constant = (y.ptp(axis=0).filled(1) == 0) & (y.count(axis=0) > 2)
    size = np.where(is_constant, _NUDGE_IF_CONSTANT * largest, size)
    nudged = likelihood.with_observations(likelihood.observations + size * rng.random(y.shape))
    seed = new_seed(rng)
    before, after = (
        it.estimate(z, count, seed) if count else it.exact(z) for it in (likelihood, nudged)
    )
    return {"drop": before - after}


@job("_polish", precise_count="finer")
def _refine_maximum(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    axes: Floats,
    count: int | None,
    precise_count: int,
    spread: float = _SPREAD,
) -> dict[str, Any]:
    """Continue maximising the likelihood from z, and return the new `z` and `axes` in a dictionary.

    `axes` is a square root of the inverse negative Hessian of the objective. If `count` is None,
    L-BFGS maximises the exact likelihood. Otherwise Newton steps use filters of `count` particles,
    and the last few use `precise_count`, with trial points whose standard deviation is `spread` in
    units of the axes.
    """
    objective = likelihood.objective(count, rng)
    if count is None:
        return {"z": maximise_smooth(objective, z, axes), "axes": axes}
    z, axes, _ = maximise_noisy(objective, z, axes, rng, max_steps=4)
    # Noise and an asymmetric peak both bias the result, so use more particles and nearer points.
    objective = likelihood.objective(precise_count, rng)
    ends = []
    for _ in range(3):
        z = maximise_noisy(objective, z, axes, rng, max_steps=1, effort=2, spread=spread).z
        ends.append(z)
    return {"z": np.mean(ends, axis=0), "axes": axes}
