"""How a long computation reports its progress. The callback cancels it by raising `Cancelled`."""

from collections.abc import Callable

Progress = Callable[[float], None]  # takes the fraction done


def part_of(progress: Progress | None, start: float = 0.0, share: float = 1.0) -> Progress:
    """The callback for one stage, which covers `share` of the whole from `start` on."""
    if progress is None:
        return lambda fraction: None
    return lambda fraction: progress(min(start + share * fraction, 1.0))
