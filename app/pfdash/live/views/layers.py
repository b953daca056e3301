"""The style of each layer of a live plot. static/ink.js paints the layers."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal


@dataclass(frozen=True)
class Layer:
    """The kind and style of one layer of a live plot.

    Lines, areas and dots read the columns x and y, where NaN starts a new piece. Bars read left,
    right, bottom and top. Bars and dots with no colour also read `family`, and dots with no size
    read `size`. Dots with an `angle` column are arrows, and a line with a `fade` column takes its
    opacity from it. Clicking a layer that has a `particle` column picks that particle.
    """

    kind: Literal["line", "area", "bars", "dots"]
    name: str
    colour: str | None
    size: float | None = 1.5  # a line's width, or a dot's diameter
    alpha: float = 1
    _: KW_ONLY
    dashed: bool = False
    marker: str = "circle"
    hollow: bool = False
    legend: str = ""
    tip: str = ""  # hover text, in which @name stands for a column
