"""The cloud on a line: one state component's density, with the particles under it."""

import math

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import outline, segments, xy
from pfdash.live.views.particles import (
    MOST_DOTS,
    MOST_WHISKERS,
    cloud_axis,
    particle_dots,
    positions,
    scatter_offsets,
)
from pfdash.live.views.plot import Axis, Columns, Drawing, Ticks, plain_ticks
from pfengine.arrays import Floats, Integers
from pfengine.summaries.cloud import density, probabilities, shown_particles
from pfengine.summaries.series import evenly

# The middle and the height of each set-up's strip of particles, under the density.
_STRIPS = {1: [(-0.24, 0.36)], 2: [(-0.17, 0.22), (-0.49, 0.22)]}
_TALLEST = 3  # a curve that peaks above this multiple of the lowest peak is cut off


def draw_line(snapshot: Snapshot, shown: Integers) -> Drawing:
    k, x = snapshot.component, cloud_axis(snapshot, snapshot.component)
    ticks: Ticks = []
    if k in snapshot.model.discrete_components:
        label, layers, ticks = "probability", _discrete(snapshot), plain_ticks(0, 0.5, 1)
    elif x.whole:  # integer states have probabilities, not a density
        label, layers = "probability", _counts(snapshot, x)
    else:
        label, layers = "density", _densities(snapshot, x)
    strips = _STRIPS[len(snapshot.set_ups)]
    for name, set_up, strip in zip(
        ("particles", "set_up_b"), snapshot.set_ups, strips, strict=False
    ):
        cloud = set_up.cloud
        who = shown if name == "particles" else shown_particles(cloud, MOST_DOTS)
        across = positions(cloud, k, who, x)
        heights = strip[0] + strip[1] * scatter_offsets(who)
        layers[name] = particle_dots(snapshot, cloud, who, across, heights)
        if cloud.variances is not None and cloud.variances[k].any():
            few = evenly(len(who), MOST_WHISKERS)
            sds, at, up = np.sqrt(cloud.variances[k, who[few]]), across[few], heights[few]
            layers[f"{name}_spread"] = segments(at - sds, up, at + sds, up)
    truth = None if snapshot.truth is None else snapshot.truth[snapshot.t, k]
    for name, value in ("observed", snapshot.direct_observation), ("truth_line", truth):
        if value is not None:
            layers[name] = xy(x.place(np.full(2, value)), [-1, 2])
    if snapshot.set_up_b:
        ticks += [(strip[0], letter) for strip, letter in zip(strips, "AB", strict=True)]
    bottom = strips[-1][0] - strips[-1][1] / 2 - 0.07
    return Drawing(x, Axis(label, bottom, 1.06, ticks), layers)


def _usual_peak(*curves: Floats) -> float:
    """Return the density value at the top of the axis on which `curves` are plotted.

    It is the highest of their peaks, but at most `_TALLEST` times the lowest, so that one spiky
    curve cannot flatten the others.
    """
    peaks = [float(peak) for peak in map(np.max, curves) if peak > 0] or [1.0]
    return min(max(peaks), _TALLEST * min(peaks))


def _densities(snapshot: Snapshot, x: Axis) -> dict[str, Columns]:
    k, exact = snapshot.component, snapshot.problem.exact
    points, ours = density(snapshot.main.cloud, k, x.low, x.high)
    curves = {"density_edge": ours}
    if exact:
        curves["exact"] = exact.density(snapshot.t, k, points)
    if snapshot.set_up_b:
        curves["set_up_b_density"] = density(snapshot.set_up_b.cloud, k, x.low, x.high)[1]
    # Ignore curves with under half their mass on the axis when choosing the scale.
    width = points[1] - points[0]
    peak = _usual_peak(ours, *(it for it in curves.values() if it.sum() * width > 0.5))
    if snapshot.settings["ekf"] and snapshot.problem.can_linearise:
        curves["ekf"] = snapshot.problem.linearised.density(snapshot.t, k, points)
        peak = np.clip(curves["ekf"].max(), peak, _TALLEST * peak)
    layers = {name: xy(points, curve / peak, value=curve) for name, curve in curves.items()}
    return layers | {"density": outline(points, np.zeros(len(points)), ours / peak)}


def _counts(snapshot: Snapshot, x: Axis) -> dict[str, Columns]:
    values = np.arange(math.ceil(x.low), math.floor(x.high) + 1, dtype=float)
    # An extra bin at each end collects the values beyond the axis.
    ours, *others = (
        probabilities(set_up.cloud, snapshot.component, len(values) + 2, values[0] - 1)[1:-1]
        for set_up in snapshot.set_ups
    )
    return _bars(
        values, ours, {"set_up_b_density": others[0]} if others else {}, _usual_peak(ours, *others)
    )


def _discrete(snapshot: Snapshot) -> dict[str, Columns]:
    k, t, others = snapshot.component, snapshot.t, {}
    if (exact := snapshot.problem.exact_probabilities.get(k)) is not None:
        others["exact"] = exact[t]
    if snapshot.set_up_b:
        others["set_up_b_density"] = snapshot.set_up_b.filter_run.probabilities[k][t]
    ours = snapshot.main.filter_run.probabilities[k][t]
    return _bars(np.arange(len(ours), dtype=float), ours, others, 1)


def _bars(
    values: Floats, ours: Floats, others: dict[str, Floats], top: float
) -> dict[str, Columns]:
    left, right = values - 0.35, values + 0.35
    bars: Columns = {"left": left, "right": right, "bottom": 0 * ours, "top": ours / top}
    lines = {name: segments(left, it / top, right, it / top) for name, it in others.items()}
    return lines | {"chance": bars | {"value": ours}}
