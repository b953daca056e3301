"""Animation instructions for static/motion.js. The layers' own columns hold the final state."""

from dataclasses import dataclass

from pfdash.live.views.plot import Columns


@dataclass(frozen=True)
class Cue:
    """One animation of a layer, between the fractions `begin` and `end` of the total time.

    Each of `columns` moves from the values in the column NAME_from, if the layer has one.
    """

    layer: str
    begin: float
    end: float
    columns: tuple[str, ...] = ()
    alpha: float | None = None  # the layer's opacity at the start, if that changes
    stagger: float = 0  # the last row's delay after the first, as a fraction of the cue


@dataclass(frozen=True)
class Script:
    position: int  # the animation plays only if the previous picture was at position - 1
    seconds: float
    cues: list[Cue]


def coming_from(start: Columns, end: Columns) -> Columns:
    """Return the columns `end`, plus the columns of `start` renamed NAME_from, for animation."""
    return end | {f"{key}_from": values for key, values in start.items()}
