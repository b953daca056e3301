"""One cloud as a density, a sample of its particles, and a histogram of its weights."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.circular import wrap
from pfengine.core.cloud import Cloud
from pfengine.kernels.histogram import add_to_bins
from pfengine.summaries.series import evenly

_DENSITY_BINS = 240
_HEAVY_PICKS = 50
_MIXTURE_DRAWS = 400
_WEIGHT_BINS = 26
LIGHTEST_DECADE = -4  # log10 of N W; the weight histogram's first bin also holds anything smaller


def shown_particles(cloud: Cloud, most: int) -> Integers:
    """Return the indices of at most `most` particles to plot.

    A large cloud gives an evenly spaced sample, plus the heaviest particle in each of several
    ranges of indices.
    """
    count = cloud.n_particles
    if count <= most:
        return np.arange(count)
    weights, width = cloud.weighting.relative, count // _HEAVY_PICKS
    slices = weights[: width * _HEAVY_PICKS].reshape(_HEAVY_PICKS, width)
    heavy = slices.argmax(axis=1) + width * np.arange(_HEAVY_PICKS)
    return np.unique(np.r_[evenly(count, most - _HEAVY_PICKS - 1), heavy, weights.argmax()])


def by_weight(cloud: Cloud, count: int) -> Integers:
    """Return `count` particle indices, by systematic resampling with a fixed offset of 1/2."""
    sums = cloud.weighting.relative.cumsum()
    return sums.searchsorted((np.arange(count) + 0.5) / count * sums[-1])


def density(cloud: Cloud, component: int, low: float, high: float) -> tuple[Floats, Floats]:
    """Return (points, density): a weighted kernel density estimate of one component on low..high.

    The bandwidth depends on the ESS. An angle is wrapped to within pi of the range's centre. A
    Rao-Blackwellised component's density is that of the particles' Gaussian mixture instead.
    """
    edges = np.linspace(low, high, _DENSITY_BINS + 1)
    points, width = (edges[1:] + edges[:-1]) / 2, (high - low) / _DENSITY_BINS
    if cloud.variances is not None and cloud.variances[component].any():
        return points, _mixture_density(cloud, cloud.variances[component], component, points)
    totals = np.zeros(_DENSITY_BINS + 2)
    values, middle, angle = cloud.states[component], (low + high) / 2, component in cloud.angles
    values = middle + wrap(values - middle) if angle else values
    add_to_bins(values, cloud.weighting.relative, low, high, totals)
    mass = totals[1:-1] / cloud.weighting.total
    # Count the fullest bins that hold half of the mass. This measures the modes' width, and ignores
    # the distance between them.
    occupied = np.searchsorted(np.sort(mass)[::-1].cumsum(), 0.5 * mass.sum()) + 1
    # With few particles a mode has empty bins inside it, so widen the estimate.
    spread = min(np.sqrt(cloud.variance[component]) / width, occupied * (1 + 30 / cloud.ess))
    bandwidth = np.clip(0.9 * spread * cloud.ess**-0.2, 0.6, _DENSITY_BINS / 10)
    reach = int(4 * bandwidth)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / bandwidth) ** 2)
    closed = angle and np.isclose(high - low, 2 * np.pi)  # the range is the whole circle
    padded = np.pad(mass, reach, "wrap") if closed else np.pad(mass, reach)
    return points, np.convolve(padded, bell / bell.sum(), "valid") / width


def _mixture_density(cloud: Cloud, variances: Floats, component: int, points: Floats) -> Floats:
    """Return the density at `points` of one state component of a Rao-Blackwellised cloud.

    Each particle is a Gaussian, whose variance in that component is in `variances`. The mixture is
    approximated by a weighted sample of them, none narrower than the spacing of `points`.
    """
    picks, copies = np.unique(by_weight(cloud, _MIXTURE_DRAWS), return_counts=True)
    sds = np.maximum(np.sqrt(variances[picks]), points[1] - points[0])
    scores = (points[:, None] - cloud.states[component, picks]) / sds
    return np.exp(-0.5 * scores**2) @ (copies / sds) / (_MIXTURE_DRAWS * np.sqrt(2 * np.pi))


def probabilities(cloud: Cloud, component: int, values: int, first: float = 0) -> Floats:
    """Return the cloud's total weight on each value of an integer-valued state component.

    `values` is the number of values, which are `first`, `first` + 1, and so on. A particle outside
    that range counts toward the nearest end.
    """
    states = (cloud.states[component] - first).round().clip(0, values - 1).astype(np.intp)
    return np.bincount(states, cloud.weights, values).astype(float, copy=False)


@dataclass(frozen=True)
class WeightHistogram:
    """A histogram of the normalised weights times N, in bins of equal logarithmic width.

    On that scale an equal weight is 1, and all the weight is N. Each bin has its share of the
    particles and its share of the total weight.
    """

    edges: Floats
    share_of_particles: Floats
    share_of_weight: Floats


def weight_histogram(cloud: Cloud) -> WeightHistogram:
    count, weighting = cloud.n_particles, cloud.weighting
    top = max(np.ceil(np.log10(cloud.target_count)), 1)
    width = (top - LIGHTEST_DECADE) / _WEIGHT_BINS
    # Equal weights fall in the middle of a bin, where rounding cannot split them.
    low = (np.floor(LIGHTEST_DECADE / width) - 0.5) * width
    decades = low + width * np.arange(_WEIGHT_BINS + 3)
    limits = decades[[1, -2]] * np.log(10) + weighting.log_total - np.log(count)
    particles, weight = np.zeros((2, _WEIGHT_BINS + 2))
    add_to_bins(weighting.logs, np.ones(count), *limits, particles)
    add_to_bins(weighting.logs, weighting.relative, *limits, weight)
    return WeightHistogram(10**decades, particles / count, weight / weighting.total)
