"""`pfengine run --forecast`: its flags, the future that they describe, and its output."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from pfengine.analysis.forecasting import Forecast, forecast
from pfengine.analysis.future import future_of
from pfengine.cli.arguments import tell
from pfengine.cli.output import meter, print_rows
from pfengine.core.options import STEPS
from pfengine.data import load_data
from pfengine.data.option_text import as_flag, options_formatted_by
from pfengine.errors import InputError
from pfengine.result import Result
from pfengine.running import Run
from pfengine.simulation import simulate


def add_forecast_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("forecast")
    group.add_argument("--forecast", metavar="H", help="look H steps past the data")
    group.add_argument("--future", metavar="FILE", help="a table of those steps' inputs and times")
    group.add_argument("--future-times", metavar="A,B,...", help="their dates or times alone")
    group.add_argument("--forecast-csv", metavar="FILE.csv", help="write the forecast as a table")


def read_future(arguments: Namespace, run: Run) -> dict[str, Any] | None:
    """Return the `steps`, `inputs` and `times` for `forecast`, or None without `--forecast`.

    They are checked against the model and data of `run`, so that a mistake is reported before
    filtering starts.
    """
    if arguments.forecast is None:
        for name in ("future", "future_times", "forecast_csv"):
            if getattr(arguments, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} goes with --forecast H.")
        return None
    steps, start = STEPS.check("--forecast", arguments.forecast), len(run.data)
    inputs = times = None
    if arguments.future is not None:
        inputs, times = _from_file(arguments, run, steps)
    elif run.model.input_names and arguments.data is None:
        longer = simulate(run.model, start + steps, seed=arguments.seed).inputs
        inputs = None if longer is None else longer[start:]
    if arguments.future_times is not None:
        times = _times(arguments.future_times, run)
    future_of(run.model, run.data, start, steps, inputs, times)
    return {"steps": steps, "inputs": inputs, "times": times}


def _from_file(arguments: Namespace, run: Run, steps: int) -> tuple[Any, Any]:
    names, own = run.model.input_names, run.data.input_names
    if not names:
        raise InputError(f"{run.model.name} takes no inputs. Give times by --future-times.")
    with options_formatted_by(as_flag):
        future = load_data(
            arguments.future,
            names if not own or set(names) <= set(own) else own,
            time="none" if run.data.times is None else arguments.data_time,
            decimal=arguments.data_decimal,
            day_first=arguments.day_first,
            year_first=arguments.year_first,
            weeks=arguments.data_weeks,
            encoding=arguments.data_encoding,
        )
    if len(future) < steps:
        raise InputError(f"{future.name} has {len(future)} row(s), too few for {steps} steps.")
    return future.observations[:steps], None if future.times is None else future.times[:steps]


def _times(text: str, run: Run) -> Any:
    parts = [part.strip() for part in text.split(",")]
    if run.data.times is not None and run.data.times.dtype.kind == "M":
        return parts
    try:
        return np.array(parts, float)
    except ValueError:
        raise InputError(f"--future-times takes numbers for these data, not {text!r}.") from None


def forecast_of(result: Result, future: dict[str, Any]) -> Forecast:
    with meter("forecasting") as progress:
        ahead = forecast(result, **future, progress=progress)
    tell(*ahead.notes)
    return ahead


def report(ahead: Forecast) -> dict[str, Any]:
    dated = ahead.times is not None and ahead.times.dtype.kind == "M"
    values = {name: value for name, value in vars(ahead).items() if name != "filtered"}
    return values | ({"times": np.asarray(ahead.times, str)} if dated else {})


def print_forecast(ahead: Forecast) -> None:
    """Print a forecast, as one table for each state component and observed component."""
    when = list(map(str, ahead.t if ahead.times is None else ahead.times))
    for kind, prefix in (("state", ""), ("observation", "observation_")):
        mean, variance, quantiles = (
            getattr(ahead, prefix + field) for field in ("mean", "variance", "quantiles")
        )
        for k, name in enumerate(getattr(ahead, f"{kind}_names") if mean is not None else ()):
            columns = {"mean": mean[:, k], "sd": np.sqrt(variance[:, k])}
            for j, level in enumerate(ahead.levels if quantiles is not None else ()):
                columns[f"{100 * level:g}%"] = quantiles[:, j, k]
            cells = ([f"{value:.6g}" for value in values] for values in columns.values())
            print(f"\nforecast of the {kind} {name}")
            header = ["t" if ahead.times is None else "time", *columns]
            print_rows([header, *zip(when, *cells, strict=True)], "  ")
