"""Particle marginal Metropolis-Hastings, PMMH (Andrieu, Doucet and Holenstein 2010)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.fitting import findings
from pfengine.fitting.likelihood import Likelihood, Rng, new_seed
from pfengine.fitting.multistart import find_peaks
from pfengine.fitting.options import FitOptions
from pfengine.fitting.particle_count import choose_particles
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.proposals import Proposal, accepts, cholesky_factor, mean_and_covariance
from pfengine.fitting.result import Fit
from pfengine.fitting.runner import JobRunner, job
from pfengine.fitting.stages import with_draws, with_log_likelihood, yield_search_progress

# Of the log-likelihood estimate. From 1 to 1.7 is the most efficient (Doucet et al. 2015).
TARGET_VARIANCE = 1.0
MAX_VARIANCE = 4  # above this, the fit gets the "noisy" finding
_LEAST_JOB_LENGTH = 100  # iterations of a chain
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 5000  # in a chain, when the caller gives no number
_EXTRA_DRAWS = 500  # added to each chain while the chains have not converged
_TARGET_ACCEPTANCE = 0.15  # of the random walk, during warm-up
_OVERDISPERSION = 1.5  # of the chains' first points, so that R-hat can detect poor mixing


def pmmh(runner: JobRunner, options: FitOptions, fit: Fit) -> Iterator[Fit]:
    """Sample the posterior by PMMH, and yield updated copies of `fit` as the chains grow.

    The chains start near the maxima that a multi-start search finds. The last fit yielded has all
    the draws, and any findings about their reliability.
    """
    space, warm_up = runner.space, options.warm_up
    fit, peaks = yield from yield_search_progress(runner, fit, find_peaks(runner, options, 0.15))
    centre, axes = peaks.points[peaks.best], peaks.axes[peaks.best]
    count, variance = choose_particles(runner, options, centre, TARGET_VARIANCE, 0.17)
    peak_covariance, step_scale = axes @ axes.T, 1.0
    # A chain's state is its point, followed by the log-likelihood estimate there.
    states = _initial_states(peaks, runner.seed)
    chains = np.empty((len(states), 0, len(space) + 1))
    traces = dict.fromkeys(space.names, chains[..., 0])
    done, wanted = 0, warm_up + (options.draws or _FEWEST_DRAWS)
    while done < wanted:
        phase_end = warm_up if done < warm_up else wanted
        length = min(max(_LEAST_JOB_LENGTH, done // 10), phase_end - done)
        shared = {"centre": centre, "axes": axes, "step_scale": step_scale, "count": count}
        jobs = [
            shared | {"z": state[:-1], "log_likelihood": state[-1], "length": length}
            for state in states
        ]
        done += length
        results = runner.run_round(_extend_chain, jobs, 0.17 + 0.8 * done / wanted)
        new_rows = np.array([result["chain"] for result in results])
        chains = np.concatenate([chains, new_rows], axis=1)
        states = chains[:, -1].copy()
        new_values = space.table(new_rows[..., :-1])
        traces = {name: np.hstack([traces[name], new_values[name]]) for name in space.names}
        fit = replace(fit, traces=traces, heights=chains[..., -1], particles=count)
        if done <= warm_up:
            recent = chains[:, done // 3 :, :-1].reshape(-1, len(space))
            centre, axes = _adapted_shape(recent, peak_covariance)
            acceptance = np.mean([result["walk_acceptance"] for result in results])
            step_scale = _adapted_step_scale(step_scale, float(acceptance))
            median = np.median(recent, axis=0)
            fit = replace(fit, warm_up=done, estimate=space.values(median))
            yield replace(fit, stage="Warming up")
            if done == warm_up and not options.particles:  # the chains may have left the peak
                count, variance = choose_particles(runner, options, median, TARGET_VARIANCE, 0)
            continue
        fit = with_draws(fit, {name: trace[:, warm_up:] for name, trace in traces.items()})
        if done == wanted and not options.draws and not findings.has_converged(fit):
            wanted = min(wanted + _EXTRA_DRAWS, warm_up + _MOST_DRAWS)
        yield replace(fit, stage="Sampling")
    fit = with_log_likelihood(runner, fit, space.point(fit.estimate), options, 1.0)
    all_findings = (
        *findings.check_chains(fit),
        *findings.check_posterior(space, fit),
        *findings.check_likelihood_noise(count, variance, MAX_VARIANCE),
    )
    yield replace(fit, findings=all_findings)


def _initial_states(peaks: Peaks, seed: int) -> Floats:
    """Return the starting state of each PMMH chain as a row: a parameter point, then NaN.

    Chain i starts at a random point near the local maximum that search i of `peaks` reached, or
    near the best one if that search failed. The NaN marks a log-likelihood that is not yet
    estimated.
    """
    succeeded = np.isfinite(peaks.objective_values)[:, None]
    centres = np.where(succeeded, peaks.points[peaks.best_on_peak], peaks.points[peaks.best])
    noise = np.random.default_rng([seed, 1]).standard_normal(centres.shape)
    points = centres + _OVERDISPERSION * noise @ peaks.axes[peaks.best].T
    return np.column_stack([points, np.full(len(points), np.nan)])


def _adapted_shape(draws: Floats, peak_covariance: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the covariance's Cholesky factor for PMMH proposals, from warm-up draws.

    `draws` has a parameter vector in each row. While few are distinct, their covariance is shrunk
    toward `peak_covariance`, the inverse negative Hessian at the posterior mode.
    """
    centre, covariance = mean_and_covariance(draws)
    distinct = len(np.unique(draws[:, 0]))
    shrinkage = 1 / (1 + distinct / (5 * len(centre)))
    return centre, cholesky_factor(shrinkage * peak_covariance + (1 - shrinkage) * covariance)


def _adapted_step_scale(step_scale: float, acceptance: float) -> float:
    """Return PMMH's random-walk step multiplier, adjusted toward an acceptance rate of 15%.

    `acceptance` is the rate that `step_scale` gave. The result is kept between 0.1 and 1.2.
    """
    adjusted = step_scale * (acceptance + 0.05) / (_TARGET_ACCEPTANCE + 0.05)
    return float(np.clip(adjusted, 0.1, 1.2))


@job("_chain", log_likelihood="score", step_scale="stride", walk_acceptance="walked")
def _extend_chain(
    likelihood: Likelihood,
    rng: Rng,
    z: Floats,
    log_likelihood: float,
    length: int,
    centre: Floats,
    axes: Floats,
    step_scale: float,
    count: int,
) -> dict[str, Any]:
    """Run `length` PMMH iterations from z, alternating random-walk and independent proposals.

    The independent proposal is a Student t at `centre` with Cholesky scale factor `axes`, and
    `step_scale` scales the random walk's steps of that shape. `count` is the number of particles in
    each filter. `log_likelihood` is the estimate with which z was accepted, or NaN for a new chain.
    Estimating it again would change the chain's target. Return the `chain`, each row a point and
    its log-likelihood, and the random walk's acceptance rate `walk_acceptance`.
    """
    proposal = Proposal(centre, axes, step_scale)
    if math.isnan(log_likelihood):
        log_likelihood = likelihood.estimate(z, count, new_seed(rng))
    log_prior = likelihood.space.log_prior(z)
    chain = np.empty((length, len(z) + 1))
    accepted_walks = 0
    for iteration, row in enumerate(chain):
        independent = iteration % 2 == 1
        new_z, correction = proposal.draw(z, independent, rng)
        new_log_prior = likelihood.space.log_prior(new_z)
        if new_log_prior > -math.inf:
            new_log_likelihood = likelihood.estimate(new_z, count, new_seed(rng))
            log_ratio = new_log_likelihood + new_log_prior - log_likelihood - log_prior + correction
            if accepts(log_ratio, rng):
                z, log_likelihood, log_prior = new_z, new_log_likelihood, new_log_prior
                accepted_walks += not independent
        row[:-1], row[-1] = z, log_likelihood
    return {"chain": chain, "walk_acceptance": accepted_walks / math.ceil(length / 2)}
