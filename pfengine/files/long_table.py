"""A run as a table with one row for each particle at each step."""

import re

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Table, read_table
from pfengine.data.numbers import NotANumber
from pfengine.errors import InputError
from pfengine.files.steps import Arrays, counted_from_zero, up_to_breakdown

# Patterns for the normalised column names, by the role that the column has.
_SCALAR_COLUMNS = {
    "step": "t|step|k|time_?step",
    "particle": "i|particle|index|id",
    "ancestors": "ancestors?|parents?",
    "weights": "w|weights?",
    "log_weights": "log_?w|log_?weights?",
    "log_proposal": "log_?q|log_?proposal",
    "times": "times?",
    "log_likelihood": "log_?lik(elihood)?",
    "filter": "filter",
}
_VECTOR_COLUMNS = {
    "observations": "obs|observations?",
    "inputs": "inputs?",
    "truth": "true|truth",
    "estimates": "estimates?",
}
_NAMES = {"observations": "observation_names", "inputs": "input_names"}
_ROW_NUMBERS = r"unnamed.*|column_\d+"  # as pandas and R write them, with no heading


def is_long_table(names: tuple[str, ...]) -> bool:
    """Return whether the column names include an ancestor column and a weight or log-weight one.

    Such a table holds a recorded filter run, with a row for each particle at each step.
    """
    roles = {_role(name)[0] for name in names}
    return "ancestors" in roles and bool(roles & {"weights", "log_weights"})


def _normalised_name(name: str) -> str:
    """Return a column name in lower case, with underscores between its words."""
    return re.sub(r"[\s._-]+", "_", name.strip().lower())


def _role(name: str) -> tuple[str, str]:
    """Return (name of the run-file array, component name) for a column of a recorded run.

    For example, "obs_range" gives ("observations", "range"), and "w" gives ("weights", "w"). A name
    that is not recognised is taken for a state component: "x" gives ("particles", "x").
    """
    for role, pattern in _SCALAR_COLUMNS.items():
        if re.fullmatch(pattern, _normalised_name(name)):
            return role, name
    for role, pattern in _VECTOR_COLUMNS.items():
        if found := re.fullmatch(rf"(?:{pattern})(?:\d*|[\s._-]+(.+))", name.strip(), re.I):
            return role, found[1] or name
    return "particles", name


def read_long_table(content: bytes, name: str, max_bytes: int, notes: list[str]) -> Arrays:
    """Return the arrays of a run file, read from a table with a row for each particle and step.

    `content` and `name` are the file's bytes and name, and `max_bytes` limits its unpacked size.
    The arrays end before any unusable step, such as one with NaN weights. Assumptions are appended
    to `notes`.
    """
    table = read_table(content, name, max_unpacked_bytes=max_bytes, max_rows=max_bytes // 32)
    columns: dict[str, list[str]] = {}
    for column in table.names:
        if re.fullmatch(_ROW_NUMBERS, _normalised_name(column)):
            continue
        role = _role(column)[0]
        if role == "particles" and column not in (*table.value_columns, table.time_column):
            notes.append(f"The column {column!r} holds no numbers, and was not used.")
        else:
            columns.setdefault(role, []).append(column)
    if "step" not in columns and "times" in columns:
        columns["step"] = columns["times"]
    if not (is_long_table(table.names) and {"step", "particles"} <= columns.keys()):
        raise InputError(
            "This is not a run file. As a table, one needs the columns t, ancestor, weight or "
            "log_weight, and one for each component of the state."
        )
    for role in _SCALAR_COLUMNS.keys() & columns.keys():
        if len(columns[role]) > 1:
            raise InputError(
                f"The columns {columns[role][0]!r} and {columns[role][1]!r} mean the same. If one "
                "is a component of the state, give it another name."
            )
    rows = _SortedRows(table, columns)
    arrays: Arrays = {"counts": rows.counts}
    if "filter" in columns:
        arrays["filter"] = np.array(table.preview(1)[0][table.names.index(columns["filter"][0])])
    for role in columns.keys() & {"ancestors", "weights", "log_weights", "log_proposal"}:
        arrays[role] = rows.each_particle(columns[role][0])
    arrays |= _states(rows, columns, notes)
    for role in columns.keys() & {*_VECTOR_COLUMNS, "times", "log_likelihood"}:
        values = np.column_stack([rows.each_step(column) for column in columns[role]])
        arrays[role] = values if role in _VECTOR_COLUMNS else values[:, 0]
        if role in _NAMES:
            arrays[_NAMES[role]] = np.array([_role(column)[1] for column in columns[role]])
    arrays = up_to_breakdown(counted_from_zero(arrays, rows.base, notes))
    if "breakdown" in arrays:
        rows.check_no_empty_cells(len(arrays["counts"]), columns)
    return arrays


def _states(rows: "_SortedRows", columns: dict[str, list[str]], notes: list[str]) -> Arrays:
    """Return the arrays "particles" and "state_names" from the table's state columns.

    `columns` maps each run-file array to the names of its columns, and is updated in place. A
    column that is constant within every step is not part of the state, unless all are. It is moved
    to "observations" in `columns` if that key is absent, and is otherwise dropped.
    """
    states = {column: rows.each_particle(column) for column in columns["particles"]}
    shared = [
        column for column, values in states.items() if rows.first_row_that_differs(values) is None
    ]
    if 0 < len(shared) < len(states):
        unused = "observations" in columns
        fate = "were not used" if unused else "were taken as the observations"
        notes.append(f"These columns have one value a step, and {fate}: {', '.join(shared)}.")
        columns.setdefault("observations", shared)
        states = {column: values for column, values in states.items() if column not in shared}
    columns["particles"] = list(states)
    return {"particles": np.column_stack(list(states.values())), "state_names": list(states)}


class _SortedRows:
    """Reads a table that has a row for each particle and step, sorted by step and then particle.

    `counts` holds N at each step. `base` is the number of the first particle, 0 or 1, or None if
    the table does not number them.
    """

    def __init__(self, table: Table, columns: dict[str, list[str]]) -> None:
        self._table, self.base = table, None
        keys = [
            self._numbers_without_gaps(columns[role][0])
            for role in ("particle", "step")
            if role in columns
        ]
        self._order = np.lexsort(keys)
        self._steps, self.counts = np.unique(keys[-1], return_counts=True)
        self._starts = self.counts.cumsum() - self.counts
        skipped = np.diff(self._steps) != 1
        if columns["step"] != columns.get("times") and skipped.any():
            before, after = self._steps[skipped.argmax() :][:2]
            raise InputError(
                f"{columns['step'][0]!r} goes from {before:g} to {after:g}. It must count every "
                "step; times belong in a column called time."
            )
        if len(keys) == 2:
            numbers = keys[0][self._order]
            self.base = 0 if numbers[0] == 0 else 1
            expected = np.arange(len(numbers)) - self._starts.repeat(self.counts) + self.base
            for row in np.flatnonzero(numbers != expected)[:1]:
                raise InputError(
                    f"{self._place(columns['particle'][0], row)} is {numbers[row]:g} where "
                    f"{expected[row]} is expected. Each step must list its particles once each."
                )

    def _numbers(self, column: str) -> Floats:
        try:
            return self._table.numbers(column)
        except NotANumber as error:  # its advice names options that only `load_data` has
            raise InputError(error.fault) from None

    def _numbers_without_gaps(self, column: str) -> Floats:
        """Return a column's numbers in file order. A missing or infinite one raises InputError."""
        values = self._numbers(column)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"{self._table.place(column, row)} is missing.")
        return values

    def _place(self, column: str, row: int) -> str:
        """Return a cell's row number in the file and its column name, as text for a message.

        `row` is the cell's index after sorting by step and particle.
        """
        return self._table.place(column, self._order[row])

    def each_particle(self, column: str) -> Floats:
        """Return a column's numbers, sorted by step and particle."""
        return self._numbers(column)[self._order]

    def first_row_that_differs(self, values: Floats) -> int | None:
        """Return the index of the first value below its step's maximum, or None if there is none.

        `values` is a column sorted by step and particle. NaN is ignored, so None means that the
        column is constant within each step.
        """
        differs = values < np.fmax.reduceat(values, self._starts).repeat(self.counts)
        return int(differs.argmax()) if differs.any() else None

    def each_step(self, column: str) -> Floats:
        """Return one value for each step from a column that must be constant within a step."""
        values = self.each_particle(column)
        if (row := self.first_row_that_differs(values)) is not None:
            raise InputError(f"{self._place(column, row)} differs from other rows of its step.")
        return np.fmax.reduceat(values, self._starts)

    def check_no_empty_cells(self, t: int, columns: dict[str, list[str]]) -> None:
        """Raise an InputError if only some of step t's cells in a per-particle column are empty.

        A filter that breaks down writes NaN, so an empty cell is a fault of the file. `columns`
        maps each run-file array, such as "weights", to the names of its columns. The last step is
        not checked.
        """
        rows = range(self._starts[t], self._starts[t] + self.counts[t])
        cells = self._table.preview(len(self._table))
        for role in columns.keys() & {"particles", "weights", "log_weights", "ancestors"}:
            for column in columns[role] if t + 1 < len(self.counts) else ():
                at = self._table.names.index(column)
                empty = [row for row in rows if not cells[self._order[row]][at]]
                if 0 < len(empty) < len(rows):
                    raise InputError(f"{self._place(column, empty[0])} is empty.")
