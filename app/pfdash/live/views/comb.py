"""The resampling diagram, or comb: stacked weights, with a tick (tooth) for each child drawn."""

from dataclasses import dataclass

import numpy as np

from pfdash.live.views.base import segments
from pfdash.live.views.motion import Cue, coming_from
from pfdash.live.views.plot import Columns, Plot
from pfengine.arrays import Floats, Integers
from pfengine.plotting import palette
from pfengine.summaries.series import evenly
from pfengine.summaries.stages import StagePicture

_MOST_TEETH = 400  # more ticks than this would overlap
_EDGES = ("left", "right", "bottom", "top")
CUES = [
    Cue("shares", 0.16, 0.42, _EDGES, stagger=0.4),
    Cue("missed", 0.16, 0.42, _EDGES, stagger=0.4),
    Cue("teeth", 0.42, 0.6, ("y",), alpha=0),
    Cue("spine", 0.42, 0.6, ("y",), alpha=0),
    Cue("missed", 0.62, 0.76, alpha=0.75),
]


@dataclass(frozen=True)
class Strip:
    """The rectangle in which the resampling diagram is drawn, in the plot's data coordinates."""

    left: float
    right: float
    bottom: float
    top: float

    def up(self, share: float) -> float:
        return self.bottom + share * (self.top - self.bottom)


def add_comb_layers(plot: Plot) -> None:
    tip = "particle @number: weight @weight, @children children"
    plot.bars("shares", None, 0.75, tip=tip, legend="weights, end to end")
    plot.bars("missed", None, 0.16, tip=tip)
    plot.line("teeth", palette.TRUTH, 1.3, legend="a tooth for each child")
    plot.line("spine", palette.TRUTH, 2.6)


def comb_layers(step: StagePicture, strip: Strip, parents: Columns) -> dict[str, Columns]:
    """Return the resampling diagram's layers: weight bars end to end, and resampling points.

    `step` is the filter step shown, and `strip` the rectangle to draw in. `parents` holds the
    plotted x, y and colour of the particles before resampling, from which the bars are animated.
    """
    shares, who = step.selected.shares, step.combed
    edges = np.r_[0, shares.cumsum()][who[0] : who[-1] + 2]
    rows = step.parents.searchsorted(who)
    x, y, family = (np.take(parents[key], rows) for key in ("x", "y", "family"))

    def across(at: Floats) -> Floats:
        share = (at - edges[0]) / (edges[-1] - edges[0])
        return strip.left + share * (strip.right - strip.left)

    left, right = across(edges[:-1]), across(edges[1:])
    gap = np.minimum(0.0012 * (strip.right - strip.left), (right - left) / 4)
    low, high = np.full(len(who), strip.up(0)), np.full(len(who), strip.up(0.5))
    bars = coming_from(
        dict(zip(_EDGES, (x, x, y, y), strict=True)),
        dict(zip(_EDGES, (left + gap, right - gap, low, high), strict=True)),
    )
    bars |= {"family": family, "number": who, "weight": shares[who]}
    bars["children"] = children = step.offspring[rows]
    layers: dict[str, Columns] = {
        name: {key: np.asarray(values)[kept] for key, values in bars.items()}
        for name, kept in (("shares", children > 0), ("missed", children == 0))
    }
    if step.after.resampled:
        teeth, tip, root = across(_teeth(step, edges, children)), strip.up(0.15), strip.up(0.85)
        layers["teeth"] = _dropping_in(segments(teeth, tip, teeth, root), strip)
        if step.selected.teeth is not None:
            layers["spine"] = _dropping_in(segments(strip.left, root, strip.right, root), strip)
    return layers


def remark(step: StagePicture) -> str:
    """Return sentences that qualify the resampling diagram's weight bars, or "" if none apply.

    They say if only some of the weights are drawn, or if the filter resamples by weights other than
    the particles' own, as an auxiliary filter does.
    """
    shares, drawn = step.selected.shares, len(step.combed)
    words = f" The bars are {drawn} of the weights." if drawn < len(shares) else ""
    if not np.allclose(shares, step.before.weights, atol=0):
        words += " This filter selects by other weights than the dots show."
    return words


def _teeth(step: StagePicture, edges: Floats, children: Integers) -> Floats:
    """Return the points on the cumulative weights, in 0..1, to mark in the resampling diagram.

    `edges` bounds each drawn parent's interval, and `children` counts its offspring. The points are
    those that the resampling scheme used, if known, and otherwise are evenly spaced within each
    parent's interval. They are thinned if there are too many to draw.
    """
    first = step.after.ancestor_indices.searchsorted(step.combed[0])
    drawn = evenly(int(children.sum()), _MOST_TEETH)
    if step.selected.teeth is not None:
        return step.selected.teeth[first + drawn]
    return np.interp(drawn + 0.5, *_tally_scale(edges, children))


def _tally_scale(edges: Floats, children: Integers) -> tuple[Floats, Floats]:
    """Return the `np.interp` knots (xp, fp) that map an offspring's index to a cumulative weight.

    Parent i has `children[i]` offspring, which are spread evenly from `edges[i]` to `edges[i + 1]`.
    """
    living, ends = children > 0, children.cumsum()
    counts = np.column_stack((ends - children, ends))[living]
    return counts.ravel(), np.column_stack((edges[:-1], edges[1:]))[living].ravel()


def _dropping_in(lines: Columns, strip: Strip) -> Columns:
    return coming_from({"y": np.add(lines["y"], strip.up(0.5) - strip.bottom)}, lines)
