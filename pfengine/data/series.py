"""A series of observations, with what is known about it."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats


@dataclass(frozen=True, eq=False)
class Data:
    """Observations y_0..y_{T-1}, one row a step. NaN marks a missing value."""

    observations: Floats  # (T, observed components)
    truth: Floats | None = None  # (T, state components), known for simulated data
    times: np.ndarray | None = None  # (T,) datetime64, or numbers such as years: labels only
    columns: tuple[str, ...] = ()
    name: str = "data"
    credit: str = ""
    notes: tuple[str, ...] = ()  # what the reader did that the user should be told

    def __len__(self) -> int:
        return len(self.observations)
