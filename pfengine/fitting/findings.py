"""Findings: the reasons to doubt a fit, each with a code and a message."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri

from pfengine.arrays import Floats
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.profile_walk import RIDGE_PARTNER_DISTANCE
from pfengine.fitting.profiles import FALL, ProfileSide
from pfengine.fitting.result import Fit, FitFinding
from pfengine.fitting.space import Space, Transform

_GOOD_R_HAT, _GOOD_ESS = 1.01, 400  # Vehtari et al. (2021)
_BAD_R_HAT, _BAD_ESS = 1.05, 100
_ON_THE_BOUND = 0.01  # the estimate's distance from a bound, as a share of the interval's width
# A profile without an end follows a ridge if it went this far in the search space. Another
# parameter is part of the ridge if it went far too, and still moved at the profile's last step, by
# this share of the profiled parameter's move.
_RIDGE_LENGTH, _RIDGE_PARTNER_SLOPE = 5, 0.3
# A chain is stuck if it stays at one point for this many draws, and for a fifth of its length.
_STUCK_DRAWS = 100
_STUCK_POPULATION = 0.3  # the share of parameter particles that moved at the last step is lower
# On the scale where the prior is N(0, 1): a posterior resembles its prior if its variance is over
# the first number and its mean is within the second. Beyond the third, its median is in the tail.
_VAGUE_VARIANCE, _VAGUE_MEAN, _PRIOR_TAIL = 0.7, 0.5, 2.8
_RIDGE_LOADING = 0.25  # of a parameter on the posterior's widest direction, on that scale
# Draws pile up on a bound if this share is within 5% of their 90th percentile of distance from it.
# A uniform density gives 0.045.
_PILED_SHARE = 0.065
STILL_RISING = FitFinding(
    "rough",
    (),
    "The likelihood was still rising when the search ended, so this is not its peak and the "
    "intervals mean little. It may have none, as when a noise can shrink to 0. Fix a parameter.",
)


def _join_names(names: Iterable[str]) -> str:
    """Return the names as one phrase, such as "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _ridge_finding(names: tuple[str, ...]) -> FitFinding:
    """Return the finding that the likelihood is flat along a combination of these parameters."""
    text = (
        f"The likelihood is flat along a combination of {_join_names(names)}: a change in one can "
        "be made up for by the rest, so the data do not settle them apart. Fix one of them."
    )
    return FitFinding("flat", names, text)


def _ridge_partners(space: Space, k: int, side: ProfileSide) -> set[str]:
    """Return the names of the parameters that form a flat ridge of the likelihood with parameter k.

    `side` is k's profile likelihood on one side of the maximum. The names, which may include k's
    own, are of those that moved far along it and were still moving at its last point. The set is
    empty if the profile is short, or if it left the 95% interval.
    """
    distances = np.abs(side.points[-1] - side.points[0])
    if not (math.isinf(side.end) and distances.max() > _RIDGE_LENGTH):
        return set()
    last_move = np.abs(side.points[-1] - side.points[-2])
    went_far = distances > RIDGE_PARTNER_DISTANCE
    still_moving = last_move > _RIDGE_PARTNER_SLOPE * last_move[k]
    return set(np.array(space.names)[went_far & still_moving].tolist())


def check_profiles(
    space: Space, profiles: dict[str, tuple[ProfileSide, ProfileSide]]
) -> Iterator[FitFinding]:
    """Yield findings for profile likelihoods that are flat, reach a bound or are unreliable.

    `profiles` maps each parameter of `space` to its profile below and above the estimate.
    Parameters that are flat only in combination, along a ridge, share one finding.
    """
    ridges: list[set[str]] = []
    for k, (name, sides) in enumerate(profiles.items()):
        partners = {name}.union(*(_ridge_partners(space, k, side) for side in sides))
        if len(partners) > 1:
            joined = partners.union(*(ridge for ridge in ridges if ridge & partners))
            ridges = [*(ridge for ridge in ridges if not ridge & partners), joined]
        elif all(_is_flat(side) for side in sides):
            text = (
                f"The likelihood is flat in {name} at the values tried. Leave it fixed, or start "
                "nearer if you expect a narrow peak."
            )
            yield FitFinding("flat", (name,), text)
        else:
            yield from _check_open_ends(name, space.transforms[k], k, sides)
    unsure = {
        name: [
            word for word, side in zip(("lower", "upper"), sides, strict=True) if side.unreliable
        ]
        for name, sides in profiles.items()
        if any(side.unreliable for side in sides) and not any(name in ridge for ridge in ridges)
    }
    if unsure:
        ends = (
            f"{'both ends' if len(words) > 1 else f'the {words[0]} end'} for {name}"
            for name, words in unsure.items()
        )
        text = (
            f"An interval may be much too narrow. Do not trust {_join_names(ends)}: the profile "
            "could not be followed there, or is nearly level or too noisy. Fix a parameter, use "
            "more particles, or try pmmh."
        )
        yield FitFinding("rough", tuple(unsure), text)
    for ridge in ridges:
        yield _ridge_finding(tuple(name for name in space.names if name in ridge))


def _is_flat(side: ProfileSide) -> bool:
    """Return whether one side of a profile likelihood stays inside the 95% interval throughout.

    That is, no end of the interval was found, and the log-likelihood is everywhere within 1.92 of
    its maximum.
    """
    profile = side.log_likelihoods
    return math.isinf(side.end) and bool(profile.min() > profile[0] - FALL)


def _check_open_ends(
    name: str, transform: Transform, k: int, sides: tuple[ProfileSide, ProfileSide]
) -> Iterator[FitFinding]:
    """Yield a finding for each end of parameter k's interval that reaches a bound or infinity.

    The interval is the 95% profile-likelihood interval. `sides` holds the profile below and above
    the estimate, and `transform` gives the parameter's bounds.
    """
    estimate = transform.value(sides[0].points[0, k])
    for side, opposite, bound, word in (
        (sides[0], sides[1], transform.low, "lower"),
        (sides[1], sides[0], transform.high, "upper"),
    ):
        if not math.isinf(side.end):
            continue
        if math.isinf(bound):
            text = (
                f"The likelihood is flat on one side: the search found no {word} limit to {name}. "
                "If you expect a narrow peak, start nearer to it."
            )
            yield FitFinding("flat", (name,), text)
            continue
        width = abs(transform.value(opposite.end) - bound)
        if _is_flat(side) and abs(estimate - bound) < _ON_THE_BOUND * width:
            text = f"The estimate of {name} is on its {word} bound, {bound:g}."
        else:
            text = (
                f"The interval of {name} reaches its {word} bound, {bound:g}, which fits "
                "about as well as the best values found."
            )
        text += " The interval is only a rough guide there."
        if math.isclose(transform.high - transform.low, math.tau, rel_tol=0.01):
            text += (
                " If it is an angle, move its bounds to half a turn either side of the estimate."
            )
        yield FitFinding("bound", (name,), text)


def unbounded_finding(names: tuple[str, ...]) -> FitFinding:
    """Return the finding for a likelihood that grows without limit in these parameters."""
    text = (
        f"The likelihood is unbounded in {_join_names(names)}: the model can reproduce data with "
        "no noise at all, as when they are constant. There is no maximum, so the estimates mean "
        "nothing and no interval is narrowed. Check the data, or give the noise a lower bound."
    )
    return FitFinding("unbounded", names, text)


def check_other_peaks(
    space: Space, peaks: Peaks, others: list[int], maximiser: Floats
) -> Iterator[FitFinding]:
    """Yield a finding if the likelihood has other peaks of similar height to the maximum.

    `peaks` holds the end point of each search of a multi-start optimisation. `others` holds the
    index of the best search on each such peak, and `maximiser` is the estimate as a point of
    `space`.
    """
    if not others:
        return
    second = max(others, key=lambda start: peaks.objective_values[start])
    offsets = np.abs(peaks.points[second] - maximiser) / np.linalg.norm(peaks.axes[second], axis=1)
    names = tuple(np.array(space.names)[offsets >= min(1, offsets.max())].tolist())
    values = space.values(peaks.points[second])
    place = ", ".join(f"{name} = {values[name]:.4g}" for name in names)
    value, error = peaks.objective_values[second], peaks.errors[second]
    level = f"{value:.1f} ± {error:.1f}" if error > 0.05 else f"{value:.2f}"
    what = "a second peak" if len(others) == 1 else f"{len(others)} more peaks"
    text = (
        f"The likelihood has {what} of similar height, with log-likelihood "
        f"{level} at {place}. The intervals span every peak within 1.92 of "
        "the best, and the valleys between. Bound a parameter to choose one."
    )
    yield FitFinding("multimodal", names, text)


def check_starts(peaks: Peaks) -> Iterator[FitFinding]:
    """Yield a finding if at least half of the optimiser's starts led to a lower local maximum.

    `peaks` holds the end point of each search. Differences within the noise do not count.
    """
    behind = peaks.is_clearly_below(peaks.best)[peaks.best_on_peak]
    if behind.mean() >= 0.5:
        gap = peaks.objective_values.max() - peaks.objective_values[behind].max()
        text = (
            f"The starts disagree: {behind.sum()} of {len(behind)} ended at least "
            f"{gap:.3g} below the best log-likelihood. There may be several peaks, "
            "and a higher one. Try more starts."
        )
        yield FitFinding("disagree", (), text)


def notes_on_starts(peaks: Peaks) -> Iterator[str]:
    """Yield a note if some searches stopped short of a peak that another search reached.

    `peaks` holds the end point of each search of a multi-start likelihood maximisation. The note is
    text for the user, on how many ended clearly below the best search on their own local maximum.
    """
    if (stalled := peaks.is_clearly_below(peaks.best_on_peak)).any():
        gap = (
            peaks.objective_values[peaks.best_on_peak[stalled]] - peaks.objective_values[stalled]
        ).max()
        yield (
            f"{stalled.sum()} of {len(stalled)} starts stalled, up to {gap:.3g} in log-likelihood "
            "below a peak that another reached. No valley was found on the way, so they neither "
            "show another peak nor confirm that one."
        )


def check_likelihood_noise(
    count: int | None, variance: float, max_variance: float
) -> Iterator[FitFinding]:
    """Yield a finding if the variance of the log-likelihood estimate exceeds `max_variance`.

    `count` is the number of particles with which `variance` was measured, for the message.
    """
    if variance > max_variance:
        how = f"varies by {variance**0.5:.3g}" if variance < math.inf else "is sometimes -inf"
        text = (
            f"With {count:,} particles the log-likelihood {how} from run to run, which is too "
            "noisy to trust the fit. Use more particles or a better filter, or look for an outlier."
        )
        yield FitFinding("noisy", (), text)


def has_converged(fit: Fit) -> bool:
    """Return whether the draws of every parameter have R-hat at most 1.01 and ESS at least 400.

    These are the limits of Vehtari et al. (2021). An R-hat of NaN, as for a single chain, passes.
    """
    agree = not any(value > _GOOD_R_HAT for value in fit.r_hat.values())
    return agree and all(value >= _GOOD_ESS for value in fit.ess.values())


def check_chains(fit: Fit) -> Iterator[FitFinding]:
    """Yield findings for PMMH chains that were stuck, disagree or are too short."""
    assert fit.draws
    for number, chain in enumerate(next(iter(fit.draws.values())), 1):
        move_times = np.flatnonzero(np.diff(chain, prepend=np.nan, append=np.nan))
        longest = np.diff(move_times).max()
        if longest > max(_STUCK_DRAWS, len(chain) / 5):
            text = (
                f"Chain {number} was stuck: it stayed at one point for {longest:,} of its "
                f"{len(chain):,} draws. A lucky overestimate of the likelihood does that. Use "
                "more particles."
            )
            yield FitFinding("stuck", (), text)
            break
    yield from _check_mixing(fit, "chains")


def check_populations(fit: Fit, moved: Floats) -> Iterator[FitFinding]:
    """Yield findings for SMC² populations that were stuck, disagree or are too small.

    A population is the parameter particles of one independent SMC² run. `moved` is the share of
    each population that accepted a Metropolis-Hastings move in the last rejuvenation.
    """
    if moved.min() < _STUCK_POPULATION:
        text = (
            f"A population was stuck: only {moved.min():.0%} of its members moved at the last "
            "step, so many draws are copies. Use more particles."
        )
        yield FitFinding("stuck", (), text)
    if fit.log_evidence_se > 1:
        text = "The populations disagree about the evidence, so it may be too low. Use more draws."
        yield FitFinding("disagree", (), text)
    yield from _check_mixing(fit, "populations")


def _check_mixing(fit: Fit, noun: str) -> Iterator[FitFinding]:
    """Yield one finding if a parameter's draws have R-hat over 1.05, or else an ESS under 100.

    `noun` is the message's word for the independent runs: "chains" (PMMH) or "populations" (SMC²).
    """
    if apart := tuple(name for name, value in fit.r_hat.items() if value > _BAD_R_HAT):
        text = (
            f"The {noun} disagree about {_join_names(apart)} (R-hat is up to "
            f"{max(map(fit.r_hat.__getitem__, apart)):.2f}, and should be near 1), so the draws "
            "are not yet the posterior. Take more, or narrow the priors if there are several peaks."
        )
        yield FitFinding("disagree", apart, text)
    elif short := tuple(name for name, value in fit.ess.items() if not value >= _BAD_ESS):
        names = _join_names(short)
        text = f"The draws of {names} are worth under {_BAD_ESS} independent ones. Take more."
        yield FitFinding("short", short, text)


def check_posterior(space: Space, fit: Fit) -> Iterator[FitFinding]:
    """Yield findings for a posterior that resembles or contradicts its prior, or is on a bound."""
    assert fit.draws
    draws = [fit.draws[name].ravel() for name in space.names]
    # On this scale the prior is a standard normal.
    scores = np.array([
        ndtri(prior.level(values).clip(1e-12, 1 - 1e-12))
        for prior, values in zip(space.priors, draws, strict=True)
    ])  # fmt: skip
    vague = (scores.var(axis=1) > _VAGUE_VARIANCE) & (np.abs(scores.mean(axis=1)) < _VAGUE_MEAN)
    for name, transform, values, score, is_vague in zip(
        space.names, space.transforms, draws, scores, vague, strict=True
    ):
        if is_vague:
            text = f"The likelihood is nearly flat in {name}: its posterior is much like its prior."
            yield FitFinding("flat", (name,), text)
            continue
        if abs(np.median(score)) > _PRIOR_TAIL and transform.high - transform.low == math.inf:
            text = f"The data pull {name} far into the tail of its prior. Check that prior."
            yield FitFinding("prior", (name,), text)
        for bound, word in ((transform.low, "lower"), (transform.high, "upper")):
            gaps = np.abs(values - bound)
            if math.isinf(bound):
                continue
            if np.mean(gaps < 0.05 * np.quantile(gaps, 0.9)) > _PILED_SHARE:
                text = f"The posterior of {name} piles up on its {word} bound, {bound:g}."
                yield FitFinding("bound", (name,), text)
    if (~vague).sum() > 1:
        variances, directions = np.linalg.eigh(np.cov(scores[~vague]))
        names = np.array(space.names)[~vague][np.abs(directions[:, -1]) > _RIDGE_LOADING].tolist()
        if variances[-1] > _VAGUE_VARIANCE and len(names) > 1:
            yield _ridge_finding(tuple(names))
