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
    """Update, for each leaf, how many generations it has been apart from its left neighbour.

    Two neighbours' parents met as long ago as the longest split between them. Returns the new
    splits with their sum and maximum.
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
def _rank_parents(parents: Indices, children: Indices, links: Indices, distinct: Indices) -> int:
    """List the children's parents once each, link each child to its place there, and count."""
    rank, latest = -1, -1
    for j in range(len(children)):
        parent = parents[np.uint32(children[j])]
        rank += parent != latest
        distinct[np.uint64(rank)] = latest = parent
        links[j] = rank
    return rank + 1


@inlined
def _take(source: Floats, chosen: Indices, target: Floats) -> None:
    for j in range(len(chosen)):
        target[j] = source[np.uint32(chosen[j])]


@kernel
def distinct_parents(parents: Indices, children: Indices) -> tuple[Indices, Indices]:
    """Each child's place among the children's distinct parents, and those parents."""
    links, distinct = np.empty(len(children), np.int32), np.empty(len(children), np.int32)
    return links, distinct[: _rank_parents(parents, children, links, distinct)]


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
    """Store the chosen states as generation g."""
    offsets[g + 1] = offsets[g] + len(chosen)
    for k in range(len(values)):
        _take(states[k], chosen, values[k, offsets[g] :])
    target = parents[offsets[g] :]
    for j in range(len(links)):
        target[j] = links[j]


@kernel
def prune(values: Floats, parents: Indices, offsets: Integers, settled: int) -> None:
    """Remove the nodes with no descendant in the last generation, and close the gaps.

    The sweep toward the root stops at the first generation up to `settled` (the last at the
    previous pruning) that loses nobody, so the trunk is never visited.
    """
    lowest = top = len(offsets) - 2
    alive, sizes = np.empty(offsets[-1], np.int32), np.empty(top + 1, np.int64)
    sizes[top] = offsets[top + 1] - offsets[top]
    for j in range(sizes[top]):
        alive[offsets[top] + j] = j
    while lowest > 0 and (
        lowest > settled or sizes[lowest] < offsets[lowest + 1] - offsets[lowest]
    ):
        children, links = alive[offsets[lowest] :][: sizes[lowest]], parents[offsets[lowest] :]
        lowest -= 1
        sizes[lowest] = _rank_parents(links, children, links, alive[offsets[lowest] :])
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
    """The slots of the ancestors of generation `top`'s `nodes`, at each rising generation `at`."""
    out, current, g = np.empty((len(at), len(nodes)), np.int64), nodes.copy(), top
    for row in range(len(at) - 1, -1, -1):
        while g > at[row]:
            for j in range(len(current)):
                current[j] = parents[offsets[g] + current[j]]
            g -= 1
        for j in range(len(current)):
            out[row, j] = offsets[g] + current[j]
    return out
