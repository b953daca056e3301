"""Charts of smoothed estimates, for `Smoothed.plot` and the dashboard's Smoothing tab."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.plotting.charts import Chart, TimeAxis
from pfengine.plotting.estimates import Band, band_of, chosen_components, nearest_turn
from pfengine.plotting.palette import ESTIMATE, EXACT, SERIES_COLOURS, TRUTH
from pfengine.plotting.rendering import to_layout

Smoothed = Any  # pfengine.Smoothed, which imports this file for its `plot`
_SMALL_HEIGHT = 170  # pixels


@dataclass(frozen=True)
class SmootherCharts:
    """Makes the charts that compare several smoothers' results for the same model and data.

    `smoothed` and `colours` are keyed by the smoothers' names. The true states and the exact
    smoother's mean and interval are drawn too, if they are given.
    """

    smoothed: Mapping[str, Smoothed]
    colours: Mapping[str, str] = field(default_factory=dict)
    truth: Floats | None = None
    exact_mean: Floats | None = None
    exact_band: Floats | None = None  # (T, 2, components): the lower and the upper quantile

    @property
    def _filtered(self) -> Any:
        """The `Result` of the filter that the first smoother ran."""
        return next(iter(self.smoothed.values())).filtered

    @property
    def _time(self) -> TimeAxis:
        """The time axis of the data that were smoothed."""
        return TimeAxis.of(self._filtered.data)

    def _colour(self, name: str) -> str:
        """Return the colour in which the named smoother is drawn."""
        return self.colours.get(name, SERIES_COLOURS[0])

    def state(self, k: int) -> Chart:
        """Return the chart of state component k from each smoother, the filter and the truth."""
        time, filtered = self._time, self._filtered
        band, band_colour = self._band(k)
        is_angle = k in filtered.model.angle_components
        if is_angle:
            band = band.moved_to(np.unwrap(band.mean))

        def component(states: Floats) -> Floats:
            return nearest_turn(states[:, k], band.mean) if is_angle else states[:, k]

        series = [time.band(band.low, band.high, band.label, band_colour)]
        if self.truth is not None:
            series.append(time.line(component(self.truth), "truth", TRUTH, width=1))
        filter_mean = component(filtered.mean)
        series.append(time.line(filter_mean, "filter", ESTIMATE, dashed=True, width=1.2))
        if self.exact_mean is not None:
            series.append(time.line(component(self.exact_mean), "exact smoother", EXACT, width=3))
        for name, smoothed in self.smoothed.items():
            series.append(time.line(component(smoothed.mean), name, self._colour(name), width=1.4))
        return Chart("", time.label, filtered.model.state_names[k], series, height=290)

    def _band(self, k: int) -> tuple[Band, str]:
        """Return the smoothing interval to draw for state component k, and its colour.

        It is the exact smoother's interval if that is known, and otherwise the first smoother's.
        """
        if self.exact_mean is not None and self.exact_band is not None:
            low, high = self.exact_band[:, :, k].T
            return Band(self.exact_mean[:, k], low, high, "exact smoother"), EXACT
        name, first = next(iter(self.smoothed.items()))
        band = band_of(first.mean, first.variance, first.quantiles, first.levels, k)
        return band._replace(label=f"{name}, {band.label}"), self._colour(name)

    def distinct_particles(self) -> Chart:
        """Return the chart of how many distinct particles each smoother has at each step."""
        series = [
            self._time.line(smoothed.distinct, "", self._colour(name), tooltip=name)
            for name, smoothed in self.smoothed.items()
        ]
        title, x_label = "Distinct particles", self._time.label
        return Chart(title, x_label, "count", series, height=_SMALL_HEIGHT, y_limits=(0, None))

    def update_rates(self) -> list[Chart]:
        """Return a list of one chart: the share of conditional SMC sweeps that changed each x_t.

        The list is empty if no smoother is conditional SMC.
        """
        series = [
            self._time.line(100 * smoothed.renewal, name, self._colour(name))
            for name, smoothed in self.smoothed.items()
            if smoothed.renewal is not None
        ]
        title, x_label = "State renewed (update rate)", self._time.label
        chart = Chart(title, x_label, "% of sweeps", series, height=190, y_limits=(-3, 103))
        return [chart] if series else []

    def errors(self, k: int) -> list[Chart]:
        """Return a list of one chart: each smoother's mean of component k minus a reference.

        The reference is the exact smoothed mean, or else the true state. The list is empty if
        neither is known.
        """
        reference = self.truth if self.exact_mean is None else self.exact_mean
        if reference is None:
            return []
        series = []
        for name, smoothed in self.smoothed.items():
            mean = smoothed.mean[:, k]
            if k in self._filtered.model.angle_components:
                mean = nearest_turn(mean, reference[:, k])
            error = mean - reference[:, k]
            series.append(self._time.line(error, "", self._colour(name), tooltip=name, width=1.2))
        title = "Mean minus truth" if self.exact_mean is None else "Mean minus exact"
        return [Chart(title, self._time.label, "error", series, height=_SMALL_HEIGHT)]


def plot_smoothed(smoothed: Smoothed, components: Sequence[int] | None) -> Any:
    """Return a HoloViews layout of a smoother's estimates and its count of distinct particles.

    `components` indexes the state components to draw, by default the first four. Conditional SMC
    also gets a chart of how often its sweeps changed each state.
    """
    truth = None if smoothed.squared_error is None else smoothed.filtered.data.truth
    charts = SmootherCharts({"smoothed": smoothed}, truth=truth)
    states = [charts.state(k) for k in chosen_components(components, smoothed.mean.shape[1])]
    return to_layout([*states, *charts.update_rates(), charts.distinct_particles()])
