"""A few lineages of the genealogy, laid out for drawing."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.summaries.cloud import by_weight
from pfengine.summaries.series import evenly, round_up

MOST_LIVING = 48
_MOST_DEAD = 8  # extinct lineages drawn for each recent generation of a large cloud
_DENSE_STEPS = 24
_MOST_PATHS = 32


@dataclass(frozen=True)
class TreePicture:
    """The coordinates with which to draw a sample of the particles' ancestral lineages.

    `heights` has a row for each of `times` and a column for each lineage. Those of the current
    `particles` come first, then extinct ones, which end in NaN. `own` is False where an earlier
    column holds the same node. `stride` is the spacing of the older times.
    """

    times: Integers
    particles: Integers  # the particle indices of the surviving lineages
    heights: Floats  # (times, lineages)
    own: np.ndarray  # (times, lineages): False where an earlier column holds the same node
    stride: int  # the spacing of the older times


def lag_span(tree: Genealogy) -> int:
    """Return how many steps back to plot the ancestry tree, to show the common ancestor.

    If the particles have none, it covers the whole run. The value is rounded up, so that the axis
    seldom changes.
    """
    depth = tree.coalescence_depth
    return round_up(tree.t if depth is None else min(1.25 * depth, tree.t))


def drawn_times(tree: Genealogy, first: int, sparse_steps: int = 100) -> tuple[Integers, int]:
    """Return (times, spacing): the steps from `first` on at which to plot the ancestry tree.

    They are every recent step, that of the most recent common ancestor, and at most about
    `sparse_steps` older ones, which are `spacing` apart.
    """
    first = max(first, tree.first_time)
    stride = 1 << max(-(-(tree.t - first) // sparse_steps) - 1, 0).bit_length()
    older = np.arange(-(-first // stride) * stride, tree.t, stride)
    recent = np.arange(tree.t - _DENSE_STEPS, tree.t + 1)
    times = np.unique(np.r_[first, older, recent, tree.t - (tree.coalescence_depth or 0)])
    return times[times >= first], stride


def tree_picture(tree: Genealogy, component: int | None, include: int | None = None) -> TreePicture:
    """Return a sample of surviving and recently extinct lineages of the ancestry tree, to plot.

    Their heights are the values of the state component `component`, or if that is None are chosen
    so that no branches cross. The lineage of particle `include` is always among them. So are those
    of the first and last particles, which makes the sample's common ancestor that of all the
    particles.
    """
    times, stride = drawn_times(tree, tree.t - lag_span(tree))
    particles = evenly(tree.n_particles, MOST_LIVING)
    if include is not None:
        particles = np.union1d(particles, [include])
    most_dead = MOST_LIVING if tree.n_particles <= MOST_LIVING else _MOST_DEAD
    groups: list[tuple[int | None, Integers]] = [(None, particles)]
    for t, dead in reversed(tree.recently_childless()):
        if len(dead) and t >= times[-1] - _DENSE_STEPS:
            groups.append((t, dead[evenly(len(dead), most_dead)]))
    labels = np.full((len(times), sum(len(group) for _, group in groups)), -1)
    heights, column = np.full(labels.shape, np.nan), 0
    for end, group in groups:
        found, states = tree.lineages(group, times if end is None else times[times <= end], end)
        cells = slice(len(found)), slice(column, column + len(group))
        labels[cells], heights[cells] = found, states[component or 0]
        column += len(group)
    present = labels >= 0
    keys = (labels + (labels.max() + 1) * np.arange(len(times))[:, None])[present]
    _, firsts, nodes = np.unique(keys, return_index=True, return_inverse=True)
    own = np.zeros(labels.shape, bool)
    own.flat[np.flatnonzero(present)[firsts]] = True
    if component is None:
        # Labels are in planar order, so sorting by them leaves no two branches crossing.
        places = (np.lexsort(labels[::-1]).argsort() + 0.5) / labels.shape[1]
        through = np.broadcast_to(places, labels.shape)[present]
        heights[present] = (np.bincount(nodes, through) / np.bincount(nodes))[nodes]
    return TreePicture(times, particles, heights, own, stride)


def surviving_paths(
    tree: Genealogy, cloud: Cloud, first: int
) -> tuple[Integers, Floats, np.ndarray]:
    """Return the ancestral paths since time `first` of a few particles, chosen by weight.

    The result is the times, the states with shape (components, times, paths), and a (times, paths)
    mask that is False where a path shares its node with the path before it.
    """
    particles = np.unique(by_weight(cloud, _MOST_PATHS))
    times = np.arange(max(first, tree.first_time), tree.t + 1)
    labels, states = tree.lineages(particles, times)
    return times, states, np.diff(labels, axis=1, prepend=-1) != 0


def ancestors_by_lag(tree: Genealogy, span: int) -> tuple[Integers, Integers]:
    """Return (lags, how many distinct ancestors the current particles have that long ago).

    The lags go up to `span` steps. Every short lag is included, and at most 100 longer ones.
    """
    counts = tree.distinct_ancestors()[: span + 1]
    lags = np.union1d(np.arange(min(_DENSE_STEPS, len(counts))), evenly(len(counts), 100))
    return lags, counts[lags]


def relatives_by_lag(tree: Genealogy, particle: int, lags: Integers) -> Integers:
    """Return, for each of `lags`, how many current particles share `particle`'s ancestor then."""
    splits = tree.split_lags()
    sides = np.maximum.accumulate(splits[:particle][::-1]), np.maximum.accumulate(splits[particle:])
    return 1 + sides[0].searchsorted(lags, "right") + sides[1].searchsorted(lags, "right")
