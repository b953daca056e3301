"""Convert week numbers to dates, in ISO, MMWR and other week calendars."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfengine.data.cells import Column, quote
from pfengine.data.option_text import option
from pfengine.errors import unknown_name

_MONDAY, _SUNDAY = 0, 6
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday
# A season that crosses the new year starts between April and early November.
_SEASON_STARTS = range(14, 46)
_MID_YEAR = 27


def new_year(years: np.ndarray) -> np.ndarray:
    """Return 1 January of each year."""
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")


def _week_one(years: np.ndarray, weekday: int, january: int) -> np.ndarray:
    """Return the first day of week 1 in each year.

    Weeks start on `weekday` (Monday is 0), and week 1 is the one that contains day `january` of
    January.
    """
    days = new_year(years) + (january - 1)
    return np.asarray(days - (days.astype(np.int64) + _EPOCH_WEEKDAY - weekday) % 7)


@dataclass(frozen=True)
class Calendar:
    """A way to number the weeks of a year, such as ISO 8601.

    `week_one` maps years to the first day of their week 1. If `whole` is true, every week has seven
    days. Otherwise, the week that spans the new year is split at 1 January.
    """

    description: str
    week_one: Callable[[np.ndarray], np.ndarray]
    whole: bool

    def starts(self, years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
        """Return the first day of each week, or NaT where the year has no such week."""
        days = self.week_one(years) + 7 * (weeks - 1)
        bound = self.week_one if self.whole else new_year
        first, end = bound(years), bound(years + 1)
        exists = (days + 7 > first) & (days < end)
        return np.where(exists, np.maximum(days, first), np.datetime64("NaT"))


# In order of preference. The last two are the %W and %U of strftime, which have a week 0.
CALENDARS = {
    "iso": Calendar("ISO weeks, from Monday", partial(_week_one, weekday=_MONDAY, january=4), True),
    "mmwr": Calendar(
        "MMWR weeks, from Sunday", partial(_week_one, weekday=_SUNDAY, january=4), True
    ),
    "january": Calendar("weeks counted from 1 January", new_year, False),
    "monday": Calendar(
        "weeks counted from the first Monday", partial(_week_one, weekday=_MONDAY, january=7), False
    ),
    "sunday": Calendar(
        "weeks counted from the first Sunday", partial(_week_one, weekday=_SUNDAY, january=7), False
    ),
}


def check_calendar(name: str | None) -> None:
    """Raise InputError unless the `weeks` option is None or the name of a week calendar."""
    if name not in (None, *CALENDARS):
        raise unknown_name("week calendar", name, CALENDARS)


def week_dates(
    years: np.ndarray, weeks: np.ndarray, column: Column, chosen: str | None, notes: list[str]
) -> np.ndarray:
    """Return the date of the first day of each week, given its year and week number.

    `chosen` names the week calendar, such as "iso", or is None to use the one that fits best.
    `column` is the source of the week numbers, for notes and errors.
    """
    dates = {name: calendar.starts(years, weeks) for name, calendar in CALENDARS.items()}
    possible = [name for name in dates if not np.isnat(dates[name]).any()]
    name = chosen or _best_calendar(dates, possible, column.name)
    if name not in possible:
        index = int(np.isnat(dates[name]).argmax())
        remedy = option("weeks", possible[0]) if possible else option("skip", column.rows[index])
        raise column.cell_error(
            index,
            f"is no week of {years[index]} in {CALENDARS[name].description}. Use {remedy}.",
        )
    if chosen is None:
        others = [other for other in possible if other != name]
        alternative = f" Another calendar is {option('weeks', others[0])}." if others else ""
        notes.append(
            f"{quote(column.name)} was read as {CALENDARS[name].description}. "
            f"Each is dated by its first day, so dt is in days.{alternative}"
        )
    notes += _absent_week_notes(years, weeks, dates[name])
    return dates[name]


def _best_calendar(dates: dict[str, np.ndarray], possible: list[str], heading: str) -> str:
    """Return the name of the week calendar that gives the fewest gaps other than 7 days.

    `dates` maps each calendar's name to the rows' dates under it, and `possible` lists those in
    which every row's week exists. ISO and MMWR come before the others, and the week column's
    `heading` breaks a tie between them.
    """
    american = any(word in heading.casefold() for word in ("mmwr", "epi", "cdc"))
    preferred = "mmwr" if american else "iso"

    def sort_key(name: str) -> tuple[bool, int, bool]:
        """Return a calendar's sort key: (splits weeks, irregular steps, is not preferred)."""
        steps = np.diff(np.unique(dates[name])).astype(np.int64)
        return not CALENDARS[name].whole, int((steps != 7).sum()), name != preferred

    return min(possible, key=sort_key, default=preferred)


def _absent_week_notes(years: np.ndarray, weeks: np.ndarray, dates: np.ndarray) -> list[str]:
    """Return a list with one note if the rows skip week 53 of a year that has one, and else [].

    The arrays give each row's year, week number, and the date on which that week starts.
    """
    order = np.argsort(dates, kind="stable")
    gaps = np.diff(dates[order]).astype(np.int64)
    absent = (weeks[order][:-1] == 52) & (weeks[order][1:] == 1) & (gaps == 14)
    if not absent.any():
        return []
    return [
        f"{years[order][absent.argmax()]} has a week 53 and the table has none, so dt is 14 there. "
        f"If the table gives every year 52 weeks, use {option('weeks', 'january')}."
    ]


def years_in_season(first_years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Return the calendar year of each week number, in seasons such as 2011/12.

    `first_years` holds the year in which each row's season starts. Weeks numbered below the
    season's starting week fall in the next year. That week is chosen to best keep the rows in
    order.
    """

    def sort_key(start: int) -> tuple[int, int, int]:
        """Return the sort key of a starting week, led by the number of rows out of order."""
        steps = np.diff(53 * (first_years + (weeks < start)) + weeks)
        against = min((steps < 0).sum(), (steps > 0).sum())
        return int(against), int(np.abs(steps).sum()), abs(start - _MID_YEAR)

    return np.asarray(first_years + (weeks < min(_SEASON_STARTS, key=sort_key)))


def week_years(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Return the year to which each week number belongs, correcting `years` where necessary.

    A table may give the year of the week's date, so that 1 January 2021 is "2021, week 53", or the
    year in which a season starts. A correction is made only if week 1 follows week 52 or 53 within
    one stated year, and if it puts all rows in order.
    """
    wraps = (weeks[:-1] >= 52) & (weeks[1:] == 1) & (np.diff(years) == 0)
    if not wraps.any():
        return years
    changes = np.diff(years) == 1
    by_date = years.copy()
    by_date[:-1] -= wraps & np.r_[True, changes[:-1]]
    by_date[1:] += wraps & np.r_[changes[1:], True]
    for corrected in (by_date, years_in_season(years, weeks)):
        if (np.diff(53 * corrected + weeks) > 0).all():
            return corrected
    return years
