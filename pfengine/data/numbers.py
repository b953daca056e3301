"""Parse numbers with either decimal mark, thousands separators, currency signs and suffixes."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.cells import Cell, Column, is_missing, quote
from pfengine.data.durations import TWO_PARTS, holds_duration_text, parse_observed_duration
from pfengine.data.option_text import option
from pfengine.errors import InputError

_GROUPING = " \u00a0\u202f\u2009'’"
_CURRENCY = "$€£¥₹"
_FORMATTED_NUMBER = re.compile(
    rf"'?(?P<open>\()?(?P<sign>[-+]?) ?[{_CURRENCY}]?\s?(?P<inner>[-+]?)"
    rf"(?P<body>[\d.,][\d.,{_GROUPING}]*?(?:[ed][-+]?\d+)?)"
    rf"(?P<scale>(?-i:[kKMB])?)\s?(?P<unit>[%{_CURRENCY}]?)(?P<after>-?)(?(open)\))",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUP_MARKS = {".": "," + _GROUPING, ",": "." + _GROUPING}
_BODY = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:(?P<group>[{groups}])(?:\d\d(?P=group))*\d{{3}}"
        rf"(?:(?P=group)\d{{3}})*))(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, groups in _GROUP_MARKS.items()
}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", **dict.fromkeys(groups)})
    for mark, groups in _GROUP_MARKS.items()
}
_ASCII_MARKS = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_LONGEST_TEXT = 400  # enough for the largest float written out in full
_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9}
_SHORT_INTEGER = re.compile(r"[-+]?\d{1,3}")


def parse_number(cell: Cell, mark: str) -> float | None:
    """Return a cell's value with `mark` as the decimal mark, or None if it is not a number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else None
    if len(cell) > _LONGEST_TEXT:
        return None
    if (mark == "." or "." not in cell) and _PLAIN.fullmatch(cell):
        return float(cell)
    text = cell.translate(_ASCII_MARKS)
    parts = _FORMATTED_NUMBER.fullmatch(text)
    if parts is None:
        return math.inf if _INFINITE.fullmatch(text) else None
    signs = parts["sign"] + parts["inner"] + parts["after"] + ("-" if parts["open"] else "")
    body = parts["body"].lower().replace("d", "e")  # Fortran writes 1.5D+02
    if len(signs) > 1 or not _BODY[mark].fullmatch(body):
        return None
    try:
        value = float(signs + body.translate(_TO_PYTHON[mark]))
    except ValueError:
        return None
    if parts["scale"]:
        value = float(Decimal(repr(value)).scaleb(_POWERS[parts["scale"]]))
    return value / 100 if parts["unit"] == "%" else value


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number with either a decimal point or a decimal comma."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_numeric(column: Column) -> bool:
    """Return whether at least half of a column's non-missing cells are numbers or formulas.

    This is judged from a sample, and is false for an empty column. A column with a few typos thus
    counts as numeric, and is refused instead of being left out.
    """
    sample = column.sample()
    numbers = sum(is_number(cell) or str(cell).startswith("=") for cell in sample)
    return numbers > 0 and 2 * numbers >= len(sample)


def _evident_decimal_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first cell that parses with only one mark, or None."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


@dataclass(frozen=True)
class NumberStyle:
    """A number parser for one table, which infers the decimal mark if the user gave none."""

    decimal: str | None
    separator: str | None
    numeric_columns: list[Column]

    def read(
        self, column: Column, notes: list[str], missing: tuple[float, ...] = (), finite: bool = True
    ) -> Floats:
        """Return a column as floats, and add notes on what was assumed.

        Missing cells and the numbers in `missing` become NaN, and durations become seconds.
        Infinities are refused if `finite` is true.
        """
        if not is_numeric(column) and holds_duration_text(column):
            return _read_durations(column, notes, missing)
        mark = (
            self.decimal
            or _evident_decimal_mark(column.cells)
            or self._guess_decimal_mark(column, notes)
        )
        values = np.empty(len(column.cells))
        for index, cell in enumerate(column.cells):
            value = parse_number(cell, mark)
            if value is None and not is_missing(cell):
                raise _not_a_number(column, index, mark)
            if value is None or value in missing:
                value = math.nan
            elif math.isinf(value) and not finite:
                value = -math.inf if str(cell).startswith(("-", "−")) else math.inf
            elif math.isinf(value):
                remedy = f"If it stands for a missing value, use {option('missing', str(cell))}."
                raise column.cell_error(index, f"is infinite. {remedy}")
            values[index] = value
        written = "".join(
            cell
            for cell, gap in zip(column.cells, np.isnan(values), strict=True)
            if isinstance(cell, str) and not gap
        )
        if any(letter in written for letter in _POWERS):
            notes.append(f"K, M and B in {quote(column.name)} were read as 10³, 10⁶ and 10⁹.")
        if "%" in written:
            notes.append(f"Percentages in {quote(column.name)} were read as fractions: 5% is 0.05.")
        return values

    def _guess_decimal_mark(self, column: Column, notes: list[str]) -> str:
        """Return the decimal mark, "." or ",", for a column of ambiguous numbers such as 1.234.

        The mark in such a number could also separate thousands. The other columns and the file's
        separator decide. If they cannot, InputError is raised.
        """
        texts = {i: cell for i, cell in enumerate(column.cells) if isinstance(cell, str)}
        doubtful = (i for i, t in texts.items() if parse_number(t, ".") != parse_number(t, ","))
        index = next(doubtful, None)
        if index is None:
            return "."
        text = texts[index]
        proven = {_evident_decimal_mark(other.cells) for other in self.numeric_columns} - {None}
        if len(proven) == 1:
            return str(proven.pop())
        # 963 beside 1.120 hints at thousands: three fixed decimals would have given 963.000.
        mixed = any(_SHORT_INTEGER.fullmatch(other) for other in texts.values())
        if "," in text:
            usual = mixed and self.separator == ","
        else:
            usual = self.separator in (",", "") or (self.separator != ";" and not mixed)
        with_point, with_comma = parse_number(text, "."), parse_number(text, ",")
        if not usual:
            raise column.cell_error(
                index,
                f"could be {with_point:g} or {with_comma:g}. Say which decimal mark the file "
                f"uses: {option('decimal', '.')} for the first, "
                f"{option('decimal', ',')} for the second.",
            )
        if mixed:
            notes.append(
                f"{column.place(index)}: {quote(text)} was read as {with_point:g}. "
                f"If it means {with_comma:g}, use {option('decimal', ',')}"
            )
        return "."


def _read_durations(column: Column, notes: list[str], missing: tuple[float, ...]) -> Floats:
    """Return a column of durations in seconds, with NaN for a missing value.

    `missing` holds the numbers that the user declared to stand for a missing value. A note on the
    unit is appended to `notes`. Any other cell that is not a duration raises InputError.
    """
    seconds = np.full(len(column.cells), np.nan)
    for index, cell in enumerate(column.cells):
        if is_missing(cell) or parse_number(cell, ".") in missing:
            continue
        if (duration := parse_observed_duration(cell)) is None:
            fault = str(column.cell_error(index, "is not a duration."))
            raise NotANumber(fault, _missing_or_skip_advice(column, index))
        seconds[index] = duration
    note = f"Durations in {quote(column.name)} were read in seconds."
    if all(TWO_PARTS.fullmatch(str(cell)) for cell in column.sample()):
        note += f" If {column.sample()[0]} means hours and minutes, the values are in minutes."
    notes.append(note)
    return seconds


class NotANumber(InputError):
    """A cell cannot be read as a number. `fault` is the message without advice on options."""

    def __init__(self, fault: str, advice: str = "") -> None:
        super().__init__(f"{fault} {advice}".rstrip())
        self.fault = fault


def _not_a_number(column: Column, index: int, mark: str) -> NotANumber:
    """Return the error saying that cell `index` is not a number with the decimal mark `mark`."""
    cell = column.cells[index]
    if is_number(cell):
        reason = f"is not a number when the decimal mark is a {_MARK_NAMES[mark]}."
        advice = f"Use one mark throughout the column; {option('decimal')} says which."
    elif str(cell).startswith("="):
        reason = "is a formula with no saved result. Open the file in a spreadsheet and save it."
        advice = ""
    else:
        reason = "is not a number."
        advice = _missing_or_skip_advice(column, index)
    return NotANumber(str(column.cell_error(index, reason)), advice)


def _missing_or_skip_advice(column: Column, index: int) -> str:
    """Return a sentence that suggests the `missing` or `skip` option for an unreadable cell."""
    return (
        f"Use {option('missing', str(column.cells[index]))} if it stands for a missing value, "
        f"or {option('skip', column.rows[index])} to leave the row out."
    )
