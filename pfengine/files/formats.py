"""Telling the forms of a run file apart by their content. Each is turned into an .npz."""

import io
import re
from typing import IO

import numpy as np

from pfengine.errors import InputError
from pfengine.files import journal, matlab
from pfengine.files.archive import size_text
from pfengine.files.long_table import is_long_table, read_long_table
from pfengine.files.storage import Storage

_ZIP = b"PK"


def is_run_file(name: str, content: bytes) -> bool:
    """Return whether a file seems to hold a recorded filter run, and not a series of observations.

    That is so if `name` ends in .npz or .mat, or if one of the first lines of `content` names an
    ancestor column and a weight column.
    """
    if name.lower().endswith((".npz", ".mat")):
        return True
    lines = content[:4000].decode(errors="ignore").replace("\0", "").splitlines()[:10]
    headings = (re.split(r"[,;\t|]", line.replace('"', "")) for line in lines)
    return any(is_long_table(tuple(names)) for names in headings)


def is_streamed(stream: IO[bytes]) -> bool:
    """Return whether a run file's format can be read without loading the whole file into memory.

    That holds for an .npz, and for the step-by-step file of a `Recorder` that was not closed. The
    stream must be at its start, and is left there.
    """
    start = stream.read(len(journal.SIGNATURE))
    stream.seek(0)
    return start.startswith((_ZIP, journal.SIGNATURE))


def as_npz(
    stream: IO[bytes], name: str, max_bytes: int, storage: Storage, notes: list[str]
) -> IO[bytes]:
    """Return a run file of any supported format as an .npz stream.

    `name` is the file's name, whose suffix helps to tell the format. Whatever the conversion had to
    assume is appended to `notes`. `max_bytes` limits the size of a file that needs converting, and
    `storage` provides temporary space.
    """
    start = stream.read(len(journal.SIGNATURE))
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if start.startswith(_ZIP) and not name.lower().endswith((".xlsx", ".zip")):
        return stream
    if size > max_bytes:
        raise InputError(f"The run file unpacks to over {size_text(max_bytes)}.")
    if start == journal.SIGNATURE:
        return _journal_as_npz(journal.Journal(stream), storage.stream(size), notes)
    content = stream.read()
    if start.startswith(matlab.SIGNATURES):
        arrays = matlab.read_matlab(content, max_bytes, notes)
    elif size < len(journal.SIGNATURE) or name.lower().endswith(".npz"):
        return stream  # to be refused as an .npz
    else:
        arrays = read_long_table(content, name, max_bytes, notes)
    np.savez(packed := io.BytesIO(), **arrays)
    return packed


def _journal_as_npz(recorded: journal.Journal, packed: IO[bytes], notes: list[str]) -> IO[bytes]:
    """Write the steps in `recorded` to the stream `packed` as an .npz, and return that stream.

    `recorded` reads the step-by-step file that a `Recorder` leaves if it is never closed. A note is
    appended if that file is damaged.
    """
    if recorded.is_damaged:
        notes.append(
            f"The file is damaged after t = {len(recorded) - 1}, and was read up to there."
        )
    try:
        recorded.write_npz(packed)
    except OSError as error:
        raise InputError(f"Cannot unpack the recording: {error.strerror or error}.") from None
    return packed
