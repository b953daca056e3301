"""Maximum likelihood: climb from several starts, polish the best, and profile each parameter."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting import findings
from pfengine.fitting.climbing import Plan, choose_particles, find_peaks
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.peaks import SIMILAR_HEIGHT, Peaks
from pfengine.fitting.profiles import Profiles, Side
from pfengine.fitting.result import Fit
from pfengine.fitting.space import Space
from pfengine.fitting.stages import scored, shown_climbing
from pfengine.fitting.surface import climb, maximise
from pfengine.fitting.work import Work

_VARIANCE = 0.3  # of one filter's log-likelihood, for the last steps and the profiles
_RAN_AWAY = 6.0  # from the start, in the search space: a factor of 400 for a scale
# A change in the data that is far below any measurement's noise and far above rounding: as shares
# of their standard deviation, and of their largest size.
_NUDGE_BY_SPREAD, _NUDGE_BY_SIZE = 1e-7, 1e-13
_NUDGE_IF_CONSTANT = 0.01  # of their size; a particle filter's search stops well short of rounding


def mle(work: Work, plan: Plan, fit: Fit) -> Iterator[Fit]:
    space = work.space
    fit, peaks = yield from shown_climbing(work, fit, find_peaks(work, plan, 0.4))
    start = peaks.best  # the one whose peak is being profiled
    z, axes, count, variance = peaks.points[start], peaks.axes[start], None, 0.0
    if not plan.exact:
        count, variance = choose_particles(work, plan, z, _VARIANCE, 0.45)
    finer, slack = plan.finer(count or 1), 0.01 + math.sqrt(min(variance, 4))
    failure = work.failure  # a profile goes to extremes on purpose
    for until in (0.85, 0.94, 0.98):
        job = {"z": z, "axes": axes, "count": count, "finer": finer}
        peak = work.round(_polish, [job], 0.5)[0]
        z, axes = peak["z"], peak["axes"]
        fit = scored(work, replace(fit, particles=count), z, plan, 0.55)
        if names := _unbounded_in(work, z, count):
            work.failure = failure
            ranges = {k: (it.low, it.high) for k, it in zip(space.names, space.axes, strict=True)}
            yield replace(fit, intervals=ranges, findings=(findings.unbounded(names),))
            return
        yield replace(fit, stage="Profiling each parameter")
        top = fit.log_likelihood
        others = [it for it in peaks.distinct() if it != start]
        others = [it for it in others if peaks.heights[it] > top - SIMILAR_HEIGHT]
        profiles = Profiles(work, z, axes, top, count, finer)
        profiles.walk_from_peaks(peaks, others, until)
        if profiles.highest()[1] < top + 1.5 * slack:
            profiles.restart(until + 0.01)
        if not (rising := profiles.highest()[1] >= top + 1.5 * slack):
            break
        z = profiles.highest()[0]  # the peak was not the peak
        start = _nearest(peaks, z)
    work.failure = failure
    pairs = {name: profiles.sides(k) for k, name in enumerate(space.names)}
    said = (
        *([findings.STILL_RISING] if rising else findings.of_profiles(space, pairs, slack)),
        *findings.of_other_peaks(space, peaks, others, z),
        *findings.of_starts(peaks),
        *findings.of_noise(count, variance, 2),
    )
    notes = (*fit.notes, *findings.notes_on_starts(peaks))
    yield replace(_with_profiles(fit, space, pairs), findings=said, notes=notes)


def _nearest(peaks: Peaks, z: Floats) -> int:
    """Return the highest start on the peak that is nearest to z."""
    return min(peaks.distinct(), key=lambda it: float(np.linalg.norm(peaks.points[it] - z)))


def _with_profiles(fit: Fit, space: Space, pairs: dict[str, tuple[Side, Side]]) -> Fit:
    intervals, profiles = {}, {}
    for axis, (name, (down, up)) in zip(space.axes, pairs.items(), strict=True):
        intervals[name] = (
            axis.low if np.isinf(down.end) else axis.value(down.end),
            axis.high if np.isinf(up.end) else axis.value(up.end),
        )
        points = np.concatenate([down.points[:0:-1], up.points])
        profiles[name] = space.table(points)[name], np.append(down.heights[:0:-1], up.heights)
    return replace(fit, intervals=intervals, profiles=profiles)


def _unbounded_in(work: Work, z: Floats, count: int | None) -> tuple[str, ...]:
    """Return the parameters that ran away, if the model at z fits data with no noise at all.

    Such a likelihood has no maximum, though rounding may make it seem to. It collapses when the
    data are nudged, which it does not with those parameters back at their starting values.
    """
    moves = z - work.space.start
    limits = [
        it.high if move > 0 else it.low for it, move in zip(work.space.axes, moves, strict=True)
    ]
    # A noise that is held above 0 by its bound leaves the likelihood bounded.
    ran_away = (np.abs(moves) > _RAN_AWAY) & np.isin(limits, (0, -math.inf, math.inf))
    if not ran_away.any():
        return ()
    jobs = [{"z": it, "count": count} for it in (z, np.where(ran_away, work.space.start, z))]
    at_estimate, at_start = (float(it["fall"]) for it in work.round(_fall_when_nudged, jobs, 0))
    if not (at_estimate > 10 and abs(at_start) < 1):
        return ()
    return tuple(np.array(work.space.names)[ran_away].tolist())


def _fall_when_nudged(
    likelihood: Likelihood, rng: Rng, z: Floats, count: int | None
) -> dict[str, Any]:
    """Return how far the log-likelihood at z falls when the data change very slightly."""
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
    return {"fall": before - after}


def _polish(
    likelihood: Likelihood, rng: Rng, z: Floats, axes: Floats, count: int | None, finer: int
) -> dict[str, Any]:
    height = likelihood.target(count, rng)
    if count is None:
        return {"z": maximise(height, z, axes), "axes": axes}
    z, axes, _ = climb(height, z, axes, rng, 4)
    # More particles and nearer points, since the noise and a lopsided peak both draw it aside.
    height, ends = likelihood.target(finer, rng), []
    for _ in range(3):
        ends.append(z := climb(height, z, axes, rng, 1, effort=2, spread=0.5).z)
    return {"z": np.mean(ends, axis=0), "axes": axes}
