"""What to tell the user about a table's times, and which option changes the outcome."""

import re

import numpy as np

from pfengine.data.cells import Column, WarningNote, as_text, is_missing, listed, shown
from pfengine.data.numbers import is_numeric
from pfengine.data.time_encodings import may_be_weeks
from pfengine.data.time_names import field_named, is_time_name
from pfengine.data.timeline import Timeline, no_time
from pfengine.data.trends import always_falls, counts_within_years, distinct_rows, leading_numbers
from pfengine.data.wording import option

_UNEVEN = 1.5  # lets months and quarters of unequal length pass
_LONG_PAUSE = 10  # median steps; a weekend in daily data is 3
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


def time_remedy(times: np.ndarray, timeline: Timeline, columns: list[Column]) -> str:
    """Return what to do about times that repeat or are out of order."""
    assert timeline.main is not None
    if (times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all():
        return ""
    ignore = option("time", "none")
    if key := _series_key(times, timeline, columns):
        return (
            f"The table holds one series for each {_choice_of_series(key)}, "
            f"or take every row as a step with {ignore}."
        )
    if finer := _finer_part(timeline, columns):
        return (
            f"If {shown(finer.name)} is the month, week or day within the year, use "
            f"{option('time', [timeline.main.name, finer.name])}. "
            f"Otherwise take the rows as they come with {ignore}."
        )
    if 2 * len(np.unique(times)) <= len(times) and not timeline.parts.keys() & {"hour", "clock"}:
        ignore += f". If other columns refine the time, name them all with {option('time')}"
    if (times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all():
        keep_both = option("time", timeline.main.name)
        remedy = f"Keep such rows as steps with dt = 0 by {keep_both}"
    else:
        remedy = "Sort the rows by time"
    return (
        f"{remedy}, pick one of several series with {option('where')}, "
        f"or take the rows as they come with {ignore}."
    )


def _finer_part(timeline: Timeline, columns: list[Column]) -> Column | None:
    """Return a column of unknown name that could count the days or weeks of repeated years."""
    if timeline.parts or not timeline.main or field_named(timeline.main.name) != "year":
        return None
    for column in filter(is_numeric, columns):
        whole = not (leading_numbers(column) % 1).any()
        tells_rows_apart = distinct_rows([timeline.main, column]) == len(column.cells)
        if whole and tells_rows_apart and counts_within_years(column, timeline.main):
            return column
    return None


def _choice_of_series(key: Column) -> str:
    names = list(dict.fromkeys(as_text(cell) for cell in key.cells if not is_missing(cell)))
    example = option("where", {key.name: names[0]} if names else None)
    return f"{shown(key.name)}: {listed(names)}. Choose one, as in {example}"


def _has_few_values(column: Column) -> bool:
    """Return whether a column could label several series of two or more rows."""
    return 2 <= len(set(column.cells)) <= len(column.cells) / 2


def _names_subject(column: Column) -> bool:
    return _SUBJECT.fullmatch(column.name.casefold()) is not None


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
