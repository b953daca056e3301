"""Detect unusual layouts: several tables, repeated or multi-row headers, and times along a row."""

import re
from itertools import pairwise, takewhile

import numpy as np

from pfengine.data.cells import Cell, Column, Row, as_text, is_missing
from pfengine.data.dates import PERIOD_NUMBERS, is_date
from pfengine.data.header import has_values
from pfengine.data.numbers import is_number, parse_number
from pfengine.data.text import is_comment, is_value

_YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
_MAX_TITLE_ROWS = 20


def repeated_headers(filled: list[Row], header: Row | None, first: int) -> set[int]:
    """Return the numbers of the rows that repeat the header within one long table.

    `filled` holds the non-empty rows, and `first` is the row number of the first observation. The
    set is empty if the times in the first column restart, which suggests a second table.
    """
    body = [row for row in filled if row.number >= first]
    repeats = {row.number for row in body if header and row.cells == header.cells}
    if not repeats:
        return repeats
    labels = [r.cells[0] for r in body if r.number not in repeats and is_value(r.cells[0])]
    if all(map(is_date, labels)):
        continues = len(set(labels)) == len(labels) > 0
    else:
        steps = np.diff(np.array([parse_number(label, ".") for label in labels], dtype=float))
        continues = bool((steps >= 0).all() or (steps <= 0).all())
    return repeats if continues else set()


def next_table(
    rows: list[Row], positions: list[int], header: Row | None, first: int
) -> tuple[int, int] | None:
    """Return where a second table starts below an empty line, or None if there is none.

    The result is the row numbers of the empty line and of the second table's header. `header`,
    `first` and `positions` describe the first table: its header, the row number of its first
    observation, and the indices of its columns of numbers or dates.
    """
    end = None
    for row, after in pairwise(row for row in rows if row.number >= first):
        if not row.filled:
            end = end or row.number
        elif end and (has_values(row, positions) or any(map(is_value, row.cells))):
            end = None
        elif end and _starts_table(row, after, header):
            return end, row.number
    return None


def _starts_table(row: Row, below: Row, header: Row | None) -> bool:
    """Return whether a row looks like the header of a new table, with values in the row `below`.

    `header` is the current table's header, if it has one. The new table may repeat it.
    """
    again = header is not None and len(row.cells) > 1 and row.cells == header.cells
    names = again or (row.filled > 1 and not is_comment(row.cells[0]))
    return names and 2 * sum(map(is_value, below.cells)) > below.filled


def stacked_header(header: Row, skipped: list[Row], first: int) -> Row | None:
    """Return a pandas multi-level header merged into one row of names, or None if there is none.

    `header` is the row so far taken for the header, and `skipped` holds the other rows that are not
    data. `first` is the row number of the first observation.
    """
    near = {row.number: row for row in (*skipped, header) if len(row.cells) == len(header.cells)}
    index = near.get(first - 1)
    if not (index and index.filled == 1 and index.cells[0] != ""):
        return None
    upper = takewhile(near.__contains__, range(index.number - 1, 0, -1))
    levels = [near[number].cells[1:] for number in sorted(upper)]
    if len(levels) < 2 or any("" in level for level in levels):
        return None
    varying = [level for level in levels if len(set(level)) > 1] or levels[:1]
    names = (" ".join(map(as_text, parts)) for parts in zip(*varying, strict=True))
    return Row(header.number, [index.cells[0], *names])


def transposed_columns(filled: list[Row], notes: list[str]) -> list[Column] | None:
    """Return the columns of a table in which time runs across the header, or else None.

    `filled` holds the non-empty rows. The header's dates or years become the first column, and each
    row of numbers below it becomes another.
    """
    for index, (header, below) in enumerate(pairwise(filled[:_MAX_TITLE_ROWS])):
        span = _time_cells(header)
        if span and _holds_series(below, span, years=not is_date(header.cells[span.start])):
            rows = [row for row in filled[index + 1 :] if any(map(is_number, row.cells[span]))]
            break
        if any(map(is_date, header.cells[:1])) or all(map(is_value, header.cells)):
            return None
    else:
        return None
    times = header.cells[span]
    words = [k for k in range(span.start) if not all(is_number(row.cells[k]) for row in rows)]
    varying = [k for k in words if len({row.cells[k] for row in rows}) > 1] or words
    unique = [k for k in varying if len({row.cells[k] for row in rows} - {""}) == len(rows)]
    columns = [Column("date" if is_date(times[0]) else "year", times, [header.number] * len(times))]
    for row in rows:
        name = " ".join(as_text(row.cells[k]) for k in unique[:1] or varying).strip()
        cells = row.cells[span] + [""] * (len(times) - len(row.cells[span]))
        others = tuple(map(as_text, row.cells[: span.start]))
        numbers = [row.number] * len(times)
        columns.append(Column(name or f"row {row.number}", cells, numbers, True, others))
    notes.append(f"The times run along row {header.number}, so each row below it became a column.")
    return columns


def _time_cells(row: Row) -> slice | None:
    """Return the slice of a row's last cells if they are times, and otherwise None.

    They must be three or more dates, or five or more consecutive years, with no other number or
    date before them. Empty cells at the end are ignored.
    """
    cells: list[Cell] = list(row.cells)
    while cells and cells[-1] == "":
        cells.pop()
    count = len(list(takewhile(is_date, reversed(cells))))
    if count < 3:
        years = list(takewhile(_YEAR.fullmatch, map(as_text, reversed(cells))))
        steps = {int(a) - int(b) for a, b in pairwise(years)}
        count = len(years) if len(years) >= 5 and steps in ({1}, {-1}) else 0
    if not count or any(map(is_value, cells[: len(cells) - count])):
        return None
    return slice(len(cells) - count, len(cells))


def _holds_series(row: Row, span: slice, years: bool) -> bool:
    """Return whether a row holds one series, with a number under each time in the header.

    `span` selects the cells under the times, and `years` says that those are years, not dates.
    """
    label, cells = row.cells[0], row.cells[span]
    # Under `month,2019,2020,...` the time runs down the rows after all.
    if span.start and (is_date(label) or as_text(label).lower() in PERIOD_NUMBERS):
        return False
    if span.start and years and is_number(label):
        return False
    return bool(cells) and all(is_number(cell) or is_missing(cell) for cell in cells)
