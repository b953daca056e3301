"""A table that has been read but not yet turned into observations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import advice
from pfengine.data.cells import Column, SkippedRowsNote, as_text, is_missing, quote_all
from pfengine.data.date_order import DateOrder, requested_order
from pfengine.data.durations import holds_duration_text
from pfengine.data.missing_codes import missing_code_notes
from pfengine.data.numbers import NumberStyle, is_numeric
from pfengine.data.option_text import option
from pfengine.data.prepare import (
    INPUT_GAP,
    Choice,
    check_transform,
    find_positions,
    in_time_order,
    transformed,
)
from pfengine.data.rows import Marks, MissingMarks, Where, matching_rows
from pfengine.data.series import Data
from pfengine.data.timeline import Timeline, find_timeline, named_timeline
from pfengine.errors import InputError

_ROWS_FOR_DIRECTION = 200  # enough to tell whether times rise or fall


class Table:
    """Columns to preview and choose from. Only the chosen ones have to be faultless.

    `read_table` makes one.

    Attributes
    ----------
    names : tuple of str
        Every column.
    value_columns : tuple of str
        The columns that are observed when none is chosen.
    time_column : str or None
        The column that gives the times when none is chosen.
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
        year_first: bool = False,
        weeks: str | None = None,
        missing: Marks = None,
        bare: bool = False,
    ) -> None:
        self.name = name
        self._notes, self._missing = tuple(notes), MissingMarks.of(missing)
        self._decimal, self._separator = decimal, separator
        self._date_order = requested_order(day_first, year_first)
        self._weeks = weeks
        self._bare = bare  # for a plain array, only an index can be the default time column
        # A frame's index can give the times and filter rows, but is not a column to observe.
        marked = [replace(c, cells=self._missing.applied(c.cells)) for c in columns]
        self._set_columns(list(labels), _with_distinct_names(marked))

    def _set_columns(self, labels: list[Column], columns: list[Column]) -> None:
        """Store the columns, and detect the time column and the default observations.

        `labels` are a data frame's index columns, which may give times but are never observations.
        """
        self._labels, self._columns = labels, columns
        numeric = list(filter(is_numeric, columns))
        self._style = NumberStyle(self._decimal, self._separator, numeric)
        if self._bare:
            self._timeline = named_timeline(labels[:1], Timeline(), self._weeks)
        else:
            self._timeline = find_timeline(
                [*labels, *columns], [*filter(is_numeric, labels), *numeric], self._weeks
            )
        self.names = tuple(column.name for column in columns)
        self.value_columns = tuple(c.name for c in numeric if not self._timeline.excludes(c))
        self.time_column = self._timeline.main.name if self._timeline.main else None

    def __len__(self) -> int:
        return len(self._columns[0].cells)

    def preview(self, rows: int = 5) -> list[list[str]]:
        """Return the first rows as plain text, in the order of `names` and without the header."""
        return [
            [as_text(column.cells[index]) for column in self._columns]
            for index in range(min(rows, len(self)))
        ]

    def numbers(self, name: str) -> Floats:
        """Return one column as floats, with infinities kept and NaN for a missing value."""
        column = self._columns[self.names.index(name)]
        return self._style.read(column, [], self._missing.numbers, finite=False)

    def place(self, name: str, index: int) -> str:
        """Return the row and column in the file of `numbers(name)[index]`, for a message."""
        return self._columns[self.names.index(name)].place(index)

    def to_data(
        self,
        columns: Choice = None,
        transform: str = "none",
        demean: bool = False,
        *,
        inputs: Choice = None,
        truth: Choice = None,
        time: Choice = None,
        where: Where = None,
    ) -> Data:
        """Turn the table into a series.

        Parameters
        ----------
        columns, transform, demean, inputs, truth, time, where
            As for `load_data`.

        Returns
        -------
        Data

        Examples
        --------
        >>> from pfengine.data import read_table
        >>> table = read_table(b"t,push,y\\n0,1,5\\n2,0,7\\n", "log.csv")
        >>> table.to_data(inputs="push").columns
        ('y',)
        """
        notes = list(self._notes)
        table, tested = self._filtered(where, notes) if where else (self, [])
        input_columns, truth_columns = table._find_optional(inputs), table._find_optional(truth)
        timeline = table._timeline if time is None else table._named_timeline(time)
        taken = [*tested, *(column.name for column in (*input_columns, *truth_columns))]
        has_roles = bool(input_columns or truth_columns)
        observed = table._find(columns) or table._default_columns(timeline, taken, has_roles, notes)
        if time is None and any(timeline.main is column for column in observed):
            timeline = Timeline()
        elif time is None and any(timeline.parts.get("clock") is column for column in observed):
            # The supposed time of day is a measured duration.
            parts = {name: part for name, part in timeline.parts.items() if name != "clock"}
            timeline = replace(timeline, parts=parts)
        elif timeline.main is None:
            notes += table._untimed_notes(ignored=time is not None)
        keep = table._step_rows(timeline)
        data = table._read(observed, input_columns, truth_columns, timeline, keep, notes)
        check_transform(data, transform, lambda row, column: observed[column].place(keep[row]))
        if timeline.main is not None:
            taken += [column.name for column in observed] if columns is not None else []
            data = table._in_time_order(data, timeline, keep, taken, named=time is not None)
        return transformed(data, transform, demean)

    def _untimed_notes(self, ignored: bool) -> list[str]:
        """Return notes that the rows may be newest first, or that a column may hold unused times.

        This is for a series read without times. `ignored` is true if the user turned the times off
        with `time="none"`, and false if no time column was found.
        """
        if not ignored:
            return [] if self._bare else advice.unread_time_notes([*self._labels, *self._columns])
        guess = self._timeline
        if guess.main is None:
            return []
        rows = range(0, len(self), len(self) // _ROWS_FOR_DIRECTION + 1)
        keep = [i for i in rows if not any(is_missing(c.cells[i]) for c in guess.columns)]
        if len(keep) < 2:
            return []
        for order in (self._date_order, *DateOrder):
            with suppress(InputError):  # faulty times may be why they are ignored
                times = guess.read(keep, self._style, order, self._weeks, [])
                return advice.ignored_time_notes(times, guess.main)
        return []

    def _find_optional(self, choice: Choice) -> list[Column]:
        """Return the columns that `choice` selects by name, pattern or position.

        Unlike `_find`, this accepts an empty list, which selects none, as None does.
        """
        return self._find(choice) if np.size(choice) else []  # type: ignore[arg-type]

    def _filtered(self, where: Where, notes: list[str]) -> tuple["Table", list[str]]:
        """Return a table of the rows that pass the `where` filter, and the filter's column names.

        The time column is detected again, as it may be in order only within one series.
        """
        keep, tested = matching_rows([*self._columns, *self._labels], where, notes)
        table = copy(self)
        table._set_columns(
            [c.take(keep) for c in self._labels], [c.take(keep) for c in self._columns]
        )
        return table, tested

    def _named_timeline(self, time: Choice) -> Timeline:
        """Return the time columns that the user's `time` option selects."""
        if np.array(time).ravel().tolist() == ["none"]:
            return named_timeline([], self._timeline, self._weeks)
        return named_timeline(self._find(time, self._labels), self._timeline, self._weeks)

    def _find(self, choice: Choice, labels: Sequence[Column] = ()) -> list[Column]:
        """Return the columns that `choice` selects by name, pattern or position, or [] for None.

        `labels` are a data frame's index columns, to be searched as well as the ordinary ones.
        """
        if choice is None:
            return []
        every = [*self._columns, *labels]
        names, aliases = [c.name for c in every], [c.other_names for c in every]
        try:
            return [every[at] for at in find_positions(choice, names, aliases)]
        except InputError as error:  # the name may be in a row that was taken for a title
            skipped = [note for note in self._notes if isinstance(note, SkippedRowsNote)]
            remedy = [f"{option('header')} says which row has the names."] if skipped else []
            raise InputError(" ".join([str(error), *skipped, *remedy])) from None

    def _default_columns(
        self, timeline: Timeline, taken: list[str], has_roles: bool, notes: list[str]
    ) -> list[Column]:
        """Return the columns to use as observations when the user names none.

        They are the numeric columns that neither give the times nor are named in `taken`.
        `has_roles` says that the user named inputs or true states; an empty column such as `y2`
        beside `y1` is then kept, so that later components do not shift.
        """
        free = [c for c in self._columns if not timeline.excludes(c) and c.name not in taken]
        chosen = free if self._bare else list(filter(is_numeric, free))
        if has_roles:  # keep a sensor's empty column, or the later components would shift
            kinds = {re.sub(r"\d+", "0", column.name) for column in chosen}
            empty = [c for c in free if re.sub(r"\d+", "0", c.name) in kinds and not c.sample()]
            chosen = [column for column in free if column in chosen or column in empty]
        durations = [c for c in free if not is_numeric(c) and holds_duration_text(c)]
        if not chosen:
            chosen = durations
        elif durations and not self._bare:
            notes.append(
                f"To observe durations in seconds, name their column, as in "
                f"{option('columns', durations[0].name)}."
            )
        if not chosen:
            for column in free:
                self._style.read(column, [])  # names the first cell that is no number
            raise InputError(
                f"There is no column of numbers to observe among {quote_all(self.names)}. "
                f"Name one with {option('columns')}."
            )
        if len(chosen) < len(self.names):
            used = [column.name for column in (*chosen, *timeline.columns)] + taken
            others = [name for name in self.names if name not in used]
            time = quote_all(column.name for column in timeline.columns)
            rest = f", with times from {time}" if time else ""
            rest += f"; not observed: {quote_all(others)}" if others else ""
            notes.append(f"Observing {quote_all(column.name for column in chosen)}{rest}.")
        return chosen

    def _step_rows(self, timeline: Timeline) -> list[int]:
        """Return the indices of the table's rows that become time steps of the series.

        That is every row if there is no time column. Otherwise, wholly empty rows are left out.
        """
        rows, every = range(len(self)), [*self._labels, *self._columns]
        if timeline.main is None:
            return list(rows)
        return [i for i in rows if not all(is_missing(column.cells[i]) for column in every)]

    def _read(
        self,
        observed: list[Column],
        input_columns: list[Column],
        truth_columns: list[Column],
        timeline: Timeline,
        keep: list[int],
        notes: list[str],
    ) -> Data:
        """Parse the given observation, input, true-state and time columns, and return a `Data`.

        Only the rows at the indices `keep` are taken, in the table's order. Assumptions are
        appended to `notes`, which the result also carries.
        """
        values = self._numbers(observed, keep, notes)
        inputs = self._inputs(input_columns, keep, notes) if input_columns else None
        truth = self._numbers(truth_columns, keep, notes) if truth_columns else None
        times = self._times(timeline, keep, notes) if timeline.main else None
        if len(values) == 1 < len(observed):
            notes.append("One row is one step. For a series, put the values under each other.")
        return Data(
            values,
            truth,
            times,
            tuple(column.name for column in observed),
            self.name,
            notes=tuple(notes),
            inputs=inputs,
            input_names=tuple(column.name for column in input_columns),
        )

    def _in_time_order(
        self, data: Data, timeline: Timeline, keep: list[int], taken: list[str], named: bool
    ) -> Data:
        """Return the data with the oldest row first, and with notes on its times.

        `keep` holds each step's row index in the table. `named` says that the user chose the time
        column, which permits repeated times. `taken` names the columns already in use; the others
        are checked for signs that the table holds several series. Unordered times raise InputError.
        """
        main, times = timeline.main, data.times
        assert main is not None and times is not None
        every = [*self._labels, *self._columns]
        free = [column.take(keep) for column in every if column.name not in taken]
        free = [c for c in free if all(c.name != own.name for own in timeline.columns)]
        notes = [
            *advice.guess_notes(timeline, self._weeks),
            *advice.spacing_notes(times, main, keep),
            *advice.several_series_notes(times, free),
        ]

        def read_times(columns: list[Column]) -> np.ndarray:
            trial = named_timeline(columns, self._timeline, self._weeks)
            return trial.read(keep, self._style, self._date_order, self._weeks, [])

        return in_time_order(
            replace(data, notes=(*data.notes, *notes)),
            lambda row: main.place(keep[row]),
            lambda: advice.time_order_advice(times, timeline, every, read_times),
            repeats=named or advice.repeats_are_events(times, timeline, every),
        )

    def _inputs(self, columns: list[Column], keep: list[int], notes: list[str]) -> Floats:
        """Return the exogenous inputs in `columns` as a float matrix, for the row indices `keep`.

        A missing value raises InputError. Assumptions made in parsing are appended to `notes`.
        """
        inputs = self._numbers(columns, keep, notes)
        if len(gaps := np.argwhere(np.isnan(inputs))):
            index, column = keep[gaps[0, 0]], columns[gaps[0, 1]]
            leave_out = option("skip", column.rows[index])
            raise InputError(f"{column.place(index)} {INPUT_GAP}, or use {leave_out}.")
        return inputs

    def _numbers(self, columns: list[Column], keep: list[int], notes: list[str]) -> Floats:
        """Return `columns` at the row indices `keep` as a float matrix, with NaN if missing.

        Missing values, suspected missing-value codes such as -999, and assumptions made in parsing
        are reported in `notes`.
        """
        read = [self._style.read(column, notes, self._missing.numbers) for column in columns]
        for column, numbers in zip(columns, read, strict=True):
            notes += missing_code_notes(numbers, column)
        values = np.column_stack(read)[keep]
        if len(gaps := np.argwhere(np.isnan(values))):
            first = columns[gaps[0, 1]].place(keep[gaps[0, 0]])
            more = f", the first of {len(gaps):,} such values" if len(gaps) > 1 else ""
            notes.append(f"{first} is missing{more}.")
        return values

    def _times(self, timeline: Timeline, keep: list[int], notes: list[str]) -> np.ndarray:
        """Return the times of the rows at the indices `keep`, as numbers or datetime64.

        `timeline` says which columns hold them. Guesses and skipped empty rows are reported in
        `notes`, and an unreadable time raises InputError.
        """
        if not keep:
            raise InputError("Every row is empty.")
        if len(keep) < len(self):
            notes.append("Rows with neither a time nor a value were skipped.")
        try:
            return timeline.read(keep, self._style, self._date_order, self._weeks, notes)
        except InputError as error:
            raise InputError(f"{error} {option('time', 'none')} ignores the times.") from None


def _with_distinct_names(columns: list[Column]) -> list[Column]:
    """Return the columns, with its position appended to each name that repeats an earlier one."""
    taken: set[str] = set()
    distinct = []
    for position, column in enumerate(columns, 1):
        name = column.name
        while name in taken:
            name = f"{name} ({position})"
        taken.add(name)
        distinct.append(replace(column, name=name))
    return distinct
