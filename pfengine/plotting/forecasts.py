"""Charts of a forecast, drawn after the filter's estimates and the observations so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfengine.plotting.charts import Chart, Series, TimeAxis, points
from pfengine.plotting.estimates import Band, band_of, chosen_components, filter_band, filter_series
from pfengine.plotting.observations import most_observed
from pfengine.plotting.palette import FORECAST, OBSERVATION
from pfengine.plotting.rendering import to_layout

Forecast = Any  # pfengine.Forecast, which imports this file for its `plot`


def plot_forecast(forecast: Forecast, components: Sequence[int] | None) -> Any:
    """Return a HoloViews layout of the forecast, drawn after the filter's estimates and the data.

    It has a chart for each state component that `components` indexes, by default the first four. Up
    to four observed components follow, if they were forecast.
    """
    chosen = chosen_components(components, len(forecast.state_names))
    charts = [_state_chart(forecast, k) for k in chosen]
    if forecast.observation_mean is not None:
        columns = most_observed(forecast.filtered.data.observations)
        charts += [_observation_chart(forecast, k) for k in columns]
    return to_layout(charts)


def _state_chart(forecast: Forecast, k: int) -> Chart:
    """Return the chart of state component k: filtered so far, and then forecast."""
    result, time = forecast.filtered, TimeAxis(forecast.t, forecast.times)
    band = band_of(forecast.mean, forecast.variance, forecast.quantiles, forecast.levels, k)
    past = filter_series(result, k) if len(result) else []
    if k in result.model.angle_components:  # carry on from the turn where the filter ended
        last = filter_band(result, k).mean[-1:]
        band = band.moved_to(np.unwrap(np.append(last, band.mean))[len(last) :])
    return Chart("", time.label, forecast.state_names[k], [*past, *_forecast_series(time, band)])


def _observation_chart(forecast: Forecast, k: int) -> Chart:
    """Return the chart of observed component k: the data, and the forecast of what follows."""
    data, time = forecast.filtered.data, TimeAxis(forecast.t, forecast.times)
    mean, variance = forecast.observation_mean, forecast.observation_variance
    band = band_of(mean, variance, forecast.observation_quantiles, forecast.levels, k)
    # If the data go on past the filter's last step, they can be compared with the forecast.
    observed = data.observations[: forecast.t[-1] + 1, k]
    series = _forecast_series(time, band)
    series.append(TimeAxis.of(data).points(observed, "observation", OBSERVATION))
    return Chart("", time.label, forecast.observation_names[k], series)


def _forecast_series(time: TimeAxis, band: Band) -> list[Series]:
    """Return the chart series that draw a forecast's mean and interval, `band`, along `time`.

    They are a line in a shaded band, or a point with an error bar if the forecast has one step.
    """
    label = f"forecast {band.label}"
    if len(time.times) == 1:
        bar = Series(label, time.times, (), band.low, band.high, "error bars", FORECAST)
        return [bar, points(time.times, band.mean, "forecast mean", FORECAST, size=8)]
    return [
        time.band(band.low, band.high, label, FORECAST),
        time.line(band.mean, "forecast mean", FORECAST),
    ]
