"""What several tabs share: their layout, tables of plain text, and the filter's options."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import panel as pn

from pfdash.playback.store import Store
from pfdash.state.filter_run import run_options
from pfdash.ui.widgets import NO_SCROLL_BUTTON, Text, column, reveal
from pfengine.errors import InputError
from pfengine.plotting.html import render

NO_MODEL = "A recorded run does not hold its model. Choose other data in the sidebar."
_PIXELS_PER_EM = 13  # at the usual font size; widths are in em to grow with a projector's text
_NARROWEST_RESULTS = "30em"  # with less room beside the controls, results go below them


class TextTable(pn.pane.HTML):
    """A table of plain text. Cells are escaped, so a user's strings are never read as HTML."""

    def __init__(self, wide: bool = True) -> None:
        width = "div { width: 100%; }" if wide else "table { width: auto; }"
        super().__init__(
            disable_math=True,
            sizing_mode="stretch_width",
            margin=(4, 0),
            styles={"color": "var(--text)", "overflow-x": "auto", "display": "none"},
            stylesheets=[render("table.css") + width],
        )

    def show(self, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self.object = render("table.html", headings=headings, rows=rows)
        reveal(self, True)

    def show_columns(self, columns: dict[str, list[str]]) -> None:
        """Show a table given as {heading: cells}, leaving out columns that are all empty."""
        filled = {heading: cells for heading, cells in columns.items() if any(cells)}
        self.show(list(filled), zip(*filled.values(), strict=True))


def number(value: float | None, form: str = ".3g") -> str:
    """Return `value` as text in the format spec `form`, or "" if it is None or NaN."""
    return "" if value is None or math.isnan(value) else format(value, form)


def heading(title: str, about: str) -> pn.Column:
    """Return a tab's title with a sentence about it underneath."""
    return column(Text(title, "title"), Text(about))


def placeholder(text: str) -> Text:
    """Return the grey box of text that a tab shows until it has results."""
    return Text(text, "placeholder")


def side_by_side(controls: Sequence[Any], results: Sequence[Any], width: int = 250) -> pn.Column:
    """Return a layout of controls, `width` pixels wide, with results beside or below them."""
    rules = ":host { flex-flow: row wrap !important; align-content: start; gap: 8px 22px; }"
    # The results take nearly all spare width, and the controls take it only when alone in a row.
    left = _flexible(controls, f"1 1 {width / _PIXELS_PER_EM:.1f}em")
    right = _flexible(results, f"1000 1 {_NARROWEST_RESULTS}")
    return column(left, right, stylesheets=[rules, NO_SCROLL_BUTTON])


def _flexible(objects: Sequence[Any], flex: str) -> pn.Column:
    """Return a column of the objects whose width follows the CSS `flex` value."""
    return column(*objects, stylesheets=[f":host {{ flex: {flex} !important; min-width: 0; }}"])


def filter_options(store: Store) -> dict[str, Any]:
    """Return the keyword arguments of `Run` for the filter chosen in the sidebar.

    The `adapt` rule is dropped if it only monitors and never changes N. Raise InputError if a
    recorded run is open.
    """
    if store.problem.recording:
        raise InputError(NO_MODEL)
    options = run_options(store.settings)
    return options | {"adapt": None} if store.settings["adapt"] == "monitor" else options
