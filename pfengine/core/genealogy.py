"""The pruned genealogy tree of Jacob, Murray and Rubenthaler (2014), for any changing N."""

import copy
from collections.abc import Sequence

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.core.cloud import Cloud
from pfengine.core.packed_tree import Generation, PackedTree
from pfengine.errors import InputError
from pfengine.kernels.tree import next_splits

DEFAULT_MAX_BYTES = 2**30
_BATCH = 24  # generations moved into the packed tree at a time
_PACKING_DELAY = 8  # generations left unpacked, so that most branches die before they are copied


class Genealogy:
    """The ancestry tree of the current particles, pruned of lines that have died out.

    Recent generations stay in the filter's own arrays, and only particles that still have
    descendants are later copied. The counts (`nodes`, `coalescence_depth`, `distinct_ancestors`)
    are those of the fully pruned tree at every step. A tree that outgrows `max_bytes` forgets its
    oldest states: `first_time` moves up, and the counts stay exact.
    """

    def __init__(self, delay: int = 0, keep_dead: int = 0, max_bytes: int = DEFAULT_MAX_BYTES):
        self.t = -1
        self.delay, self._keep_dead = delay, keep_dead
        self._recent_bytes, self._most_recent_bytes = 0, max_bytes // 4
        self._packed = PackedTree(max_bytes - self._most_recent_bytes)
        self._recent: list[Generation] = []
        # The latest states, which the filter may still rewrite. Each particle has its own copy of
        # them.
        self._provisional_states: Sequence[Floats] = ()
        self._splits: Indices = np.empty(0, np.int32)
        self._split_total = self._longest_split = 0

    def add(self, cloud: Cloud) -> None:
        """Add the next generation of particles to the tree."""
        self.t, parents = cloud.t, cloud.ancestor_indices
        tips = [cloud.states] if cloud.trail is None else [*cloud.trail, cloud.states]
        if cloud.t <= self.delay:
            everyone = np.arange(cloud.n_particles, dtype=np.int32)
            self._splits = np.minimum(everyone, int(cloud.t == self.delay))
            self._split_total, self._longest_split = self._splits.sum(), self._splits[-1]
        else:
            self._splits, self._split_total, self._longest_split = next_splits(
                self._splits, parents
            )
        if cloud.t >= self.delay:
            final = tips.pop(0)
            # A view would keep the whole trail alive.
            self._store(Generation(final.copy() if tips else final, parents))
        self._provisional_states = tips

    @property
    def first_time(self) -> int:
        """The earliest step whose states are stored: 0, unless the memory limit dropped some."""
        return self._packed.first_time

    @property
    def n_particles(self) -> int:
        return len(self._splits)

    @property
    def nodes(self) -> int:
        """The number of nodes in the current particles' ancestry tree, each counted once."""
        return int(
            self.t + 1 + self._split_total + len(self._provisional_states) * (self.n_particles - 1)
        )

    @property
    def coalescence_depth(self) -> int | None:
        """The number of steps back to the most recent common ancestor, or None if there is none."""
        if self.n_particles == 1:
            return 0
        depth = int(self._longest_split) + len(self._provisional_states)
        return depth if depth <= self.t else None

    @property
    def nbytes(self) -> int:
        return self._packed.nbytes + self._recent_bytes

    def split_lags(self) -> Indices:
        """Return, for i = 1..N-1, how many steps back particles i - 1 and i coalesce.

        The value is greater than t if they share no ancestor.
        """
        return self._splits[1:] + len(self._provisional_states)

    def distinct_ancestors(self) -> Integers:
        """Return the number of distinct ancestors of the current particles at lags 0, 1, ..., t."""
        merged = np.bincount(self.split_lags(), minlength=self.t + 1)[: self.t + 1]
        return self.n_particles - merged.cumsum()

    def families(self, lag: int) -> Integers:
        """Return a label for each particle, equal for those with a common ancestor at t - `lag`."""
        return np.concatenate(([0], (self.split_lags() > min(lag, self.t)).cumsum()))

    def paths(self, particles: Sequence[int] | Integers | None = None) -> Floats:
        """Return the ancestral paths from `first_time` to t: (particles, times, state components).

        `particles` selects current particles by index or by a boolean mask, and None selects all.
        `first_time` is 0 unless the memory limit dropped the oldest states.
        """
        if self.t < 0:
            raise InputError("There are no paths before the first step.")
        chosen = np.arange(self.n_particles) if particles is None else np.ravel(particles)
        if chosen.dtype == bool and len(chosen) == self.n_particles:
            chosen = np.flatnonzero(chosen)
        if chosen.size and not (
            chosen.dtype.kind in "iu" and 0 <= chosen.min() <= chosen.max() < self.n_particles
        ):
            raise InputError(f"Particles are numbered 0 to {self.n_particles - 1}.")
        chosen = chosen.astype(np.int64)
        return self.lineages(chosen, np.arange(self.first_time, self.t + 1))[1].transpose(2, 1, 0)

    def lineages(
        self, particles: Integers, times: Integers, start: int | None = None
    ) -> tuple[Integers, Floats]:
        """Trace the ancestors of `particles` of step `start` (by default t) at the sorted `times`.

        Return (labels, states) of the ancestors, of shapes (times, particles) and (components,
        times, particles). Within one time, labels are equal for the same ancestor, and sorting by
        label draws the tree with no branches crossing.
        """
        packed, newest = self._packed.last_time, self.t - len(self._provisional_states)
        start = self.t if start is None else start
        in_pack, later = times[times <= packed], set(times[times > packed].tolist())
        nodes: np.ndarray = particles
        labels, values = [], []
        for t in range(start, max(packed, times[0] - 1), -1):
            if t > newest:
                states, parents = self._provisional_states[t - newest - 1], None
            else:
                states, parents = self._recent[t - packed - 1]
            if t in later:
                labels.append(nodes[None])
                values.append(states.take(nodes, axis=1)[:, None])
            if parents is not None:
                nodes = parents.take(nodes)
        if len(in_pack):
            slots, states = self._packed.lineages(nodes, in_pack, start)
            labels.append(slots)
            values.append(states)
        return np.concatenate(labels[::-1], dtype=np.int64), np.concatenate(values[::-1], axis=1)

    def recently_childless(self) -> list[tuple[int, Integers]]:
        """Return (time, indices) of the particles that left no offspring, for recent generations.

        The constructor's argument `keep_dead` sets how many generations are covered.
        """
        found, recent, packed = [], self._recent, self._packed.last_time
        for k in range(max(len(recent) - self._keep_dead, 1), len(recent)):
            childless = np.ones(len(recent[k - 1].parents), bool)
            childless[recent[k].parents] = False
            found.append((packed + k, np.flatnonzero(childless)))
        return found

    def copy(self) -> "Genealogy":
        clone = copy.copy(self)
        clone._packed, clone._recent = self._packed.copy(), self._recent.copy()
        return clone

    def _store(self, generation: Generation) -> None:
        """Append one generation's states and parents to the list of recent generations.

        When that list grows too long or too large, its oldest generations move to the `PackedTree`,
        which keeps only particles that have descendants.
        """
        recent, staying = self._recent, self._keep_dead + _PACKING_DELAY
        recent.append(generation)
        self._recent_bytes += generation.nbytes
        if len(recent) < staying + _BATCH and self._recent_bytes <= self._most_recent_bytes:
            return
        moved = 0
        while len(recent) - moved > staying or self._recent_bytes > self._most_recent_bytes / 2:
            self._recent_bytes -= recent[moved].nbytes
            moved += 1
        self._packed.extend(recent[: max(len(recent) - self._keep_dead, moved)], moved)
        del recent[:moved]
