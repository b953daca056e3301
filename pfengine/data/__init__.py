"""Observations from files, uploads, arrays and the built-in data sets."""

import numpy as np

from pfengine.data.datasets import DATASETS, Dataset
from pfengine.data.series import Data

__all__ = ["DATASETS", "Data", "Dataset", "as_data", "load_data"]


def as_data(values: object) -> Data:
    if isinstance(values, Data):
        return values
    array = np.array(values, dtype=np.float64, order="C")
    return Data(array.reshape(len(array), -1))


def load_data(source: object) -> Data:
    return DATASETS[source].load() if isinstance(source, str) else as_data(source)
