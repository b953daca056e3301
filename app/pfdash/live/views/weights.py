"""The Weights view: a histogram of the current weights, and the ESS over time."""

import numpy as np

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.base import Picture, View, level, segments, series, time_axis, xy
from pfdash.live.views.plot import Axis, Columns, Drawing, Plot, count_ticks, plain_ticks
from pfengine.errors import short_form
from pfengine.plotting import palette
from pfengine.summaries.cloud import LIGHTEST_DECADE, weight_histogram
from pfengine.summaries.series import thin_events

_HALVES = plain_ticks(0, 0.5, 1)
_WEIGHT_TICKS = [
    (10.0**LIGHTEST_DECADE, f"≤1e{LIGHTEST_DECADE}"),
    *count_ticks(100**k for k in range(5)),
]


class WeightsView(View):
    title = "Weights"
    help = (
        "Healthy: particles and weight both gather near N·W = 1, an equal share, and the ESS "
        "recovers after each selection. Unhealthy: the particles pile up on the left while one "
        "bar on the right holds the weight, and the ESS stays near zero."
    )

    def __init__(self) -> None:
        histogram, history = Plot("weight_histogram", x_log=True), Plot("ess")
        band_tip = "kept as they are: N·W from @left to @right"
        histogram.bars("keep_band", palette.EXACT, 0.16, legend="keep-band", tip=band_tip)
        for name, colour in ("particles", palette.QUIET), ("weight", palette.ESTIMATE):
            tip = f"N·W up to @limit: @share of the {name}"
            histogram.bars(name, colour, 0.9, legend=name, tip=tip)
        histogram.line("picked", palette.ALERT, 2, tip="the picked particle: N·W = @x")
        history.line("selected", palette.OBSERVATION, 1.2, legend="resampled")
        history.line(
            "threshold", palette.TRUTH, 1, 0.6, dashed=True, tip="the threshold for resampling"
        )
        history.line("set_up_b", palette.SETUP_B, 1.3, legend="B", tip="t = @x: B's ESS / N = @y")
        history.line("ess", palette.ESTIMATE, 1.3, tip="t = @x: ESS / N = @y")
        self.plots = [histogram, history]

    def draw(self, snapshot: Snapshot) -> Picture:
        return Picture([_histogram(snapshot), _history(snapshot)], _note(snapshot))


def _histogram(snapshot: Snapshot) -> Drawing:
    cloud, run = snapshot.main.cloud, snapshot.main.run
    bins, count = weight_histogram(cloud), cloud.n_particles
    # With larger N the axis is longer, and this label would overlap the first.
    ticks = sorted([*_WEIGHT_TICKS, (0.01, "0.01" if cloud.target_count <= 1000 else "")])
    x = Axis("weight × N", bins.edges[0], bins.edges[-1], ticks)
    layers: dict[str, Columns] = {}
    width = bins.edges[1] / bins.edges[0]
    for name, shares, least, side in (
        ("particles", bins.share_of_particles, 0, 0.05),
        ("weight", bins.share_of_weight, 1e-3, 0.5),
    ):
        used = shares > least
        layers[name] = {
            "left": bins.edges[:-1][used] * width**side,
            "right": bins.edges[:-1][used] * width ** (side + 0.45),
            "limit": bins.edges[1:][used],
            "bottom": np.zeros(used.sum()),
            # a minimum height, so that one particle in a million is visible
            "top": np.maximum(shares[used], 0.012),
            "share": shares[used],
        }
    if (band := run.filter.keep_band(cloud, run.next_count)) and band[0] < band[1]:
        left, right = np.clip(np.multiply(band, count), x.low, x.high)
        layers["keep_band"] = {"left": [left], "right": [right], "bottom": [0], "top": [2]}
    if snapshot.picked is not None:
        share = max(count * cloud.weights[snapshot.picked], x.low * 1.3)
        layers["picked"] = xy([share, share], [0, 2])
    return Drawing(x, Axis("share", 0, 1.04, _HALVES), layers)


def _history(snapshot: Snapshot) -> Drawing:
    run, start = snapshot.main.run, snapshot.window[0]
    x = time_axis(snapshot, *snapshot.window)
    # A mark sits at the step whose weights were resampled.
    selected = thin_events(snapshot.main.result.resampled[1:], start)
    layers = {
        "ess": series(snapshot.main.ess_share, start),
        "selected": segments(selected, -0.11, selected, -0.03),
    }
    if run.filter.uses_resampler and not snapshot.problem.recording:
        layers["threshold"] = level(x, run.setup.ess_threshold)
    if snapshot.set_up_b:
        layers["set_up_b"] = series(snapshot.set_up_b.ess_share, start)
    return Drawing(x, Axis("ESS / N", -0.12, 1.06, _HALVES), layers)


def _note(snapshot: Snapshot) -> str:
    cloud, result = snapshot.main.cloud, snapshot.main.result
    means = ", B's ".join(f"{set_up.result.ess.mean():,.1f}" for set_up in snapshot.set_ups)
    note = f"Largest weight {1 / cloud.weighting.total:.3g}. Mean ESS {means}."
    if result.warnings:
        return f"{note} {short_form(result.warnings[-1])}"
    count = result.resampled.sum()
    return f"{note} Resampled at {count:,} {'step' if count == 1 else 'steps'}."
