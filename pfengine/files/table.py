"""A result as a table with one row a step."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pfengine.result import Result

if TYPE_CHECKING:
    import pandas as pd

# What a spreadsheet, in any locale, may take for the start of another cell.
_SEPARATORS = re.compile(r'[\x00-\x1f\x7f\x85\u2028\u2029,;"]+')


def step_table(result: Result) -> "pd.DataFrame":
    """Everything that the result knows about each step, indexed by t."""
    import pandas as pd  # slow to import, and few runs need it

    columns: dict[str, Any] = {}
    for name, values in _columns(result):
        while name in columns:
            name += "_"
        columns[name] = values[: len(result)]
    table = pd.DataFrame(columns).rename_axis("t")
    counts = [name for name in table if name.startswith(("rank_", "coalescence_depth"))]
    return table.astype(dict.fromkeys(counts, "Int64"))


def table_csv(result: Result) -> str:
    """`step_table` as CSV, with every digit. A missing value is an empty cell.

    Users' text appears only in headings, after a prefix of ours, so no cell is a formula.
    """
    table = step_table(result).rename(columns=lambda name: _SEPARATORS.sub(" ", name))
    return table.to_csv(lineterminator="\n")


def _columns(result: Result) -> Iterator[tuple[str, np.ndarray]]:
    data, states = result.data, result.model.state_names
    observed = data.columns or result.model.observation_names
    if data.times is not None:
        yield "time", data.times
    yield from _each("observed", observed, data.observations)
    if (error := result.squared_error) is not None:
        yield from _each("true", states, data.truth)
        yield "squared_error", error
    yield from _each("mean", states, result.mean)
    yield from _each("variance", states, result.variance)
    if result.quantiles is not None:
        for k, level in enumerate(result.options["quantiles"]):
            yield from _each(f"quantile_{level:g}", states, result.quantiles[:, k])
    yield "log_likelihood", result.cumulative_log_likelihood
    for name in ("ess", "n_particles", "resampled", "tree_nodes", "coalescence_depth"):
        if (values := getattr(result, name)) is not None:
            yield name, values
    if result.ranks is not None:
        yield from _each("rank", observed, np.where(result.ranks < 0, np.nan, result.ranks))
    yield from _each("p_value", observed, result.p_values)
    yield from _each("hellinger", observed, result.hellinger)


def _each(
    prefix: str, names: Sequence[str], values: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    if values is not None:
        yield from ((f"{prefix}_{name}", values[:, k]) for k, name in enumerate(names))
