"""A run in a MATLAB or Octave file (-v6 or -v7), in whichever order its axes come.

SciPy's reader can crash the process on a damaged file and has no limit on memory, and these
files are uploaded. So the few kinds of variable that a run needs are read here.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from pfengine.errors import InputError
from pfengine.files.archive import size_text
from pfengine.files.steps import PER_STEP, Arrays, counted_from_zero, up_to_breakdown

SIGNATURES = (b"MATLAB ", b"# Created by Octave")
# The codes below are those of MATLAB's MAT-file format, level 5.
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_TYPES |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _CHAR, _NUMERIC, _COMPLEX = 1, 4, range(6, 16), 0x800
_TEXTS = ("filter", "description", "state_names", "observation_names", "input_names")


def read_matlab(content: bytes, max_bytes: int, notes: list[str]) -> Arrays:
    """Return the arrays of a run file, read from the bytes of a MATLAB file.

    The result maps names such as "particles" to arrays. `max_bytes` limits the unpacked size, and
    assumptions are appended to `notes`.
    """
    if content[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise InputError("Save this file again with the option '-v7': its format cannot be read.")
    try:
        found = dict(
            _Reader("<" if content[126:128] == b"IM" else ">", max_bytes).variables(content)
        )
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError, struct.error, zlib.error):
        raise InputError("The MATLAB file is damaged, or was cut off.") from None
    return _as_run_arrays(found, notes)


class _Reader:
    """Parses the variables of a MAT-file in byte order `order`, within a limit on memory."""

    def __init__(self, order: str, max_bytes: int) -> None:
        self._order, self._max_bytes, self._bytes_read = order, max_bytes, 0

    def variables(self, content: bytes) -> Iterator[tuple[str, np.ndarray | None]]:
        """Yield each variable's name and value. The value is None if its type is not supported."""
        for kind, body in self._elements(memoryview(content)[128:]):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                plain = unpacker.decompress(body, self._max_bytes - self._bytes_read + 1)
                self._count_bytes(len(plain))
                ((kind, body),) = self._elements(memoryview(plain))
            if kind == _MATRIX:
                yield self._variable(body, top=True)

    def _count_bytes(self, size: int) -> None:
        """Add `size` to the bytes unpacked so far, and raise an InputError above the limit."""
        self._bytes_read += size
        if self._bytes_read > self._max_bytes:
            raise InputError(f"The run file unpacks to over {size_text(self._max_bytes)}.")

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Yield the type code and the bytes of each MAT-file data element in `data`."""
        while len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data)
            if kind >> 16:  # up to four bytes share the tag's space
                yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
                size = 0
            elif len(data) < 8 + size:
                raise ValueError("Cut off.")
            else:
                yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def _variable(self, body: memoryview, top: bool) -> tuple[str, np.ndarray | None]:
        """Return the name and value of the MAT-file variable whose bytes are `body`.

        `top` is false for an item inside a cell array. The value is None unless it is real numbers,
        text or a top-level cell array of texts.
        """
        parts = self._elements(body)
        self._count_bytes(200)
        if len(heading := [part for _, part in zip(range(3), parts, strict=False)]) < 3:
            return "", None
        flags, shape, letters = (self._numbers(*part) for part in heading)
        name, kind = letters.tobytes().decode("ascii", "replace"), flags[0] & 0xFF
        if kind == _CELL and top:
            cells = [self._variable(cell, top=False)[1] for _, cell in parts]
            texts = [it[0] for it in cells if it is not None and it.dtype.kind == "U" and it.size]
            return name, np.array([it[:100] for it in texts]) if len(texts) == len(cells) else None
        if (kind != _CHAR and kind not in _NUMERIC) or flags[0] & _COMPLEX:
            return name, None
        stored, data = next(parts, (0, memoryview(b"")))
        values = self._numbers(stored, data)
        if kind == _CHAR:
            values = values[:100_000]
            text = values.tobytes().decode() if stored == _UTF8 else "".join(map(chr, values))
            rows = min(max(int(shape[0]), 1), len(text))
            return name, np.array([text[row::rows].strip() for row in range(rows)], str)
        self._count_bytes(values.size * (8 - values.itemsize))
        return name, values.astype(float).reshape(shape.tolist(), order="F")

    def _numbers(self, kind: int, data: memoryview) -> np.ndarray:
        return np.frombuffer(data, self._order + _TYPES[kind])


def _as_run_arrays(found: dict[str, np.ndarray | None], notes: list[str]) -> Arrays:
    """Return the arrays of a run file, given the variables of a MATLAB file by name.

    The steps are concatenated, the ancestors become 0-based, and the run is cut before any unusable
    step, such as one with NaN weights. Assumptions and unused variables are reported in `notes`.
    """
    arrays = {name: it for name, it in found.items() if it is not None and it.size}
    weights = "log_weights" if "log_weights" in arrays else "weights"
    for name in ("particles", weights, "ancestors"):
        if name not in arrays or arrays[name].dtype.kind == "U":
            raise InputError(
                f"The MATLAB file has no array of numbers called '{name}'. It needs particles, "
                "weights and ancestors as variables of their own: for the fields of a struct s, "
                "use save(file, '-struct', 's')."
            )
    texts = {name: arrays.pop(name) for name in _TEXTS if name in arrays}
    arrays = {name: it for name, it in arrays.items() if it.dtype.kind != "U"}
    run = (
        _from_concatenated(arrays, weights)
        if "counts" in arrays
        else _from_matrices(arrays, weights, notes)
    )
    steps, total = len(run["counts"]), int(run["counts"].sum())
    if len(run["ancestors"]) < total:
        run["ancestors"] = np.concatenate((np.ones(run["counts"][0]), run["ancestors"]))
    for name in set(PER_STEP) & arrays.keys() - {"counts"}:
        rows = _with_axes(name, arrays[name], steps)
        run[name] = rows[:, 0] if rows.shape[1] == 1 else rows
    for name, text in texts.items():
        run[name] = text if name.endswith("names") else np.array(text.ravel()[0])
    if others := sorted(found.keys() - run.keys() - {""}):
        notes.append(f"These variables were not used: {', '.join(it[:40] for it in others[:10])}.")
    return up_to_breakdown(counted_from_zero(run, None, notes))


def _from_concatenated(arrays: Arrays, weights: str) -> Arrays:
    """Return the per-particle arrays and `counts` of a MATLAB file in which N varies.

    `arrays` holds the file's variables, with the steps joined end to end and each step's N in
    `counts`. `weights` is the key of the weights: "weights" or "log_weights".
    """
    counts, total = arrays["counts"].ravel(), arrays[weights].size
    if not ((counts >= 1) & (counts == counts.round())).all() or counts.sum() != total:
        raise InputError(f"'counts' must be whole numbers that add up to {total:,}, the weights.")
    run = {k: arrays[k].ravel() for k in (weights, "ancestors", "log_proposal") if k in arrays}
    if len(run["ancestors"]) not in (total, total - counts[0]):
        raise InputError(f"'ancestors' has {len(run['ancestors']):,} values; expected {total:,}.")
    particles = _with_axes("particles", arrays["particles"], total)
    return run | {"particles": particles, "counts": counts.astype(np.int64)}


def _from_matrices(arrays: Arrays, weights: str, notes: list[str]) -> Arrays:
    """Return the per-particle arrays of a MATLAB file whose weights are T by N, or N by T.

    The steps are joined end to end, and `counts` gives each step's N. `arrays` holds the file's
    variables, and `weights` is the key of the weights: "weights" or "log_weights".
    """
    if arrays[weights].ndim != 2:
        raise InputError(f"'{weights}' has size {arrays[weights].shape}; expected T by N.")
    transposed = _steps_are_columns(arrays, weights, notes)
    tables = {k: arrays[k] for k in (weights, "ancestors", "log_proposal") if k in arrays}
    tables = {name: table.T if transposed else table for name, table in tables.items()}
    steps, count = tables[weights].shape
    for name, table in tables.items():
        if table.shape not in ((steps, count), (steps - (name == "ancestors"), count)):
            raise InputError(f"'{name}' has size {arrays[name].shape}, unlike '{weights}'.")
    sizes = (count, steps) if transposed else (steps, count)
    particles = _with_axes("particles", arrays["particles"], *sizes)
    particles = (particles.swapaxes(0, 1) if transposed else particles).reshape(steps * count, -1)
    run = {name: table.ravel() for name, table in tables.items()}
    return run | {"particles": particles, "counts": np.full(steps, count)}


def _steps_are_columns(arrays: Arrays, weights: str, notes: list[str]) -> bool:
    """Return whether time runs along the columns of the weight matrix, and not along its rows.

    The matrix is `arrays[weights]`. If nothing shows which axis is time, the result is false and a
    note is appended.
    """
    table, ancestors = arrays[weights], arrays["ancestors"]
    with np.errstate(all="ignore"):
        linear = np.exp(table) if weights == "log_weights" else table
        sum_to_one = [np.mean(abs(linear.sum(axis=k) - 1) < 1e-3) > 0.5 for k in (1, 0)]
    (rows, columns), series = table.shape, [arrays[k] for k in PER_STEP if k in arrays]
    clues = (
        [ancestors.shape == shape for shape in ((rows - 1, columns), (rows, columns - 1))],
        [all(size in each.shape for each in series) for size in (rows, columns)],
        sum_to_one,
        [np.mean(ancestors > size) < 0.01 for size in (columns, rows)],
    )
    for as_rows, as_columns in clues:
        if as_rows != as_columns:
            return bool(as_columns)
    notes.append(f"Nothing shows which axis is time. Each row of '{weights}' was taken as a step.")
    return False


def _with_axes(name: str, values: np.ndarray, *sizes: int) -> np.ndarray:
    """Return `values` with its axes permuted to the shape (*sizes, number of components).

    MATLAB drops a last axis of length 1, which is restored here. If no permutation fits, an
    InputError is raised that calls the variable `name`.
    """
    values = values.reshape(values.shape + (1,) * (len(sizes) + 1 - values.ndim))
    if values.ndim == len(sizes) + 1:
        for axes in permutations(range(values.ndim)):
            if (transposed := values.transpose(axes)).shape[:-1] == sizes:
                return transposed
    if values.size == math.prod(sizes) and len(sizes) == 1:
        return values.reshape(-1, 1)
    expected = " and ".join(map(str, sizes))
    raise InputError(f"'{name}' has size {values.shape}, which lacks an axis of {expected}.")
