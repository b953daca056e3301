"""The regularised filter (Musso, Oudjane and Le Gland 2001), shrunk as by Liu and West (2001)."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.streams import REJUVENATE, Stream
from pfengine.core.weights import gather
from pfengine.errors import Message
from pfengine.filters.base import Filter, Move, Setup
from pfengine.models.base import EngineModel, quietly

_SAMPLE, _DISTINCT_SHARE = 1000, 0.9  # how many values show that a component is continuous


@dataclass(frozen=True, eq=False)
class Support:
    """What the clouds so far have shown of the values that each component can take."""

    low: Floats
    high: Floats
    continuous: np.ndarray

    @classmethod
    def seen_in(cls, states: Floats, model: EngineModel, before: "Support | None") -> "Support":
        low, high = states.min(axis=1), states.max(axis=1)
        continuous = np.zeros(len(states), bool)
        if before:
            low, high = np.minimum(low, before.low), np.maximum(high, before.high)
            continuous |= before.continuous
        for k in np.flatnonzero(~continuous):
            continuous[k] = k not in model.discrete_components and _is_continuous(states[k])
        return cls(low, high, continuous)


def _is_continuous(values: Floats) -> bool:
    """Not whole numbers, nor a few levels, nor a law with much of its mass on one point."""
    some = values[:: max(len(values) // _SAMPLE, 1)]
    return bool((some != some.round()).any()) and len(np.unique(some)) > _DISTINCT_SHARE * len(some)


class Regularised(Filter):
    """Parts the copies that resampling makes with a little noise. It is biased.

    The noise has the shape of the cloud, and each particle is first drawn toward the mean, so
    the mean and covariance stay as they were. Other features, such as two modes, are blurred.
    """

    name = "regularised"
    bias = Message(
        "The regularised filter is biased: it blurs the cloud at each resampling, so its estimates "
        "and its likelihood are approximate. Check them with a smaller bandwidth.",
        short="The regularised filter is biased.",
    )
    bandwidth = Parameter(
        0.5, "the noise, over the size that is best for a Gaussian cloud", above=0, at_most=10
    )

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        if previous is None:
            return super().move(setup, t, previous, ancestors, count, rng)
        support = Support.seen_in(previous.states, setup.model, previous.memory)
        parents = previous.states
        if ancestors is not None:
            noise = Stream(setup.seed, REJUVENATE, t)
            parents = self._parted(setup.model, previous, ancestors, support, noise)
        states = setup.model.sample_transition(t, parents, rng)
        return Move(states, setup.log_likelihood(t, states), memory=support)

    @quietly
    def _parted(
        self, model: EngineModel, cloud: Cloud, ancestors: Indices, support: Support, rng: Stream
    ) -> Floats:
        parents, moved = gather(cloud.states, ancestors), np.flatnonzero(support.continuous)
        if not len(moved):
            return parents
        angles = list(model.angle_components)
        states, weights = cloud.unwrapped, cloud.weights
        offsets = _unexplained(states - (states @ weights)[:, None], weights, support.continuous)
        best = (4 / (len(ancestors) * (len(moved) + 2))) ** (1 / (len(moved) + 4))  # Silverman's
        width = min(self.bandwidth * best, 1.0)
        noise = _root(offsets, weights) @ rng.normal(len(moved), len(ancestors))
        # Uneven weights understate a variance, and for a constant that loss would compound.
        restored = max((1 - 1 / cloud.n_particles) / (1 - 1 / max(cloud.ess, 2)), 1.0)
        shrinkage = (1 - np.sqrt(restored - width * width)) * gather(offsets, ancestors)
        offers = parents[moved] - shrinkage + width * noise
        low, high = support.low[moved, None], support.high[moved, None]
        for row in np.flatnonzero(np.isin(moved, angles)):
            past_an_end = (offers[row] < low[row]) | (offers[row] > high[row])
            turned = low[row] + (offers[row] - low[row]) % (2 * np.pi)
            offers[row] = np.where(past_an_end, turned, offers[row])
        # A model does not declare its bounds, so no particle goes where the model never put one.
        inside = ((offers >= low) & (offers <= high)).all(axis=0)
        parents[moved] = np.where(inside, offers, parents[moved])
        return parents


def _unexplained(offsets: Floats, weights: Floats, moved: np.ndarray) -> Floats:
    """The moved components less their regression on the rest, to which they so stay tied."""
    fixed = _standardised(offsets[~moved], weights)[0]
    if not len(fixed):
        return offsets
    weighted = fixed * weights
    slopes = np.linalg.lstsq(weighted @ fixed.T, weighted @ offsets[moved].T, rcond=1e-10)[0]
    return offsets[moved] - slopes.T @ fixed


def _root(offsets: Floats, weights: Floats) -> Floats:
    """A square root of the covariance. It keeps linear constraints, and follows any units."""
    scores, scale = _standardised(offsets, weights)
    values, vectors = np.linalg.eigh((scores * weights) @ scores.T)
    return scale * (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T


def _standardised(offsets: Floats, weights: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(offsets**2 @ weights)[:, None]
    return offsets / np.where(scale > 0, scale, 1), scale
