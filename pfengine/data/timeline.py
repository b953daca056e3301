"""Which columns tell the time, and what times they tell."""

import re
from dataclasses import dataclass, field

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.cells import Cell, Column, is_missing, shown
from pfengine.data.dates import (
    CLOCK,
    PERIOD_NUMBERS,
    clock_time,
    in_days_if_whole,
    is_date,
    read_dates,
)
from pfengine.data.numbers import NumberStyle, parse_number

NO_TIME = "gives no time for this row. Fill it in or remove the row."

_YEAR_NAMES = {"year", "yr", "jahr", "année", "annee", "año", "ano", "anno"}
_DATE_NAMES = {"date", "datum", "fecha", "datetime", "timestamp"}
_TIME_NAMES = {"t", "time", "step", "period", "day", "week", "month", "quarter", "hour", "zeit"}
_COUNTER_NAMES = {"index", "idx", "id", "row", "rownames", "obs", "no", "nr", "n", "i", "k", "#"}
_UNNAMED = re.compile(r"unnamed(: \d+)?")
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_MANY_ROWS = 10  # enough for a regular pattern to be no accident
_CALENDAR_PARTS = ("quarter", "month", "day")
_MONTHS_IN = {"quarter": 3, "month": 1}


def _key(name: str) -> str:
    """A name without letter case or unit: `Time (s)` is `time`."""
    return re.split(r"[(\[]", name.casefold())[0].strip(" .")


def is_time_name(name: str) -> bool:
    return _key(name) in _YEAR_NAMES | _DATE_NAMES | _TIME_NAMES


def _mostly_dates(column: Column) -> bool:
    sample = column.sample()
    return 2 * sum(map(is_date, sample)) > len(sample)


def _all_clocks(column: Column) -> bool:
    sample = column.sample()
    return bool(sample) and all(CLOCK.match(str(cell)) for cell in sample)


def _leading_numbers(column: Column) -> Floats:
    cells = [cell for cell in column.cells[:1000] if not is_missing(cell)]
    numbers = [parse_number(cell, "," if "," in str(cell) else ".") for cell in cells]
    return np.array([number for number in numbers if number is not None]).clip(-1e300, 1e300)


def _runs_one_way(column: Column) -> bool:
    """Nearly always up or nearly always down: one slip is a fault to report, not a new role."""
    steps = np.diff(_leading_numbers(column))
    return 3 * max((steps > 0).sum(), (steps < 0).sum()) >= 2 * len(steps)


def always_falls(column: Column) -> bool:
    steps = np.diff(_leading_numbers(column))
    return len(steps) > 1 and bool((steps < 0).all())


def _compact_dates(column: Column) -> Column | None:
    """20240131 written out as a date, if every cell is of that kind."""
    pattern = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?(?:\.0)?")
    cells: list[Cell] = []
    for cell in column.cells:
        found = pattern.fullmatch(str(cell))
        if found is None and cell != "":
            return None
        cells.append("-".join(filter(None, found.groups())) if found else "")
    return Column(column.name, cells, column.rows)


def _counts_rows_or_years(column: Column) -> bool:
    numbers = _leading_numbers(column)
    # A name that we do not know is more likely a measurement's, so it needs more evidence.
    if len(numbers) < (_MANY_ROWS if column.named else 3) or (numbers % 1).any():
        return False
    steps = np.abs(np.diff(numbers))
    years = numbers.min() >= 1500 and numbers.max() <= 2200
    by_one = bool((steps == 1).mean() >= 0.75 and (years or numbers.min() in (0, 1)))
    dates = numbers.min() > 1e7 and _compact_dates(column) is not None
    return (by_one or dates) and _runs_one_way(column)


@dataclass
class Timeline:
    """The columns that are no observations. `main` gives the times and `parts` refine them."""

    main: Column | None = None
    parts: dict[str, Column] = field(default_factory=dict)
    counters: list[Column] = field(default_factory=list)

    def claims(self, column: Column) -> bool:
        return any(column is own for own in (self.main, *self.parts.values(), *self.counters))

    def read(
        self, keep: list[int], style: NumberStyle, day_first: bool | None, notes: list[str]
    ) -> np.ndarray:
        assert self.main is not None
        main = _timed_rows(self.main, keep)
        parts = {name: _timed_rows(column, keep) for name, column in self.parts.items()}
        if _all_clocks(main):
            return _clock_times(main) / np.timedelta64(1, "s")
        dated = main if _mostly_dates(main) else _compact_dates(main)
        if dated is not None:
            times = read_dates(dated, day_first, notes)
            return times + _clock_times(parts["clock"]) if "clock" in parts else times
        if parts.keys() & _MONTHS_IN.keys():
            return _calendar_dates(main, parts, style)
        numbers = style.read(main, notes)
        if _key(main.name) in _DATE_NAMES and ((numbers > 10_000) & (numbers < 80_000)).all():
            notes.append(f"Numbers in {shown(main.name)} were read as a spreadsheet's dates.")
            seconds = np.round(numbers * 86_400).astype("timedelta64[s]")
            return in_days_if_whole(_SPREADSHEET_EPOCH + seconds)
        whole = not (numbers % 1).any() and np.abs(numbers).max() < 2**53
        return numbers.astype(np.int64) if whole else numbers


def find_timeline(columns: list[Column], numeric: list[Column]) -> Timeline:
    timeline = Timeline()
    candidates = list(numeric)
    first = columns[0]
    if len(candidates) > 1 and first is candidates[0] and _is_counter(first):
        timeline.counters.append(candidates.pop(0))
    clock = next(filter(_all_clocks, columns), None)
    timeline.main = next(filter(_mostly_dates, columns), None)
    by_key = {_key(column.name): column for column in reversed(candidates)}
    year = next((column for key, column in by_key.items() if key in _YEAR_NAMES), None)
    if timeline.main is not None or clock is not None:
        calendar = [by_key[key] for key in _CALENDAR_PARTS if key in by_key]
        if len(candidates) > len(calendar) + (year is not None):
            timeline.counters += [*calendar, year] if year else calendar
        if len(candidates) > 1 and first is candidates[0] and _counts_rows_or_years(first):
            timeline.counters.append(first)
        timeline.main = timeline.main or clock
    else:
        date = next((column for key, column in by_key.items() if key in _DATE_NAMES), None)
        timeline.main = date or year or (_numeric_time(candidates) if candidates[1:] else None)
        if year is not None and timeline.main is year:
            timeline.parts = {_key(c.name): c for c in columns if _key(c.name) in _CALENDAR_PARTS}
    if clock is not None and clock is not timeline.main:
        timeline.parts["clock"] = clock
    return timeline


def _is_counter(column: Column) -> bool:
    """A row label. It says nothing about time, so its order is not checked."""
    numbers = _leading_numbers(column)
    if (numbers % 1).any():
        return False
    if _UNNAMED.fullmatch(_key(column.name)):
        return not (len(numbers) and numbers.min() >= 1500 and _counts_rows_or_years(column))
    return _key(column.name) in _COUNTER_NAMES and bool((np.diff(numbers) == 1).all())


def _numeric_time(candidates: list[Column]) -> Column | None:
    first = candidates[0]
    unnamed = _UNNAMED.fullmatch(_key(first.name))
    labelled = (is_time_name(first.name) or unnamed) and _runs_one_way(first)
    if labelled or _counts_rows_or_years(first) or _ticks_evenly(first, _MANY_ROWS):
        return first
    return next((c for c in candidates if is_time_name(c.name) and _ticks_evenly(c, 3)), None)


def _ticks_evenly(column: Column, least_rows: int) -> bool:
    steps = np.diff(_leading_numbers(column))
    return bool(len(steps) >= least_rows - 1 and steps[0] and np.allclose(steps, steps[0], atol=0))


def _timed_rows(column: Column, keep: list[int]) -> Column:
    cells, rows = [column.cells[i] for i in keep], [column.rows[i] for i in keep]
    kept = Column(column.name, cells, rows, column.named)
    for index, cell in enumerate(kept.cells):
        if is_missing(cell):
            raise kept.refuse(index, NO_TIME)
    return kept


def _clock_times(column: Column) -> np.ndarray:
    times = []
    for index, cell in enumerate(column.cells):
        if (clock := CLOCK.match(str(cell))) is None:
            raise column.refuse(index, "is not a time of day.")
        times.append(clock_time(clock))
    return np.array(times, dtype="timedelta64[us]")


def _calendar_dates(year: Column, parts: dict[str, Column], style: NumberStyle) -> np.ndarray:
    """Dates from separate columns for the year, the quarter or month, and perhaps the day."""

    def whole_numbers(column: Column, most: int) -> np.ndarray:
        cells = [PERIOD_NUMBERS.get(str(cell).lower(), cell) for cell in column.cells]
        numbers = style.read(Column(column.name, cells, column.rows), [])
        if (wrong := (numbers % 1 != 0) | (numbers < 1) | (numbers > most)).any():
            raise column.refuse(int(wrong.argmax()), f"is not a whole number from 1 to {most}.")
        return numbers.astype(np.int64)

    unit = "month" if "month" in parts else "quarter"
    length = _MONTHS_IN[unit]
    months = 12 * (whole_numbers(year, 9999) - 1970)
    months += length * (whole_numbers(parts[unit], 12 // length) - 1)
    dates = months.astype("datetime64[M]").astype("datetime64[D]")
    if "day" in parts:
        dates = dates + (whole_numbers(parts["day"], 31) - 1).astype("timedelta64[D]")
    return in_days_if_whole(dates)
