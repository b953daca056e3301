"""Whether a sampler and a log-density describe the same distribution.

The share of draws that fall in a region must equal the density's integral over it, which is taken
by importance sampling from a histogram of other draws. The integral is absolute, so a wrong
normalising constant shows as plainly as a wrong shape.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.usercode.histogram import BINS, Histogram
from pfengine.usercode.report import Code, Untestable

Sampler = Callable[[int], Floats]  # n -> (components, n)
Density = Callable[[Floats], Floats]  # (components, n) -> (n,)

_DRAWS = 20_000
_STANDARD_ERRORS = 6.0  # hundreds of regions are compared in one check
_FEWEST_EFFECTIVE = 150  # below this the standard errors themselves are unreliable
# The rest were set by judgement.
_SHAPE_STANDARD_ERRORS = 4.0  # within which the shapes agree, once the density is rescaled
_IMPOSSIBLE_SHARE = 0.002  # of the sampler's own draws, at which the density may be 0 or NaN
# If the density is right, by Markov's inequality a ratio passes 100 at most 1 time in 100.
_GROSS_RATIO, _GROSS_SHARE = 100, 0.06
_SCALE_TOLERANCE = 0.04  # between two standard deviations, as a relative error
_SHIFT_TOLERANCE = 0.05  # between two means, in standard deviations


class Disagreement(NamedTuple):
    """How a density differs from a sampler's distribution: a code, and the evidence in words."""

    code: Code
    evidence: str


def disagreement(
    sample: Sampler, density: Density, names: Sequence[str], evaluations: int
) -> Disagreement | None:
    """Return how a log-density differs from a sampler's distribution, or None if they agree.

    `sample(n)` returns n draws of the components in `names`. The density is integrated by
    importance sampling at up to `evaluations` points. Raise Untestable if that is too imprecise.
    """
    rng, draws = np.random.default_rng(1), sample(_DRAWS)
    own = draws[:, : evaluations // 8]
    logs = density(own)
    if (impossible := ~(logs > -np.inf)).mean() > _IMPOSSIBLE_SHARE:
        where = f"at {impossible.mean():.0%} of the sampler's own draws"
        if np.isnan(logs).any():
            return Disagreement(Code.NOT_A_NUMBER, f"the log-density is NaN {where}.")
        return Disagreement(Code.DENSITY_MISMATCH, f"the log-density is -inf {where}.")
    histogram = Histogram(sample(_DRAWS))
    drawn = histogram.bins(histogram.coordinates(draws, rng))
    points, bins = histogram.sample(evaluations, rng)
    ratios = np.nan_to_num(density(points), nan=-np.inf) - histogram.log_density(bins)
    weights = np.exp(ratios.clip(max=200))
    covered = drawn[:, : len(logs)]
    underweighted = (covered[0] >= 0) & (
        histogram.log_density(covered) - logs > math.log(_GROSS_RATIO)
    )
    gross = (
        underweighted.mean() > _GROSS_SHARE
        or (weights > _GROSS_RATIO).sum() > _GROSS_SHARE * evaluations
    )
    reliable = weights.sum() ** 2 > _FEWEST_EFFECTIVE * (weights**2).sum()
    if not gross and not reliable:
        raise Untestable("its draws are too far from independent components for a histogram")
    worst = max(
        _compare_in_region(*region, weights, evaluations) for region in _regions(drawn, bins, names)
    )
    if not gross and worst[0] < _STANDARD_ERRORS:
        return None
    if not histogram.levels and (gaussian := _gaussian_disagreement(own, logs, draws, names)):
        return gaussian
    mass = weights.sum() / evaluations / (drawn[0] >= 0).mean()
    if reliable and all(
        _compare_in_region(*region, weights / mass, evaluations)[0] < _SHAPE_STANDARD_ERRORS
        for region in _regions(drawn, bins, names)
    ):
        return _wrong_constant(math.log(mass))
    return Disagreement(Code.DENSITY_MISMATCH, f"{worst[1]}.")


def _regions(
    drawn: np.ndarray, bins: np.ndarray, names: Sequence[str]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the regions, such as the lower half of a component, in which to test a density.

    `drawn` and `bins` hold the histogram bins, along each axis, of the sampler's draws and of the
    importance-sampling points. Each item is a description, and a mask over each of those two sets.
    """
    inside, quarter = drawn[0] >= 0, BINS // 4
    yield "the range of the draws", inside, np.ones(bins.shape[1], bool)
    for k, name in enumerate(names):
        for part, low, high in (("lower half", 0, 2), ("upper half", 2, 4), ("middle half", 1, 3)):
            among = [(b[k] >= low * quarter) & (b[k] < high * quarter) for b in (drawn, bins)]
            yield f"the {part} of {name}", among[0], among[1]
    for j, k in combinations(range(min(len(names), 8)), 2):
        among = [(b[j] >= 2 * quarter) & (b[k] >= 2 * quarter) for b in (drawn, bins)]
        yield f"the corner where {names[j]} and {names[k]} are both high", among[0], among[1]


def _compare_in_region(
    region: str, drawn: np.ndarray, chosen: np.ndarray, weights: Floats, tries: int
) -> tuple[float, str]:
    """Compare the share of draws in a region with the density's integral over that region.

    `drawn` masks the sampler's draws in the region. `chosen` masks the importance-sampling points
    in it, which have `weights` and came from `tries` proposals. Return the absolute difference in
    standard errors, and a sentence that gives both values for the description `region`.
    """
    share, integral = drawn.mean(), weights[chosen].sum() / tries
    variance = ((weights[chosen] ** 2).sum() / tries - integral**2) / tries
    error = math.sqrt(max(variance, 0) + share * (1 - share) / len(drawn)) + 1e-3
    words = f"{region} holds {share:.0%} of the draws, but the density gives it {integral:.3g}"
    return abs(share - integral) / error, words


def _wrong_constant(log_mass: float) -> Disagreement:
    """Return the Disagreement for a density of the right shape, with log-integral `log_mass`."""
    mass = f"{math.exp(log_mass):.3g}" if abs(log_mass) < 100 else f"exp({log_mass:.0f})"
    return Disagreement(
        Code.WRONG_CONSTANT,
        f"the shapes agree, but the density's total is {mass}, not 1: its normalising constant "
        "is wrong, which shifts the log-likelihood.",
    )


def _gaussian_disagreement(
    points: Floats, logs: Floats, draws: Floats, names: Sequence[str]
) -> Disagreement | None:
    """Return how a Gaussian log-density differs from the draws in spread, mean or constant.

    `logs` holds the log-density at `points`. Return None if it is not a concave quadratic, or if
    all three agree.
    """
    centre, scale, size = draws.mean(axis=1), draws.std(axis=1), len(points)
    z, upper = (points.T - centre) / scale, np.triu_indices(size)
    design = np.column_stack([np.ones(len(z)), z, z[:, upper[0]] * z[:, upper[1]]])
    if not np.isfinite(logs).all() or len(z) < 2 * design.shape[1]:
        return None
    fit = np.linalg.lstsq(design, logs)[0]
    curvature = np.zeros((size, size))
    curvature[upper] = -fit[1 + size :]
    precision = curvature + curvature.T
    if (
        np.std(design @ fit - logs) > 1e-6 * np.std(logs)
        or np.linalg.eigvalsh(precision)[0] < 1e-12
    ):
        return None
    covariance = np.linalg.inv(precision)
    shifts, ratios = covariance @ fit[1 : 1 + size], np.sqrt(np.diag(covariance))
    for name, mean, drawn, shift, ratio in zip(names, centre, scale, shifts, ratios, strict=True):
        if abs(math.log(ratio)) > _SCALE_TOLERANCE:
            stated = ratio * drawn
            words = (
                f"the draws of {name} have standard deviation {drawn:.3g}, but the density has "
                f"{stated:.3g}."
            )
            if np.isclose(
                [stated, stated**2], [drawn**2, drawn], rtol=_SCALE_TOLERANCE, atol=0
            ).any():
                words += " One is the square of the other: is a variance used as a deviation?"
            return Disagreement(Code.DENSITY_MISMATCH, words)
        if abs(shift) > _SHIFT_TOLERANCE:
            return Disagreement(
                Code.DENSITY_MISMATCH,
                f"the draws of {name} have mean {mean:.4g}, but the density has "
                f"{mean + shift * drawn:.4g}.",
            )
    peak = fit[0] + 0.5 * fit[1 : 1 + size] @ shifts
    log_mass = peak + 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1] + np.log(scale).sum()
    return _wrong_constant(log_mass) if abs(log_mass) > 1e-3 else None
