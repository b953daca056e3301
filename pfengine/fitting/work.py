"""A fit is a sequence of rounds of jobs, each a function of the seed and its arguments alone.

So it does not matter where a job runs, and a fit resumes by taking finished jobs from a file.
"""

import base64
import hashlib
import json
import os
import pickle
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import InputError
from pfengine.fitting.likelihood import Likelihood
from pfengine.jobs.dispatch import finished
from pfengine.jobs.records import RecordFile
from pfengine.models.blame import USER_FAULTS
from pfengine.progress import Progress

FORMAT = 1
Arrays = dict[str, Floats]
Job = Callable[..., dict[str, Any]]  # (likelihood, rng, **arguments) -> numbers by name
Outcome = tuple[Arrays, str]  # with the first failure of the model, if there was one


class FitJournal(dict[str, Outcome]):
    """Finished jobs by a digest of their arguments. What is put in is written at once."""

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self._file = RecordFile(Path(path).expanduser(), "a fit", "file")
        for record in self._file.open({"format": FORMAT} | settings):
            match record:
                case [str(key), dict(packed), str(failure)]:
                    arrays = {
                        name: np.frombuffer(base64.b64decode(text), "<f8").reshape(shape).copy()
                        for name, (shape, text) in packed.items()
                    }
                    super().__setitem__(key, (arrays, failure))

    def __setitem__(self, key: str, outcome: Outcome) -> None:
        packed = {
            name: (array.shape, base64.b64encode(array.astype("<f8").tobytes()).decode())
            for name, array in outcome[0].items()
        }
        self._file.append([key, packed, outcome[1]])
        super().__setitem__(key, outcome)


class Work:
    """Runs the rounds of one fit."""

    def __init__(
        self,
        likelihood: Likelihood,
        seed: int,
        executor: Executor | None,
        journal: FitJournal | None,
        progress: Progress,
    ) -> None:
        self.likelihood, self.space, self.seed = likelihood, likelihood.space, seed
        self.failure = ""  # the first at a point that a search proposed
        self.key_prefix = ""  # keeps these jobs apart from another model's in the same journal
        self._executor, self._journal, self._progress = executor, journal, progress
        self._rounds, self._fraction = 0, 0.0
        self._packed = _pack(likelihood) if executor else b""

    def round(self, job: Job, arguments: Sequence[dict[str, Any]], until: float) -> list[Arrays]:
        """The job's result for each set of arguments. The progress moves on to `until`."""
        self._rounds += 1
        start, done = self._fraction, {} if self._journal is None else self._journal
        keys, waiting = [], {}
        for number, given in enumerate(arguments):
            address = self.seed, zlib.crc32(job.__name__.encode()), self._rounds, number
            text = self.key_prefix + json.dumps([address, given], default=lambda it: it.tolist())
            keys.append(key := hashlib.sha256(text.encode()).hexdigest()[:24])
            if key not in done:
                source = self._packed or self.likelihood.for_job(self._report)
                waiting[key] = partial(_run, source, job, address, given)
        for key, outcome in finished(waiting, self._executor, self._report):
            done[key] = outcome
            share = sum(key in done for key in keys) / len(keys)
            self._fraction = start + max(until - start, 0) * share
        self._fraction = max(start, until)
        self._report()
        self.failure = self.failure or next(filter(None, (done[key][1] for key in keys)), "")
        return [done[key][0] for key in keys]

    def _report(self) -> None:
        self._progress(self._fraction)


def _run(
    source: Likelihood | bytes, job: Job, address: tuple[int, ...], arguments: dict[str, Any]
) -> Outcome:
    likelihood = _unpack(source).for_job() if isinstance(source, bytes) else source
    # Sums depend on an array's layout, which a worker or the file might otherwise change.
    given = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
    with np.errstate(all="ignore"):
        found = job(likelihood, np.random.default_rng(address), **given)
    return {name: np.array(it, float, order="C") for name, it in found.items()}, likelihood.failure


def _pack(likelihood: Likelihood) -> bytes:
    """A class from a file or a notebook cannot be imported by a worker, so its code is sent."""
    try:
        return bytes(cloudpickle.dumps(likelihood))
    except USER_FAULTS as error:
        raise InputError(f"The model cannot be sent to a worker ({error}). Use one.") from None


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Likelihood:
    try:
        return pickle.loads(packed)  # type: ignore[no-any-return]
    except USER_FAULTS as error:
        raise InputError(f"A worker cannot load the model ({error}). Use one worker.") from None
