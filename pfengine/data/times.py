"""Convert time columns to times. `time_encodings` says which function suits which columns."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pfengine.data.cells import Cell, Column, WarningNote, as_text, quote
from pfengine.data.date_order import DateOrder
from pfengine.data.dates import (
    CLOCK,
    PERIOD_NUMBERS,
    TWO_DIGIT_NOTE,
    clock_time,
    full_year,
    holds_dotted_times,
    in_days_if_whole,
    read_dates,
)
from pfengine.data.durations import parse_duration
from pfengine.data.numbers import NumberStyle, is_number, parse_number
from pfengine.data.option_text import option
from pfengine.data.time_names import field_named, plain_name
from pfengine.data.trends import LAST_DAY_OF_YEAR
from pfengine.data.weeks import new_year, week_dates, week_years, years_in_season
from pfengine.errors import InputError

SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}
_SECONDS_IN_DAY = 86_400
_FOUR_DIGITS = 1000
_COMMON_YEAR, _LEAP_YEAR = 2001, 2000
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_WEEK = r"(?P<week>[0-4]?\d|5[0-3])"
_WEEK_MARK = r"(?:w|wk|week|kw|ew|s(?=\d\d))"  # S1 is a half-year, and S01 a French week
COMPACT_DATE = re.compile(
    rf"{_YEAR}(0[1-9]|1[0-2])"
    r"(?:([0-3]\d)(?:[T:_ ]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?Z?)?)?(?:\.0)?"
)
ORDINAL_DATE = re.compile(rf"{_YEAR}-?(?P<day>(?!000)[0-2]\d\d|3[0-5]\d|36[0-6])(?:\.0)?")
SEASON = re.compile(rf"{_YEAR} ?[-–/] ?(?P<end>\d\d|\d{{4}})")
WEEK_LABELS = [
    re.compile(rf"{_YEAR}[-/_ ]?{_WEEK_MARK} ?{_WEEK}(?:-(?P<weekday>[1-7]))?", re.IGNORECASE),
    re.compile(rf"{_WEEK_MARK} ?{_WEEK},?[-/ ]{_YEAR}", re.IGNORECASE),
]
WEEK_CODES = [
    re.compile(rf"{_YEAR}(?=\d\d){_WEEK}(?:\.0)?"),
    re.compile(rf"{_YEAR}[-/_ ]{_WEEK}"),
    re.compile(rf"{_WEEK}[-/]{_YEAR}"),
]


@dataclass(frozen=True)
class TimeColumns:
    """The input to a time parser: the time columns, and the user's options for reading them.

    `main` is the principal column, such as the date or year, and `parts` holds others, such as the
    month. The parser appends its guesses to `notes`.
    """

    main: Column
    parts: dict[str, Column]  # by field, such as "month" or "hour"
    style: NumberStyle
    date_order: DateOrder | None
    weeks: str | None
    notes: list[str]

    def numbers(self, column: Column, notes: list[str]) -> np.ndarray:
        """Return a time column's numbers, or raise InputError for a cell that is not a number."""
        for index, cell in enumerate(column.cells):
            if not is_number(cell) and not str(cell).startswith("="):
                raise _time_error(column, index, "a number")
        return self.style.read(column, notes)

    def field(self, column: Column, least: int, most: int, whole: bool = True) -> np.ndarray:
        """Return the numbers in a column for one part of a date or time, such as the month.

        Month names become numbers. InputError is raised for a value outside `least` to `most`, or
        for a fraction if `whole` is true.
        """
        cells = [PERIOD_NUMBERS.get(str(cell).lower(), cell) for cell in column.cells]
        numbers = self.numbers(replace(column, cells=cells), [])
        wrong = (whole & (numbers % 1 != 0)) | (numbers < least) | (numbers > most)
        if wrong.any():
            kind = "a whole number" if whole else "a number"
            raise _time_error(column, int(wrong.argmax()), f"{kind} from {least} to {most}")
        return numbers.astype(np.int64) if whole else numbers

    def years(self) -> np.ndarray:
        """Return the main time column as integer years.

        Two-digit years become 1950 to 2049 if the column is named `yy`. That, or implausibly small
        years, may add a note to `notes`.
        """
        if plain_name(self.main.name) != "yy":
            years = self.field(self.main, 1, 9999)
            if years.max() < _FOUR_DIGITS and field_named(self.main.name) != "year":
                self.notes.append(
                    WarningNote(
                        f"{quote(self.main.name)} was taken for the year, but runs from "
                        f"{years.min()} to {years.max()}. If the table has no year, name its "
                        "columns 'month' and 'day'."
                    )
                )
            return years
        years = self.field(self.main, 0, 9999)
        if years.max() < 100:
            self.notes.append(TWO_DIGIT_NOTE)
            return np.array([full_year(year) for year in years])
        return years


def _time_error(column: Column, index: int, expected: str) -> InputError:
    """Return an InputError saying that a time cell is not what was `expected`."""
    leave_out = option("skip", column.rows[index])
    return column.cell_error(index, f"is not {expected}. Correct it, or use {leave_out}.")


def match_any(forms: list[re.Pattern[str]], cell: Cell) -> re.Match[str] | None:
    """Return the match of the first regex that fits the whole cell, or None."""
    text = as_text(cell)
    return next(filter(None, (form.fullmatch(text) for form in forms)), None)


def as_integer_code(cell: Cell) -> Cell:
    """Return an integer written as 202,349 or 2.02349E+05 as a number, and other cells as is."""
    numbers = (parse_number(cell, mark) for mark in ".,")
    return next((number for number in numbers if number and number.is_integer()), cell)


def _match_every_cell(
    forms: list[re.Pattern[str]], column: Column, expected: str
) -> list[re.Match[str]]:
    """Return each cell's match with the first regex in `forms` that fits the whole cell.

    A cell that fits none raises an InputError saying that it is not `expected`, such as "a date".
    """
    matches = []
    for index, cell in enumerate(column.cells):
        if (found := match_any(forms, cell)) is None:
            raise _time_error(column, index, expected)
        matches.append(found)
    return matches


def _integers(matches: list[re.Match[str]], group: str) -> np.ndarray:
    """Return one named group of each regex match, as an array of integers."""
    return np.array([int(found[group]) for found in matches])


def from_numbers(given: TimeColumns) -> np.ndarray:
    """Return a numeric time column in its own unit, as integers if all values are whole."""
    numbers = given.numbers(given.main, given.notes)
    whole = not (numbers % 1).any() and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def from_dates(given: TimeColumns) -> np.ndarray:
    """Return the times of a column of dates, as datetime64."""
    return read_dates(given.main, given.date_order, given.notes)


def from_compact_dates(given: TimeColumns) -> np.ndarray:
    """Return the dates of cells such as 202401, 20240131 or 202401311230."""
    cells: list[Cell] = []
    for found in _match_every_cell([COMPACT_DATE], given.main, "a date"):
        year, month, day, hour, minute, second = found.groups()
        clock = f" {hour}:{minute or '00'}:{second or '00'}" if hour else ""
        cells.append(f"{year}-{month}-{day or '01'}{clock}")
    return read_dates(replace(given.main, cells=cells), given.date_order, given.notes)


def from_spreadsheet_days(given: TimeColumns) -> np.ndarray:
    """Return the dates of Excel serial numbers, which count days from 30 December 1899."""
    days = given.numbers(given.main, given.notes)
    given.notes.append(f"Numbers in {quote(given.main.name)} were read as a spreadsheet's dates.")
    seconds = np.round(days * _SECONDS_IN_DAY).astype("timedelta64[s]")
    return in_days_if_whole(_SPREADSHEET_EPOCH + seconds)


def from_year_and_month(given: TimeColumns) -> np.ndarray:
    """Return datetime64 dates from a year column, a month or quarter column, and any day column.

    Without a day column, each date is the first day of its month or quarter.
    """
    parts = given.parts
    months = 12 * (given.years() - 1970)
    if "month" in parts:
        months += given.field(parts["month"], 1, 12) - 1
    else:
        months += 3 * (given.field(parts["quarter"], 1, 4) - 1)
    dates = months.astype("datetime64[M]").astype("datetime64[D]")
    if "day" in parts:
        dates = dates + (given.field(parts["day"], 1, 31) - 1)
    return dates


def from_year_and_day(given: TimeColumns) -> np.ndarray:
    """Return the dates from a year and a day of the year, which may have a fraction."""
    column = given.parts["day_of_year"]
    return _days_of_years(
        given.years(), given.field(column, 0, LAST_DAY_OF_YEAR, whole=False), column
    )


def from_days_without_year(given: TimeColumns) -> np.ndarray:
    """Return each row's day of the year as a float, for a table that has no year column.

    It comes from month and day columns, with 1 January as day 1, or from a day-of-year column. Any
    time of day is added as a fraction.
    """
    parts = given.parts
    if "month" in parts:
        months, days = given.field(parts["month"], 1, 12), given.field(parts["day"], 1, 31)
        year = _LEAP_YEAR if ((months == 2) & (days == 29)).any() else _COMMON_YEAR
        month_starts = np.datetime64(f"{year}-01") + (months - 1)
        days += (month_starts - np.datetime64(f"{year}-01-01")).astype(np.int64)
    else:
        days = given.field(parts["day_of_year"], 0, LAST_DAY_OF_YEAR, whole=False)
    given.notes.append("No year is given, so the times are days of the year, and dt is in days.")
    midnight = np.datetime64("1970-01-01")  # any date serves
    time_of_day = with_time_of_day(np.full(len(days), midnight), given) - midnight
    return np.asarray(days + time_of_day / np.timedelta64(1, "D"))


def from_ordinal_dates(given: TimeColumns) -> np.ndarray:
    """Return the dates of cells such as 2024031 or 2024-031."""
    matches = _match_every_cell([ORDINAL_DATE], given.main, "a year and a day of the year")
    return _days_of_years(_integers(matches, "year"), _integers(matches, "day"), given.main)


def _days_of_years(years: np.ndarray, days: np.ndarray, column: Column) -> np.ndarray:
    """Return the datetime64 for each pair of a year and a day of the year.

    1 January is day 1, or day 0 if any of `days` is below 1. A day past the end of its year raises
    an InputError that names its cell in `column`.
    """
    first_day = 0 if days.min() < 1 else 1
    seconds = np.round((days - first_day) * _SECONDS_IN_DAY).astype("timedelta64[s]")
    times = new_year(years) + seconds
    if (late := times >= new_year(years + 1)).any():
        raise _time_error(column, int(late.argmax()), f"a day of {years[late.argmax()]}")
    return in_days_if_whole(times)


def from_week_labels(given: TimeColumns) -> np.ndarray:
    """Return the dates of cells such as 2012-W24, 2012-W24-3 or 201224.

    Each is the first day of its week, unless the cell gives a weekday, as the 3 does here.
    """
    column = replace(given.main, cells=list(map(as_integer_code, given.main.cells)))
    matches = _match_every_cell([*WEEK_LABELS, *WEEK_CODES], column, "a year and a week")
    years, weeks = _integers(matches, "year"), _integers(matches, "week")
    weekdays = np.array([int(found.groupdict().get("weekday") or 1) for found in matches])
    starts = week_dates(years, weeks, given.main, given.weeks, given.notes)
    return np.asarray(starts + (weekdays - 1))


def from_year_and_week(given: TimeColumns) -> np.ndarray:
    """Return the first day of each week, from a year column and a week column."""
    column = given.parts["week"]
    stated, weeks = given.years(), given.field(column, 0, 53)
    years = week_years(stated, weeks)
    if (moved := years != stated).any():
        index = int(moved.argmax())
        given.notes.append(
            f"{column.place(index)} was taken for week {weeks[index]} of {years[index]}, and not "
            f"of {stated[index]}, which keeps the rows in order."
        )
    return week_dates(years, weeks, column, given.weeks, given.notes)


def from_seasons(given: TimeColumns) -> np.ndarray:
    """Return the year in which each season, such as 2011/12, starts."""
    return _integers(_match_every_cell([SEASON], given.main, "a season"), "year")


def from_season_and_week(given: TimeColumns) -> np.ndarray:
    """Return the first day of each week, from a season column such as 2011/12 and a week column."""
    column = given.parts["week"]
    weeks = given.field(column, 0, 53)
    years = years_in_season(from_seasons(given), weeks)
    given.notes.append(f"{column.place(0)} was taken for week {weeks[0]} of {years[0]}.")
    return week_dates(years, weeks, column, given.weeks, given.notes)


def from_durations(given: TimeColumns) -> np.ndarray:
    """Return a time column of durations in seconds."""
    column = given.main
    given.notes.append(f"{quote(column.name)} holds lengths of time, so dt is in seconds.")
    if column.holds_durations:
        return from_numbers(given)
    seconds = [parse_duration(cell) for cell in column.cells]
    if None in seconds:
        raise _time_error(column, seconds.index(None), "a length of time")
    return np.array(seconds, dtype=np.float64)


def from_times_of_day(given: TimeColumns) -> np.ndarray:
    """Return a column of times of day as seconds since the first midnight.

    If the times fall back just once, by what looks like an ordinary step across midnight, 24 hours
    are added to the later rows, and a note says so.
    """
    seconds = _since_midnight(given.main) / np.timedelta64(1, "s")
    falls = np.flatnonzero(np.diff(seconds) < 0)
    if len(falls) == 1 and len(seconds) > 2 and seconds[-1] < seconds[0] < _SECONDS_IN_DAY:
        continued = seconds + _SECONDS_IN_DAY * (np.arange(len(seconds)) > falls[0])
        steps = np.diff(continued)
        # A row that is merely out of order would make a far longer step than the others.
        if 0 < steps[falls[0]] <= 2 * np.delete(steps, falls[0]).max():
            given.notes.append(f"{given.main.place(falls[0] + 1)} was taken to be past midnight.")
            return np.asarray(continued)
    return np.asarray(seconds)


def _since_midnight(column: Column) -> np.ndarray:
    """Return a column of times of day as timedelta64 since midnight."""
    if holds_dotted_times(column):
        column = replace(column, cells=[as_text(cell).replace(".", ":") for cell in column.cells])
    clocks = _match_every_cell([CLOCK], column, "a time of day")
    return np.array([clock_time(clock) for clock in clocks], dtype="timedelta64[us]")


def _field_in_seconds(given: TimeColumns, name: str) -> np.ndarray:
    """Return the time column `name`, which is "hour", "minute" or "second", converted to seconds.

    If there is no minute column, hours such as 1330 are read as 13:30, and a note says so.
    """
    column, unit = given.parts[name], SECONDS_IN[name]
    if name == "hour" and "minute" not in given.parts:
        hours, minutes = np.divmod(given.field(column, 0, 2400, whole=False), 100)
        if hours.max() > 0 and (minutes < 60).all():
            given.notes.append(f"{quote(column.name)} was read as hhmm: 130 is 01:30.")
            return np.asarray(3600 * hours + 60 * minutes)
    return unit * given.field(column, 0, _SECONDS_IN_DAY // unit, whole=False)


def with_time_of_day(dates: np.ndarray, given: TimeColumns) -> np.ndarray:
    """Return the dates with any hour, minute, second or time-of-day columns added."""
    for name in SECONDS_IN:
        if name in given.parts:
            dates = dates + np.round(1e6 * _field_in_seconds(given, name)).astype("timedelta64[us]")
    if "clock" in given.parts:
        dates = dates + _since_midnight(given.parts["clock"])
    return dates
