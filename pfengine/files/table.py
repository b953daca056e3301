"""A result as a table with one row a step."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pfengine.analysis.forecasting import Forecast
from pfengine.keywords import checks_keywords
from pfengine.result import Result
from pfengine.smoothing import Smoothed

if TYPE_CHECKING:
    import pandas as pd

# What a spreadsheet, in any locale, may take for the start of another cell.
_SEPARATORS = re.compile(r'[\x00-\x1f\x7f\x85\u2028\u2029,;"]+')


@checks_keywords
def step_table(result: Result | Smoothed | Forecast) -> pd.DataFrame:
    """Everything that a result knows about each step, as a table.

    Parameters
    ----------
    result : Result or Smoothed
        What `run` or `smooth` returned.

    Returns
    -------
    pandas.DataFrame
        One row a step, indexed by t.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("growth", pf.simulate("growth", 20), particles=100)
    >>> step_table(result)["ess"].shape
    (20,)
    """
    import pandas as pd  # slow to import, and few runs need it

    columns: dict[str, Any] = {}
    for name, values in _columns(result):
        while name in columns:
            name += "_"
        columns[name] = values[: len(result)]
    table = pd.DataFrame(columns, result.t if isinstance(result, Forecast) else None)
    table = table.rename_axis("t")
    counts = [name for name in table if name.startswith(("rank_", "coalescence_depth"))]
    return table.astype(dict.fromkeys(counts, "Int64"))


@checks_keywords
def table_csv(result: Result | Smoothed | Forecast) -> str:
    """`step_table` as CSV, with every digit.

    Users' text appears only in headings, after a prefix of ours, so no cell is a formula.

    Parameters
    ----------
    result : Result or Smoothed
        What `run` or `smooth` returned.

    Returns
    -------
    str
        A missing value is an empty cell.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("growth", pf.simulate("growth", 20), particles=100)
    >>> len(table_csv(result).splitlines())
    21
    """
    table = step_table(result).rename(columns=lambda name: _SEPARATORS.sub(" ", name))
    return table.to_csv(lineterminator="\n")


def _columns(found: Result | Smoothed | Forecast) -> Iterator[tuple[str, np.ndarray]]:
    """Return an iterator of (name, values) for each column of a result's per-step table."""
    if isinstance(found, Forecast):
        return _forecast_columns(found)
    return _filter_columns(found) if isinstance(found, Result) else _smoother_columns(found)


def _forecast_columns(found: Forecast) -> Iterator[tuple[str, np.ndarray]]:
    if found.times is not None:
        yield "time", found.times
    for prefix, names in (("", found.state_names), ("observation_", found.observation_names)):
        for moment in (f"{prefix}mean", f"{prefix}variance"):
            yield from _component_columns(moment, names, getattr(found, moment))
        if (quantiles := getattr(found, f"{prefix}quantiles")) is not None:
            for k, level in enumerate(found.levels):
                yield from _component_columns(f"{prefix}quantile_{level:g}", names, quantiles[:, k])


def _filter_columns(result: Result) -> Iterator[tuple[str, np.ndarray]]:
    observed = result.data.columns or result.model.observation_names
    yield from _estimate_columns(result, result)
    yield "log_likelihood", result.cumulative_log_likelihood
    for name in ("ess", "n_particles", "resampled", "dropped", "tree_nodes", "coalescence_depth"):
        if (values := getattr(result, name)) is not None:
            yield name, values
    if result.ranks is not None:
        yield from _component_columns(
            "rank", observed, np.where(result.ranks < 0, np.nan, result.ranks)
        )
    yield from _component_columns("p_value", observed, result.p_values)
    yield from _component_columns("hellinger", observed, result.hellinger)


def _smoother_columns(found: Smoothed) -> Iterator[tuple[str, np.ndarray]]:
    filtered = found.filtered
    yield from _estimate_columns(found, filtered)
    yield from (("distinct", found.distinct), ("ess", found.ess))
    if found.renewal is not None:
        yield "renewal", found.renewal
    yield from _component_columns("filtered_mean", filtered.model.state_names, filtered.mean)
    yield from _component_columns(
        "filtered_variance", filtered.model.state_names, filtered.variance
    )


def _estimate_columns(
    found: Result | Smoothed, filtered: Result
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (name, values) for the output columns of the data, moments and quantiles.

    `found` is the filter's or smoother's result to tabulate. `filtered` is the filter run behind
    it, which supplies the data, the component names and the quantile levels.
    """
    data, states = filtered.data, filtered.model.state_names
    if data.times is not None:
        yield "time", data.times
    yield from _component_columns(
        "observed", data.columns or filtered.model.observation_names, data.observations
    )
    if (error := found.squared_error) is not None:
        yield from _component_columns("true", states, data.truth)
        yield "squared_error", error
    yield from _component_columns("mean", states, found.mean)
    yield from _component_columns("variance", states, found.variance)
    if found.quantiles is not None:
        for k, level in enumerate(filtered.options["quantiles"]):
            yield from _component_columns(f"quantile_{level:g}", states, found.quantiles[:, k])


def _component_columns(
    prefix: str, names: Sequence[str], values: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (f"{prefix}_{names[k]}", values[:, k]) for each k, or nothing if `values` is None."""
    if values is not None:
        yield from ((f"{prefix}_{name}", values[:, k]) for k, name in enumerate(names))
