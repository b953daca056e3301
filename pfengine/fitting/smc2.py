"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013), in independent populations.

A seed determines a filter's whole run, so a parameter particle is just a point and a seed: its
state particles are computed again when they are needed. Observations are tempered in, so that none
can collapse the weights, however vague the prior. At the tempering time s = 2.3, two observations
have been included and the third has the power 0.3.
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
from pfengine.fitting.evidence import with_checked_evidence
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.multistart import find_peaks
from pfengine.fitting.options import FitOptions
from pfengine.fitting.particle_count import choose_particles
from pfengine.fitting.pmmh import MAX_VARIANCE, TARGET_VARIANCE
from pfengine.fitting.proposals import (
    Proposal,
    accepts,
    cholesky_factor,
    mean_and_covariance,
    systematic_ancestors,
)
from pfengine.fitting.result import LEVELS, Fit
from pfengine.fitting.runner import JobRunner, job
from pfengine.fitting.stages import with_draws, with_log_likelihood, yield_search_progress

_POPULATION_SIZE = 200
_MOST_SWEEPS = 10
# The share of parameter particles that must move in a rejuvenation, and in the final one.
_MOVED, _MOVED_AT_END = 0.75, 0.9
_MOST_STAGES = 100  # of tempering, for one observation


def smc2(runner: JobRunner, options: FitOptions, fit: Fit) -> Iterator[Fit]:
    """Sample the posterior by SMC², and yield an updated copy of `fit` after each resample-move.

    `options.chains` independent sets of parameter particles start from the prior. Unless N is
    given, a likelihood maximisation comes first to choose it, and its progress is yielded too. The
    last fit yielded has the draws, any findings, and the marginal likelihood as checked by
    importance sampling.
    """
    # The peak serves only to choose N. The populations start from the prior.
    count, space, steps = options.particles, runner.space, runner.likelihood.steps
    if count is None:
        search = find_peaks(runner, replace(options, chains=min(options.chains, 2)), 0.08)
        peaks = (yield from yield_search_progress(runner, fit, search))[1]
        count = choose_particles(runner, options, peaks.points[peaks.best], TARGET_VARIANCE, 0.1)[0]
    rng, size = np.random.default_rng([runner.seed, 2]), options.draws or _POPULATION_SIZE
    points = np.array([space.draw(size, rng) for _ in range(options.chains)])
    seeds = np.floor(rng.random(points.shape[:2]) * 2**52)
    times, log_evidences, moved = np.zeros((3, options.chains))
    evidence = np.full((options.chains, steps), np.nan)
    quantiles = np.full((options.chains, steps, len(LEVELS), len(space)), np.nan)
    fit, stages = replace(fit, particles=count), np.zeros(steps + 1, int)
    while len(unfinished := np.flatnonzero(times < steps)):
        jobs = [
            {"points": points[c], "seeds": seeds[c], "s": times[c], "count": count}
            for c in unfinished
        ]
        results = runner.run_round(
            _reweight_resample_move, jobs, 0.1 + 0.8 * min(1.3 * times.mean() / steps, 1) ** 0.7
        )
        for c, result in zip(unfinished, results, strict=True):
            if result["log_increment"] == -math.inf:
                raise FilterError(
                    f"The observation at t = {int(result['s'])} is impossible under every draw "
                    f"from the priors. {runner.failure or 'Check them, or use more particles.'}"
                )
            rows = slice(int(times[c]), int(result["s"]))
            evidence[c, rows] = log_evidences[c] + result["evidence"]
            quantiles[c, rows] = result["quantiles"].reshape(-1, *quantiles.shape[2:])
            points[c], seeds[c] = result["points"], result["seeds"]
            times[c], moved[c] = result["s"], result["moved"]
            log_evidences[c] += result["log_increment"]
        t = int(times.min())
        stages[t] += 1
        if stages[t] > _MOST_STAGES:
            raise FilterError(
                f"The posterior cannot take in the observation at t = {t}: it is too far from all "
                "that the priors and the earlier data allow. Check it, and the priors."
            )
        fit = replace(
            with_draws(fit, space.table(points)),
            cumulative_log_evidence=evidence.copy(),
            quantiles=_pooled_quantiles(runner, quantiles),
        )
        yield replace(fit, stage=f"Taking in the data: {t} of {steps} steps")
    fit = with_checked_evidence(runner, fit, points, count, 0.97)
    z = space.point(fit.estimate)
    variance = choose_particles(runner, replace(options, particles=count), z, 0, 0.98)[1]
    fit = with_log_likelihood(runner, fit, z, options, 1.0)
    all_findings = (
        *fit.findings,
        *findings.check_populations(fit, moved),
        *findings.check_posterior(space, fit),
        *findings.check_likelihood_noise(count, variance, MAX_VARIANCE),
    )
    yield replace(fit, findings=all_findings)


def _pooled_quantiles(runner: JobRunner, quantiles: Floats) -> dict[str, Floats]:
    """Return each parameter's posterior quantiles over time, averaged over independent SMC² runs.

    `quantiles` has shape (runs, steps, levels, parameters), in unconstrained coordinates, with NaN
    at steps that a run has not reached. Those steps are left out, and the means are converted to
    parameter values.
    """
    mean = quantiles.mean(axis=0)
    return runner.space.table(mean[~np.isnan(mean[:, 0, 0])])


def _tempered_log_likelihood(cumulative: Floats, s: float) -> Floats:
    """Return the log-likelihood at tempering time s, by linear interpolation between whole steps.

    `cumulative[..., t]` is the log-likelihood of the first t observations. At s = t + f, the first
    t observations count in full, and the likelihood of the next has the power f.
    """
    whole, power = int(s), s % 1
    if not power:
        return cumulative[..., whole]
    return (1 - power) * cumulative[..., whole] + power * cumulative[..., whole + 1]


def _has_enough_ess(log_weights: Floats, share: float = 0.5) -> Any:
    """Return, for each column of log weights, whether the ESS is at least `share` of the rows."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return weights.sum(axis=0) ** 2 >= share * len(log_weights) * (weights**2).sum(axis=0)


@job("_stage", log_increment="gain")
def _reweight_resample_move(
    likelihood: Likelihood, rng: Rng, points: Floats, seeds: Floats, s: float, count: int
) -> dict[str, Any]:
    """Advance one SMC² population from tempering time s until its ESS halves, then resample-move.

    At tempering time s = t + f, the first t observations count in full, and the likelihood of the
    next has the power f. `points` holds the parameter particles, and `seeds` the seed of each one's
    filter of `count` particles. Return the new `s`, `points` and `seeds`, the share of points that
    `moved`, and the `log_increment` of the evidence. For each whole step that was passed,
    `evidence` holds the increment so far and `quantiles` describes the posterior. If every weight
    is zero, only `s` and a `log_increment` of -inf are returned.
    """
    first, horizon = int(s), int(s)
    while True:
        horizon = min(2 * horizon + 4, likelihood.steps)
        members = zip(points, seeds, strict=True)
        cumulative = np.array(
            [likelihood.cumulative_estimates(z, count, int(seed), horizon) for z, seed in members]
        )
        before = _tempered_log_likelihood(cumulative, s)
        later_log_weights = cumulative[:, first + 1 :] - before[:, None]
        enough_ess = _has_enough_ess(later_log_weights)
        if not enough_ess.all() or horizon == likelihood.steps:
            break
    end: float = horizon if enough_ess.all() else first + int(enough_ess.argmin())
    if not enough_ess.all():
        end = _next_tempering_time(cumulative, before, max(end, s))
    log_weights = _tempered_log_likelihood(cumulative, end) - before
    passed = later_log_weights.T[: int(end) - first]
    log_increment = log_mean(log_weights)
    if log_increment == -math.inf:
        return {"log_increment": log_increment, "s": math.ceil(end) - 1}
    result = {
        "s": end,
        "log_increment": log_increment,
        "evidence": [log_mean(column) for column in passed],
        "quantiles": [
            np.quantile(
                points, LEVELS, 0, method="inverted_cdf", weights=np.exp(column - column.max())
            )
            for column in passed
        ],
    }
    centre, covariance = mean_and_covariance(points, np.exp(log_weights - log_weights.max()))
    # Add a little of the unweighted covariance, in case only a few weights are positive.
    proposal = Proposal(centre, cholesky_factor(covariance + 0.01 * mean_and_covariance(points)[1]))
    ancestors = systematic_ancestors(log_weights, rng)
    points, seeds = points[ancestors], seeds[ancestors]
    log_likelihoods = _tempered_log_likelihood(cumulative, end)[ancestors]
    moved = _rejuvenate(likelihood, rng, proposal, (points, seeds, log_likelihoods), end, count)
    return result | {"points": points, "seeds": seeds, "moved": moved}


def _next_tempering_time(cumulative: Floats, before: Floats, s: float) -> float:
    """Return the tempering time between s and the next whole step at which the ESS falls to half.

    At tempering time s = t + f, the first t observations count in full, and the likelihood of the
    next has the power f. `cumulative[i, t]` is parameter particle i's log-likelihood of the first t
    observations. `before` holds the log-likelihoods when the weights were last equal. Parameter
    particles under which the next observation is impossible are left out of the ESS. If the ESS
    stays above half, return the next whole step.
    """
    low, high = s, math.floor(s) + 1.0
    alive = np.isfinite(cumulative[:, int(high)])
    cumulative, before = cumulative[alive], before[alive]
    if not alive.any() or _has_enough_ess(_tempered_log_likelihood(cumulative, high) - before):
        return high
    for _ in range(40):
        between = (low + high) / 2
        if _has_enough_ess(_tempered_log_likelihood(cumulative, between) - before):
            low = between
        else:
            high = between
    return high


def _rejuvenate(
    likelihood: Likelihood,
    rng: Rng,
    proposal: Proposal,
    population: tuple[Floats, Floats, Floats],
    s: float,
    count: int,
) -> float:
    """Move the parameter particles in place by PMMH sweeps, and return the share that moved.

    `population` holds their points, filter seeds and log-likelihoods at the tempering time s. At
    tempering time s = t + f, the first t observations count in full, and the likelihood of the next
    has the power f. `count` is the number of particles in each filter.
    """
    points, seeds, log_likelihoods = population
    log_priors = [likelihood.space.log_prior(z) for z in points]
    moved = np.zeros(len(points), bool)
    for sweep in range(_MOST_SWEEPS):
        independent = sweep % 3 != 2  # every third sweep is a random walk
        for i, z in enumerate(points):
            new_z, correction = proposal.draw(z, independent, rng)
            seed = new_seed(rng)
            log_prior = likelihood.space.log_prior(new_z)
            if log_prior == -math.inf:
                continue
            cumulative = likelihood.cumulative_estimates(new_z, count, seed, math.ceil(s))
            log_likelihood = float(_tempered_log_likelihood(cumulative, s))
            log_ratio = log_likelihood + log_prior - log_likelihoods[i] - log_priors[i] + correction
            if accepts(log_ratio, rng):
                points[i], seeds[i], moved[i] = new_z, seed, True
                log_likelihoods[i], log_priors[i] = log_likelihood, log_prior
        if moved.mean() >= (_MOVED_AT_END if s == likelihood.steps else _MOVED):
            break
    return float(moved.mean())
