"""Treating as circular the periodic components that a model does not declare as angles."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from pfengine.arrays import Floats
from pfengine.core import circular
from pfengine.core.cloud import Cloud
from pfengine.result import Result
from pfengine.usercode.angles import Periodic


@dataclass(frozen=True)
class Periods:
    """The periods of state and observation components that wrap but are not declared as angles.

    Each of the two dicts maps a component's index to its period.
    """

    states: dict[int, float] = field(default_factory=dict)
    observations: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, components: Iterable[Periodic]) -> "Periods":
        """Return the periods of the components that the model check found to be periodic."""
        periods = cls()
        for it in components:
            (periods.observations if it.observed else periods.states)[it.position] = it.period
        return periods

    def moments(self, cloud: Cloud) -> tuple[Floats, Floats]:
        """Return the cloud's mean and variance, circular in the periodic components."""
        if not self.states:
            return cloud.mean, cloud.variance
        scale = _to_radians(self.states, len(cloud.states))
        linear = np.array([cloud.mean * scale, cloud.variance * scale**2])
        radians = np.ascontiguousarray(cloud.states * scale[:, None])
        mean, variance = circular.moments(radians, cloud.weights, list(self.states), linear)
        return mean / scale, variance / scale**2

    def shortest(self, differences: Floats) -> Floats:
        """Return state differences, with periodic components wrapped to within half a period.

        The last axis of `differences` runs over the components.
        """
        scale = _to_radians(self.states, differences.shape[-1])
        return circular.wrapped(differences * scale, list(self.states)) / scale

    def beside(self, draws: Floats, y: Floats, angles: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Return simulated observations `draws` and the real y, made comparable where periodic.

        Periodic components are converted to radians and unwrapped, so that no wrap separates y from
        the draws. `angles` holds the positions of the components that the model declares as angles.
        """
        scale = _to_radians(self.observations, len(y))
        positions = sorted({*angles, *self.observations})
        return circular.beside(draws * scale[:, None], y * scale, positions)

    def applied_to(self, result: Result) -> Result:
        """Return the result with circular means and variances for the periodic state components.

        The run is replayed to compute them. If there are no such components, `result` is returned
        as it is.
        """
        if not self.states:
            return result
        run = result.replay()
        moments = np.array([self.moments(run.step()) for _ in range(len(result))])
        return replace(result, mean=moments[:, 0], variance=moments[:, 1])


def _to_radians(periods: dict[int, float], width: int) -> Floats:
    """Return for each of `width` components the factor 2 pi / period, or 1 if it has no period.

    `periods` maps component indices to periods.
    """
    return np.array([2 * np.pi / periods[k] if k in periods else 1.0 for k in range(width)])
