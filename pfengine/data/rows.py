"""The `skip`, `where` and `missing` options, which select rows and mark missing cells."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.data.cells import Cell, Column, MissingText, as_cell, as_text, quote, quote_all
from pfengine.data.numbers import parse_number
from pfengine.data.option_text import option
from pfengine.data.prepare import find_positions
from pfengine.errors import InputError

Rows = int | str | Iterable[int | str] | None
Marks = str | float | Iterable[str | float] | None
Where = Mapping[Any, object] | None

_SPAN = re.compile(r"([1-9]\d{0,9})(?:(-)([1-9]\d{0,9})?)?")


def _as_list(values: Any) -> list[Any]:
    """Return an option's value as a list: empty for None, and one item for a scalar or text."""
    if values is None:
        return []
    return list(values) if np.iterable(values) and not isinstance(values, str) else [values]


class SkippedRows:
    """The row numbers that the `skip` option names, as numbers or ranges such as `1-3,17,40-`."""

    def __init__(self, rows: Rows = None) -> None:
        self.spans: list[range] = []
        for text in filter(None, ",".join(map(str, _as_list(rows))).replace(" ", "").split(",")):
            found = _SPAN.fullmatch(text)
            last = None
            if found:
                first, dash, end = found.groups()
                last = int(end or (sys.maxsize - 1 if dash else first))
            if not found or not last or last < int(found[1]):
                raise InputError(
                    f"{quote(text)} names no rows to skip. They are counted from 1, "
                    f"as in {option('skip', '1-3,17,40-')}."
                )
            self.spans.append(range(int(found[1]), last + 1))

    def kept(self, numbers: Sequence[int]) -> list[int]:
        """Return the indices of the given row numbers that are not skipped."""
        array, keep = np.array(numbers), np.ones(len(numbers), dtype=bool)
        for span in self.spans:
            keep &= (array < span.start) | (array >= span.stop)
        return list(np.flatnonzero(keep).tolist())


@dataclass(frozen=True)
class MissingMarks:
    """The words and numbers that the `missing` option declares to be missing values.

    Words are matched in the raw cells. Numbers are matched only when a column is parsed as values,
    because 0 may mark a missing value and still be a valid time.
    """

    words: frozenset[str]
    numbers: tuple[float, ...]

    @staticmethod
    def of(marks: Marks) -> "MissingMarks":
        """Return the `missing` option's value or values, sorted into words and numbers."""
        texts = {str(mark).strip(): _number(as_cell(mark)) for mark in _as_list(marks)}
        words = frozenset(text for text, number in texts.items() if number is None and text)
        return MissingMarks(words, tuple(n for n in texts.values() if n is not None))

    def applied(self, cells: list[Cell]) -> list[Cell]:
        """Return the cells, with each that equals a missing-value word wrapped in `MissingText`."""
        if not self.words:
            return cells
        return [MissingText(cell) if cell in self.words else cell for cell in cells]


def _number(cell: Cell) -> float | None:
    """Return a cell's number, trying "." and then "," as the decimal mark, or None if both fail."""
    number = parse_number(cell, ".")
    return parse_number(cell, ",") if number is None else number


def row_filter(tests: Iterable[str]) -> Where:
    """Return {column name: accepted values} for texts such as `site=A`, or None if there are none.

    The result is the `where` option of `load_data`. A text without "=" raises InputError.
    """
    where: dict[str, list[str]] = {}
    for test in tests:
        name, equals, value = test.partition("=")
        if not equals:
            raise InputError(f"{option('where')} takes COLUMN=VALUE, not {quote(test)}.")
        where.setdefault(name.strip(), []).append(value)
    return where or None


def matching_rows(
    columns: list[Column], where: Where, notes: list[str]
) -> tuple[list[int], list[str]]:
    """Return the indices of the rows that pass a filter, and the names of the columns tested.

    `where` maps a column's name to the value, or list of values, that a row must have in it. The
    number of rows kept is reported in `notes`. A value that matches no row raises InputError.
    """
    if not isinstance(where, Mapping):
        raise InputError(f"A row filter is written {option('where', {'COLUMN': 'VALUE'})}.")
    keep, tested = list(range(len(columns[0].cells))), []
    for name, values in where.items():
        column = columns[find_positions([name], [each.name for each in columns])[0]]
        wanted = [as_cell(value) for value in _as_list(values)]
        present = dict.fromkeys(column.cells[index] for index in keep)
        passing = {
            cell for value in wanted for cell in _matching_cells(value, column.name, present)
        }
        keep = [index for index in keep if column.cells[index] in passing]
        if not keep:
            raise InputError(f"The row filter gives no value for {quote(column.name)}.")
        alike = set(map(_normalised, passing))
        if near := [cell for cell in present if cell not in passing and _normalised(cell) in alike]:
            notes.append(
                f"Rows with {quote_all(map(as_text, near))} were left out: it is spelt otherwise."
            )
        tested.append(column.name)
    notes.append(f"The row filter kept {len(keep):,} of {len(columns[0].cells):,} rows.")
    return keep, tested


def _normalised(cell: Cell) -> str:
    """Return a cell's text for comparison, ignoring case, Unicode variants and final full stops."""
    return unicodedata.normalize("NFKC", as_text(cell)).casefold().rstrip(".")


def _matching_cells(value: Cell, name: str, cells: Iterable[Cell]) -> list[Cell]:
    """Return the cells that equal a filter value as text or as a number, or raise InputError.

    Letter case is ignored only if no cell matches exactly. `name` is the column's, for the error.
    """
    text, number = as_text(value), _number(value)
    found = [cell for cell in cells if as_text(cell) == text] or [
        cell for cell in cells if _normalised(cell) == _normalised(text)
    ]
    if number is not None:
        found += [cell for cell in cells if _number(cell) == number]
    if not found:
        raise InputError(
            f"No row has {quote(text)} in column {quote(name)}. "
            f"Choose from {quote_all(map(as_text, cells))}."
        )
    return found
