"""A fit is a sequence of rounds of jobs, each a function of the seed and its arguments alone.

So it does not matter where a job runs, and a fit resumes by taking finished jobs from a file.
"""

import hashlib
import json
import pickle
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np

from pfengine.errors import InputError
from pfengine.fitting.fingerprint import fingerprint
from pfengine.fitting.journal import Arrays, FitJournal, Outcome
from pfengine.fitting.likelihood import Likelihood
from pfengine.jobs.dispatch import finished
from pfengine.models.blame import USER_FAULTS
from pfengine.progress import Progress

Job = Callable[..., dict[str, Any]]  # (likelihood, rng, **arguments) -> numbers by name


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
        self._fingerprint = "" if journal is None else fingerprint(likelihood.model)
        self._packed = _pack(likelihood) if executor else b""

    def round(self, job: Job, arguments: Sequence[dict[str, Any]], until: float) -> list[Arrays]:
        """The job's result for each set of arguments. The progress moves on to `until`."""
        self._rounds += 1
        start, done = self._fraction, {} if self._journal is None else self._journal
        keys, waiting = [], {}
        for number, given in enumerate(arguments):
            address = self.seed, zlib.crc32(job.__name__.encode()), self._rounds, number
            text = self.key_prefix + json.dumps([address, given], default=lambda it: it.tolist())
            source = self._packed or self.likelihood.for_job(self._report)
            run = partial(_run, source, job, address, given)
            key = self._saved_key(text, job.__name__, run)
            if key is None:
                key = _digest(self._fingerprint + text)
                waiting[key] = run
            keys.append(key)
        for key, outcome in finished(waiting, self._executor, self._report):
            done[key] = outcome
            share = sum(key in done for key in keys) / len(keys)
            self._fraction = start + max(until - start, 0) * share
        self._fraction = max(start, until)
        self._report()
        self.failure = self.failure or next(filter(None, (done[key][1] for key in keys)), "")
        return [done[key][0] for key in keys]

    def _saved_key(self, text: str, kind: str, run: Callable[[], Outcome]) -> str | None:
        """Return the key under which the resume file holds the job that `text` describes."""
        journal = self._journal
        if journal is None:
            return None
        key = _digest(self._fingerprint + text)
        if key not in journal:
            key = _digest(text)
            if not journal.is_reusable_without_fingerprint(key, kind, run):
                return None
        journal.jobs_reused += 1
        return key

    def _report(self) -> None:
        self._progress(self._fraction)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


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
