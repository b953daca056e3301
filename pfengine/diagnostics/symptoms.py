"""Checks that need only a run's own record, and not its model."""

import numpy as np
from scipy.special import chdtrc

from pfengine.adaptive.ranks import rank_counts
from pfengine.arrays import Floats
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import (
    DEGENERACY,
    FIT,
    IMPOVERISHMENT,
    PATH_COLLAPSE,
    PATHS,
    TOO_FEW,
    WRONG_MODEL,
    Diagnosis,
    Finding,
)
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.files import Recording
from pfengine.result import Result

IMPOVERISHMENT_ADVICE = (
    "Resampling copies particles and the model's noise does not part the copies. The regularised "
    "filter parts them, at the price of some bias, and more so with a larger bandwidth. Or add "
    "noise to that component, integrate it out, or narrow its prior."
)
# Distinct values are counted at this many steps, among at most this many particles.
_COUNTED_STEPS = 40
_COUNTED_PARTICLES = 100_000


def observed_steps(result: Result) -> np.ndarray:
    """Return a mask of the steps that have an observation; all True if the data hold none at all.

    That happens for a recording that was made without its observations.
    """
    seen = np.isfinite(result.data.observations).sum(axis=1) > 0
    return seen[: len(result)] if seen.any() else np.ones(len(result), bool)


def first_observed_step(result: Result) -> int:
    """Return the first step of a run that has an observation."""
    return int(observed_steps(result).argmax())


def too_short(result: Result, steps: int = thresholds.FEWEST_STEPS) -> str | None:
    """Return the text "it takes <steps> steps" if the run is shorter than that, or else None."""
    return f"it takes {steps} steps" if len(result) < steps else None


def increments(result: Result) -> Floats:
    """Return log p(y_t | past) for each step; NaN where y_t is missing."""
    steps = np.diff(result.cumulative_log_likelihood, prepend=0.0)
    return np.where(observed_steps(result), steps, np.nan)


def _small_ess(result: Result, share: float) -> Floats:
    """Return for each step the smaller of `share` times N and the threshold SMALL_ESS."""
    return np.minimum(share * result.n_particles, thresholds.SMALL_ESS)


def check_unresampled_weights(result: Result) -> Outcome:
    """Return a weight-degeneracy outcome if the run often had a very low ESS and did not resample.

    The statistic is the number of such steps.
    """
    low = result.ess < _small_ess(result, thresholds.UNEVEN_ESS_SHARE)
    carried = low[:-1] & ~result.resampled[1:]
    limit = max(thresholds.FEWEST_STEPS, thresholds.UNRESAMPLED_SHARE * len(result))
    if carried.sum() < limit:
        return Outcome(carried.sum(), limit)
    t = int(carried.argmax())
    finding = Finding(
        DEGENERACY,
        t,
        f"The ESS fell to {result.ess[t]:.1f} of {result.n_particles[t]}, and weights that uneven "
        f"were carried on without resampling at {carried.sum()} of {len(result)} steps.",
        "Use a filter that resamples, with an ESS threshold near 0.5. More particles only delay "
        "this.",
    )
    return Outcome(carried.sum(), limit, finding)


def check_collapsing_weights(result: Result, leniency: float = 1.0) -> Outcome:
    """Return a weight-degeneracy outcome if the ESS is tiny at most of the observed steps.

    The statistic is the share of such steps. `leniency` multiplies the ESS below which a step
    counts.
    """
    seen = observed_steps(result)
    if seen.sum() < thresholds.FEWEST_STEPS:
        return NOT_APPLICABLE
    low = result.ess < leniency * _small_ess(result, thresholds.COLLAPSED_ESS_SHARE)
    share, limit = low[seen].mean(), thresholds.COLLAPSED_STEP_SHARE
    if share <= limit:
        return Outcome(share, limit)
    finding = Finding(
        DEGENERACY,
        int((low & seen).argmax()),
        f"The median ESS is {np.median(result.ess[seen]):.1f} of "
        f"{np.median(result.n_particles):.0f}: one observation is enough to put the weight on a "
        "handful of particles.",
        "The likelihood is far narrower than the cloud, as with precise or many-dimensional "
        "observations. Propose with the observation in view (the guided or block filter).",
    )
    return Outcome(share, limit, finding)


def check_collapsed_start(result: Result) -> Outcome:
    """Return a weight-degeneracy outcome if the ESS at the first observation is tiny.

    The statistic is that ESS. The check does not apply if N is very small, or if the ESS is tiny at
    most observations.
    """
    t = first_observed_step(result)
    ess, count = result.ess[t], result.n_particles[t]
    if count < thresholds.SMALL_N or check_collapsing_weights(result).failed:
        return NOT_APPLICABLE
    limit = min(1 + thresholds.START_ESS_SHARE * count, thresholds.START_ESS)
    if ess >= limit:
        return Outcome(ess, limit)
    finding = Finding(
        DEGENERACY,
        t,
        f"The first observation leaves an ESS of {ess:.1f} of {count}, so the whole run descends "
        "from a handful of particles.",
        "The initial distribution is far wider than the likelihood, or lies beside it. Narrow it "
        "to what you know of the first state.",
    )
    return Outcome(ess, limit, finding)


def gross_surprises(result: Result, log_increments: Floats) -> np.ndarray:
    """Return a mask of the steps with both a low ESS and an unusually low likelihood increment.

    `log_increments` holds each step's log-likelihood increment. If it is all NaN, the ESS alone
    decides.
    """
    if np.isnan(log_increments).all():
        usual_ess = np.quantile(result.ess, thresholds.USUAL_QUANTILE)
        sudden = (result.ess < thresholds.SUDDEN_ESS) & (usual_ess > thresholds.USUAL_ESS)
        return sudden & (np.arange(len(result)) > 0)  # a vague prior does that too
    usual = np.nanquantile(log_increments, thresholds.USUAL_QUANTILE)
    further_components = result.data.observations.shape[1] - 1
    drop = thresholds.LIKELIHOOD_DROP + thresholds.DROP_PER_COMPONENT * further_components
    low_ess = result.ess < thresholds.DROP_ESS_SHARE * result.n_particles + 1
    return (log_increments < usual - drop) & low_ess


def typical_depth(result: Result) -> float:
    """Return the median time back to the particles' common ancestor, in the run's second half."""
    depths = np.asarray(result.coalescence_depth)[len(result) // 2 :]
    return float(np.median(np.where(np.isnan(depths), np.inf, depths)))


def check_collapsed_paths(result: Result, report: Diagnosis) -> Outcome:
    """Return a path-collapse outcome if nearly all of the run's history is one ancestral path.

    The statistic is the median time back to the particles' common ancestor. `report` notes whether
    the test could be made, which takes a long enough run with its genealogy.
    """
    if result.coalescence_depth is None:
        report.note(PATHS, "the run kept no genealogy")
        return NOT_APPLICABLE
    if not report.note(PATHS, too_short(result, thresholds.FEWEST_STEPS_FOR_PATHS)):
        return NOT_APPLICABLE
    depth, limit = typical_depth(result), (1 - thresholds.SINGLE_PATH_SHARE) * len(result)
    if depth > limit:
        return Outcome(depth, limit)
    finding = Finding(
        PATH_COLLAPSE,
        int(np.isfinite(result.coalescence_depth).argmax()),
        f"All particles typically share one ancestor {depth:.0f} steps back, so "
        f"{1 - depth / len(result):.0%} of the history rests on a single path.",
        "This alone does not harm estimates of the present state. For past states use a backward "
        "smoother (FFBS); resampling systematically and less often, or more particles, slows the "
        "merging.",
    )
    return Outcome(depth, limit, finding)


def check_repeated_values(result: Result, recording: Recording) -> Outcome:
    """Check whether a continuous component of a recording ends with few distinct values.

    Each step's number of distinct values is divided by the least acceptable number. The statistic
    is the largest such ratio in the run's last quarter, and fails below 1. Components that start
    with too few values are left out.
    """
    times = np.unique(np.linspace(0, len(result) - 1, _COUNTED_STEPS).astype(int))
    if len(times) < thresholds.FEWEST_STEPS:
        return NOT_APPLICABLE
    too_few = _small_ess(result, thresholds.DISTINCT_SHARE)[times]
    last_quarter = slice(-max(len(times) // 4, 3), None)
    smallest_share = np.inf
    for k, name in enumerate(result.model.state_names):
        clouds = [recording.particles[slice(*recording.offsets[t : t + 2]), k] for t in times]
        gaussians = recording.variances is not None and recording.variances[:, k].any()
        if gaussians or (clouds[0] == clouds[0].round()).all():
            continue
        distinct = np.array([len(np.unique(cloud[:_COUNTED_PARTICLES])) for cloud in clouds])
        shares = distinct / too_few
        if shares[0] < 1:
            continue
        smallest_share = min(smallest_share, shares[last_quarter].max())
        if smallest_share < 1:
            finding = Finding(
                IMPOVERISHMENT,
                int(times[(shares < 1).argmax()]),
                f"The {result.n_particles[-1]} particles end with {distinct[-1]} different "
                f"value(s) of {name}; they began with {distinct[0]}.",
                IMPOVERISHMENT_ADVICE,
            )
            return Outcome(smallest_share, 1, finding)
    return Outcome(smallest_share, 1)


def check_small_sample(result: Result) -> Outcome:
    """Return a too-few-particles outcome if the run's median ESS is below SMALL_ESS.

    This serves for recorded runs, which cannot be repeated with more particles.
    """
    typical, limit = float(np.median(result.ess)), thresholds.SMALL_ESS
    if typical >= limit:
        return Outcome(typical, limit)
    finding = Finding(
        TOO_FEW,
        int((result.ess < limit).argmax()),
        f"The median ESS is {typical:.1f}, so Monte Carlo error is at least {typical**-0.5:.0%} of "
        "the posterior's standard deviation.",
        "Run it again with ten times the particles, and compare.",
    )
    return Outcome(typical, limit, finding)


def check_uneven_ranks(result: Result, report: Diagnosis) -> Outcome:
    """Return a wrong-model outcome if a recording's rank (PIT) histogram is not uniform.

    The statistic is a chi-square p-value, Bonferroni-corrected over the components of y. Whether
    the test could be made is noted in `report`.
    """
    if result.ranks is None:
        report.note(FIT, "the recording holds no ranks")
        return NOT_APPLICABLE
    draws = result.options["adapt"].draws
    counts = rank_counts(result.ranks, draws)
    counts = counts[counts.sum(axis=1) >= thresholds.FEWEST_PER_RANK * (draws + 1)]
    if not report.note(FIT, None if len(counts) else "the recording holds too few ranks"):
        return NOT_APPLICABLE
    expected = counts.mean(axis=1, keepdims=True)
    chi_square = ((counts - expected) ** 2 / expected).sum(axis=1).max()
    p_value = chdtrc(draws, chi_square) * len(counts)  # Bonferroni, over the components
    if p_value >= thresholds.MISFIT_LEVEL:
        return Outcome(p_value, thresholds.MISFIT_LEVEL)
    finding = Finding(
        WRONG_MODEL,
        0,
        "The ranks of the observations among their predictions (the PIT histogram) are uneven "
        f"(p = {p_value:.1g}).",
        "A recording cannot be run again, so too few particles is not ruled out. If more do not "
        "even the ranks, change the model.",
    )
    return Outcome(p_value, thresholds.MISFIT_LEVEL, finding)
