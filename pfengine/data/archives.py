"""Extract a file from a gzip or zip archive, with a limit on the unpacked size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Sequence

from pfengine.data.cells import ReadLimits, quote, quote_all
from pfengine.data.option_text import option
from pfengine.errors import InputError, unknown_name

_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_DAMAGED = "The archive or workbook cannot be opened: it is corrupt, cut off or has a password."
_ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
    zlib.error,
    zipfile.BadZipFile,
)


def unpack(
    content: bytes, sheet: str | int | None, limits: ReadLimits, notes: list[str]
) -> tuple[bytes, str | int | None]:
    """Return the content of the file inside a gzip or zip archive, and the `sheet` option.

    `sheet` is the user's choice of a file or worksheet, by name or position. It is returned as None
    if it was used up in choosing a file. Content that is not an archive is returned unchanged.
    """
    try:
        if content.startswith(_GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.unpacked_bytes + 1)
            limits.check_bytes(len(content))
        elif content.startswith(_ZIP) and not is_workbook(content):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                content, sheet = _from_zip(archive, sheet, limits, notes)
        if content.startswith((_GZIP, _ZIP)) and not is_workbook(content):
            raise InputError("The file is an archive inside an archive. Unpack it first.")
    except InputError:
        raise
    except _ARCHIVE_ERRORS:
        raise InputError(_DAMAGED) from None
    return content, sheet


def is_workbook(content: bytes) -> bool:
    """Return whether these bytes are an xlsx workbook, which is a kind of zip archive."""
    if not content.startswith(_ZIP):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _from_zip(
    archive: zipfile.ZipFile, sheet: str | int | None, limits: ReadLimits, notes: list[str]
) -> tuple[bytes, str | int | None]:
    """Return the bytes of the chosen or else largest file in a zip archive, and `sheet`.

    `sheet` is the user's choice of a file or worksheet, by name or position. It is returned as None
    if it was used up in choosing the file, and otherwise unchanged.
    """
    files = {
        part.filename: part
        for part in archive.infolist()
        if not part.filename.rpartition("/")[2].startswith(".") and part.file_size  # macOS adds ._*
    }
    if not files:
        raise InputError("The zip archive holds no file with anything in it.")
    if "mimetype" in files:
        raise InputError("The file is an OpenDocument file. Save the table as CSV or xlsx.")
    name = max(files, key=lambda each: files[each].file_size)
    if len(files) > 1 or sheet in files:
        name, sheet = choose("file", list(files), sheet, name, notes), None
    limits.check_bytes(files[name].file_size)
    return read_part(archive, files[name]), sheet


def read_part(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> bytes:
    """Return a zip member's bytes, reading no more than the size that the archive declares.

    A compression method other than deflate raises InputError.
    """
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile cannot stop the other methods at a given size.
        raise InputError("The zip archive uses an unusual compression. Unpack it first.")
    with archive.open(part) as stream:
        return stream.read(part.file_size + 1)


def choose(
    kind: str, names: Sequence[str], sheet: str | int | None, default: str, notes: list[str]
) -> str:
    """Return the one of `names` that the user's `sheet` option selects, by name or position.

    Positions count from 1. If `sheet` is None, `default` is returned and a note lists the other
    names. `kind` is the word for the choices in messages: "sheet", "file" or "list".
    """
    if sheet is None:
        if others := quote_all(name for name in names if name != default):
            notes.append(
                f"Read {kind} {quote(default)}, not {others}. {option('sheet')} picks another."
            )
        return default
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    positions = {str(position): name for position, name in enumerate(names, 1)}
    if str(sheet) not in positions:
        raise unknown_name(kind, sheet, (quote(name)[1:-1] for name in names[:30]))
    return positions[str(sheet)]
