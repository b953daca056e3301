"""An append-only file of JSON records, which stays readable if it is truncated at any byte.

Each line is one record: the CRC-32 of its JSON in hex, a space, and the JSON. The first record
holds the settings, which include the format's version.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pfengine.errors import InputError


def line_of(record: object) -> bytes:
    """Return a record as one line of the file: its checksum and its JSON."""
    text = json.dumps(record, allow_nan=False, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _parse_line(line: bytes) -> Any:
    """Return the JSON record in one line of the file, or None if its checksum or JSON is bad."""
    check, _, text = line.partition(b" ")
    try:
        return json.loads(text) if check == b"%08x" % zlib.crc32(text) else None
    except (ValueError, RecursionError):
        return None


class RecordFile:
    """An append-only file of checksummed JSON records, which lets interrupted work be resumed.

    The first record holds the settings of that work. Two arguments are only for error messages:
    `content` names what the file holds, such as "a fit", and `place` is the kind of path that the
    user gave, "file" or "folder".
    """

    def __init__(self, path: Path, content: str, place: str) -> None:
        self.path, self._content = path, content
        self._advice = f"Name another {place}, or delete that file to start again."

    def open(
        self, settings: dict[str, Any], is_compatible: Callable[[str, Any], bool] | None = None
    ) -> list[Any]:
        """Prepare the file for appending, and return its saved records, with None for damaged ones.

        The first record holds the settings, and is not returned. A missing file is created with
        `settings`, and an incomplete last line is removed. A file with other settings raises
        `InputError` and is left alone, unless `is_compatible(key, saved value)` is true for each
        setting that differs.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as stream:
                stream.seek(0)
                *lines, partial_line = stream.read().split(b"\n")
                if lines or not line_of(settings).startswith(partial_line):
                    self._check_settings(
                        _parse_line(lines[0]) if lines else None, settings, is_compatible
                    )
                stream.truncate(stream.tell() - len(partial_line))
                if not lines:
                    stream.write(line_of(settings))
        except OSError as error:
            raise self._io_error(error) from None
        return [_parse_line(line) for line in lines[1:]]

    def append(self, record: object) -> None:
        try:
            with self.path.open("ab") as stream:
                stream.write(line_of(record))
        except OSError as error:
            raise self._io_error(error) from None

    def _check_settings(
        self, found: Any, settings: dict[str, Any], is_compatible: Callable[[str, Any], bool] | None
    ) -> None:
        """Raise `InputError` unless the file's first record, `found`, matches the settings.

        A setting may differ if `is_compatible(key, saved value)` is true.
        """
        if not isinstance(found, dict) or "format" not in found:
            raise InputError(f"{self.path} is not a record of {self._content}. {self._advice}")
        for key, value in settings.items():
            if found.get(key) != value and not (
                is_compatible and is_compatible(key, found.get(key))
            ):
                raise InputError(
                    f"{self.path} was made with another {key} ({found.get(key)}, not {value}). "
                    + self._advice
                )

    def _io_error(self, error: OSError) -> InputError:
        """Return the `InputError` that tells the user why the file cannot be read or written."""
        return InputError(f"Cannot keep {self._content} in {self.path}: {error.strerror or error}.")
