"""Reading the arrays of a run file, with every size known before anything is unpacked."""

import io
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pfengine.errors import InputError
from pfengine.files.storage import Storage

VERSION = 1
MAX_BYTES = 2_000_000_000
NUMBERS, WHOLE, TEXT = "fiub", "iu", "U"  # sets of NumPy dtype kinds
_DTYPE_DESCRIPTIONS = {NUMBERS: "real numbers", WHOLE: "integers", TEXT: "text"}
# All that zipfile, its decompressors and NumPy's header parser raise on a damaged file.
_PARSING_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError),
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError, OverflowError),
)


def size_text(count: int) -> str:
    """Return a number of bytes as text for a message, in MB if it is large."""
    return f"{count / 1e6:,.1f} MB" if count >= 100_000 else f"{count:,} bytes"


class UnreadableFile(InputError):
    """Raised for a damaged or too large run file, but not for an array of wrong dtype or shape."""


class Archive:
    """Reads the arrays of an .npz file, checking dtype, shape and size before unpacking each.

    `unread` holds the names of the arrays that have not been read yet.
    """

    def __init__(self, zipped: zipfile.ZipFile, max_bytes: int, storage: Storage) -> None:
        self.storage = storage
        self._zipped, self._max_bytes, self._bytes_read = zipped, max_bytes, 0
        self.unread = {name[:-4] for name in zipped.namelist() if name.endswith(".npy")}
        self._names = frozenset(self.unread)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def shape(self, name: str) -> tuple[int, ...]:
        with self._member(name) as stream:
            return _header(stream)[0]

    def read(self, name: str, kinds: str, *shapes: tuple[int, ...]) -> np.ndarray:
        """Return the named array, or raise InputError if its dtype or shape is not allowed.

        `kinds` is a string of the allowed NumPy `dtype.kind` letters, and `shapes` the allowed
        shapes.
        """
        with self._member(name) as stream:
            shape, fortran, dtype = _header(stream)
            if dtype.hasobject:
                raise InputError(
                    f"'{name}' holds pickled Python objects, which are never loaded. If N varies, "
                    "join the steps end to end and add 'counts'."
                )
            if dtype.kind not in kinds:
                wanted = _DTYPE_DESCRIPTIONS.get(kinds, "dates or numbers")
                raise InputError(f"'{name}' must hold {wanted}, not {dtype}.")
            if shape not in shapes:
                expected = " or ".join(map(str, dict.fromkeys(shapes)))
                raise InputError(f"'{name}' has shape {shape}; expected {expected}.")
            self._bytes_read += math.prod(shape) * max(dtype.itemsize, 8)  # as it will be held
            if self._bytes_read > self._max_bytes:
                raise UnreadableFile(f"The run file unpacks to over {size_text(self._max_bytes)}.")
            content = self.storage.empty((math.prod(shape) * dtype.itemsize,), np.uint8)
            for block in self.storage.blocks(content):
                if stream.readinto(content[block]) < len(content[block]):  # type: ignore[attr-defined]
                    raise ValueError("The array is shorter than its header says.")
            if stream.read(1):  # reaching the end is also what verifies the checksum
                raise ValueError("The array is longer than its header says.")
            self.unread.discard(name)
            return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C")

    def optional(self, name: str, kinds: str, *shapes: tuple[int, ...]) -> np.ndarray | None:
        """Return the named array as `read` does, or None if the file lacks it."""
        return self.read(name, kinds, *shapes) if name in self else None

    @contextmanager
    def _member(self, name: str) -> Iterator[IO[bytes]]:
        """Yield a stream of the named array's bytes. Damage raises UnreadableFile."""
        if name not in self:
            raise InputError(
                f"The run file has no '{name}'. It needs particles, weights and ancestors."
            )
        try:
            member = self._zipped.getinfo(f"{name}.npy")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("Other methods unpack without a bound on memory.")
            with self._zipped.open(member) as stream:
                yield stream
        except InputError:
            raise
        except _PARSING_ERRORS:
            raise UnreadableFile(f"The run file is damaged: '{name}' cannot be read.") from None


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, Fortran-order flag and dtype from the header of an .npy stream."""
    # Later header versions exist only for record arrays, and may claim any length.
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("Not a plain array.")
    try:
        return npy.read_array_header_1_0(stream)
    except MemoryError:  # how Python's parser refuses some deeply nested expressions
        raise ValueError("The header is nested too deeply.") from None


@contextmanager
def open_source(source: str | os.PathLike[str] | bytes) -> Iterator[IO[bytes]]:
    """Yield a seekable binary stream for a run file that is given as a path or as bytes."""
    if not isinstance(source, str | os.PathLike | bytes | bytearray | memoryview):
        raise InputError(f"A run file is a path or bytes, not {type(source).__name__}.")
    try:
        named = isinstance(source, str | os.PathLike)
        stream = Path(source).expanduser().open("rb") if named else io.BytesIO(source)  # type: ignore[arg-type]
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(source)!r}: {reason}.") from None
    with stream:
        yield stream if stream.seekable() else io.BytesIO(stream.read())


def open_archive(stream: IO[bytes], max_bytes: int, storage: Storage) -> Archive:
    """Return the Archive for an .npz stream, after checking its format version.

    `max_bytes` limits the total size of the arrays read, and `storage` allocates their memory.
    """
    try:
        zipped = zipfile.ZipFile(stream)
    except _PARSING_ERRORS:
        raise InputError("This is not an .npz run file, or it was cut off.") from None
    archive = Archive(zipped, max_bytes, storage)
    version = archive.optional("version", WHOLE, ())
    if version is not None and version != VERSION:
        hint = " Upgrade pfengine to open it." if version > VERSION else ""
        raise InputError(
            f"The run file has format version {version}; this pfengine reads {VERSION}.{hint}"
        )
    return archive
