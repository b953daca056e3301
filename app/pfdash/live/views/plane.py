"""The cloud in a plane: two state components, or the model's map."""

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import joined, segments, xy
from pfdash.live.views.particles import (
    MOST_DOTS,
    MOST_WHISKERS,
    cloud_axis,
    dot_scale,
    particle_dots,
    positions,
)
from pfdash.live.views.plot import Axis, Columns, Drawing
from pfdash.live.views.world import (
    landmark_labels,
    map_axes,
    path_layers,
    reading_layers,
    scenery_layers,
)
from pfengine.arrays import Floats, Integers
from pfengine.models.maps import Map
from pfengine.summaries.cloud import shown_particles
from pfengine.summaries.series import evenly

_LARGEST_DOT = 15
_ALIKE = 4  # components whose ranges differ by a larger factor are assumed to have different units


def draw_plane(snapshot: Snapshot, shown: Integers) -> Drawing:
    drawing, world, pair = draw_ground(snapshot), map_on_show(snapshot), snapshot.plane
    for name, set_up in zip(("particles", "set_up_b"), snapshot.set_ups, strict=False):
        cloud = set_up.cloud
        who = shown if name == "particles" else shown_particles(cloud, MOST_DOTS)
        across = positions(cloud, pair[0], who, drawing.x)
        up = positions(cloud, pair[1], who, drawing.y)
        scale = dot_scale(cloud, len(who), largest=_LARGEST_DOT)
        dots = particle_dots(snapshot, cloud, who, across, up, scale)
        drawing.layers[name] = dots | pointing(world, cloud.states[:, who])
        if cloud.variances is not None:
            few = evenly(len(who), MOST_WHISKERS)
            sds = np.sqrt(cloud.variances[np.ix_(np.array(pair), who[few])])
            drawing.layers[f"{name}_spread"] = _crosses(across[few], up[few], *sds)
    return drawing


def map_on_show(snapshot: Snapshot) -> Map | None:
    """Return the model's 2-D world map, such as a robot's landmarks, if it is to be drawn.

    Return None unless the model has one and the two plotted state components are its x and y.
    """
    world = snapshot.model.world_map
    return world if world and snapshot.plane == (world.x, world.y) else None


def pointing(world: Map | None, states: Floats) -> Columns:
    """Return {"angle": the heading of each of `states`}, which draws particles as arrows.

    Return {} if there is no map `world`, or it defines no heading.
    """
    angles = world.headings(states) if world else None
    return {} if angles is None else {"angle": angles}


def draw_ground(snapshot: Snapshot) -> Drawing:
    """Return the 2-D plot without its particles: axes, observations, truth and any map."""
    pair, world = snapshot.plane, map_on_show(snapshot)
    if world and snapshot.shows_map:
        x, y = map_axes(snapshot, world)
    else:
        x, y = (cloud_axis(snapshot, k) for k in pair)
    layers = observation_layers(snapshot, x, y)
    exact = snapshot.problem.exact.mean if snapshot.problem.exact else None
    for name, path in ("truth", snapshot.truth), ("exact_mean", exact):
        if path is not None:
            state = path[snapshot.t, :, None]
            layers[name] = xy(x.place(state[pair[0]]), y.place(state[pair[1]]))
            layers[name] |= pointing(world if name == "truth" else None, state)
    if not world:
        return Drawing(x, y, layers, equal=in_one_unit(snapshot, x, y))
    layers |= scenery_layers(world) | path_layers(snapshot, world) | reading_layers(snapshot, world)
    return Drawing(x, y, layers, equal=True, labels=landmark_labels(world))


def _crosses(x: Floats, y: Floats, across: Floats, up: Floats) -> Columns:
    return joined([segments(x - across, y, x + across, y), segments(x, y - up, x, y + up)])


def observation_layers(snapshot: Snapshot, x: Axis, y: Axis) -> dict[str, Columns]:
    """Return the plot layer that marks the observation y_t in the plane of two state components.

    It is a point if both are observed directly, and a line if one is. Otherwise return {}.
    """
    across, up = (snapshot.measured(k) for k in snapshot.plane)
    # equal-scale axes may extend beyond their limits
    far = 50 * max(x.high - x.low, y.high - y.low)
    if across is not None and up is not None:
        return {"reading": xy(x.place(np.array([across])), y.place(np.array([up])))}
    if across is not None:
        return {"observed": xy(x.place(np.full(2, across)), [y.low - far, y.high + far])}
    if up is not None:
        return {"observed": xy([x.low - far, x.high + far], y.place(np.full(2, up)))}
    return {}


def in_one_unit(snapshot: Snapshot, x: Axis, y: Axis) -> bool:
    """Return whether two plotted state components should be drawn to the same scale.

    They should if their ranges differ by at most a factor `_ALIKE`, which suggests a common unit,
    and neither of their axes `x` and `y` shows integers or an angle.
    """
    if x.ticks or y.ticks or x.circular or y.circular:
        return False
    narrow, wide = sorted(high - low for low, high in map(snapshot.state_extent, snapshot.plane))
    return wide <= _ALIKE * narrow
