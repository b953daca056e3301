"""A table that has been read but not yet turned into observations."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from pfengine.data.cells import SKIPPED, Cell, Column, is_missing, listed, shown
from pfengine.data.numbers import NumberStyle, is_number
from pfengine.data.prepare import (
    FALLING_NOTE,
    Choice,
    check_transform,
    find_positions,
    in_time_order,
    transformed,
)
from pfengine.data.series import Data
from pfengine.data.timeline import NO_TIME, always_falls, find_timeline, is_time_name
from pfengine.errors import InputError

_UNEVEN = 1.5  # lets months and quarters of unequal length pass


class Table:
    """Columns to preview and choose from. Only the chosen ones have to be faultless.

    `names` lists every column, `value_columns` those taken when none is chosen, and
    `time_column` is the one that gives the times, or None.
    """

    def __init__(
        self,
        columns: list[Column],
        name: str,
        notes: Sequence[str] = (),
        *,
        labels: Sequence[Column] = (),
        separator: str | None = None,
        decimal: str | None = None,
        day_first: bool | None = None,
    ) -> None:
        self.name = name
        self._columns = _with_distinct_names(columns)
        self._notes = tuple(notes)
        self._day_first = day_first
        numeric = [column for column in self._columns if _is_numeric(column)]
        self._style = NumberStyle(decimal, separator, numeric)
        # A frame's index can give the times, but is not a column to choose.
        self._labels = list(labels)
        numeric_labels = list(filter(_is_numeric, labels))
        self._timeline = find_timeline([*labels, *self._columns], [*numeric_labels, *numeric])
        self.names = tuple(column.name for column in self._columns)
        self.value_columns = tuple(c.name for c in numeric if not self._timeline.claims(c))
        self.time_column = self._timeline.main.name if self._timeline.main else None

    def __len__(self) -> int:
        return len(self._columns[0].cells)

    def preview(self, rows: int = 5) -> list[list[str]]:
        """The first rows as plain text, in the order of `names` and without the header."""
        return [
            [_as_text(column.cells[index]) for column in self._columns]
            for index in range(min(rows, len(self)))
        ]

    def to_data(
        self, columns: Choice = None, transform: str = "none", demean: bool = False
    ) -> Data:
        notes = list(self._notes)
        chosen = self._choose(columns, notes)
        values = np.column_stack([self._style.read(column, notes) for column in chosen])
        main = self._timeline.main
        keep, times = list(range(len(self))), None
        if main is not None and not any(main is column for column in chosen):
            keep, times = self._read_times(main, notes)
        elif main is None:
            notes += self._unread_time_note()
        values = values[keep]
        if len(gaps := np.argwhere(np.isnan(values))):
            first = chosen[gaps[0, 1]].place(keep[gaps[0, 0]])
            more = f", the first of {len(gaps):,} such values" if len(gaps) > 1 else ""
            notes.append(f"{first} is missing{more}.")
        if len(values) == 1 < len(chosen):
            notes.append("One row is one step. For a series, put the values under each other.")
        names = tuple(column.name for column in chosen)
        data = Data(values, times=times, columns=names, name=self.name, notes=tuple(notes))
        check_transform(data, transform, lambda row, column: chosen[column].place(keep[row]))
        if main is not None:
            data = in_time_order(data, lambda row: main.place(keep[row]))
        return transformed(data, transform, demean)

    def _read_times(self, main: Column, notes: list[str]) -> tuple[list[int], np.ndarray]:
        """The rows that are steps, and their times. A row with nothing in it is only spacing."""
        every = [*self._labels, *self._columns]
        keep = [i for i in range(len(self)) if not all(is_missing(c.cells[i]) for c in every)]
        times = self._timeline.read(keep, self._style, self._day_first, notes)
        if len(keep) < len(self):
            notes.append("Rows with neither a time nor a value were skipped.")
        steps = np.abs(np.diff(times.astype(np.float64).clip(-1e300, 1e300)))
        if len(steps) and steps.min() > 0 and (long := steps > _UNEVEN * steps.min()).any():
            if (np.diff(keep) > 1)[long].all():  # every hole in time lies at an empty row
                raise main.refuse(keep[int(long.argmax())] + 1, NO_TIME)
            notes.append("The times are unevenly spaced. Each row is one step, however long.")
        return keep, times

    def _choose(self, columns: Choice, notes: list[str]) -> list[Column]:
        if columns is not None:
            aliases = [column.other_names for column in self._columns]
            try:
                return [self._columns[at] for at in find_positions(columns, self.names, aliases)]
            except InputError as error:  # the name may be in a row that was taken for a title
                skipped = (note for note in notes if note.startswith(SKIPPED))
                raise InputError(" ".join([str(error), *skipped])) from None
        chosen = [column for column in self._columns if column.name in self.value_columns]
        if not chosen:
            for column in self._columns:
                if not self._timeline.claims(column):
                    self._style.read(column, [])  # names the first cell that is no number
            raise InputError(f"There is no column of numbers among {listed(self.names)}.")
        if len(chosen) < len(self.names):
            others = [n for n in self.names if n not in (*self.value_columns, self.time_column)]
            time = f", with times from {shown(self.time_column)}" if self.time_column else ""
            rest = f"; not observed: {listed(others)}" if others else ""
            notes.append(f"Observing {listed(self.value_columns)}{time}{rest}.")
        return chosen

    def _unread_time_note(self) -> list[str]:
        """Labels in a form that we do not know could be running backwards unseen."""
        first, *others = *self._labels, *self._columns
        if others and always_falls(first):
            return [FALLING_NOTE]
        return [
            f"Column {shown(column.name)} could not be read as times, so the order of the rows "
            "was not checked: the first is taken as the oldest."
            for position, column in enumerate([first, *others])
            if (position == 0 or is_time_name(column.name))
            and not _is_numeric(column)
            and len(set(column.sample())) > 1
        ][:1]


def _is_numeric(column: Column) -> bool:
    """Half is enough, so that a column with a few typos is refused rather than left out."""
    sample = column.sample()
    numbers = sum(is_number(cell) or str(cell).startswith("=") for cell in sample)
    return numbers > 0 and 2 * numbers >= len(sample)


def _with_distinct_names(columns: list[Column]) -> list[Column]:
    taken: set[str] = set()
    distinct = []
    for position, column in enumerate(columns, 1):
        name = column.name
        while name in taken:
            name = f"{name} ({position})"
        taken.add(name)
        distinct.append(replace(column, name=name))
    return distinct


def _as_text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else f"{cell:.15g}"
