"""The inputs and times of the steps that a forecast covers."""

from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Data, new_rows
from pfengine.errors import InputError
from pfengine.models.base import EngineModel
from pfengine.models.inputs import UNEVEN

_GUESSED = (
    "The times are uneven and the future ones were not given, so the forecast keeps the median of "
    "the latest gaps."
)


class Future(NamedTuple):
    model: EngineModel  # holds the u and dt of the forecast's steps
    times: np.ndarray | None
    notes: tuple[str, ...]


def future_of(
    model: EngineModel, data: Data, start: int, steps: int, inputs: Any, times: Any
) -> Future:
    """Return what a forecast of `steps` steps from t = `start` needs, as a `Future`.

    That is the model with its exogenous inputs extended, the future times, and notes for the user.
    If `inputs` or `times` is None, it is taken from the data's later rows, and times past the end
    are extrapolated.
    """
    stop, known = start + steps, min(start + steps, len(data))
    if inputs is None and times is None and stop == known:
        return Future(model, None if data.times is None else data.times[start:stop], ())
    before, guessed = new_rows.latest_times(data, start, 1), False
    if times is not None:
        ahead = new_rows.checked_later_times(times, steps, before)
    else:
        recent = new_rows.latest_times(data, len(data), new_rows.RECENT_ROWS)
        own = new_rows.latest_times(data, known, known - start)
        ahead = new_rows.join_times(own, new_rows.extrapolate_times(recent, stop - known))
        if model.uses_dt and stop > known and len(recent) > 1:
            gaps = new_rows.last_dt(recent, len(recent) - 1)
            guessed = gaps.max() > UNEVEN * gaps.min()
    if inputs is None:
        u = _own_inputs(model, start, stop, known)
    else:
        u = new_rows.input_rows(inputs, model.input_names, steps, model.name)
    if model.inputs is not None:
        dt = new_rows.last_dt(new_rows.join_times(before, ahead), steps)
        model = model.with_inputs(model.inputs.extended(u, dt, start))
    timed = times is not None or data.times is not None
    return Future(model, ahead if timed else None, (_GUESSED,) if guessed else ())


def _own_inputs(model: EngineModel, start: int, stop: int, known: int) -> Floats:
    """Return the model's exogenous inputs for the steps `start` to `stop` - 1.

    The data supply them only for steps before `known`. Raise `InputError` if later ones are needed.
    """
    if not model.input_names:
        return np.empty((stop - start, 0))
    if model.inputs is None or stop > known:
        raise InputError(
            f"A forecast of {model.name} needs its future inputs ({', '.join(model.input_names)}), "
            f"one row for each of the {stop - start} steps. Pass inputs=, or --future FILE."
        )
    return model.inputs.u[start:stop]
