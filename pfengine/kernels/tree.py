"""Genealogy kernels.

Ancestors arrive in rising order, so the tree is planar: no two branches cross. A generation is
a contiguous run of nodes from `offsets[g]`, and a parent is an index into the run before it.
"""

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.kernels.jit import kernel
from pfengine.kernels.scan import running_maximum


@kernel
def next_splits(splits: Indices, ancestors: Indices) -> tuple[Indices, int, int]:
    """Update, for each leaf, how many generations it has been apart from its left neighbour.

    Two neighbours' parents met as long ago as the longest split between them. Returns the new
    splits with their sum and maximum.
    """
    # Old leaves up to each parent form a segment. With the segment in the high half of a word and
    # the split in the low half, a running maximum gives each segment's longest split at its end.
    count, words = len(ancestors), np.zeros(len(splits) + 1, np.int64)
    for j in range(count):
        words[np.uint32(ancestors[j] + 1)] = np.int64(ancestors[j] + 1) << 32
    running_maximum(words)
    for i in range(len(splits)):
        words[i] |= splits[i]
    running_maximum(words)
    out = np.zeros(count, np.int32)
    left, right, gaps = ancestors[:-1], ancestors[1:], out[1:]
    for j in range(count - 1):
        gaps[j] = words[np.uint32(right[j])]
    total, longest = 0, np.int32(0)
    for j in range(count - 1):
        gaps[j] = 1 + gaps[j] * (left[j] != right[j])
        total += gaps[j]
        longest = max(longest, gaps[j])
    return out, total, int(longest)


@kernel
def prune(values: Floats, parents: Indices, offsets: Integers, top: int, settled: int) -> None:
    """Remove the nodes with no descendant in generation `top`, and close the gaps.

    The sweep toward the root stops at the first generation up to `settled` (the previous `top`)
    that loses nobody, so the trunk is never visited.
    """
    base, generations = offsets[0], len(offsets) - 1
    alive = np.empty(offsets[top + 1] - base, np.int32)
    sizes = np.empty(top + 1, np.int64)
    sizes[top] = offsets[top + 1] - offsets[top]
    for j in range(sizes[top]):
        alive[offsets[top] - base + j] = j
    lowest = top
    while lowest > 0 and (
        lowest > settled or sizes[lowest] < offsets[lowest + 1] - offsets[lowest]
    ):
        children = alive[offsets[lowest] - base :][: sizes[lowest]]
        kept, links = alive[offsets[lowest - 1] - base :], parents[offsets[lowest] :]
        rank, latest = -1, -1
        for j in range(len(children)):
            parent = links[np.uint32(children[j])]
            rank += parent != latest
            kept[np.uint64(rank)] = latest = parent
            links[j] = rank
        lowest -= 1
        sizes[lowest] = rank + 1
    free = offsets[lowest]
    for g in range(lowest, generations):
        begin = offsets[g]
        size = sizes[g] if g < top else offsets[g + 1] - begin
        for k in range(len(values)):
            source, target = values[k, begin:], values[k, free:]
            if g < top:
                survivors = alive[begin - base :]
                for j in range(size):
                    target[j] = source[np.uint32(survivors[j])]
            else:
                for j in range(size):
                    target[j] = source[j]
        old_links, new_links = parents[begin:], parents[free:]
        for j in range(size):
            new_links[j] = old_links[j]
        offsets[g] = free
        free += size
    offsets[generations] = free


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
