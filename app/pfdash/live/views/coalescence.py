"""The Coalescence view: how fast lineages merge, and how much storage that saves."""

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import Picture, View, history_axis, series, xy
from pfdash.live.views.plot import Axis, Drawing, Plot
from pfengine.plotting import palette
from pfengine.summaries.series import extent, round_up
from pfengine.summaries.tree import ancestors_by_lag, lag_span, relatives_by_lag

_COMPARED_LAG = 10


class CoalescenceView(View):
    title = "Coalescence"
    help = (
        "Healthy: the number of ancestors falls slowly with the lag, and the tree stores far fewer "
        "nodes than N × T. Unhealthy: it falls to one within a few steps, and anything read from "
        "older states rests on a single particle."
    )

    def __init__(self) -> None:
        lags = Plot("ancestors", y_log=True)
        lags.line("set_up_b", palette.SETUP_B, legend="B", tip="B: @y ancestors at lag @x")
        lags.line("ancestors", palette.ESTIMATE, 1.8, tip="@y ancestors at lag @x")
        lags.line("relatives", palette.ALERT, legend="its kin", tip="@y share its ancestor")
        depth = Plot("depth", ticks=(2, 2))
        no_ancestor = "t = @x: no common ancestor yet"
        depth.line("unmerged", palette.QUIET, dashed=True, legend="unmerged", tip=no_ancestor)
        depth.line("set_up_b", palette.SETUP_B, tip="t = @x: B's is @y steps back")
        depth.line("depth", palette.ESTIMATE, tip="t = @x: the common ancestor is @y steps back")
        nodes = Plot("nodes", y_log=True, ticks=(2, 2))
        nodes.line("full", palette.TRUTH, 1.2, dashed=True, legend="N × T", tip="N × T = @y")
        nodes.line("set_up_b", palette.SETUP_B, tip="t = @x: B stores @y nodes")
        nodes.line("nodes", palette.ESTIMATE, legend="tree", tip="t = @x: @y nodes")
        self.plots = [lags, depth, nodes]

    def draw(self, snapshot: Snapshot) -> Picture:
        tree, full = snapshot.main.tree, snapshot.main.result.n_particles.cumsum()
        depth, share = tree.coalescence_depth, 100 * tree.nodes / full[-1]
        ancestor = "No common ancestor yet" if depth is None else f"Ancestor {depth:,} steps back"
        note = f"{ancestor}; {tree.nodes:,} nodes ({share:.1f}%)."
        if snapshot.set_up_b:
            lag = min(_COMPARED_LAG, snapshot.t)
            ours, theirs = (it.tree.distinct_ancestors()[lag] for it in snapshot.set_ups)
            note += f" Ancestors at lag {lag}: {ours:,}, B's {theirs:,}."
        if delay := snapshot.main.run.filter.delay:
            note += f" Up to lag {delay}, all count as distinct."
        return Picture([_by_lag(snapshot), _depth(snapshot), _nodes(snapshot, full)], note)


def _named(snapshot: Snapshot, main: str) -> zip:
    return zip((main, "set_up_b"), snapshot.set_ups, strict=False)


def _by_lag(snapshot: Snapshot) -> Drawing:
    span = min(max(lag_span(set_up.tree) for set_up in snapshot.set_ups), snapshot.last + 1)
    layers = {
        name: xy(*ancestors_by_lag(set_up.tree, span))
        for name, set_up in _named(snapshot, "ancestors")
    }
    if snapshot.picked is not None:
        lags = np.asarray(layers["ancestors"]["x"])
        layers["relatives"] = xy(lags, relatives_by_lag(snapshot.main.tree, snapshot.picked, lags))
    most = max(set_up.cloud.target_count for set_up in snapshot.set_ups)
    return Drawing(Axis("lag", -0.02 * span, 1.02 * span), Axis.decades("ancestors", most), layers)


def _depth(snapshot: Snapshot) -> Drawing:
    layers = {
        name: series(set_up.result.coalescence_depth) for name, set_up in _named(snapshot, "depth")
    }
    depths = snapshot.main.result.coalescence_depth
    assert depths is not None
    unmerged = int(np.isnan(depths).sum())
    layers["unmerged"] = xy([0, unmerged], [0, unmerged])
    top = round_up(extent(*(np.asarray(layer["y"], float) for layer in layers.values()))[1])
    return Drawing(history_axis(snapshot), Axis("distance", 0, 1.05 * top), layers)


def _nodes(snapshot: Snapshot, full: np.ndarray) -> Drawing:
    layers = {name: series(set_up.result.tree_nodes) for name, set_up in _named(snapshot, "nodes")}
    most = max(set_up.result.n_particles.max() for set_up in snapshot.set_ups)
    y = Axis.decades("nodes", most * (snapshot.horizon + 1))
    return Drawing(history_axis(snapshot), y, layers | {"full": series(full)})
