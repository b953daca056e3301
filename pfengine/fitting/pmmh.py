"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting import findings
from pfengine.fitting.climbing import Plan, choose_particles, find_peaks
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.proposals import Proposal, accepts, root, shape_of
from pfengine.fitting.result import Fit
from pfengine.fitting.stages import scored, shown_climbing, with_draws
from pfengine.fitting.work import Work

VARIANCE = 1.0  # of the log-likelihood: the best trade of time against sticking is 1 to 1.7
_ROUND = 100  # iterations of a chain in one job, at the least
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 5000  # in a chain, when the caller names no number
_ACCEPTANCE = 0.15  # that warm-up aims at for the random walk


def pmmh(work: Work, plan: Plan, fit: Fit) -> Iterator[Fit]:
    fit, peaks = yield from shown_climbing(work, fit, find_peaks(work, plan, 0.15))
    centre, axes = peaks.points[peaks.best], peaks.axes[peaks.best]
    count, variance = choose_particles(work, plan, centre, VARIANCE, 0.17)
    space, first_guess, stride = work.space, axes @ axes.T, 1.0
    # Chains begin at their own starts' peaks, and wider than the posterior, so that R-hat can tell.
    ends = np.where(np.isfinite(peaks.heights)[:, None], peaks.points[peaks.leaders], centre)
    scatter = np.random.default_rng([work.seed, 1]).standard_normal(ends.shape)
    latest = np.column_stack([ends + 1.5 * scatter @ axes.T, np.full(len(ends), np.nan)])
    chains, warm_up = np.empty((len(ends), 0, len(centre) + 1)), plan.warm_up
    traces = dict.fromkeys(space.names, chains[..., 0])
    wanted = warm_up + (plan.draws or _FEWEST_DRAWS)
    while (done := chains.shape[1]) < wanted:
        length = min(max(_ROUND, done // 10), (warm_up if done < warm_up else wanted) - done)
        shared = {"centre": centre, "axes": axes, "stride": stride, "count": count}
        jobs = [shared | {"z": it[:-1], "score": it[-1], "length": length} for it in latest]
        found = work.round(_chain, jobs, 0.17 + 0.8 * (done + length) / wanted)
        chains = np.concatenate([chains, new := np.array([it["chain"] for it in found])], axis=1)
        done, latest = done + length, chains[:, -1].copy()
        traces = {k: np.hstack([traces[k], it]) for k, it in space.table(new[..., :-1]).items()}
        fit = replace(fit, traces=traces, heights=chains[..., -1], particles=count)
        if done <= warm_up:
            recent = chains[:, done // 3 :, :-1].reshape(-1, len(centre))
            centre, covariance = shape_of(recent)
            trust = 1 / (1 + len(np.unique(recent[:, 0])) / (5 * len(centre)))
            axes = root(trust * first_guess + (1 - trust) * covariance)
            walked = np.mean([it["walked"] for it in found])
            stride = float(np.clip(stride * (walked + 0.05) / (_ACCEPTANCE + 0.05), 0.1, 1.2))
            values = space.values(middle := np.median(recent, axis=0))
            fit = replace(fit, warm_up=done, estimate=values)
            yield replace(fit, stage="Warming up")
            if done == warm_up and not plan.particles:  # the chains may have left the peak
                count, variance = choose_particles(work, plan, middle, VARIANCE, 0)
            continue
        fit = with_draws(fit, {name: it[:, warm_up:] for name, it in traces.items()})
        if done == wanted and not plan.draws and not findings.has_converged(fit):
            wanted = min(wanted + 500, warm_up + _MOST_DRAWS)
        yield replace(fit, stage="Sampling")
    fit = scored(work, fit, space.point(fit.estimate), plan, 1.0)
    said = (
        *findings.of_chains(fit),
        *findings.of_posterior(space, fit),
        *findings.of_noise(count, variance, 4),
    )
    yield replace(fit, findings=said)


def _chain(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    score: float,
    length: int,
    centre: Floats,
    axes: Floats,
    stride: float,
    count: int,
) -> dict[str, Any]:
    """`score` is the estimate at z that was accepted, and is never made afresh; NaN at first."""
    proposal, log_prior = Proposal(centre, axes, stride), likelihood.space.log_prior
    if math.isnan(score):
        score = likelihood.estimate(z, count, new_seed(rng))
    chain, prior, walked = np.empty((length, len(z) + 1)), log_prior(z), 0
    for k, row in enumerate(chain):
        new, correction = proposal.draw(z, k % 2 == 1, rng)
        if (new_prior := log_prior(new)) > -math.inf:
            new_score = likelihood.estimate(new, count, new_seed(rng))
            if accepts(new_score + new_prior - score - prior + correction, rng):
                z, score, prior, walked = new, new_score, new_prior, walked + (k % 2 == 0)
        row[:-1], row[-1] = z, score
    return {"chain": chain, "walked": walked / math.ceil(length / 2)}
