"""The base class of the live views, and helpers for the shapes and axes that they share."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from pfdash.live.snapshot import Snapshot
from pfdash.live.views.formulas import Formula
from pfdash.live.views.motion import Script
from pfdash.live.views.plot import Axis, Columns, Drawing, Plot, plain_ticks
from pfdash.live.views.ticks import time_ticks
from pfengine.arrays import Floats, Integers
from pfengine.plotting.palette import FAMILIES
from pfengine.summaries.series import thin


@dataclass(frozen=True)
class Choice:
    """A small menu in a view's title bar, which changes one setting."""

    key: str
    label: str
    value: str
    options: list[tuple[str, str]]  # (value, text)


@dataclass(frozen=True)
class Picture:
    drawings: list[Drawing | None]  # one for each of the view's plots; None hides it
    note: str = ""
    choices: list[Choice] = field(default_factory=list)
    script: Script | None = None  # the animation of the first plot
    formulas: list[Formula] = field(default_factory=list)


class View:
    """One panel of the dashboard's Live tab, such as the particle cloud or the weights.

    Its `draw` method turns a `Snapshot` of the filter runs into the data for its plots. It keeps no
    state between calls, so all visitors can share it.
    """

    title: str
    help: str
    plots: list[Plot]  # their names must be unique across all views

    @property
    def name(self) -> str:
        """The view's name, which is the name of its module."""
        return type(self).__module__.rpartition(".")[2]

    def draw(self, snapshot: Snapshot) -> Picture:
        raise NotImplementedError


def xy(x: ArrayLike, y: ArrayLike, **more: ArrayLike) -> Columns:
    return {"x": x, "y": y, **more}


def series(values: Floats | Integers, start: int = 0) -> Columns:
    return xy(*thin(values.astype(float, copy=False), start))


def outline(x: Floats | Integers, low: Floats, high: Floats) -> Columns:
    return xy(np.concatenate((x, x[::-1])), np.concatenate((low, high[::-1])))


def joined(parts: list[Columns]) -> Columns:
    """Return the x and y arrays of the polylines in `parts`, concatenated with NaN after each."""
    return {
        key: np.concatenate([np.append(part[key], np.nan) for part in parts] or [np.empty(0)])
        for key in ("x", "y")
    }


def branches(own: np.ndarray, **columns: Floats) -> Columns:
    """Return the coordinates that draw each ancestral line back to where it joins an earlier one.

    `own` and the arrays in `columns`, such as x and y, have shape (times, lineages). `own` is False
    where an earlier lineage has the same ancestor. Each array is returned flat, with NaN between
    lines.
    """
    gap = np.ones_like(own[:1])
    keep = np.vstack([own | np.vstack([own[1:], ~gap]), gap]).T
    return {key: np.vstack([values, gap * np.nan]).T[keep] for key, values in columns.items()}


def segments(x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike) -> Columns:
    xs, ys = np.full((2, np.broadcast(x0, y0, x1, y1).size, 3), np.nan)
    xs[:, 0], xs[:, 1], ys[:, 0], ys[:, 1] = x0, x1, y0, y1
    return xy(xs.ravel(), ys.ravel())


def level(axis: Axis, *heights: float) -> Columns:
    """Return the x and y arrays of horizontal lines at `heights`, spanning the x axis `axis`."""
    return segments(axis.low, heights, axis.high, heights)


def time_axis(snapshot: Snapshot, start: int, end: int) -> Axis:
    margin = 0.015 * max(end - start, 10)
    if (times := snapshot.problem.data.times) is None:
        return Axis("t", start - margin, end + margin)
    return Axis("time", start - margin, end + margin, time_ticks(times, start, end))


def history_axis(snapshot: Snapshot) -> Axis:
    margin = 0.02 * max(snapshot.horizon, 10)
    return Axis("t", -margin, snapshot.horizon + margin)


def state_axis(snapshot: Snapshot, component: int) -> Axis:
    name, limits = snapshot.model.state_names[component], snapshot.state_extent(component)
    if values := snapshot.model.discrete_components.get(component):
        return Axis(name, *limits, plain_ticks(*range(values)))
    return (angle_axis if component in snapshot.model.angle_components else Axis.around)(
        name, *limits
    )


def angle_axis(name: str, low: float, high: float) -> Axis:
    if high - low < 1.3 * math.pi:
        return replace(Axis.around(name, low, high), circular=True)
    return Axis(name, -math.pi, math.pi, [(-math.pi, "−π"), (0, "0"), (math.pi, "π")], True)


def family_colours(snapshot: Snapshot, particles: Integers) -> Integers:
    """Return a palette index for each particle index in `particles`, by its ancestor.

    Particles share a colour if they share an ancestor `colour_lag` (a setting) steps back. All
    indices are 0 if that setting is off.
    """
    if snapshot.families is None:
        return np.zeros(len(particles), np.int64)
    return snapshot.families[particles] % len(FAMILIES)


def setting_choice(snapshot: Snapshot, key: str, label: str, texts: dict[str, str]) -> Choice:
    return Choice(key, label, str(snapshot.settings[key]).lower(), list(texts.items()))


def component_choice(snapshot: Snapshot, key: str, label: str) -> list[Choice]:
    names = snapshot.model.state_names
    options = [(str(k), name) for k, name in enumerate(names)]
    return [Choice(key, label, str(getattr(snapshot, key)), options)] if len(names) > 1 else []
