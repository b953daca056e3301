"""The older generations of a genealogy, in flat arrays and without their dead branches."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.kernels import tree as kernels


class Generation(NamedTuple):
    states: Floats
    parents: Indices  # sorted

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + self.parents.nbytes


class PackedTree:
    """Pruned generations of a genealogy, stored one after another in flat arrays.

    Branches that die after they were stored are removed when the arrays fill up.
    """

    def __init__(self, max_bytes: int) -> None:
        self.first_time = 0
        self._max_bytes = max_bytes
        self._values: Floats = np.empty((0, 0))
        self._parents: Indices = np.empty(0, np.int32)
        self._offsets: Integers = np.zeros(64, np.int64)
        # the particle index of each node of the last generation
        self._last_particles: Indices = np.empty(0, np.int32)
        # generations held; the last generation at the previous pruning
        self._stored = self._settled = 0

    @property
    def last_time(self) -> int:
        return self.first_time + self._stored - 1

    @property
    def nbytes(self) -> int:
        arrays = self._values, self._parents, self._offsets, self._last_particles
        return sum(array.nbytes for array in arrays)

    @property
    def _used(self) -> int:
        return int(self._offsets[self._stored])

    def extend(self, generations: Sequence[Generation], count: int) -> None:
        """Append the first `count` of `generations`, without the particles whose lines died out.

        A particle is kept if it has a descendant in `generations[-1]`, which may be later than
        those stored.
        """
        alive, kept = np.arange(len(generations[-1].parents), dtype=np.int32), []
        for states, parents in reversed(generations):
            links, alive_before = kernels.distinct_parents(parents, alive)
            kept.append((states, alive, links))
            alive = alive_before
        links[:] = self._last_particles.searchsorted(alive).take(links)
        kept = kept[-count:]
        self._last_particles = kept[0][1].copy()
        self._make_room(len(states), sum(len(alive) for _, alive, _ in kept))
        if (wanted := self._stored + len(kept) + 1) > len(self._offsets):
            self._offsets = np.resize(self._offsets, 2 * wanted)
        for states, alive, links in reversed(kept):
            kernels.append(
                self._values, self._parents, self._offsets, self._stored, states, alive, links
            )
            self._stored += 1

    def lineages(self, nodes: Integers, times: Integers, start: int) -> tuple[Integers, Floats]:
        """Return the storage indices and the states of the ancestors of `nodes` at `times`.

        `nodes` are positions within the stored generation `start`. If `start` is later than any
        stored generation, they are particle indices in the last stored one. The results have shapes
        (times, nodes) and (components, times, nodes).
        """
        if start > self.last_time:
            nodes, start = self._last_particles.searchsorted(nodes), self.last_time
        top, at = start - self.first_time, times.astype(np.int64) - self.first_time
        slots = kernels.trace(self._parents, self._offsets, top, nodes.astype(np.int64), at)
        return slots, self._values[:, slots]

    def copy(self) -> "PackedTree":
        clone = copy.copy(self)
        clone._offsets = self._offsets.copy()
        clone._reallocate(len(self._values), len(self._parents))
        return clone

    def _make_room(self, components: int, count: int) -> None:
        """Make room in the arrays for `count` more states, each of `components` numbers.

        If they do not fit, dead branches are pruned. Then the oldest generations are dropped if the
        memory limit is near, and the arrays are enlarged if needed.
        """
        if self._used + count <= len(self._parents):
            return
        if self._stored - 1 > self._settled:
            offsets = self._offsets[: self._stored + 1]
            kernels.prune(self._values, self._parents, offsets, self._settled)
            self._settled = self._stored - 1
        limit = self._max_bytes // (8 * components + 4)
        if self._used + count > 0.75 * limit:
            self._forget_oldest(keep=limit // 2 - count)
        used = self._used
        if used + max(4 * count, used) > len(self._parents):
            self._reallocate(components, max(min(3 * used + 5 * count, limit), used + count))

    def _forget_oldest(self, keep: int) -> None:
        """Drop the oldest generations until at most `keep` nodes, or one generation, remain."""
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
        if used := self._used:
            values[:, :used], parents[:used] = self._values[:, :used], self._parents[:used]
        self._values, self._parents = values, parents
