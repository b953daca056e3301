"""Notice numbers such as -999 or 99.00, which data providers write for a missing value."""

import re

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.cells import Column
from pfengine.data.option_text import option

# These are so customary that they are noted whatever the other values are.
_CUSTOMARY_CODES = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -99.99)
_RUN_OF_NINES = re.compile(r"-?(99+0*|\d999+)(\.9+)?|-9\.9+")  # 99, 999.9, -9900, -7999
_SMALLEST_CODE = 9.9


def missing_code_notes(values: Floats, column: Column) -> list[str]:
    """Return a note for each code, such as -999, that probably stands for a missing value.

    `values` are the numbers parsed from `column`.
    """
    distinct = np.unique(values[np.isfinite(values)])
    # Testing the digits is slow, and every code has at most two decimals.
    short = distinct[(np.abs(distinct) >= _SMALLEST_CODE) & (np.abs(distinct) < 1e15)]
    short = short[short == short.round(2)]
    candidates = [value for value in short if _RUN_OF_NINES.fullmatch(f"{value:.15g}")]
    measurements = np.setdiff1d(distinct, candidates)
    notes = []
    for code in candidates:
        if code in _CUSTOMARY_CODES or _is_far_from(code, measurements):
            rows, text = np.flatnonzero(values == code), f"{code:.15g}"
            share = f", in {len(rows):,} of {len(values):,} rows" if len(rows) > 1 else ""
            notes.append(
                f"{column.place(rows[0])}: {text} was read as a value{share}. "
                f"If it stands for a missing one, use {option('missing', text)}."
            )
    return notes


def _is_far_from(code: float, measurements: Floats) -> bool:
    """Return whether `code`, such as -999, lies far outside the range of the sorted measurements.

    Its distance from them must exceed both their range and half its own size. The result is also
    true if there are no measurements, or if `code` is negative and none of them is.
    """
    if not len(measurements):
        return True
    lowest, highest = float(measurements[0]), float(measurements[-1])
    if code < 0 <= lowest:
        return True
    distance = max(lowest - code, code - highest)
    # 999 beside directions up to 360 passes both tests. 99 beside 100 and 101 fails the second.
    return distance > highest - lowest and distance > abs(code) / 2
