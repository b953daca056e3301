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
from pfengine.fitting.proposals import root, shape_of
from pfengine.fitting.result import Fit, FitFinding
from pfengine.fitting.stages import with_draws
from pfengine.fitting.work import Work

_FEWEST_DRAWS = 1000  # over all populations
_DEGREES_OF_FREEDOM = 4  # tails heavier than the posterior's keep the weights' variance finite
_LOCAL_COMPONENTS = 40
_MOST_ROUNDS, _GOOD_SHARE = 3, 0.1  # a round whose ESS is under this share of its draws is redone
_FAR_BEHIND = 1.0  # nats
_RELIABLE_ESS = 50  # below this, the weights' own variance is too rough to give an error
# Two estimates conflict if they differ by this many standard errors, and this many nats besides.
# The allowance is for the populations' error, which is itself estimated from only a few values.
_CONFLICT_ERRORS, _CONFLICT_NATS = 3.0, 0.2
# Beyond this coordinate a value may round onto its bound. A prior such as gamma(0.01, 100) has much
# of its mass out there, which the populations count and importance sampling cannot reach.
_EDGE = 30.0


def with_checked_evidence(work: Work, fit: Fit, points: Floats, count: int, until: float) -> Fit:
    """Return the fit with the better of the two estimates, its error, and any finding.

    `points` holds the final populations, with shape (populations, members, parameters).
    """
    populations, members, dimension = points.shape
    rng, posterior = np.random.default_rng([work.seed, 3]), points.reshape(-1, dimension)
    job = {"draws": max(2 * members, math.ceil(_FEWEST_DRAWS / populations)), "count": count}
    for _ in range(_MOST_ROUNDS):
        found = work.round(
            _importance_sample, [job | {"posterior": posterior}] * populations, until
        )
        log_weights = np.array([it["log_weights"] for it in found])
        sampled = np.concatenate([it["points"] for it in found])
        if np.isneginf(log_weights).all():
            return _doubted(
                fit, "Importance sampling could not check the evidence: no draw fitted."
            )
        if _ess(log_weights) >= _GOOD_SHARE * log_weights.size:
            break
        # The next proposal is fitted to these draws. Capping the weights keeps a few from ruling.
        logs = log_weights.ravel()
        cap = np.sort(logs[np.isfinite(logs)])[-_RELIABLE_ESS:][0]
        posterior = rng.choice(sampled, len(posterior), p=softmax(np.minimum(logs, cap)))
    checked, fell_behind = reconciled(fit, log_weights, bool(np.abs(points).max() > _EDGE))
    if fell_behind:  # their draws are then no more to be trusted than their evidence
        draws = rng.choice(sampled, (populations, members), p=softmax(log_weights.ravel()))
        return with_draws(checked, work.space.table(draws))
    return checked


def reconciled(fit: Fit, log_weights: Floats, at_edge: bool = False) -> tuple[Fit, bool]:
    """Return the fit with its evidence checked, and whether its populations fell behind.

    `log_weights` has a row for each population. `at_edge` says that some members lie where
    importance sampling cannot reach.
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
    # The populations' error, as far as the second estimate can tell it.
    widened = replace(fit, least_log_evidence_se=math.hypot(gap, sampled_error))
    if ess < _RELIABLE_ESS:
        text = (
            f"{both}, but with an effective size of only {ess:.0f}. So the evidence is not "
            "confirmed, and may be too low. Use more particles or draws, or narrower priors."
        )
        return _doubted(widened, text), False
    if conflict and gap < 0:
        text = (
            f"{both}. Either may be wrong: the first is reported, and its error covers both. Use "
            "more draws, or narrower priors."
        )
        return _doubted(widened, text), False
    if not conflict and (at_edge or 0 < sequential_error < sampled_error):
        return widened, False
    cumulative = fit.cumulative_log_evidence.copy()
    cumulative[:, -1] = [log_mean(row) for row in log_weights]
    fit = replace(fit, cumulative_log_evidence=cumulative, least_log_evidence_se=sampled_error)
    # Populations that disagree among themselves have fallen behind too, with no conflict.
    if not (conflict or gap > _FAR_BEHIND):
        return fit, False
    text = (
        f"{both}. The populations fell behind, as they do under vague priors, so the evidence and "
        "the draws are those of importance sampling. Do not trust the step-by-step evidence or "
        "quantiles."
    )
    return _doubted(fit, text), True


def _ess(log_weights: Floats) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum())


def _doubted(fit: Fit, text: str) -> Fit:
    return replace(fit, findings=(*fit.findings, FitFinding("evidence", (), text)))


def _importance_sample(
    likelihood: Likelihood, rng: Rng, posterior: Floats, draws: int, count: int
) -> dict[str, Any]:
    """Return fresh draws and their log weights. The mean weight is unbiased for the evidence."""
    components, shares = _mixture(posterior, rng)
    sizes = rng.multinomial(draws, shares)
    points = np.concatenate([
        component.rvs(size, random_state=rng).reshape(size, posterior.shape[1])
        for component, size in zip(components, sizes, strict=True)
        if size
    ])  # fmt: skip
    log_proposal = logsumexp([it.logpdf(points) for it in components], axis=0, b=shares[:, None])
    # The mixture is over standardised points, so that its covariances are well conditioned.
    centre, covariance = shape_of(posterior)
    axes = root(covariance)
    log_target = likelihood.target(count, rng)
    points, log_proposal = centre + points @ axes.T, log_proposal - np.log(axes.diagonal()).sum()
    log_targets = np.array([log_target(point) for point in points])
    return {"points": points, "log_weights": log_targets - log_proposal}


def _mixture(posterior: Floats, rng: Rng) -> tuple[list[Any], Floats]:
    """Return Student t distributions that cover the standardised draws, and their shares.

    One spans all the draws. Each of the others spans the neighbours of one draw, so that together
    they follow a curved ridge or several peaks.
    """
    centre, covariance = shape_of(posterior)
    points = np.linalg.solve(root(covariance), (posterior - centre).T).T
    identity = np.eye(points.shape[1])
    neighbours = max(len(points) // 8, 10 * len(identity))
    shapes = [(np.zeros(len(identity)), identity)]
    for point in rng.choice(points, _LOCAL_COMPONENTS):
        nearest = np.argsort(((points - point) ** 2).sum(axis=1))[:neighbours]
        mean, spread = shape_of(points[nearest])
        shapes.append((mean, 2 * spread + 1e-7 * identity))
    shares = np.append(0.5, np.full(_LOCAL_COMPONENTS, 0.5 / _LOCAL_COMPONENTS))
    return [stats.multivariate_t(*shape, df=_DEGREES_OF_FREEDOM) for shape in shapes], shares
