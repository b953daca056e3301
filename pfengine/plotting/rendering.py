"""Draws a `Chart` with HoloViews, as an overlay, a notebook layout or a Bokeh figure."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document

from pfengine.plotting.charts import Chart, Limits, Series, Values, limits_around
from pfengine.plotting.styling import as_plain_text, style_figure

# HoloViews keeps options in global tables, which are not safe across the dashboard's threads.
_LOCK = threading.RLock()
_TOOLS = ["box_zoom", "reset"]
_DASHES = "5 3"  # pixels on, pixels off
_CATEGORY_ROTATION = 30  # degrees
_LOG_MARGIN = 0.05  # at each end of a logarithmic axis, as a share of its range
_X_COLUMNS, _Y_COLUMNS = ("x", "x0", "x1", "left", "right"), ("y", "y0", "y1", "high", "top")
# For each mark: the HoloViews element, and how many of its columns are key dimensions.
_ELEMENTS = {
    "line": ("Curve", 1),
    "points": ("Scatter", 1),
    "band": ("Area", 1),
    "error bars": ("Segments", 4),
    "histogram": ("Rectangles", 4),
    "vertical lines": ("VLines", 1),
    "horizontal lines": ("HLines", 1),
    "shading": ("VSpans", 2),
}


@cache
def _holoviews() -> Any:
    """Return the HoloViews module. The import takes a second or two, so it waits for first use."""
    import holoviews as hv
    import holoviews.plotting.bokeh

    return hv


@cache
def prepare_notebook() -> None:
    """Load Bokeh's scripts into the notebook, so that charts work offline. Elsewhere do nothing."""
    _holoviews().extension("bokeh", inline=True, logo=False)


def to_overlay(chart: Chart) -> Any:
    """Return the chart as a HoloViews `Overlay`, with one element for each series."""
    options = {
        "xlabel": as_plain_text(chart.x_label),
        "ylabel": as_plain_text(chart.y_label),
        "logx": chart.log_x,
        "logy": chart.log_y,
        "xlim": _log_limits(chart, _X_COLUMNS, chart.x_limits) if chart.log_x else chart.x_limits,
        "ylim": _log_limits(chart, _Y_COLUMNS, chart.y_limits) if chart.log_y else chart.y_limits,
        "height": chart.height,
        "fontsize": {"title": "13px"},
        "responsive": True,
        "show_grid": True,
        "shared_axes": False,
        "toolbar": None,
        "default_tools": _TOOLS,
        "active_tools": ["box_zoom"],
        "legend_position": "top",
        "hooks": [lambda plot, _: style_figure(plot.state, chart)],
    }
    if chart.categories:
        options["xticks"] = list(enumerate(chart.categories))
        options["xrotation"] = _CATEGORY_ROTATION
    with _LOCK:
        elements = [_to_element(series, chart) for series in chart.series]
        return _holoviews().Overlay(elements).opts(backend="bokeh", **options)


def to_layout(charts: Sequence[Chart], columns: int = 1) -> Any:
    """Return the charts as a HoloViews `Layout`, which displays itself in a notebook."""
    prepare_notebook()
    options = {"shared_axes": False, "toolbar": None, "sizing_mode": "stretch_width"}
    with _LOCK:
        layout = _holoviews().Layout([to_overlay(chart) for chart in charts])
        return layout.opts(backend="bokeh", **options).cols(columns)


def to_figure(chart: Chart) -> models.Plot:
    """Return the chart as a Bokeh figure. This is slow, so call it off the event loop."""
    with _LOCK:
        # HoloViews would change Bokeh's current document, which may be any user's. Only in server
        # mode does it take another.
        renderer = _holoviews().renderer("bokeh").instance(mode="server")
        return renderer.get_plot(to_overlay(chart), doc=Document()).state


def _log_limits(chart: Chart, names: Sequence[str], given: Limits) -> Limits:
    """Return (low, high) for a logarithmic axis: `given`, unless both of its ends are None.

    In that case the limits surround the positive values in the chart's data columns `names`.
    HoloViews would take the axis down to 0 if the columns held a 0, or only one distinct value.
    """
    if given != (None, None):
        return given
    values = np.empty(0)
    for series in chart.series:
        for name, column in _columns(series).items():
            if name in names:
                values = np.append(values, column[column > 0])
    return limits_around(values if len(values) else np.ones(1), _LOG_MARGIN, log=True)


def _to_element(series: Series, chart: Chart) -> Any:
    """Return the HoloViews element that draws one series of the chart."""
    name, key_count = _ELEMENTS[series.mark]
    columns = _columns(series)
    keys, values = list(columns)[:key_count], list(columns)[key_count:]
    element = getattr(_holoviews(), name)(columns, keys, values, label=as_plain_text(series.label))
    tools = _hover_tools(series, show_x=not chart.categories)
    return element.opts(backend="bokeh", default_tools=_TOOLS, tools=tools, **_style(series))


def _columns(series: Series) -> dict[str, np.ndarray]:
    """Return the series' data as the named columns that its kind of HoloViews element takes.

    For example, a line has `x` and `y`, and a band `x`, `y` and `high`. Their order is that of the
    element's dimensions.
    """
    x, y = _as_array(series.x), _as_array(series.y)
    match series.mark:
        case "band":
            return {"x": x, "y": _as_array(series.low), "high": _as_array(series.high)}
        case "error bars":
            return {"x0": x, "y0": _as_array(series.low), "x1": x, "y1": _as_array(series.high)}
        case "histogram":
            return {"left": x[:-1], "bottom": np.zeros(len(y)), "right": x[1:], "top": y}
        case "vertical lines":
            return {"x": x}
        case "horizontal lines":
            return {"y": y}
        case "shading":
            return {"x0": x[:1], "x1": x[1:]}
    return {"x": x, "y": y}


def _as_array(values: Values | None) -> np.ndarray:
    """Return the values as an array in which infinities are NaN, which Bokeh draws as gaps."""
    array = np.asarray(values)
    return np.where(np.isinf(array), np.nan, array) if array.dtype.kind == "f" else array


def _style(series: Series) -> dict[str, Any]:
    """Return the HoloViews style options for the series' colour, opacity, size and dashes."""
    if series.mark in ("band", "histogram", "shading"):
        return {"color": series.colour, "fill_alpha": series.opacity, "line_alpha": 0}
    style = {"color": series.colour, "alpha": series.opacity}
    if series.mark == "points":
        return style | {"size": series.size, "line_color": None}
    return style | {"line_width": series.width, "line_dash": _DASHES if series.dashed else "solid"}


def _hover_tools(series: Series, show_x: bool) -> list[models.HoverTool]:
    """Return a list of the Bokeh hover tool that shows the series' y, and its x if `show_x`.

    The list is empty unless the series is a line or points, and has a tooltip name, which is by
    default its label.
    """
    name = series.label if series.tooltip is None else series.tooltip
    if not name or series.mark not in ("line", "points"):
        return []
    has_dates = np.asarray(series.x).dtype.kind == "M"
    rows = [("at", "@x{%F %T}" if has_dates else "@x")] if show_x else []
    formatters = {"@x": "datetime"} if has_dates else {}
    return [models.HoverTool(tooltips=[*rows, (name, "@y")], formatters=formatters)]


class UpdatableFigure:
    """A figure drawn by `to_figure` whose data can be replaced, as while a fit is running.

    Replacing the data does not flicker, keeps the user's zoom, and is quick enough for the event
    loop, which an update through a HoloViews `DynamicMap` is not.
    """

    def __init__(self, chart: Chart) -> None:
        self.figure = to_figure(chart)
        self._appearance = _without_data(chart)
        # The browser fits the axes to the data. A line across the chart would pull the other
        # axis out to 0, so it counts only towards its own.
        drawn = list(zip(chart.series, self.figure.renderers, strict=True))
        along_x = [it for series, it in drawn if series.mark not in ("horizontal lines", "shading")]
        along_y = [it for series, it in drawn if series.mark not in ("vertical lines", "shading")]
        self.figure.x_range = models.DataRange1d(renderers=along_x)
        self.figure.y_range = models.DataRange1d(renderers=along_y)

    def can_show(self, chart: Chart) -> bool:
        """Return whether the chart differs from the one drawn only in its data and title."""
        return _without_data(chart) == self._appearance

    def show(self, chart: Chart) -> None:
        """Replace the figure's data and title with those of a chart that passes `can_show`."""
        self.figure.title.text = as_plain_text(chart.title)
        for series, renderer in zip(chart.series, self.figure.renderers, strict=True):
            columns = _columns(series)
            if series.mark == "band":  # HoloViews draws an `Area` as one closed outline
                x, low, high = columns.values()
                columns = {"x": np.append(x, x[::-1]), "y": np.append(low, high[::-1])}
            renderer.data_source.data = columns


def _without_data(chart: Chart) -> Chart:
    """Return the chart with no title and with empty series, which leaves only its appearance."""
    series = [replace(it, x=(), y=(), low=None, high=None) for it in chart.series]
    return replace(chart, title="", series=series)
