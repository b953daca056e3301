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
from pfengine.models.base import EngineModel, ignore_float_errors

# A component is continuous if this share of its values is distinct, in a sample of this size.
_SAMPLE, _DISTINCT_SHARE = 1000, 0.9


@dataclass(frozen=True, eq=False)
class Support:
    """The range of each state component in the clouds so far, and whether it is continuous."""

    low: Floats
    high: Floats
    continuous: np.ndarray

    @classmethod
    def seen_in(cls, states: Floats, model: EngineModel, before: "Support | None") -> "Support":
        """Return the record `before`, with each component's range widened to cover `states`.

        `before` is None at the first step. A component counts as continuous from the first step at
        which its values are mostly distinct and not all integers, unless the model declares it
        discrete.
        """
        low, high = states.min(axis=1), states.max(axis=1)
        continuous = np.zeros(len(states), bool)
        if before:
            low, high = np.minimum(low, before.low), np.maximum(high, before.high)
            continuous |= before.continuous
        for k in np.flatnonzero(~continuous):
            continuous[k] = k not in model.discrete_components and _is_continuous(states[k])
        return cls(low, high, continuous)


def _is_continuous(values: Floats) -> bool:
    """Return whether a component's values look continuous: not integers, and mostly distinct."""
    some = values[:: max(len(values) // _SAMPLE, 1)]
    return bool((some != some.round()).any()) and len(np.unique(some)) > _DISTINCT_SHARE * len(some)


class Regularised(Filter):
    """Separates the copies that resampling makes with a little noise. It is biased.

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
            parents = self._jittered_parents(setup.model, previous, ancestors, support, noise)
        states = setup.model.sample_transition(t, parents, rng)
        return Move(states, setup.log_likelihood(t, states), memory=support)

    @ignore_float_errors
    def _jittered_parents(
        self, model: EngineModel, cloud: Cloud, ancestors: Indices, support: Support, rng: Stream
    ) -> Floats:
        """Return the resampled particles, with their continuous components shrunk and jittered.

        They are shrunk toward the mean by as much as keeps the covariance unchanged. `support` says
        which components are continuous, and their range in the run so far. A particle that would
        leave that range stays where it was.
        """
        parents, jittered = gather(cloud.states, ancestors), np.flatnonzero(support.continuous)
        if not len(jittered):
            return parents
        angles = list(model.angle_components)
        states, weights = cloud.unwrapped, cloud.weights
        offsets = _regression_residuals(
            states - (states @ weights)[:, None], weights, support.continuous
        )
        silverman = (4 / (len(ancestors) * (len(jittered) + 2))) ** (1 / (len(jittered) + 4))
        width = min(self.bandwidth * silverman, 1.0)
        noise = _covariance_root(offsets, weights) @ rng.normal(len(jittered), len(ancestors))
        # Uneven weights understate a variance, and for a static parameter that loss would compound.
        variance_correction = max((1 - 1 / cloud.n_particles) / (1 - 1 / max(cloud.ess, 2)), 1.0)
        shrinkage = (1 - np.sqrt(variance_correction - width * width)) * gather(offsets, ancestors)
        proposals = parents[jittered] - shrinkage + width * noise
        low, high = support.low[jittered, None], support.high[jittered, None]
        for row in np.flatnonzero(np.isin(jittered, angles)):
            past_an_end = (proposals[row] < low[row]) | (proposals[row] > high[row])
            turned = low[row] + (proposals[row] - low[row]) % (2 * np.pi)
            proposals[row] = np.where(past_an_end, turned, proposals[row])
        # A model does not declare its bounds, so no particle goes where the model never put one.
        inside = ((proposals >= low) & (proposals <= high)).all(axis=0)
        parents[jittered] = np.where(inside, proposals, parents[jittered])
        return parents


def _regression_residuals(offsets: Floats, weights: Floats, jittered: np.ndarray) -> Floats:
    """Return the residuals of the components to jitter, regressed on the other components.

    `offsets` holds the centred particles, (components, N), and the mask `jittered` marks the
    components that will get kernel noise. The regression is weighted. Jittering only the residuals
    preserves the correlation with the other components.
    """
    fixed = _standardised(offsets[~jittered], weights)[0]
    if not len(fixed):
        return offsets
    weighted = fixed * weights
    slopes = np.linalg.lstsq(weighted @ fixed.T, weighted @ offsets[jittered].T, rcond=1e-10)[0]
    return offsets[jittered] - slopes.T @ fixed


def _covariance_root(offsets: Floats, weights: Floats) -> Floats:
    """Return a square root of the weighted covariance of centred particles.

    It comes from the correlation matrix, so it does not depend on the components' units. Noise made
    with it respects any linear constraints among the components.
    """
    scores, scale = _standardised(offsets, weights)
    values, vectors = np.linalg.eigh((scores * weights) @ scores.T)
    return scale * (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T


def _standardised(offsets: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return centred particles divided by each component's weighted sd, and those sds."""
    scale = np.sqrt(offsets**2 @ weights)[:, None]
    return offsets / np.where(scale > 0, scale, 1), scale
