"""Opening a run file, ours or another filter's. The format is described in docs/run-files.md."""

import io
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.core.parameters import Parameter
from pfengine.data import Data, as_data
from pfengine.errors import InputError
from pfengine.files.archive import (
    MAX_BYTES,
    NUMBERS,
    TEXT,
    WHOLE,
    Archive,
    UnreadableFile,
    open_archive,
    open_source,
)
from pfengine.files.formats import as_npz, is_streamed
from pfengine.files.kinds import kind_from_old_description, traits_of
from pfengine.files.playback import RecordedModel, RecordedRanks, Recording
from pfengine.files.steps import LARGEST_STATE
from pfengine.files.storage import Storage
from pfengine.models.base import numbered

LARGE_FILE_BYTES = 1_000_000_000  # the arrays of a larger file are kept on the disk
_MAX_LEVELS = 10_000  # values of a discrete component
_MAX_NAME_LENGTH, _MAX_DESCRIPTION_LENGTH = 100, 1000  # characters
_MIN_OBSERVATIONS_TO_PAIR = 10  # with fewer, y_k is assumed to measure x_k
_MAX_ERROR_TO_PAIR = 1.5  # mean squared error of the cloud's mean, over the variance of y_k


def open_run(
    source: str | os.PathLike[str] | bytes,
    *,
    name: str = "",
    max_unpacked_bytes: int | None = None,
    max_particles: int = 100_000_000,
    max_steps: int = 10_000_000,
    max_dimension: int = 10_000,
) -> Recording:
    """Read and check a run file: an .npz, a MATLAB file or a long table.

    Parameters
    ----------
    source : str, Path or bytes
        Its path or its content.
    name : str, optional
        What to call it, if not by its file's name.
    max_unpacked_bytes : int, optional
        A file that unpacks to more is refused. The default is 2 GB. A file of over 1 GB is not
        held in memory, and may by default unpack to 2 GB more than twice its size.
    max_particles, max_steps, max_dimension : int
        A larger file is refused.

    Returns
    -------
    Recording

    Examples
    --------
    >>> rows = b"t,ancestor,weight,x\\n1,1,0.2,5\\n1,2,0.8,7\\n2,2,0.5,6\\n2,2,0.5,8\\n"
    >>> open_run(rows).result().mean.round(1).tolist()
    [[6.6], [7.0]]
    """
    name = name or (Path(source).name if isinstance(source, str | os.PathLike) else "recording")
    notes: list[str] = []
    with (
        open_source(source) as stream,
        _open_any_format(stream, name, max_unpacked_bytes, notes) as archive,
    ):
        layout = _Layout(archive, max_particles, max_steps, max_dimension)
        particles = layout.states("particles")
        log_weights = _read_log_weights(archive, layout)
        order, ancestors, resampled = _read_ancestry(archive, layout)
        variances = layout.states("variances") if "variances" in archive else None
        if variances is not None:
            layout.require(variances, lambda it: it >= 0, "'variances' has a negative value")
        trails = None
        if "trails" in archive:
            delay = (*archive.shape("trails"), 1, 1, 1)[len(layout.rows)]
            trails = layout.states("trails", _checked_count("steps in a trail", delay, max_steps))
        series = layout.series("observations", max_dimension)
        observations = np.full((layout.steps, 1), np.nan) if series is None else series
        model = _read_model(archive, layout, particles, observations)
        rule = _read_rank_test(archive, observations.shape)
        given = archive.optional("log_likelihood", NUMBERS, (layout.steps,))
        log_likelihood = np.full(layout.steps, np.nan) if given is None else given.astype(float)
        dropped = archive.optional("dropped", WHOLE, (layout.steps,))
        if dropped is not None and (dropped < 0).any():
            raise InputError("'dropped' has a negative count.")
        truth, times = _read_truth(layout), _read_times(archive, layout.steps)
        inputs = layout.series("inputs", max_dimension)
        if inputs is not None:
            shape = inputs.shape[1:]
            model.input_names = _read_texts(archive, "input_names", shape) or numbered("u", *shape)
        audit_arrays = _audit_arrays(archive, layout, model.description, notes)
        ignored = ", ".join(repr(key[:40]) for key in sorted(archive.unread)[:10])
    notes += [f"These arrays are not part of a run file: {ignored}."] if ignored else []
    data = Data(observations, truth, times, model.observation_names, name, notes=tuple(notes))
    data = as_data(replace(data, inputs=inputs, input_names=model.input_names))
    clouds = layout.offsets, particles, log_weights, order, ancestors, resampled
    extras = log_likelihood, variances, trails, rule, dropped
    return Recording(model, data, *clouds, *extras, **audit_arrays, _storage=archive.storage)


@contextmanager
def _open_any_format(
    stream: IO[bytes], name: str, max_bytes: int | None, notes: list[str]
) -> Iterator[Archive]:
    """Yield an `Archive` that reads the arrays of a run file in any supported format.

    The arrays of a large file go into memory-mapped temporary files where possible. `name` is the
    file's name, and `max_bytes` limits its unpacked size, with None for the default limit.
    """
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    storage, default_limit = Storage(), MAX_BYTES
    if size > LARGE_FILE_BYTES and not isinstance(stream, io.BytesIO) and is_streamed(stream):
        storage = Storage(Path(stream.name).resolve().parent)
        default_limit += 2 * size  # four-byte numbers count as the eight that they are held in
    limit = default_limit if max_bytes is None else max_bytes
    with as_npz(stream, name, limit, storage, notes) as packed:
        yield open_archive(packed, limit, storage)


def _checked_count(what: str, count: int, limit: int) -> int:
    """Return `count`, or raise an InputError if it is not between 1 and `limit`.

    `what` names the things counted, such as "steps", for the message.
    """
    if not 1 <= count <= limit:
        raise InputError(f"The run file has {count:,} {what}; it may have 1 to {limit:,}.")
    return count


class _Layout:
    """Holds a run file's number of steps, state dimension and N, and reads arrays of those sizes.

    In the file, per-particle arrays have shape (T, N, ...), or have the steps concatenated.
    """

    def __init__(self, archive: Archive, max_count: int, max_steps: int, max_width: int) -> None:
        self.archive, self.storage = archive, archive.storage
        shape = archive.shape("particles")
        leading = 1 if "counts" in archive else 2
        if len(shape) - leading not in (0, 1):
            expected = "(sum of counts, d)" if leading == 1 else "(T, N) or (T, N, d)"
            raise InputError(f"'particles' has shape {shape}; expected {expected}.")
        self.rows = shape[:leading]
        self.dimension = _checked_count("state components", math.prod(shape[leading:]), max_width)
        if leading == 1:
            self.steps = _checked_count("steps", math.prod(archive.shape("counts")), max_steps)
            counts = archive.read("counts", WHOLE, (self.steps,))
        else:
            self.steps, counts = _checked_count("steps", shape[0], max_steps), np.array([shape[1]])
        for count in (counts.min(), counts.max()):
            _checked_count("particles at one step", int(count), min(max_count, 2**31 - 1))
        self.counts: Integers = np.broadcast_to(counts, self.steps).astype(np.int64)
        self.offsets: Integers = np.concatenate(([0], self.counts.cumsum()))
        if self.offsets[-1] != math.prod(self.rows):
            raise InputError(
                f"'counts' adds up to {self.offsets[-1]:,}, but there are {shape[0]:,} particles."
            )

    def states(self, name: str, *middle: int) -> Floats:
        """Return the named array of states, with the particles of all steps along its first axis.

        The shape is (total particles, *middle, state dimension), where `middle` gives the lengths
        of any extra axes. NaN, infinite or huge values raise InputError.
        """
        shapes = [(*self.rows, *middle, self.dimension)]
        if self.dimension == 1:
            shapes.append((*self.rows, *middle))
        values = self.archive.read(name, NUMBERS, *shapes).reshape(-1, *middle, self.dimension)
        values = self.as_floats(values)
        fault = f"'{name}' has NaN, infinity or a huge value"
        self.require(values, lambda it: np.abs(it) < LARGEST_STATE, fault)
        return values

    def series(self, name: str, max_width: int) -> Floats | None:
        """Return the file's per-step array `name` with shape (T, columns), or None if it is absent.

        More than `max_width` columns raise InputError.
        """
        if name not in self.archive:
            return None
        width = _checked_count(
            f"columns of {name}", math.prod(self.archive.shape(name)[1:]), max_width
        )
        values = self.archive.read(name, NUMBERS, (self.steps,), (self.steps, width))
        return values.astype(float).reshape(self.steps, width)

    def per_particle(self, name: str) -> Floats:
        """Read the file's array `name`, which has one number for each particle, as a flat array.

        The result holds floats, with the steps concatenated.
        """
        return self.as_floats(self.archive.read(name, NUMBERS, self.rows).ravel())

    def as_floats(self, values: np.ndarray) -> Floats:
        """Return the array as float64, converted block by block to bound the memory used."""
        if values.dtype == float:
            return values
        converted = self.storage.empty(values.shape, float)
        for rows in self.storage.blocks(converted):
            converted[rows] = values[rows]
        return converted

    def require(self, values: np.ndarray, is_good: Callable[[Any], Any], fault: str) -> None:
        """Raise an InputError unless the elementwise test `is_good` holds for all of `values`.

        `values` has a row for each particle of each step. The message is `fault`, followed by the
        step and index of the first particle that fails.
        """
        for rows in self.storage.blocks(values):
            good = is_good(values[rows])
            if not good.all():
                row = rows.start + good.reshape(len(good), -1).all(axis=1).argmin()
                t = self.offsets.searchsorted(row, side="right") - 1
                raise InputError(f"{fault} at t = {t}, particle {row - self.offsets[t]}.")

    def reduce_steps(self, operation: np.ufunc, values: Floats) -> Floats:
        """Return one number for each step, by reducing its particles' values with `operation`."""
        parts = []
        for rows in self.storage.blocks(values):
            first, stop = self.offsets[:-1].searchsorted([rows.start, rows.stop])
            if first < stop:  # the steps that begin in this block
                parts.append(
                    operation.reduceat(values[: self.offsets[stop]], self.offsets[first:stop])
                )
        return np.concatenate(parts)


def _audit_arrays(
    archive: Archive, layout: _Layout, description: str, notes: list[str]
) -> dict[str, Any]:
    """Return the optional arrays used to check a recorded filter, as keywords of `Recording`.

    They are `filter`, `estimates`, `log_proposal` and `breakdown`. Without `filter`, the filter's
    type is taken from the file's `description`. Older files may use these names for other things,
    so an invalid array only adds to `notes`.
    """

    def kind() -> str:
        declared = _read_texts(archive, "filter", ())[0]
        traits_of(declared)  # refuses an unknown kind
        return declared

    def estimates() -> Floats:
        shapes: list[tuple[int, ...]] = [(layout.steps, layout.dimension)]
        if layout.dimension == 1:
            shapes.append((layout.steps,))
        return archive.read("estimates", NUMBERS, *shapes).astype(float).reshape(layout.steps, -1)

    readers: dict[str, Callable[[], Any]] = {
        "filter": kind,
        "estimates": estimates,
        "log_proposal": lambda: layout.per_particle("log_proposal"),
        "breakdown": lambda: _read_texts(archive, "breakdown", ())[0],
    }
    audit_arrays: dict[str, Any] = {"filter": kind_from_old_description(description)}
    for name in filter(archive.__contains__, readers):
        try:
            audit_arrays[name] = readers[name]()
        except UnreadableFile:
            raise
        except InputError as error:
            archive.unread.discard(name)
            notes.append(f"'{name}' was not used. {error}")
    if fault := audit_arrays.get("breakdown"):
        notes.append(f"The recording ends at t = {layout.steps - 1}: the next step had {fault}.")
    return audit_arrays


def _read_log_weights(archive: Archive, layout: _Layout) -> Floats:
    """Return the unnormalised log-weights of all particles, with the steps concatenated.

    They come from the file's array "log_weights", or else "weights". InputError is raised for a
    NaN, infinite or negative weight, and for a step whose weights are all zero.
    """
    name = "log_weights" if "log_weights" in archive else "weights"
    values = layout.per_particle(name)
    layout.require(values, lambda it: it < np.inf, f"'{name}' has NaN or infinity")
    if name == "weights":
        fault = "'weights' (logarithms go in 'log_weights') is negative"
        layout.require(values, lambda it: it >= 0, fault)
        with np.errstate(divide="ignore"):
            for rows in layout.storage.blocks(values):
                np.log(values[rows], out=values[rows])
    all_zero = np.isneginf(layout.reduce_steps(np.maximum, values))
    if all_zero.any():
        raise InputError(f"Every weight is zero at t = {all_zero.argmax()}.")
    return values


def _read_ancestry(archive: Archive, layout: _Layout) -> tuple[Indices, Indices, np.ndarray]:
    """Return (order, ancestors, resampled), with each step's particles sorted by ancestor.

    `order` gives each sorted particle's index within its step in the file, and `ancestors` its
    parent's index among the previous step's sorted particles. Both have the steps concatenated.
    `resampled[t]` says whether resampling preceded step t. Sorting keeps the genealogy's branches
    from crossing.
    """
    counts, offsets = layout.counts, layout.offsets
    total, first = int(offsets[-1]), int(counts[0])
    later = (total - first,) if len(layout.rows) == 1 else (layout.steps - 1, first)
    given = archive.read("ancestors", NUMBERS, layout.rows, later).ravel()
    given = given[len(given) - (total - first) :]  # without any row for t = 0
    base = int(archive.optional("index_base", NUMBERS, ()) == 1)
    order, ancestors = (layout.storage.empty((total,), np.int32) for _ in range(2))
    order[:first] = places = np.arange(first)
    ancestors[:first] = 0
    claimed = archive.optional("resampled", NUMBERS, (layout.steps,))
    resampled = np.zeros(layout.steps, bool) if claimed is None else claimed.astype(bool)
    resampled[0] = False
    for t in range(1, layout.steps):
        rows = slice(offsets[t], offsets[t + 1])
        parents = given[rows.start - first : rows.stop - first].astype(float) - base
        valid = (parents >= 0) & (parents < counts[t - 1]) & (parents == parents.round())
        if not valid.all():
            raise InputError(
                "'ancestors' must count the particles of the step before from 0 (or from 1, with "
                f"index_base=1), and does not at t = {t}, particle {valid.argmin()}."
            )
        relabelled = places[parents.astype(np.int32)]
        order[rows] = relabelled.argsort(kind="stable")
        ancestors[rows] = relabelled[order[rows]]
        resampled[t] |= not np.array_equal(ancestors[rows], np.arange(counts[t - 1]))
        places = np.empty(counts[t], np.int64)
        places[order[rows]] = np.arange(counts[t])
        layout.storage.release()
    return order, ancestors, resampled


def _read_truth(layout: _Layout) -> Floats | None:
    """Return the true states with shape (T, dimension), or None if the file has none."""
    truth = layout.series("truth", layout.dimension)
    if truth is not None and truth.shape[1] != layout.dimension:
        raise InputError(f"'truth' needs {layout.dimension} columns, as the particles have.")
    return truth


def _read_times(archive: Archive, steps: int) -> np.ndarray | None:
    """Return the time of each step, or None if the file has none.

    Times that decrease raise InputError.
    """
    times = archive.optional("times", "fiuM", (steps,))
    if times is not None and (times[1:] < times[:-1]).any():
        raise InputError("'times' must rise: the steps of a run file are in the order filtered.")
    return times


def _read_texts(
    archive: Archive, name: str, shape: tuple[int, ...], longest: int = _MAX_NAME_LENGTH
) -> tuple[str, ...]:
    """Return the strings of a text array, each cut to `longest` characters, or () if absent."""
    values = archive.optional(name, TEXT, shape)
    if values is None:
        return ()
    encoding = "utf-32-be" if values.dtype.byteorder == ">" else "utf-32-le"
    raw = (values.reshape(-1)[k : k + 1].tobytes()[: 4 * longest] for k in range(values.size))
    return tuple(text.decode(encoding, "replace").rstrip("\0") for text in raw)


def _guess_observed_components(
    layout: _Layout, particles: Floats, observations: Floats
) -> list[int]:
    """Return, for each state component, the observed component that seems to measure it, or -1.

    y_k is paired with x_k, unless a constant predicts y_k clearly better than the unweighted mean
    of the particles' x_k does.
    """
    beside = list(range(particles.shape[1]))
    for k, y in enumerate(observations.T[: len(beside)]):
        if (seen := np.isfinite(y)).sum() >= _MIN_OBSERVATIONS_TO_PAIR:
            with np.errstate(all="ignore"):
                misses = y - layout.reduce_steps(np.add, particles[:, k]) / layout.counts
                beside[k] = (
                    -1 if np.mean(misses[seen] ** 2) > _MAX_ERROR_TO_PAIR * y[seen].var() else k
                )
    return beside


def _read_model(
    archive: Archive, layout: _Layout, particles: Floats, observations: Floats
) -> RecordedModel:
    """Return a `RecordedModel`, which describes a run file's components but cannot simulate.

    It holds their names, which are angles or discrete, and which observed component measures each.
    If the file omits that pairing, it is guessed from `particles` and `observations`.
    """
    state_shape, components = (layout.dimension,), range(layout.dimension)
    observed = observations.shape[1]
    given = archive.optional("observed_beside", WHOLE, state_shape)
    beside = (
        _guess_observed_components(layout, particles, observations)
        if given is None
        else given.tolist()
    )
    description = "".join(_read_texts(archive, "description", (), _MAX_DESCRIPTION_LENGTH))
    model = RecordedModel(description, [k if k < observed else -1 for k in beside])
    model.default_steps = layout.steps
    names = _read_texts(archive, "state_names", state_shape)
    model.state_names = names or numbered("x", layout.dimension)
    names = _read_texts(archive, "observation_names", (observed,))
    model.observation_names = names or numbered("y", observed)
    model.angle_components = _read_angles(archive, "angle_components", layout.dimension)
    model.angle_observations = _read_angles(archive, "angle_observations", observed)
    if (clip := archive.optional("error_clip", NUMBERS, ())) is not None:
        model.error_clip = Parameter(1.0, above=0).check("'error_clip'", float(clip))
    if (levels := archive.optional("state_levels", WHOLE, state_shape)) is not None:
        model.discrete_components = {k: int(levels[k]) for k in components if levels[k] > 0}
    for k, count in model.discrete_components.items():
        _checked_count("values of a discrete component", count, _MAX_LEVELS)
        fault = f"Component {k} of 'particles' is outside its 'state_levels'"
        layout.require(particles[:, k], partial(_is_level, count=count), fault)
    return model


def _is_level(values: Floats, count: int) -> np.ndarray:
    return (values >= 0) & (values < count)


def _read_angles(archive: Archive, name: str, among: int) -> tuple[int, ...]:
    """Return the sorted indices of the components that are angles, from the file's array `name`.

    `among` is the number of components. The result is () if the file lacks the array.
    """
    if name not in archive:
        return ()
    count = min(math.prod(archive.shape(name)), among)
    positions = set(archive.read(name, WHOLE, (count,)).tolist()) if count else set()
    if not positions <= set(range(among)):
        raise InputError(f"'{name}' must hold positions from 0 to {among - 1}.")
    return tuple(sorted(positions))


def _read_rank_test(archive: Archive, shape: tuple[int, ...]) -> RecordedRanks | None:
    """Return the recorded results of the rank (PIT) test, or None if the file has none.

    `shape` is the shape that the arrays of ranks, p-values and Hellinger distances must have.
    """
    names = ("rank_test", "ranks", "p_values", "hellinger")
    if not all(name in archive for name in names):
        return None
    draws, window = archive.read("rank_test", WHOLE, (2,)).tolist()
    rule = RecordedRanks(draws=draws, window=window)
    ranks = archive.read("ranks", WHOLE, shape).astype(np.int64)
    p_values, hellinger = (archive.read(name, NUMBERS, shape).astype(float) for name in names[2:])
    shares = np.stack([p_values, hellinger])
    if ranks.min() < -1 or ranks.max() > draws or (shares < 0).any() or (shares > 1).any():
        raise InputError("The run file's ranks, p-values or Hellinger distances are out of range.")
    rule.recorded = ranks, p_values, hellinger
    return rule
