"""A positive function on the line, on a grid that refines itself until it fits.

Logarithms are interpolated, so a far tail is as accurate as the peak. Every node also carries
its doubt: the log of the share of its value that came from the end of an earlier grid, or from
a stretch that was never resolved. Doubt is harmless until the data make such a place likely.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels import quadrature as kernels
from pfengine.kernels.quadrature import FLOOR, NODES, ORDER, TO_POWERS, WEIGHTS

_HEAVY_TAIL_LOG_MASS = -24.0  # a heavy tail is followed until this much lies beyond
_NEGLIGIBLE_LOG_MASS = -20.0
_FIT_TOLERANCE = 2e-5
_LEAST_DOUBT = -60.0
_MOST_PANELS, _MOST_ROUNDS, _MOST_PIECES = 500, 60, 200_000
_POINTS_AT_ONCE = 256


class Unresolved(Exception):
    """The grid cannot follow a function. The message completes "the posterior ..."."""


def nodes_of(lows: Floats, highs: Floats) -> Floats:
    return lows[:, None] + (highs - lows)[:, None] * ((NODES + 1) / 2)


@dataclass(frozen=True, eq=False)
class Curve:
    edges: Floats  # (panels + 1,)
    logs: Floats  # (panels, ORDER)
    doubts: Floats
    rough: np.ndarray  # the panels that no polynomial fits

    def _interpolant(self) -> tuple[Floats, Floats, Floats]:
        powers = (self.logs - self.logs[:, :1]) @ TO_POWERS
        powers[:, -1] += self.logs[:, 0]
        powers[self.rough] = np.nan
        return self.edges, self.logs, powers

    @property
    def nodes(self) -> Floats:
        return nodes_of(self.edges[:-1], self.edges[1:])

    @property
    def masses(self) -> Floats:
        """What each node adds to the integral."""
        return np.exp(self.logs) * WEIGHTS * ((self.edges[1:] - self.edges[:-1]) / 2)[:, None]

    @cached_property
    def doubt(self) -> float:
        """The share of a density that cannot be vouched for."""
        return float((self.masses * np.exp(self.doubts)).sum())

    def __call__(self, points: Floats) -> Floats:
        return kernels.evaluate(*self._interpolant(), points)

    def quantiles(self, levels: Floats) -> Floats:
        return kernels.quantiles(*self._interpolant(), levels)

    def moments(self) -> tuple[float, float]:
        """The mean and variance of a density: NaN and infinity where its tails are too heavy."""
        nodes, masses = self.nodes.ravel(), self.masses.ravel()
        mean = float(masses @ nodes)
        distances = np.abs(nodes - mean)
        variance, ends = masses @ distances**2, distances[[0, -1]]
        beyond = np.exp(self.logs.ravel()[[0, -1]]) * ends**2
        if beyond.sum() > 1e-3 * (masses @ distances):
            return math.nan, math.inf
        return mean, math.inf if beyond @ ends > 1e-2 * variance else variance

    def bulk(self) -> "Curve":
        """A density without its far tails or its doubts, which is all that a picture needs."""
        kept = np.flatnonzero(self.masses.sum(axis=1) > 1e-10)
        rows = slice(kept[0], kept[-1] + 1)
        edges = self.edges[rows.start : rows.stop + 1]
        return Curve(edges.copy(), self.logs[rows].copy(), _NO_DOUBTS, self.rough[rows].copy())

    def integrate(self, log_factor: Callable[[Floats, Floats], Floats], points: Floats) -> Floats:
        """Rows: the log of ∫ curve(u) factor(u, point) du at each point, and its doubt."""
        interpolant, panels = self._interpolant(), len(self.logs)
        sums = np.full((2, len(points)), FLOOR)
        for first in range(0, len(points), _POINTS_AT_ONCE):
            count = min(_POINTS_AT_ONCE, len(points) - first)
            pairs = np.empty((count, panels, 2), np.int64)
            pairs[..., 0], pairs[..., 1] = first + np.arange(count)[:, None], np.arange(panels)
            owners = pairs.reshape(-1, 2)
            spans = np.empty(owners.shape)
            spans[:] = -1.0, 1.0
            cuts = 0
            while len(owners):
                places, source, fixed = kernels.lay_nodes(*interpolant, points, owners, spans)
                factor = log_factor(places.ravel(), fixed.ravel()).reshape(places.shape)
                cuts += 1
                last = cuts > 20 or len(owners) > _MOST_PIECES
                owners, spans = kernels.settle(
                    self.edges, self.doubts, owners, spans, source, factor, last, sums
                )
        sums[1] = np.where(sums[0] > FLOOR / 2, sums[1] - sums[0], _LEAST_DOUBT)
        return sums


_NO_DOUBTS = np.empty((0, ORDER))


def fit_density(
    function: Callable[[Floats], Floats], edges: Floats, depth: float, *, grow: bool
) -> tuple[Curve, float]:
    """A function made a density, and the log of its integral.

    `function` gives rows of log-values and doubts. The grid starts from `edges`, and with `grow`
    it also spreads outward until the logarithm has fallen by `depth`.
    """
    lows, highs = edges[:-1], edges[1:]
    ends, table = np.empty((2, 0)), np.empty((2, 0, ORDER))
    for _ in range(_MOST_ROUNDS):
        fresh = function(nodes_of(lows, highs).ravel()).reshape(2, -1, ORDER)
        ends = np.concatenate((ends, (lows, highs)), axis=1)
        order = ends[0].argsort()
        ends, table = ends[:, order], np.concatenate((table, fresh), axis=1)[:, order]
        logs, widths = np.maximum(table[0], FLOOR), ends[1] - ends[0]
        log_masses, log_errors, roughness = kernels.assess(logs, widths)
        if (heaviest := log_masses.max()) < FLOOR / 2:
            raise Unresolved("is zero everywhere on the grid, so the observation seems impossible")
        log_total = heaviest + math.log(np.exp(log_masses - heaviest).sum())
        logs, log_masses, log_errors = (
            logs - log_total,
            log_masses - log_total,
            log_errors - log_total,
        )
        tops = logs.max(axis=1)
        centre = ends[:, tops.argmax()].mean()
        floor = tops.max() - depth
        matters = np.maximum(tops, log_errors - np.log(widths)) > floor
        misfit = roughness > _FIT_TOLERANCE * np.exp(np.minimum(-log_masses / 8, 1.5))
        worth_fitting = (log_masses > _NEGLIGIBLE_LOG_MASS) | (
            widths > 0.25 * np.abs(ends[0] + widths / 2 - centre)
        )
        cut = (log_errors > kernels.LOG_TOLERANCE) | (misfit & matters & worth_fitting)
        cut &= widths > 1e-13 * np.abs(ends[0])
        # A panel that is far from fitting goes straight to quarters, which saves a round.
        far_off = log_errors > -2.5
        added = [_divided(ends[:, cut & ~far_off], 2), _divided(ends[:, cut & far_off], 4)]
        if grow:
            added += _further_panels(ends[0, 0], centre, logs[0, ::-1], widths[0], floor)
            added += _further_panels(ends[1, -1], centre, logs[-1], widths[-1], floor)
        lows, highs = np.concatenate(added, axis=1)
        if not len(lows):
            unsure = np.where(misfit, np.log(np.clip(roughness, 1e-9, 1)), _LEAST_DOUBT)
            doubts = np.maximum(table[1], unsure[:, None])
            return _trimmed(ends, logs, doubts, roughness > 0.01, matters), log_total
        if len(widths) + len(lows) > _MOST_PANELS:
            break
        ends, table = ends[:, ~cut], table[:, ~cut]
    raise Unresolved("has more detail, or longer tails, than the grid can follow")


def _divided(ends: Floats, pieces: int) -> tuple[Floats, Floats]:
    shares = np.arange(pieces + 1)[:, None] / pieces
    marks = (1 - shares) * ends[0] + shares * ends[1]
    return marks[:-1].ravel(), marks[1:].ravel()


def _further_panels(
    end: float, centre: float, outward_logs: Floats, width: float, floor: float
) -> list[tuple[Floats, Floats]]:
    """The panels to add beyond one end of the grid, if its tail is still alive."""
    value, distance = outward_logs[-1], abs(end - centre)
    if value < floor and value <= outward_logs[-2]:
        return []
    # The tail falls like distance ** -power.
    power = (outward_logs[-2] - value) * distance / (width * (1 - NODES[-2]) / 2)
    steps = 1
    if 1 < power < 12:
        excess = value + math.log(distance) - _HEAVY_TAIL_LOG_MASS
        if excess < 0:
            return []
        steps = min(math.ceil(excess / ((power - 1) * math.log(3))), 8)
    marks = np.sort(np.append(end, centre + (end - centre) * 3.0 ** np.arange(1, steps + 1)))
    return [(marks[:-1], marks[1:])]


def _trimmed(
    ends: Floats, logs: Floats, doubts: Floats, rough: np.ndarray, matters: np.ndarray
) -> Curve:
    kept = np.flatnonzero(matters)
    rows = slice(kept[0], kept[-1] + 1)
    logs, doubts = logs[rows], doubts[rows]
    doubts[0, 0] = doubts[-1, -1] = 0.0
    return Curve(np.append(ends[0, rows], ends[1, kept[-1]]), logs, doubts, rough[rows])
