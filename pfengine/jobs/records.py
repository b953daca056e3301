"""A file that only grows, and survives being cut off at any byte.

One line a record: the CRC-32 of its JSON in hex, a space, and the JSON. The first record holds
the settings, among them the number of the format.
"""

import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pfengine.errors import InputError


def line_of(record: object) -> bytes:
    text = json.dumps(record, allow_nan=False, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _record(line: bytes) -> Any:
    """None if the line is damaged."""
    check, _, text = line.partition(b" ")
    try:
        return json.loads(text) if check == b"%08x" % zlib.crc32(text) else None
    except (ValueError, RecursionError):
        return None


class RecordFile:
    """In messages, `content` names what it holds and `place` what the user chose for it."""

    def __init__(self, path: Path, content: str, place: str) -> None:
        self.path, self._content = path, content
        self._advice = f"Name another {place}, or delete that file to start again."

    def open(
        self, settings: dict[str, Any], excused: Callable[[str, Any], bool] | None = None
    ) -> list[Any]:
        """The later records, with None for a damaged one. The file is made if there is none.

        One with other settings is refused and left alone, unless `excused(key, its value)`.
        """
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as stream:
                stream.seek(0)
                *lines, cut_off = stream.read().split(b"\n")
                if lines or not line_of(settings).startswith(cut_off):
                    self._check(_record(lines[0]) if lines else None, settings, excused)
                stream.truncate(stream.tell() - len(cut_off))
                if not lines:
                    stream.write(line_of(settings))
        except OSError as error:
            raise self._unusable(error) from None
        return [_record(line) for line in lines[1:]]

    def append(self, record: object) -> None:
        try:
            with self.path.open("ab") as stream:
                stream.write(line_of(record))
        except OSError as error:
            raise self._unusable(error) from None

    def _check(
        self, found: Any, settings: dict[str, Any], excused: Callable[[str, Any], bool] | None
    ) -> None:
        if not isinstance(found, dict) or "format" not in found:
            raise InputError(f"{self.path} is not a record of {self._content}. {self._advice}")
        for key, value in settings.items():
            if found.get(key) != value and not (excused and excused(key, found.get(key))):
                raise InputError(
                    f"{self.path} was made with another {key} ({found.get(key)}, not {value}). "
                    + self._advice
                )

    def _unusable(self, error: OSError) -> InputError:
        return InputError(f"Cannot keep {self._content} in {self.path}: {error.strerror or error}.")
