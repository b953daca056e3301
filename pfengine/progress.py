"""How a long computation reports its progress. The callback cancels it by raising `Cancelled`."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Progress = Callable[[float], None]  # takes the fraction done
Item = TypeVar("Item")


def part_of(progress: Progress | None, start: float = 0.0, share: float = 1.0) -> Progress:
    """Return a progress callback for one part of a longer task.

    Given that part's fraction done f, it calls `progress(start + share * f)`, capped at 1. It does
    nothing if `progress` is None.
    """
    if progress is None:
        return lambda fraction: None
    return lambda fraction: progress(min(start + share * fraction, 1.0))


def tracked(items: Iterable[Item], total: int, progress: Progress) -> Iterator[Item]:
    """Yield `items`, calling `progress` with the fraction done at the start and after each."""
    progress(0.0)
    for done, item in enumerate(items, 1):
        yield item
        progress(done / total)
