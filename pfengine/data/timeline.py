"""Choose the columns that tell the time, by the evidence that their encodings report."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pfengine.data.cells import Column, is_missing, listed
from pfengine.data.date_order import DateOrder
from pfengine.data.dates import has_time_of_day
from pfengine.data.numbers import NumberStyle, is_numeric
from pfengine.data.time_encodings import (
    DAYS_WITHOUT_YEAR,
    ENCODINGS,
    NUMBERS,
    TIMES_OF_DAY,
    Context,
    Encoding,
    Evidence,
    counts_rows_or_dates,
    holds_times_of_day,
    is_compact_date,
    is_unix_time,
    is_unnamed,
)
from pfengine.data.time_names import field_named, find_fields, has_time_word, plain_name
from pfengine.data.times import SECONDS_IN, TimeColumns, with_time_of_day
from pfengine.data.trends import (
    counts_within_years,
    distinct_rows,
    leading_numbers,
    rises,
    runs_one_way,
)
from pfengine.data.wording import option
from pfengine.errors import InputError

_ROW_LABEL_NAMES = {"index", "idx", "id", "row", "rownames", "obs", "no", "nr", "n", "i", "k", "#"}
_IDENTIFIER = re.compile(r".+[ _.-](id|identifier|no|nr|code)")
_CALENDAR_FIELDS = ("year", "quarter", "month", "week", "day_of_year", "day")
_CLOCK_FIELDS = (*SECONDS_IN, "clock")
_EVIDENCE_OF_STEPS = (Evidence.CLOCK, Evidence.NAME, Evidence.FIRST_COLUMN)


@dataclass(frozen=True)
class Timeline:
    """The columns that are not observations. `main` gives the times and `parts` refine them."""

    main: Column | None = None
    encoding: Encoding = NUMBERS
    evidence: Evidence = Evidence.NONE
    parts: dict[str, Column] = field(default_factory=dict)
    unobserved: list[Column] = field(default_factory=list)  # row labels and other forms of the time

    @property
    def columns(self) -> list[Column]:
        """The columns from which the times are read."""
        if self.main is None:
            return []
        return [self.main, *(part for part in self.parts.values() if part is not self.main)]

    @property
    def is_guess(self) -> bool:
        """Whether only the way its numbers advance suggests that `main` tells the time."""
        named = self.main is None or has_time_word(self.main.name) or is_unnamed(self.main)
        return self.evidence in _EVIDENCE_OF_STEPS and not named

    @property
    def stamps_events(self) -> bool:
        """Whether `main` is a logger's clock, in one tick of which several events may fall."""
        if self.main is None or self.encoding is not NUMBERS:
            return False
        unix = is_unix_time(self.main, leading_numbers(self.main))
        return unix or self.evidence is Evidence.CLOCK

    def claims(self, column: Column) -> bool:
        return any(column is own for own in (*self.columns, *self.unobserved))

    def read(
        self,
        keep: list[int],
        style: NumberStyle,
        date_order: DateOrder | None,
        weeks: str | None,
        notes: list[str],
    ) -> np.ndarray:
        """Return the times of the rows with these indices."""
        assert self.main is not None
        main = _without_gaps(self.main.take(keep))
        parts = {name: _without_gaps(column.take(keep)) for name, column in self.parts.items()}
        given = TimeColumns(main, parts, style, date_order, weeks, notes)
        times = self.encoding.read(given)
        return with_time_of_day(times, given) if self.encoding.dated else times


def no_time(column: Column, index: int) -> InputError:
    """Return the error for a row whose time is missing."""
    leave_out = option("skip", column.rows[index])
    return column.refuse(index, f"gives no time for this row. Fill it in, or use {leave_out}.")


def _without_gaps(column: Column) -> Column:
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise no_time(column, index)
    return column


def _recognise(column: Column, context: Context) -> Timeline:
    """Return the timeline that the column would give, in the first encoding that knows it."""
    for encoding in ENCODINGS:
        if all(name in context.fields for name in encoding.parts):
            evidence = encoding.recognise(column, context)
            if evidence is not None:
                parts = {name: context.fields[name] for name in encoding.parts}
                return Timeline(column, encoding, evidence, parts)
    raise AssertionError("NUMBERS recognises every column")


def find_timeline(columns: list[Column], numeric: list[Column], weeks: str | None) -> Timeline:
    """Return the best-supported timeline. Among equals, the leftmost column wins."""
    row_labels = []
    if len(numeric) > 1 and columns[0] is numeric[0] and _labels_rows(numeric[0]):
        row_labels, numeric = numeric[:1], numeric[1:]
    context = Context(numeric, _date_fields(columns, numeric), weeks)
    candidates = [_with_clock(_recognise(c, context), columns, context) for c in columns]
    candidates.sort(key=lambda candidate: candidate.evidence, reverse=True)
    timeline = candidates[0]
    if timeline.evidence is Evidence.NONE:
        timeline = Timeline()
    elif timeline.encoding is TIMES_OF_DAY:
        timeline = next(filter(_spans_days, candidates), timeline)
    if timeline.main is not None and often_repeats(timeline.columns):
        timeline = _finest(timeline, candidates, context)
    timeline = replace(timeline, unobserved=[*timeline.unobserved, *row_labels])
    return _with_redundant_columns(timeline, columns[0], context)


def _date_fields(columns: list[Column], numeric: list[Column]) -> dict[str, Column]:
    """Return the columns named as parts of a date, apart from those that measure something."""
    fields = find_fields(columns)
    year = fields.get("year")
    one_row_a_year = year is not None and distinct_rows([year]) == len(year.cells)
    others = [column for column in numeric if all(column is not own for own in fields.values())]

    def is_field(name: str, column: Column) -> bool:
        if name in ("week", "day_of_year"):  # the day on which cherries flower is an observation
            return bool(others) and not one_row_a_year and counts_within_years(column, year)
        if field_named(column.name) is None:  # a short name, as in `year,mm` for rainfall
            return bool(others) and not one_row_a_year and not (leading_numbers(column) % 1).any()
        return name in ("quarter", "month", "day") or is_numeric(column)

    return {name: column for name, column in fields.items() if is_field(name, column)}


def _with_clock(timeline: Timeline, columns: list[Column], context: Context) -> Timeline:
    """Return a timeline of dates with the table's time of day, or else its hours if needed."""
    if not timeline.encoding.dated:
        return timeline
    assert timeline.main is not None
    if any(map(has_time_of_day, timeline.main.sample())) and not often_repeats([timeline.main]):
        return timeline  # the other columns only restate its time of day
    if clock := next(filter(holds_times_of_day, columns), None):
        return replace(timeline, parts=timeline.parts | {"clock": clock})
    clock_parts = {name: context.fields[name] for name in SECONDS_IN if name in context.fields}
    # Beside dates that never repeat, an hour with no minute may be a measurement.
    needed = len(clock_parts) > 1 or (clock_parts and _repeats(timeline.columns))
    refined = replace(timeline, parts=timeline.parts | clock_parts)
    leaves_observations = not all(map(refined.claims, context.numeric))
    return refined if _has_days(timeline) and needed and leaves_observations else timeline


def _has_days(timeline: Timeline) -> bool:
    """Return whether a timeline gives dates, and its parts do not stop at the month or week."""
    fields = timeline.parts.keys() - {"clock"}
    return timeline.encoding.dated and (not fields or bool(fields & {"day", "day_of_year"}))


def _spans_days(timeline: Timeline) -> bool:
    """Return whether a timeline has dates that change, which a time of day alone would miss."""
    if not _has_days(timeline) or timeline.evidence < Evidence.FIRST_COLUMN:
        return False
    return distinct_rows([c for c in timeline.columns if c is not timeline.parts.get("clock")]) > 1


def _repeats(columns: list[Column]) -> bool:
    return distinct_rows(columns) < len(columns[0].cells)


def often_repeats(columns: list[Column]) -> bool:
    """Return whether a third or more of the rows repeat an earlier one."""
    return 3 * distinct_rows(columns) <= 2 * len(columns[0].cells)


def _finest(coarse: Timeline, candidates: list[Timeline], context: Context) -> Timeline:
    """Return the timeline that tells the most rows apart. Row numbers are no candidates."""

    def is_clock(column: Column | None) -> bool:
        if column is None or not context.is_numeric(column):
            return False
        numbers = leading_numbers(column)
        return rises(numbers) and (has_time_word(column.name) or is_unix_time(column, numbers))

    clocks = [each for each in candidates if is_clock(each.main)]
    self_evident = (Evidence.DATES, Evidence.DATE_NAME, Evidence.LABELS)
    others = [each for each in candidates if each.evidence in self_evident]
    finest = max([coarse, *others, *clocks], key=lambda each: distinct_rows(each.columns))
    if finest is coarse:
        return coarse
    replaced = [column for each in (coarse, *clocks) for column in each.columns]
    return replace(finest, unobserved=replaced)


def _with_redundant_columns(timeline: Timeline, first: Column, context: Context) -> Timeline:
    """Add the columns that restate the time or name the source, unless no others are left."""
    groups = []
    if timeline.encoding is not NUMBERS or timeline.evidence is Evidence.YEAR_NAME:
        fields = [context.fields[name] for name in _CALENDAR_FIELDS if name in context.fields]
        others = [c for c in context.numeric if field_named(c.name) in ("quarter", "month", "day")]
        groups.append([*fields, *others])
        groups.append([c for c in context.numeric if has_time_word(c.name) and is_compact_date(c)])
    in_text = timeline.main is not None and not context.is_numeric(timeline.main)
    if in_text and context.is_numeric(first) and counts_rows_or_dates(first):
        groups.append([first])
    groups.append(list(filter(_is_constant_identifier, context.numeric)))
    for group in groups:
        extended = replace(timeline, unobserved=[*timeline.unobserved, *group])
        if not all(map(extended.claims, context.numeric)):
            timeline = extended
    return timeline


def _is_constant_identifier(column: Column) -> bool:
    """Return whether a column is like a station's number, the same in every row."""
    named = _IDENTIFIER.fullmatch(plain_name(column.name))
    return bool(named) and len(column.cells) > 2 and distinct_rows([column]) == 1


def _labels_rows(column: Column) -> bool:
    """Return whether a column only numbers the rows. It says nothing of their order in time."""
    numbers = leading_numbers(column)
    if (numbers % 1).any() or column.holds_durations:
        return False
    if is_unnamed(column):
        dated = counts_rows_or_dates(column) or (is_compact_date(column) and runs_one_way(numbers))
        return not (len(numbers) and numbers.min() >= 1500 and dated)
    return plain_name(column.name) in _ROW_LABEL_NAMES and bool((np.diff(numbers) == 1).all())


def named_timeline(named: list[Column], guess: Timeline, weeks: str | None) -> Timeline:
    """Return the user's choice: no column, one, or several from the year or the date down."""
    unobserved = [*guess.unobserved, *guess.columns]
    if not named:
        return Timeline(unobserved=unobserved)
    main, *rest = named
    if main is guess.main and not rest:
        return replace(guess, evidence=Evidence.NONE)
    if guess.main is not None and not has_time_word(guess.main.name) and not guess.parts:
        unobserved = guess.unobserved  # it may be a measurement
    timeline = _combined_timeline(named, weeks)
    if timeline is None:
        raise InputError(
            f"{listed(column.name for column in named)} do not make one time. Give "
            f"{option('time')} a year and then a month and day, a quarter, a week or a day of "
            "the year; a month and day; or a date. A time of day, or an hour, minute and second, "
            "may follow."
        )
    return replace(timeline, evidence=Evidence.NONE, unobserved=unobserved)


def _combined_timeline(named: list[Column], weeks: str | None) -> Timeline | None:
    """Return the timeline that uses all these columns, or None if they do not form one time."""
    main, *rest = named
    numeric = list(filter(is_numeric, named))
    timeline = _recognise(main, Context(numeric, {}, weeks))
    if not rest:
        return timeline
    if timeline.encoding is NUMBERS and field_named(main.name) not in (None, "year"):
        return _timeline_without_year(named)
    fields = _named_fields(rest, timeline.encoding.dated, weeks)
    if timeline.encoding is NUMBERS:
        fields["year"] = main
    timeline = _recognise(main, Context(numeric, fields, weeks))
    clock = {name: fields[name] for name in _CLOCK_FIELDS if name in fields}
    timeline = replace(timeline, parts=timeline.parts | clock)
    return timeline if timeline.encoding.dated and len(timeline.columns) == len(named) else None


def _timeline_without_year(named: list[Column]) -> Timeline | None:
    """Return the timeline of a month and day, or a day of the year, with any time of day."""
    fields = _named_fields(named, after_date=False, weeks=None)
    date = ("month", "day") if "month" in fields else ("day_of_year",)
    parts = {name: fields[name] for name in (*date, *_CLOCK_FIELDS) if name in fields}
    starts_with_date = field_named(named[0].name) in ("month", "day", "day_of_year")
    if starts_with_date and parts.keys() >= set(date) and len(parts) == len(named):
        return Timeline(named[0], DAYS_WITHOUT_YEAR, parts=parts)
    return None


def _named_fields(parts: list[Column], after_date: bool, weeks: str | None) -> dict[str, Column]:
    """Return the field of each column after the first: by name, or else by order and range."""
    fields = find_fields(parts)
    if all(field_named(column.name) for column in parts) and "year" not in fields:
        return fields
    order = [*SECONDS_IN]
    if not after_date:
        named = next((name for name, column in fields.items() if column is parts[0]), None)
        largest = leading_numbers(parts[0]).max(initial=0)
        if named == "week" or (named is None and (weeks or 12 < largest <= 53)):
            order = ["week"]
        elif named in ("day", "day_of_year") or (named is None and largest > 53):
            order = ["day_of_year", *order]
        else:
            order = ["month", "day", *order]
    pairs = zip(order, parts, strict=False)
    return {"clock" if holds_times_of_day(column) else name: column for name, column in pairs}
