"""Turning a `Parameter` into a control, for both the sidebar and the tabs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import param

from pfdash.state.settings import as_text
from pfdash.ui.panel_private import Component
from pfengine.core.parameters import Parameter
from pfengine.errors import InputError

Control = dict[str, Any]

_LADDER = (1, 1.5, 2, 3, 5, 7)
_WIDEST = 10_000  # a wider range is only a safety limit, and gets no slider


def describe_control(
    label: str,
    parameter: Parameter[Any],
    value: object,
    *,
    wide: bool = False,
    disabled: bool = False,
    placeholder: str = "",
    menu: Mapping[str, str] | None = None,
    refused: Mapping[str, str | None] | None = None,
    slide_to: int | None = None,
) -> Control:
    """Return the description of a parameter's control, for static/controls.js to draw.

    `menu` maps a menu's values to their labels, and `refused` maps them to the reason, if any, for
    disabling them. `slide_to` replaces the parameter's upper bound on the slider. A `wide` control
    takes a whole row. Numbers are entered as text, and validated on the server.
    """
    is_box = isinstance(parameter.default, bool)
    bounds = "" if parameter.choices else parameter.bounds_text()
    reasons = {name: why for name, why in (refused or {}).items() if why and name != value}
    return {
        "shape": "box" if is_box else "menu" if parameter.choices else "text",
        "label": label,
        "hint": f"{parameter.meaning} ({bounds})" if bounds else parameter.meaning,
        "placeholder": placeholder or bounds,
        "value": as_text(value).lower() if is_box else as_text(value),
        "wide": wide or is_box,
        "disabled": disabled,
        "stops": [as_text(stop) for stop in slider_stops(parameter, slide_to)],
        "options": [
            (name, f"{text}: {reasons[name]}" if name in reasons else text, name in reasons)
            for name, text in (menu or {name: name for name in parameter.choices}).items()
        ],
    }


def slider_stops(parameter: Parameter[Any], slide_to: int | None = None) -> list[float]:
    """Return the round values that a parameter's slider offers, or [] if it has no useful range.

    `slide_to`, if given, replaces the parameter's upper bound.
    """
    default = parameter.default
    low = parameter.above if parameter.at_least is None else parameter.at_least
    high = slide_to or (parameter.below if parameter.at_most is None else parameter.at_most)
    if isinstance(default, bool | str) or low is None:
        return []
    whole = isinstance(default, int)
    if high is not None and (slide_to or 0 < high - low <= _WIDEST):
        wide = whole and high - low > 100
        stops = [low, *_ladder(max(low, 1), high)] if wide else _even(low, high, whole)
        stops.append(high)
    elif low == 0 and default > 0 and not whole:  # a scale, such as a variance
        stops = _ladder(default / 100, default * 100)
    else:
        return []
    return sorted({stop for stop in (*stops, default) if _allows(parameter, stop)})


def _ladder(low: float, high: float) -> list[float]:
    """Return the numbers 1, 1.5, 2, 3, 5 and 7 times powers of ten that lie in low..high."""
    powers = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    rungs = (float(f"{rung}e{power}") for power in powers for rung in _LADDER)
    return [rung for rung in rungs if low <= rung <= high]


def _even(low: float, high: float, whole: bool) -> list[float]:
    """Return 20 to 200 evenly spaced round values in low..high, or every integer if `whole`."""
    digits = 0 if whole else -math.floor(math.log10((high - low) / 20.001))
    counts = range(math.ceil(low * 10**digits), math.floor(high * 10**digits) + 1)
    return [round(count / 10**digits, digits) for count in counts]


def _allows(parameter: Parameter[Any], value: float) -> bool:
    try:
        parameter.check("", value)
    except InputError:
        return False
    return True


class Field(Component):
    """An input widget in a tab (text box, menu or checkbox) for the value of one `Parameter`.

    Unlike the sidebar's controls, it holds its own value and changes no dashboard setting.
    """

    script, sheets = "field.js", ("controls.css",)

    control = param.Dict(doc="As `describe_control` gives it.")

    def __init__(
        self,
        label: str,
        parameter: Parameter[Any],
        on_change: Callable[[], None] = lambda: None,
        *,
        wide: bool = False,
        placeholder: str = "",
    ) -> None:
        control = describe_control(
            label, parameter, parameter.default, wide=wide, placeholder=placeholder
        )
        styles = {"grid-column": "1 / -1" if control["wide"] else "auto", "min-width": "0"}
        super().__init__(control=control, styles=styles, sizing_mode="stretch_width", margin=(3, 0))
        self._parameter, self._on_change = parameter, on_change

    @property
    def text(self) -> str:
        """The text in the control, which may not be a valid value."""
        return self.control["value"]

    @property
    def value(self) -> Any:
        return self._parameter.check(self.control["label"], self.text)

    def reset(self) -> None:
        self.show(self._parameter.default)

    def show(self, value: object, disabled: bool = False) -> None:
        """Set the control's value and whether it is disabled, without calling `on_change`."""
        text = describe_control("", self._parameter, value)["value"]
        self.control = self.control | {"value": text, "disabled": disabled}

    def receive(self, message: Any) -> None:
        if isinstance(message, str):
            self.control = self.control | {"value": message}
            self._on_change()
