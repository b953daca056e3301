"""The ways in which columns can encode time, such as dates, week numbers and durations.

Each encoding recognises its columns, says how strong the evidence is that they hold the times, and
converts them. To support another kind of time, add a row to `ENCODINGS`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from itertools import pairwise

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import times
from pfengine.data.cells import Cell, Column, as_text
from pfengine.data.dates import CLOCK, is_date
from pfengine.data.durations import parse_duration
from pfengine.data.time_names import (
    DATE_NAMES,
    field_named,
    has_clock_word,
    has_week_word,
    is_time_name,
    plain_name,
)
from pfengine.data.times import match_any
from pfengine.data.trends import (
    MANY_ROWS,
    distinct_rows,
    is_evenly_spaced,
    keeps_direction,
    leading_numbers,
    mostly_increases,
    mostly_monotonic,
)

_UNNAMED = re.compile(r"unnamed(: \d+)?")
_YEAR_WORD = re.compile("year|yr|date", re.IGNORECASE)
_YEARS = (1500, 2200)
_UNIX_TIMES = (1e9, 1e19)  # from 2001 in seconds to 2286 in nanoseconds
_SMALLEST_COMPACT_DATE = 1e7  # yyyymmdd has eight digits
_UNIT_STEP_FRACTION = 0.75  # of the steps of a counter, which leaves room for skipped rows
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119


class Evidence(IntEnum):
    """The grounds for taking a column as the time column, ordered from weakest to strongest."""

    NONE = auto()  # readable as times, but used only if the user names the column
    LABELS = auto()  # text that advances, such as weeks or lengths of time
    CLOCK = auto()  # uneven numbers that advance as a logger's clock does
    NAME = auto()  # even steps under a name such as `t`
    FIRST_COLUMN = auto()  # the first numbers advance steadily, or under a name such as `t`
    YEAR_NAME = auto()
    DATE_NAME = auto()
    TIME_TYPE = auto()  # times of day, or a frame's index of durations
    DATES = auto()


@dataclass(frozen=True)
class Context:
    """Facts about the whole table that help to recognise a time column."""

    numeric: list[Column]  # the columns of numbers, apart from row labels
    fields: dict[str, Column]  # the parts of a date, such as "year" and "week"
    weeks: str | None  # the week calendar, if the user gave one

    def is_numeric(self, column: Column) -> bool:
        """Return whether the column is one of the table's numeric columns."""
        return any(column is each for each in self.numeric)


@dataclass(frozen=True)
class Encoding:
    """One way to write times, with functions to recognise and to read it.

    `recognise` returns the evidence that a column holds the times, or None if it is not written in
    this way. It is called only if the table has a column for each date field in `parts`, such as
    "month".
    """

    recognise: Callable[[Column, Context], Evidence | None]
    read: Callable[[times.TimeColumns], np.ndarray]
    parts: tuple[str, ...] = ()
    dated: bool = True  # it gives dates, to which a time of day can be added
    weekly: bool = False  # it numbers weeks, in one of several calendars


def _most_cells_pass(column: Column, test: Callable[[Cell], object]) -> bool:
    """Return whether more than half of a sample of the column's cells pass the test."""
    sample = column.sample()
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def _all_match(column: Column, forms: list[re.Pattern[str]]) -> list[re.Match[str]]:
    """Return the regex match of each non-empty cell, or [] if one fits no pattern in `forms`."""
    matches = []
    for cell in filter(None, column.cells):
        if (found := match_any(forms, cell)) is None:
            return []
        matches.append(found)
    return matches


def holds_times_of_day(column: Column) -> bool:
    """Return whether every sampled cell of a column is a time of day, such as 12:30."""
    sample = column.sample()
    return bool(sample) and all(CLOCK.match(str(cell)) for cell in sample)


def is_unnamed(column: Column) -> bool:
    """Return whether a column is called "unnamed" or like "Unnamed: 0", as for an empty heading."""
    return _UNNAMED.fullmatch(plain_name(column.name)) is not None


def is_unix_time(column: Column, numbers: Floats) -> bool:
    """Return whether a column's numbers look like Unix time in s, ms, µs or ns.

    They must start between 2001 and about 2049, and mostly rise or mostly fall. In a named column
    they must also span under about three weeks.
    """
    if len(numbers) < MANY_ROWS or not _UNIX_TIMES[0] <= numbers[0] < _UNIX_TIMES[1]:
        return False
    this_era = np.log10(numbers[0]) % 3 < 0.4  # 2001 to 2049
    # A named column may be a large quantity that grows, so it must span under three weeks.
    brief = not column.named or np.ptp(numbers) < 1e-3 * numbers[0]
    return bool(this_era and brief and (mostly_increases(numbers) or mostly_increases(-numbers)))


def counts_rows_or_dates(column: Column) -> bool:
    """Return whether a column's integers are row numbers, or successive years, weeks or dates."""
    numbers = leading_numbers(column)
    # A name that we do not know is more likely a measurement's, so it needs more rows.
    if len(numbers) < (MANY_ROWS if column.named else 3) or (numbers % 1).any():
        return False
    years = _YEARS[0] <= numbers.min() and numbers.max() <= _YEARS[1]
    by_one = (np.abs(np.diff(numbers)) == 1).mean() >= _UNIT_STEP_FRACTION
    counts = by_one and (years or numbers.min() in (0, 1))
    dates = numbers.min() > _SMALLEST_COMPACT_DATE and is_compact_date(column)
    return bool(counts or dates or _weeks_pass_new_year(column)) and mostly_monotonic(numbers)


def is_compact_date(column: Column) -> bool:
    """Return whether every non-empty cell is a date without separators, such as 20240131."""
    return bool(_all_match(column, [times.COMPACT_DATE]))


def _weeks_pass_new_year(column: Column) -> bool:
    """Return whether a column has year-week codes that cross a new year, such as 202352, 202401."""
    matches = _all_match(column, times.WEEK_CODES)
    codes = sorted({(int(found["year"]), int(found["week"])) for found in matches})
    return any(
        next_year == year + 1 and week >= 52 and next_week <= 1
        for (year, week), (next_year, next_week) in pairwise(codes)
    )


def _is_clock(column: Column, numbers: Floats, is_first: bool) -> bool:
    """Return whether a column's `numbers` look like the timestamps of a data logger.

    They must be Unix times in order, or increase under a name such as `time_ms`. In the second case
    they may repeat only if `is_first`, which marks the table's first numeric column.
    """
    steps = np.diff(numbers)
    if len(numbers) < MANY_ROWS:
        return False
    if is_unix_time(column, numbers):
        return bool((steps >= 0).all() or (steps <= 0).all())
    advances = (steps > 0).all() or (is_first and (steps >= 0).all() and mostly_monotonic(numbers))
    return bool(advances) and has_clock_word(column.name)


def _holds_decimal_years(column: Column, numbers: Floats) -> bool:
    """Return whether a column named like `year.fraction` or `decimal date` holds rising years."""
    if len(numbers) < MANY_ROWS or not _YEAR_WORD.search(column.name):
        return False
    in_range = _YEARS[0] <= numbers.min() and numbers.max() <= _YEARS[1]
    return bool(in_range and (np.diff(numbers) > 0).all())


def _recognise_numbers(column: Column, context: Context) -> Evidence:
    """Return the strength of the evidence that a column of plain numbers is the time column.

    It rests on the column's name, its position and how steadily it advances. The result is
    `Evidence.NONE` if nothing suggests times, or if the column is not numeric.
    """
    if not context.is_numeric(column):
        return Evidence.NONE
    if plain_name(column.name) in DATE_NAMES:
        return Evidence.DATE_NAME
    if column is context.fields.get("year"):
        return Evidence.YEAR_NAME
    if len(context.numeric) < 2:  # there would be nothing left to observe
        return Evidence.NONE
    numbers, is_first = leading_numbers(column), column is context.numeric[0]
    if is_first:
        labelled = (is_time_name(column.name) or is_unnamed(column)) and mostly_monotonic(numbers)
        labelled = labelled or _holds_decimal_years(column, numbers)
        if labelled or counts_rows_or_dates(column) or is_evenly_spaced(numbers, MANY_ROWS):
            return Evidence.FIRST_COLUMN
    if is_time_name(column.name) and is_evenly_spaced(numbers, 3):
        return Evidence.NAME
    return Evidence.CLOCK if _is_clock(column, numbers, is_first) else Evidence.NONE


def _recognise_times_of_day(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of times of day, such as 12:30, is the time column.

    The result is None if the column does not hold times of day.
    """
    # A stopwatch that ends above 99 hours, or with a count of days, is read as durations.
    ends_as_clock = CLOCK.match(str(column.cells[-1])) or not parse_duration(column.cells[-1])
    return Evidence.TIME_TYPE if ends_as_clock and holds_times_of_day(column) else None


def _recognise_durations(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of durations is the time column.

    The result is None if the column does not hold durations.
    """
    if column.holds_durations:
        advances = mostly_monotonic(leading_numbers(column))
        if advances and column.is_index:
            return Evidence.TIME_TYPE
        labels = Evidence.LABELS if advances and len(context.numeric) > 1 else Evidence.NONE
        return max(labels, _recognise_numbers(column, context))
    if context.is_numeric(column) or not _most_cells_pass(
        column, lambda c: parse_duration(c) is not None
    ):
        return None
    seconds = [each for each in map(parse_duration, column.sample()) if each is not None]
    advances = len(seconds) > 1 and mostly_monotonic(np.array(seconds))
    return Evidence.LABELS if advances else Evidence.NONE


def _recognise_week_labels(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of labels such as 2012-W24 is the time column.

    The result is None if the column does not hold such labels.
    """
    if context.is_numeric(column):
        return None
    if not _most_cells_pass(column, lambda cell: match_any(times.WEEK_LABELS, cell)):
        return None
    return Evidence.LABELS if distinct_rows([column]) > 1 else Evidence.NONE


def _is_week_code(cell: Cell) -> bool:
    """Return whether a cell could be a year and a week number, such as 202401 or 2024-01."""
    return match_any(times.WEEK_CODES, times.as_integer_code(cell)) is not None


def _recognise_week_codes(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of year-week codes such as 202401 is the time column.

    The result is None if the cells are not such codes. It is also None if they could be months:
    that is, unless the column's name, the `weeks` option or a week number past 12 says otherwise.
    """
    named, numeric = has_week_word(column.name), context.is_numeric(column)
    if (named or context.weeks) and _most_cells_pass(column, _is_week_code):
        if numeric and not keeps_direction(leading_numbers(column)):  # such as sales in a week
            return _recognise_numbers(column, context)
        return (
            Evidence.DATE_NAME
            if named
            else max(Evidence.LABELS, _recognise_numbers(column, context))
        )
    if numeric:  # 201220, 201221, ... may be a plain count
        return _recognise_numbers(column, context) if _weeks_pass_new_year(column) else None
    weeks = [int(found["week"]) for found in _all_match(column, times.WEEK_CODES)]
    return Evidence.DATE_NAME if len({week for week in weeks if week > 12}) > 1 else None


def _holds_seasons(column: Column) -> bool:
    """Return whether every cell names two consecutive years, such as 2011/12."""
    matches = _all_match(column, [times.SEASON])
    consecutive = all(str(int(found["year"]) + 1).endswith(found["end"]) for found in matches)
    return bool(matches) and consecutive


def _recognise_season_and_week(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that seasons such as 2011/12, with a week column, give the times.

    The result is None if the column does not hold seasons, or the table has a year column.
    """
    return Evidence.YEAR_NAME if _holds_seasons(column) and "year" not in context.fields else None


def _recognise_seasons(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of seasons such as 2011/12 is the time column.

    The result is None if the column does not hold seasons. It is also None for a single repeated
    value, which may be a month, unless the column's name contains "season".
    """
    if not _holds_seasons(column):
        return None
    count = distinct_rows([column])
    if count == 1 and "season" not in column.name.casefold():
        return None
    return Evidence.LABELS if count == len(column.cells) else Evidence.NONE


def _recognise_dates(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of dates is the time column, or None if not dates."""
    return Evidence.DATES if _most_cells_pass(column, is_date) else None


def _recognise_compact_dates(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of dates such as 20120611 is the time column.

    The result is None if the column does not hold such dates.
    """
    if not is_compact_date(column):
        return None
    if context.is_numeric(column):
        return _recognise_numbers(column, context)
    # A typical meteorological year takes each month from another year, and has no true times.
    stamps = list(map(str, column.sample()))
    return Evidence.LABELS if sorted(stamps) in (stamps, stamps[::-1]) else Evidence.NONE


def _recognise_ordinal_dates(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of year-and-day codes such as 2012163 is the time column.

    The result is None unless both the column's name and its cells fit.
    """
    name = plain_name(column.name)
    named = name in DATE_NAMES or name == "yyyyddd" or field_named(name) == "day_of_year"
    return Evidence.DATE_NAME if named and _all_match(column, [times.ORDINAL_DATE]) else None


def _recognise_year(column: Column, context: Context) -> Evidence | None:
    """Return `Evidence.YEAR_NAME` if this is the table's year column, and otherwise None."""
    return Evidence.YEAR_NAME if column is context.fields.get("year") else None


def _recognise_spreadsheet_days(column: Column, context: Context) -> Evidence | None:
    """Return the evidence that a column of Excel serial dates such as 41071 is the time column.

    The result is None unless the column is named like `date` and its numbers are in range.
    """
    if plain_name(column.name) not in DATE_NAMES or not context.is_numeric(column):
        return None
    numbers = leading_numbers(column)
    last = leading_numbers(column.take([len(column.cells) - 1]))
    least, most = _SPREADSHEET_DAYS
    in_range = all(least < number < most for number in (*numbers, *last))
    return Evidence.DATE_NAME if in_range else None


def may_be_weeks(column: Column) -> bool:
    """Return whether codes such as 202401 to 202412 could be weeks of one year, and not months."""
    if "month" in column.name.casefold() or len(column.cells) < 2:
        return False
    years = {found["year"] for found in _all_match(column, times.WEEK_CODES)}
    return len(years) == 1 and as_text(column.cells[0]).isdecimal()


TIMES_OF_DAY = Encoding(_recognise_times_of_day, times.from_times_of_day, dated=False)
# Used only for columns that the user names, so it is not among ENCODINGS.
DAYS_WITHOUT_YEAR = Encoding(lambda *_: None, times.from_days_without_year, dated=False)
NUMBERS = Encoding(_recognise_numbers, times.from_numbers, dated=False)

# A column has the first encoding that recognises it, so the more specific ones come first.
ENCODINGS = (
    TIMES_OF_DAY,  # 12:30:05
    Encoding(_recognise_durations, times.from_durations, dated=False),  # 0 days 00:00:05, PT5S
    Encoding(_recognise_week_labels, times.from_week_labels, weekly=True),  # 2012-W24
    Encoding(
        _recognise_season_and_week, times.from_season_and_week, ("week",), weekly=True
    ),  # 2011/12, 24
    Encoding(_recognise_seasons, times.from_seasons, dated=False),  # 2011/12
    Encoding(_recognise_week_codes, times.from_week_labels, weekly=True),  # 201224
    Encoding(_recognise_dates, times.from_dates),  # 2012-06-11, 11 Jun 2012, 2012Q2
    Encoding(_recognise_compact_dates, times.from_compact_dates),  # 20120611
    Encoding(_recognise_ordinal_dates, times.from_ordinal_dates),  # 2012163
    Encoding(_recognise_year, times.from_year_and_month, ("month", "day")),
    Encoding(_recognise_year, times.from_year_and_day, ("day_of_year",)),
    Encoding(_recognise_year, times.from_year_and_week, ("week",), weekly=True),
    Encoding(_recognise_year, times.from_year_and_month, ("month",)),
    Encoding(_recognise_year, times.from_year_and_month, ("quarter",)),
    Encoding(_recognise_spreadsheet_days, times.from_spreadsheet_days),  # 41071
    NUMBERS,  # in the column's own unit
)
