"""The inputs u and time steps dt that a model receives at each step."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.series import Data
from pfengine.errors import InputError

# the largest ratio of longest to shortest dt that counts as even; months are below it
UNEVEN = 1.15


class Inputs:
    """The control inputs u and the elapsed time dt of each step, with one row for each step.

    Copies of a model may share one instance. Online filtering appends a row in place, and removes
    it again if that step fails. Earlier rows are never changed.
    """

    def __init__(self, u: Floats, dt: Floats) -> None:
        self._u, self._dt = np.array(u, float, order="C"), np.array(dt, float)
        self._rows = len(self._dt)

    @classmethod
    def of(cls, data: Data, names: Sequence[str], model: str) -> "Inputs":
        """Return an `Inputs` of the data's time steps and control inputs, in the order of `names`.

        `names` lists the inputs that the model needs. If the data do not supply them, an InputError
        is raised that calls the model `model`.
        """
        if not names or data.inputs is None:
            if names:
                raise InputError(_input_mismatch_message(model, names, "the data have none"))
            return cls(np.empty((len(data), 0)), data.dt)
        return cls(data.inputs[:, _positions(data, names, model)], data.dt)

    def __len__(self) -> int:
        return self._rows

    @property
    def u(self) -> Floats:
        """The control inputs, of shape (steps, inputs)."""
        return self._u[: self._rows]

    @property
    def dt(self) -> Floats:
        return self._dt[: self._rows]

    def at(self, t: int) -> tuple[Floats, float]:
        """Return a copy of step t's control inputs u_t, and the time dt_t since the step before.

        Raises InputError if t is beyond the last stored step.
        """
        if t >= self._rows:
            raise InputError(f"The inputs and times end at t = {self._rows - 1}, before t = {t}.")
        return self._u[t].copy(), float(self._dt[t])

    def append(self, u: Floats, dt: float) -> None:
        """Append one step's inputs and dt in place, in amortised constant time."""
        if (rows := self._rows) == len(self._dt):
            self._u = np.concatenate((self._u, np.empty((rows + 1, self._u.shape[1]))))
            self._dt = np.concatenate((self._dt, np.empty(rows + 1)))
        self._u[rows], self._dt[rows] = u, dt
        self._rows += 1

    def pop(self) -> None:
        """Remove the last step's inputs, after the filter has failed on that step."""
        self._rows -= 1

    def extended(self, u: Floats, dt: Floats, start: int | None = None) -> "Inputs":
        """Return a copy of the first `start` rows (by default all), with `u` and `dt` appended."""
        return Inputs(np.concatenate((self.u[:start], u)), np.concatenate((self.dt[:start], dt)))


def _positions(data: Data, names: Sequence[str], model: str) -> list[int]:
    """Return the column of the data's inputs for each of the model's input `names`.

    Columns are matched by name, or else by order if the counts agree and no name is out of place.
    If neither works, an InputError is raised that calls the model `model`.
    """
    assert data.inputs is not None
    given, count = data.input_names, data.inputs.shape[1]
    if set(names) <= set(given):
        return [given.index(name) for name in names]
    misplaced = any(name in names and name != own for name, own in zip(given, names, strict=False))
    if count != len(names) or misplaced:
        raise InputError(
            _input_mismatch_message(model, names, f"the data have {', '.join(given) or count}")
        )
    return list(range(count))


def _input_mismatch_message(model: str, names: Sequence[str], fault: str) -> str:
    return (
        f"{model} takes {len(names)} input(s) ({', '.join(names)}), but {fault}. Name a column for "
        "each, in that order: load_data(inputs=[...]), --input COLUMN, or Input in the Data tab."
    )


class DataRequirements(Protocol):
    """The attributes of a model that say which parts of the data it uses."""

    input_names: tuple[str, ...]
    state_names: tuple[str, ...]
    uses_dt: bool


def notes_on(data: Data, model: DataRequirements) -> Iterator[str]:
    """Yield notes for the user on mismatches between the data and the model.

    These are uneven times that the model ignores, control inputs that are unused or matched by
    order and not by name, and true states with the wrong number of components.
    """
    gaps, names, given = data.dt[1:], model.input_names, data.input_names
    if not model.uses_dt and len(gaps) and gaps.max() > UNEVEN * gaps.min():
        yield (
            f"The time between rows varies from {gaps.min():g} to {gaps.max():g}, but the model "
            "ignores dt and takes every row as one step. Give its transition a dt argument, or "
            "add rows with missing values."
        )
    if data.truth is not None and data.truth.shape[1] != len(model.state_names):
        yield (
            f"The true states have {data.truth.shape[1]} column(s) and the model's state has "
            f"{len(model.state_names)}, so no error is measured against them."
        )
    if data.inputs is None:
        return
    if not names:
        yield "The data have inputs, which the model does not use: it has no input_names."
    elif given and not set(names) <= set(given):
        yield f"The inputs {', '.join(given)} stand for the model's {', '.join(names)}, in order."
