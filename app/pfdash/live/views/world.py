"""The layers of a model's map: scenery, landmarks, range and bearing readings, and paths."""

from dataclasses import replace

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import branches, joined, segments, xy
from pfdash.live.views.plot import Axis, Columns, Label, Plot
from pfengine.arrays import Floats
from pfengine.models.maps import Map
from pfengine.plotting import palette
from pfengine.summaries.cloud import by_weight
from pfengine.summaries.series import extent
from pfengine.summaries.tree import surviving_paths

_RING = np.exp(2j * np.pi * np.linspace(0, 1, 121))
_MOST_RINGS, _MOST_LABELS = 8, 20
_LONGEST_ANCESTRY = 60
# as a fraction of the map's size; a wider cloud's mean may be far from any particle
_SPREAD_OUT = 0.1


def add_ground_layers(plot: Plot) -> None:
    """Add to `plot` the styles for drawing a model's 2-D world map under the particles.

    They cover scenery, landmarks, past paths, and range and bearing observations.
    """
    plot.area("floor", palette.QUIET, 0.09)
    plot.line("scenery", palette.QUIET, 1, 0.4)
    plot.line("rings", palette.OBSERVATION, 1.2, 0.6, legend="range")
    plot.line("ancestry", palette.SKY, 1, 0.75, legend="ancestry")
    plot.line("true_path", palette.TRUTH, 1.4, 0.85)
    plot.line("set_up_b_trail", palette.SETUP_B, 1.8)
    plot.line("vague_trail", palette.ESTIMATE, 1.2, 0.5, dashed=True)
    plot.line("trail", palette.ESTIMATE, 2, legend="mean", tip="t = @t: mean @x, @y")
    plot.dots("earlier", palette.OBSERVATION, 4, 0.4, tip="t = @t: y = @x, @y")
    plot.line("rays", palette.OBSERVATION, 1.6, 0.9)
    plot.dots("landmarks", palette.LANDMARK, 9, marker="square", tip="a landmark at @x, @y")


def map_axes(snapshot: Snapshot, world: Map) -> tuple[Axis, Axis]:
    """Return the x and y axes for drawing the model's 2-D map `world`.

    They cover its scenery and landmarks, and the tracked position over the plotted time window.
    """
    fixed = np.vstack([np.empty((0, 2)), *world.scenery, *(it.places for it in world.landmarks)])
    (start, end), truth = snapshot.window, snapshot.problem.truth
    rows = slice(start, end + 1, 1 + (end - start) // 1000)

    def limits(k: int, points: Floats) -> tuple[float, float]:
        if world.scenery and truth is not None:
            ends = [points, truth[rows, k], snapshot.main.result.mean[-1:, k]]
        else:
            ends = [points, np.array(snapshot.state_extent(k))]
        if (j := snapshot.model.observation_beside(k)) is not None:
            ends.append(np.array(extent(snapshot.problem.data.observations[rows, j], trim=0.03)))
        return extent(*ends)

    (left, right), (bottom, top) = limits(world.x, fixed[:, 0]), limits(world.y, fixed[:, 1])
    # Equal-scale axes will show this much anyway, so particles there are not "off the axes".
    more = max(0.7 * (top - bottom) - (right - left), 0) / 2
    x = Axis.around(snapshot.model.state_names[world.x], left - more, right + more, snug=True)
    y = Axis.around(snapshot.model.state_names[world.y], bottom, top, snug=True)
    return replace(x, floor=False), replace(y, floor=False)


def scenery_layers(world: Map) -> dict[str, Columns]:
    layers = {}
    if world.scenery:
        layers["scenery"] = joined([xy(*line.T) for line in world.scenery])
        layers["floor"] = joined([xy(*it.T) for it in world.scenery if (it[0] == it[-1]).all()])
    if world.landmarks:
        layers["landmarks"] = xy(*np.vstack([mark.places for mark in world.landmarks]).T)
    return layers


def landmark_labels(world: Map) -> list[Label]:
    named = [(mark.places.tolist(), str(mark.name)[:30]) for mark in world.landmarks if mark.name]
    return [(x, y, name) for places, name in named for x, y in places][:_MOST_LABELS]


def error_note(snapshot: Snapshot, world: Map) -> str:
    """Return a sentence on the distance from the filtering mean's map position to the true one.

    It gives the current distance and the median so far. Return "" if the truth is unknown or
    hidden.
    """
    if snapshot.truth is None:
        return ""
    pair = [world.x, world.y]
    misses = snapshot.main.result.mean[:, pair] - snapshot.truth[: snapshot.t + 1, pair]
    errors = np.hypot(*misses.T)
    if not len(known := errors[np.isfinite(errors)]):
        return ""
    now = f"{errors[-1]:.3g}" if np.isfinite(errors[-1]) else "unknown"
    return f" Position error {now}, median so far {np.median(known):.3g}."


def path_layers(snapshot: Snapshot, world: Map) -> dict[str, Columns]:
    """Return plot layers of the recent paths on the 2-D map `world`.

    They show each filter's mean, the true state and the particles' ancestral paths, all fading with
    age, and any observed positions. Return {} if `world.trail`, the number of steps to show, is 0.
    """
    if not world.trail:
        return {}
    t, pair, main = snapshot.t, [world.x, world.y], snapshot.main
    times = np.arange(max(t - world.trail, 0), t + 1)

    def fade(when: np.ndarray) -> Floats:
        return 0.12 + 0.88 * np.exp(4 * (when - t) / world.trail)

    def path(states: Floats, kept: np.ndarray | slice = slice(None)) -> Columns:
        rows = times[kept]
        return xy(states[rows, world.x], states[rows, world.y], t=rows, fade=fade(rows))

    size = max(high - low for low, high in map(snapshot.state_extent, pair))
    vague = main.result.variance[times][:, pair].max(axis=1) > (_SPREAD_OUT * size) ** 2
    mean, layers = path(main.result.mean), {}
    touching = vague | np.r_[vague[1:], False] | np.r_[False, vague[:-1]]
    for name, kept in ("trail", ~vague), ("vague_trail", touching):
        layers[name] = mean | {"x": np.where(kept, mean["x"], np.nan)}
    if snapshot.set_up_b:
        layers["set_up_b_trail"] = path(snapshot.set_up_b.result.mean)
    if (truth := snapshot.truth) is not None:
        layers["true_path"] = path(truth, np.all(np.isfinite(truth[times][:, pair]), axis=1))
    across, up = (snapshot.model.observation_beside(k) for k in pair)
    if across is not None and up is not None:
        recent, seen = times[-_LONGEST_ANCESTRY:-1], snapshot.problem.data.observations
        layers["earlier"] = xy(seen[recent, across], seen[recent, up], t=recent)
    first = t - min(world.trail, _LONGEST_ANCESTRY)
    when, states, own = surviving_paths(main.tree, main.cloud, first)
    faded = np.broadcast_to(fade(when)[:, None], own.shape)
    layers["ancestry"] = branches(own, x=states[world.x], y=states[world.y], fade=faded)
    return layers


def reading_layers(snapshot: Snapshot, world: Map) -> dict[str, Columns]:
    """Return plot layers that draw y_t, as ranges and bearings, on the 2-D map `world`.

    A range is a circle around each landmark that it may refer to, and a bearing is a ray.
    """
    y, state = snapshot.problem.data.observations[snapshot.t], _reference_state(snapshot)[:, None]
    here, facing = complex(*state[[world.x, world.y], 0]), world.headings(state)
    rings, rays, ends = [], [], []
    for mark in world.landmarks:
        distance, bearing = (np.nan if j is None else y[j] for j in (mark.range, mark.bearing))
        if np.isnan(distance) and np.isnan(bearing):
            continue
        places = mark.places @ [1, 1j]
        if distance > 0:
            rings += [
                place + distance * _RING
                for place in _likely_landmarks(snapshot, world, places, distance)
            ]
        if not np.isnan(bearing):
            nearest = places[np.abs(places - here).argmin()]
            origin = nearest if mark.station else here
            turn = 0 if mark.station or facing is None else facing[0]
            length = 1.25 * abs(nearest - here) if np.isnan(distance) else distance
            rays.append((origin, origin + length * np.exp(1j * (turn + bearing))))
            ends += [] if np.isnan(distance) else [rays[-1][1]]
    layers = {}
    if rings:
        layers["rings"] = joined([xy(ring.real, ring.imag) for ring in rings[:_MOST_RINGS]])
    if rays:
        starts, tips = np.transpose(rays)
        layers["rays"] = segments(starts.real, starts.imag, tips.real, tips.imag)
    if ends:
        layers["reading"] = xy(np.real(ends), np.imag(ends))
    return layers


def _likely_landmarks(
    snapshot: Snapshot, world: Map, places: np.ndarray, distance: float
) -> np.ndarray:
    """Return the landmarks that a range reading of `distance` may have come from.

    `places` holds the candidates' positions as x + iy. For each of 50 particles chosen by weight,
    the one whose distance from the particle is closest to the reading is kept.
    """
    if len(places) == 1:
        return places
    cloud = snapshot.main.cloud
    x, y = cloud.states[np.ix_([world.x, world.y], by_weight(cloud, 50))]
    misses = np.abs(np.abs(places[:, None] - (x + 1j * y)) - distance)
    return places[np.unique(misses.argmin(axis=0))]


def _reference_state(snapshot: Snapshot) -> Floats:
    """Return the state taken as the tracked object's when bearings are drawn on the map.

    It is the particle that the user selected, or else the true state, or else the heaviest
    particle. The filtering mean could lie between modes.
    """
    cloud, truth = snapshot.main.cloud, snapshot.truth
    if snapshot.picked is not None:
        return cloud.states[:, snapshot.picked]
    if truth is not None and np.isfinite(truth[snapshot.t]).all():
        return truth[snapshot.t]
    return cloud.states[:, cloud.weighting.relative.argmax()]
