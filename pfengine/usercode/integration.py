"""A likelihood as a function of one observed component: its integral, and draws from it.

A user's likelihood takes one y a call, and any number of states. So it is tabulated on a grid that
all states share, and its logarithm is interpolated linearly between the nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import exprel, gammaln

from pfengine.arrays import Floats
from pfengine.core.streams import Stream

Slice = Callable[[float], Floats]  # y -> log g(y | x) for each state; -inf where it has none

_STEEPEST = 2.5  # nats across a cell
_IMPOSSIBLE = 1e3  # no density has a logarithm this large
_ROUNDS = 60  # of splitting cells
_EXTENSIONS = 24  # of the grid, at each end
_LARGEST_COUNT = 1e5  # beyond which a flat likelihood of a count is taken to have no sum


class NoIntegral(Exception):
    """Raised if the likelihood does not decay in y, or its numerical integral does not converge."""


@dataclass(frozen=True)
class Support:
    """The values that y may take: an interval of reals or of whole numbers, and point masses."""

    low: float = -np.inf
    high: float = np.inf
    whole: bool = False
    atoms: tuple[float, ...] = ()
    left_out: Literal["", "log y!", "log y"] = ""  # a term in y alone, which cancels in the weights
    circular: bool = False  # whether the interval is one period of a periodic likelihood

    @property
    def is_short(self) -> bool:
        """Whether the support is no longer than 1, as for a proportion, and is not circular."""
        return self.high - self.low <= 1 and not self.circular

    def holds(self, values: Floats) -> bool:
        """Return whether all the values lie in the support."""
        inside = (values >= self.low) & (values <= self.high)
        if self.whole:
            inside &= values == values.round()
        return bool((inside | np.isin(values, self.atoms)).all())

    def term(self, y: float) -> float:
        """Return the term in y alone that the user's log-likelihood is assumed to have left out.

        It is log(y!) for counts and log(y) for reals, or 0 if `left_out` is false. Subtracting it
        completes the log-density.
        """
        if not self.left_out:
            return 0.0
        return float(gammaln(y + 1) if self.whole else np.log(y))


class LikelihoodTable:
    """The likelihood of one component of y, for several states, on an adaptive grid.

    Cells are split until none holds more than 1 / `cells` of the probability, averaged over the
    states. Tails are followed, and steep cells are split, down to a probability of `rare`.
    `log_totals` holds the log of the integral over y for each state.
    """

    def __init__(
        self, logs: Slice, support: Support, first_nodes: Floats, cells: int, rare: float = 1e-4
    ) -> None:
        self._logs, self._support, self._rare = logs, support, rare
        self._rows: dict[float, Floats] = {}
        self._atoms = [logs(atom) for atom in support.atoms]
        self.nodes, masses = np.empty(0), []
        if support.low < support.high:
            self._cover_support(first_nodes)
            self._refine(cells)
            masses = list(self._log_cell_masses())
        table = np.array(masses + self._atoms)
        top = table.max(axis=0)
        self.possible = top > -np.inf  # the states that have any y at all
        self._cumulative = np.exp(table - np.where(self.possible, top, 0)).cumsum(axis=0)
        self.log_totals = top + np.log(self._cumulative[-1])

    def draw(self, rng: Stream) -> Floats:
        """Return one draw of y for each state.

        A state under which every y is impossible gets a copy of another state's draw.
        """
        count, cells = len(self.possible), max(len(self.nodes) - 1, 0)
        if not self.possible.any():
            raise NoIntegral
        chosen = (self._cumulative < rng.uniform(count) * self._cumulative[-1]).sum(axis=0)
        values = np.append(self.nodes[:-1], self._support.atoms)[chosen]
        if cells:
            cell, u = np.minimum(chosen, cells - 1), rng.uniform(count)
            rise = self._log_differences()[cell, np.arange(count)]
            share = np.where(np.abs(rise) > 1e-9, np.log1p(u * np.expm1(rise)) / rise, u)
            offsets = np.diff(self.nodes)[cell] * share * (chosen < cells)
            values += np.floor(offsets) if self._support.whole else offsets
        return np.where(self.possible, values, np.resize(values[self.possible], count))

    def _add_nodes(self, values: Floats) -> None:
        """Evaluate the log-likelihood at these values of y, and add them to the grid.

        Raise NoIntegral if a value of the log-likelihood is too large for any density.
        """
        for y in map(float, np.floor(values) if self._support.whole else values):
            if y not in self._rows:
                self._rows[y] = self._logs(y) - self._support.term(y)
                if self._rows[y].max() > _IMPOSSIBLE:
                    raise NoIntegral
        self.nodes = np.array(sorted(self._rows))
        self._table = np.array([self._rows[y] for y in self.nodes])

    def _cover_support(self, first_nodes: Floats) -> None:
        """Build a grid of y from `first_nodes`, and widen it until the tails are negligible.

        Raise NoIntegral if the tails do not decay. The grid grows only as far as needed, since a
        user's code may take time in proportion to y.
        """
        low, high, whole = self._support.low, self._support.high, self._support.whole
        if np.isfinite(high - low):
            # On a circle a narrow peak may straddle the ends, so nodes go just inside them.
            margin = 0.0 if self._support.is_short else 1e-9 * min(high - low, 1)
            first_nodes = np.append(first_nodes, np.linspace(low + margin, high - margin, 14))
        first_nodes = first_nodes[(first_nodes > low) & (first_nodes < high)]
        if len(np.unique(first_nodes)) < 2:
            inward, edge = (-1, high) if np.isfinite(high) else (1, max(low, -1.0))
            first_nodes = np.append(first_nodes, edge + inward * np.array([1.0, 2.0]))
        self._add_nodes(np.append(first_nodes, [low, low + 1]) if whole else first_nodes)
        farthest = max(_LARGEST_COUNT, 1e3 * self.nodes[-1]) if whole else np.inf
        for end, bound in [(-1, high)] if whole else [(0, low), (-1, high)]:
            for _ in range(_EXTENSIONS):
                edge = self.nodes[end]
                beyond = edge + 3 * (edge - self.nodes[-1 - end])
                if not low < beyond < high:
                    beyond = bound + (edge - bound) / 30
                top = self._log_mass_bounds().max(axis=0)
                unseen = self._table[end] + np.log(abs(beyond - edge))
                found = (top > -np.inf).mean() > 0.5
                more = (unseen > top + np.log(self._rare / 16)).any()
                if beyond in (edge, bound) or (found and not more):
                    break
                if beyond > farthest and np.abs(self._log_differences()[-1]).max() < 1:
                    raise NoIntegral
                self._add_nodes(np.array([beyond]))
            else:
                if found:
                    raise NoIntegral

    def _log_mass_bounds(self) -> Floats:
        """Return a rough upper bound on the likelihood's log-integral, by grid cell and state.

        The bound is the cell's width times the larger of the likelihood's values at its two ends.
        """
        return np.maximum(self._table[:-1], self._table[1:]) + np.log(np.diff(self.nodes))[:, None]

    def _refine(self, cells: int) -> None:
        """Halve the grid's cells until each holds at most 1 / `cells` of the probability.

        Cells across which the log-likelihood changes steeply are halved too. Raise NoIntegral if
        that does not converge.
        """
        for _ in range(_ROUNDS):
            bounds, left, right = self._log_mass_bounds(), self.nodes[:-1], self.nodes[1:]
            top = np.max([bounds.max(axis=0), *self._atoms], axis=0)
            shares = np.exp(bounds - np.where(top > -np.inf, top, 0))
            shares /= np.maximum(shares.sum(axis=0), 1)
            split = shares.mean(axis=1) > 1 / cells
            if len(left) < 8 * cells:
                steep = np.abs(self._log_differences()) > _STEEPEST
                split |= (shares * steep).mean(axis=1) > self._rare
            split &= right - left > (1 if self._support.whole else 0)
            if not split.any():
                return
            self._add_nodes((left + right)[split] / 2)
            if len(self.nodes) > 30 * cells:
                break
        raise NoIntegral

    def _log_differences(self) -> Floats:
        """Return the change of the log-likelihood across each grid cell, for each state."""
        return np.nan_to_num(np.diff(self._table, axis=0)).clip(-500, 500)

    def _log_cell_masses(self) -> Floats:
        """Return the log of the likelihood's integral over each grid cell, for each state.

        A cell of whole numbers includes its left end and not its right.
        """
        rises, widths = self._log_differences(), np.diff(self.nodes)[:, None]
        masses = self._log_mass_bounds() + np.log(exprel(-np.abs(rises)))
        if not self._support.whole:
            return masses
        return np.where(widths > 1, masses - np.log(exprel(rises / widths)), self._table[:-1])
