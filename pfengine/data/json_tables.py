"""Read a table from JSON or JSON Lines: a list of values, rows or records, or named columns."""

import json
import re
from collections.abc import Iterator
from typing import Any

from pfengine.data.archives import choose
from pfengine.data.cells import Grid, ReadLimits, Row
from pfengine.data.frames import Frame, typed_column
from pfengine.errors import InputError

# A title such as [Data] or a unit such as [1/s] starts a text file.
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|(null|NaN|-?\d[\d.eE+-]*)\s*(,|\]\s*$)))')
_NO_TABLE = (
    "The file is JSON, but holds no table. That is a list of numbers, rows or records, or an "
    "object with a list for each column."
)
_LONGEST_NAME = 200


def read_json(
    text: str, sheet: str | int | None, limits: ReadLimits, notes: list[str]
) -> Frame | Grid | None:
    """Return a table from a JSON text, or None if the text is not JSON.

    If there are several tables, `sheet` selects one by key or position, and the default is the
    longest. The result is a `Frame` if the columns have names, and a `Grid` for bare lists.
    """
    if not _JSON.match(text):
        return None
    limits.check_shape(0, 0, cells=text.count(",") + text.count("["))
    try:
        tables = dict(_find_tables(_parse_json(text), "top"))
        if not tables:
            raise InputError(_NO_TABLE)
        longest = max(tables, key=lambda name: len(tables[name]))
        return _rows_to_table(tables[choose("list", list(tables), sheet, longest, notes)], limits)
    except RecursionError:
        raise InputError("The JSON is nested too deeply.") from None


def _parse_json(text: str) -> Any:
    """Return the parsed JSON value, or a list of the values in JSON Lines text."""
    decoder, values, at = json.JSONDecoder(parse_int=float), [], 0
    try:
        while found := re.compile(r"\S").search(text, at):
            value, at = decoder.raw_decode(text, found.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"The file starts as JSON, but is faulty or cut off at line {error.lineno}, "
            f"character {error.colno}."
        ) from None
    return values[0] if len(values) == 1 else values


def _find_tables(value: Any, name: str) -> Iterator[tuple[str, list[Any]]]:
    """Yield (dotted key, list of rows) for each table in a JSON value or its nested objects.

    A table is a non-empty list, or an object's lists of equal length taken as columns. `name` is
    the dotted key of `value` itself, or "top" for the whole document.
    """
    if _is_pandas_split(value):
        yield (
            name,
            [
                {"unnamed": label, **dict(zip(map(str, value["columns"]), row, strict=False))}
                for label, row in zip(value["index"], value["data"], strict=False)
            ],
        )
    elif isinstance(value, dict):
        columns = {k: v for k, v in value.items() if isinstance(v, list) and v and _is_scalar(v[0])}
        longest = max(map(len, columns.values()), default=0)
        for key in [key for key in columns if len(columns[key]) < longest]:
            yield _printable(key), [{key: cell} for cell in columns.pop(key)]
        if columns:
            rows = zip(*columns.values(), strict=True)
            yield name, [dict(zip(columns, row, strict=True)) for row in rows]
        for key, inner in value.items():
            if not (isinstance(inner, list) and inner and _is_scalar(inner[0])):
                yield from _find_tables(
                    inner, _printable(key if name == "top" else f"{name}.{key}")
                )
    elif isinstance(value, list) and value:
        if len(value) < 3 and isinstance(value[0], dict) and isinstance(value[-1], list):
            yield from _find_tables(value[-1], name)  # a web API's metadata, then its records
        else:
            yield name, value


def _is_pandas_split(value: Any) -> bool:
    """Return whether a JSON value has the layout of pandas' `to_json(orient="split")`."""
    keys = ("columns", "index", "data")
    if not (isinstance(value, dict) and all(isinstance(value.get(key), list) for key in keys)):
        return False
    return all(isinstance(row, list) for row in value["data"])


def _is_scalar(value: Any) -> bool:
    """Return whether a JSON value is a scalar, and not a list or an object."""
    return not isinstance(value, list | dict)


def _printable(text: str) -> str:
    """Return a string cut to 200 characters, with "?" for each lone Unicode surrogate."""
    return text[:_LONGEST_NAME].encode(errors="replace").decode()


def _flatten(record: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield (dotted key, scalar) for each value in a nested JSON record.

    `name` is the dotted key of `record` itself, and prefixes the keys that are yielded.
    """
    if _is_scalar(record):
        yield name or "y", _printable(record) if isinstance(record, str) else record
    else:
        for key, value in record.items() if isinstance(record, dict) else enumerate(record, 1):
            yield from _flatten(value, _printable(f"{name}.{key}" if name else str(key)))


def _rows_to_table(rows: list[Any], limits: ReadLimits) -> Frame | Grid:
    """Return the items of a JSON array as a table with one row for each item.

    Objects or scalars give a `Frame` of named columns. If every item is a list, the result is a
    `Grid` of rows, in which a header has yet to be looked for.
    """
    limits.check_shape(len(rows), 0)
    records = [dict(_flatten(row)) if row is not None else {} for row in rows]
    names = dict.fromkeys(name for record in records for name in record)
    limits.check_shape(len(rows), len(names))
    if not names:
        raise InputError(_NO_TABLE)
    columns = [typed_column(name, [record.get(name) for record in records]) for name in names]
    if not all(isinstance(row, list) for row in rows):
        return Frame(columns)
    # Bare rows may start with a header, as in a text file.
    cells = zip(*(column.cells for column in columns), strict=True)
    return Grid([Row(k, [c if c != "" else "null" for c in row]) for k, row in enumerate(cells, 1)])
