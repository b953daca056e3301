"""A run as a table with one row for each particle at each step."""

import re

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Table, read_table
from pfengine.data.numbers import NotANumber
from pfengine.errors import InputError
from pfengine.files.steps import Arrays, counted_from_zero, up_to_breakdown

# Column names, once in lower case and with _ between their words.
_SINGLE = {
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
_SEVERAL = {
    "observations": "obs|observations?",
    "inputs": "inputs?",
    "truth": "true|truth",
    "estimates": "estimates?",
}
_NAMES = {"observations": "observation_names", "inputs": "input_names"}
_ROW_NUMBERS = r"unnamed.*|column_\d+"  # as pandas and R write them, with no heading


def is_long_table(names: tuple[str, ...]) -> bool:
    """Whether these columns are those of a recording, and not of a series of observations."""
    roles = {_role(name)[0] for name in names}
    return "ancestors" in roles and bool(roles & {"weights", "log_weights"})


def _plain(name: str) -> str:
    return re.sub(r"[\s._-]+", "_", name.strip().lower())


def _role(name: str) -> tuple[str, str]:
    """What a column holds, and the name of its component."""
    for role, pattern in _SINGLE.items():
        if re.fullmatch(pattern, _plain(name)):
            return role, name
    for role, pattern in _SEVERAL.items():
        if found := re.fullmatch(rf"(?:{pattern})(?:\d*|[\s._-]+(.+))", name.strip(), re.I):
            return role, found[1] or name
    return "particles", name


def read_long_table(content: bytes, name: str, max_bytes: int, notes: list[str]) -> Arrays:
    """The arrays of a run file."""
    table = read_table(content, name, max_unpacked_bytes=max_bytes, max_rows=max_bytes // 32)
    columns: dict[str, list[str]] = {}
    for column in table.names:
        if re.fullmatch(_ROW_NUMBERS, _plain(column)):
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
    for role in _SINGLE.keys() & columns.keys():
        if len(columns[role]) > 1:
            raise InputError(
                f"The columns {columns[role][0]!r} and {columns[role][1]!r} mean the same. If one "
                "is a component of the state, give it another name."
            )
    rows = _Rows(table, columns)
    arrays: Arrays = {"counts": rows.counts}
    if "filter" in columns:
        arrays["filter"] = np.array(table.preview(1)[0][table.names.index(columns["filter"][0])])
    for role in columns.keys() & {"ancestors", "weights", "log_weights", "log_proposal"}:
        arrays[role] = rows.each_particle(columns[role][0])
    arrays |= _states(rows, columns, notes)
    for role in columns.keys() & {*_SEVERAL, "times", "log_likelihood"}:
        values = np.column_stack([rows.each_step(column) for column in columns[role]])
        arrays[role] = values if role in _SEVERAL else values[:, 0]
        if role in _NAMES:
            arrays[_NAMES[role]] = np.array([_role(column)[1] for column in columns[role]])
    arrays = up_to_breakdown(counted_from_zero(arrays, rows.base, notes))
    if "breakdown" in arrays:
        rows.refuse_gaps_in(len(arrays["counts"]), columns)
    return arrays


def _states(rows: "_Rows", columns: dict[str, list[str]], notes: list[str]) -> Arrays:
    """A column that never differs within a step is no part of the state: y may be either."""
    states = {column: rows.each_particle(column) for column in columns["particles"]}
    shared = [column for column, values in states.items() if rows.disagreement(values) is None]
    if 0 < len(shared) < len(states):
        unused = "observations" in columns
        fate = "were not used" if unused else "were taken as the observations"
        notes.append(f"These columns have one value a step, and {fate}: {', '.join(shared)}.")
        columns.setdefault("observations", shared)
        states = {column: values for column, values in states.items() if column not in shared}
    columns["particles"] = list(states)
    return {"particles": np.column_stack(list(states.values())), "state_names": list(states)}


class _Rows:
    """The table's rows in the order of step and particle."""

    def __init__(self, table: Table, columns: dict[str, list[str]]) -> None:
        self._table, self.base = table, None
        keys = [
            self._complete(columns[role][0]) for role in ("particle", "step") if role in columns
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
            due = np.arange(len(numbers)) - self._starts.repeat(self.counts) + self.base
            for row in np.flatnonzero(numbers != due)[:1]:
                raise InputError(
                    f"{self._place(columns['particle'][0], row)} is {numbers[row]:g} where "
                    f"{due[row]} is due. Each step must list its particles once each."
                )

    def _numbers(self, column: str) -> Floats:
        try:
            return self._table.numbers(column)
        except NotANumber as error:  # its advice names options that only `load_data` has
            raise InputError(error.fault) from None

    def _complete(self, column: str) -> Floats:
        values = self._numbers(column)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"{self._table.place(column, row)} is missing.")
        return values

    def _place(self, column: str, row: int) -> str:
        return self._table.place(column, self._order[row])

    def each_particle(self, column: str) -> Floats:
        return self._numbers(column)[self._order]

    def disagreement(self, values: Floats) -> int | None:
        """The first row that differs from another of its step. Empty cells differ from none."""
        differs = values < np.fmax.reduceat(values, self._starts).repeat(self.counts)
        return int(differs.argmax()) if differs.any() else None

    def each_step(self, column: str) -> Floats:
        values = self.each_particle(column)
        if (row := self.disagreement(values)) is not None:
            raise InputError(f"{self._place(column, row)} differs from other rows of its step.")
        return np.fmax.reduceat(values, self._starts)

    def refuse_gaps_in(self, t: int, columns: dict[str, list[str]]) -> None:
        """A filter that breaks down writes NaN. An empty cell is a fault of the file."""
        rows = range(self._starts[t], self._starts[t] + self.counts[t])
        cells = self._table.preview(len(self._table))
        for role in columns.keys() & {"particles", "weights", "log_weights", "ancestors"}:
            for column in columns[role] if t + 1 < len(self.counts) else ():
                at = self._table.names.index(column)
                empty = [row for row in rows if not cells[self._order[row]][at]]
                if 0 < len(empty) < len(rows):
                    raise InputError(f"{self._place(column, empty[0])} is empty.")
