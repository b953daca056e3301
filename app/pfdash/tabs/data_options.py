"""The Data tab's folded options: the dashboard's form of the keywords of `load_data`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pfdash.ui.controls import Field, describe_control
from pfdash.ui.widgets import Text, button, column, grid
from pfengine.core.parameters import Parameter
from pfengine.data.weeks import CALENDARS

_LONGEST_OPTION = 200  # characters
_MOST_PICKS = 100
_AUTOMATIC = "automatic"
_LABELS = {
    "columns": "Columns to observe",
    "time": "Time column",
    "inputs": "Input",
    "truth": "True state",
    "where": "Row filter",
    "header": "Header row",
    "skip": "Rows to skip",
    "missing": "Missing marks",
    "decimal": "Decimal mark",
    "day_first": "Date order",
    "weeks": "Week calendar",
    "encoding": "Encoding",
    "sheet": "Sheet",
}
_ORDERS = {True: "day first", False: "month first"}
_YEAR_FIRST = "year first"
_CLOSED, _OPEN = "▸ More options", "▾ More options"


def as_control(name: str, value: Any) -> str:
    """Return the quoted label of the control for the `load_data` option `name`, for a message.

    The result has the form “Label: value”, or “Label” if `value` is None.
    """
    if isinstance(value, dict):
        value = "=".join(*value.items())
    elif isinstance(value, list):
        value = ", then ".join(value)
    elif name == "day_first":
        value = _ORDERS[value]
    elif name == "year_first":
        name, value = "day_first", _YEAR_FIRST
    return f"“{_LABELS[name]}”" if value is None else f"“{_LABELS[name]}: {value}”"


class ColumnMenus:
    """An ordered choice of columns: a menu for each chosen one, and an empty menu for the next.

    `first` holds extra entries of the first menu, such as "none", after which no menu follows.
    """

    def __init__(
        self, keyword: str, meaning: str, first: dict[str, str], on_change: Callable[[], None]
    ) -> None:
        self._label, self._first, self._on_change = _LABELS[keyword], first, on_change
        self._parameter = Parameter("", meaning, choices=("",))
        self._names: Sequence[str] = ()
        self.layout = grid()
        self._show([])

    @property
    def chosen(self) -> list[str]:
        return [field.text for field in self.layout if field.text]

    def offer(self, names: Sequence[str]) -> None:
        if names != self._names:
            self._names = names
            self._show([name for name in self.chosen if name in (*names, *self._first)])

    def reset(self) -> None:
        self._names = ()
        self._show([])

    def _changed(self) -> None:
        """Rebuild the column menus after the user has changed one, and call `on_change`."""
        chosen = self.chosen[:_MOST_PICKS]
        self._show(chosen[:1] if chosen and chosen[0] in self._first else chosen)
        self._on_change()

    def _show(self, chosen: list[str]) -> None:
        """Show a menu for each column name in `chosen`, and an empty menu for adding another.

        The empty menu is left out if the first choice is a special entry, such as "none".
        """
        values = chosen if chosen and chosen[0] in self._first else [*chosen, ""]
        fields = self.layout.objects[: len(values)]
        fields += [Field("", self._parameter, self._changed) for _ in values[len(fields) :]]
        for k, (field, value) in enumerate(zip(fields, values, strict=True)):
            label = f"{self._label} {k + 1}" if k else self._label
            menu = ({"": "–"} if k else self._first) | {name: name for name in self._names}
            field.control = describe_control(label, self._parameter, value, menu=menu)
        if len(fields) != len(self.layout):
            self.layout.objects = fields


def _text_field(
    name: str, meaning: str, example: str, changed: Callable[[], None], wide: bool = False
) -> Field:
    """Return a text box for the `load_data` option `name`, which calls `changed` when edited.

    `meaning` is its hint and `example` its placeholder. A `wide` box takes a whole row.
    """
    return Field(_LABELS[name], Parameter("", meaning), changed, placeholder=example, wide=wide)


def _menu_field(name: str, choices: Sequence[str], changed: Callable[[], None]) -> Field:
    """Return a menu of "automatic" and `choices` for the `load_data` option `name`.

    It calls `changed` when the user picks an entry.
    """
    return Field(_LABELS[name], Parameter(_AUTOMATIC, choices=(_AUTOMATIC, *choices)), changed)


def _typed_text(field: Field) -> str:
    """Return a field's text, stripped and cut to `_LONGEST_OPTION` characters."""
    return field.text.strip()[:_LONGEST_OPTION]


def _split_at_semicolons(text: str) -> list[str]:
    """Return the non-empty parts of the text between semicolons."""
    return [item for item in map(str.strip, text.split(";")) if item]


class DataOptions:
    """The Data tab's controls under "More options".

    `roles_changed` is called when other columns or rows of the same table are chosen.
    `form_changed` is called when the file must be parsed again.
    """

    def __init__(self, roles_changed: Callable[[], None], form_changed: Callable[[], None]) -> None:
        menus = partial(ColumnMenus, on_change=roles_changed)
        self._menus = {
            "time": menus(
                "time",
                "what tells the time; several run from the year or the date down",
                {"": _AUTOMATIC, "none": "none"},
            ),
            "inputs": menus("inputs", "what the model gets in u", {"": "–"}),
            "truth": menus("truth", "the true states, in the model's order", {"": "–"}),
        }
        meaning = "keeps the rows that have this value; put ; between several"
        self._where = _text_field("where", meaning, "column=value", roles_changed, wide=True)
        text = partial(_text_field, changed=form_changed)
        self._form = {
            "header": text("header", "the number of the row of names, or none", _AUTOMATIC),
            "skip": text("skip", "row numbers, as an editor shows them", "as in 2-4,17"),
            "missing": text("missing", "what stands for a missing value", "as in -99; x"),
            "sheet": text("sheet", "a sheet, a file of a zip archive or a JSON list", _AUTOMATIC),
            "decimal": _menu_field("decimal", (".", ","), form_changed),
            "day_first": _menu_field("day_first", [*_ORDERS.values(), _YEAR_FIRST], form_changed),
            "weeks": _menu_field("weeks", list(CALENDARS), form_changed),
            "encoding": text("encoding", "for example cp1251", _AUTOMATIC),
        }
        self._body = column(
            *(each.layout for each in self._menus.values()),
            self._where,
            Text("How the file is written", "strong", margin=(10, 0, 0, 0)),
            grid(*self._form.values()),
            visible=False,
        )
        self._toggle = button(_CLOSED, lambda: self.unfold(not self._body.visible))
        self.layout = column(self._toggle, self._body)

    def unfold(self, shown: bool = True) -> None:
        self._body.visible, self._toggle.label = shown, _OPEN if shown else _CLOSED

    def reset(self) -> None:
        for menus in self._menus.values():
            menus.reset()
        for field in (self._where, *self._form.values()):
            field.reset()

    def offer(self, names: Sequence[str]) -> None:
        for each in self._menus.values():
            each.offer(names)

    def form(self) -> dict[str, Any]:
        """Return the keywords of `read_table` that the user has set."""
        typed = {key: _typed_text(field) for key, field in self._form.items()}
        form: dict[str, Any] = {k: it for k, it in typed.items() if it not in ("", _AUTOMATIC)}
        if form.get("day_first") == _YEAR_FIRST:
            del form["day_first"]
            form["year_first"] = True
        elif "day_first" in form:
            form["day_first"] = form["day_first"] == _ORDERS[True]
        if "missing" in form:
            form["missing"] = _split_at_semicolons(form["missing"])
        return form

    def picks(self) -> dict[str, list[str]]:
        """Return the names of the columns chosen for the time, the inputs and the true state."""
        return {key: each.chosen for key, each in self._menus.items()}

    def row_conditions(self) -> list[str]:
        """Return the `column=value` texts that the user typed to select the table's rows."""
        return _split_at_semicolons(_typed_text(self._where))
