"""Rows that come after a series was read: new observations, and the steps of a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats, with_room
from pfengine.core.parameters import Parameter
from pfengine.data.objects import as_matrix, checked_copy
from pfengine.data.series import Data
from pfengine.errors import InputError

RECENT = 50  # the rows whose spacing later ones are assumed to keep
_DT = Parameter(1.0, at_least=0)


def is_empty(data: object) -> bool:
    values = data.observations if isinstance(data, Data) else data
    if isinstance(values, np.ndarray):
        return values.shape[:1] == (0,)
    return values is None or (isinstance(values, list | tuple) and not values)


def input_rows(given: Any, names: Sequence[str], steps: int, model: str) -> Floats:
    """Shape (steps, inputs), from rows in the order of `names` or from columns by name."""
    if not names:
        raise InputError(f"{model} takes no inputs.")
    if hasattr(given, "keys") and (getattr(given, "ndim", 2) == 2 or names[0] in given):
        if missing := [name for name in names if name not in given]:
            raise InputError(f"{model} needs the input {missing[0]}, which was not given.")
        columns = [_inputs(np.atleast_1d(given[name]), 1, steps, names, model) for name in names]
        return np.hstack(columns)
    return _inputs(given, len(names), steps, names, model)


def _inputs(given: Any, width: int, steps: int, names: Sequence[str], model: str) -> Floats:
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
    """Up to `count` times before row `stop`. Without times, the steps count as such."""
    start = max(stop - count, 0)
    return np.arange(start, stop) if data.times is None else data.times[start:stop]


def later_times(given: Any, steps: int, before: np.ndarray) -> np.ndarray:
    """Checked times that never fall, and that follow `before`, which holds one time or none."""
    times = checked_copy(Data(np.zeros(steps), times=given)).times
    assert times is not None
    if len(before) and (before.dtype.kind == "M") != (times.dtype.kind == "M"):
        kind = "dates" if before.dtype.kind == "M" else "numbers"
        raise InputError(f"The times so far are {kind}, so later ones must be too.")
    line = joined(before, times)
    for k in np.flatnonzero(line[1:] < line[:-1])[:1]:
        raise InputError(f"Times must not fall, but {line[k + 1]} comes after {line[k]}.")
    return times


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate((first, second)) if len(first) else second


def last_gaps(times: np.ndarray, count: int) -> Floats:
    """The dt of the last `count` of these times."""
    return Data(np.empty((len(times), 0)), times=times).dt[-count:]


def continued(times: np.ndarray, count: int) -> np.ndarray:
    """`count` more times at the median gap: in whole months, if all are the first of a month."""
    if not len(times):
        return np.arange(count)
    dated = times.dtype.kind == "M"
    monthly = dated and len(times) > 1 and (times == times.astype("M8[M]")).all()
    line = times.astype("M8[M]") if monthly else times
    gaps = np.sort(np.diff(line))
    unit: Any = np.timedelta64(1, "D") if dated else 1
    more = line[-1] + (gaps[(len(gaps) - 1) // 2] if len(gaps) else unit) * np.arange(1, count + 1)
    return np.asarray(more, np.promote_types(more.dtype, times.dtype))


def next_time(data: Data, time: Any, dt: Any, needed: bool) -> np.ndarray | None:
    """The time of one more row, as an array; None if neither it nor the data have any."""
    before = latest_times(data, len(data), 1)
    if dt is not None:
        if time is not None:
            raise InputError("Give time or dt, and not both.")
        gap = _DT.check("dt", dt)
        if not len(data):  # dt is 0 at the first step, whatever came before it
            return np.zeros(1)
        if before.dtype.kind == "M":
            gap = np.timedelta64(round(replace(_DT, below=1e6).check("dt", gap) * 86_400e6), "us")
        time = before[0] + gap
    if time is not None:
        return later_times([time], 1, before)
    if data.times is not None and needed:
        raise InputError("The model uses dt and the data have times, so give time= or dt= too.")
    return None if data.times is None else continued(data.times[-RECENT:], 1)


class GrowingData:
    """Adds rows to a series in constant time on average. An earlier `Data` stays as it was."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def longer(self, data: Data, row: Data) -> Data:
        """`data`, which is what this last gave or a start of it, with one more row."""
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
