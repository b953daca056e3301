"""A series of observations, with what is known about it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.keywords import checks_keywords


@checks_keywords
@dataclass(frozen=True, eq=False)
class Data:
    """Observations y_0..y_{T-1}, one row a step, with what is known about each step.

    Parameters
    ----------
    observations : ndarray of shape (T, observed components)
        NaN marks a missing value.
    truth : ndarray of shape (T, state components), optional
        The true states, from a simulation or from the file.
    times : ndarray of shape (T,), optional
        Dates as datetime64, or numbers such as years or seconds.
    columns : tuple of str
        The names of the observed components, or none.
    name : str
        What plots and reports call the series.
    credit : str
        Where the series comes from.
    notes : tuple of str
        What the reader assumed, which the user should be told.
    inputs : ndarray of shape (T, inputs), optional
        Known controls or covariates, without gaps. Row t acts on the step into t and on y_t.
    input_names : tuple of str
        The names of the inputs, or none.
    seed : int, optional
        For simulated data, the seed that gave them.

    Attributes
    ----------
    dt : ndarray of shape (T,)
        The time since the row before.

    Examples
    --------
    >>> import numpy as np
    >>> Data(np.zeros((3, 1)), times=np.array([0.0, 0.5, 2.0])).dt
    array([0. , 0.5, 1.5])
    """

    observations: Floats
    truth: Floats | None = None
    times: np.ndarray | None = None
    columns: tuple[str, ...] = ()
    name: str = "data"
    credit: str = ""
    notes: tuple[str, ...] = ()
    inputs: Floats | None = None
    input_names: tuple[str, ...] = ()
    seed: int | None = None

    def __len__(self) -> int:
        return len(self.observations)

    @cached_property
    def dt(self) -> Floats:
        """The time since row t - 1: in days for dates, 1 without times, and 0 at t = 0."""
        if self.times is None:
            return np.minimum(np.arange(len(self), dtype=float), 1.0)
        times = np.asarray(self.times)
        if times.dtype.kind == "M":
            times = times + np.timedelta64(0, "D")  # months and years have no fixed length
            return np.asarray(np.diff(times, prepend=times[:1]) / np.timedelta64(1, "D"))
        return np.diff(times, prepend=times[:1]).astype(np.float64)


def take_rows(data: Data, rows: slice | np.ndarray) -> Data:
    """Return a copy of the data with only the time steps that the slice or index `rows` selects."""
    fields = {name: getattr(data, name) for name in ("observations", "truth", "times", "inputs")}
    return replace(data, **{k: v[rows].copy() for k, v in fields.items() if v is not None})
