"""The State view's lower plots: observations with their predictions, residuals and PIT ranks."""

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import Choice, angle_axis, level, segments, xy
from pfdash.live.views.plot import Axis, Columns, Drawing, Handle, Plot, plain_ticks
from pfdash.live.views.timelines import (
    add_dot_layers,
    add_fan_layers,
    dot_layers,
    fan_layers,
    forecast_layers,
    trace,
)
from pfengine.plotting import palette
from pfengine.summaries.observations import Predictions
from pfengine.summaries.series import angle_extent, extent

_RANK_BINS = 10
_MOST_STEMS = 130


def observation_plots() -> list[Plot]:
    seen, residuals, ranks = Plot("observation", ticks=(4, 3)), Plot("residuals"), Plot("shares")
    add_fan_layers(seen, "")
    seen.line("median", palette.ESTIMATE, 1.1, tip="t = @x: predicted median @y")
    add_dot_layers(seen, "y =", legend="y")
    seen.dots("to_come", palette.OBSERVATION, 5, hollow=True, tip="t = @x: y will be @y")
    residuals.line("usual", palette.QUIET, 1, dashed=True)
    residuals.line("stems", palette.OBSERVATION, 1, 0.5)
    add_dot_layers(residuals, "residual")
    ranks.bars("ranks", palette.ESTIMATE, 0.5, tip="@count in this tenth of the prediction")
    ranks.line("uniform", palette.QUIET, 1, dashed=True)
    return [seen, residuals, ranks]


def draw_observations(snapshot: Snapshot, time: Axis) -> list[Drawing | None]:
    """Return the drawings of three plots: observations, prediction residuals and predictive ranks.

    A hidden plot's entry is None. The last two appear only when the State view is enlarged. `time`
    is the time axis.
    """
    if not snapshot.shows_observation:
        return [None, None, None]
    seen, found = _observation_with_band(snapshot, time), snapshot.predictions
    if found is None or snapshot.settings["focus"] != "state":
        return [seen, None, None]
    return [seen, _residuals(snapshot, found, time), _ranks(snapshot, found)]


def dot_handles(snapshot: Snapshot, column: int | None) -> list[Handle]:
    """Return the drag handles for the plotted dots of the observed component with index `column`.

    The list is empty if `column` is None, or if the run is a recording and so cannot change.
    """
    if column is None or snapshot.problem.recording:
        return []
    return [Handle(layer, "y", None, up=column) for layer in ("observed", "off_scale")]


def observation_choice(snapshot: Snapshot) -> Choice:
    names = [(str(j), f"+ {name}") for j, name in enumerate(snapshot.observation_names)]
    value = str(snapshot.observation) if snapshot.shows_observation else "off"
    return Choice("observation", "Observation", value, [("off", "one plot"), *names])


def observation_note(snapshot: Snapshot) -> str:
    if not snapshot.shows_observation:
        return ""
    if snapshot.predictions is None:
        return snapshot.main.filter_run.why_no_predictions
    j = snapshot.observation
    low, high = snapshot.predictions.quantiles[:, ::4, j].T
    above = snapshot.problem.data.observations[: len(low), j] - low
    above = above % (2 * np.pi) if j in snapshot.model.angle_observations else above
    inside, seen = np.count_nonzero((above >= 0) & (above <= high - low)), np.isfinite(above).sum()
    return f"{inside:,} of {seen:,} y in the predicted 90%." if seen else ""


def _observation_with_band(snapshot: Snapshot, time: Axis) -> Drawing:
    j, t, (start, end) = snapshot.observation, snapshot.t, snapshot.window
    values, name = snapshot.problem.data.observations[:, j], snapshot.observation_names[j]
    fan = None if snapshot.predictions is None else snapshot.predictions.quantiles[:, :, j]
    coming = snapshot.forecast.observation_quantiles if snapshot.forecast else None
    stride = 1 + (end - start) // 1000
    # Leave out the prediction at t = 0, since a vague prior would stretch the axis.
    parts = [values[start : end + 1 : stride]]
    parts += [] if fan is None else [fan[start or min(t, 1) :: stride, ::4]]
    parts += [] if coming is None else [coming[:, ::4, j]]
    if j in snapshot.model.angle_observations:
        axis = angle_axis(name, *angle_extent(*parts))
    else:
        spans = np.array([extent(part, trim=0.03) for part in parts])
        axis = Axis.around(name, spans[:, 0].min(), spans[:, 1].max())
    layers = dot_layers(axis, values[: t + 1], start)
    if fan is not None:
        layers |= fan_layers(axis, fan, start) | {"median": trace(axis, fan[:, 2], start)}
    if fan is not None and coming is not None:
        layers |= forecast_layers(axis, np.vstack((fan[-1], coming[:, :, j])), t)
        if snapshot.settings["truth"]:
            later = values[t + 1 : t + 1 + len(coming)]
            layers["to_come"] = xy(t + 1 + np.arange(len(later)), axis.place(later))
    return Drawing(time, axis, layers, handles=dot_handles(snapshot, j))


def _residuals(snapshot: Snapshot, found: Predictions, time: Axis) -> Drawing:
    j, start = snapshot.observation, snapshot.window[0]
    if snapshot.model.error_clip is None:
        values, usual = found.standardised[:, j], (-2, 0, 2)
        axis = Axis("z-score", -4.4, 4.4, plain_ticks(-4, -2, 0, 2, 4))
    else:  # heavy tails have no mean and no standard deviation
        values = snapshot.problem.data.observations[: len(found), j] - found.quantiles[:, 2, j]
        reach = np.abs(extent(values[start:], trim=0.05)).max()
        axis, usual = Axis.around("residual", -reach, reach), (0, 0, 0)
    layers = dot_layers(axis, values, start) | {"usual": level(time, *usual)}
    if len(values) - start <= _MOST_STEMS:
        times = np.arange(start, len(values))
        layers["stems"] = segments(times, 0, times, values[start:])
    return Drawing(time, axis, layers)


def _ranks(snapshot: Snapshot, found: Predictions) -> Drawing:
    ranks = found.rank[:, snapshot.observation]
    counts, edges = np.histogram(ranks[np.isfinite(ranks)], _RANK_BINS, (0, 1))
    shares, x = counts / max(counts.sum(), 1), Axis("rank in the prediction", -0.02, 1.02)
    bars: Columns = {
        "left": edges[:-1] + 0.006,
        "right": edges[1:] - 0.006,
        "bottom": 0 * shares,
        "top": shares,
        "count": counts,
    }
    top = next(top for top in (0.3, 0.6, 1.0) if top >= shares.max())
    y = Axis("share", 0, 1.05 * top, plain_ticks(0, top / 2, top))
    return Drawing(x, y, {"ranks": bars, "uniform": level(x, 1 / _RANK_BINS)})
