"""Recognise column names that refer to time, such as `date`, `doy` and `time_ms`."""

import re

from pfengine.data.cells import Column

DATE_NAMES = {"date", "datum", "fecha", "datetime", "timestamp"}
_TIME_NAMES = {"t", "time", "step", "period", "day", "week", "month", "quarter", "hour", "zeit"}
_TIME_WORD = re.compile(
    r"(?<![a-z])(time|stamp|millis|micros|nanos|seconds|secs|elapsed|epoch|unix)|time(stamp)?$"
)
_WEEK_WORD = re.compile(r"week(?!day|ly|s)|woche|semaine|semana|settimana|yyyyww|(\b|_|r)wk|^kw$")

# Matched against a name without its blanks and punctuation.
_CALENDAR = "(iso|epi|mmwr|cdc|calendar|epidemiological)?"
_FIELD_NAMES = {
    "year": re.compile(_CALENDAR + "(year|yr|yyyy|jahr|année|annee|año|ano|anno)"),
    "quarter": re.compile("quarter"),
    "month": re.compile("month"),
    "week": re.compile(
        _CALENDAR + "(week|wk|woche|semaine|semana|settimana)(no|nr|num|number|of(the)?year)?"
    ),
    "day_of_year": re.compile("doy|dayof(the)?year|yday|yearday|jday|julianday"),
    "day": re.compile("day"),
    "hour": re.compile("hour|hhmm"),
    "minute": re.compile("minute"),
    "second": re.compile("second"),
}
# `mm` may be rain and `hr` a heart rate, so these count only right after the next larger field.
# Each field maps to the next smaller field and that field's abbreviations.
_SHORT_NAMES = {
    "year": ("month", {"mm", "mo", "mon", "mn", "mth", "mnth", "monat", "mes", "mois"}),
    "month": ("day", {"dd", "dy", "da", "tag", "dia", "día", "jour"}),
    "day": ("hour", {"hh", "hr"}),
    "day_of_year": ("hour", {"hh", "hr"}),
    "hour": ("minute", {"mm", "mn", "mi", "min"}),
    "minute": ("second", {"ss", "sec"}),
}


def plain_name(name: str) -> str:
    """Return a column name in lower case and without its unit: `Time (s)` gives `time`."""
    return re.split(r"[(\[]", name.casefold())[0].strip(" .")


def field_named(name: str) -> str | None:
    """Return the date or time field, such as "week", that a column name spells out, or None."""
    letters = re.sub(r"[\W_]", "", plain_name(name))
    return next((field for field, form in _FIELD_NAMES.items() if form.fullmatch(letters)), None)


def is_time_name(name: str) -> bool:
    """Return whether the whole name is a word for time, such as `date`, `t` or `year`."""
    return plain_name(name) in DATE_NAMES | _TIME_NAMES or field_named(name) == "year"


def has_clock_word(name: str) -> bool:
    """Return whether a column name contains a word such as `time`, `stamp`, `millis` or `epoch`."""
    return _TIME_WORD.search(plain_name(name)) is not None


def has_time_word(name: str) -> bool:
    """Return whether a column name is a word for time, or contains one such as `elapsed`."""
    return is_time_name(name) or has_clock_word(name)


def has_week_word(name: str) -> bool:
    """Return whether a column name contains a word for week, in one of several languages."""
    return _WEEK_WORD.search(name.casefold()) is not None


def find_fields(columns: list[Column]) -> dict[str, Column]:
    """Return a mapping from each date or time field, such as "month", to its first column."""
    fields: dict[str, Column] = {}
    names = [plain_name(column.name) for column in columns]
    field = None
    for column, name, next_name in zip(columns, names, [*names[1:], ""], strict=True):
        following, short_names = _SHORT_NAMES.get(field or "", (None, set()))
        if name in short_names and next_name != "max":
            field = following
        elif name == "yy" and next_name in _SHORT_NAMES["year"][1]:
            field = "year"
        else:
            field = field_named(column.name)
        if field is not None:
            fields.setdefault(field, column)
    if "day" in fields and not fields.keys() & {"month", "quarter", "week", "day_of_year"}:
        fields["day_of_year"] = fields["day"]
    return fields
