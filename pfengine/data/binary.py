"""Read NumPy and Parquet files. Their declared sizes are checked before any data is read."""

import io
import math

import numpy as np

from pfengine.data.cells import ReadLimits, quote_all
from pfengine.data.frames import EMPTY, Frame, array_column, as_frame
from pfengine.errors import InputError


def read_npy(content: bytes, limits: ReadLimits) -> Frame:
    """Return the columns of the array in a .npy file."""
    stream, npy_format = io.BytesIO(content), np.lib.format
    try:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
        _check_array(shape, dtype, limits)
        array = np.load(io.BytesIO(content), allow_pickle=False)
        columns = enumerate(array.reshape(len(array), -1).T, 1)
        return as_frame(array) or Frame(
            [array_column(f"column {k}", values, named=False) for k, values in columns], bare=True
        )
    except InputError:
        raise
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise InputError("The NumPy file is corrupt or cut off.") from error


def _check_array(shape: tuple[int, ...], dtype: np.dtype, limits: ReadLimits) -> None:
    """Raise InputError unless an array of this shape and dtype is a table within the limits."""
    if dtype.hasobject:
        raise InputError(
            "The NumPy file holds pickled objects, which are never loaded, as they can run code. "
            "Save an array of numbers."
        )
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise InputError(
            f"The array has shape {shape}; it must be (steps,) or (steps, components)."
        )
    if not dtype.names and dtype.kind not in "biuf":
        raise InputError(f"The array must hold real numbers, not {dtype}.")
    if not math.prod(shape):
        raise InputError(EMPTY)
    limits.check_shape(shape[0], len(dtype.names or ()) or math.prod(shape[1:]))
    limits.check_bytes(math.prod(shape) * dtype.itemsize)


def read_parquet(content: bytes, limits: ReadLimits, notes: list[str]) -> Frame:
    """Return the columns of a Parquet file, apart from those that hold lists or records."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Reading Parquet needs pyarrow: pip install pyarrow") from None
    try:
        file = pq.ParquetFile(io.BytesIO(content))
        groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
        limits.check_shape(rows, len(file.schema))
        # Lists and repeated long values can unpack to far more than the file declares.
        nested = [each.name for each in file.schema_arrow if pa.types.is_nested(each.type)]
        flat = [name for name in file.schema_arrow.names if name not in nested]
        fixed = sum(max(file.schema.column(k).length, 0) for k in range(len(file.schema)))
        limits.check_bytes(sum(group.total_byte_size for group in groups) + rows * fixed)
        file = pq.ParquetFile(io.BytesIO(content), read_dictionary=flat)
        frame = as_frame(file.read(flat, use_threads=False))
    except InputError:
        raise
    except Exception as error:  # Arrow and pandas raise many exception types on bad input
        raise InputError("The Parquet file is corrupt or cut off.") from error
    if nested:
        notes.append(f"Columns of lists or records were left out: {quote_all(nested)}.")
    assert frame is not None
    return frame
