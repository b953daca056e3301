"""Convert tables from other libraries to columns, so that they follow the rules for files."""

import sys
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

import numpy as np

from pfengine.data.cells import Cell, Column, as_cell
from pfengine.data.time_names import is_time_name
from pfengine.errors import InputError

EMPTY = "The data is empty: it needs at least one observation."


@dataclass
class Frame:
    """A table whose column names are already known, so that no header row has to be found."""

    columns: list[Column]
    labels: list[Column] = field(default_factory=list)  # index columns, which are never observed
    name: str = "data"
    bare: bool = False  # true for a plain array, in which no time column is looked for


def typed_column(name: object, values: list[Any], named: bool = True) -> Column:
    """Return a list of Python values as a table `Column`, with rows numbered from 1.

    Timedeltas become seconds. `named` is false if `name` was made up because the source gave the
    column no name.
    """
    cells, rows = list(map(_frame_cell, values)), list(range(1, len(values) + 1))
    first = next((value for value in values if value is not None), None)
    return Column(str(name), cells, rows, named, holds_durations=isinstance(first, timedelta))


def _frame_cell(value: object) -> Cell:
    """Return a Python value as a table cell, which is text, a float or a datetime.

    A timedelta becomes seconds, a bool becomes 0 or 1, and None and NaN become "".
    """
    if isinstance(value, timedelta):
        return value.total_seconds()
    cell = as_cell(float(value) if isinstance(value, bool) else value)
    return cell if cell == cell else ""


def array_column(name: str, values: np.ndarray, named: bool = True) -> Column:
    """Return a one-dimensional NumPy array as a table `Column`, with rows numbered from 1.

    `named` is false if `name` was made up because the source gave the column no name.
    """
    units = {"M": "datetime64[us]", "m": "timedelta64[us]", "S": "U"}
    return typed_column(
        name, values.astype(units.get(values.dtype.kind, values.dtype)).tolist(), named
    )


def _is_library_instance(library: str, values: object, *kinds: str) -> bool:
    """Return whether `values` is an instance of one of the classes `kinds` of a library.

    `library` is a module name, such as "pandas", and `kinds` are class names. The module is never
    imported here.
    """
    # A library that is not imported, or is still being imported by a thread, has no instances.
    return isinstance(values, tuple(getattr(sys.modules.get(library), kind, ()) for kind in kinds))


def as_frame(values: Any) -> Frame | None:
    """Return a pandas, polars, xarray, Arrow or structured NumPy table as a `Frame`, or None.

    None means that `values` is of another type. An empty table raises InputError.
    """
    if type(values) is np.ndarray and not values.dtype.names:  # a fast path for plain arrays
        return None
    if _is_library_instance("pandas", values, "Series", "DataFrame"):
        frame = _from_pandas(values)
    elif _is_library_instance("polars", values, "Series"):
        frame = Frame(
            [typed_column(values.name or "y", values.to_list())], [], values.name or "data"
        )
    elif _is_library_instance("polars", values, "DataFrame", "LazyFrame"):
        frame = Frame([typed_column(each.name, each.to_list()) for each in values.lazy().collect()])
    elif _is_library_instance("xarray", values, "DataArray", "Dataset"):
        frame = _from_pandas(_xarray_as_pandas(values))
    elif _is_library_instance("pyarrow", values, "Table"):
        frame = _from_pandas(values.to_pandas())
    elif isinstance(values, np.ndarray) and values.dtype.names and values.ndim == 1:
        frame = Frame([array_column(name, values[name]) for name in values.dtype.names])
    else:
        return None
    if not (frame.columns and frame.columns[0].cells):
        raise InputError(EMPTY)
    return frame


def _from_pandas(values: Any) -> Frame:
    """Return a pandas Series or DataFrame as a `Frame`, a table of named columns.

    Each index level goes into `Frame.labels`, whose columns may give times but are never
    observations. An unnamed RangeIndex is dropped.
    """
    import pandas as pd

    def column(name: object, series: Any) -> Column:
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
        return typed_column(name, [None if gap else value for value, gap in pairs])

    title = "data"
    if isinstance(values, pd.Series):
        title = "data" if values.name is None else str(values.name)
        values = values.to_frame("y" if values.name is None else values.name)
    index, labels = values.index, []
    if index.nlevels > 1 or index.name is not None or not isinstance(index, pd.RangeIndex):
        for level, name in enumerate(index.names):
            label = column(name or "unnamed", index.get_level_values(level).to_series())
            labels.append(replace(label, is_index=True))
    return Frame([column(name, series) for name, series in values.items()], labels, title)


def _xarray_as_pandas(values: Any) -> Any:
    """Return an xarray object as a pandas table, with time running down the rows.

    A DataArray's second dimension gives the columns.
    """
    if not values.sizes:
        raise InputError("The data has no dimension to step along.")

    def is_time_dimension(name: object) -> bool:
        return values[name].dtype.kind in "Mm" or is_time_name(str(name))

    order = sorted(values.sizes, key=is_time_dimension, reverse=True)
    values = values.reset_coords(drop=True).transpose(*order)
    if hasattr(values, "data_vars"):
        return values.to_dataframe(order)
    return values.to_pandas() if values.ndim == 2 else values.to_series()
