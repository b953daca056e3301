"""Finished replicates on disk, so that an interrupted experiment can resume.

After the settings, each record is [the job's number, its rows], followed by the revision of the
job's part if that is not 1. The revision is negated if `Job.needs_longer_key` is true. A record of
another revision stays in the file, and is not used.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from pfengine.experiments.base import Experiment, Job, Row
from pfengine.jobs.records import RecordFile

FORMAT = 1


def _digest(jobs: list[Job]) -> str:
    """Return a checksum of the jobs' parts, replicate numbers and arguments."""
    described = [(job.part, job.replicate, job.arguments) for job in jobs]
    return f"{zlib.crc32(json.dumps(described).encode()):08x}"


class Journal(dict[int, list[Row]]):
    """A dictionary from job number to rows that appends each new entry to a file at once.

    It lets an interrupted experiment resume. `outdated` holds the numbers of the jobs whose saved
    rows came from another version of the experiment, and so must be computed again.
    """

    def __init__(self, folder: str | os.PathLike[str], experiment: Experiment[Any], seed: int):
        self.path = Path(folder).expanduser() / f"{experiment.name}.replicates"
        self._jobs = list(experiment.jobs())
        self._revisions = [
            experiment.revisions.get(job.part, 1) * (-1 if job.needs_longer_key(seed) else 1)
            for job in self._jobs
        ]
        self.outdated: set[int] = set()
        settings = {
            "format": FORMAT,
            "experiment": experiment.name,
            "size": "quick" if experiment.is_quick else "full",
            "seed": seed,
            "list of jobs": _digest(self._jobs),
        }
        self._file = RecordFile(self.path, "replicates", "folder")
        for record in self._file.open(settings, self._is_earlier_list):
            match record:  # a damaged job is run again
                case [int(number), list(rows), *revision] if 0 <= number < len(self._jobs):
                    if (revision or [1]) == [self._revisions[number]]:
                        super().__setitem__(number, rows)
                    else:
                        self.outdated.add(number)
        self.outdated -= self.keys()

    def __setitem__(self, number: int, rows: list[Row]) -> None:
        revision = self._revisions[number]
        self._file.append([number, rows] if revision == 1 else [number, rows, revision])
        super().__setitem__(number, rows)

    def _is_earlier_list(self, key: str, digest: object) -> bool:
        """Return whether the file's setting `key` = `digest` matches a prefix of the current jobs.

        That is so if `key` is "list of jobs" and `digest` is the checksum of the jobs before one of
        the experiment's later parts. A file saved before those parts were added can then be
        resumed.
        """
        jobs = self._jobs
        ends = (k for k in range(1, len(jobs)) if jobs[k].part != jobs[k - 1].part)
        return key == "list of jobs" and any(digest == _digest(jobs[:k]) for k in ends)
