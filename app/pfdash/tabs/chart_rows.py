"""The areas in which the tabs show their charts."""

from collections.abc import Callable, Sequence

import panel as pn
from bokeh import models

from pfdash.playback.store import Store
from pfdash.ui.task import Background
from pfdash.ui.widgets import column, grid
from pfengine.plotting.charts import Chart
from pfengine.plotting.rendering import UpdatableFigure
from pfengine.plotting.styling import apply_theme

# Charts share a row while each can be 15em wide, and otherwise go below one another.
_WRAPPING_COLUMNS = "repeat(auto-fit, minmax(min(15em, 100%), 1fr))"


class ChartRows:
    """A layout of Bokeh figures, `columns` to a row, that follows the dashboard's theme."""

    def __init__(self, store: Store, columns: int = 1) -> None:
        self._store = store
        self._columns = columns
        self._figures: list[models.Plot] = []
        self._theme = (False, False)  # dark, projector
        self.layout = column()
        store.watch(self._follow_theme)

    def show(self, figures: Sequence[models.Plot]) -> None:
        """Replace the displayed figures with `figures`, wrapped into rows of the set length.

        Callers should build them on a background thread, since `to_figure` is slow.
        """
        starts = range(0, len(figures), self._columns)
        self.show_rows([figures[start : start + self._columns] for start in starts])

    def show_rows(self, rows: Sequence[Sequence[models.Plot]]) -> None:
        """Replace the figures on show with rows of any lengths."""
        self._figures = [figure for row in rows for figure in row]
        for figure in self._figures:
            apply_theme(figure, *self._theme)
        self.layout.objects = [grid(*map(_pane, row), columns=_WRAPPING_COLUMNS) for row in rows]

    def _follow_theme(self) -> None:
        """Recolour the figures if the dark theme or projector mode has been switched."""
        settings = self._store.settings
        theme = (settings["theme"] == "dark", settings["projector"])
        if theme != self._theme:
            self._theme = theme
            for figure in self._figures:
                apply_theme(figure, *theme)


def _pane(figure: models.Plot) -> pn.pane.Bokeh:
    """Return a Panel pane that gives the figure its own height and all the width available."""
    return pn.pane.Bokeh(figure, height=figure.height, sizing_mode="stretch_width", margin=0)


class UpdatingChartRows:
    """Shows rows of charts that change often, such as those of a running fit.

    New data go into the figures that are on show. Only charts that differ in more than their data
    are drawn again, on a background thread. `fail` is given the message of any error from that.
    """

    def __init__(self, store: Store, fail: Callable[[str], None]) -> None:
        self._rows = ChartRows(store)
        self._fail = fail
        self._renderer = Background(store, self._show_figures, self._report_failure)
        self._is_rendering = False
        self._charts: Sequence[Sequence[Chart]] = []  # the latest that were asked for
        self._figures: list[list[UpdatableFigure]] = []
        self.layout = self._rows.layout

    def show(self, rows: Sequence[Sequence[Chart]]) -> None:
        """Display these rows of charts in place of the current ones.

        If only their data differ, the existing figures are updated at once. Otherwise new figures
        are built on a background thread, and appear when they are ready.
        """
        self._charts = rows
        if self._is_rendering:
            return
        if self._can_update(rows):
            for figures, charts in zip(self._figures, rows, strict=True):
                for figure, chart in zip(figures, charts, strict=True):
                    figure.show(chart)
        else:
            self._is_rendering = True
            self._renderer.run(lambda _: [[UpdatableFigure(it) for it in row] for row in rows])

    def clear(self) -> None:
        """Remove the figures, and with them any zoom."""
        self._charts, self._figures = [], []
        self._rows.show([])

    def _can_update(self, rows: Sequence[Sequence[Chart]]) -> bool:
        """Return whether the charts in `rows` differ from the displayed ones only in data."""
        if list(map(len, rows)) != list(map(len, self._figures)):
            return False
        return all(
            figure.can_show(chart)
            for figures, charts in zip(self._figures, rows, strict=True)
            for figure, chart in zip(figures, charts, strict=True)
        )

    def _show_figures(self, figures: list[list[UpdatableFigure]]) -> None:
        """Display the figures that the background thread built, with the latest charts' data.

        If those charts no longer fit the figures, discard them and start building again.
        """
        self._is_rendering = False
        self._figures = figures
        if self._can_update(self._charts):
            self._rows.show_rows([[it.figure for it in row] for row in figures])
        else:  # they were outdated while they were being drawn
            self._figures = []
        self.show(self._charts)

    def _report_failure(self, message: str) -> None:
        """Pass the `fail` callback the `message` of an error in building the figures.

        The build is marked as over, so that the next `show` can start another.
        """
        self._is_rendering = False
        self._fail(message)
