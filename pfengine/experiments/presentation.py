"""An experiment's report as styled charts and HTML, for the Experiments tab and for `--html`."""

from dataclasses import replace
from itertools import cycle
from typing import NamedTuple

import numpy as np
from bokeh import models
from bokeh.embed import components

from pfengine.arrays import Floats
from pfengine.experiments.runner import ExperimentReport
from pfengine.plotting.charts import BAND_OPACITY, Chart, Series, limits_around
from pfengine.plotting.html import render
from pfengine.plotting.palette import ESTIMATE, EXACT, SERIES_COLOURS
from pfengine.plotting.rendering import to_figure
from pfengine.plotting.styling import apply_theme

HOW_TO_READ = (
    "Bands and bars are 95% intervals over replicates, and ± is one standard error. A claim "
    "agrees if the whole interval is in the range that it needs, and disagrees if none of it is."
)
_HEIGHT = 290  # pixels
_MOST_MARKED_POINTS = 12  # a longer line has no markers
_MOST_X_TICKS = 6  # up to this many, the x values that were tried are the ticks of a log axis
_MOST_SERIES_WHEN_NARROW = 3  # the legend of a chart with more needs the whole width
_X_MARGIN, _Y_MARGIN = 0.03, 0.06  # at each end of an axis, as a share of the data's range


class Figures(NamedTuple):
    """The figures of a report, by whether they take the whole width or half of it."""

    wide: list[models.Plot]
    narrow: list[models.Plot]


def figures(report: ExperimentReport) -> Figures:
    """Return the report's charts as Bokeh figures, split into full-width and half-width ones.

    A chart with more than three series takes the full width, for its legend.
    """
    drawn = Figures([], [])
    for chart in report.charts:
        group = drawn.wide if len(chart.series) > _MOST_SERIES_WHEN_NARROW else drawn.narrow
        group.append(to_figure(_styled(chart)))
    return drawn


def _styled(chart: Chart) -> Chart:
    """Return a copy of an experiment's chart with colours and axis limits, ready to draw.

    Each series' 95% intervals become a band or error bars. A series without intervals is a
    reference, such as an exact answer, and is dashed.
    """
    colours = cycle((ESTIMATE, *SERIES_COLOURS))
    marks = []
    for series in chart.series:
        if series.low is None:  # a reference, such as an exact answer
            marks.append(replace(series, colour=EXACT, dashed=True))
        else:
            marks += _estimate_marks(replace(series, colour=next(colours)), chart)

    ys = np.hstack([part for it in chart.series for part in (it.y, *_interval(it, chart.log_y))])
    y_limits = limits_around(ys, _Y_MARGIN, chart.log_y)
    styled = replace(chart, series=marks, height=_HEIGHT, y_limits=y_limits)
    first_x = list(chart.series[0].x)
    if isinstance(first_x[0], str):
        return replace(styled, categories=first_x, x_limits=(-0.5, len(first_x) - 0.5))
    if chart.log_x and len(first_x) <= _MOST_X_TICKS:
        shares_x = all(list(series.x) == first_x for series in chart.series)
        styled = replace(styled, x_ticks=first_x if shares_x else ())
    xs = np.hstack([series.x for series in chart.series])
    return replace(styled, x_limits=limits_around(xs, _X_MARGIN, chart.log_x))


def _estimate_marks(series: Series, chart: Chart) -> list[Series]:
    """Return the drawable series that show the means and 95% intervals in `series` on `chart`.

    Numeric x values give a line in a band, with markers if there are few. Categories give points
    with error bars.
    """
    low, high = _interval(series, chart.log_y)
    series = replace(series, low=low, high=high, tooltip=series.label or chart.y_label)
    if isinstance(series.x[0], str):
        series = replace(series, label="", x=np.arange(len(series.x), dtype=float))
        return [replace(series, mark="error bars"), replace(series, mark="points", size=9)]
    opacity = min(BAND_OPACITY, 0.8 / len(chart.series) ** 1.5)  # many bands would hide the lines
    marks = [replace(series, mark="band", opacity=opacity), series]
    if len(series.x) <= _MOST_MARKED_POINTS:
        marks.append(replace(series, mark="points", tooltip=""))
    return marks


def _interval(series: Series, log_y: bool) -> Floats:
    """Return the lower and the upper ends of the series' intervals, as two rows.

    With `log_y` these are intervals of the logarithm, by the delta method, converted back so that
    they stay positive. A series without intervals has its y values as both ends.
    """
    means = np.array(series.y)
    ends = np.array([means, means] if series.low is None else [series.low, series.high])
    return means * np.exp(ends / means - 1) if log_y else ends


def title(report: ExperimentReport) -> str:
    """Return the report's heading: the experiment's name, size and seed."""
    return f"{report.name} ({report.size} size, seed {report.seed})"


def standalone_html(report: ExperimentReport) -> str:
    """Return the report as one HTML document that needs no network."""
    wide, narrow = figures(report)
    for figure in wide + narrow:
        apply_theme(figure, dark=False)
    script, boxes = components(wide + narrow)
    parts = {"script": script, "boxes": boxes, "wide": len(wide)}
    return html("experiment.html", title=title(report), report=report, key=HOW_TO_READ, **parts)


def html(template: str, **values: object) -> str:
    """Return one of this package's templates, filled in with the values."""
    return render(template, "pfengine.experiments", **values)
