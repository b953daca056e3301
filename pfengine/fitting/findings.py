"""What is doubtful about a fit, said plainly."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri

from pfengine.arrays import Floats
from pfengine.fitting.peaks import Peaks
from pfengine.fitting.profiles import Side
from pfengine.fitting.result import Fit, FitFinding
from pfengine.fitting.space import Axis, Space

_GOOD_R_HAT, _GOOD_ESS = 1.01, 400  # Vehtari et al. (2021)
_BAD_R_HAT, _BAD_ESS = 1.05, 100
_ON_THE_BOUND = 0.01  # the estimate's distance from a bound, as a share of the interval's width
STILL_RISING = FitFinding(
    "rough",
    (),
    "The likelihood was still rising when the search ended, so this is not its peak and the "
    "intervals mean little. It may have none, as when a noise can shrink to 0. Fix a parameter.",
)


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _ridge(names: tuple[str, ...]) -> FitFinding:
    text = (
        f"The likelihood is flat along a combination of {_listed(names)}: a change in one can be "
        "made up for by the rest, so the data do not settle them apart. Fix one of them."
    )
    return FitFinding("flat", names, text)


def of_profiles(
    space: Space, profiles: dict[str, tuple[Side, Side]], slack: float
) -> Iterator[FitFinding]:
    """`slack` is the fall in log-likelihood that cannot be told from none."""
    ridges: list[set[str]] = []
    for k, (name, sides) in enumerate(profiles.items()):
        axis, endless = space.axes[k], [math.isinf(side.end) for side in sides]
        level = [
            is_open and side.heights[-1] > side.heights[0] - slack
            for side, is_open in zip(sides, endless, strict=True)
        ]
        partners = {name}
        for side, is_open in zip(sides, endless, strict=True):
            last = np.abs(side.points[-1] - side.points[-2]) if is_open else None
            if last is not None and abs(side.points[-1] - side.points[0]).max() > 5:
                far = np.abs(side.points[-1] - side.points[0]) > 3
                partners |= set(np.array(space.names)[far & (last > 0.3 * last[k])].tolist())
        if len(partners) > 1:
            joined = partners.union(*(it for it in ridges if it & partners))
            ridges = [*(it for it in ridges if not it & partners), joined]
        elif all(endless):
            text = f"The likelihood is flat in {name}: the data do not settle it. Leave it fixed."
            yield FitFinding("flat", (name,), text)
        elif any(endless):
            end = endless.index(True)
            bound, word = (axis.low, axis.high)[end], ("lower", "upper")[end]
            if math.isinf(bound):
                text = (
                    f"The likelihood is flat on one side: the data set no {word} limit to {name}."
                )
                yield FitFinding("flat", (name,), text)
            elif level[end]:
                yield _at_bound(name, axis, sides[0].points[0, k], sides[1 - end].end, end)
    unsure = {
        name: [word for word, side in zip(("lower", "upper"), sides, strict=True) if side.lost]
        for name, sides in profiles.items()
        if any(side.lost for side in sides) and not any(name in it for it in ridges)
    }
    if unsure:
        ends = (
            f"{'both ends' if len(words) > 1 else f'the {words[0]} end'} for {name}"
            for name, words in unsure.items()
        )
        text = (
            f"An interval may be much too narrow. Do not trust {_listed(ends)}: the profile could "
            "not be followed there, or is nearly level or too noisy. Fix a parameter, use more "
            "particles, or try pmmh."
        )
        yield FitFinding("rough", tuple(unsure), text)
    for ridge in ridges:
        yield _ridge(tuple(name for name in space.names if name in ridge))


def _at_bound(name: str, axis: Axis, estimate: float, other_end: float, end: int) -> FitFinding:
    """Return the finding for a profile that is level up to its lower (0) or upper (1) `end`."""
    bound, word = (axis.low, axis.high)[end], ("lower", "upper")[end]
    if abs(axis.value(estimate) - bound) < _ON_THE_BOUND * abs(axis.value(other_end) - bound):
        what = f"The estimate of {name} is on its {word} bound, {bound:g}."
    else:
        what = (
            f"The interval of {name} reaches its {word} bound, {bound:g}, which fits about as well "
            "as the estimate does."
        )
    return FitFinding("bound", (name,), f"{what} The interval is only a rough guide there.")


def unbounded(names: tuple[str, ...]) -> FitFinding:
    """Return the finding for a likelihood that grows without limit in these parameters."""
    text = (
        f"The likelihood is unbounded in {_listed(names)}: the model can reproduce data with no "
        "noise at all, as when they are constant. There is no maximum, so the estimates mean "
        "nothing and no interval is narrowed. Check the data, or give the noise a lower bound."
    )
    return FitFinding("unbounded", names, text)


def of_other_peaks(
    space: Space, peaks: Peaks, others: list[int], summit: Floats
) -> Iterator[FitFinding]:
    """Yield a finding about the highest of `others`, the starts on peaks of similar height."""
    if not others:
        return
    second = max(others, key=lambda it: peaks.heights[it])
    offsets = np.abs(peaks.points[second] - summit) / np.linalg.norm(peaks.axes[second], axis=1)
    names = tuple(np.array(space.names)[offsets >= min(1, offsets.max())].tolist())
    values = space.values(peaks.points[second])
    place = ", ".join(f"{name} = {values[name]:.4g}" for name in names)
    height, error = peaks.heights[second], peaks.errors[second]
    level = f"{height:.1f} ± {error:.1f}" if error > 0.05 else f"{height:.2f}"
    what = "a second peak" if len(others) == 1 else f"{len(others)} more peaks"
    text = (
        f"The likelihood has {what} of similar height, with log-likelihood "
        f"{level} at {place}. The intervals span every peak within 1.92 of "
        "the best, and the valleys between. Bound a parameter to choose one."
    )
    yield FitFinding("multimodal", names, text)


def of_starts(peaks: Peaks) -> Iterator[FitFinding]:
    """Yield a finding if at least half the starts ended on clearly lower peaks."""
    behind = peaks.is_behind(peaks.best)[peaks.leaders]
    if behind.mean() >= 0.5:
        gap = peaks.heights.max() - peaks.heights[behind].max()
        text = (
            f"The starts disagree: {behind.sum()} of {len(behind)} ended at least "
            f"{gap:.3g} below the best log-likelihood. There may be several peaks, "
            "and a higher one. Try more starts."
        )
        yield FitFinding("disagree", (), text)


def notes_on_starts(peaks: Peaks) -> Iterator[str]:
    """Yield a note if some starts stopped on the slope of a peak that another start climbed."""
    if (stalled := peaks.is_behind(peaks.leaders)).any():
        gap = (peaks.heights[peaks.leaders[stalled]] - peaks.heights[stalled]).max()
        yield (
            f"{stalled.sum()} of {len(stalled)} starts stalled, up to {gap:.3g} in log-likelihood "
            "below a peak that another reached. No valley was found on the way, so they neither "
            "show another peak nor confirm that one."
        )


def of_noise(count: int | None, variance: float, most: float) -> Iterator[FitFinding]:
    if variance > most:
        how = f"varies by {variance**0.5:.3g}" if variance < math.inf else "is sometimes -inf"
        text = (
            f"With {count:,} particles the log-likelihood {how} from run to run, which is too "
            "noisy to trust the fit. Use more particles or a better filter, or look for an outlier."
        )
        yield FitFinding("noisy", (), text)


def has_converged(fit: Fit) -> bool:
    agree = not any(value > _GOOD_R_HAT for value in fit.r_hat.values())
    return agree and all(value >= _GOOD_ESS for value in fit.ess.values())


def of_chains(fit: Fit) -> Iterator[FitFinding]:
    assert fit.draws
    for number, chain in enumerate(next(iter(fit.draws.values())), 1):
        longest = np.diff(np.flatnonzero(np.diff(chain, prepend=np.nan, append=np.nan))).max()
        if longest > max(100, len(chain) / 5):
            text = (
                f"Chain {number} was stuck: it stayed at one point for {longest:,} of its "
                f"{len(chain):,} draws. A lucky overestimate of the likelihood does that. Use "
                "more particles."
            )
            yield FitFinding("stuck", (), text)
            break
    yield from _of_mixing(fit, "chains")


def of_populations(fit: Fit, moved: Floats) -> Iterator[FitFinding]:
    if moved.min() < 0.3:
        text = (
            f"A population was stuck: only {moved.min():.0%} of its members moved at the last "
            "step, so many draws are copies. Use more particles."
        )
        yield FitFinding("stuck", (), text)
    if fit.log_evidence_se > 1:
        text = "The populations disagree about the evidence, so it may be too low. Use more draws."
        yield FitFinding("disagree", (), text)
    yield from _of_mixing(fit, "populations")


def _of_mixing(fit: Fit, chains: str) -> Iterator[FitFinding]:
    if apart := tuple(name for name, value in fit.r_hat.items() if value > _BAD_R_HAT):
        text = (
            f"The {chains} disagree about {_listed(apart)} (R-hat is up to "
            f"{max(map(fit.r_hat.__getitem__, apart)):.2f}, and should be near 1), so the draws "
            "are not yet the posterior. Take more, or narrow the priors if there are several peaks."
        )
        yield FitFinding("disagree", apart, text)
    elif short := tuple(name for name, value in fit.ess.items() if not value >= _BAD_ESS):
        text = (
            f"The draws of {_listed(short)} are worth under {_BAD_ESS} independent ones. Take more."
        )
        yield FitFinding("short", short, text)


def of_posterior(space: Space, fit: Fit) -> Iterator[FitFinding]:
    assert fit.draws
    draws = [fit.draws[name].ravel() for name in space.names]
    # On this scale the prior is a standard normal.
    scores = np.array([
        ndtri(prior.level(values).clip(1e-12, 1 - 1e-12))
        for prior, values in zip(space.priors, draws, strict=True)
    ])  # fmt: skip
    vague = (scores.var(axis=1) > 0.7) & (np.abs(scores.mean(axis=1)) < 0.5)
    for name, axis, values, score, is_vague in zip(
        space.names, space.axes, draws, scores, vague, strict=True
    ):
        if is_vague:
            text = f"The likelihood is nearly flat in {name}: its posterior is much like its prior."
            yield FitFinding("flat", (name,), text)
            continue
        if abs(np.median(score)) > 2.8 and axis.high - axis.low == math.inf:
            text = f"The data pull {name} far into the tail of its prior. Check that prior."
            yield FitFinding("prior", (name,), text)
        for bound, word in ((axis.low, "lower"), (axis.high, "upper")):
            gaps = np.abs(values - bound)
            if math.isfinite(bound) and np.mean(gaps < 0.05 * np.quantile(gaps, 0.9)) > 0.065:
                text = f"The posterior of {name} piles up on its {word} bound, {bound:g}."
                yield FitFinding("bound", (name,), text)
    if (~vague).sum() > 1:
        variances, directions = np.linalg.eigh(np.cov(scores[~vague]))
        names = np.array(space.names)[~vague][np.abs(directions[:, -1]) > 0.25].tolist()
        if variances[-1] > 0.7 and len(names) > 1:
            yield _ridge(tuple(names))
