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
from pfengine.files.kinds import kind_described, traits_of
from pfengine.files.playback import RecordedModel, RecordedRanks, Recording
from pfengine.files.storage import Storage
from pfengine.models.base import numbered

LARGE_FILE_BYTES = 1_000_000_000  # the arrays of a larger file are kept on the disk
_LARGEST = 1e150  # its square is still a float
_MOST_LEVELS = 10_000
_FEWEST_TO_JUDGE = 10  # observations, to tell whether they measure the state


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
        _archive(stream, name, max_unpacked_bytes, notes) as archive,
    ):
        layout = _Layout(archive, max_particles, max_steps, max_dimension)
        particles = layout.states("particles")
        log_weights = _log_weights(archive, layout)
        order, ancestors, resampled = _lineage(archive, layout)
        variances = layout.states("variances") if "variances" in archive else None
        if variances is not None:
            layout.require(variances, lambda it: it >= 0, "'variances' has a negative value")
        trails = None
        if "trails" in archive:
            delay = (*archive.shape("trails"), 1, 1, 1)[len(layout.rows)]
            trails = layout.states("trails", _within("steps in a trail", delay, max_steps))
        series = layout.series("observations", max_dimension)
        observations = np.full((layout.steps, 1), np.nan) if series is None else series
        model = _model(archive, layout, particles, observations)
        rule = _rule(archive, observations.shape)
        given = archive.optional("log_likelihood", NUMBERS, (layout.steps,))
        log_likelihood = np.full(layout.steps, np.nan) if given is None else given.astype(float)
        dropped = archive.optional("dropped", WHOLE, (layout.steps,))
        if dropped is not None and (dropped < 0).any():
            raise InputError("'dropped' has a negative count.")
        truth, times = _truth(layout), _times(archive, layout.steps)
        inputs = layout.series("inputs", max_dimension)
        if inputs is not None:
            each = inputs.shape[1:]
            model.input_names = _texts(archive, "input_names", each, 100) or numbered("u", *each)
        claims = _claims(archive, layout, model.description, notes)
        ignored = ", ".join(repr(key[:40]) for key in sorted(archive.unread)[:10])
    notes += [f"These arrays are not part of a run file: {ignored}."] if ignored else []
    data = Data(observations, truth, times, model.observation_names, name, notes=tuple(notes))
    data = as_data(replace(data, inputs=inputs, input_names=model.input_names))
    clouds = layout.offsets, particles, log_weights, order, ancestors, resampled
    extras = log_likelihood, variances, trails, rule, dropped
    return Recording(model, data, *clouds, *extras, **claims, _storage=archive.storage)


@contextmanager
def _archive(
    stream: IO[bytes], name: str, max_bytes: int | None, notes: list[str]
) -> Iterator[Archive]:
    """Open a run file of any form as an archive, with the storage that its size calls for."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    storage, default_limit = Storage(), MAX_BYTES
    if size > LARGE_FILE_BYTES and not isinstance(stream, io.BytesIO) and is_streamed(stream):
        storage = Storage(Path(stream.name).resolve().parent)
        default_limit += 2 * size  # four-byte numbers count as the eight that they are held in
    limit = default_limit if max_bytes is None else max_bytes
    with as_npz(stream, name, limit, storage, notes) as packed:
        yield open_archive(packed, limit, storage)


def _within(what: str, count: int, limit: int) -> int:
    if not 1 <= count <= limit:
        raise InputError(f"The run file has {count:,} {what}; it may have 1 to {limit:,}.")
    return count


class _Layout:
    """Whether particles come as (T, N, ...) or end to end, and how many each step has."""

    def __init__(self, archive: Archive, max_count: int, max_steps: int, max_width: int) -> None:
        self.archive, self.storage = archive, archive.storage
        shape = archive.shape("particles")
        leading = 1 if "counts" in archive else 2
        if len(shape) - leading not in (0, 1):
            expected = "(sum of counts, d)" if leading == 1 else "(T, N) or (T, N, d)"
            raise InputError(f"'particles' has shape {shape}; expected {expected}.")
        self.rows = shape[:leading]
        self.dimension = _within("state components", math.prod(shape[leading:]), max_width)
        if leading == 1:
            self.steps = _within("steps", math.prod(archive.shape("counts")), max_steps)
            counts = archive.read("counts", WHOLE, (self.steps,))
        else:
            self.steps, counts = _within("steps", shape[0], max_steps), np.array([shape[1]])
        for count in (counts.min(), counts.max()):
            _within("particles at one step", int(count), min(max_count, 2**31 - 1))
        self.counts: Integers = np.broadcast_to(counts, self.steps).astype(np.int64)
        self.offsets: Integers = np.concatenate(([0], self.counts.cumsum()))
        if self.offsets[-1] != math.prod(self.rows):
            raise InputError(
                f"'counts' adds up to {self.offsets[-1]:,}, but there are {shape[0]:,} particles."
            )

    def states(self, name: str, *middle: int) -> Floats:
        shapes = [(*self.rows, *middle, self.dimension)]
        if self.dimension == 1:
            shapes.append((*self.rows, *middle))
        values = self.archive.read(name, NUMBERS, *shapes).reshape(-1, *middle, self.dimension)
        values = self.as_floats(values)
        fault = f"'{name}' has NaN, infinity or a huge value"
        self.require(values, lambda it: np.abs(it) < _LARGEST, fault)
        return values

    def series(self, name: str, max_width: int) -> Floats | None:
        if name not in self.archive:
            return None
        width = _within(f"columns of {name}", math.prod(self.archive.shape(name)[1:]), max_width)
        values = self.archive.read(name, NUMBERS, (self.steps,), (self.steps, width))
        return values.astype(float).reshape(self.steps, width)

    def per_particle(self, name: str) -> Floats:
        """Return an array that has one number for each particle, with the steps end to end."""
        return self.as_floats(self.archive.read(name, NUMBERS, self.rows).ravel())

    def as_floats(self, values: np.ndarray) -> Floats:
        if values.dtype == float:
            return values
        converted = self.storage.empty(values.shape, float)
        for rows in self.storage.blocks(converted):
            converted[rows] = values[rows]
        return converted

    def require(self, values: np.ndarray, is_good: Callable[[Any], Any], fault: str) -> None:
        """Refuse the file, naming the first particle that has a value which fails `is_good`."""
        for rows in self.storage.blocks(values):
            good = is_good(values[rows])
            if not good.all():
                row = rows.start + good.reshape(len(good), -1).all(axis=1).argmin()
                t = self.offsets.searchsorted(row, side="right") - 1
                raise InputError(f"{fault} at t = {t}, particle {row - self.offsets[t]}.")

    def reduce_steps(self, operation: np.ufunc, values: Floats) -> Floats:
        """Return the operation's reduction of each step's values, such as their sum."""
        parts = []
        for rows in self.storage.blocks(values):
            first, stop = self.offsets[:-1].searchsorted([rows.start, rows.stop])
            if first < stop:  # the steps that begin in this block
                parts.append(
                    operation.reduceat(values[: self.offsets[stop]], self.offsets[first:stop])
                )
        return np.concatenate(parts)


def _claims(
    archive: Archive, layout: _Layout, description: str, notes: list[str]
) -> dict[str, Any]:
    """What only the audit reads. Older files may use these names otherwise, so none is fatal."""

    def kind() -> str:
        traits_of(words := _texts(archive, "filter", (), 100)[0])
        return words

    def estimates() -> Floats:
        shapes = [(layout.steps, layout.dimension), (layout.steps,)][: 1 + (layout.dimension == 1)]
        return archive.read("estimates", NUMBERS, *shapes).astype(float).reshape(layout.steps, -1)

    readers: dict[str, Callable[[], Any]] = {
        "filter": kind,
        "estimates": estimates,
        "log_proposal": lambda: layout.per_particle("log_proposal"),
        "breakdown": lambda: _texts(archive, "breakdown", (), 100)[0],
    }
    claims: dict[str, Any] = {"filter": kind_described(description)}
    for name in filter(archive.__contains__, readers):
        try:
            claims[name] = readers[name]()
        except UnreadableFile:
            raise
        except InputError as error:
            archive.unread.discard(name)
            notes.append(f"'{name}' was not used. {error}")
    if fault := claims.get("breakdown"):
        notes.append(f"The recording ends at t = {layout.steps - 1}: the next step had {fault}.")
    return claims


def _log_weights(archive: Archive, layout: _Layout) -> Floats:
    name = "log_weights" if "log_weights" in archive else "weights"
    values = layout.per_particle(name)
    layout.require(values, lambda it: it < np.inf, f"'{name}' has NaN or infinity")
    if name == "weights":
        fault = "'weights' (logarithms go in 'log_weights') is negative"
        layout.require(values, lambda it: it >= 0, fault)
        with np.errstate(divide="ignore"):
            for rows in layout.storage.blocks(values):
                np.log(values[rows], out=values[rows])
    dead = np.isneginf(layout.reduce_steps(np.maximum, values))
    if dead.any():
        raise InputError(f"Every weight is zero at t = {dead.argmax()}.")
    return values


def _lineage(archive: Archive, layout: _Layout) -> tuple[Indices, Indices, np.ndarray]:
    """Sort each generation by its parents' places, so that no two branches of the tree cross."""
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


def _truth(layout: _Layout) -> Floats | None:
    truth = layout.series("truth", layout.dimension)
    if truth is not None and truth.shape[1] != layout.dimension:
        raise InputError(f"'truth' needs {layout.dimension} columns, as the particles have.")
    return truth


def _times(archive: Archive, steps: int) -> np.ndarray | None:
    times = archive.optional("times", "fiuM", (steps,))
    if times is not None and (times[1:] < times[:-1]).any():
        raise InputError("'times' must rise: the steps of a run file are in the order filtered.")
    return times


def _texts(archive: Archive, name: str, shape: tuple[int, ...], longest: int) -> tuple[str, ...]:
    values = archive.optional(name, TEXT, shape)
    if values is None:
        return ()
    encoding = "utf-32-be" if values.dtype.byteorder == ">" else "utf-32-le"
    raw = (values.reshape(-1)[k : k + 1].tobytes()[: 4 * longest] for k in range(values.size))
    return tuple(text.decode(encoding, "replace").rstrip("\0") for text in raw)


def _seeming_pairs(layout: _Layout, particles: Floats, observations: Floats) -> list[int]:
    """y_k is taken to measure x_k, unless a constant lies clearly nearer to it than the cloud."""
    beside = list(range(particles.shape[1]))
    for k, y in enumerate(observations.T[: len(beside)]):
        if (seen := np.isfinite(y)).sum() >= _FEWEST_TO_JUDGE:
            with np.errstate(all="ignore"):
                misses = y - layout.reduce_steps(np.add, particles[:, k]) / layout.counts
                beside[k] = -1 if np.mean(misses[seen] ** 2) > 1.5 * y[seen].var() else k
    return beside


def _model(
    archive: Archive, layout: _Layout, particles: Floats, observations: Floats
) -> RecordedModel:
    each, components, observed = (layout.dimension,), range(layout.dimension), observations.shape[1]
    given = archive.optional("observed_beside", WHOLE, each)
    beside = _seeming_pairs(layout, particles, observations) if given is None else given.tolist()
    description = "".join(_texts(archive, "description", (), 1000))
    model = RecordedModel(description, [k if k < observed else -1 for k in beside])
    model.default_steps = layout.steps
    model.state_names = _texts(archive, "state_names", each, 100) or numbered("x", *each)
    names = _texts(archive, "observation_names", (observed,), 100)
    model.observation_names = names or numbered("y", observed)
    model.angle_components = _angles(archive, "angle_components", layout.dimension)
    model.angle_observations = _angles(archive, "angle_observations", observed)
    if (clip := archive.optional("error_clip", NUMBERS, ())) is not None:
        model.error_clip = Parameter(1.0, above=0).check("'error_clip'", float(clip))
    if (levels := archive.optional("state_levels", WHOLE, each)) is not None:
        model.discrete_components = {k: int(levels[k]) for k in components if levels[k] > 0}
    for k, count in model.discrete_components.items():
        _within("values of a discrete component", count, _MOST_LEVELS)
        fault = f"Component {k} of 'particles' is outside its 'state_levels'"
        layout.require(particles[:, k], partial(_is_level, count=count), fault)
    return model


def _is_level(values: Floats, count: int) -> np.ndarray:
    return (values >= 0) & (values < count)


def _angles(archive: Archive, name: str, among: int) -> tuple[int, ...]:
    if name not in archive:
        return ()
    count = min(math.prod(archive.shape(name)), among)
    positions = set(archive.read(name, WHOLE, (count,)).tolist()) if count else set()
    if not positions <= set(range(among)):
        raise InputError(f"'{name}' must hold positions from 0 to {among - 1}.")
    return tuple(sorted(positions))


def _rule(archive: Archive, shape: tuple[int, ...]) -> RecordedRanks | None:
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
