"""The State view: the filter's mean and quantile bands over time."""

from dataclasses import replace

import numpy as np

from pfdash.live.snapshot import WHOLE_SERIES, Snapshot
from pfdash.live.views.base import (
    Choice,
    Picture,
    View,
    angle_axis,
    component_choice,
    joined,
    outline,
    setting_choice,
    state_axis,
    time_axis,
    xy,
)
from pfdash.live.views.observations import (
    dot_handles,
    draw_observations,
    observation_choice,
    observation_note,
    observation_plots,
)
from pfdash.live.views.plot import Axis, Columns, Drawing, Plot
from pfdash.live.views.timelines import (
    add_dot_layers,
    add_fan_layers,
    band,
    broken_at_wraps,
    dot_layers,
    fan_layers,
    forecast_layers,
    trace,
)
from pfengine.arrays import Floats
from pfengine.plotting import palette
from pfengine.result import squared_error
from pfengine.summaries.series import extent, thin, thin_band
from pfengine.summaries.tree import drawn_times

_ROOM = 6  # observations that would stretch the axis further are taken to be in other units


class StateView(View):
    title = "State"
    help = (
        "Healthy: the truth stays inside the 90% band about nine steps in ten, and the band sits "
        "on the exact one. Unhealthy: the band shrinks to a line, or drifts away and stays away. "
        "Below, each observation stands beside the band that the filter predicted for it; enlarge "
        "the view for its residuals and ranks."
    )

    def __init__(self) -> None:
        plot = Plot("state")
        add_fan_layers(plot, "50%, 90%")
        plot.area("chance", palette.ESTIMATE, 0.55, legend="probability")
        plot.area("error_bars", palette.ALERT, 0.45, legend="±2 s.e.")
        plot.line("set_up_b_band", palette.SETUP_B, 1, 0.8, legend="B")
        plot.line("exact_band", palette.EXACT, 0.9, 0.55)
        add_dot_layers(plot, "y =", legend="y")
        plot.line("truth", palette.TRUTH, 1.1, 0.9, legend="truth", tip="t = @x: truth @y")
        plot.dots("lone_truth", palette.TRUTH, 3.5, tip="t = @x: truth @y")
        plot.line("ekf", palette.LINEARISED, 1.5, legend="EKF", tip="t = @x: EKF mean @y")
        plot.line("set_up_b", palette.SETUP_B, 1.8, legend="B", tip="t = @x: B's mean @y")
        plot.line("mean", palette.ESTIMATE, 1.8, legend="mean", tip="t = @x: mean @y")
        exact_tip = "t = @x: exact mean @y"
        plot.line("exact", palette.EXACT, 1.4, dashed=True, legend="exact", tip=exact_tip)
        plot.line("picked", palette.ALERT, 2, legend="picked", tip="t = @x: its ancestor, @y")
        plot.dots("now", palette.ESTIMATE, 7)
        self.plots = [plot, *observation_plots()]

    def draw(self, snapshot: Snapshot) -> Picture:
        k, (start, end), axis = snapshot.component, snapshot.window, _axis(snapshot)
        if k in snapshot.model.discrete_components:
            layers = _ribbons(snapshot)
        else:
            layers = _fans(snapshot, axis)
            if (column := snapshot.observed_column) is not None:
                seen = snapshot.problem.data.observations[: snapshot.t + 1, column]
                layers |= dot_layers(axis, seen, start)
        if snapshot.truth is not None:
            layers |= _truth(axis, snapshot.truth[: snapshot.t + 1, k], start)
        if snapshot.picked is not None:
            times = drawn_times(snapshot.main.tree, start, sparse_steps=300)[0]
            states = snapshot.main.tree.lineages(np.array([snapshot.picked]), times)[1]
            layers["picked"] = broken_at_wraps(axis, xy(times, states[k, :, 0]))
        if snapshot.t + (ahead := snapshot.settings["forecast"]) > end:
            end += ahead  # add the whole forecast at once, so that the axis then stays fixed
        time = time_axis(
            snapshot, start, min(end, snapshot.last) if snapshot.model.input_names else end
        )
        below = draw_observations(snapshot, time)
        handles = dot_handles(snapshot, snapshot.observed_column)
        drawing = Drawing(
            replace(time, label="") if below[0] else time, axis, layers, handles=handles
        )
        return Picture([drawing, *below], _note(snapshot), _menus(snapshot))


def _menus(snapshot: Snapshot) -> list[Choice]:
    menus = [
        *component_choice(snapshot, "component", "State component"),
        observation_choice(snapshot),
    ]
    if snapshot.problem.can_linearise:
        texts = {"false": "no EKF", "true": "with EKF"}
        menus.append(setting_choice(snapshot, "ekf", "Extended Kalman filter", texts))
    if snapshot.last >= WHOLE_SERIES:
        texts = {"recent": "recent", "all": "all t"}
        menus.append(setting_choice(snapshot, "span", "Time span", texts))
    return menus


def _axis(snapshot: Snapshot) -> Axis:
    """Return the y axis of the plot of one state component over time.

    It spans the component's range, any forecast, and any direct observations of it that appear to
    be in the same unit.
    """
    k, (start, end), axis = (
        snapshot.component,
        snapshot.window,
        state_axis(snapshot, snapshot.component),
    )
    if axis.ticks:
        return axis
    ends = np.array(snapshot.state_extent(k))
    if (column := snapshot.observed_column) is not None:
        seen = axis.place(snapshot.problem.data.observations[start : end + 1, column])
        both = np.array(extent(ends, np.array(extent(seen, trim=0.03))))
        if snapshot.model.can("linear_form") or np.ptp(both) < _ROOM * (axis.high - axis.low):
            ends = both
    if snapshot.forecast:
        ends = np.r_[ends, extent(axis.place(snapshot.forecast.quantiles[:, ::4, k]))]
    low, high = extent(ends)
    if axis.circular:
        return angle_axis(axis.label, low, high)
    return Axis.around(axis.label, low, high)


def _truth(axis: Axis, values: Floats, start: int) -> dict[str, Columns]:
    """Return plot layers of one component's true `values`, from step `start` on.

    They are a line, and dots for any values that have missing ones on both sides.
    """
    layers, known = {"truth": trace(axis, values, start)}, np.isfinite(values[start:])
    if not known.all():
        lone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        times, kept = thin(np.where(lone, values[start:], np.nan))
        layers["lone_truth"] = xy(start + times, axis.place(kept))
    return layers


def _edges(axis: Axis, fan: Floats, start: int) -> Columns:
    times, *edges = thin_band(fan[:, 0], fan[:, -1], start)
    return joined([broken_at_wraps(axis, xy(times, edge)) for edge in edges])


def _fans(snapshot: Snapshot, axis: Axis) -> dict[str, Columns]:
    k, start, past = snapshot.component, snapshot.window[0], snapshot.t + 1
    result, problem = snapshot.main.result, snapshot.problem
    assert result.quantiles is not None
    fan, mean = result.quantiles[:, :, k], result.mean[:, k]
    layers = fan_layers(axis, fan, start)
    layers |= {"mean": trace(axis, mean, start), "now": xy([snapshot.t], axis.place(mean[-1:]))}
    if snapshot.forecast:
        coming = np.vstack((fan[-1], snapshot.forecast.quantiles[:, :, k]))
        layers |= forecast_layers(axis, coming, snapshot.t)
    if problem.exact and problem.exact_fan is not None:
        layers["exact"] = trace(axis, problem.exact.mean[:past, k], start)
        layers["exact_band"] = _edges(axis, problem.exact_fan[:past, :, k], start)
    if snapshot.settings["ekf"] and problem.can_linearise:
        layers["ekf"] = trace(axis, problem.linearised.mean[:past, k], start)
    if snapshot.set_up_b and snapshot.set_up_b.result.quantiles is not None:
        layers["set_up_b"] = trace(axis, snapshot.set_up_b.result.mean[:, k], start)
        layers["set_up_b_band"] = _edges(axis, snapshot.set_up_b.result.quantiles[:, :, k], start)
    if (errors := snapshot.main.filter_run.standard_errors) is not None:
        reach = 2 * np.nan_to_num(errors[:past, k])
        layers["error_bars"] = band(axis, mean - reach, mean + reach, start)
    return layers


def _ribbons(snapshot: Snapshot) -> dict[str, Columns]:
    """Return plot layers of a discrete state component's filtering probabilities over time.

    Each possible value gets a horizontal band whose thickness is its probability. There is one
    layer for the main filter, and one each for any exact filter and any compared filter.
    """
    k = snapshot.component
    tables = {
        "chance": snapshot.main.filter_run.probabilities[k],
        "exact_band": snapshot.problem.exact_probabilities.get(k),
        "set_up_b_band": snapshot.set_up_b.filter_run.probabilities[k]
        if snapshot.set_up_b
        else None,
    }
    return {
        name: joined(
            [
                outline(*thin_band(value - 0.45 * p, value + 0.45 * p, snapshot.window[0]))
                for value, p in enumerate(table[: snapshot.t + 1].T)
            ]
        )
        for name, table in tables.items()
        if table is not None
    }


def _precise(value: float) -> str:
    return f"{value:.3f}" if 1 <= abs(value) < 1e5 else f"{value:.4g}"


def _note(snapshot: Snapshot) -> str:
    k, t, cloud, exact = snapshot.component, snapshot.t, snapshot.main.cloud, snapshot.problem.exact
    note = f"Mean {cloud.mean[k]:.5g}"
    if (errors := snapshot.main.filter_run.standard_errors) is not None:
        error = errors[t, k]
        note += " (s.e. not available)" if np.isnan(error) else f" (s.e. {error:.2g})"
    note += f", variance {cloud.variance[k]:.4g}."
    if exact:
        mean, variance = _precise(exact.mean[t, k]), _precise(exact.variance[t, k])
        note += f" Exact ({exact.method}): {mean}, {variance}."
    remarks = _ekf_note(snapshot), snapshot.problem.why_no_exact, observation_note(snapshot)
    return " ".join(filter(None, [note, *remarks, _forecast_note(snapshot)]))


def _ekf_note(snapshot: Snapshot) -> str:
    if not (snapshot.settings["ekf"] and snapshot.problem.can_linearise):
        return ""
    ekf, at = snapshot.problem.linearised, (snapshot.t, snapshot.component)
    note = f"EKF: {ekf.mean[at]:.4g}, {ekf.variance[at]:.4g}"
    if snapshot.truth is not None:
        past = slice(snapshot.t + 1)
        squares = squared_error(snapshot.model, ekf.mean[past], snapshot.truth[past])
        note += f"; RMSE {np.sqrt(np.nanmean(squares)):.3g} from truth"
    return f"{note}."


def _forecast_note(snapshot: Snapshot) -> str:
    if not snapshot.forecast:
        return "No forecast can be made from here." if snapshot.settings["forecast"] else ""
    fans, j = snapshot.forecast.observation_quantiles, snapshot.observation
    if fans is None or not snapshot.shows_observation:
        return ""
    low, median, high = (f"{value:.4g}" for value in fans[-1, ::2, j])
    return f"Forecast of y at t = {snapshot.t + len(fans)}: {median}, 90% from {low} to {high}."
