"""Dates as people write them. Whether day or month comes first is settled for a whole column."""

import re
from datetime import datetime, time, timedelta

import numpy as np

from pfengine.data.cells import Cell, Column, shown
from pfengine.data.wording import option

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
PERIOD_NUMBERS: dict[str, Cell] = {
    name: float(number) for name, number in dict(_MONTHS, q1=1, q2=2, q3=3, q4=4).items()
}
CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s?(?P<half>[ap]m)?"
    r"\s?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR, _DAY, _NAME = r"(?P<y>\d{4})", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_MONTH, _ANY_YEAR = r"(?P<m>\d\d?)", r"(?P<y>\d{4}|\d\d)"
_EITHER_ORDER = re.compile(rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_ANY_YEAR}")
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?P<mark>[-/.]){_MONTH}(?P=mark){_DAY}",
        _EITHER_ORDER.pattern,
        rf"{_YEAR}[-/m]{_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_YEAR}[- :]?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4])[- /]?{_YEAR}",
        rf"{_DAY}\.?[- /]?{_NAME},?[- /]?{_ANY_YEAR}",
        rf"{_NAME}[- ]{_DAY},?[- ]{_ANY_YEAR}",
        rf"{_NAME}[- /]{_ANY_YEAR}",
        rf"{_YEAR}[- ]{_NAME}(?:[- ]{_DAY})?",
        rf"{_YEAR}年{_MONTH}月(?:{_DAY}日)?",
    )
]
_TWO_DIGIT_PIVOT = 50
TWO_DIGIT_NOTE = (
    f"Two-digit years were read as {1900 + _TWO_DIGIT_PIVOT} to {1999 + _TWO_DIGIT_PIVOT}."
)


def full_year(two_digits: int) -> int:
    return two_digits + (2000 if two_digits < _TWO_DIGIT_PIVOT else 1900)


def _split(text: str) -> tuple[re.Match[str] | None, re.Match[str] | None]:
    """Return the calendar part and the clock part of a text."""
    if len(text) > 60:
        return None, None
    text = _WEEKDAY.sub("", text.lower().lstrip("'"))
    clock = CLOCK.search(text)
    if clock:
        text = text[: clock.start()].rstrip(" t,")
    for form in _FORMS:
        if found := form.fullmatch(text):
            name = found.groupdict().get("name")
            return (found if name is None or name in _MONTHS else None), clock
    return None, clock


def is_date(cell: Cell) -> bool:
    """Return whether the cell has the shape of a date, even of one such as 30 February."""
    if isinstance(cell, str):
        return _split(cell)[0] is not None
    return isinstance(cell, datetime)


def has_time_of_day(cell: Cell) -> bool:
    """Return whether a date comes with a time other than midnight."""
    if isinstance(cell, datetime):
        return cell.time() != time.min
    clock = _split(cell)[1] if isinstance(cell, str) else None
    return clock is not None and clock_time(clock) != timedelta()


def clock_time(clock: re.Match[str]) -> timedelta:
    """Return the time since midnight, in UTC if the text gives an offset."""
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "pm" else 0)
    seconds = float((clock["second"] or "0").replace(",", "."))
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    local = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
    return local + offset if clock["sign"] == "-" else local - offset


def _parse(cell: Cell, day_first: bool) -> datetime | None:
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime) else None
    calendar, clock = _split(cell)
    if calendar is None:
        return None
    parts = calendar.groupdict()
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year = full_year(year)
    day, month = parts.get("d") or 1, parts.get("m") or 1
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    elif "q" in parts:
        month = 3 * int(parts["q"]) - 2
    elif "name" in parts:
        month = _MONTHS[parts["name"]]
    try:
        midnight = datetime(year, int(month), int(day))
        return midnight + clock_time(clock) if clock else midnight
    except (ValueError, OverflowError):
        return None


def _day_comes_first(column: Column, notes: list[str]) -> bool:
    doubtful = None
    for index, cell in enumerate(column.cells):
        if found := isinstance(cell, str) and _EITHER_ORDER.search(cell) and _split(cell)[0]:
            if "a" not in found.groupdict():
                continue
            first, second = int(found["a"]), int(found["b"])
            if max(first, second) > 12:
                return first > 12
            if doubtful is None and first != second:
                doubtful = index, found["mark"]
    if doubtful is None:
        return True
    index, mark = doubtful
    if mark != ".":  # nobody writes month.day.year
        choice = f"{option('day_first', True)} or {option('day_first', False)}"
        raise column.refuse(index, f"could have the day or the month first. Say which: {choice}.")
    notes.append(f"Dates in {shown(column.name)} were read as day.month.year.")
    return True


def read_dates(column: Column, day_first: bool | None, notes: list[str]) -> np.ndarray:
    if day_first is None:
        day_first = _day_comes_first(column, notes)
    moments = []
    for index, cell in enumerate(column.cells):
        moment = _parse(cell, day_first)
        if moment is None:
            order = f" with the {'day' if day_first else 'month'} first"
            swapped = _parse(cell, not day_first) is not None
            remedy = f"Correct it, or use {option('skip', column.rows[index])}."
            if swapped:
                remedy = f"The other order is {option('day_first', not day_first)}."
            raise column.refuse(index, f"is not a date{order if swapped else ''}. {remedy}")
        moments.append(moment)
    first = column.cells[0]
    calendar = _split(first)[0] if isinstance(first, str) else None
    if calendar and len(calendar["y"]) == 2:
        notes.append(TWO_DIGIT_NOTE)
    return in_days_if_whole(np.array(moments, dtype="datetime64[us]"))


def in_days_if_whole(times: np.ndarray) -> np.ndarray:
    days = times.astype("datetime64[D]")
    return days if (days == times).all() else times
