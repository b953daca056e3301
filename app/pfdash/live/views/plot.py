"""A Bokeh figure that is built once, and the drawing that fills it for one frame."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from bokeh import models
from bokeh.core.validation import silence
from bokeh.core.validation.warnings import MISSING_RENDERERS
from numpy.typing import ArrayLike

from pfdash.bokeh_private import USUAL_TICKS
from pfdash.live.views.layers import Layer
from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.plotting.palette import AXIS_FONT

silence(MISSING_RENDERERS)  # live plots have no Bokeh renderers: ink.js paints them

Columns = dict[str, ArrayLike]

# Custom ticks are stored in the ticker's tags, so that a frame can update them.
_TICKS = f"return usual.tags[0]?.map(([tick]) => tick) ?? {USUAL_TICKS}"
_TICK_FORMAT = """
const own = usual.tags[0], size = Math.max(...ticks.map(Math.abs))
if (own) return own.find(([at]) => at === tick)?.[1] ?? ""
const short = +tick.toPrecision(12)
if (tick && (size >= 1e7 || size < 1e-3)) return short.toExponential().replace("e+", "e")
return tick && ticks.every((other) => other % 1000 === 0) ? `${short / 1000}k` : String(short)
"""
Ticks = list[tuple[float, str]]
Label = tuple[float, float, str]
_UNITS = ((10**9, "G"), (10**6, "M"), (1000, "k"), (1, ""))


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: Ticks | None = None  # by default, round numbers
    circular: bool = False  # whether the axis shows an angle, modulo 2 pi
    floor: bool = False  # whether the axis must not extend below 0

    @staticmethod
    def around(label: str, low: float, high: float, snug: bool = False) -> "Axis":
        """Return an axis with round limits just outside low..high, stable under small changes.

        With `snug`, the limits are rounded more finely, which leaves less empty space.
        """
        if not -1e150 < low <= high < 1e150:
            return Axis(label, -1.0, 1.0)
        span = max(high - low, 1e-9 * abs(high)) or 1.0
        step, margin = 2.0 ** math.floor(math.log2(span / (16 if snug else 4))), 0.04 * span
        bottom, top = (
            step * math.floor((low - margin) / step),
            step * math.ceil((high + margin) / step),
        )
        # A non-negative quantity, such as a count, gets just enough room for a dot at 0.
        return Axis(
            label, max(bottom, -0.03 * top) if low >= 0 else bottom, top, floor=bool(low >= 0)
        )

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def whole(self) -> bool:
        """Whether this axis shows a state that takes a few integer values."""
        return bool(self.ticks) and not self.circular

    def place(self, values: Floats) -> Floats:
        """Return `values` unchanged, or on an angle's axis, wrapped to within pi of its middle."""
        return self.middle + wrap(values - self.middle) if self.circular else values

    def misses(self, values: Floats) -> np.ndarray:
        return (values < self.low) | (values > self.high)

    @staticmethod
    def decades(label: str, high: float) -> "Axis":
        """Return a logarithmic axis from just below 1 to just above a power of ten.

        That power is the first at or above `high`, and is at least 10.
        """
        top = max(math.ceil(math.log10(high)), 1)
        powers = range(0, top + 1, -(-top // 3))
        return Axis(label, 0.7, 1.3 * 10**top, count_ticks(10**k for k in powers))

    @property
    def plain_label(self) -> str:
        return _plain(self.label[:40])


def _plain(text: str) -> str:
    """Return `text` escaped so that Bokeh does not render `$$...$$` or `\\(...\\)` as TeX."""
    return text.replace("$", "$\u200b").replace("\\", "\\\u200b")


def count_ticks(counts: Iterable[int]) -> Ticks:
    def short(count: int) -> str:
        unit, letter = next(pair for pair in _UNITS if count >= pair[0])
        return f"{count / unit:.3g}{letter}"

    return [(count, short(count)) for count in counts]


def plain_ticks(*values: float) -> Ticks:
    return [(value, f"{value:g}") for value in values]


@dataclass(frozen=True)
class Handle:
    """Names a plot layer whose points the user can drag, and the data that a drag changes.

    `kind` is "y" for an observation and "x" for the true state.
    """

    layer: str
    kind: Literal["x", "y"]
    t: int | None  # None on a time axis, where each point has its own t
    across: int | None = None  # the components that the x and y axes set
    up: int | None = None
    on_click: bool = False  # whether clicking empty space also moves the point there


@dataclass(frozen=True)
class Drawing:
    x: Axis
    y: Axis
    layers: dict[str, Columns] = field(default_factory=dict)  # a layer left out is empty
    message: str = ""  # shown in the middle, to explain an empty plot
    equal: bool = False  # whether to widen one axis so that both have the same scale
    labels: list[Label] = field(default_factory=list)
    handles: list[Handle] = field(default_factory=list)


class Plot:
    """One plot of the Live tab: a Bokeh figure, and the styles of the data series drawn on it.

    The figure supplies only the axes, grid and zoom. static/ink.js paints each series, called a
    layer, on a canvas over it.
    """

    def __init__(
        self, name: str, *, x_log: bool = False, y_log: bool = False, ticks: Sequence[int] = (4, 4)
    ) -> None:
        self.name, zoom = name, models.WheelZoomTool(modifiers={"ctrl": True})
        self.figure = models.Plot(
            x_range=models.Range1d(1, 10, syncable=False),
            y_range=models.Range1d(1, 10, syncable=False),
            x_scale=models.LogScale() if x_log else models.LinearScale(),
            y_scale=models.LogScale() if y_log else models.LinearScale(),
            sizing_mode="stretch_both",
            toolbar_location=None,
            background_fill_color=None,
            border_fill_color=None,
            outline_line_color=None,
            min_border_left=54,
            min_border_right=16,
            min_border_top=7,
            min_border_bottom=0,
            title=None,
            toolbar=models.Toolbar(tools=[models.PanTool(), zoom], active_scroll=zoom),
        )
        self._add_axis(0, x_log, ticks[0])
        self._add_axis(1, y_log, ticks[1])
        self.styles: dict[str, Layer] = {}  # in painting order

    def _add_axis(self, dimension: int, log: bool, ticks: int) -> None:
        shared = {"usual": models.BasicTicker(desired_num_ticks=ticks, syncable=False)}
        axis = (models.LogAxis if log else models.LinearAxis)(
            ticker=models.CustomJSTicker(major_code=_TICKS, args=shared),
            formatter=models.CustomJSTickFormatter(code=_TICK_FORMAT, args=shared),
            axis_label=" ",
            axis_label_standoff=2,
            axis_label_text_font=AXIS_FONT,
            axis_label_text_font_size="12px",
            axis_label_text_font_style="normal",
            axis_line_color="#8b949e80",
            major_label_text_font=AXIS_FONT,
            major_label_standoff=3,
            major_tick_line_color="#8b949e80",
            major_tick_in=0,
            major_tick_out=3,
            syncable=False,
        )
        self.figure.add_layout(axis, "left" if dimension else "below")
        grid = models.Grid(dimension=dimension, axis=axis, grid_line_color="#8b949e24")
        self.figure.add_layout(grid)

    def line(self, name: str, colour: str, *width_and_alpha: float, **style: Any) -> None:
        self.styles[name] = Layer("line", name, colour, *width_and_alpha, **style)

    def area(self, name: str, colour: str, alpha: float, **style: Any) -> None:
        self.styles[name] = Layer("area", name, colour, alpha=alpha, **style)

    def bars(self, name: str, colour: str | None, alpha: float, **style: Any) -> None:
        self.styles[name] = Layer("bars", name, colour, alpha=alpha, **style)

    def dots(
        self, name: str, colour: str | None, size: float | None, alpha: float = 1, **style: Any
    ) -> None:
        self.styles[name] = Layer("dots", name, colour, size, alpha, **style)
