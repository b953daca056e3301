"""Convert and check observations given as Python lists, arrays or `Data`."""

import sys
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.cells import quote
from pfengine.data.frames import EMPTY
from pfengine.data.prepare import INPUT_GAP
from pfengine.data.series import Data
from pfengine.errors import InputError


def checked_copy(values: object) -> Data:
    """Return a validated copy of a `Data`, list or array, as a `Data`.

    InputError is raised for non-numeric or infinite values, missing inputs or times, and lengths
    that disagree.
    """
    data = values if isinstance(values, Data) else Data(values)  # type: ignore[arg-type]
    observations = as_matrix(data.observations, "data")
    steps = len(observations)
    truth, inputs = (
        _optional_matrix(data.truth, "truth", steps),
        _optional_matrix(data.inputs, "input", steps),
    )
    input_names = _checked_names(data.input_names, inputs, "input")
    if inputs is not None and np.isnan(inputs).any():
        row, column = np.argwhere(np.isnan(inputs))[0]
        name = quote(input_names[column]) if input_names else column + 1
        raise InputError(f"Row {row + 1}, input {name} {INPUT_GAP}.")
    return replace(
        data,
        observations=observations,
        truth=truth,
        times=None if data.times is None else _checked_times(data.times, steps),
        columns=_checked_names(data.columns, observations, "column"),
        inputs=inputs,
        input_names=input_names,
    )


def _optional_matrix(values: object, what: str, steps: int) -> Floats | None:
    """Return `values` as a float matrix that must have `steps` rows, or None if it is None.

    `what` names the values in error messages: "input" or "truth".
    """
    matrix = None if values is None else as_matrix(values, what)
    if matrix is not None and len(matrix) != steps:
        raise InputError(f"The {what} has {len(matrix)} rows but there are {steps} observations.")
    return matrix


def _checked_names(given: Any, matrix: Floats | None, what: str) -> tuple[str, ...]:
    """Return the column names `given` as a tuple, which may be empty.

    Otherwise there must be one for each column of `matrix`. `what` is the word for such a column in
    the InputError.
    """
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    width = 0 if matrix is None else matrix.shape[1]
    if names and len(names) != width:
        raise InputError(f"There are {len(names)} {what} names for {width} {what}s.")
    return names


def as_matrix(values: Any, what: str) -> Floats:
    """Return a list or array as a new float matrix of shape (steps, components).

    None and masked entries become NaN. Empty, ragged, non-numeric or infinite input raises an
    InputError that calls the values `what`, such as "data".
    """
    if isinstance(values, str | bytes):
        raise InputError(f"The {what} must be numbers, not text. load_data reads a file.")
    try:
        array = np.asanyarray(values)
    except (ValueError, TypeError):
        raise InputError(f"The {what} is ragged: every row needs the same length.") from None
    if array.ndim == 0:
        raise InputError(f"The {what} must be a list or array, not {type(values).__name__}.")
    if array.ndim > 2:
        raise InputError(
            f"The {what} has shape {array.shape}; it must be (steps,) or (steps, components)."
        )
    if array.size == 0:
        raise InputError(EMPTY if what == "data" else f"The {what} is empty.")
    if array.dtype.kind in "US":  # one string makes NumPy convert every element to text
        array = np.array(values, dtype=object)
    elif isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        array = np.ma.stack(values)
    if array.dtype.kind not in "biufO":
        raise InputError(f"The {what} must be real numbers, not {array.dtype}.")
    cells = np.asarray(array).reshape(len(array), -1)
    if np.ma.is_masked(array):
        cells = np.where(np.ma.getmaskarray(array).reshape(cells.shape), np.nan, cells)
    if cells.dtype.kind == "O":
        cells = _from_objects(cells, what)
    matrix = np.array(cells, dtype=np.float64, order="C")
    if np.count_nonzero(infinite := np.isinf(matrix)):
        row, column = np.argwhere(infinite)[0]
        raise InputError(
            f"Row {row + 1}, column {column + 1} of the {what} is infinite. "
            "Use NaN for a missing value."
        )
    return matrix


def _from_objects(cells: np.ndarray, what: str) -> Floats:
    """Return a 2-D array of Python objects as floats, with NaN for None and `pd.NA`.

    Any other non-number raises an InputError that calls the array `what`, such as "data".
    """
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)
    matrix = np.full(cells.shape, np.nan)
    for (row, column), cell in np.ndenumerate(cells):
        if isinstance(cell, Real | Decimal | np.bool_):
            try:
                matrix[row, column] = float(cell)
            except (OverflowError, ValueError):
                matrix[row, column] = np.inf
        elif cell is not None and cell is not pandas_missing:
            raise InputError(
                f"Row {row + 1}, column {column + 1} of the {what} is not a number: {quote(cell)}."
            )
    return matrix


def _checked_times(values: object, steps: int) -> np.ndarray:
    """Return `values` as an array of numbers or datetime64, with durations turned into seconds.

    InputError is raised unless there are exactly `steps` times, all finite. Their order is not
    checked.
    """
    try:
        times = np.array(values)
        if times.dtype.kind in "OU":
            durations = times.size and isinstance(times.flat[0], timedelta)
            times = times.astype("timedelta64[us]" if durations else "datetime64")
        if times.dtype.kind == "m":
            times = times / np.timedelta64(1, "s")
    except (ValueError, TypeError):
        raise InputError("The times must be dates or numbers.") from None
    if times.dtype.kind not in "iufM" or times.shape != (steps,):
        raise InputError(f"The times must be {steps} dates or numbers, one for each observation.")
    if not (known := np.isfinite(times)).all():
        raise InputError(f"Row {int(known.argmin()) + 1} has no time.")
    return times
