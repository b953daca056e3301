"""What to tell the user about a table's times, and which option changes the outcome."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from pfengine.data.cells import Column, WarningNote, as_text, is_missing, listed, shown
from pfengine.data.numbers import is_numeric
from pfengine.data.time_encodings import may_be_weeks
from pfengine.data.time_names import is_time_name
from pfengine.data.timeline import Timeline, no_time, often_repeats
from pfengine.data.trends import MANY_ROWS, always_falls, distinct_rows, leading_numbers
from pfengine.data.wording import option
from pfengine.errors import InputError

TimeReader = Callable[[list[Column]], np.ndarray]

_UNEVEN = 1.5  # lets months and quarters of unequal length pass
_LONG_PAUSE = 10  # median steps; a weekend in daily data is 3
_MOST_FINER_COLUMNS = 3  # an hour, a minute and a second
_MOST_TRIED_COLUMNS = 6  # each trial reads every row, and time columns stand near the left
# Names for the thing that a series follows, as in `individual.local.identifier` or `Station ID`.
_SUBJECT = re.compile(
    r"id|identifier|(individual|animal|tag|subject|patient|participant|station|site|track|trip"
    r"|device|robot|vehicle|vessel|mmsi|ticker|symbol|country|region|city|entity|series)"
    r"[ _.-]?(local[ _.-])?(id|identifier|name|code|no)?"
)
_ANY_IDENTIFIER = re.compile(r".+[ _.-](id|identifier)")


def _steps(times: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(times.astype(np.float64).clip(-1e300, 1e300)))


def spacing_notes(times: np.ndarray, main: Column, keep: list[int]) -> list[str]:
    """Return a note on repeated or uneven times. Refuse holes that are all at empty rows."""
    steps = _steps(times)
    if (same := steps == 0).any():
        return [
            f"{main.place(keep[int(same.argmax()) + 1])} repeats a time. Such rows are steps with "
            f"dt = 0; if they belong to several series, {option('where')} picks one."
        ]
    if not len(steps) or not (long := steps > _UNEVEN * steps.min()).any():
        return []
    if (np.diff(keep) > 1)[long].all():
        raise no_time(main, keep[int(long.argmax())] + 1)
    return ["The times are unevenly spaced. Each row is one step, and dt gives its length."]


def doubt_notes(timeline: Timeline, weeks: str | None) -> list[str]:
    """Return notes on what was guessed about the time column, with the option that overrules it."""
    assert timeline.main is not None
    name, notes = shown(timeline.main.name), []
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
    """Return whether rows that share a time are events in one tick, and not several series."""
    if not (times[1:] == times[:-1]).any() or not timeline.stamps_events:
        return False
    rows_per_time = np.unique(times, return_counts=True)[1]
    # Several series on one clock give nearly every time the same number of rows.
    in_step = (rows_per_time == rows_per_time.max()).mean() >= 0.75
    return not in_step and _series_key(times, timeline, columns) is None


def time_remedy(
    times: np.ndarray, timeline: Timeline, columns: list[Column], read_times: TimeReader
) -> str:
    """Return advice on times that repeat or are out of order.

    `read_times` gives the times that a value of the `time` option would give.
    """
    assert timeline.main is not None
    ignore = option("time", "none")
    if key := _series_key(times, timeline, columns):
        return (
            f"The table holds one series for each {_choice_of_series(key)}, "
            f"or take every row as a step with {ignore}."
        )
    mostly_repeats = 2 * len(np.unique(times)) <= len(times)
    if finer := _finer_columns(timeline, columns, read_times):
        names = [column.name for column in (*timeline.columns, *finer)]
        return (
            f"If the time continues in {listed(column.name for column in finer)}, use "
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
    """Return neighbouring columns that, added to the time columns, put the rows in strict order.

    The list is empty if there are none, or if so few times repeat that any column might do.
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


def _choice_of_series(key: Column) -> str:
    names = list(dict.fromkeys(as_text(cell) for cell in key.cells if not is_missing(cell)))
    example = option("where", {key.name: names[0]} if names else None)
    return f"{shown(key.name)}: {listed(names)}. Choose one, as in {example}"


def _has_few_values(column: Column) -> bool:
    """Return whether a column could label several series of two or more rows."""
    return 2 <= len(set(column.cells)) <= len(column.cells) / 2


def _names_subject(column: Column) -> bool:
    """Return whether a column is named like `id` or `station`, and its values look like labels."""
    if not _SUBJECT.fullmatch(column.name.casefold()):
        return False
    rows_per_value = Counter(column.cells).values()
    singles = sum(count == 1 for count in rows_per_value)
    changes = sum(before != after for before, after in pairwise(column.cells))
    # A measurement has many values that occur once, or fractions that come and go.
    fluctuates = (leading_numbers(column) % 1).any() and changes >= len(rows_per_value)
    return 2 * singles <= len(rows_per_value) and not fluctuates


def _series_key(times: np.ndarray, timeline: Timeline, columns: list[Column]) -> Column | None:
    """Return the column that best tells apart the rows of one time, or names their subject."""
    others = [c for c in columns if all(c is not own for own in timeline.columns)]
    keys = list(filter(_has_few_values, others)) if len(others) > 1 else []
    subject = next(filter(_names_subject, keys), None)
    if 4 * len(np.unique(times)) > 3 * len(times):  # too few repeats to go by
        return subject

    def told_apart(column: Column) -> int:
        return distinct_rows([column, *timeline.columns])

    words = max((c for c in keys if not is_numeric(c)), key=told_apart, default=None)
    if words and told_apart(words) >= 1.5 * distinct_rows(timeline.columns):
        return words
    # A number may be a measurement, so it has to tell every row apart.
    return next((c for c in keys if told_apart(c) == len(c.cells)), subject)


def several_series_notes(times: np.ndarray, columns: list[Column]) -> list[str]:
    """Return a warning if times that are in order seem to join several series.

    `columns` have one cell for each time.
    """
    steps = _steps(times)
    for key in filter(_has_few_values, columns):
        if any(map(is_missing, key.cells)):
            continue
        changes = np.array([a != b for a, b in zip(key.cells, key.cells[1:], strict=False)])
        in_blocks = changes.sum() == distinct_rows([key]) - 1
        identifier = _ANY_IDENTIFIER.fullmatch(key.name.casefold())
        paused = (steps[changes] > _LONG_PAUSE * np.median(steps)).all()
        # Text with digits, such as a season or a date, more likely names a period.
        word = not is_numeric(key) and not re.match(r"\d", as_text(key.cells[0]))
        if _names_subject(key) or (in_blocks and (identifier or (paused and word))):
            return [
                WarningNote(
                    "All rows were read as one series, but there may be one for each "
                    f"{_choice_of_series(key)}."
                )
            ]
    return []


def ignored_time_notes(times: np.ndarray, main: Column) -> list[str]:
    """Return a warning if the times that the user chose to ignore mostly fall."""
    if (times[1:] < times[:-1]).sum() <= (times[1:] > times[:-1]).sum():
        return []
    return [
        WarningNote(
            f"The times in {shown(main.name)} fall, so the rows run from the newest to the oldest. "
            f"To put the oldest first, use {option('time', main.name)}."
        )
    ]


def unread_time_notes(columns: list[Column]) -> list[str]:
    """Return a note on a column that was not read as times, and might run backwards unseen."""
    if len(columns) > 1 and always_falls(leading_numbers(columns[0])):
        return [
            WarningNote(
                "The first column or index falls in every row, and the first row is taken as the "
                f"oldest. If it tells the time, use {option('time', columns[0].name)}."
            )
        ]
    first = leading_numbers(columns[0])
    counts_rows = (np.diff(first) == 1).all()
    if len(columns) > 1 and len(first) >= MANY_ROWS and always_falls(-first) and not counts_rows:
        return [
            f"Column {shown(columns[0].name)} rises in every row, but was not taken for the time. "
            f"If it is the time, use {option('time', columns[0].name)}."
        ]
    for position, column in enumerate(columns):
        named = is_time_name(column.name)
        if len(set(column.sample())) < 2:
            continue
        if not is_numeric(column) and (named or position == 0):
            return [
                f"Column {shown(column.name)} could not be read as times, so the order of the "
                "rows was not checked: the first is taken as the oldest."
            ]
        if named and len(columns) > 1:
            return [
                f"Column {shown(column.name)} does not advance steadily, so it was not taken for "
                f"the time. If it is, use {option('time', column.name)}."
            ]
    return []
