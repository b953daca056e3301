"""Charts of the observations beside their one-step predictions, with residuals and ranks (PIT)."""

from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError, InputError, warn_user
from pfengine.plotting.charts import Chart, Limits, TimeAxis, line
from pfengine.plotting.palette import ESTIMATE, FAMILIES, OBSERVATION, QUIET
from pfengine.summaries.observations import LEVELS, Predictions, predicted

Result = Any  # pfengine.Result, which imports this file for its `plot`
MOST_COMPONENTS = 4  # drawn by default, of a state or an observation
_PREDICTIVE_DRAWS = 500  # at each step
_RANK_BINS = 10
_MARGIN = 0.06  # above and below the data, as a share of their range


def most_observed(observations: Floats) -> list[int]:
    """Return the sorted indices of the (at most) four columns with the fewest missing values."""
    missing = np.isnan(observations).sum(axis=0)
    return sorted(missing.argsort(kind="stable")[:MOST_COMPONENTS].tolist())


def observation_charts(result: Result) -> list[Chart]:
    """Return charts that compare the observations with their one-step-ahead predictions.

    The filter is run again to compute those. Up to four observed components each get a chart. A
    chart of standardised residuals follows, unless the model has heavy tails, and then a histogram
    of ranks (PIT). The list is empty if the model cannot sample observations, or, with a warning,
    if the second run fails.
    """
    if not result.model.can("sample_observation"):
        return []
    try:
        replay = result.replay()
        predictions = predicted(replay, len(result), LEVELS, _PREDICTIVE_DRAWS)
        if not result.model.caveat:  # the user was already warned of a model that is not repeatable
            result.check_replay(replay.cloud)
    except (FilterError, InputError) as error:  # the run may never have sampled an observation
        warn_user(f"The observations are not drawn: {error}")
        return []
    names = result.data.columns or result.model.observation_names
    shown = {k: names[k] for k in most_observed(predictions.rank)}
    charts = [_prediction_chart(result, predictions, k, name) for k, name in shown.items()]
    if result.model.error_clip is None:  # heavy tails have no standard deviation
        charts.append(_residual_chart(result, predictions, shown))
    return [*charts, _rank_chart(predictions, shown)]


def _prediction_chart(result: Result, predictions: Predictions, k: int, name: str) -> Chart:
    """Return a chart of observed component k with its one-step-ahead median and 5-95% interval.

    `name` labels the y axis.
    """
    time = TimeAxis.of(result.data)
    low, median, high = predictions.quantiles[:, :, k].T
    observed = result.data.observations[: len(result), k]
    if k in result.model.angle_observations:  # within pi of the predicted mean
        observed = predictions.mean[:, k] + predictions.residual[:, k]
    series = [
        time.band(low, high, "predicted 5–95%", ESTIMATE),
        time.line(median, "predicted median", ESTIMATE, width=1.2),
        time.points(observed, "observation", OBSERVATION),
    ]
    return Chart("", time.label, name, series, y_limits=_y_limits(low, high, observed))


def _y_limits(low: Floats, high: Floats, observed: Floats) -> Limits:
    """Return y limits that hold the observations and every predictive interval but the first.

    `low` and `high` are the intervals' ends at each step. The first interval comes from the prior,
    and a vague prior would flatten the rest of the chart. Return (None, None), for automatic
    limits, if there is only one step or the values have no range.
    """
    values = np.concatenate((low[1:], high[1:], observed))
    values = values[np.isfinite(values)]
    if len(low) < 2 or not len(values) or np.ptp(values) == 0:
        return None, None
    margin = _MARGIN * np.ptp(values)
    return values.min() - margin, values.max() + margin


def _residual_chart(result: Result, predictions: Predictions, shown: dict[int, str]) -> Chart:
    """Return a chart over time of the observations' standardised one-step prediction errors.

    `shown` maps the index of each observed component to draw to its name.
    """
    time = TimeAxis.of(result.data)
    series = [time.line(np.zeros(len(result)), "", QUIET, dashed=True)]
    for (k, name), colour in zip(shown.items(), FAMILIES, strict=False):
        series.append(time.points(predictions.standardised[:, k], name, colour, size=4))
    return Chart("", time.label, "residual, in sd", series, height=190)


def _rank_chart(predictions: Predictions, shown: dict[int, str]) -> Chart:
    """Return a chart of histograms of the observations' ranks in their predictions (PIT values).

    `shown` maps the index of each observed component to draw to its name.
    """
    edges = np.linspace(0, 1, _RANK_BINS + 1)
    series = [line([0, 1], [1 / _RANK_BINS] * 2, "uniform", QUIET, dashed=True)]
    for (k, name), colour in zip(shown.items(), FAMILIES, strict=False):
        counts = np.histogram(predictions.rank[:, k], edges)[0]
        shares = counts / max(counts.sum(), 1)
        series.append(line(edges.repeat(2)[1:-1], shares.repeat(2), name, colour))
    x_label = "rank in the prediction (PIT)"
    return Chart("", x_label, "share", series, height=190, y_limits=(0, None))
