"""A positive function of one variable, on a grid of panels that is refined until it fits.

Logarithms are interpolated, so a far tail is as accurate as the peak. Every node also carries
`log_unreliable`: the log of the share of its value that came from the edge of an earlier grid, or
from a region that was never resolved. That is harmless until the data make such a place likely.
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
_LEAST_LOG_UNRELIABLE = -60.0
_MOST_PANELS, _MOST_ROUNDS, _MOST_PIECES = 500, 60, 200_000
_POINTS_AT_ONCE = 256


class Unresolved(Exception):
    """Raised when the quadrature grid cannot represent a density accurately.

    The message gives the reason, worded to follow "the posterior".
    """


def panel_nodes(lows: Floats, highs: Floats) -> Floats:
    """Return the quadrature nodes in each interval from `lows[k]` to `highs[k]`, a row for each."""
    return lows[:, None] + (highs - lows)[:, None] * ((NODES + 1) / 2)


@dataclass(frozen=True, eq=False)
class GridFunction:
    """A positive function of one variable, such as a density, stored on a grid of intervals.

    `edges` bound the intervals, and `logs` holds the function's logarithm at each one's quadrature
    nodes. `log_unreliable` is the log of the fraction of each value that came from a truncated tail
    or an unresolved region. `rough` marks the intervals where no polynomial fits the logarithm.
    """

    edges: Floats  # (panels + 1,)
    logs: Floats  # (panels, ORDER)
    log_unreliable: Floats
    rough: np.ndarray  # the panels that no polynomial fits

    def _interpolant(self) -> tuple[Floats, Floats, Floats]:
        """Return (edges, logs, coefficients), from which compiled code interpolates the function.

        `edges` bound the grid's intervals, and `logs` holds the function's logarithm at each
        interval's nodes. Each row of coefficients is the polynomial through those values, or NaN
        where no polynomial fits.
        """
        powers = (self.logs - self.logs[:, :1]) @ TO_POWERS
        powers[:, -1] += self.logs[:, 0]
        powers[self.rough] = np.nan
        return self.edges, self.logs, powers

    @property
    def nodes(self) -> Floats:
        return panel_nodes(self.edges[:-1], self.edges[1:])

    @property
    def masses(self) -> Floats:
        """Each node's contribution to the function's integral."""
        return np.exp(self.logs) * WEIGHTS * ((self.edges[1:] - self.edges[:-1]) / 2)[:, None]

    @cached_property
    def unreliable_mass(self) -> float:
        """The part of this density's mass that may be wrong because of the limits of a grid.

        It derives from where this grid, or an earlier step's, cut off a tail or was too coarse.
        """
        return float((self.masses * np.exp(self.log_unreliable)).sum())

    def __call__(self, points: Floats) -> Floats:
        """Return the function's logarithm at the points."""
        return kernels.evaluate(*self._interpolant(), points)

    def quantiles(self, levels: Floats) -> Floats:
        return kernels.quantiles(*self._interpolant(), levels)

    def moments(self) -> tuple[float, float]:
        """Return the mean and variance of this function, taken as a normalised density.

        If a tail is too heavy for the grid to give the variance, that is infinity. If it is too
        heavy for the mean as well, the mean is NaN.
        """
        nodes, masses = self.nodes.ravel(), self.masses.ravel()
        mean = float(masses @ nodes)
        distances = np.abs(nodes - mean)
        variance, ends = masses @ distances**2, distances[[0, -1]]
        beyond = np.exp(self.logs.ravel()[[0, -1]]) * ends**2
        if beyond.sum() > 1e-3 * (masses @ distances):
            return math.nan, math.inf
        return mean, math.inf if beyond @ ends > 1e-2 * variance else variance

    def without_tails(self) -> "GridFunction":
        """Return a copy of the density without the outer grid intervals of negligible mass.

        To save memory, the copy also drops `log_unreliable`, the record of each value's accuracy.
        """
        kept = np.flatnonzero(self.masses.sum(axis=1) > 1e-10)
        rows = slice(kept[0], kept[-1] + 1)
        edges = self.edges[rows.start : rows.stop + 1]
        return GridFunction(
            edges.copy(), self.logs[rows].copy(), _NOT_TRACKED, self.rough[rows].copy()
        )

    def integrate(self, log_factor: Callable[[Floats, Floats], Floats], points: Floats) -> Floats:
        """Return the log of the integral of f(u) exp(log_factor(u, point)) du, for each point.

        f is this function. The log-integrals are row 0 of the result. Row 1 holds the log of the
        fraction of each integral that came from a truncated tail or an unresolved region of a grid.
        """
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
                places, source, fixed = kernels.piece_nodes(*interpolant, points, owners, spans)
                factor = log_factor(places.ravel(), fixed.ravel()).reshape(places.shape)
                cuts += 1
                last = cuts > 20 or len(owners) > _MOST_PIECES
                owners, spans = kernels.accumulate_or_split(
                    self.edges, self.log_unreliable, owners, spans, source, factor, last, sums
                )
        sums[1] = np.where(sums[0] > FLOOR / 2, sums[1] - sums[0], _LEAST_LOG_UNRELIABLE)
        return sums


_NOT_TRACKED = np.empty((0, ORDER))


def fit_density(
    function: Callable[[Floats], Floats], edges: Floats, depth: float, *, grow: bool
) -> tuple[GridFunction, float]:
    """Return a function on an adaptive grid, normalised to a density, and its log-integral.

    `function` maps points to two rows: its logarithm, and the log of its unreliable share. The
    unreliable share of a value is the fraction that came from a truncated tail or an unresolved
    region of a grid. The grid starts from `edges`. With `grow`, it also spreads outward until the
    logarithm is `depth` below its maximum. Raise `Unresolved` if no grid fits.
    """
    lows, highs = edges[:-1], edges[1:]
    ends, table = np.empty((2, 0)), np.empty((2, 0, ORDER))
    for _ in range(_MOST_ROUNDS):
        fresh = function(panel_nodes(lows, highs).ravel()).reshape(2, -1, ORDER)
        ends = np.concatenate((ends, (lows, highs)), axis=1)
        order = ends[0].argsort()
        ends, table = ends[:, order], np.concatenate((table, fresh), axis=1)[:, order]
        logs, widths = np.maximum(table[0], FLOOR), ends[1] - ends[0]
        log_masses, log_errors, roughness = kernels.integrate_panels(logs, widths)
        if (heaviest := log_masses.max()) < FLOOR / 2:
            raise Unresolved("is zero everywhere on the grid, so the observation seems impossible")
        log_total = heaviest + math.log(np.exp(log_masses - heaviest).sum())
        logs = logs - log_total
        log_masses = log_masses - log_total
        log_errors = log_errors - log_total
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
        added = [_subdivide(ends[:, cut & ~far_off], 2), _subdivide(ends[:, cut & far_off], 4)]
        if grow:
            added += _tail_panels(ends[0, 0], centre, logs[0, ::-1], widths[0], floor)
            added += _tail_panels(ends[1, -1], centre, logs[-1], widths[-1], floor)
        lows, highs = np.concatenate(added, axis=1)
        if not len(lows):
            unsure = np.where(misfit, np.log(np.clip(roughness, 1e-9, 1)), _LEAST_LOG_UNRELIABLE)
            log_unreliable = np.maximum(table[1], unsure[:, None])
            return _trimmed_function(
                ends, logs, log_unreliable, roughness > 0.01, matters
            ), log_total
        if len(widths) + len(lows) > _MOST_PANELS:
            break
        ends, table = ends[:, ~cut], table[:, ~cut]
    raise Unresolved("has more detail, or longer tails, than the grid can follow")


def _subdivide(ends: Floats, pieces: int) -> tuple[Floats, Floats]:
    """Cut each interval into `pieces` equal parts, and return their lower and upper ends.

    `ends` has two rows: the intervals' lower ends, and their upper ends.
    """
    shares = np.arange(pieces + 1)[:, None] / pieces
    marks = (1 - shares) * ends[0] + shares * ends[1]
    return marks[:-1].ravel(), marks[1:].ravel()


def _tail_panels(
    end: float, centre: float, outward_logs: Floats, width: float, floor: float
) -> list[tuple[Floats, Floats]]:
    """Return the intervals to add beyond the grid's edge `end`, as a list of (lows, highs).

    `centre` is near the density's mode. `outward_logs` holds the log-density in the outermost
    interval, of length `width`, ordered toward `end`. The list is empty if the tail is negligible:
    it has fallen below the log-density `floor`, or it decays as a power with little mass left.
    """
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


def _trimmed_function(
    ends: Floats, logs: Floats, log_unreliable: Floats, rough: np.ndarray, matters: np.ndarray
) -> GridFunction:
    """Return a `GridFunction` of the grid intervals from the first to the last that `matters`.

    `ends` holds the intervals' lower and upper ends in two rows. The other arguments have an entry
    for each interval: `matters` is a boolean mask, and the rest are the fields of `GridFunction`.
    The two end nodes are marked wholly unreliable, since the tails are cut off there.
    """
    kept = np.flatnonzero(matters)
    rows = slice(kept[0], kept[-1] + 1)
    logs, log_unreliable = logs[rows], log_unreliable[rows]
    log_unreliable[0, 0] = log_unreliable[-1, -1] = 0.0
    return GridFunction(
        np.append(ends[0, rows], ends[1, kept[-1]]), logs, log_unreliable, rough[rows]
    )
