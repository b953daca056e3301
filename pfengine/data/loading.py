"""Load a series from a path, a stream, a built-in data set's name or a Python object."""

from __future__ import annotations

import os
import sys
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from pfengine.data.cells import WarningNote, quote
from pfengine.data.datasets import DATASETS
from pfengine.data.frames import Frame, array_column, as_frame
from pfengine.data.objects import checked_copy
from pfengine.data.prepare import (
    Choice,
    check_transform,
    find_positions,
    in_time_order,
    transformed,
)
from pfengine.data.reading import check_decimal, read_table, table_from_frame
from pfengine.data.rows import Marks, Rows, Where
from pfengine.data.series import Data
from pfengine.data.weeks import check_calendar
from pfengine.errors import InputError, warn_user
from pfengine.keywords import checks_keywords

# A file on the user's own disk needs only a guard against running out of memory.
_LOCAL_BYTES, _LOCAL_ROWS = 1_000_000_000, 20_000_000


class DataWarning(UserWarning):
    """Warns that loaded data may be in an unexpected order, misdated, or several series in one."""


def as_data(values: object) -> Data:
    """Make a checked copy of observations that are already in Python.

    Parameters
    ----------
    values : Data, list, array, or a table of pandas, polars, xarray or Arrow
        One row a step. `None`, NaN and masked entries are missing.

    Returns
    -------
    Data
        It shares no memory with `values`.

    Examples
    --------
    >>> as_data([1, None, 3]).observations.shape
    (3, 1)
    """
    return _with_warnings(_from_object(values, None, "none", False, {}, {}), values)


@checks_keywords
def load_data(
    source: object,
    columns: Choice = None,
    *,
    inputs: Choice = None,
    truth: Choice = None,
    time: Choice = None,
    where: Where = None,
    transform: str = "none",
    demean: bool = False,
    header: int | str | None = None,
    skip: Rows = None,
    missing: Marks = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    year_first: bool = False,
    weeks: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Data:
    """Read a series from a file, a built-in data set or a table in Python.

    Columns are given by name, in any letter case, or by position from 1. What is not given is
    worked out from the content, and `Data.notes` says what was assumed.

    Parameters
    ----------
    source : str, path, open file, or what `as_data` takes
        A data set's name, a file's path, or "-" for standard input.
    columns : column or list of columns, optional
        The observations. By default, every numeric column that has no other role.
    inputs : column or list of columns, optional
        The model's inputs `u`, in its order. They must have no gaps.
    truth : column or list of columns, optional
        The true states, in the model's order.
    time : column, list of columns or "none", optional
        What tells the time. A list runs from the year or the date down to the second.
        Times that are named here may repeat, which gives dt = 0.
    where : dict, optional
        Keep the rows in which each of these columns has the value, or one of a list of values.
    transform : {"none", "log-returns"}
        Log returns are differences of logarithms, dated by the later row.
    demean : bool
        Subtract each observed column's mean, after the transform.
    header, skip, missing, decimal, day_first, year_first, weeks, encoding, sheet : optional
        How the file is written: see `read_table`.

    Returns
    -------
    Data

    Raises
    ------
    InputError
        The message names the row and column at fault, and the option that gets past it.

    Examples
    --------
    >>> import io
    >>> log = io.StringIO("time,speed,range\\n0,1.5,9.8\\n0.5,1.5,9.1\\n2,0,7.4\\n")
    >>> data = load_data(log, inputs=["speed"])
    >>> data.columns, data.input_names, data.dt.tolist()
    (('range',), ('speed',), [0.0, 0.5, 1.5])
    """
    check_decimal(decimal)
    check_calendar(weeks)
    roles: dict[str, Any] = {"inputs": inputs, "truth": truth, "time": time, "where": where}
    format_options: dict[str, Any] = {"header": header, "skip": skip, "missing": missing}
    format_options |= {
        "decimal": decimal,
        "day_first": day_first,
        "year_first": year_first,
        "weeks": weeks,
    }
    if isinstance(source, str) and source.lower() in DATASETS:
        source = DATASETS[source.lower()].load()
    if isinstance(source, str | os.PathLike) or hasattr(source, "readline"):
        table = read_table(
            *_read_file(source),
            **format_options,
            encoding=encoding,
            sheet=sheet,
            max_unpacked_bytes=_LOCAL_BYTES,
            max_rows=_LOCAL_ROWS,
        )
        data = table.to_data(columns, transform, demean, **roles)
    else:
        data = _from_object(source, columns, transform, demean, roles, format_options)
    return _with_warnings(data, source)


def _from_object(
    values: object,
    columns: Choice,
    transform: str,
    demean: bool,
    roles: dict[str, Any],
    format_options: dict[str, Any],
) -> Data:
    """Return a checked `Data` from a list, array, data frame or `Data`, with options applied.

    `roles` holds the `load_data` options that select columns and rows, and `format_options` those
    that say how values are written.
    """
    if frame := as_frame(values):
        if columns is None and len(frame.columns) == 1:
            columns = 1  # even if all of it is missing
        return table_from_frame(frame, frame.name, **format_options).to_data(
            columns, transform, demean, **roles
        )
    data = checked_copy(values)
    if transform != "none" or demean:
        data = replace(data, truth=None)  # it would no longer match the observations
    table_options = [*roles.values(), *map(format_options.get, ("header", "skip", "missing"))]
    if any(each is not None for each in table_options):
        frame, known = _as_frame(data)
        roles = roles | {role: names for role, names in known.items() if roles[role] is None}
        read = table_from_frame(frame, data.name, **format_options).to_data(
            columns, transform, demean, **roles
        )
        return replace(read, credit=data.credit, notes=(*data.notes, *read.notes))
    width = data.observations.shape[1]
    names = data.columns or tuple(str(position) for position in range(1, width + 1))
    if columns is not None:
        positions = find_positions(columns, names)
        names = tuple(names[position] for position in positions)
        chosen = np.ascontiguousarray(data.observations[:, positions])
        data = replace(data, observations=chosen, columns=names if data.columns else ())
    check_transform(data, transform, lambda row, at: f"Row {row + 1}, column {quote(names[at])}")
    return transformed(in_time_order(data, lambda row: f"Row {row + 1}"), transform, demean)


def _as_frame(data: Data) -> tuple[Frame, dict[str, Choice]]:
    """Return a `Data` as a table of columns, and the `load_data` options that would rebuild it.

    The options map "inputs", "truth" and, if there are times, "time" to column positions from 1.
    """
    frame = Frame([], bare=True)
    known: dict[str, Choice] = {}
    for role, matrix, names in (
        ("column", data.observations, data.columns),
        ("inputs", data.inputs, data.input_names),
        ("truth", data.truth, ()),
    ):
        first = len(frame.columns) + 1
        for k, values in enumerate(() if matrix is None else matrix.T):
            name = names[k] if names else f"column {first + k}"
            frame.columns.append(array_column(name, values, bool(names)))
        if role != "column":
            known[role] = range(first, len(frame.columns) + 1)
    if data.times is not None:
        frame.labels.append(array_column("time", data.times))
        known["time"] = len(frame.columns) + 1
    return frame, known


def _with_warnings(data: Data, source: object) -> Data:
    """Return `data`, after issuing a `DataWarning` for each of its notes of type `WarningNote`.

    `source` is what `data` was loaded from. If that is a `Data`, its notes are not issued again.
    """
    for note in data.notes[len(source.notes) if isinstance(source, Data) else 0 :]:
        if isinstance(note, WarningNote):
            warn_user(str(note), DataWarning)
    return data


def _read_file(source: Any) -> tuple[bytes, str]:
    """Return the bytes and the display name of a path, an open file or "-" (standard input)."""
    try:
        if source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise OSError("nothing is piped to standard input")
            return _read_stream(getattr(sys.stdin, "buffer", sys.stdin)), "standard input"
        if hasattr(source, "readline"):
            return _read_stream(source), Path(str(getattr(source, "name", "data"))).name
        with Path(source).expanduser().open("rb") as stream:
            return _read_stream(stream), Path(source).name
    except FileNotFoundError:
        nearest = get_close_matches(str(source), DATASETS, n=1)
        hint = f"Did you mean '{nearest[0]}'?" if nearest else f"Built in: {', '.join(DATASETS)}."
        raise InputError(f"There is no file or data set {str(source)!r}. {hint}") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(source)!r}: {reason}.") from None


def _read_stream(stream: Any) -> bytes:
    """Return a stream's bytes, stopping soon after the size limit is passed."""
    chunks, size = [], 0
    while size <= _LOCAL_BYTES and (chunk := stream.read(1 << 20)):  # a pipe has no known size
        chunks.append(chunk.encode() if isinstance(chunk, str) else chunk)
        size += len(chunk)
    return b"".join(chunks)
