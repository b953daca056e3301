"""Printing results: strict JSON, or aligned text."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Any, TextIO

import numpy as np
from tqdm import tqdm

from pfengine.analysis.forecasting import Forecast
from pfengine.data import Data
from pfengine.files import table_csv
from pfengine.files.writing import replacing
from pfengine.models.base import EngineModel
from pfengine.progress import Progress
from pfengine.result import Result
from pfengine.smoothing import Smoothed

_BAR = "{desc} {percentage:3.0f}% |{bar:30}| {elapsed}, {remaining} to go"
_QUIET_SECONDS = 0.3  # work that takes less than this shows no progress bar
_json_stream: ContextVar[TextIO | None] = ContextVar("json_stream", default=None)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: dict[str, Any]) -> None:
    """Print a report as strict JSON, with null for NaN and infinity."""
    print(json.dumps(_plain(report), allow_nan=False), file=_json_stream.get())


@contextmanager
def only_json_on_stdout() -> Iterator[None]:
    """Redirect all printing except `print_json` to standard error, within the `with` block."""
    token = _json_stream.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_stream.reset(token)


@contextmanager
def meter(label: str) -> Iterator[Progress]:
    """Yield a progress callback that draws a bar on standard error, if that is a terminal."""
    look = {"desc": label, "bar_format": _BAR, "leave": False, "delay": _QUIET_SECONDS}
    with tqdm(total=1.0, disable=None, miniters=0, **look) as bar:
        yield lambda fraction: bar.update(fraction - bar.n)


def print_rows(rows: Iterable[Sequence[str]], indent: str = "") -> None:
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print((indent + "  ".join(cells)).rstrip())


def write_csv(found: Result | Smoothed | Forecast, path: str) -> None:
    with replacing(path) as stream:
        stream.write(table_csv(found).encode(errors="replace"))


def component_names(model: EngineModel, data: Data | None = None) -> dict[str, tuple[str, ...]]:
    """Return the `state_names` and `observation_names` entries of a JSON report.

    The observations take the column names of `data` if it has any, and otherwise the model's names.
    """
    observed = (data.columns if data else None) or model.observation_names
    return {"state_names": model.state_names, "observation_names": observed}


def by_component(model: EngineModel, values: Iterable[float]) -> str:
    pairs = zip(model.state_names, values, strict=True)
    return ", ".join(f"{name} = {value:.7g}" for name, value in pairs)


def numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.7g}" for value in values)
