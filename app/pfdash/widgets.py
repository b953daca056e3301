"""Widgets made from parameter descriptions, and text that stays text."""

from collections.abc import Callable, Collection, Mapping
from html import escape
from typing import Any

import panel as pn

from pfdash.board import static_text
from pfengine.parameters import Parameter

STYLED: dict[str, Any] = {"stylesheets": [static_text("widgets.css")], "margin": (3, 0)}
_TONES = {
    "soft": {"color": "var(--soft)", "font-size": "12px"},
    "plain": {"color": "var(--text)", "font-size": "inherit"},
    "strong": {"color": "var(--text)", "font-size": "inherit", "font-weight": "600"},
    "alert": {"color": "var(--alert)", "font-size": "inherit"},
}


def reveal(pane: pn.pane.HTML, shown: bool) -> None:
    """Not by `visible`: the browser fails if that is switched on while it is building the pane."""
    pane.styles = pane.styles | {"display": "block" if shown else "none"}


class Text(pn.pane.HTML):
    """Shows a string as it is, whoever wrote it. It takes no room while empty."""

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


def as_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Field:
    """A widget for one parameter. Numbers are typed as text, so that the engine judges them."""

    def __init__(
        self,
        label: str,
        parameter: Parameter[Any],
        on_change: Callable[[Any], None],
        wide: bool = False,
    ) -> None:
        self._showing, self._is_box = False, isinstance(parameter.default, bool)
        self._menu = {choice: choice for choice in parameter.choices}  # text -> value
        if self._is_box:
            # A group of one, because Bokeh does not tie a lone box to its label.
            self.widget, wide = pn.widgets.CheckBoxGroup(options=[label], **STYLED), True
        elif self._menu:
            self.widget = pn.widgets.Select(label=label, options=list(self._menu), **STYLED)
        else:
            bounds = parameter.bounds_text()
            self.widget = pn.widgets.TextInput(label=label, placeholder=bounds, **STYLED)
        self.widget.styles = {"grid-column": "1 / -1" if wide else "auto", "min-width": "0"}
        self.widget.sizing_mode = "stretch_width"
        self.widget.param.watch(lambda _: None if self._showing else on_change(self.value), "value")

    @property
    def value(self) -> Any:
        shown = self.widget.value
        return bool(shown) if self._is_box else self._menu.get(shown, shown)

    def show(
        self,
        value: object,
        disabled: bool = False,
        menu: Mapping[str, str] | None = None,
        unavailable: Collection[str] = (),
    ) -> None:
        """Put a value in the widget without reporting it as the visitor's change."""
        self._menu = dict(menu or self._menu)
        state: dict[str, object] = {"value": as_text(value), "disabled": disabled}
        if self._is_box:
            state["value"] = list(self.widget.options) if value else []
        elif self._menu:
            # The widget holds texts alone: it cannot disable an option whose value differs.
            texts = {item: text for text, item in self._menu.items()}
            greyed = [texts[item] for item in unavailable if item != value]
            chosen = texts.get(str(value), next(iter(self._menu)))
            state |= {"options": list(self._menu), "value": chosen, "disabled_options": greyed}
        self._showing = True
        try:
            self.widget.param.update(**state)
        finally:
            self._showing = False


def grid(*objects: Any, columns: str = "1fr 1fr") -> pn.Column:
    """Widgets side by side. Anything but a narrow `Field` should span the row."""
    rules = f":host {{ display: grid !important; grid-template-columns: {columns}; gap: 0 8px; }}"
    return column(*objects, stylesheets=[rules])
