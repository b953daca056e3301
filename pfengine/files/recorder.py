"""Writing a run file from inside someone else's loop."""

import os
import weakref
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import InputError, warn_user
from pfengine.files import journal
from pfengine.files.kinds import traits_of
from pfengine.files.steps import Arrays, find_breakdown
from pfengine.files.writing import check_writable, replacing, replacing_or_os_error
from pfengine.keywords import checks_keywords

_KEYWORD_OF_ARRAY = {"observations": "y", "inputs": "u", "times": "time", "estimates": "estimate"}


class StepNotWritten(InputError, OSError):
    """Raised when the disk refuses a step. The recording is as it was before that step."""


class Recorder:
    """Records your own filter, for `diagnose` and the dashboard.

    Each step goes to the disk at once, so the file opens at any moment, and after a crash too.
    It becomes a plain .npz on `close`, at the end of a `with` block, or when Python exits.

    Parameters
    ----------
    path : str or Path
        The run file. An old one is replaced at the first step.
    filter : str, optional
        What the filter is, such as "bootstrap", "guided" or "guided auxiliary". The audit then
        asks of it what is true of that kind.
    state_names : sequence of str, optional
    description : str, optional

    Examples
    --------
    >>> import numpy as np, pfengine as pf, tempfile
    >>> path, rng = f"{tempfile.mkdtemp()}/mine.npz", np.random.default_rng(0)
    >>> recorder, x = pf.Recorder(path), rng.normal(size=100)
    >>> for y in (0.3, 0.1, 0.4):
    ...     w = np.exp(-0.5 * (y - x) ** 2)
    ...     recorder.add(x, w, y)
    ...     parents = rng.choice(100, 100, p=w / w.sum())
    ...     recorder.resampled(parents)
    ...     x = rng.normal(x[parents], 0.2)
    >>> pf.files.open_run(path)
    Recording('mine.npz', T=3)
    """

    @checks_keywords
    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        filter: str = "",
        state_names: Sequence[str] = (),
        description: str = "",
    ) -> None:
        check_writable(path)
        traits_of(filter)
        self.path, self._names = Path(path).expanduser().resolve(), list(map(str, state_names))
        texts = {"filter": filter, "state_names": self._names, "description": str(description)}
        self._header = journal.header(texts)
        self._t, self._count, self._has_ended = 0, 0, False
        self._size = 0  # the file's size in bytes, up to the end of its last whole step
        self._first_step: Arrays = {}
        self._unwritten: Floats | None = None  # the particles of a step that `add` refused
        self._ancestors: Floats | None = None
        self._finish = weakref.finalize(self, _convert_to_npz, self.path, self._header)

    @checks_keywords
    def add(
        self,
        particles: Any,
        weights: Any = None,
        y: Any = None,
        *,
        log_weights: Any = None,
        ancestors: Any = None,
        u: Any = None,
        time: float | None = None,
        truth: Any = None,
        estimate: Any = None,
        log_likelihood: float | None = None,
        log_proposal: Any = None,
    ) -> None:
        """Record one step, after weighting and before resampling. The arrays are copied.

        Give the same arguments at every step. If the write fails, as on a full disk, the file
        keeps its earlier steps, and the same step may be added again.

        Parameters
        ----------
        particles : (N,) or (N, d) array
        weights, log_weights : (N,) array
            One of the two. They need not be normalised.
        y : float or array, optional
            The observation. NaN is a missing value, and None a step with none.
        ancestors : (N,) array of int, optional
            Each particle's parent, in place of a call of `resampled` before this step.
        u, time : optional
            This step's inputs and its time, for a model that takes `u` or `dt`.
        truth, estimate : (d,) array, optional
            The true state, and your estimate of the posterior mean.
        log_likelihood : float, optional
            Your running total, log p(y_0, ..., y_t).
        log_proposal : (N,) array, optional
            For a guided filter, the log density with which each particle was drawn.
        """
        if not self._finish.alive:
            raise InputError("This Recorder is closed.")
        if self._has_ended:
            return
        if (weights is None) == (log_weights is None):
            raise InputError("Give either weights or log_weights.")
        if ancestors is not None and self._t:
            self._ancestors = self._as_floats("ancestors", ancestors).ravel()
        per_particle = {
            "weights": weights,
            "log_weights": log_weights,
            "log_proposal": log_proposal,
        }
        step = self._per_particle_arrays(particles, per_particle)
        if self._skips_a_step(step):
            self._has_ended = True
            outcome = "The recording ends before it." if self._t else "Nothing is recorded."
            warn_user(f"The step at t = {self._t} was never written. {outcome}")
            return
        self._unwritten = step["particles"]
        rows = {"observations": y, "inputs": u, "truth": truth, "estimates": estimate}
        step |= {k: self._as_floats(k, row).ravel() for k, row in rows.items() if row is not None}
        for name, number in (("times", time), ("log_likelihood", log_likelihood)):
            if number is not None:
                step[name] = self._one_number(name, number)
        self._check_against_first_step(step)
        fault = find_breakdown(step, self._count if self._t else None)
        self._write(journal.entry(step))
        self._t, self._count = self._t + 1, len(step["particles"])
        self._ancestors = self._unwritten = None
        if fault:
            self._has_ended = True
            warn_user(f"At t = {self._t - 1} the filter has {fault}. The recording ends there.")

    def resampled(self, indices: Any) -> None:
        """Say which particles go on to the next step. Without this call, all do.

        Parameters
        ----------
        indices : array of int
            As in ``x = x[indices]``.
        """
        self._ancestors = self._as_floats("indices", indices).ravel()

    def close(self) -> None:
        """End the recording, and convert its step-by-step file to a NumPy .npz archive.

        A later `add` raises InputError. A file that cannot be converted is left as it is.
        """
        self._finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def _as_floats(self, name: str, values: Any) -> Floats:
        """Return a copy of an argument as a float array, or raise an InputError that names it."""
        try:
            return np.array(values, float)
        except (TypeError, ValueError):
            what = _KEYWORD_OF_ARRAY.get(name, name)
            raise InputError(f"At t = {self._t}, {what} is not an array of numbers.") from None

    def _one_number(self, name: str, value: Any) -> Floats:
        """Return a scalar argument as a 0-d float array, or raise an InputError that names it."""
        if np.asarray(value).dtype.kind in "Mm" or np.size(value) != 1:
            raise InputError(
                f"At t = {self._t}, {_KEYWORD_OF_ARRAY.get(name, name)} must be one number."
            )
        return self._as_floats(name, value).reshape(())

    def _per_particle_arrays(self, particles: Any, per_particle: Arrays) -> Arrays:
        """Return one step's per-particle arrays by name, after checking that their lengths agree.

        `per_particle` maps names such as "weights" to the user's values, or to None if not given.
        The result holds those given, with "particles" and "ancestors".
        """
        states = self._as_floats("particles", particles)
        step: Arrays = {
            k: self._as_floats(k, it).ravel() for k, it in per_particle.items() if it is not None
        }
        count = len(next(iter(step.values())))
        kept = np.arange(float(self._count if self._t else count))
        step["ancestors"] = self._ancestors if self._t and self._ancestors is not None else kept
        if states.ndim not in (1, 2) or len(states) != count or not states.size:
            raise InputError(
                f"At t = {self._t} there are {count} weights, and the particles have shape "
                f"{states.shape}. They need one row each."
            )
        for name, values in step.items():
            if len(values) != count:
                hint = " Call resampled(indices) when N changes." if values is kept else ""
                raise InputError(
                    f"At t = {self._t} there are {count} particles but {len(values)} {name}.{hint}"
                )
        step["particles"] = states.reshape(count, -1)
        if len(self._names) not in (0, width := step["particles"].shape[1]):
            raise InputError(f"There are {len(self._names)} state_names for {width} component(s).")
        return step

    def _check_against_first_step(self, step: Arrays) -> None:
        """Raise an InputError unless `step` has the same arrays and components as the first step.

        `step` maps names such as "particles" to one step's arrays. If it lacks observations and the
        first step had them, NaNs are added to it. At t = 0, `step` is stored as the first step.
        """
        first = self._first_step = self._first_step if self._t else step
        if "observations" in first:
            step.setdefault("observations", np.full_like(first["observations"], np.nan))
        for name in first.keys() ^ step.keys():
            hint = " Give NaN for a missing first observation." if name == "observations" else ""
            keyword = _KEYWORD_OF_ARRAY.get(name, name)
            raise InputError(
                f"{keyword} was given at only one of t = 0 and t = {self._t}. "
                f"Give it at every step.{hint}"
            )
        for name in first.keys() & {"particles", "observations", "inputs", "truth", "estimates"}:
            if (now := step[name].shape[-1]) != (then := first[name].shape[-1]):
                what = _KEYWORD_OF_ARRAY.get(name, name)
                raise InputError(f"{what} has {now} component(s) at t = {self._t}, but had {then}.")

    def _skips_a_step(self, step: Arrays) -> bool:
        """Return whether the caller has moved on from a step that `add` failed to record.

        That is so if the particles in `step` differ from those of the failed call. Particles with
        another number of state components count as a corrected retry.
        """
        if self._unwritten is None:
            return False
        if self._unwritten.shape[1] != step["particles"].shape[1]:
            return False  # the refused particles had the wrong shape, and were corrected
        return not np.array_equal(self._unwritten, step["particles"], equal_nan=True)

    def _write(self, entry: bytes) -> None:
        """Write one step's bytes to the file, or raise StepNotWritten if the disk refuses them.

        The first step replaces any old file and follows the header. Later steps are appended.
        """
        try:
            if self._t:
                self._append(entry)
            else:
                with replacing_or_os_error(self.path) as stream:
                    stream.write(self._header + entry)
                self._size = len(self._header + entry)
        except OSError as error:
            kept = f"keeps its {self._t} earlier step(s)" if self._t else "is as it was"
            refusal = StepNotWritten(
                f"Cannot write the step at t = {self._t} to {str(self.path)!r}: "
                f"{error.strerror or error}. The file {kept}. To go on, add this step again."
            )
            refusal.errno = error.errno
            raise refusal from None

    def _append(self, entry: bytes) -> None:
        """Append one encoded step to the file. If the write fails, remove what was written.

        InputError is raised if the file was removed or replaced since the first step.
        """
        if not _begins_with(self.path, self._header):
            raise InputError(f"{str(self.path)!r} was removed or replaced during the recording.")
        try:
            with self.path.open("r+b") as stream:
                stream.truncate(self._size)  # an interrupted write may have left part of a step
                stream.seek(self._size)
                stream.write(entry)
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, self._size)
            raise
        self._size += len(entry)


def _begins_with(path: Path, header: bytes) -> bool:
    """Return whether the file exists and starts with the given header bytes."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(header)) == header


def _convert_to_npz(path: Path, header: bytes) -> None:
    """Replace the step-by-step file that a `Recorder` wrote at `path` by a NumPy .npz archive.

    Nothing is done if the file is damaged, has no usable step, or does not start with `header`, the
    bytes that identify this Recorder's file. A failed write only gives a warning.
    """
    if not _begins_with(path, header):
        return
    with ExitStack() as reading:
        try:
            recorded = journal.Journal(reading.enter_context(path.open("rb")))
        except InputError:  # not one step is usable, which opening the file will explain
            return
        if recorded.is_damaged:  # packing would discard what follows the damage
            return
        try:
            with replacing(path) as stream:
                recorded.write_npz(stream)
                reading.close()  # Windows does not replace a file that is open
        except InputError as error:
            warn_user(f"{error} It keeps every step and still opens, but is not a plain .npz.")
