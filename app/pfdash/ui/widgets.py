"""Panel's buttons and layouts in the dashboard's style, and a pane for escaped text."""

from collections.abc import Callable
from html import escape
from typing import Any

import panel as pn

from pfdash.ui.static_files import static_text

STYLED: dict[str, Any] = {"stylesheets": [static_text("widgets.css")], "margin": (3, 0)}
# A Panel column has an invisible button, which would take a place in a grid or a wrapping row.
NO_SCROLL_BUTTON = ".scroll-button { display: none; }"
_TONES = {
    "soft": {"color": "var(--soft)", "font-size": "0.92em"},
    "plain": {"color": "var(--text)", "font-size": "inherit"},
    "strong": {"color": "var(--text)", "font-size": "inherit", "font-weight": "600"},
    "title": {"color": "var(--text)", "font-size": "1.15em", "font-weight": "600"},
    "placeholder": {
        "color": "var(--soft)",
        "font-size": "1.08em",
        "padding": "120px 15%",
        "background": "var(--page)",
        "border-radius": "8px",
        "box-sizing": "border-box",
    },
    "alert": {"color": "var(--alert)", "font-size": "inherit"},
}


def reveal(pane: pn.pane.HTML, shown: bool) -> None:
    """Show or hide a pane through CSS. Setting `visible` fails while the browser is building it."""
    pane.styles = pane.styles | {"display": "" if shown else "none"}


class Text(pn.pane.HTML):
    """A pane that shows a string as plain text, with HTML escaped. It is hidden while empty."""

    def __init__(self, text: str = "", tone: str = "soft", **parameters: Any) -> None:
        styles = _TONES[tone] | {"white-space": "pre-line", "overflow-wrap": "anywhere"}
        defaults = {"sizing_mode": "stretch_width", "margin": (3, 0), "styles": styles}
        super().__init__(disable_math=True, **defaults | parameters)
        self.show(text)

    def show(self, text: str) -> None:
        self.object = f"<span>{escape(text)}</span>"
        reveal(self, bool(text))


def button(label: str, on_click: Callable[[], object], primary: bool = False) -> pn.widgets.Button:
    colour = "primary" if primary else "default"
    return pn.widgets.Button(label=label, color=colour, on_click=lambda _: on_click(), **STYLED)


def column(*objects: Any, **parameters: Any) -> pn.Column:
    return pn.Column(*objects, **{"sizing_mode": "stretch_width", "margin": 0} | parameters)


def grid(*objects: Any, columns: str = "1fr 1fr") -> pn.Column:
    """Return a layout of widgets in a CSS grid, whose `grid-template-columns` is `columns`.

    Only a `Field` that is not `wide` fits in a single column.
    """
    rules = f":host {{ display: grid !important; grid-template-columns: {columns}; gap: 0 8px; }}"
    return column(*objects, stylesheets=[rules, NO_SCROLL_BUTTON])
