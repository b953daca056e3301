"""Appending observations to a run one at a time, for online filtering with `Run.update`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Data, as_data, new_rows
from pfengine.errors import InputError
from pfengine.filters.base import Setup
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.base import EngineModel
from pfengine.models.inputs import Inputs


def before_any_data(model: AnyModel, given: Any) -> tuple[Data, EngineModel]:
    """Return (an empty `Data`, `model` as an `EngineModel`) for a run with no observations yet.

    `given` is the empty `data` argument that the user passed. If it is a `Data`, its column names
    are kept.
    """
    engine = as_engine_model(model)
    names = given if isinstance(given, Data) else Data(np.empty((0, 0)))
    blank = np.empty((0, len(engine.observation_names)))
    if engine.driven:
        engine = engine.with_inputs(Inputs(np.empty((0, len(engine.input_names))), np.empty(0)))
    return replace(names, observations=blank, truth=None, times=None, inputs=None), engine


def checked_row(
    data: Data, model: EngineModel, y: Any, u: Any, time: Any, dt: Any, truth: Any
) -> Data:
    """Validate one online step's values against the model, and return them as a one-row `Data`.

    `data` holds the earlier steps. `y` is the observation, `u` the control inputs, `time` the
    timestamp, `dt` the time since the last step and `truth` the true state. Each may be None,
    unless the model needs it. Raises InputError for invalid values.
    """
    width, names = len(model.observation_names), model.input_names
    observation = np.full((1, width), np.nan) if y is None else _one_row("y", y)
    if len(data) and observation.shape[1] != width:  # `as_engine_model` checks the first row
        raise InputError(
            f"{model.name} observes {width} value(s) a step, but y has {observation.shape[1]}. "
            "update takes one step at a time."
        )
    if names and u is None:
        raise InputError(
            f"{model.name} needs its inputs ({', '.join(names)}) at every step: pass u=."
        )
    state = None if truth is None else _one_row("truth", truth)
    components = len(model.state_names) if data.truth is None else data.truth.shape[1]
    if state is not None and state.shape[1] != components:
        raise InputError(f"truth needs {components} value(s), and has {state.shape[1]}.")
    return replace(
        data,
        observations=observation,
        truth=state,
        times=new_rows.next_time(data, time, dt, needed=model.uses_dt),
        inputs=None if u is None else new_rows.input_rows(u, names, 1, model.name),
        input_names=names,
    )


def _one_row(name: str, values: Any) -> Floats:
    if isinstance(values, float) or (type(values) is np.ndarray and values.dtype == float):
        row = np.array(values, ndmin=1)  # a fast path: `as_data` costs more than a small step
        if row.ndim == 1 and row.size and not np.isinf(row).any():
            return row[None]
    try:
        return as_data([values]).observations
    except InputError:
        shown = " ".join(repr(values).split())[:60]
        raise InputError(
            f"{name} must be one step's numbers, each finite or NaN for missing, not {shown}."
        ) from None


@contextmanager
def appended(setup: Setup, data: Data, row: Data, growing: new_rows.GrowingData) -> Iterator[Data]:
    """Yield `data` with the one-row `row` appended, as a context manager for an online step.

    `growing` is the buffer that stores the longer data. The run's `setup` and its model's inputs
    are extended to match, and those changes are undone if the `with` block raises.
    """
    model, observations = setup.model, setup.observations
    if data.input_names != model.input_names:  # keep only the input columns that the model reads
        own = model.inputs.u if model.inputs is not None and model.input_names else None
        data = replace(data, inputs=own, input_names=model.input_names)
    longer = growing.append(data if model.input_names else replace(data, inputs=None), row)
    setup.observations = longer.observations
    setup.observed.append(not np.isnan(row.observations).all())
    if model.inputs is not None:
        gap = new_rows.last_dt(new_rows.latest_times(longer, len(longer), 2), 1)[0]
        model.inputs.append(np.empty(0) if row.inputs is None else row.inputs[0], gap)
    try:
        yield longer
    except BaseException:
        setup.observations = observations
        setup.observed.pop()
        if model.inputs is not None:
            model.inputs.pop()
        raise
