"""Running a fit as a sequence of rounds of independent jobs.

A job's result depends only on the seed and the job's arguments. So it does not matter where a job
runs, and a fit resumes by reading finished jobs from a file.
"""

import hashlib
import json
import pickle
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np

from pfengine.errors import InputError
from pfengine.fitting.fingerprint import fingerprint
from pfengine.fitting.journal import Arrays, FitJournal, Outcome
from pfengine.fitting.likelihood import Likelihood
from pfengine.jobs.dispatch import run_jobs
from pfengine.models.blame import USER_FAULTS
from pfengine.progress import Progress

JobFunction = Callable[..., dict[str, Any]]  # (likelihood, rng, **arguments) -> numbers by name


@dataclass(frozen=True)
class _StoredNames:
    """The fixed names under which one job function's calls are saved in resume files.

    `key` identifies the function, and also seeds its random numbers. `by_python_name` maps an
    argument's or result's name in the code to its saved name, where the two differ.
    """

    key: str
    by_python_name: dict[str, str]

    def to_stored(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the dictionary with its keys renamed from the code's names to the resume file's.

        `values` holds the arguments or results of one job, an independent piece of a fit's work.
        """
        return {self.by_python_name.get(name, name): value for name, value in values.items()}

    def from_stored(self, values: Arrays) -> Arrays:
        """Return the dictionary with its keys renamed from the resume file's names to the code's.

        `values` holds the result arrays of one job, an independent piece of a fit's work.
        """
        python_names = {stored: name for name, stored in self.by_python_name.items()}
        return {python_names.get(name, name): value for name, value in values.items()}


_STORED_NAMES: dict[JobFunction, _StoredNames] = {}


def job(key: str, /, **stored_names: str) -> Callable[[JobFunction], JobFunction]:
    """Return a decorator that registers a function as a kind of job for `JobRunner.run_round`.

    `key` seeds the job's random numbers and identifies the job in resume files, so it must never
    change. Those files also depend on the names and order of the arguments, and on the names of
    the results. To rename one in the code, pass `new_name="stored name"`.
    """

    def register(function: JobFunction) -> JobFunction:
        _STORED_NAMES[function] = _StoredNames(key, stored_names)
        return function

    return register


class JobRunner:
    """Runs a fit's independent seeded computations (jobs), in this process or on an executor.

    If there is a resume file, each result is saved to it, and a job that it already holds is not
    run again.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        seed: int,
        executor: Executor | None,
        journal: FitJournal | None,
        progress: Progress,
    ) -> None:
        self.likelihood, self.space, self.seed = likelihood, likelihood.space, seed
        self.failure = ""  # the first error that the model raised in any job
        self.key_prefix = ""  # keeps these jobs apart from another model's in the same journal
        self._executor, self._journal, self._progress = executor, journal, progress
        self._rounds, self._fraction = 0, 0.0
        self._fingerprint = "" if journal is None else fingerprint(likelihood.model)
        self._pickled = _pickle_likelihood(likelihood) if executor else b""

    def run_round(
        self,
        function: JobFunction,
        arguments: Sequence[dict[str, Any]],
        progress_to: float,
        *,
        counted: bool = True,
    ) -> list[Arrays]:
        """Call `function(likelihood, rng, **given)` for each dictionary `given` in `arguments`.

        Return the results in the same order, each a dictionary of float arrays. Results in the
        resume file are reused, new ones are saved to it, and the model's first error is kept in
        `self.failure`. The fit's reported progress advances to the fraction `progress_to`. Each
        seed includes the number of calls of this method so far. With `counted=False` this call is
        not counted, and so changes neither the later seeds nor the keys in existing resume files.
        """
        self._rounds += counted
        names = _STORED_NAMES[function]
        outcomes = {} if self._journal is None else self._journal
        keys, pending = [], {}
        for number, given in enumerate(arguments):
            entropy = self.seed, zlib.crc32(names.key.encode()), self._rounds, number
            description = self.key_prefix + json.dumps(
                [entropy, names.to_stored(given)], default=lambda array: array.tolist()
            )
            source = self._pickled or self.likelihood.for_job(self._report)
            run = partial(_run_job, source, function, names, entropy, given)
            key = self._saved_key(description, names.key, run)
            if key is None:
                key = _digest(self._fingerprint + description)
                pending[key] = run
            keys.append(key)
        start = self._fraction
        for key, outcome in run_jobs(pending, self._executor, self._report):
            outcomes[key] = outcome
            share_done = sum(key in outcomes for key in keys) / len(keys)
            self._fraction = start + max(progress_to - start, 0) * share_done
        self._fraction = max(start, progress_to)
        self._report()
        results = []
        for key in keys:
            arrays, failure = outcomes[key]
            self.failure = self.failure or failure
            results.append(names.from_stored(arrays))
        return results

    def _saved_key(self, description: str, kind: str, run: Callable[[], Outcome]) -> str | None:
        """Return the key of a job's saved result in the resume file, or None if it has to be run.

        `description` is the text that identifies the job. An older file has no hash of the model's
        code, so `run` recomputes the first job of each `kind` to check that its result still holds.
        A job that is found is counted as reused.
        """
        journal = self._journal
        if journal is None:
            return None
        key = _digest(self._fingerprint + description)
        if key not in journal:
            key = _digest(description)
            if not journal.is_reusable_without_fingerprint(key, kind, run):
                return None
        journal.jobs_reused += 1
        return key

    def _report(self) -> None:
        self._progress(self._fraction)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _run_job(
    source: Likelihood | bytes,
    function: JobFunction,
    names: _StoredNames,
    entropy: tuple[int, ...],
    arguments: dict[str, Any],
) -> Outcome:
    """Call `function(likelihood, rng, **arguments)`, and return its results and any model error.

    `source` is the likelihood or its pickle, and `entropy` seeds `rng`. The results are float
    arrays, whose keys `names` translates to those of the resume file. The error is the text of the
    model's first failure.
    """
    likelihood = _unpickle_likelihood(source).for_job() if isinstance(source, bytes) else source
    # Sums depend on an array's layout, which a worker or the file might otherwise change.
    given = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
    with np.errstate(all="ignore"):
        results = function(likelihood, np.random.default_rng(entropy), **given)
    arrays = {name: np.array(value, float, order="C") for name, value in results.items()}
    return names.to_stored(arrays), likelihood.failure


def _pickle_likelihood(likelihood: Likelihood) -> bytes:
    """Return the likelihood pickled with the model's code, which workers may not have."""
    try:
        return bytes(cloudpickle.dumps(likelihood))
    except USER_FAULTS as error:
        raise InputError(f"The model cannot be sent to a worker ({error}). Use one.") from None


@lru_cache(maxsize=2)
def _unpickle_likelihood(pickled: bytes) -> Likelihood:
    try:
        return pickle.loads(pickled)  # type: ignore[no-any-return]
    except USER_FAULTS as error:
        raise InputError(f"A worker cannot load the model ({error}). Use one worker.") from None
