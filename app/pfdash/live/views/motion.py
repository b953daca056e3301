"""Animation instructions for static/motion.js. The layers' own columns hold the final state."""

from dataclasses import dataclass

from pfdash.live.views.plot import Columns


@dataclass(frozen=True)
class Cue:
    """The timing of one plot layer's animation, from fraction `begin` to `end` of the whole.

    Each data column named in `columns`, such as "x", is interpolated from its starting values,
    which the layer holds as "x_from".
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
    """Return plot data that the browser animates from the values `start` to the values `end`.

    The result holds the arrays of `end`, and those of `start` with "_from" added to their names.
    """
    return end | {f"{key}_from": values for key, values in start.items()}
