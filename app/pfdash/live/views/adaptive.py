"""The Adaptive N view: the rank (PIT) test's p-values, its ranks, and N over time."""

import math

import numpy as np

from pfdash.live.snapshot import RunSnapshot, Snapshot
from pfdash.live.views.base import Picture, View, history_axis, level, series, xy
from pfdash.live.views.plot import Axis, Columns, Drawing, Plot, count_ticks, plain_ticks
from pfengine.adaptive.rules import ChiSquare
from pfengine.plotting import palette
from pfengine.summaries.series import thin

_USUAL = ChiSquare()
_SHARES = (0.3, 0.6, 1.0)  # the possible upper limits of the rank histogram's axis


class AdaptiveView(View):
    title = "Adaptive N"
    help = (
        "Healthy: the ranks are flat, and p-values scatter evenly between 0 and 1, which makes the "
        "chi-square rule move N at random. Unhealthy: ranks pile up at the ends and p stays near "
        "0, from too few particles or a wrong model; more particles cure only the first."
    )

    def __init__(self) -> None:
        tests = Plot("p_values")
        tests.line("low", palette.ALERT, 1.2, dashed=True, legend="raise N")
        tests.line("high", palette.EXACT, 1.2, dashed=True, legend="lower N")
        tests.line("usual", palette.QUIET, 1.2, dashed=True, legend="thresholds")
        tests.dots("set_up_b", palette.SETUP_B, 7, 0.85, legend="B", tip="t = @x: B's p = @y")
        tests.dots("p", palette.ESTIMATE, 7, 0.85, tip="t = @x: p = @y")
        ranks = Plot("ranks")
        ranks.bars("ranks", palette.ESTIMATE, 0.62, tip="rank @rank: @count times")
        ranks.line("uniform", palette.TRUTH, 1.2, dashed=True, legend="uniform")
        ranks.line("picked", palette.ALERT, 2, legend="picked", tip="it expects the rank @x")
        counts = Plot("counts", y_log=True, ticks=(2, 2))
        counts.line("set_up_b", palette.SETUP_B, tip="t = @x: B's N = @y")
        counts.line("count", palette.ESTIMATE, 1.8, tip="t = @x: N = @y")
        self.plots = [tests, ranks, counts]

    def draw(self, snapshot: Snapshot) -> Picture:
        return Picture([_tests(snapshot), _ranks(snapshot), _counts(snapshot)], _note(snapshot))


def _p_values(set_up: RunSnapshot) -> Columns:
    p_values = set_up.result.p_values
    if p_values is None:
        return xy([], [])
    times, components = np.nonzero(~np.isnan(p_values))
    kept, values = thin(p_values[times, components])
    return xy(times[kept], values)


def _tests(snapshot: Snapshot) -> Drawing:
    x, y, run = (
        history_axis(snapshot),
        Axis("p-value", -0.08, 1.08, plain_ticks(0, 0.5, 1)),
        snapshot.main.run,
    )
    layers = {"set_up_b": _p_values(snapshot.set_up_b)} if snapshot.set_up_b else {}
    if snapshot.main.result.p_values is None:
        why = "is off" if snapshot.model.can("sample_observation") else "needs sampled observations"
        return Drawing(x, y, layers, f"The rank test {why}.")
    layers["p"] = _p_values(snapshot.main)
    if isinstance(run.rule, ChiSquare):
        layers |= {"low": level(x, run.rule.p_low), "high": level(x, run.rule.p_high)}
    elif run.rule and run.rule.name == "monitor":
        layers["usual"] = level(x, _USUAL.p_low, _USUAL.p_high)
    waiting = not np.size(layers["p"]["x"])
    return Drawing(x, y, layers, "No p-value yet" if waiting else "")


def _ranks(snapshot: Snapshot) -> Drawing:
    counts = snapshot.rank_counts()
    if counts is None:
        return Drawing(Axis("rank", -0.6, 7.6), Axis("share", 0, 1, []), message="No ranks")
    ranks, shares = np.arange(len(counts)), counts / max(counts.sum(), 1)
    x = Axis("rank of y", -0.6, len(counts) - 0.4)
    bars: Columns = {
        "left": ranks - 0.42,
        "right": ranks + 0.42,
        "bottom": 0 * ranks,
        "top": shares,
    }
    layers = {"ranks": bars | {"rank": ranks, "count": counts}, "uniform": level(x, 1 / len(ranks))}
    if (cdf := snapshot.picked_cdf()) is not None:
        layers["picked"] = xy([cdf * ranks[-1]] * 2, [0, 2])
    top = next(top for top in _SHARES if top >= max(shares.max(), 1 / len(ranks)))
    return Drawing(x, Axis("share", 0, 1.05 * top, plain_ticks(0, top / 2, top)), layers)


def _counts(snapshot: Snapshot) -> Drawing:
    counts = [set_up.result.n_particles for set_up in snapshot.set_ups]
    layers = dict(zip(("count", "set_up_b"), map(series, counts), strict=False))
    least, most = min(part.min() for part in counts), max(part.max() for part in counts)
    # Put ticks at the first N times powers of two, which are the values that the rules choose
    # among.
    first = snapshot.main.run.options["particles"]
    low, high = (math.floor(np.log2(least / first) - 0.01), math.ceil(np.log2(most / first) + 0.01))
    marks = {max(round(first * 2.0**k), 1) for k in range(low, high + 1, -(-(high - low) // 3))}
    y = Axis("N", first * 2 ** (low - 0.1), first * 2 ** (high + 0.1), count_ticks(sorted(marks)))
    return Drawing(history_axis(snapshot), y, layers)


def _note(snapshot: Snapshot) -> str:
    result = snapshot.main.result
    note = f"Mean N {result.n_particles.mean():,.0f}."
    if result.p_values is None or result.hellinger is None:
        return note
    tested = np.flatnonzero(~np.isnan(result.p_values).all(axis=1))
    if not len(tested):
        return note
    p, distance = np.nanmin(result.p_values[tested[-1]]), np.nanmax(result.hellinger[tested[-1]])
    return f"{note} Last p = {p:.2g}, Hellinger {distance:.2f}."
