"""Tick positions and labels at round numbers and round dates."""

import math

import numpy as np

from pfdash.live.views.plot import Ticks
from pfengine.arrays import Floats

_LETTER = 0.027  # the share of a small plot's width that one letter of a label takes
# From coarse to fine: a unit, and the part of a date in ISO form that is its label.
_UNITS = {
    "Y": slice(4),
    "M": slice(7),
    "D": slice(10),
    "h": slice(11, 16),
    "m": slice(11, 16),
    "s": slice(11, 19),
    "ms": slice(14, 23),
}


def round_numbers(low: float, high: float, least_step: float = 0) -> Floats:
    """Return up to six evenly spaced round numbers between `low` and `high`.

    They are at least `least_step` apart.
    """
    rough = max((high - low) / 5, least_step) or 1
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= rough)
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=np.float64)


def time_ticks(times: np.ndarray, start: int, end: int) -> Ticks:
    """Return (position in steps, label) axis ticks at round times, from step `start` to `end`.

    `times` holds each step's time or date, and is extrapolated past its end at the median interval.
    Ticks whose labels would overlap are dropped.
    """
    dated = times.dtype.kind == "M"
    rows = np.unique(np.linspace(start, min(end, len(times) - 1), 200).round().astype(int))
    clock = (times[rows].astype("M8[us]") if dated else times[rows]).astype(float)
    if end > rows[-1] > start:
        pace = np.median(np.diff(clock) / np.diff(rows))
        clock, rows = np.r_[clock, clock[-1] + pace * (end - rows[-1])], np.r_[rows, end]
    if dated:
        marks, names = _round_dates(*clock[[0, -1]].astype(np.int64).astype("M8[us]"))
    else:
        marks = round_numbers(clock[0], clock[-1], least_step=1 * (clock % 1 == 0).all())
        names = [f"{mark:.12g}" for mark in marks]
    # Labels must not collide, or be cut at the end of the axis.
    letter, letters = _LETTER * (end - start), max(map(len, names), default=0)
    ticks: Ticks = []
    for at, name in zip(np.interp(marks, clock, rows).tolist(), names, strict=True):
        clear = not ticks or at - ticks[-1][0] >= (letters + 2) * letter
        if clear and end - at >= (letters - 5) * letter / 2:
            ticks.append((at, name))
    return ticks


def _round_dates(first: np.datetime64, last: np.datetime64) -> tuple[Floats, list[str]]:
    """Return (microseconds since 1970, labels) for axis ticks at round dates in first..last.

    The unit is the coarsest (years, months, days, ...) that gives at least two ticks. If none does,
    the only tick is `first`.
    """
    marks, part = np.array([first]), slice(10)
    for unit, label in _UNITS.items():
        kind = f"M8[{unit}]"
        begun = np.arange(first.astype(kind), last.astype(kind) + np.ones((), f"m8[{unit}]"))
        if unit == "Y":
            low, high = 1970 + begun[[0, -1]].astype(int)
            years = round_numbers(low, high, least_step=1)
            begun = (years - 1970).astype(int).astype(kind)
        if (begun >= first).sum() > 1:
            marks, part = begun[begun >= first].astype("M8[us]"), label
            break
    return marks.astype(float), [str(mark)[part] for mark in marks]
