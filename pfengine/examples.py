"""Files to start from: a model or a filter, its data, and a command to try."""

import re
import runpy
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import pfengine
from pfengine.data import Data
from pfengine.data.datasets import Dataset
from pfengine.files import Recording, open_run
from pfengine.simulation import simulate, with_gap
from pfengine.usercode import load_model_class

_PACKAGE = Path(__file__).parent
# A wheel carries the folder inside the package; in a clone it lies beside it.
ASSETS = _PACKAGE / "assets" if (_PACKAGE / "assets").is_dir() else _PACKAGE.parent / "assets"


@dataclass(frozen=True)
class Example:
    summary: str
    source: Path
    # a file, or a function that simulates data from `source`
    data: Path | Callable[[Path], pd.DataFrame] | None
    commands: tuple[str, ...]

    def files(self) -> dict[str, str]:
        """Return the example's Python source and any data file, as {file name: text}."""
        texts = {self.source.name: _with_public_imports(self.source.read_text("utf-8"))}
        if isinstance(self.data, Path):
            texts[self.data.name] = self.data.read_text("utf-8")
        elif self.data:
            table = self.data(self.source)
            texts[f"{self.source.stem}.csv"] = table.to_csv(
                index=False, float_format="%.5g", lineterminator="\n"
            )
        return texts


def _with_public_imports(source: str) -> str:
    """Return a built-in model's source with its imports rewritten to use the public names."""

    def public(lines: re.Match[str]) -> str:
        pairs = re.findall(r"from (\S+) import (.*)", lines[0])
        homes = {name: home for home, names in pairs for name in names.split(", ")}
        top = sorted(name for name in homes if name in pfengine.__all__)
        rest = [f"from {home} import {name}\n" for name, home in homes.items() if name not in top]
        return "".join([f"from pfengine import {', '.join(top)}\n", *rest])

    return re.sub(r"(^from pfengine\.\S+ import .*\n){2,}", public, source, flags=re.MULTILINE)


def _simulated(source: Path, steps: int, **values: float) -> Data:
    return simulate(load_model_class(source)(**values), steps, seed=1)


def _counts(source: Path) -> pd.DataFrame:
    """Return a table of weekly visits, simulated from the example model in the file `source`.

    The parameters differ from the model's defaults, so that there is something to fit.
    """
    data = with_gap(_simulated(source, 156, rate=60, rho=0.85, sigma=0.3), 70, 3)
    weeks = pd.date_range("2022-01-03", periods=len(data), freq="7D")
    return pd.DataFrame({"week": weeks, "visits": data.observations[:, 0]})


def _pendulum(source: Path) -> pd.DataFrame:
    readings = _simulated(source, 150).observations.copy()
    readings[40:60, 0] = np.nan
    return pd.DataFrame(readings, columns=["across", "down"])


def _thermometer(source: Path) -> pd.DataFrame:
    return pd.DataFrame({"reading": _simulated(source, 200).observations[:, 0]})


def _robot(source: Path) -> pd.DataFrame:
    model = load_model_class(source)()
    # The model keeps only the initial position inside the room. With this seed the whole path stays
    # inside.
    data = simulate(model, 120, seed=70, times=np.arange(120.0))
    readings = [name.replace(" ", "_") for name in model.observation_names]  # type: ignore[attr-defined]
    names = ["time", *data.input_names, *readings, "true_x", "true_y", "true_heading"]
    columns = [data.times, data.inputs, data.observations, data.truth]
    return pd.DataFrame(np.column_stack(columns), columns=names)  # type: ignore[arg-type]


EXAMPLES = {
    "counts": Example(
        "The smallest model: weekly counts with a drifting rate",
        ASSETS / "models/counts.py",
        _counts,
        ("pfengine run --model counts.py --data counts.csv",),
    ),
    "volatility": Example(
        "Stochastic volatility, for a file of prices",
        ASSETS / "models/volatility.py",
        ASSETS / "data/prices.csv",
        ("pfengine run --model volatility.py --data prices.csv --transform log-returns",),
    ),
    "pendulum": Example(
        "Two components, two sensors that may fail, and optional methods",
        ASSETS / "models/pendulum.py",
        _pendulum,
        ("pfengine smooth --model pendulum.py --data pendulum.csv --particles 200",),
    ),
    "sir": Example(
        "An epidemic in whole numbers, with the influenza counts of 1978",
        _PACKAGE / "models/sir.py",
        _PACKAGE / "data/builtin/flu.csv",
        ("pfengine run --model sir.py --data flu.csv --forecast 5",),
    ),
    "robot": Example(
        "Inputs, times, angles and true states, from a robot's log",
        _PACKAGE / "models/robot.py",
        _robot,
        (
            "pfengine run --model robot.py --data robot.csv --input speed --input turn "
            '--truth "true_*" --particles 5000',
        ),
    ),
    "faulty": Example(
        "A model with a bug to find",
        ASSETS / "models/faulty.py",
        _thermometer,
        ("pfengine diagnose --model faulty.py --data faulty.csv",),
    ),
    "my_filter": Example(
        "A hand-written filter with a bug to find",
        ASSETS / "filters/my_filter.py",
        None,
        ("python my_filter.py", "pfengine diagnose my_filter.npz --model my_filter.py"),
    ),
}

# The model of my_filter.py, expressed as a built-in model so that a URL can name it.
BUGGY_SET = Dataset(
    "buggy",
    "A hand-written filter with a bug, recorded",
    "",
    "linear-gaussian",
    {"rho": 0.95, "state_var": 0.25, "obs_var": 2.25, "prior_var": 4.0},
)


@cache
def buggy_recording() -> Recording:
    """Run the deliberately faulty example filter my_filter.py, and return the run it recorded.

    The simulated data, with their true states, are attached. The result is cached.
    """
    example = runpy.run_path(str(EXAMPLES["my_filter"].source))
    data = replace(example["simulated"](), name="my_filter.npz")
    with tempfile.TemporaryDirectory() as folder:
        example["my_filter"](data.observations[:, 0], path=(path := Path(folder, data.name)))
        return open_run(path).with_data(data)
