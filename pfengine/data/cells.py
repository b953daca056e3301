"""The cells, rows and columns of a file, before they are parsed as names, dates or numbers."""

import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property

from pfengine.data.option_text import option
from pfengine.errors import InputError

Cell = str | float | datetime  # text files hold only str; "" is an empty cell

MAX_COLUMNS = 5_000
_BYTES_PER_CELL = 8
_MOST_QUOTED_CHARACTERS = 40
_MOST_QUOTED_NAMES = 8
_SAMPLE_CELLS = 200

_MISSING = re.compile(
    r"|[-–—.?:]|--+|\.\.\.?|…|[-+]?nan|#?n[./]?a\.?|<na>|nat|null|none|nil|missing|\\n"
    r"|\((null|blank)\)|#nv|#null!|n[./]d\.?|nd|k\.a\.|\*\*+",
    re.IGNORECASE,
)


class MissingText(str):
    """The text of a cell that the user's `missing` option declares to be a missing value."""


class WarningNote(str):
    """A message in `Data.notes` about a risky guess, which `load_data` also issues as a warning."""


class SkippedRowsNote(str):
    """A message in `Data.notes` that says which title or footer rows of a file were skipped."""


def as_cell(value: object) -> Cell:
    """Return a spreadsheet's or data frame's value as text, a float or a naive UTC datetime."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(value) if abs(value) > sys.float_info.max else float(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=None) - (value.utcoffset() or timedelta())
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    return "" if value is None else str(value).strip()


def as_text(cell: Cell) -> str:
    """Return a cell as text: a float to 15 digits, and a datetime at midnight as only its date.

    A cell that is already text is unchanged.
    """
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell) if isinstance(cell, str) else f"{cell:.15g}"


def is_missing(cell: Cell) -> bool:
    """Return whether a cell is empty, NaN, or a mark for a missing value such as NA."""
    if isinstance(cell, str):
        return isinstance(cell, MissingText) or _MISSING.fullmatch(cell) is not None
    return cell != cell  # true only for NaN


def quote(cell: object) -> str:
    """Return a user's text in quotes, shortened and escaped to fit a one-line message."""
    text = str(cell)
    if len(text) > _MOST_QUOTED_CHARACTERS:
        text = text[: _MOST_QUOTED_CHARACTERS - 1] + "…"
    return repr(text)


def quote_all(names: Iterable[str]) -> str:
    """Return the first few names, quoted and separated by commas, for a one-line message."""
    every = list(names)
    left_out = len(every) - _MOST_QUOTED_NAMES
    more = f" and {left_out} more" if left_out > 0 else ""
    return ", ".join(map(quote, every[:_MOST_QUOTED_NAMES])) + more


def row_error(number: int, reason: str) -> InputError:
    """Return an InputError that names a faulty row, the reason, and the option that skips it."""
    return InputError(f"Row {number} {reason} To leave it out, use {option('skip', number)}.")


@dataclass(frozen=True)
class Row:
    """One row of a file, with its row number."""

    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]  # an empty list for an empty line

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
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
    """One column of a table, with unparsed cells."""

    name: str
    cells: list[Cell]
    rows: list[int]  # the row number of each cell
    named: bool = True  # False when the name is made up because the header has none
    other_names: tuple[str, ...] = ()  # from the higher rows of a header that has several
    holds_durations: bool = False  # the cells are the seconds of a frame's timedeltas
    is_index: bool = False  # a frame's index, which is never observed

    def place(self, index: int) -> str:
        """Return a cell's row number and column name, for a message."""
        label = f"column {quote(self.name)}" if self.named or self.name == "unnamed" else self.name
        return f"Row {self.rows[index]}, {label}"

    def cell_error(self, index: int, reason: str) -> InputError:
        """Return an InputError that gives a faulty cell's location and text, and the reason."""
        return InputError(f"{self.place(index)}: {quote(self.cells[index])} {reason}")

    def take(self, indices: list[int]) -> "Column":
        """Return a copy of the column with only the cells at these indices."""
        cells, rows = [self.cells[i] for i in indices], [self.rows[i] for i in indices]
        return replace(self, cells=cells, rows=rows)

    def sample(self) -> list[Cell]:
        """Return up to 200 non-missing cells, spread evenly over the column."""
        return self._sample

    @cached_property
    def _sample(self) -> list[Cell]:
        present = [cell for cell in self.cells if cell != ""]
        stride = len(present) // _SAMPLE_CELLS + 1
        return [cell for cell in present[::stride] if not is_missing(cell)]


@dataclass(frozen=True)
class ReadLimits:
    """The largest unpacked size and row count that the reader accepts."""

    unpacked_bytes: int
    rows: int

    def check_bytes(self, size: int) -> None:
        """Raise InputError if an unpacked size in bytes is over the limit."""
        if size > self.unpacked_bytes:
            raise InputError(
                f"The file is too large once unpacked: the limit is {self.unpacked_bytes:,} bytes."
            )

    def check_shape(self, rows: int, columns: int, cells: int = 0) -> None:
        """Raise InputError if a table has too many rows, columns or cells.

        The cell count is the larger of `rows * columns` and `cells`, an estimate for when the shape
        is unknown.
        """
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
