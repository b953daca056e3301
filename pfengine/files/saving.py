"""Writing a run file. The format is described in docs/run-files.md."""

import os
from typing import Any, BinaryIO

import numpy as np

from pfengine.errors import InputError
from pfengine.files.archive import MAX_BYTES, VERSION, size_text
from pfengine.files.kinds import kind_of
from pfengine.files.playback import Playback, RecordedModel
from pfengine.files.writing import check_writable, replacing
from pfengine.keywords import checks_keywords
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.running import Run


@checks_keywords
def save_run(
    run: Run | Result,
    target: str | os.PathLike[str] | BinaryIO,
    *,
    max_bytes: int = MAX_BYTES,
    progress: Progress | None = None,
) -> None:
    """Write every cloud of the steps so far to an .npz file or a binary stream.

    A run keeps no history, so this runs the filter again. `run` itself is left alone.

    Parameters
    ----------
    run : Run or Result
    target : path or binary stream
        A file is replaced only once the new one is whole.
    max_bytes : int
        A larger run is refused.
    progress : callable, optional
        Called with the fraction done.

    Examples
    --------
    >>> import pfengine as pf
    >>> save_run(pf.run("local-level", pf.load_data("nile"), particles=100), "nile.npz")
    """
    result = run.result() if isinstance(run, Run) else run
    if not isinstance(result, Result):
        raise InputError(f"save_run takes a Run or a Result, not {type(run).__name__}.")
    if not len(result):
        raise InputError("There is nothing to save: the run has not taken a step.")
    if isinstance(target, str | os.PathLike):
        check_writable(target)
    arrays = _per_step_arrays(result)
    room = max_bytes - sum(array.nbytes for array in arrays.values())
    arrays |= _per_particle_arrays(result, room, max_bytes, progress)
    if isinstance(target, str | os.PathLike):
        with replacing(target) as stream:
            np.savez(stream, **arrays)
    else:
        np.savez(target, **arrays)


def _per_step_arrays(result: Result) -> dict[str, Any]:
    """Return by name the arrays to save in a run file, apart from the per-particle ones.

    They are per-step values, such as the observations, and metadata, such as the state names.
    """
    model, data, options, steps = result.model, result.data, result.options, slice(len(result))
    rule, components = options["adapt"], range(len(model.state_names))
    beside = [model.observation_beside(k) for k in components]
    made_by = f"{model!r} with {options['filter']!r}, seed {options['seed']}"
    if result.dropped is not None:
        made_by += ", drop_overflow=True"
    recording = options["filter"].recording if isinstance(options["filter"], Playback) else None
    arrays = {
        "version": VERSION,
        "description": model.description if isinstance(model, RecordedModel) else made_by,
        "filter": (recording.filter or None) if recording else kind_of(options["filter"].name),
        "estimates": None
        if not recording or recording.estimates is None
        else recording.estimates[steps],
        "breakdown": (recording.breakdown or None)
        if recording and len(recording) == len(result)
        else None,
        "counts": result.n_particles,
        "resampled": result.resampled,
        "dropped": result.dropped,
        "log_likelihood": result.cumulative_log_likelihood,
        "observations": data.observations[steps],
        "truth": None if result.squared_error is None or data.truth is None else data.truth[steps],
        "times": None if data.times is None else data.times[steps],
        "inputs": None if data.inputs is None else data.inputs[steps],
        "input_names": data.input_names or None,
        "angle_components": model.angle_components or None,
        "angle_observations": model.angle_observations or None,
        "state_names": model.state_names,
        "observation_names": data.columns or model.observation_names,
        "state_levels": [model.discrete_components.get(k, 0) for k in components],
        "observed_beside": [-1 if k is None else k for k in beside],
        "error_clip": model.error_clip,
        "ranks": result.ranks,
        "p_values": result.p_values,
        "hellinger": result.hellinger,
        "rank_test": None if result.ranks is None else (rule.draws, rule.window),
    }
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _per_particle_arrays(
    result: Result, room: int, max_bytes: int, progress: Progress | None
) -> dict[str, Any]:
    """Run the filter again, and return its particles, log-weights and ancestors at every step.

    Raise an InputError if they need more than `room` bytes, which is what is left of `max_bytes`.
    """
    options: dict[str, Any] = result.options | {"genealogy": False, "quantiles": ()}
    replay = Run(result.model, result.data, **options)
    cloud, delay = replay.step(), replay.filter.delay
    total, dimension = int(result.n_particles.sum()), len(cloud.states)
    shapes = {"particles": (dimension,), "log_weights": (), "ancestors": ()}
    if cloud.variances is not None:
        shapes["variances"] = (dimension,)
    if delay:
        shapes["trails"] = (delay, dimension)
    needed = 8 * total * sum(int(np.prod(shape)) for shape in shapes.values())
    if needed > room:
        raise InputError(
            f"This run needs {size_text(needed + max_bytes - room)} and the limit is "
            f"{size_text(max_bytes)}. Save one with fewer particles or steps."
        )
    arrays: dict[str, Any] = {
        name: np.zeros((total, *shape), np.int32 if name == "ancestors" else float)
        for name, shape in shapes.items()
    }
    start = 0
    for t, count in enumerate(result.n_particles):
        cloud = replay.step() if t else cloud
        result.check_replay(cloud)
        if cloud.n_particles != count:
            raise InputError(f"Run again from its seed, this run has another N at t = {t}.")
        rows, start = slice(start, start + count), start + count
        arrays["particles"][rows], arrays["ancestors"][rows] = (
            cloud.particles,
            cloud.ancestor_indices,
        )
        arrays["log_weights"][rows] = cloud.weighting.logs
        if cloud.variances is not None:
            arrays["variances"][rows] = cloud.variances.T
        if delay and cloud.trail is not None and len(cloud.trail):
            arrays["trails"][rows, -len(cloud.trail) :] = np.transpose(cloud.trail, (2, 0, 1))
        if progress:
            progress(start / total)
    return arrays
