"""Choose a table's time columns, by the evidence that each time encoding reports."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pfengine.data.cells import Column, is_missing, quote_all
from pfengine.data.date_order import DateOrder
from pfengine.data.dates import has_time_of_day, holds_dotted_times
from pfengine.data.numbers import NumberStyle, is_numeric
from pfengine.data.option_text import option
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
    mostly_increases,
    mostly_monotonic,
)
from pfengine.errors import InputError

_ROW_LABEL_NAMES = {"index", "idx", "id", "row", "rownames", "obs", "no", "nr", "n", "i", "k", "#"}
_IDENTIFIER = re.compile(r".+[ _.-](id|identifier|no|nr|code)")
_CALENDAR_FIELDS = ("year", "quarter", "month", "week", "day_of_year", "day")
_CLOCK_FIELDS = (*SECONDS_IN, "clock")
_EVIDENCE_OF_STEPS = (Evidence.CLOCK, Evidence.NAME, Evidence.FIRST_COLUMN)


@dataclass(frozen=True)
class Timeline:
    """The columns that give a table's times, and the format in which they are written.

    `main` is the principal time column, such as the date or the year, or None if there are no
    times. `parts` holds columns that refine it, such as the month or the hour. `unobserved` lists
    other columns, such as row numbers, that are not observations by default.
    """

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
        """Whether the time column was chosen only for how steadily its numbers advance.

        It is false if the column's name is empty or suggests time.
        """
        named = self.main is None or has_time_word(self.main.name) or is_unnamed(self.main)
        return self.evidence in _EVIDENCE_OF_STEPS and not named

    @property
    def is_event_clock(self) -> bool:
        """Whether the times are numeric timestamps, such as Unix time, that events may share."""
        if self.main is None or self.encoding is not NUMBERS:
            return False
        unix = is_unix_time(self.main, leading_numbers(self.main))
        return unix or self.evidence is Evidence.CLOCK

    def excludes(self, column: Column) -> bool:
        """Return whether a column is left out of the default observations.

        That holds for the time columns, and for those in `unobserved`, such as row numbers.
        """
        return any(column is own for own in (*self.columns, *self.unobserved))

    def read(
        self,
        keep: list[int],
        style: NumberStyle,
        date_order: DateOrder | None,
        weeks: str | None,
        notes: list[str],
    ) -> np.ndarray:
        """Return the times of the rows with indices `keep`, as numbers or datetime64.

        `style` parses numbers. `date_order` and the week calendar `weeks` are the user's choices,
        or None to guess them. Guesses are appended to `notes`.
        """
        assert self.main is not None
        main = _require_complete(self.main.take(keep))
        parts = {name: _require_complete(column.take(keep)) for name, column in self.parts.items()}
        given = TimeColumns(main, parts, style, date_order, weeks, notes)
        times = self.encoding.read(given)
        return with_time_of_day(times, given) if self.encoding.dated else times


def missing_time_error(column: Column, index: int) -> InputError:
    """Return the error for a row whose time is missing."""
    leave_out = option("skip", column.rows[index])
    return column.cell_error(index, f"gives no time for this row. Fill it in, or use {leave_out}.")


def _require_complete(column: Column) -> Column:
    """Return a time column unchanged, or raise InputError if any cell is missing."""
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise missing_time_error(column, index)
    return column


def _recognise(column: Column, context: Context) -> Timeline:
    """Return a `Timeline` that says how a column would be read if it were the time column.

    It holds the first format in `ENCODINGS` that fits, such as dates or week labels, and the
    strength of the evidence that this column gives the times.
    """
    for encoding in ENCODINGS:
        if all(name in context.fields for name in encoding.parts):
            evidence = encoding.recognise(column, context)
            if evidence is not None:
                parts = {name: context.fields[name] for name in encoding.parts}
                return Timeline(column, encoding, evidence, parts)
    raise AssertionError("NUMBERS recognises every column")


def find_timeline(columns: list[Column], numeric: list[Column], weeks: str | None) -> Timeline:
    """Return a `Timeline` for the column most likely to hold the times, or an empty one.

    In a tie, the leftmost column wins. `numeric` holds those of `columns` that contain numbers, and
    `weeks` is the user's week calendar, such as "iso", or None.
    """
    row_labels = []
    if len(numeric) > 1 and columns[0] is numeric[0] and _is_row_index(numeric[0]):
        row_labels, numeric = numeric[:1], numeric[1:]
    context = Context(numeric, _date_fields(columns, numeric), weeks)
    candidates = [
        _with_time_of_day_columns(_recognise(c, context), columns, context) for c in columns
    ]
    candidates.sort(key=lambda candidate: candidate.evidence, reverse=True)
    timeline = candidates[0]
    if timeline.evidence is Evidence.NONE:
        timeline = Timeline()
    elif timeline.encoding is TIMES_OF_DAY:
        timeline = next(filter(_spans_days, candidates), timeline)
    elif timeline.main is not None and holds_dotted_times(timeline.main):
        dated = (each for each in candidates if each.parts.get("clock") is timeline.main)
        timeline = next(dated, timeline)
    if timeline.main is not None and often_repeats(timeline.columns):
        timeline = _finest_timeline(timeline, candidates, context)
    timeline = replace(timeline, unobserved=[*timeline.unobserved, *row_labels])
    return _with_redundant_columns(timeline, columns[0], context)


def _date_fields(columns: list[Column], numeric: list[Column]) -> dict[str, Column]:
    """Return a mapping from date or time fields, such as "month", to the columns so named.

    A column whose values suggest a measurement, such as rainfall under `mm`, is left out. `numeric`
    holds those of `columns` that contain numbers.
    """
    fields = find_fields(columns)
    year = fields.get("year")
    one_row_a_year = year is not None and distinct_rows([year]) == len(year.cells)
    others = [column for column in numeric if all(column is not own for own in fields.values())]

    def is_field(name: str, column: Column) -> bool:
        """Return whether a column named like a date field also holds values that fit one."""
        if name in ("week", "day_of_year"):  # the day on which cherries flower is an observation
            return bool(others) and not one_row_a_year and counts_within_years(column, year)
        if field_named(column.name) is None:  # a short name, as in `year,mm` for rainfall
            return bool(others) and not one_row_a_year and not (leading_numbers(column) % 1).any()
        return name in ("quarter", "month", "day") or is_numeric(column)

    return {name: column for name, column in fields.items() if is_field(name, column)}


def _holds_clock_times(column: Column) -> bool:
    """Return whether a column beside a date holds times of day, such as 18:00 or 18.00.00."""
    return holds_times_of_day(column) or holds_dotted_times(column)


def _with_time_of_day_columns(
    timeline: Timeline, columns: list[Column], context: Context
) -> Timeline:
    """Return `timeline` extended by the table's time-of-day or hour, minute and second columns.

    It is returned unchanged if it does not hold dates, or if no such column refines them.
    """
    if not timeline.encoding.dated:
        return timeline
    assert timeline.main is not None
    if any(map(has_time_of_day, timeline.main.sample())) and not often_repeats([timeline.main]):
        return timeline  # the other columns only restate its time of day
    others = [column for column in columns if column is not timeline.main]
    if clock := next(filter(_holds_clock_times, others), None):
        return replace(timeline, parts=timeline.parts | {"clock": clock})
    clock_parts = {name: context.fields[name] for name in SECONDS_IN if name in context.fields}
    # Beside dates that never repeat, an hour with no minute may be a measurement.
    needed = len(clock_parts) > 1 or (clock_parts and _has_repeats(timeline.columns))
    refined = replace(timeline, parts=timeline.parts | clock_parts)
    leaves_observations = not all(map(refined.excludes, context.numeric))
    return refined if _has_days(timeline) and needed and leaves_observations else timeline


def _has_days(timeline: Timeline) -> bool:
    """Return whether a timeline gives dates to the day, and not only to the month or week."""
    fields = timeline.parts.keys() - {"clock"}
    return timeline.encoding.dated and (not fields or bool(fields & {"day", "day_of_year"}))


def _spans_days(timeline: Timeline) -> bool:
    """Return whether a candidate's time columns give dates on more than one calendar day.

    The result is false if the evidence that they are times is below `Evidence.FIRST_COLUMN`.
    """
    if not _has_days(timeline) or timeline.evidence < Evidence.FIRST_COLUMN:
        return False
    return distinct_rows([c for c in timeline.columns if c is not timeline.parts.get("clock")]) > 1


def _has_repeats(columns: list[Column]) -> bool:
    """Return whether any two rows have the same values in all these columns."""
    return distinct_rows(columns) < len(columns[0].cells)


def often_repeats(columns: list[Column]) -> bool:
    """Return whether a third or more of the rows repeat an earlier row in these columns."""
    return 3 * distinct_rows(columns) <= 2 * len(columns[0].cells)


def _finest_timeline(coarse: Timeline, candidates: list[Timeline], context: Context) -> Timeline:
    """Return the choice of time columns that gives the most distinct times.

    `coarse` is the current choice, whose times often repeat, and it wins a tie. Only those
    `candidates` compete that are evidently times, such as dates or rising timestamps.
    """

    def is_clock(column: Column | None) -> bool:
        """Return whether a numeric column mostly rises, and is Unix time or named for time."""
        if column is None or not context.is_numeric(column):
            return False
        numbers = leading_numbers(column)
        return mostly_increases(numbers) and (
            has_time_word(column.name) or is_unix_time(column, numbers)
        )

    clocks = [each for each in candidates if is_clock(each.main)]
    self_evident = (Evidence.DATES, Evidence.DATE_NAME, Evidence.LABELS)
    others = [each for each in candidates if each.evidence in self_evident]
    finest = max([coarse, *others, *clocks], key=lambda each: distinct_rows(each.columns))
    if finest is coarse:
        return coarse
    replaced = [column for each in (coarse, *clocks) for column in each.columns]
    return replace(finest, unobserved=replaced)


def _with_redundant_columns(timeline: Timeline, first: Column, context: Context) -> Timeline:
    """Return `timeline` with more columns excluded from the default observations.

    These are columns that restate the date, constant IDs, and the table's `first` column if it only
    counts rows or dates. Columns are not excluded if that would leave nothing to observe.
    """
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
        if not all(map(extended.excludes, context.numeric)):
            timeline = extended
    return timeline


def _is_constant_identifier(column: Column) -> bool:
    """Return whether a column is named like `station_id` and has the same value in every row."""
    named = _IDENTIFIER.fullmatch(plain_name(column.name))
    return bool(named) and len(column.cells) > 2 and distinct_rows([column]) == 1


def _is_row_index(column: Column) -> bool:
    """Return whether a numeric column seems to hold mere row labels, and not times or data.

    It must hold integers, and either count up by 1 under a name such as `index`, or be unnamed and
    not look like years or dates.
    """
    numbers = leading_numbers(column)
    if (numbers % 1).any() or column.holds_durations:
        return False
    if is_unnamed(column):
        dated = counts_rows_or_dates(column) or (
            is_compact_date(column) and mostly_monotonic(numbers)
        )
        return not (len(numbers) and numbers.min() >= 1500 and dated)
    return plain_name(column.name) in _ROW_LABEL_NAMES and bool((np.diff(numbers) == 1).all())


def named_timeline(named: list[Column], guess: Timeline, weeks: str | None) -> Timeline:
    """Return a `Timeline` that reads the times from the columns `named` in the `time` option.

    `guess` holds the automatically detected time columns, which usually remain excluded from the
    observations. `weeks` is the user's week calendar, such as "iso", or None.
    """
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
            f"{quote_all(column.name for column in named)} do not make one time. Give "
            f"{option('time')} a year and then a month and day, a quarter, a week or a day of "
            "the year; a month and day; or a date. A time of day, or an hour, minute and second, "
            "may follow."
        )
    return replace(timeline, evidence=Evidence.NONE, unobserved=unobserved)


def _combined_timeline(named: list[Column], weeks: str | None) -> Timeline | None:
    """Return a `Timeline` that reads one time from all the `named` columns, or None if none can.

    An example is a year, a month and a day. `weeks` is the user's week calendar, or None.
    """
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
    """Return a `Timeline` for time columns that give a date without a year, or else None.

    The columns `named` by the user must be a month and a day, or a day of the year. Columns for the
    time of day may follow.
    """
    fields = _named_fields(named, after_date=False, weeks=None)
    date = ("month", "day") if "month" in fields else ("day_of_year",)
    parts = {name: fields[name] for name in (*date, *_CLOCK_FIELDS) if name in fields}
    starts_with_date = field_named(named[0].name) in ("month", "day", "day_of_year")
    if starts_with_date and parts.keys() >= set(date) and len(parts) == len(named):
        return Timeline(named[0], DAYS_WITHOUT_YEAR, parts=parts)
    return None


def _named_fields(parts: list[Column], after_date: bool, weeks: str | None) -> dict[str, Column]:
    """Return a mapping from date or time fields, such as "hour", to the user's time columns.

    The columns `parts` are assigned by name, or else by their order and range. `after_date` says
    that they follow a full date, and so can only give the time of day. If the user gave a week
    calendar `weeks`, an unrecognised first column is taken for the week.
    """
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
    return {"clock" if _holds_clock_times(column) else name: column for name, column in pairs}
