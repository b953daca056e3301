"""Rows that extend a series after it was read: new observations and forecast steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats, with_room
from pfengine.core.parameters import Parameter
from pfengine.data.objects import as_matrix, checked_copy
from pfengine.data.series import Data
from pfengine.errors import InputError

RECENT_ROWS = 50  # future times are assumed to keep the spacing of this many last rows
_MICROSECONDS_IN_DAY = 86_400e6
_MOST_DAYS = 1e6  # a longer dt could overflow datetime64 in microseconds
_DT = Parameter(1.0, at_least=0)


def is_empty(data: object) -> bool:
    """Return whether the data is None or has no rows."""
    values = data.observations if isinstance(data, Data) else data
    if isinstance(values, np.ndarray):
        return values.shape[:1] == (0,)
    return values is None or (isinstance(values, list | tuple) and not values)


def input_rows(given: Any, names: Sequence[str], steps: int, model: str) -> Floats:
    """Return a model's exogenous inputs as a checked array of shape (steps, len(names)).

    `names` are the inputs that the model needs. `given` holds rows in that order, or maps each name
    to a column. `model` is the model's name, for error messages.
    """
    if not names:
        raise InputError(f"{model} takes no inputs.")
    if hasattr(given, "keys") and (getattr(given, "ndim", 2) == 2 or names[0] in given):
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{model} needs the input {missing[0]}, which was not given.")
        columns = [
            _input_matrix(np.atleast_1d(given[name]), 1, steps, names, model) for name in names
        ]
        return np.hstack(columns)
    return _input_matrix(given, len(names), steps, names, model)


def _input_matrix(given: Any, width: int, steps: int, names: Sequence[str], model: str) -> Floats:
    """Return the exogenous inputs `given` as a float array of shape (steps, width).

    NaN or another shape raises InputError, whose message quotes the model's name `model` and its
    input `names`.
    """
    values = given.observations if isinstance(given, Data) else given
    rows = as_matrix([values] if np.isscalar(values) else values, "input")
    if steps == 1 and rows.shape == (width, 1):
        rows = rows.T
    if rows.shape != (steps, width):
        raise InputError(
            f"{model} needs {steps} row(s) of its inputs ({', '.join(names)}), but was given "
            f"{len(rows)} of {rows.shape[1]} value(s)."
        )
    if np.isnan(rows).any():
        raise InputError(f"An input is missing, but {model} needs them all at every step.")
    return rows


def latest_times(data: Data, stop: int, count: int) -> np.ndarray:
    """Return up to `count` times before row `stop`, or step numbers if the data has no times."""
    start = max(stop - count, 0)
    return np.arange(start, stop) if data.times is None else data.times[start:stop]


def checked_later_times(given: Any, steps: int, before: np.ndarray) -> np.ndarray:
    """Return `steps` new times as an array, having checked that they never decrease.

    `before` holds the last time so far, or is empty. The new times must not precede it.
    """
    times = checked_copy(Data(np.zeros(steps), times=given)).times
    assert times is not None
    if len(before) and (before.dtype.kind == "M") != (times.dtype.kind == "M"):
        kind = "dates" if before.dtype.kind == "M" else "numbers"
        raise InputError(f"The times so far are {kind}, so later ones must be too.")
    sequence = join_times(before, times)
    if (falls := sequence[1:] < sequence[:-1]).any():
        k = int(falls.argmax())
        raise InputError(f"Times must not fall, but {sequence[k + 1]} comes after {sequence[k]}.")
    return times


def join_times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return two arrays of times concatenated. An empty first array may have any dtype."""
    return np.concatenate((first, second)) if len(first) else second


def last_dt(times: np.ndarray, count: int) -> Floats:
    """Return dt, the time since the previous entry, for each of the last `count` times.

    It is in days for dates, and is 0 for the first of all the times.
    """
    return Data(np.empty((len(times), 0)), times=times).dt[-count:]


def extrapolate_times(times: np.ndarray, count: int) -> np.ndarray:
    """Return `count` further times, spaced by the median step of the given times.

    If every given time is the first of a month, the step is a whole number of months.
    """
    if not len(times):
        return np.arange(count)
    dated = times.dtype.kind == "M"
    monthly = dated and len(times) > 1 and (times == times.astype("M8[M]")).all()
    sequence = times.astype("M8[M]") if monthly else times
    gaps = np.sort(np.diff(sequence))
    unit: Any = np.timedelta64(1, "D") if dated else 1
    median_gap = gaps[(len(gaps) - 1) // 2] if len(gaps) else unit
    more = sequence[-1] + median_gap * np.arange(1, count + 1)
    return np.asarray(more, np.promote_types(more.dtype, times.dtype))


def next_time(data: Data, time: Any, dt: Any, needed: bool) -> np.ndarray | None:
    """Return the time of a new observation after `data`, as a one-element array.

    The caller gives its `time`, or the gap `dt` since the last row. With neither, the result is
    None for data without times. For data with times, the median recent gap is then assumed, unless
    `needed` says that the model uses dt, which raises InputError.
    """
    before = latest_times(data, len(data), 1)
    if dt is not None:
        if time is not None:
            raise InputError("Give time or dt, and not both.")
        gap = _DT.check("dt", dt)
        if not len(data):  # dt is 0 at the first step, whatever came before it
            return np.zeros(1)
        if before.dtype.kind == "M":
            days = replace(_DT, below=_MOST_DAYS).check("dt", gap)
            gap = np.timedelta64(round(days * _MICROSECONDS_IN_DAY), "us")
        time = before[0] + gap
    if time is not None:
        return checked_later_times([time], 1, before)
    if data.times is not None and needed:
        raise InputError("The model uses dt and the data have times, so give time= or dt= too.")
    return None if data.times is None else extrapolate_times(data.times[-RECENT_ROWS:], 1)


class GrowingData:
    """Buffers that let rows be appended to a `Data` in amortised constant time."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def append(self, data: Data, row: Data) -> Data:
        """Return a new `Data` with `row` appended to `data`, which is left unchanged.

        `data` must be the result of the previous call, or its first rows.
        """
        steps, grown = len(data), {}
        for name in ("observations", "truth", "times", "inputs"):
            old, new = getattr(data, name), getattr(row, name)
            if old is None and new is None:
                continue
            if old is None:  # the first row to have a time, or a true state
                old = (
                    np.arange(steps) if name == "times" else np.full((steps, new.shape[1]), np.nan)
                )
            buffer = self._buffers.get(name)
            if buffer is None or old.base is not buffer:
                buffer = old
            if new is not None:
                buffer = buffer.astype(np.promote_types(buffer.dtype, new.dtype), copy=False)
            self._buffers[name] = buffer = with_room(buffer, steps + 1)
            buffer[steps] = np.nan if new is None else new[0]
            grown[name] = buffer[: steps + 1]
        return replace(data, **grown)  # type: ignore[arg-type]
