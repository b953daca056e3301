"""Lines, bands and dots over time, on an ordinary axis or on an angle's circular axis."""

from itertools import pairwise

import numpy as np

from pfdash.live.views.base import joined, outline, series, xy
from pfdash.live.views.plot import Axis, Columns, Plot
from pfengine.arrays import Floats
from pfengine.plotting import palette
from pfengine.summaries.series import thin, thin_band

_TURN = 2 * np.pi


def trace(axis: Axis, values: Floats, start: int) -> Columns:
    """Return the x and y arrays that plot the time series `values` from step `start` on.

    A long series is downsampled. If the y axis `axis` shows an angle, the line is broken where it
    wraps round.
    """
    return broken_at_wraps(axis, series(values, start))


def broken_at_wraps(axis: Axis, line: Columns) -> Columns:
    """Return the plot data `line` with a NaN gap wherever its y, an angle, wraps round.

    This avoids a stroke across the whole plot. `line` is returned unchanged unless the y axis
    `axis` shows an angle.
    """
    if not axis.circular:
        return line
    y = axis.place(np.asarray(line["y"], float))
    jumps, cut = np.flatnonzero(np.abs(np.diff(y)) > np.pi), {}
    for key, column in (line | {"y": y}).items():
        values = np.asarray(column, float)
        turn = _TURN * np.sign(y[jumps] - y[jumps + 1]) if key == "y" else 0
        added = np.column_stack((values[jumps + 1] + turn, jumps * np.nan, values[jumps] - turn))
        cut[key] = np.insert(values, (jumps + 1).repeat(3), added.ravel())
    return dict(cut)


def band(axis: Axis, low: Floats, high: Floats, start: int, first: int = 0) -> Columns:
    """Return the x and y of a polygon that fills between the time series `low` and `high`.

    Their element i belongs to step `first` + i, and elements before index `start` are left out. If
    the y axis `axis` shows an angle, the polygon is split where it wraps.
    """
    low, high, first = low[start:], high[start:], first + start
    if not axis.circular:
        times, low, high = thin_band(low, high)
        return outline(first + times, low, high)
    middle = (low + high) / 2
    shift = np.unwrap(middle) - middle
    times, low, high = thin_band(low + shift, high + shift)
    turns = np.round(((low + high) / 2 - axis.middle) / _TURN)
    parts = []
    for a, b in pairwise([0, *np.flatnonzero(np.diff(turns)) + 1, len(times)]):
        rows = slice(a, b + 1)
        for away in _TURN * (turns[a] + np.arange(-1, 2)):
            if low[rows].min() - away < axis.high and high[rows].max() - away > axis.low:
                parts.append(outline(first + times[rows], low[rows] - away, high[rows] - away))
    return joined(parts)


def add_fan_layers(plot: Plot, legend: str) -> None:
    plot.area("outer", palette.ESTIMATE, 0.18, legend=legend)
    plot.area("inner", palette.ESTIMATE, 0.26)
    plot.area("forecast_outer", palette.FORECAST, 0.2, legend="forecast")
    plot.area("forecast_inner", palette.FORECAST, 0.3)
    plot.line("forecast", palette.FORECAST, 1.6, tip="t = @x: forecast median @y")


def fan_layers(axis: Axis, fan: Floats, start: int) -> dict[str, Columns]:
    """Return plot layers of the central 90% and 50% bands, from step `start` on.

    `fan` has a row for each step, holding the 5, 25, 50, 75 and 95% quantiles.
    """
    return {
        "outer": band(axis, fan[:, 0], fan[:, 4], start),
        "inner": band(axis, fan[:, 1], fan[:, 3], start),
    }


def forecast_layers(axis: Axis, fan: Floats, t: int) -> dict[str, Columns]:
    """Return plot layers of a forecast's median and its central 90% and 50% bands.

    Row i of `fan` holds the 5, 25, 50, 75 and 95% quantiles at step t + i.
    """
    return {
        "forecast_outer": band(axis, fan[:, 0], fan[:, 4], 0, t),
        "forecast_inner": band(axis, fan[:, 1], fan[:, 3], 0, t),
        "forecast": broken_at_wraps(axis, xy(t + np.arange(len(fan)), fan[:, 2])),
    }


def add_dot_layers(plot: Plot, what: str, legend: str = "") -> None:
    plot.dots("observed", palette.OBSERVATION, 4.4, 0.9, legend=legend, tip=f"t = @x: {what} @y")
    far = f"t = @x: {what} @value, off the scale"
    plot.dots("off_scale", palette.OBSERVATION, 7, marker="diamond", hollow=True, tip=far)


def dot_layers(axis: Axis, values: Floats, start: int) -> dict[str, Columns]:
    """Return two plot layers that draw the time series `values` as dots from step `start` on.

    "observed" holds the values within the y axis `axis`, and "off_scale" holds the others, moved to
    its edge. A long series is downsampled.
    """
    times, values = thin(values, start)
    values, inset = axis.place(values), 0.015 * (axis.high - axis.low)
    outside = axis.misses(values)
    pinned = values[outside].clip(axis.low + inset, axis.high - inset)
    return {
        "observed": xy(times[~outside], values[~outside]),
        "off_scale": xy(times[outside], pinned, value=values[outside]),
    }
