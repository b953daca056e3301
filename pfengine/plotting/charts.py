"""The description of a chart, as plain data. `rendering` draws it, and nothing here loads Bokeh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.data import Data
from pfengine.plotting.palette import ESTIMATE
from pfengine.summaries.series import thin, thin_band

Values = Sequence[Any] | np.ndarray
Limits = tuple[float | None, float | None]  # an end that is None follows the data
Mark = Literal[
    "line",  # through the points (x, y)
    "points",  # at (x, y)
    "band",  # the area from low to high
    "error bars",  # a vertical segment from low to high at each x
    "histogram",  # x holds the edges of the bins, and y their heights
    "vertical lines",  # one at each x, across the whole chart
    "horizontal lines",  # one at each y, across the whole chart
    "shading",  # the whole height of the chart, from x[0] to x[1]
]
BAND_OPACITY = 0.18


@dataclass(frozen=True)
class Series:
    """One set of values in a chart, and how it is drawn.

    Series with the same label share an entry in the legend, and an empty label has no entry.
    `low` and `high` are the ends of an interval around each y.
    """

    label: str
    x: Values
    y: Values
    low: Values | None = None
    high: Values | None = None
    mark: Mark = "line"
    colour: str = ESTIMATE
    width: float = 1.8  # of a line, in pixels
    size: float = 5  # of a point, in pixels
    opacity: float = 1.0
    dashed: bool = False
    tooltip: str | None = None  # the name of y on hovering: the label if None, no tooltip if ""


@dataclass(frozen=True)
class Chart:
    """Several series on one pair of axes. Later series are drawn over earlier ones."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    height: int = 280  # in pixels; a chart takes the width that it is given
    x_limits: Limits = (None, None)
    y_limits: Limits = (None, None)
    x_ticks: Sequence[float] = ()  # chosen automatically if empty
    categories: Sequence[str] = ()  # names for the positions x = 0, 1, 2, ...


def line(x: Values, y: Values, label: str, colour: str, **style: Any) -> Series:
    """Return a line through the points (x, y). `style` sets other fields of `Series`."""
    return Series(label, x, y, colour=colour, **style)


def points(x: Values, y: Values, label: str, colour: str, **style: Any) -> Series:
    """Return a scatter of the points (x, y). `style` sets other fields of `Series`."""
    return Series(label, x, y, mark="points", colour=colour, **style)


def band(x: Values, low: Values, high: Values, label: str, colour: str) -> Series:
    """Return a translucent band from `low` to `high`."""
    return Series(label, x, (), low, high, mark="band", colour=colour, opacity=BAND_OPACITY)


def limits_around(values: Floats, share: float, log: bool) -> tuple[float, float]:
    """Return axis limits that hold the values, with `share` of their range added at each end.

    With `log`, the axis is logarithmic, and the range is measured on that scale.
    """
    low, high = np.nanmin(values), np.nanmax(values)
    if log:
        factor = max(high / low, 1.5) ** share  # equal values still get some room
        return low / factor, high * factor
    margin = share * (high - low) or 1.0
    return low - margin, high + margin


class TimeAxis:
    """The x values of a chart over time, with methods that make lines, points and bands on them.

    They are `times` if given, and otherwise the step numbers. A long series is downsampled, keeping
    its extremes.
    """

    def __init__(self, steps: Integers, times: np.ndarray | None) -> None:
        self.label = "t" if times is None else "time"
        self.times = steps if times is None else times
        if self.times.dtype.kind == "M":
            self.times = self.times.astype("datetime64[ms]")

    @classmethod
    def of(cls, data: Data) -> "TimeAxis":
        """Return the axis of a data set: its own times or dates, or else t = 0, 1, 2, ..."""
        return cls(np.arange(len(data)), data.times)

    def line(self, values: Floats | Integers, label: str, colour: str, **style: Any) -> Series:
        steps, kept = thin(values.astype(float))
        return line(self.times[steps], kept, label, colour, **style)

    def points(self, values: Floats, label: str, colour: str, **style: Any) -> Series:
        steps, kept = thin(values.astype(float))
        return points(self.times[steps], kept, label, colour, **style)

    def band(self, low: Floats, high: Floats, label: str, colour: str) -> Series:
        steps, low, high = thin_band(low, high)
        return band(self.times[steps], low, high, label, colour)
