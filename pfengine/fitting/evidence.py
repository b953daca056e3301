"""A second estimate of SMC²'s evidence, by importance sampling from the fitted posterior.

Under a vague prior the populations lag behind the first posteriors, and all of them underestimate
the evidence alike, so their spread does not show the error. Importance sampling with an estimated
likelihood (IS²; Tran, Scharth, Pitt and Kohn 2013) never passes through those posteriors.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

from pfengine.arrays import Floats
from pfengine.fitting.averages import log_mean
from pfengine.fitting.likelihood import Likelihood, Rng
from pfengine.fitting.proposals import cholesky_factor, mean_and_covariance
from pfengine.fitting.result import Fit, FitFinding
from pfengine.fitting.runner import JobRunner, job
from pfengine.fitting.stages import with_draws

_FEWEST_DRAWS = 1000  # over all populations
_DEGREES_OF_FREEDOM = 4  # tails heavier than the posterior's keep the weights' variance finite
_LOCAL_COMPONENTS = 40
_MOST_ROUNDS = 3
_GOOD_ESS_SHARE = 0.1  # if ESS / draws is lower, the proposal is refitted for another round
_LARGE_GAP = 1.0  # in log evidence: SMC²'s estimate is distrusted if it is this much lower
_RELIABLE_ESS = 50  # below this, the weights' own variance is too rough to give an error
# Two estimates conflict if they differ by this many standard errors, and this many nats besides.
# The allowance is for the populations' error, which is itself estimated from only a few values.
_CONFLICT_ERRORS, _CONFLICT_NATS = 3.0, 0.2
# Beyond this coordinate a value may round onto its bound. A prior such as gamma(0.01, 100) has much
# of its mass out there, which the populations count and importance sampling cannot reach.
_EDGE = 30.0


def with_checked_evidence(
    runner: JobRunner, fit: Fit, points: Floats, count: int, progress_to: float
) -> Fit:
    """Return the SMC² fit with its evidence checked by importance sampling from its posterior.

    `points` holds the final parameter particles, with shape (populations, particles, parameters).
    `count` is the number of particles in each filter. If SMC²'s evidence was clearly too low, the
    fit's posterior draws are replaced by resampled importance draws. The fit's reported progress
    advances to the fraction `progress_to`. `reconcile_evidence` chooses which estimate is kept, and
    adds any warning.
    """
    populations, population_size, dimension = points.shape
    rng, posterior = np.random.default_rng([runner.seed, 3]), points.reshape(-1, dimension)
    sizes = {
        "draws": max(2 * population_size, math.ceil(_FEWEST_DRAWS / populations)),
        "count": count,
    }
    for _ in range(_MOST_ROUNDS):
        results = runner.run_round(
            _importance_sample, [sizes | {"posterior": posterior}] * populations, progress_to
        )
        log_weights = np.array([result["log_weights"] for result in results])
        sampled = np.concatenate([result["points"] for result in results])
        if np.isneginf(log_weights).all():
            return _with_evidence_finding(
                fit, "Importance sampling could not check the evidence: no draw fitted."
            )
        if _ess(log_weights) >= _GOOD_ESS_SHARE * log_weights.size:
            break
        # The next proposal is fitted to these draws. The cap stops a few weights dominating.
        logs = log_weights.ravel()
        cap = np.sort(logs[np.isfinite(logs)])[-_RELIABLE_ESS:][0]
        posterior = rng.choice(sampled, len(posterior), p=softmax(np.minimum(logs, cap)))
    checked, fell_behind = reconcile_evidence(fit, log_weights, bool(np.abs(points).max() > _EDGE))
    if fell_behind:  # SMC²'s posterior draws are then as unreliable as its evidence
        draws = rng.choice(sampled, (populations, population_size), p=softmax(log_weights.ravel()))
        return with_draws(checked, runner.space.table(draws))
    return checked


def reconcile_evidence(fit: Fit, log_weights: Floats, at_edge: bool = False) -> tuple[Fit, bool]:
    """Choose between the log evidence of SMC² in `fit` and that from importance sampling.

    Return the updated fit, and whether SMC²'s estimate was clearly too low. `log_weights` holds the
    log importance weights, with a row for each independent SMC² run. SMC²'s estimate is kept, with
    a standard error that covers the gap, if those weights have a low ESS or give a clearly lower
    value. If the two agree, it is kept if it is the more precise, or if `at_edge` says that some
    parameter particles are too near a bound for importance sampling to reach. A low ESS or a
    disagreement adds a finding.
    """
    assert fit.cumulative_log_evidence is not None
    sequential, sequential_error = fit.log_evidence, float(np.nan_to_num(fit.log_evidence_se))
    sampled, ess = log_mean(log_weights.ravel()), _ess(log_weights)
    sampled_error = math.sqrt(max(1 / ess - 1 / log_weights.size, 0.0))
    gap, gap_error = sampled - sequential, math.hypot(sequential_error, sampled_error)
    conflict = abs(gap) > _CONFLICT_ERRORS * gap_error + _CONFLICT_NATS
    both = (
        f"The populations put the log evidence at {sequential:.2f}, and importance sampling from "
        f"the posterior at {sampled:.2f}"
    )
    # If SMC²'s estimate is kept, its standard error must cover the gap between the two.
    widened = replace(fit, least_log_evidence_se=math.hypot(gap, sampled_error))
    if ess < _RELIABLE_ESS:
        text = (
            f"{both}, but with an effective size of only {ess:.0f}. So the evidence is not "
            "confirmed, and may be too low. Use more particles or draws, or narrower priors."
        )
        return _with_evidence_finding(widened, text), False
    if conflict and gap < 0:
        text = (
            f"{both}. Either may be wrong: the first is reported, and its error covers both. Use "
            "more draws, or narrower priors."
        )
        return _with_evidence_finding(widened, text), False
    if not conflict and (at_edge or 0 < sequential_error < sampled_error):
        return widened, False
    cumulative = fit.cumulative_log_evidence.copy()
    cumulative[:, -1] = [log_mean(row) for row in log_weights]
    fit = replace(fit, cumulative_log_evidence=cumulative, least_log_evidence_se=sampled_error)
    # A large gap counts even without a conflict, which SMC²'s own large error can hide.
    if not (conflict or gap > _LARGE_GAP):
        return fit, False
    text = (
        f"{both}. The populations fell behind, as they do under vague priors, so the evidence and "
        "the draws are those of importance sampling. Do not trust the step-by-step evidence or "
        "quantiles."
    )
    return _with_evidence_finding(fit, text), True


def _ess(log_weights: Floats) -> float:
    """Return the effective sample size of unnormalised log weights."""
    return float(1 / (softmax(log_weights) ** 2).sum())


def _with_evidence_finding(fit: Fit, text: str) -> Fit:
    """Return a copy of the fit with the warning `text` about its marginal likelihood added.

    The warning is appended to `fit.findings` as a `FitFinding` of the kind "evidence".
    """
    return replace(fit, findings=(*fit.findings, FitFinding("evidence", (), text)))


@job("_importance_sample")
def _importance_sample(
    likelihood: Likelihood, rng: Rng, posterior: Floats, draws: int, count: int
) -> dict[str, Any]:
    """Estimate the evidence by importance sampling, and return the `points` and `log_weights`.

    `draws` parameter points come from a Student t mixture fitted to the rows of `posterior`. Each
    one's likelihood is estimated by a filter of `count` particles. The mean weight is an unbiased
    estimate of the evidence.
    """
    components, shares = _fit_t_mixture(posterior, rng)
    sizes = rng.multinomial(draws, shares)
    points = np.concatenate([
        component.rvs(size, random_state=rng).reshape(size, posterior.shape[1])
        for component, size in zip(components, sizes, strict=True)
        if size
    ])  # fmt: skip
    log_proposal = logsumexp(
        [component.logpdf(points) for component in components], axis=0, b=shares[:, None]
    )
    # The mixture is over standardised points, so that its covariances are well conditioned.
    centre, covariance = mean_and_covariance(posterior)
    axes = cholesky_factor(covariance)
    log_target = likelihood.objective(count, rng)
    points, log_proposal = centre + points @ axes.T, log_proposal - np.log(axes.diagonal()).sum()
    log_targets = np.array([log_target(point) for point in points])
    return {"points": points, "log_weights": log_targets - log_proposal}


def _fit_t_mixture(posterior: Floats, rng: Rng) -> tuple[list[Any], Floats]:
    """Return the components and weights of a Student t mixture for the standardised posterior.

    One component spans all the draws. Each of the others spans the neighbours of one draw, so that
    together they follow a curved ridge or several peaks. `posterior` has a parameter draw in each
    row, and is first standardised to mean 0 and identity covariance.
    """
    centre, covariance = mean_and_covariance(posterior)
    points = np.linalg.solve(cholesky_factor(covariance), (posterior - centre).T).T
    identity = np.eye(points.shape[1])
    neighbours = max(len(points) // 8, 10 * len(identity))
    shapes = [(np.zeros(len(identity)), identity)]
    for point in rng.choice(points, _LOCAL_COMPONENTS):
        nearest = np.argsort(((points - point) ** 2).sum(axis=1))[:neighbours]
        mean, spread = mean_and_covariance(points[nearest])
        shapes.append((mean, 2 * spread + 1e-7 * identity))
    shares = np.append(0.5, np.full(_LOCAL_COMPONENTS, 0.5 / _LOCAL_COMPONENTS))
    return [stats.multivariate_t(*shape, df=_DEGREES_OF_FREEDOM) for shape in shapes], shares
