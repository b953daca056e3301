"""Genealogy kernels.

Ancestors arrive in rising order, so the tree is planar: no two branches cross. A generation is
a contiguous run of nodes from `offsets[g]`, and a parent is an index into the run before it.
"""

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.scan import running_maximum


@kernel
def next_splits(splits: Indices, ancestors: Indices) -> tuple[Indices, int, int]:
    """Return how many steps back each new particle i shares an ancestor with particle i - 1.

    The result is (those lags, their sum, their maximum), with lag 0 for the first particle.
    `splits` holds the lags of the previous generation, and `ancestors` the new particles' parents
    in rising order. The lag for any two particles is the largest one between them.
    """
    out, total, longest = np.empty(len(ancestors), np.int32), 0, np.int32(0)
    spans, joined = np.empty(len(splits), np.int32), np.empty(len(splits) + 1, np.int8)
    out[0] = 0
    for first in range(1, len(ancestors), BLOCK):
        last = min(first + BLOCK, len(ancestors))
        left, right, gaps = ancestors[first - 1 : last - 1], ancestors[first:last], out[first:last]
        # The old leaves after one parent, up to the next, form a segment.
        old, base = splits[left[0] : right[-1] + 1], left[0]
        for i in range(len(old)):
            spans[i], joined[i] = old[i], -1
        for j in range(len(gaps)):
            joined[np.uint32(left[j] - base + 1)] = 0
        running_maximum(spans[: len(old)], joined)
        for j in range(len(gaps)):
            gaps[j] = spans[np.uint32(right[j] - base)]
        for j in range(len(gaps)):
            gaps[j] = 1 + gaps[j] * (left[j] != right[j])
            total += gaps[j]
            longest = max(longest, gaps[j])
    return out, total, int(longest)


@inlined
def _index_distinct_parents(
    parents: Indices, children: Indices, links: Indices, distinct: Indices
) -> int:
    """Write the distinct values of `parents[children]` to `distinct`, and return their number.

    Those values must be in rising order. `links` receives, for each child, the position of its
    parent in `distinct`.
    """
    rank, latest = -1, -1
    for j in range(len(children)):
        parent = parents[np.uint32(children[j])]
        rank += parent != latest
        distinct[np.uint64(rank)] = latest = parent
        links[j] = rank
    return rank + 1


@inlined
def _take(source: Floats, chosen: Indices, target: Floats) -> None:
    """Write source[chosen] to the start of `target`."""
    for j in range(len(chosen)):
        target[j] = source[np.uint32(chosen[j])]


@kernel
def distinct_parents(parents: Indices, children: Indices) -> tuple[Indices, Indices]:
    """Return (links, distinct), where `distinct` holds the unique values of `parents[children]`.

    `links[j]` is the position of child j's parent in `distinct`. `parents` holds each particle's
    parent index, and `parents[children]` must be sorted.
    """
    links, distinct = np.empty(len(children), np.int32), np.empty(len(children), np.int32)
    return links, distinct[: _index_distinct_parents(parents, children, links, distinct)]


@lean_kernel
def append(
    values: Floats,
    parents: Indices,
    offsets: Integers,
    g: int,
    states: Floats,
    chosen: Indices,
    links: Indices,
) -> None:
    """Store `states[:, chosen]` as generation g of an ancestry tree, with parent indices `links`.

    The tree stores its generations one after another: generation g begins at `offsets[g]`, `values`
    holds the nodes' states, and `parents` each node's parent as an index within the generation
    before. All three are written in place.
    """
    offsets[g + 1] = offsets[g] + len(chosen)
    for k in range(len(values)):
        _take(states[k], chosen, values[k, offsets[g] :])
    target = parents[offsets[g] :]
    for j in range(len(links)):
        target[j] = links[j]


@kernel
def prune(values: Floats, parents: Indices, offsets: Integers, last_pruned: int) -> None:
    """Remove an ancestry tree's nodes with no descendant in the last generation, in place.

    The tree stores its generations one after another: generation g begins at `offsets[g]`, `values`
    holds the nodes' states, and `parents` each node's parent as an index within the generation
    before. `last_pruned` is the generation that was last at the previous pruning. The sweep toward
    the root stops at the first generation at or before that one that loses no node.
    """
    lowest = top = len(offsets) - 2
    alive, sizes = np.empty(offsets[-1], np.int32), np.empty(top + 1, np.int64)
    sizes[top] = offsets[top + 1] - offsets[top]
    for j in range(sizes[top]):
        alive[offsets[top] + j] = j
    while lowest > 0 and (
        lowest > last_pruned or sizes[lowest] < offsets[lowest + 1] - offsets[lowest]
    ):
        children, links = alive[offsets[lowest] :][: sizes[lowest]], parents[offsets[lowest] :]
        lowest -= 1
        sizes[lowest] = _index_distinct_parents(links, children, links, alive[offsets[lowest] :])
    free = offsets[lowest]
    for g in range(lowest, top + 1):
        begin, offsets[g] = offsets[g], free
        for k in range(len(values)):
            _take(values[k, begin:], alive[begin:][: sizes[g]], values[k, free:])
        old_links, new_links = parents[begin:], parents[free:]
        for j in range(sizes[g]):
            new_links[j] = old_links[j]
        free += sizes[g]
    offsets[-1] = free


@kernel
def trace(parents: Indices, offsets: Integers, top: int, nodes: Integers, at: Integers) -> Integers:
    """Return the positions in an ancestry tree's flat arrays of the ancestors of `nodes`.

    `nodes` are indices within generation `top`. Generation g begins at `offsets[g]`, and `parents`
    holds each node's parent as an index within the generation before. The result has a row for each
    generation in `at`, which must be in rising order.
    """
    out, current, g = np.empty((len(at), len(nodes)), np.int64), nodes.copy(), top
    for row in range(len(at) - 1, -1, -1):
        while g > at[row]:
            for j in range(len(current)):
                current[j] = parents[offsets[g] + current[j]]
            g -= 1
        for j in range(len(current)):
            out[row, j] = offsets[g] + current[j]
    return out
