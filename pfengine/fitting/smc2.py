"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013), in independent populations.

A seed names a filter's whole run, so a member of a population is just a point and a seed: its
particles are made again when they are needed, in one compiled call. Time is continuous here. At
s = 2.3 two observations are in, and the third has the power 0.3, so no one of them can collapse
the weights, however vague the prior.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError
from pfengine.fitting import findings
from pfengine.fitting.averages import log_mean
from pfengine.fitting.climbing import Plan, choose_particles, find_peaks, systematic
from pfengine.fitting.evidence import with_checked_evidence
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.pmmh import VARIANCE
from pfengine.fitting.proposals import Proposal, accepts, root, shape_of
from pfengine.fitting.result import LEVELS, Fit
from pfengine.fitting.stages import scored, shown_climbing, with_draws
from pfengine.fitting.work import Work

_MEMBERS = 200
_MOST_SWEEPS = 10
_MOVED = 0.75  # the share of members that must have moved before the next observation
_MOST_STAGES = 100  # for one observation


def smc2(work: Work, plan: Plan, fit: Fit) -> Iterator[Fit]:
    # The peak serves only to choose N. The populations start from the prior.
    count, space, steps = plan.particles, work.space, work.likelihood.steps
    if count is None:
        search = find_peaks(work, replace(plan, chains=min(plan.chains, 2)), 0.08)
        peaks = (yield from shown_climbing(work, fit, search))[1]
        count = choose_particles(work, plan, peaks.points[peaks.best], VARIANCE, 0.1)[0]
    rng, size = np.random.default_rng([work.seed, 2]), plan.draws or _MEMBERS
    points = np.array([space.draw(size, rng) for _ in range(plan.chains)])
    seeds = np.floor(rng.random(points.shape[:2]) * 2**52)
    times, totals, moved = np.zeros((3, plan.chains))
    evidence = np.full((plan.chains, steps), np.nan)
    quantiles = np.full((plan.chains, steps, len(LEVELS), len(space)), np.nan)
    fit, stages = replace(fit, particles=count), np.zeros(steps + 1, int)
    while len(going := np.flatnonzero(times < steps)):
        jobs = [
            {"points": points[c], "seeds": seeds[c], "s": times[c], "count": count} for c in going
        ]
        found = work.round(_stage, jobs, 0.1 + 0.8 * min(1.3 * times.mean() / steps, 1) ** 0.7)
        for c, it in zip(going, found, strict=True):
            if it["gain"] == -math.inf:
                raise FilterError(
                    f"The observation at t = {int(it['s'])} is impossible under every draw from "
                    f"the priors. {work.failure or 'Check them, or use more particles.'}"
                )
            rows = slice(int(times[c]), int(it["s"]))
            evidence[c, rows] = totals[c] + it["evidence"]
            quantiles[c, rows] = it["quantiles"].reshape(-1, *quantiles.shape[2:])
            points[c], seeds[c], times[c], moved[c] = (
                it[k] for k in ("points", "seeds", "s", "moved")
            )
            totals[c] += it["gain"]
        stages[t := int(times.min())] += 1
        if stages[t] > _MOST_STAGES:
            raise FilterError(
                f"The posterior cannot take in the observation at t = {t}: it is too far from all "
                "that the priors and the earlier data allow. Check it, and the priors."
            )
        fit = replace(
            with_draws(fit, space.table(points)),
            cumulative_log_evidence=evidence.copy(),
            quantiles=_pooled(work, quantiles),
        )
        yield replace(fit, stage=f"Taking in the data: {t} of {steps} steps")
    fit = with_checked_evidence(work, fit, points, count, 0.97)
    z = space.point(fit.estimate)
    variance = choose_particles(work, replace(plan, particles=count), z, 0, 0.98)[1]
    fit = scored(work, fit, z, plan, 1.0)
    said = (
        *fit.findings,
        *findings.of_populations(fit, moved),
        *findings.of_posterior(space, fit),
        *findings.of_noise(count, variance, 4),
    )
    yield replace(fit, findings=said)


def _pooled(work: Work, quantiles: Floats) -> dict[str, Floats]:
    """Averaged over the populations, for the steps that all of them have taken."""
    mean = quantiles.mean(axis=0)
    return work.space.table(mean[~np.isnan(mean[:, 0, 0])])


def _at(curves: Floats, s: float) -> Floats:
    """The tempered log-likelihood, from that of each whole number of observations."""
    whole, power = int(s), s % 1
    if not power:
        return curves[..., whole]
    return (1 - power) * curves[..., whole] + power * curves[..., whole + 1]


def _healthy(logs: Floats, share: float = 0.5) -> Any:
    """Whether the ESS of each column is at least this share of the members."""
    weights = np.exp(logs - logs.max(axis=0))
    return weights.sum(axis=0) ** 2 >= share * len(logs) * (weights**2).sum(axis=0)


def _stage(
    likelihood: Likelihood, rng: Rng, points: Floats, seeds: Floats, s: float, count: int
) -> dict[str, Any]:
    """Take in data until the ESS has halved, then resample and move the members."""
    first, horizon = int(s), int(s)
    while True:
        horizon = min(2 * horizon + 4, likelihood.steps)
        members = zip(points, seeds, strict=True)
        curves = np.array([likelihood.curve(z, count, int(k), horizon) for z, k in members])
        before = _at(curves, s)
        ahead = curves[:, first + 1 :] - before[:, None]
        if not (fine := _healthy(ahead)).all() or horizon == likelihood.steps:
            break
    end: float = horizon if fine.all() else first + int(fine.argmin())
    if not fine.all():
        end = _part_of_a_step(curves, before, max(end, s))
    logs, passed = _at(curves, end) - before, ahead.T[: int(end) - first]
    if (gain := log_mean(logs)) == -math.inf:
        return {"gain": gain, "s": math.ceil(end) - 1}
    found = {
        "s": end,
        "gain": gain,
        "evidence": [log_mean(column) for column in passed],
        "quantiles": [
            np.quantile(points, LEVELS, 0, method="inverted_cdf", weights=np.exp(it - it.max()))
            for it in passed
        ],
    }
    centre, covariance = shape_of(points, np.exp(logs - logs.max()))
    # A little of the spread before, in case only a few members were possible.
    proposal = Proposal(centre, root(covariance + 0.01 * shape_of(points)[1]))
    chosen = systematic(logs, rng)
    points, seeds, scores = points[chosen], seeds[chosen], _at(curves, end)[chosen]
    moved = _move(likelihood, rng, proposal, (points, seeds, scores), end, count)
    return found | {"points": points, "seeds": seeds, "moved": moved}


def _part_of_a_step(curves: Floats, before: Floats, s: float) -> float:
    """The furthest time in this step at which the members that are still possible are healthy."""
    low, high = s, math.floor(s) + 1.0
    alive = np.isfinite(curves[:, int(high)])
    curves, before = curves[alive], before[alive]
    if not alive.any() or _healthy(_at(curves, high) - before):
        return high
    for _ in range(40):
        between = (low + high) / 2
        low, high = (between, high) if _healthy(_at(curves, between) - before) else (low, between)
    return high


def _move(
    likelihood: Likelihood,
    rng: Rng,
    proposal: Proposal,
    members: tuple[Floats, Floats, Floats],
    s: float,
    count: int,
) -> float:
    """Sweeps of PMMH over the members, in place. Returns the share that moved."""
    (points, seeds, scores), log_prior = members, likelihood.space.log_prior
    priors, moved = [log_prior(z) for z in points], np.zeros(len(points), bool)
    for sweep in range(_MOST_SWEEPS):
        for i, z in enumerate(points):
            (new, correction), seed = proposal.draw(z, sweep % 3 != 2, rng), new_seed(rng)
            if (prior := log_prior(new)) > -math.inf:
                score = float(_at(likelihood.curve(new, count, seed, math.ceil(s)), s))
                if accepts(score + prior - scores[i] - priors[i] + correction, rng):
                    points[i], seeds[i], scores[i], priors[i] = new, seed, score, prior
                    moved[i] = True
        if moved.mean() >= (0.9 if s == likelihood.steps else _MOVED):
            break
    return float(moved.mean())
