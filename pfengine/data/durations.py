"""Parse durations as pandas, spreadsheets, stopwatches and ISO 8601 write them."""

import re

from pfengine.data.cells import Cell, Column

_SECONDS_IN = {"d": 86_400, "h": 3600, "m": 60, "s": 1, "ms": 1e-3, "us": 1e-6}
_AMOUNT = r"\d+(?:[.,]\d+)?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        # 1 days 02:00:00, or 126:00:00. Only the days carry the sign, as in Python.
        rf"(?:(?P<d>-?\d+) days?,? \+?)?(?P<h>\d+):(?P<m>\d\d):(?P<s>{_AMOUNT})",
        r"(?P<m>\d+):(?P<s>\d\d[.,]\d+)",
        rf"p(?:(?P<d>{_AMOUNT})d)?"
        rf"(?:t(?:(?P<h>{_AMOUNT})h)?(?:(?P<m>{_AMOUNT})m)?(?:(?P<s>{_AMOUNT})s)?)?",
        # 1h 30m, or 5 min. A lone 5m is more likely a distance.
        rf"(?!{_AMOUNT} ?m$)(?:(?P<d>{_AMOUNT}) ?d(?:ays?)? ?)?"
        rf"(?:(?P<h>{_AMOUNT}) ?h(?:rs?|ours?)? ?)?(?:(?P<m>{_AMOUNT}) ?m(?:ins?|inutes?)? ?)?"
        rf"(?:(?P<s>{_AMOUNT}) ?s(?:ecs?|econds?)? ?)?"
        rf"(?:(?P<ms>{_AMOUNT}) ?ms ?)?(?:(?P<us>{_AMOUNT}) ?[uµ]s)?",
    )
]
TWO_PARTS = re.compile(r"\d+:[0-5]\d")  # minutes and seconds, or hours and minutes
_LONGEST_TEXT = 60


def parse_observed_duration(cell: Cell) -> float | None:
    """Return the duration in a cell in seconds, or None if the cell is not a duration.

    Unlike `parse_duration`, this also accepts text such as 5:47, as minutes and seconds.
    """
    return parse_duration(f"{cell}.0" if TWO_PARTS.fullmatch(str(cell)) else cell)


def holds_duration_text(column: Column) -> bool:
    """Return whether most of a column's cells are durations written as text."""
    sample = column.sample()
    return 2 * sum(parse_observed_duration(cell) is not None for cell in sample) > len(sample)


def parse_duration(cell: Cell) -> float | None:
    """Return the duration in a cell in seconds, or None if the cell is not a duration."""
    if not isinstance(cell, str) or len(cell) > _LONGEST_TEXT:
        return None
    text = " ".join(cell.split())
    for form in _FORMS:
        if (found := form.fullmatch(text)) and any(found.groups()):
            return sum(
                _SECONDS_IN[unit] * float(amount.replace(",", "."))
                for unit, amount in found.groupdict().items()
                if amount
            )
    return None
