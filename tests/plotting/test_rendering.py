"""Every mark of a `Chart` is drawn by HoloViews, and can be updated in place."""

import subprocess
import sys
from dataclasses import replace
from typing import get_args

import numpy as np
from bokeh.document import Document
from bokeh.io.doc import patch_curdoc

from pfengine.plotting.charts import Chart, Mark, Series
from pfengine.plotting.rendering import UpdatableFigure, to_figure


def chart_of_every_mark(count, seed):
    rng, series = np.random.default_rng(seed), []
    for mark in [*get_args(Mark), "line"]:  # a second line, with others between the two
        x, y = np.sort(rng.normal(size=(2, 2 if mark == "shading" else count)))
        heights = abs(y[1:]) if mark == "histogram" else y
        series.append(Series("", x, heights, y - 1, y + 2, mark))
    return Chart(f"seed {seed}", "x", "y", series)


def contents(figure):
    """The title, and each glyph's type with the rows of its data in sorted order."""
    sources = [it.data_source.data for it in figure.renderers]
    rows = [sorted(zip(*(data[key] for key in sorted(data)), strict=True)) for data in sources]
    return figure.title.text, [type(it.glyph) for it in figure.renderers], rows


def test_an_updated_figure_holds_what_a_fresh_one_does():
    figure, later = UpdatableFigure(chart_of_every_mark(0, 1)), chart_of_every_mark(5, 2)
    fresh = contents(to_figure(later))
    assert figure.can_show(later) and contents(figure.figure) != fresh
    figure.show(later)
    assert contents(figure.figure) == fresh
    assert not figure.can_show(replace(later, log_y=True))
    assert not figure.can_show(replace(later, series=later.series[1:]))


def test_a_logarithmic_axis_holds_the_positive_values():
    series = [Series("", [1.0, 1.0, 1.0], [0.0, 1e-6, 1e-3])]
    figure = to_figure(Chart("", "x", "y", series, log_x=True, log_y=True))
    assert 0.5 < figure.x_range.start < 1 < figure.x_range.end < 2
    assert 1e-7 < figure.y_range.start < 1e-6 and 1e-3 < figure.y_range.end < 1e-2


def test_drawing_leaves_the_current_document_alone():
    """On the server, that document belongs to whichever user the event loop is serving."""
    document = Document()
    document.theme = "dark_minimal"
    theme = document.theme
    with patch_curdoc(document):
        figure = to_figure(chart_of_every_mark(3, 1))
    assert document.theme is theme and figure.document is None


def test_describing_charts_loads_no_plotting_library():
    code = (
        "import sys, pfengine, pfengine.experiments, pfengine.plotting.charts\n"
        "pfengine.fit, pfengine.smooth, pfengine.forecast\n"
        "assert not {'bokeh', 'holoviews', 'panel', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
