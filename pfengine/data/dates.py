"""Parse dates written as text. One order of day, month and year is used for a whole column."""

import re
from datetime import datetime, time, timedelta

import numpy as np

from pfengine.data.cells import Cell, Column
from pfengine.data.date_order import DateOrder, most_plausible_order
from pfengine.data.option_text import option
from pfengine.errors import InputError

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
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)\.([0-5]\d)")
# Of a column's cells. Half of all hours are above 12, and a mistyped date is rare.
_LEAST_NON_DATE_SHARE = 0.25
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR, _DAY, _NAME = r"(?P<y>\d{4})", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_MONTH, _ANY_YEAR = r"(?P<m>\d\d?)", r"(?P<y>\d{4}|\d\d)"
_EITHER_ORDER = re.compile(rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_ANY_YEAR}")
_TWO_DIGIT_PARTS = re.compile(r"\d\d[-/.]\d\d[-/.]\d\d")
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
_TextParts = tuple[re.Match[str] | None, re.Match[str] | None]  # the date, the time of day
_LONGEST_TEXT = 60  # no date is longer, and long text would slow the regexes
_TWO_DIGIT_PIVOT = 50
TWO_DIGIT_NOTE = (
    f"Two-digit years were read as {1900 + _TWO_DIGIT_PIVOT} to {1999 + _TWO_DIGIT_PIVOT}."
)


def full_year(two_digits: int) -> int:
    """Return the year from 1950 to 2049 that ends in these two digits."""
    return two_digits + (2000 if two_digits < _TWO_DIGIT_PIVOT else 1900)


def _match_date_and_time(text: str) -> _TextParts:
    """Return the regex matches (date, time of day) in a text, with None for a part not found."""
    if len(text) > _LONGEST_TEXT:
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
        return _match_date_and_time(cell)[0] is not None
    return isinstance(cell, datetime)


def has_time_of_day(cell: Cell) -> bool:
    """Return whether a date comes with a time other than midnight."""
    if isinstance(cell, datetime):
        return cell.time() != time.min
    clock = _match_date_and_time(cell)[1] if isinstance(cell, str) else None
    return clock is not None and clock_time(clock) != timedelta()


def holds_dotted_times(column: Column) -> bool:
    """Return whether a column holds times of day written as hh.mm.ss.

    A date such as 10.03.04 has the same shape, so many of the cells must be impossible as dates.
    """
    matches = [_DOTTED_CLOCK.fullmatch(str(cell)) for cell in column.sample()]
    if not matches or not all(matches):
        return False
    pairs = [(int(found[1]), int(found[2])) for found in matches if found]
    non_dates = sum(not 1 <= minute <= 31 or min(hour, minute) > 12 for hour, minute in pairs)
    return non_dates >= _LEAST_NON_DATE_SHARE * len(pairs)


def clock_time(clock: re.Match[str]) -> timedelta:
    """Return the time since midnight for a time of day matched by the regex `CLOCK`.

    A time with a UTC offset is converted to UTC.
    """
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "pm" else 0)
    seconds = float((clock["second"] or "0").replace(",", "."))
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    local = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=seconds)
    return local + offset if clock["sign"] == "-" else local - offset


def _to_datetime(cell: Cell, text_parts: _TextParts, order: DateOrder) -> datetime | None:
    """Return a cell's datetime, or None if the cell holds no valid date.

    `text_parts` are the regex matches of its date and time of day. `order` applies only to all-
    numeric dates such as 01/02/03.
    """
    calendar, clock = text_parts
    if calendar is None:
        return cell if isinstance(cell, datetime) else None
    parts = calendar.groupdict()
    year, month, day = parts["y"], parts.get("m") or 1, parts.get("d") or 1
    if "a" in parts:
        first, second = parts["a"], parts["b"]
        if order is DateOrder.YEAR:
            year, month, day = first.zfill(2), second, parts["y"]
        else:
            day, month = (first, second) if order is DateOrder.DAY else (second, first)
    elif "q" in parts:
        month = 3 * int(parts["q"]) - 2
    elif "name" in parts:
        month = _MONTHS[parts["name"]]
    try:
        midnight = datetime(
            full_year(int(year)) if len(year) == 2 else int(year), int(month), int(day)
        )
        return midnight + clock_time(clock) if clock else midnight
    except (ValueError, OverflowError):
        return None


def _possible_orders(calendars: list[re.Match[str]]) -> list[DateOrder]:
    """Return which of day first, month first and year first could fit these dates.

    `calendars` holds the regex match of each cell's date. The customary order is listed first.
    """
    numeric = [found for found in calendars if "a" in found.re.groupindex]
    pairs = [(int(found["a"]), int(found["b"])) for found in numeric]
    decisive = next((pair for pair in pairs if max(pair) > 12), None)
    if decisive:
        orders = [DateOrder.DAY if decisive[0] > 12 else DateOrder.MONTH]
    elif all(first == second for first, second in pairs):
        orders = [DateOrder.DAY]
    else:
        orders = [DateOrder.DAY, DateOrder.MONTH]
    short = bool(numeric) and all(_TWO_DIGIT_PARTS.fullmatch(found[0]) for found in numeric)
    if short and all(second <= 12 for _, second in pairs):
        orders.append(DateOrder.YEAR)
    return orders


def read_dates(column: Column, order: DateOrder | None, notes: list[str]) -> np.ndarray:
    """Return a column's dates as datetime64, or raise InputError for a cell that is no date.

    `order` says whether the day, month or year is written first. If it is None, the most plausible
    order is used. Any guess is appended to `notes`.
    """
    splits = [
        _match_date_and_time(cell) if isinstance(cell, str) else (None, None)
        for cell in column.cells
    ]
    calendars = [calendar for calendar, _ in splits if calendar]

    def read_as(order: DateOrder) -> np.ndarray:
        dates = [_to_datetime(*each, order) for each in zip(column.cells, splits, strict=True)]
        return np.array(dates, dtype="datetime64[us]")

    orders = [order] if order else _possible_orders(calendars)
    readings = {each: read_as(each) for each in orders}
    if len(orders) == 1:
        order = orders[0]
    else:
        dotted = any(found.groupdict().get("mark") == "." for found in calendars)
        order = most_plausible_order(readings, column, dotted, notes)
    if (invalid := np.isnat(readings[order])).any():
        raise _invalid_date_error(column, int(invalid.argmax()), order)
    if calendars and len(calendars[0]["y"]) == 2:
        notes.append(TWO_DIGIT_NOTE)
    return in_days_if_whole(readings[order])


def _invalid_date_error(column: Column, index: int, order: DateOrder) -> InputError:
    """Return the error for a cell that is no date, naming another date order if one would fit."""
    cell = column.cells[index]
    remedy = f"Correct it, or use {option('skip', column.rows[index])}."
    for other in DateOrder:
        if _to_datetime(cell, _match_date_and_time(str(cell)), other):
            return column.cell_error(
                index,
                f"is not a date with the {order.value} first. {remedy} "
                f"Another order is {other.option}.",
            )
    return column.cell_error(index, f"is not a date. {remedy}")


def in_days_if_whole(times: np.ndarray) -> np.ndarray:
    """Return the times as datetime64[D] if all are at midnight, and otherwise unchanged."""
    days = times.astype("datetime64[D]")
    return days if (days == times).all() else times
