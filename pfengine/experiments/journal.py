"""Finished replicates on disk, so that an interrupted experiment can go on.

One line a record: the CRC-32 of its JSON in hex, a space, and the JSON. The first record holds
the settings, and each later one is [the job's number, its rows].
"""

import json
import os
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pfengine.errors import InputError
from pfengine.experiments.base import Experiment, Row

FORMAT = 1


def _line(record: object) -> bytes:
    text = json.dumps(record, allow_nan=False, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _record(line: bytes) -> Any:
    """None if the line is damaged."""
    check, _, text = line.partition(b" ")
    try:
        return json.loads(text) if check == b"%08x" % zlib.crc32(text) else None
    except ValueError:
        return None


class Journal(dict[int, list[Row]]):
    """The rows of each finished job, by its number. What is put in is written at once."""

    def __init__(self, folder: str | os.PathLike[str], experiment: Experiment[Any], seed: int):
        self.path = Path(folder).expanduser() / f"{experiment.name}.replicates"
        jobs = [(job.part, job.replicate, job.arguments) for job in experiment.jobs()]
        self._settings = {
            "format": FORMAT,
            "pfengine version": version("pfengine"),
            "experiment": experiment.name,
            "size": "quick" if experiment.is_quick else "full",
            "seed": seed,
            "list of jobs": f"{zlib.crc32(json.dumps(jobs).encode()):08x}",
        }
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b") as stream:
                stream.seek(0)
                stream.truncate(kept := self._read(stream.read(), len(jobs)))
                if not kept:
                    stream.write(_line(self._settings))
        except OSError as error:
            raise self._unusable(error) from None

    def __setitem__(self, number: int, rows: list[Row]) -> None:
        try:
            with self.path.open("ab") as stream:
                stream.write(_line([number, rows]))
        except OSError as error:
            raise self._unusable(error) from None
        super().__setitem__(number, rows)

    def _read(self, content: bytes, jobs: int) -> int:
        """Take in the whole records, and say how many bytes to keep. A damaged job is run again."""
        *lines, cut_off = content.split(b"\n")
        if not lines and _line(self._settings).startswith(cut_off):
            return 0
        self._check(_record(lines[0]) if lines else None)
        for line in lines[1:]:
            match _record(line):
                case [int(number), list(rows)] if 0 <= number < jobs:
                    super().__setitem__(number, rows)
        return len(content) - len(cut_off)

    def _check(self, found: Any) -> None:
        advice = "Name another folder, or delete that file to start again."
        if not isinstance(found, dict) or "format" not in found:
            raise InputError(f"{self.path} is not a record of replicates. {advice}")
        for key, value in self._settings.items():
            if found.get(key) != value:
                raise InputError(
                    f"{self.path} was made with another {key} ({found.get(key)}, not {value}). "
                    + advice
                )

    def _unusable(self, error: OSError) -> InputError:
        return InputError(f"Cannot keep replicates in {self.path}: {error.strerror or error}.")
