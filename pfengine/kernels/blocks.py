"""Sharing a kernel's work between threads without changing its result.

Particles are cut into fixed blocks. A kernel takes `(start, stop, ...)` with `start` on a block
boundary, and sums are kept per block, so no result depends on which thread took which block.
"""

from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache
from os import cpu_count

from pfengine.kernels.jit import Kernel

BLOCK = 1024  # a few arrays of this length stay in the first-level cache
SMALLEST_SHARED_WORK = 32 * BLOCK  # below this, waking a thread costs more than it saves

thread_count: ContextVar[int] = ContextVar("thread_count", default=1)


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the thread pool that all kernels share, creating it on first use."""
    return ThreadPoolExecutor(cpu_count() or 1, thread_name_prefix="pfengine")


def spread(work: Kernel, count: int, *arguments: object, cost: int = 1) -> None:
    """Call `work(start, stop, *arguments)` on ranges that cover `count` particles, across threads.

    `cost` is roughly the number of random draws that one particle takes. If `count * cost` is
    small, or only one thread is allowed, a single call does all the work.
    """
    if count * cost < SMALLEST_SHARED_WORK or (threads := thread_count.get()) == 1:
        work(0, count, *arguments)
        return
    share = -(-count // (threads * BLOCK)) * BLOCK
    others = [
        _pool().submit(work, start, min(start + share, count), *arguments)
        for start in range(share, count, share)
    ]
    work(0, min(share, count), *arguments)
    for other in others:
        other.result()
