"""The data for plotting one filter step in its stages: resample, propagate and weight."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.cloud import Cloud
from pfengine.filters.base import Filter, Setup
from pfengine.summaries.cloud import shown_particles
from pfengine.summaries.selection import Selected, selection_between
from pfengine.summaries.series import evenly

_WHOLE_COMB, _PART_OF_COMB = 120, 60
_PROFILE_PARTICLES = 20


@dataclass(frozen=True)
class StagePicture:
    before: Cloud
    after: Cloud
    selected: Selected
    parents: Integers  # the particles of `before` that are drawn
    offspring: Integers  # how many children each of them has, drawn or not
    combed: Integers  # the consecutive particles shown in the plot of cumulative weights
    children: Integers  # the particles of `after` that are drawn
    parent_of: Integers  # for each child, its position in `parents`
    birth_order: Integers  # for each child, how many of its siblings are drawn before it
    deaths: int  # how many of all the particles have no offspring

    @property
    def siblings(self) -> Integers:
        """For each plotted child, the number of plotted children of its parent, itself included."""
        return np.bincount(self.parent_of)[self.parent_of]


def stage_picture(
    filter: Filter, setup: Setup, before: Cloud, after: Cloud, most: int
) -> StagePicture:
    """Return a sample of parents and children with which to draw one resampling step.

    About `most` particles come from each of the consecutive clouds `before` and `after`. The
    heaviest are included, as are each child's parent and a child of each surviving parent.
    """
    ancestors, count = after.ancestor_indices, before.n_particles
    offspring = np.bincount(ancestors, minlength=count)
    selected = selection_between(filter, setup, before, after)
    combed = np.arange(count if count <= _WHOLE_COMB else _PART_OF_COMB)
    combed += np.clip(selected.shares.argmax() - len(combed) // 2, 0, count - len(combed))
    children = shown_particles(after, most)
    parents = np.unique(np.r_[shown_particles(before, most), ancestors[children], combed])
    children = np.union1d(children, ancestors.searchsorted(parents[offspring[parents] > 0]))
    parent_of = parents.searchsorted(ancestors[children])
    order = np.arange(len(children)) - parent_of.searchsorted(parent_of)
    deaths = int((offspring == 0).sum())
    family = parents, offspring[parents], combed, children, parent_of, order
    return StagePicture(before, after, selected, *family, deaths)


def likelihood_over(setup: Setup, cloud: Cloud, grid: dict[int, Floats]) -> Floats | None:
    """Return the likelihood g(y_t | x) on a grid, scaled to a maximum of 1.

    `grid` maps the indices of some state components to their values at each point. The likelihood
    is maximised over the other components, as taken from a few particles of `cloud`, whose step is
    t. Return None if y_t is missing, if the cloud is Rao-Blackwellised, or if the likelihood cannot
    be evaluated or is zero throughout.
    """
    if not setup.observed[cloud.t] or cloud.variances is not None:
        return None
    size, few = len(next(iter(grid.values()))), np.array([cloud.weighting.relative.argmax()])
    if len(grid) < len(cloud.states):
        few = np.union1d(few, evenly(cloud.n_particles, _PROFILE_PARTICLES))
    states = cloud.states[:, few].repeat(size, axis=1)
    for k, values in grid.items():
        states[k] = np.tile(values, len(few))
    try:
        with np.errstate(all="ignore"):
            logs = setup.log_likelihood(cloud.t, np.ascontiguousarray(states))
    except Exception:  # a recording has no model, and a model may refuse states it never reaches
        return None
    logs = np.where(np.isfinite(logs), logs, -np.inf).reshape(len(few), size).max(axis=0)
    return np.exp(logs - logs.max()) if np.isfinite(logs.max()) else None
