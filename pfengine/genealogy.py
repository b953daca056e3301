"""The pruned genealogy tree of Jacob, Murray and Rubenthaler (2014), for any changing N."""

import copy
from collections.abc import Sequence

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.cloud import Cloud
from pfengine.errors import InputError
from pfengine.kernels import tree as kernels

DEFAULT_MAX_BYTES = 2**30
_BATCH = 8  # generations between prunings, at the least


class Genealogy:
    """The paths of the living particles.

    Dead branches are cut in batches, when the arrays fill. The counts (`nodes`,
    `coalescence_depth`, `distinct_ancestors`) are those of the fully pruned tree at every step.
    A tree that outgrows `max_bytes` forgets its oldest states: `first_time` moves up, and the
    counts stay exact.
    """

    def __init__(self, delay: int = 0, keep_dead: int = 0, max_bytes: int = DEFAULT_MAX_BYTES):
        self.t = -1
        self.first_time = 0  # the earliest time whose states are still held
        self._delay, self._keep_dead, self._max_bytes = delay, keep_dead, max_bytes
        self._values: Floats = np.empty((0, 0))
        self._parents: Indices = np.empty(0, np.int32)
        self._offsets: Integers = np.zeros(64, np.int64)
        self._stored = self._settled = 0  # generations held; the latest pruned against
        # The latest states, which the filter may still rewrite: unbranched, one line a particle.
        self._tips: Sequence[Floats] = ()
        self._splits: Indices = np.empty(0, np.int32)
        self._split_total = self._longest_split = 0

    def add(self, cloud: Cloud) -> None:
        self.t, count = cloud.t, cloud.n_particles
        recent = [cloud.states] if cloud.trail is None else [*cloud.trail, cloud.states]
        if cloud.t <= self._delay:
            self._splits = np.minimum(np.arange(count, dtype=np.int32), int(cloud.t == self._delay))
            self._split_total, self._longest_split = self._splits.sum(), self._splits[-1]
        else:
            self._splits, self._split_total, self._longest_split = kernels.next_splits(
                self._splits, cloud.ancestor_indices
            )
        if cloud.t >= self._delay:
            self._append(recent.pop(0), cloud.ancestor_indices)
        self._tips = recent

    @property
    def n_particles(self) -> int:
        return len(self._splits)

    @property
    def nodes(self) -> int:
        """How many states lie on the paths of the living particles."""
        return int(self.t + 1 + self._split_total + len(self._tips) * (self.n_particles - 1))

    @property
    def coalescence_depth(self) -> int | None:
        """Steps back to the most recent common ancestor; None until there is one."""
        if self.n_particles == 1:
            return 0
        depth = int(self._longest_split) + len(self._tips)
        return depth if depth <= self.t else None

    @property
    def nbytes(self) -> int:
        return self._values.nbytes + self._parents.nbytes + self._offsets.nbytes

    def split_lags(self) -> Indices:
        """For particles 1..N-1, the lag at which each first shares an ancestor with the last."""
        return self._splits[1:] + len(self._tips)

    def distinct_ancestors(self) -> Integers:
        """How many ancestors the living particles have at lag 0, 1, ..., t."""
        merged = np.bincount(self.split_lags(), minlength=self.t + 1)[: self.t + 1]
        return self.n_particles - merged.cumsum()

    def families(self, lag: int) -> Integers:
        """Labels 0, 1, ... that particles share when they share an ancestor `lag` steps back."""
        return np.concatenate(([0], (self.split_lags() > min(lag, self.t)).cumsum()))

    def paths(self, particles: Sequence[int] | Integers | None = None) -> Floats:
        """The states from `first_time` to t: shape (particles, times, state components)."""
        chosen = np.arange(self.n_particles) if particles is None else np.asarray(particles)
        if chosen.size and not 0 <= chosen.min() <= chosen.max() < self.n_particles:
            raise InputError(f"Particles are numbered 0 to {self.n_particles - 1}.")
        return self.lineages(chosen, np.arange(self.first_time, self.t + 1))[1].transpose(2, 1, 0)

    def lineages(
        self, particles: Integers, times: Integers, start: int | None = None
    ) -> tuple[Integers, Floats]:
        """Follow particles of time `start` (by default now) back through rising `times`.

        Returns node labels (times, particles), equal for the same node and in planar order within
        a time, and states (components, times, particles).
        """
        particles, newest = particles.astype(np.int64), self.t - len(self._tips)
        top = (newest if start is None else start) - self.first_time
        in_tree, in_tips = times[times <= newest], times[times > newest] - newest - 1
        labels, values = [], []
        if len(in_tree):
            at = in_tree.astype(np.int64) - self.first_time
            labels.append(kernels.trace(self._parents, self._offsets, top, particles, at))
            values.append(self._values[:, labels[0]])
        for tip in in_tips:
            labels.append(particles[None])
            values.append(self._tips[tip][:, None, particles])
        return np.concatenate(labels), np.concatenate(values, axis=1)

    def recently_childless(self) -> list[tuple[int, Integers]]:
        """(time, particles) for those with no offspring in the last `keep_dead` generations."""
        found = []
        for g in range(max(self._stored - 1 - self._keep_dead, 0), self._stored - 1):
            begin, middle, end = self._offsets[g : g + 3]
            childless = np.ones(middle - begin, bool)
            childless[self._parents[middle:end]] = False
            found.append((g + self.first_time, np.flatnonzero(childless)))
        return found

    def copy(self) -> "Genealogy":
        twin = copy.copy(self)
        twin._offsets = self._offsets.copy()
        twin._reallocate(len(self._values), len(self._parents))
        return twin

    def _append(self, states: Floats, ancestors: Indices) -> None:
        if self._offsets[self._stored] + len(ancestors) > len(self._parents):
            self._make_room(*states.shape)
        if self._stored + 2 > len(self._offsets):
            self._offsets = np.resize(self._offsets, 2 * len(self._offsets))
        begin = self._offsets[self._stored]
        self._stored += 1
        self._offsets[self._stored] = end = begin + len(ancestors)
        self._values[:, begin:end], self._parents[begin:end] = states, ancestors

    def _make_room(self, components: int, count: int) -> None:
        top = self._stored - 1 - self._keep_dead
        if top > self._settled:
            offsets = self._offsets[: self._stored + 1]
            kernels.prune(self._values, self._parents, offsets, top, self._settled)
            self._settled = top
        limit = self._max_bytes // (8 * components + 4)
        if self._offsets[self._stored] + count > 0.75 * limit:
            self._forget_oldest(keep=limit // 2 - count)
        used = int(self._offsets[self._stored])
        if used + max(_BATCH * count, used // 2) > len(self._parents):
            wanted = min(2 * used + 2 * _BATCH * count, limit)
            self._reallocate(components, max(wanted, used + count))

    def _forget_oldest(self, keep: int) -> None:
        offsets = self._offsets[: self._stored + 1]
        dropped = min(int(offsets.searchsorted(offsets[-1] - keep)), self._stored - 1)
        if dropped > 0:
            begin, end = offsets[dropped], offsets[-1]
            self._values[:, : end - begin] = self._values[:, begin:end]
            self._parents[: end - begin] = self._parents[begin:end]
            offsets[:-dropped] = offsets[dropped:] - begin
            self._stored -= dropped
            self._settled = max(self._settled - dropped, 0)
            self.first_time += dropped

    def _reallocate(self, components: int, capacity: int) -> None:
        values, parents = np.empty((components, capacity)), np.empty(capacity, np.int32)
        if used := self._offsets[self._stored]:
            values[:, :used], parents[:used] = self._values[:, :used], self._parents[:used]
        self._values, self._parents = values, parents
