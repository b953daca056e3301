"""Cells as a file holds them, before anything is taken for a header, a date or a number."""

import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property

from pfengine.data.wording import option
from pfengine.errors import InputError

Cell = str | float | datetime  # text files hold only str; "" is an empty cell

MAX_COLUMNS = 5_000
_BYTES_PER_CELL = 8

_MISSING = re.compile(
    r"|[-–—.?:]|--+|\.\.\.?|…|[-+]?nan|#?n[./]?a\.?|<na>|nat|null|none|nil|missing|\\n"
    r"|\((null|blank)\)|#nv|#null!|n[./]d\.?|nd|k\.a\.|\*\*+",
    re.IGNORECASE,
)


class Marked(str):
    """Text that the user has said stands for a missing value."""


class WarningNote(str):
    """A note that `load_data` also gives as a `DataWarning`."""


class SkippedRowsNote(str):
    """A note on rows that were found to lie outside the table."""


def as_cell(value: object) -> Cell:
    """A value from a spreadsheet or a data frame as a cell."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value) if abs(value) > sys.float_info.max else float(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=None) - (value.utcoffset() or timedelta())
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    return "" if value is None else str(value).strip()


def as_text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell) if isinstance(cell, str) else f"{cell:.15g}"


def is_missing(cell: Cell) -> bool:
    if isinstance(cell, str):
        return isinstance(cell, Marked) or _MISSING.fullmatch(cell) is not None
    return cell != cell


def shown(cell: object) -> str:
    """A user's text, made short and safe to stand in a one-line message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listed(names: Iterable[str]) -> str:
    """A few of a user's names, for a one-line message."""
    every = list(names)
    more = f" and {len(every) - 8} more" if len(every) > 8 else ""
    return ", ".join(map(shown, every[:8])) + more


def refuse_row(number: int, reason: str) -> InputError:
    return InputError(f"Row {number} {reason} To leave it out, use {option('skip', number)}.")


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]  # none for an empty line

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


@dataclass
class Grid:
    """All rows of a file, titles and footnotes included."""

    rows: list[Row]
    separator: str | None = None  # "" for one column, " " for any blanks, None for a workbook
    ends_mid_line: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[Cell]
    rows: list[int]  # the row number of each cell
    named: bool = True  # False when the name is made up because the header has none
    other_names: tuple[str, ...] = ()  # from the higher rows of a header that has several
    holds_durations: bool = False  # the cells are the seconds of a frame's timedeltas
    is_index: bool = False  # a frame's index, which is never observed

    def place(self, index: int) -> str:
        label = f"column {shown(self.name)}" if self.named or self.name == "unnamed" else self.name
        return f"Row {self.rows[index]}, {label}"

    def refuse(self, index: int, reason: str) -> InputError:
        return InputError(f"{self.place(index)}: {shown(self.cells[index])} {reason}")

    def take(self, indices: list[int]) -> "Column":
        cells, rows = [self.cells[i] for i in indices], [self.rows[i] for i in indices]
        return replace(self, cells=cells, rows=rows)

    def sample(self) -> list[Cell]:
        """Return up to a few hundred of the cells that are present, from end to end."""
        return self._sample

    @cached_property
    def _sample(self) -> list[Cell]:
        present = [cell for cell in self.cells if cell != ""]
        return [cell for cell in present[:: len(present) // 200 + 1] if not is_missing(cell)]


@dataclass(frozen=True)
class ReadLimits:
    unpacked_bytes: int
    rows: int

    def check_bytes(self, size: int) -> None:
        if size > self.unpacked_bytes:
            raise InputError(
                f"The file is too large once unpacked: the limit is {self.unpacked_bytes:,} bytes."
            )

    def check_shape(self, rows: int, columns: int, cells: int = 0) -> None:
        if rows > self.rows:
            raise InputError(f"The table has more than {self.rows:,} rows, which is the limit.")
        if columns > MAX_COLUMNS:
            raise InputError(
                f"The table has more than {MAX_COLUMNS:,} columns, which is the limit. "
                "Time must run down the rows."
            )
        # A small file can describe a vast, nearly empty rectangle.
        if max(cells, rows * columns) > (most := self.unpacked_bytes // _BYTES_PER_CELL):
            raise InputError(f"The table has more than {most:,} cells, which is the limit.")
