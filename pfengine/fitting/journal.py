"""The resume file of a fit, which holds the results of its finished jobs."""

import base64
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.jobs.records import RecordFile

# In format 2 a job's key holds the model's fingerprint. In format 1 it does not.
FORMAT = 2
Arrays = dict[str, Floats]
Outcome = tuple[Arrays, str]  # a job's results, and the model's first error in it or ""


class FitJournal(dict[str, Outcome]):
    """The results of a fit's finished jobs, kept in a file so that an interrupted fit can resume.

    A job is one independent piece of the computation. This dictionary maps a digest of its
    arguments to its result arrays and the model's first error. Saved entries are loaded on opening,
    and each new one is appended to the file at once.
    """

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self._file = RecordFile(Path(path).expanduser(), "a fit", "file")
        self.format = FORMAT
        for record in self._file.open({"format": FORMAT} | settings, self._accept_format_1):
            match record:
                case [str(key), dict(packed), str(failure)]:
                    arrays = {
                        name: np.frombuffer(base64.b64decode(text), "<f8").reshape(shape).copy()
                        for name, (shape, text) in packed.items()
                    }
                    super().__setitem__(key, (arrays, failure))
        self._jobs_at_opening = len(self)
        self.jobs_reused = self.jobs_run = 0
        self._confirmed: dict[str, bool] = {}  # by the kind of job

    def _accept_format_1(self, key: str, value: object) -> bool:
        """Return whether the saved setting `key` = `value` says that the resume file has format 1.

        If so, set `self.format` to 1. This lets an older file open although that setting differs
        from the current one.
        """
        if (key, value) != ("format", 1):
            return False
        self.format = 1
        return True

    def __setitem__(self, key: str, outcome: Outcome) -> None:
        packed = {
            name: (array.shape, base64.b64encode(array.astype("<f8").tobytes()).decode())
            for name, array in outcome[0].items()
        }
        self._file.append([key, packed, outcome[1]])
        super().__setitem__(key, outcome)
        self.jobs_run += 1

    def is_reusable_without_fingerprint(
        self, key: str, kind: str, run_again: Callable[[], Outcome]
    ) -> bool:
        """Return whether a resume file of format 1 holds a reusable result for the job `key`.

        That format has no hash of the model's code. So the first job of each `kind` is recomputed
        by calling `run_again`, and compared with its saved result. Once any result differs, no
        saved job is reused.
        """
        if self.format != 1 or key not in self or not all(self._confirmed.values()):
            return False
        if kind not in self._confirmed:
            saved, fresh = self[key][0], run_again()[0]
            self._confirmed[kind] = saved.keys() == fresh.keys() and all(
                saved[name].shape == fresh[name].shape
                and np.allclose(saved[name], fresh[name], rtol=1e-6, atol=1e-9, equal_nan=True)
                for name in saved
            )
        return self._confirmed[kind]

    def notes(self) -> tuple[str, ...]:
        """Return a tuple of one message on how many jobs' results came from the resume file.

        The tuple is empty if the file held no results when it was opened.
        """
        if not self._jobs_at_opening:
            return ()
        name, total = self._file.path.name, self.jobs_reused + self.jobs_run
        note = f"Resumed from {name}: {self.jobs_reused} of {total} jobs were reused."
        if not self.jobs_reused:
            note += " Its jobs were run with other model code, attributes or options."
        return (note,)
