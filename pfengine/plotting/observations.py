"""Observations beside what the filter predicted for them, with residuals and ranks."""

from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError, InputError, warn_user
from pfengine.plotting.charts import TimeAxis, chart, line
from pfengine.plotting.palette import ESTIMATE, FAMILIES, OBSERVATION, QUIET
from pfengine.summaries.observations import LEVELS, Predictions, predicted

Result = Any  # pfengine.Result, which imports this file for its `plot`
_MOST_COMPONENTS, _DRAWS, _RANK_BINS = 4, 500, 10


def observation_charts(result: Result) -> list[Any]:
    """A chart for each of the few components seen most often, then their residuals and ranks."""
    if not result.model.can("sample_observation"):
        return []
    try:
        replay = result.replay()
        found = predicted(replay, len(result), LEVELS, _DRAWS)
        if not result.model.caveat:  # a model that does not repeat itself was warned of
            result.check_replay(replay.cloud)
    except (FilterError, InputError) as error:  # the run may never have sampled an observation
        warn_user(f"The observations are not drawn: {error}")
        return []
    names, time = result.data.columns or result.model.observation_names, TimeAxis(result.data)
    by_gaps = np.isnan(found.rank).sum(axis=0).argsort(kind="stable")
    shown = {k: names[k] for k in sorted(by_gaps[:_MOST_COMPONENTS])}
    charts = []
    for k, name in shown.items():
        low, median, high = found.quantiles[:, :, k].T
        seen = result.data.observations[: len(result), k]
        if k in result.model.angle_observations:  # on the same turn as its band
            seen = found.mean[:, k] + found.residual[:, k]
        layers = [
            time.band(low, high, "predicted 5–95%", ESTIMATE),
            time.line(median, "predicted median", ESTIMATE, line_width=1.2),
            time.dots(seen, "observation", OBSERVATION),
        ]
        charts.append(chart(layers, time.label, name, **_limits(low, high, seen)))
    if result.model.error_clip is None:  # heavy tails have no standard deviation
        layers = [
            time.dots(found.standardised[:, k], name, colour, size=4)
            for (k, name), colour in zip(shown.items(), FAMILIES, strict=False)
        ]
        zero = time.line(np.zeros(len(result)), "", QUIET, dashed=True)
        charts.append(chart([zero, *layers], time.label, "residual, in sd", height=190))
    return [*charts, _rank_chart(found, shown)]


def _limits(low: Floats, high: Floats, seen: Floats) -> dict[str, Any]:
    """The first band comes from the prior, and a vague one would flatten the rest."""
    values = np.concatenate((low[1:], high[1:], seen))
    values = values[np.isfinite(values)]
    if len(low) < 2 or not len(values) or not (margin := 0.06 * np.ptp(values)):
        return {}
    return {"ylim": (values.min() - margin, values.max() + margin)}


def _rank_chart(found: Predictions, shown: dict[int, str]) -> Any:
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    layers = [line([0, 1], [1 / _RANK_BINS] * 2, "uniform", QUIET, dashed=True)]
    for (k, name), colour in zip(shown.items(), FAMILIES, strict=False):
        counts = np.histogram(found.rank[:, k], edges)[0]
        shares = counts / max(counts.sum(), 1)
        layers.append(line(edges.repeat(2)[1:-1], shares.repeat(2), name, colour))
    return chart(layers, "rank in the prediction", "share", height=190, ylim=(0, None))
