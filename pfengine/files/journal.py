"""A recording that is still being written: each step is appended, so a crash loses none.

After the signature comes a line of JSON with the version and the texts. Then each step is a line
of JSON that gives the shapes of its arrays, and those arrays as little-endian float64.
"""

import io
import json
import math
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pfengine.errors import InputError
from pfengine.files.archive import VERSION as RUN_FILE_VERSION
from pfengine.files.steps import PER_PARTICLE, PER_STEP, Arrays, find_breakdown

SIGNATURE = b"pfengine recording\n"
_VERSION = 1
_TEXTS = ("filter", "description", "state_names")
_STEP_START = b'{"'
# All that parsing damaged JSON, and using what it holds, can raise.
_PARSING_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
)


def header(texts: Arrays) -> bytes:
    """Return the first bytes of a new recording: the format's signature and a line of JSON.

    The line holds `texts`, the run's metadata, with the format version and a random id. The id lets
    a writer tell whether the file is still its own.
    """
    return SIGNATURE + _json_line({"version": _VERSION, "id": uuid.uuid4().hex} | texts)


def entry(step: Arrays) -> bytes:
    """Return one step encoded as bytes: a JSON line of array shapes, and then the arrays."""
    shapes = _json_line({name: values.shape for name, values in step.items()})
    return shapes + b"".join(values.astype("<f8").tobytes() for values in step.values())


def _json_line(content: Arrays) -> bytes:
    return json.dumps(content).encode() + b"\n"


class Journal:
    """Reads the step-by-step file that a `Recorder` leaves if it is never closed.

    Reading stops at damage, or at an unusable step such as one with NaN weights. Only the byte
    offsets of the per-particle arrays are kept, so the file may be larger than memory.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._size = stream, stream.seek(0, io.SEEK_END)
        self.is_damaged = False
        self._constants: Arrays = {"version": RUN_FILE_VERSION}
        self._counts: list[int] = []
        self._row_shapes: dict[str, tuple[int, ...]] = {}
        self._positions: dict[str, list[int]] = defaultdict(list)
        self._per_step: dict[str, list[np.ndarray]] = defaultdict(list)
        try:
            self._read_header()
            self._read_steps()
        except InputError:
            raise
        except _PARSING_ERRORS:
            if not self._counts:
                raise InputError("The recording is damaged.") from None
            self.is_damaged = True
        if not self._counts:
            raise InputError("The recording was cut off before the end of its first step.")

    def __len__(self) -> int:
        return len(self._counts)

    def write_npz(self, target: IO[bytes]) -> None:
        """Write the recorded steps to `target` as an .npz run file, loading one step at a time."""
        small = self._constants | self._per_step | {"counts": self._counts}
        with zipfile.ZipFile(target, "w") as zipped:
            for name in (*small, *self._positions):
                with zipped.open(f"{name}.npy", "w", force_zip64=True) as member:
                    if name in small:
                        npy.write_array(member, np.asarray(small[name]))
                    else:
                        self._copy_array(name, member)

    def _copy_array(self, name: str, member: IO[bytes]) -> None:
        """Write the per-particle array `name` to `member` as .npy data, with the steps joined.

        `member` is an open entry of the .npz archive that is being written.
        """
        dtype, row_shape = "<i4" if name == "ancestors" else "<f8", self._row_shapes[name]
        shape = (sum(self._counts), *row_shape)
        npy.write_array_header_1_0(member, {"descr": dtype, "fortran_order": False, "shape": shape})
        for position, count in zip(self._positions[name], self._counts, strict=True):
            self._stream.seek(position)
            values = np.frombuffer(self._stream.read(8 * count * math.prod(row_shape)), "<f8")
            with np.errstate(invalid="ignore"):  # the first step's ancestors may be anything
                member.write(values.astype(dtype).tobytes())

    def _read_header(self) -> None:
        self._stream.seek(len(SIGNATURE))
        texts = json.loads(self._stream.readline())
        if texts["version"] != _VERSION:
            raise InputError("This recording is from a newer pfengine. Upgrade to open it.")
        self._constants |= {name: np.array(texts[name], str) for name in _TEXTS if texts.get(name)}

    def _read_steps(self) -> None:
        for step, positions in self._entries():
            self._check_shapes(step)
            if fault := find_breakdown(step, self._counts[-1] if self._counts else None):
                if not self._counts:
                    raise InputError(f"The recording breaks down at its first step, with {fault}.")
                self._constants["breakdown"] = fault.value
                return
            self._counts.append(len(step["particles"]))
            for name, values in step.items():
                if name in PER_PARTICLE:
                    self._positions[name].append(positions[name])
                elif name in PER_STEP:
                    self._per_step[name].append(values)

    def _entries(self) -> Iterator[tuple[Arrays, dict[str, int]]]:
        """Yield two dicts by array name for each complete step: the arrays and their byte offsets.

        A cut-off last step ends the iteration, and damage elsewhere raises an exception.
        """
        stream = self._stream
        line = stream.readline()
        while line.endswith(b"\n"):
            step, positions = {}, {}
            for name, shape in json.loads(line).items():
                size, positions[name] = 8 * math.prod(map(int, shape)), stream.tell()
                if size < 0:
                    raise ValueError("A negative length.")
                if positions[name] + size > self._size:
                    return
                step[name] = np.frombuffer(stream.read(size), "<f8").reshape(shape)
            # If no step starts here, this one was written in part and holds the next one's bytes.
            line = stream.read(len(_STEP_START))
            if not _STEP_START.startswith(line):
                raise ValueError("A torn step.")
            yield step, positions
            line += stream.readline()

    def _check_shapes(self, step: Arrays) -> None:
        """Raise a ValueError unless a step's arrays agree on N, and match the first step's.

        They must have the same names and shapes as those, but N may differ between steps. The first
        call stores the shapes.
        """
        count = len(step["particles"])
        if any(len(step[name]) != count for name in step.keys() & PER_PARTICLE):
            raise ValueError("The per-particle arrays differ in length.")
        shapes = {k: it.shape[1:] if k in PER_PARTICLE else it.shape for k, it in step.items()}
        self._row_shapes = self._row_shapes or shapes
        if shapes != self._row_shapes:
            raise ValueError("The step's arrays differ from the first step's.")
