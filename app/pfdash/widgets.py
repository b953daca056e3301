"""Widgets made from parameter descriptions, and text that stays text."""

from collections.abc import Callable, Mapping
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


class Text(pn.pane.HTML):
    """Shows a string as it is, whoever wrote it. It takes no room while empty."""

    def __init__(self, text: str = "", tone: str = "soft", **parameters: Any) -> None:
        styles = _TONES[tone] | {"white-space": "pre-line", "overflow-wrap": "anywhere"}
        defaults = {"sizing_mode": "stretch_width", "margin": (3, 0), "styles": styles}
        super().__init__(disable_math=True, **defaults | parameters)
        self.show(text)

    def show(self, text: str) -> None:
        self.param.update(object=f"<span>{escape(text)}</span>", visible=bool(text))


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
        options: Mapping[str, str] | None = None,
        wide: bool = False,
    ) -> None:
        self._showing, self._is_box = False, isinstance(parameter.default, bool)
        bounds = parameter.bounds_text()
        if self._is_box:
            # A group of one, because Bokeh does not tie a lone box to its label.
            self.widget, wide = pn.widgets.CheckBoxGroup(options=[label], **STYLED), True
        elif parameter.choices:
            choices = dict(options) if options else list(parameter.choices)
            self.widget = pn.widgets.Select(label=label, options=choices, **STYLED)
        else:
            self.widget = pn.widgets.TextInput(label=label, placeholder=bounds, **STYLED)
        self.widget.styles = {"grid-column": "1 / -1" if wide else "auto", "min-width": "0"}
        self.widget.sizing_mode = "stretch_width"
        self.widget.param.watch(lambda _: self._showing or on_change(self.value), "value")

    @property
    def value(self) -> Any:
        return bool(self.widget.value) if self._is_box else self.widget.value

    def show(self, value: object, **properties: Any) -> None:
        """Put a value in the widget without reporting it as the visitor's change."""
        self._showing = True
        try:
            if isinstance(self.widget, pn.widgets.TextInput):
                value = as_text(value)
            elif self._is_box:
                value = list(self.widget.options) if value else []
            self.widget.param.update(value=value, **properties)
        finally:
            self._showing = False


def grid(*objects: Any, columns: str = "1fr 1fr") -> pn.Column:
    """Widgets side by side. Anything but a narrow `Field` should span the row."""
    rules = f":host {{ display: grid !important; grid-template-columns: {columns}; gap: 0 8px; }}"
    return column(*objects, stylesheets=[rules])
