"""Variance estimates from families of particles with a common ancestor, and the choice of lag."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy

MERGED = 0.99  # if one family has more of the weight than this, the variance cannot be estimated
_LEVELLED_OFF = 1.15  # a lag suffices if no longer lag gives over this many times its variance


class FamilySums(NamedTuple):
    """Each family's total weight, and its weighted deviation from the filter mean, at one step.

    A family is the set of particles that share an ancestor a given lag ago.
    """

    masses: Floats  # each family's share of the weight
    deviations: Floats  # (components, families): the sum of W (x - mean) over each family

    @property
    def variance(self) -> Floats:
        return (self.deviations**2).sum(axis=1)

    @property
    def effective(self) -> float:
        """The effective number of distinct ancestors: 1 / the sum of squared family weights.

        A family is the set of particles that share an ancestor a given lag ago.
        """
        return float(1 / (self.masses @ self.masses))

    @property
    def corrected_variance(self) -> Floats:
        """The estimated Monte Carlo variance of the filter mean, for each state component.

        It sums each family's squared weighted deviation, divided by 1 minus the family's weight. A
        family is the set of particles that share an ancestor a given lag ago. The division removes
        the downward bias when there are few families.
        """
        return self.deviations**2 @ (1 / (1 - np.minimum(self.masses, MERGED)))


def family_sums(cloud: Cloud, genealogy: Genealogy, lags: Sequence[int]) -> Iterator[FamilySums]:
    """Group the particles by their ancestor each of `lags` steps ago, and yield the groups' sums.

    The sums are of the weights W, and of W (x - mean). `lags` must be increasing.
    """
    masses, states = cloud.weights, cloud.unwrapped
    deviations = masses * (states - (states @ masses if cloud.angles else cloud.mean)[:, None])
    splits = np.concatenate(([cloud.t + 1], genealogy.split_lags()))
    for lag in lags:
        firsts = np.flatnonzero(splits > min(lag, cloud.t))
        masses, deviations = (
            np.add.reduceat(masses, firsts),
            np.add.reduceat(deviations, firsts, axis=1),
        )
        splits = splits[firsts]
        yield FamilySums(masses, deviations)


class LagSelector:
    """Chooses the Olsson-Douc lag, by comparing variance estimates at lags that double.

    The variance grows with the lag until the model has forgotten, and then levels off. One step's
    estimate is too noisy to show where, so the steps are pooled.
    """

    def __init__(self, shortest: int, steps: int, components: int) -> None:
        self.lags = [shortest]
        while self.lags[-1] < steps - 1:
            self.lags.append(min(max(2 * self.lags[-1], 1), steps - 1))
        self._relative_variances = np.zeros((len(self.lags), components))

    def add(self, step: Sequence[FamilySums], varied: np.ndarray) -> None:
        """Add one step's variance estimates at each candidate lag to the running totals.

        `step` holds, for each lag, the sums over particles that share an ancestor that long ago.
        Only the state components in the mask `varied`, where the particles differ, are counted.
        Each estimate is first divided by its mean over the lags, so that all steps count alike.
        """
        variances = np.array([scatter.corrected_variance for scatter in step])
        usual = variances.mean(axis=0)
        informative = varied & (usual > 0)
        self._relative_variances[:, informative] += variances[:, informative] / usual[informative]

    def long_enough(self) -> int:
        """Return the index in `self.lags` of the shortest lag that is long enough for error bars.

        A lag is long enough for a state component if no other lag gives over 1.15 times its
        variance estimate, pooled over the steps. The longest that any component needs is chosen.
        """
        enough = self._relative_variances * _LEVELLED_OFF >= self._relative_variances.max(axis=0)
        return int(enough.argmax(axis=0).max())
