"""Notes, warnings and advice about a table's times. Each names the option that would help."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from pfengine.data.cells import Column, WarningNote, as_text, is_missing, quote, quote_all
from pfengine.data.numbers import is_numeric
from pfengine.data.option_text import option
from pfengine.data.time_encodings import may_be_weeks
from pfengine.data.time_names import is_time_name
from pfengine.data.timeline import Timeline, missing_time_error, often_repeats
from pfengine.data.trends import MANY_ROWS, distinct_rows, leading_numbers, strictly_decreases
from pfengine.errors import InputError

TimeReader = Callable[[list[Column]], np.ndarray]

_UNEVEN_STEP_RATIO = 1.5  # to the shortest step; months and quarters stay below it
_LONG_PAUSE = 10  # in multiples of the median step; a weekend in daily data is 3
_SHARED_CLOCK_FRACTION = 0.75  # of the times, which leaves room for gaps in some series
_LEAST_LABEL_GAIN = 1.5  # labels of two complete series would double the distinct rows
# By judgement: a column with more values than this labels series only if they are this long.
_MOST_SHORT_SERIES, _FEWEST_SERIES_ROWS = 20, 5
_MOST_FINER_COLUMNS = 3  # an hour, a minute and a second
_MOST_TRIED_COLUMNS = 6  # each trial reads every row, and time columns stand near the left
# Names of columns that identify a series, as in `individual.local.identifier` or `Station ID`.
_SERIES_LABEL_NAME = re.compile(
    r"id|identifier|(individual|animal|tag|subject|patient|participant|station|site|track|trip"
    r"|device|robot|vehicle|vessel|mmsi|ticker|symbol|country|region|city|entity|series)"
    r"[ _.-]?(local[ _.-])?(id|identifier|name|code|no)?"
)
_ANY_IDENTIFIER = re.compile(r".+[ _.-](id|identifier)")


def _step_lengths(times: np.ndarray) -> np.ndarray:
    """Return the absolute differences between consecutive times, as floats."""
    return np.abs(np.diff(times.astype(np.float64).clip(-1e300, 1e300)))


def spacing_notes(times: np.ndarray, main: Column, keep: list[int]) -> list[str]:
    """Return a list with one note if the times repeat or are unevenly spaced, and otherwise [].

    `times[i]` was read from cell `keep[i]` of the time column `main`. If every unusually long gap
    between times spans a dropped empty row, those rows were probably observations with a missing
    time, and InputError is raised.
    """
    steps = _step_lengths(times)
    if (same := steps == 0).any():
        return [
            f"{main.place(keep[int(same.argmax()) + 1])} repeats a time. Such rows are steps with "
            f"dt = 0; if they belong to several series, {option('where')} picks one."
        ]
    if not len(steps) or not (long := steps > _UNEVEN_STEP_RATIO * steps.min()).any():
        return []
    if (np.diff(keep) > 1)[long].all():
        raise missing_time_error(main, keep[int(long.argmax())] + 1)
    return ["The times are unevenly spaced. Each row is one step, and dt gives its length."]


def guess_notes(timeline: Timeline, weeks: str | None) -> list[str]:
    """Return notes on doubtful guesses about the time column, with options that override them.

    They say if the column was chosen by its values alone, if its codes may be weeks, or if `weeks`
    has no effect. `weeks` is the user's choice of week calendar, such as "iso", or None.
    """
    assert timeline.main is not None
    name, notes = quote(timeline.main.name), []
    if timeline.is_guess:
        notes.append(
            f"{name} was taken for the time because of how its values advance. "
            f"To observe it, use {option('columns', timeline.main.name)}."
        )
    if timeline.encoding.weekly:
        return notes
    if weeks is not None:
        notes.append(f"{option('weeks', weeks)} has no effect, as {name} holds no year and week.")
    elif may_be_weeks(timeline.main):
        read_as = "months" if timeline.encoding.dated else "plain numbers"
        notes.append(
            f"{name} was read as {read_as}. If it holds weeks, use {option('weeks', 'iso')}."
        )
    return notes


def repeats_are_events(times: np.ndarray, timeline: Timeline, columns: list[Column]) -> bool:
    """Return whether repeated times seem to be events within one clock tick, such as trades.

    The alternative is that the table interleaves several series. `times` were read from the time
    columns `timeline`, and `columns` are all the table's columns. Without repeats the result is
    false.
    """
    if not (times[1:] == times[:-1]).any() or not timeline.is_event_clock:
        return False
    rows_per_time = np.unique(times, return_counts=True)[1]
    # Several series on one clock give nearly every time the same number of rows.
    shared_clock = (rows_per_time == rows_per_time.max()).mean() >= _SHARED_CLOCK_FRACTION
    return not shared_clock and _series_label_column(times, timeline, columns) is None


def time_order_advice(
    times: np.ndarray, timeline: Timeline, columns: list[Column], read_times: TimeReader
) -> str:
    """Return advice for the error message about times that repeat or are out of order.

    `read_times` returns the times that a given list of time columns would produce, so that a
    suggested `time` option can be tried first.
    """
    assert timeline.main is not None
    ignore = option("time", "none")
    if key := _series_label_column(times, timeline, columns):
        return (
            f"The table holds one series for each {_series_choice_text(key)}, "
            f"or take every row as a step with {ignore}."
        )
    mostly_repeats = 2 * len(np.unique(times)) <= len(times)
    if finer := _finer_columns(timeline, columns, read_times):
        names = [column.name for column in (*timeline.columns, *finer)]
        return (
            f"If the time continues in {quote_all(column.name for column in finer)}, use "
            f"{option('time', names)}. Otherwise take the rows as they come with {ignore}."
        )
    if mostly_repeats and not timeline.parts.keys() & {"hour", "clock"}:
        ignore += f". If other columns refine the time, name them all with {option('time')}"
    if (times == times[0]).all():
        return f"Every row has that time. Take the rows as they come with {ignore}."
    if (times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all():
        keep_both = option("time", timeline.main.name)
        remedy = f"Keep such rows as steps with dt = 0 by {keep_both}"
    else:
        remedy = "Sort the rows by time"
    return (
        f"{remedy}, pick one of several series with {option('where')}, "
        f"or take the rows as they come with {ignore}."
    )


def _finer_columns(
    timeline: Timeline, columns: list[Column], read_times: TimeReader
) -> list[Column]:
    """Return integer columns that, added to the time columns, put the rows in strict order.

    An example is an hour column beside repeated dates. `read_times` returns the times that a trial
    list of columns gives. The result is empty if no such columns are found, or if so few times
    repeat that any column might do.
    """
    if not often_repeats(timeline.columns):
        return []
    others = [c for c in columns if all(c is not own for own in timeline.columns)]
    whole = [c for c in others if is_numeric(c) and not (leading_numbers(c) % 1).any()]
    # One column at least has to be left to observe.
    for count in range(1, min(_MOST_FINER_COLUMNS + 1, len(others))):
        for start in range(min(len(whole) - count + 1, _MOST_TRIED_COLUMNS)):
            finer = whole[start : start + count]
            with suppress(InputError):
                times = read_times([*timeline.columns, *finer])
                if (times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all():
                    return finer
    return []


def _series_choice_text(key: Column) -> str:
    """Return message text that lists the series in a table and shows the option that picks one.

    `key` is the column, such as a station name, that says which series each row belongs to.
    """
    names = list(dict.fromkeys(as_text(cell) for cell in key.cells if not is_missing(cell)))
    example = option("where", {key.name: names[0]} if names else None)
    return f"{quote(key.name)}: {quote_all(names)}. Choose one, as in {example}"


def _has_few_values(column: Column) -> bool:
    """Return whether a column has from 2 to n / 2 distinct values, where n is its length."""
    return 2 <= len(set(column.cells)) <= len(column.cells) / 2


def _has_rows_for_series(column: Column) -> bool:
    """Return whether a column has few values, or else enough rows for each to make a series."""
    values = len(set(column.cells))
    return values <= _MOST_SHORT_SERIES or len(column.cells) >= _FEWEST_SERIES_ROWS * values


def _is_series_label(column: Column) -> bool:
    """Return whether a column is named like `id` or `station`, and its values look like labels.

    They do if at most half of the distinct values occur only once, and they are not fluctuating
    fractions.
    """
    if not _SERIES_LABEL_NAME.fullmatch(column.name.casefold()):
        return False
    rows_per_value = Counter(column.cells).values()
    singles = sum(count == 1 for count in rows_per_value)
    changes = sum(before != after for before, after in pairwise(column.cells))
    # A measurement has many values that occur once, or fractions that come and go.
    fluctuates = (leading_numbers(column) % 1).any() and changes >= len(rows_per_value)
    return 2 * singles <= len(rows_per_value) and not fluctuates


def _series_label_column(
    times: np.ndarray, timeline: Timeline, columns: list[Column]
) -> Column | None:
    """Return the column, such as a station name, that says which series each row belongs to.

    The result is None if the table does not seem to hold several series.
    """
    others = [c for c in columns if all(c is not own for own in timeline.columns)]
    keys = list(filter(_has_few_values, others)) if len(others) > 1 else []
    by_name = next(filter(_is_series_label, keys), None)
    if 4 * len(np.unique(times)) > 3 * len(times):  # under a quarter of the times are repeats
        return by_name
    keys = [c for c in keys if c is by_name or _has_rows_for_series(c)]

    def distinct_rows_with(column: Column) -> int:
        return distinct_rows([column, *timeline.columns])

    words = max((c for c in keys if not is_numeric(c)), key=distinct_rows_with, default=None)
    if words and distinct_rows_with(words) >= _LEAST_LABEL_GAIN * distinct_rows(timeline.columns):
        return words
    # A numeric column may be a measurement, so it counts only if it makes every row distinct.
    return next((c for c in keys if distinct_rows_with(c) == len(c.cells)), by_name)


def several_series_notes(times: np.ndarray, columns: list[Column]) -> list[str]:
    """Return a warning if rows in time order seem to be several series, one after another.

    `columns` are the candidates for a label column, and have one cell for each time.
    """
    steps = _step_lengths(times)
    for key in filter(_has_few_values, columns):
        if any(map(is_missing, key.cells)):
            continue
        changes = np.array([a != b for a, b in zip(key.cells, key.cells[1:], strict=False)])
        in_blocks = changes.sum() == distinct_rows([key]) - 1
        identifier = _ANY_IDENTIFIER.fullmatch(key.name.casefold())
        paused = (steps[changes] > _LONG_PAUSE * np.median(steps)).all()
        # Text with digits, such as a season or a date, more likely names a period.
        word = not is_numeric(key) and not re.match(r"\d", as_text(key.cells[0]))
        if _is_series_label(key) or (in_blocks and (identifier or (paused and word))):
            return [
                WarningNote(
                    "All rows were read as one series, but there may be one for each "
                    f"{_series_choice_text(key)}."
                )
            ]
    return []


def ignored_time_notes(times: np.ndarray, main: Column) -> list[str]:
    """Return a list with one warning if the rows mostly run from newest to oldest, else [].

    `times` come from the time column `main`, which the user turned off with `time="none"`.
    """
    if (times[1:] < times[:-1]).sum() <= (times[1:] > times[:-1]).sum():
        return []
    return [
        WarningNote(
            f"The times in {quote(main.name)} fall, so the rows run from the newest to the oldest. "
            f"To put the oldest first, use {option('time', main.name)}."
        )
    ]


def unread_time_notes(columns: list[Column]) -> list[str]:
    """Return a list with one note if one of `columns` may hold times after all, and otherwise [].

    The caller has found no time column. The signs are a name such as `time`, or a first column that
    is text or strictly monotonic.
    """
    if len(columns) > 1 and strictly_decreases(leading_numbers(columns[0])):
        return [
            WarningNote(
                "The first column or index falls in every row, and the first row is taken as the "
                f"oldest. If it tells the time, use {option('time', columns[0].name)}."
            )
        ]
    first = leading_numbers(columns[0])
    counts_rows = (np.diff(first) == 1).all()
    if (
        len(columns) > 1
        and len(first) >= MANY_ROWS
        and strictly_decreases(-first)
        and not counts_rows
    ):
        return [
            f"Column {quote(columns[0].name)} rises in every row, but was not taken for the time. "
            f"If it is the time, use {option('time', columns[0].name)}."
        ]
    for position, column in enumerate(columns):
        named = is_time_name(column.name)
        if len(set(column.sample())) < 2:
            continue
        if not is_numeric(column) and (named or position == 0):
            return [
                f"Column {quote(column.name)} could not be read as times, so the order of the "
                "rows was not checked: the first is taken as the oldest."
            ]
        if named and len(columns) > 1:
            return [
                f"Column {quote(column.name)} does not advance steadily, so it was not taken for "
                f"the time. If it is, use {option('time', column.name)}."
            ]
    return []
