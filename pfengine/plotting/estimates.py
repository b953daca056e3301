"""Charts of a run's estimates and ESS over time, and the parts that other state charts share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.errors import InputError
from pfengine.keywords import checks_keywords
from pfengine.plotting.charts import Chart, Series, TimeAxis
from pfengine.plotting.observations import MOST_COMPONENTS, observation_charts
from pfengine.plotting.palette import ESTIMATE, OBSERVATION, QUIET, TRUTH
from pfengine.plotting.rendering import to_layout

Result = Any  # pfengine.Result, which imports this file for its `plot`


class Band(NamedTuple):
    """One component's mean over time, with an interval around it and that interval's name."""

    mean: Floats
    low: Floats
    high: Floats
    label: str

    def moved_to(self, mean: Floats) -> Band:
        """Return the band shifted to another mean, such as the same angle plus whole turns."""
        shift = mean - self.mean
        return Band(mean, self.low + shift, self.high + shift, self.label)


def band_of(
    mean: Floats, variance: Floats, quantiles: Floats | None, levels: Sequence[float], k: int
) -> Band:
    """Return the mean of component k over time, with an interval around it.

    The interval runs between the `quantiles` at the lowest and highest of `levels`. Without two
    quantiles, it is the mean plus or minus two standard deviations.
    """
    if quantiles is None or len(levels) < 2:
        margin = 2 * np.sqrt(variance[:, k])
        return Band(mean[:, k], mean[:, k] - margin, mean[:, k] + margin, "± 2 sd")
    low, high = quantiles[:, np.argmin(levels), k], quantiles[:, np.argmax(levels), k]
    return Band(mean[:, k], low, high, f"{100 * min(levels):g}–{100 * max(levels):g}%")


def nearest_turn(angles: Floats, reference: Floats) -> Floats:
    """Return the angles plus the whole turns that bring each within pi of the reference."""
    return reference + wrap(angles - reference)


def chosen_components(components: Sequence[int] | None, count: int) -> Sequence[int]:
    """Return the indices of the state components to draw, out of the `count` that there are.

    They are `components`, or the first four if that is None or empty. Raise `InputError` for an
    index out of range.
    """
    if components is None or not len(components):
        return range(min(count, MOST_COMPONENTS))
    if any(k not in range(count) for k in components):
        raise InputError(f"The state's components are numbered from 0 to {count - 1}.")
    return [int(k) for k in components]


def filter_band(result: Result, k: int) -> Band:
    """Return the filtering mean and interval of state component k. An angle is unwrapped."""
    band = band_of(result.mean, result.variance, result.quantiles, result.options["quantiles"], k)
    return band.moved_to(np.unwrap(band.mean)) if k in result.model.angle_components else band


def filter_series(result: Result, k: int) -> list[Series]:
    """Return the chart series that show the filter's estimate of state component k over time.

    They are its interval and its mean, with the true state if known, and the observations if the
    model has a matching observed component.
    """
    model, data, time = result.model, result.data, TimeAxis.of(result.data)
    band = filter_band(result, k)

    def beside_mean(values: Floats) -> Floats:
        values = values[: len(result)]
        return nearest_turn(values, band.mean) if k in model.angle_components else values

    series = [time.band(band.low, band.high, band.label, ESTIMATE)]
    if (column := model.observation_beside(k)) is not None:
        observed = beside_mean(data.observations[:, column])
        series.append(time.points(observed, "observation", OBSERVATION))
    if data.truth is not None and result.squared_error is not None:
        series.append(time.line(beside_mean(data.truth[:, k]), "truth", TRUTH, width=1.1))
    return [*series, time.line(band.mean, "filter mean", ESTIMATE)]


def result_charts(result: Result, components: Sequence[int] | None = None) -> list[Chart]:
    """Return a chart for each state component, by default the first few, and one of the ESS."""
    names, time = result.model.state_names, TimeAxis.of(result.data)
    charts = [
        Chart("", time.label, names[k], filter_series(result, k))
        for k in chosen_components(components, len(names))
    ]
    counts = [
        time.line(result.n_particles, "N", QUIET, dashed=True),
        time.line(result.ess, "ESS", ESTIMATE, width=1.2),
    ]
    return [*charts, Chart("", time.label, "particles", counts, height=170, y_limits=(0, None))]


@checks_keywords
def plot_result(
    result: Result, components: Sequence[int] | None = None, *, observations: bool = False
) -> Any:
    """Plot a run's estimates and its ESS.

    Parameters
    ----------
    result : Result
        What `run` returned.
    components : sequence of int, optional
        The state components to draw, counted from 0. By default, the first four.
    observations : bool
        Add the observations in their predicted bands, with residuals and ranks, if the model can
        sample them. This runs the filter again.

    Returns
    -------
    holoviews.Layout
        It shows itself in a notebook.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("tracking", pf.simulate("tracking", 20))
    >>> len(plot_result(result, components=[0, 1]))
    3
    """
    if not len(result):
        raise InputError("There is nothing to plot: the run has not taken a step.")
    charts = result_charts(result, components)
    if observations:
        charts += observation_charts(result)
    return to_layout(charts)
