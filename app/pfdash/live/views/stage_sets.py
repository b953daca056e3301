"""The layouts for showing a step's stages: four stacked rows in 1-D, or one plane in 2-D."""

from dataclasses import dataclass, replace

import contourpy
import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import joined, outline, state_axis, xy
from pfdash.live.views.comb import Strip
from pfdash.live.views.motion import coming_from
from pfdash.live.views.particles import positions, scatter_offsets
from pfdash.live.views.plane import in_one_unit, map_on_show, observation_layers, pointing
from pfdash.live.views.plot import Axis, Columns, Drawing
from pfdash.live.views.world import landmark_labels, reading_layers, scenery_layers
from pfengine.arrays import Floats
from pfengine.summaries.series import extent
from pfengine.summaries.stages import StagePicture, likelihood_over

_BEFORE, _SELECT, _MOVE, _WEIGHT = 3.2, 2.2, 1.2, 0
_TICKS = [(_WEIGHT, "weight"), (_MOVE, "move"), (_SELECT, "select"), (_BEFORE, "before")]
_ROWS = Axis("", -0.4, 4.3, _TICKS)
_CROWD = 40  # with more particles than this, they are jittered vertically within a row
_CURVE_HEIGHT, _CURVE_POINTS, _GRID = 0.8, 200, 56
# Contour levels of the log-likelihood: 3, 2 and 1 standard deviations for a Gaussian.
_LEVELS = {"likelihood": -4.5, "likelihood_middle": -2, "likelihood_peak": -0.5}
_GOLDEN_ANGLE = 2.39996


@dataclass(frozen=True)
class StageSet:
    """The layout of the animation of one filter step: resampling, then moving, then weighting.

    It holds the background, the resampling diagram's rectangle, and the particles' plot coordinates
    before the step and after each of those three stages.
    """

    drawing: Drawing
    strip: Strip
    parents: Columns
    copies: Columns
    moved: Columns
    weighted: Columns
    in_a_plane: bool
    largest_dot: float


def _step_axis(snapshot: Snapshot, step: StagePicture, k: int) -> tuple[Axis, Floats, Floats]:
    """Return (axis, old coordinates, new coordinates) for state component k over one filter step.

    The coordinates are those of the drawn particles before and after the step. The axis is sized to
    show both sets.
    """
    before, after, axis = step.before, step.after, state_axis(snapshot, k)
    if axis.circular:  # wrap angles to within pi of the mean
        axis = replace(axis, low=before.mean[k] - np.pi, high=before.mean[k] + np.pi)
    parents = positions(before, k, step.parents, axis)
    children = positions(after, k, step.children, axis)
    if k in snapshot.model.discrete_components:
        return axis, parents, children
    # with heavy tails, a few particles would dominate the axis
    trim = 0.02 if snapshot.model.error_clip else 0
    ends = [np.array(extent(parents, children, trim=trim))]
    if (column := snapshot.model.observation_beside(k)) is not None:
        ends.append(axis.place(snapshot.problem.data.observations[after.t, [column]]))
    if snapshot.truth is not None and snapshot.plane[0] != snapshot.plane[1]:
        ends.append(axis.place(snapshot.truth[before.t : after.t + 1, k]))
    around = Axis.around(axis.label, *extent(*ends), snug=True)
    floor = around.floor and not map_on_show(snapshot)
    return replace(around, circular=axis.circular, floor=floor), parents, children


def row_set(snapshot: Snapshot, step: StagePicture) -> StageSet:
    """Return the layout that animates one filter step along a single state component.

    The particles appear in four rows: before the step, resampled, moved and weighted.
    """
    x, parents, children = _step_axis(snapshot, step, snapshot.component)
    crowd = 0.5 * (step.before.n_particles > _CROWD)
    stacked = (step.birth_order + 0.5) / step.siblings - 0.5
    lifted = crowd * scatter_offsets(step.parents)
    fanned = np.where(
        step.siblings > 1, np.minimum(0.22 * step.siblings, 0.8) * stacked, lifted[step.parent_of]
    )
    layers = _curve(snapshot, step, x) if snapshot.stage == "weight" else {}
    margin = 0.02 * (x.high - x.low)
    return StageSet(
        Drawing(x, _ROWS, layers),
        Strip(x.low + margin, x.high - margin, 3.7, _ROWS.high),
        coming_from({"y": _WEIGHT + lifted}, xy(parents, _BEFORE + lifted)),
        xy(parents[step.parent_of], _SELECT + fanned),
        xy(children, _MOVE + crowd * fanned),
        xy(children, _WEIGHT + crowd * scatter_offsets(step.children)),
        in_a_plane=False,
        largest_dot=22,
    )


def _grid(step: StagePicture, k: int, low: float, high: float, count: int) -> Floats:
    """Return `count` values of state component k from `low` to `high`, evenly spaced.

    They are rounded if that component is an integer in all the drawn particles after `step`.
    """
    values, points = step.after.states[k, step.children], np.linspace(low, high, count)
    return points.round() if (values == values.round()).all() else points


def _curve(snapshot: Snapshot, step: StagePicture, x: Axis) -> dict[str, Columns]:
    """Return the plot layers of the likelihood curve along one state component, on the axis `x`.

    A vertical line marks y_t if it measures that component directly. The curve is left out if the
    likelihood cannot be evaluated.
    """
    k, layers = snapshot.component, {}
    if (y := snapshot.direct_observation) is not None:
        layers["observed"] = xy(x.place(np.full(2, y)), [_ROWS.low, _WEIGHT + _CURVE_HEIGHT + 0.1])
    low, high = x.low + 1e-6 * (x.high - x.low), x.high - 1e-6 * (x.high - x.low)
    grid = {k: _grid(step, k, low, high, _CURVE_POINTS)}
    if (fit := likelihood_over(snapshot.main.run.setup, step.after, grid)) is not None:
        points, floor = np.linspace(low, high, _CURVE_POINTS), np.full(_CURVE_POINTS, _WEIGHT)
        heights = floor + _CURVE_HEIGHT * fit
        flat = {"y": outline(points, floor, floor)["y"]}
        layers["likelihood"] = coming_from(flat, outline(points, floor, heights))
        layers["likelihood_edge"] = coming_from({"y": floor}, xy(points, heights))
    return layers


def plane_set(snapshot: Snapshot, step: StagePicture) -> StageSet:
    """Return the layout that animates one filter step in the plane of two state components.

    Resampling, moving and weighting are all drawn on the same axes.
    """
    pair, world, mine = snapshot.plane, map_on_show(snapshot), step.parent_of
    (x, *across), (y, *up) = (_step_axis(snapshot, step, k) for k in pair)
    equal = bool(world) or in_one_unit(snapshot, x, y)
    width, height = x.high - x.low, y.high - y.low
    if equal:
        width = height = max(width, height)
    parents, moved = xy(across[0], up[0]), xy(across[1], up[1])
    # Copies of one parent would overlap, so arrange them around it in a golden-angle spiral.
    radius = np.sqrt((step.birth_order + 0.5) / np.maximum(step.siblings, 6)) * (step.siblings > 1)
    apart = 0.04 * radius * np.exp(1j * _GOLDEN_ANGLE * step.birth_order)
    apart *= min(1, (_CROWD / step.before.n_particles) ** 0.25)
    copies = xy(across[0][mine] + width * apart.real, up[0][mine] + height * apart.imag)
    parents |= pointing(world, step.before.states[:, step.parents])
    copies |= pointing(world, step.before.states[:, step.parents[mine]])
    moved |= pointing(world, step.after.states[:, step.children])
    layers = (scenery_layers(world) if world else {}) | _truth(snapshot, step, x, y)
    left = max(x.middle - width / 2, min(x.low, 0) if x.floor else -np.inf)
    x = replace(x, low=left, high=left + width)
    reach, bottom, top = 0.48 * width, y.high + 0.02 * height, y.high + 0.13 * height
    strip, y = Strip(x.middle - reach, x.middle + reach, bottom, top), replace(y, high=top)
    if snapshot.stage == "weight":
        layers |= observation_layers(snapshot, x, y) | _contours(snapshot, step, x, y, equal)
        layers |= reading_layers(snapshot, world) if world else {}
    labels = landmark_labels(world) if world else []
    # labels are painted last, and would cover the resampling diagram
    if snapshot.stage == "select":
        labels = [label for label in labels if label[1] < bottom]
    drawing = Drawing(x, y, layers, equal=equal, labels=labels)
    return StageSet(drawing, strip, parents, copies, moved, moved, in_a_plane=True, largest_dot=15)


def _truth(snapshot: Snapshot, step: StagePicture, x: Axis, y: Axis) -> dict[str, Columns]:
    """Return the plot layer that marks the true state in the 2-D animation of a filter step.

    The mark moves when the particles do. Return {} if the true state is unknown or hidden.
    """
    if snapshot.truth is None:
        return {}
    across, up = snapshot.plane
    now = step.before.t if snapshot.stage == "select" else step.after.t
    start, end = (snapshot.truth[t, :, None] for t in (step.before.t, now))
    layer = coming_from(*(xy(x.place(it[across]), y.place(it[up])) for it in (start, end)))
    return {"truth": layer | pointing(map_on_show(snapshot), end)}


def _contours(
    snapshot: Snapshot, step: StagePicture, x: Axis, y: Axis, equal: bool
) -> dict[str, Columns]:
    """Return plot layers of the likelihood's filled contours over two state components.

    `equal` says that the axes `x` and `y` share a scale, so a wider area is visible. Return {} if
    an axis is discrete or the likelihood cannot be evaluated.
    """
    if x.ticks or y.ticks:
        return {}
    # Equal-scale axes extend beyond their limits, especially horizontally.
    across, up = ((1.3, 0.8) if equal else (0.5, 0.5)) * np.array([x.high - x.low, y.high - y.low])
    sides = (x.middle - across, x.middle + across, 2 * _GRID), (y.middle - up, y.middle + up, _GRID)
    values = np.meshgrid(
        *(_grid(step, k, *it) for k, it in zip(snapshot.plane, sides, strict=True))
    )
    grid = {k: it.ravel() for k, it in zip(snapshot.plane, values, strict=True)}
    if (fit := likelihood_over(snapshot.main.run.setup, step.after, grid)) is None:
        return {}
    logs = np.log(np.maximum(fit, 1e-300)).reshape(values[0].shape)
    xs, ys = (np.linspace(*side) for side in sides)
    tracer = contourpy.contour_generator(xs, ys, logs, fill_type="OuterOffset")
    layers = {}
    for name, level in _LEVELS.items():
        shapes = zip(*tracer.filled(level, 1), strict=True)
        rings = [ring for points, starts in shapes for ring in np.split(points, starts[1:-1])]
        layers[name] = joined([xy(*ring.T) for ring in rings])
    return layers
