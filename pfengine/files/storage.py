"""Where the arrays of an opened run file are kept: in memory, or in temporary files if large."""

import io
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

# Arrays are copied and checked in blocks of about this size, which bounds their temporaries.
BLOCK_BYTES = 2**24


class Storage:
    """Allocates arrays in memory or, given a `folder`, in memory-mapped temporary files.

    These files have no name, so they vanish with their arrays or with the process. Mapping the run
    file itself would save a copy, but overwriting that file would then crash the process.
    """

    def __init__(self, folder: Path | None = None) -> None:
        # The run file's folder comes first, since the system's temporary one is often in memory.
        self._folders = [folder, Path(tempfile.gettempdir())] if folder else []
        self._maps: list[mmap.mmap] = []

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialised array, memory-mapped to a temporary file if it is large.

        It is in ordinary memory if it is small, if this storage has no folder, or if no disk has
        room.
        """
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= BLOCK_BYTES or not (file := self._temporary_file(size)):
            return np.empty(shape, dtype)
        with file:
            self._maps.append(mmap.mmap(file.fileno(), size))
        return np.frombuffer(self._maps[-1], dtype).reshape(shape)

    def stream(self, size: int) -> IO[bytes]:
        """Return an empty temporary file if a folder has `size` bytes free, or else a BytesIO."""
        if file := self._temporary_file(size):
            file.truncate(0)
        return file or io.BytesIO()

    def blocks(self, array: np.ndarray) -> Iterator[slice]:
        """Yield slices that split the array's rows into blocks of about `BLOCK_BYTES` bytes.

        After each block, the pages of this storage's memory-mapped files are released from RAM.
        """
        rows = max(BLOCK_BYTES // max(array[:1].nbytes, array.strides[0], 1), 1)
        for start in range(0, len(array), rows):
            yield slice(start, start + rows)
            self.release()

    def release(self) -> None:
        """Free the RAM that this storage's memory-mapped arrays occupy, where the system allows it.

        The arrays stay valid, and are read from the disk again when used.
        """
        if hasattr(mmap, "MADV_DONTNEED"):
            for mapped in self._maps:
                mapped.madvise(mmap.MADV_DONTNEED)

    def _temporary_file(self, size: int) -> IO[bytes] | None:
        """Return an unnamed temporary file of `size` bytes, or None if no folder has room."""
        for folder in self._folders:
            with suppress(OSError):
                return _file_of_size(folder, size)
        return None


def _file_of_size(folder: Path, size: int) -> IO[bytes]:
    """Return an unnamed temporary file in `folder` with `size` bytes reserved on the disk.

    Without the reservation, a full disk would crash a later write to the mapped file.
    """
    file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115, the caller closes it
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            file.writelines(bytes(BLOCK_BYTES) for _ in range(0, size, BLOCK_BYTES))
            file.flush()
            file.seek(0)
    except OSError:
        file.close()
        raise
    return file
