"""The Genealogy view: the current particles' lineages, and recently extinct branches."""

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import (
    Picture,
    View,
    branches,
    family_colours,
    setting_choice,
    state_axis,
    xy,
)
from pfdash.live.views.plot import Axis, Columns, Drawing, Plot
from pfdash.live.views.timelines import broken_at_wraps
from pfengine.arrays import Floats, Integers
from pfengine.plotting import palette
from pfengine.summaries.series import extent
from pfengine.summaries.tree import TreePicture, lag_span, tree_picture

_LAYOUTS = {"untangled": "untangled", "state": "by state"}


class GenealogyView(View):
    title = "Genealogy"
    help = (
        "Healthy: a wide crown, whose common ancestor lies far back; every filter that resamples "
        "ends in one trunk. Unhealthy: the crown is a few steps deep, so one path stands for "
        "nearly all of the past."
    )

    def __init__(self) -> None:
        plot, tip = Plot("genealogy"), "t = @t"
        plot.line("dead", palette.QUIET, 1, 0.45, legend="died")
        plot.line("crown", palette.ESTIMATE, 1.2, 0.85, legend="crown")
        plot.line("trunk", palette.TRUTH, 2.4, legend="trunk", tip=f"the trunk at {tip}")
        plot.line("picked", palette.ALERT, 2.4, tip=f"the picked particle's ancestor at {tip}")
        plot.dots("leaves", None, 5, tip="particle @particle, weight @weight")
        plot.dots(
            "ancestor",
            palette.ALERT,
            13,
            marker="diamond",
            legend="common ancestor",
            tip=f"the common ancestor, at {tip}",
        )
        self.plots = [plot]

    def draw(self, snapshot: Snapshot) -> Picture:
        tree, k, t = snapshot.main.tree, snapshot.component, snapshot.t
        by_state, depth = snapshot.settings["tree"] == "state", tree.coalescence_depth
        picture = tree_picture(tree, k if by_state else None, snapshot.picked)
        times, heights, living = picture.times, picture.heights, len(picture.particles)
        lags, crown = times - t, times >= t - (t if depth is None else depth)
        layers: dict[str, Columns] = {
            "dead": _branches(lags, heights[:, living:], picture.own[:, living:]),
            "crown": _branches(lags[crown], heights[crown, :living], picture.own[crown, :living]),
            "leaves": xy(
                np.zeros(living),
                heights[-1, :living],
                family=family_colours(snapshot, picture.particles),
                particle=picture.particles,
                weight=snapshot.main.cloud.weights[picture.particles],
            ),
        }
        if depth is not None:
            for name, rows in ("trunk", lags <= -depth), ("ancestor", lags == -depth):
                layers[name] = xy(lags[rows], heights[rows, 0], t=times[rows])
        if snapshot.picked is not None:
            column = picture.particles.searchsorted(snapshot.picked)
            layers["picked"] = xy(lags, heights[:, column], t=times)
        span = min(lag_span(tree), snapshot.last + 1)
        x = Axis("steps before t", -1.02 * span, 0.03 * span)
        y = _state_axis(snapshot, picture) if by_state else Axis("lineages", -0.02, 1.02, [])
        for name, layer in layers.items():
            if name in ("leaves", "ancestor"):
                layer["y"] = y.place(np.asarray(layer["y"]))
            else:
                layers[name] = broken_at_wraps(y, layer)
        choice = setting_choice(snapshot, "tree", "Tree layout", _LAYOUTS)
        return Picture([Drawing(x, y, layers)], _note(snapshot, picture), [choice])


def _branches(lags: Integers, heights: Floats, own: np.ndarray) -> Columns:
    return branches(own, x=np.broadcast_to(1.0 * lags[:, None], own.shape), y=heights)


def _state_axis(snapshot: Snapshot, picture: TreePicture) -> Axis:
    usual = state_axis(snapshot, snapshot.component)
    low, high = extent(picture.heights, trim=0.02)
    inside = usual.low <= low and high <= usual.high
    if usual.ticks or usual.circular or (inside and high - low > 0.25 * (usual.high - usual.low)):
        return usual
    return Axis.around(usual.label, low, high)


def _note(snapshot: Snapshot, picture: TreePicture) -> str:
    tree, drawn = snapshot.main.tree, len(picture.particles)
    note = f"All {drawn} lineages"
    if drawn < tree.n_particles:
        note = f"{drawn} of {tree.n_particles:,} lineages drawn"
    if picture.stride > 1:
        note += f", older ones every {picture.stride} steps"
    if picture.times[0] == tree.first_time > 0:
        note += f"; states before t = {tree.first_time} were dropped to save memory"
    if drawn < tree.n_particles and tree.coalescence_depth is not None:
        note += f". The ancestor is that of all {tree.n_particles:,}"
    return note + "."
