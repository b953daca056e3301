"""What every smoother shares: how it is asked, what it stores and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pfengine.arrays import Floats, Indices, Integers
from pfengine.core import circular
from pfengine.core.genealogy import Genealogy
from pfengine.core.parameters import Configurable
from pfengine.core.quantiles import weighted_quantiles
from pfengine.core.streams import SMOOTH, Stream
from pfengine.core.weights import Weights
from pfengine.errors import InputError
from pfengine.filters import Filter
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, tracked
from pfengine.result import Result, squared_error
from pfengine.running import Run


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed:
    """Estimates of each state given later data as well. The first axis of an array is t.

    Attributes
    ----------
    method : Smoother
    mean, variance : (T, d) array
    levels : tuple of float
    quantiles : (T, levels, d) array
    distinct, ess : (T,) array
        How many distinct state values carry the estimate, and their effective sample size.
        Particles with equal states count as one, so both are small for a discrete state.
    paths : (paths, T, d) array or None
        From the smoothers that draw whole paths.
    filtered : Result
        The filter's own run.
    seconds : float
        For filtering and smoothing together.
    warnings : tuple of str
        The reasons to distrust the smoother, then the filter's own.
    renewal : (T,) array or None
        From `conditional`: the share of sweeps that gave each state a new particle.
    """

    method: "Smoother"
    mean: Floats
    variance: Floats
    levels: tuple[float, ...]
    quantiles: Floats
    distinct: Integers
    ess: Floats
    paths: Floats | None
    filtered: Result
    seconds: float
    warnings: tuple[str, ...] = ()
    renewal: Floats | None = None

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def squared_error(self) -> Floats | None:
        """The squared distance from the mean to the true state at each t, if that is known."""
        truth = self.filtered.data.truth
        if truth is None or truth.shape != self.mean.shape:
            return None
        return squared_error(self.filtered.model, self.mean, truth)

    def plot(self, components: Sequence[int] | None = None) -> Any:
        """Plot the smoothed states beside the filter's, and the number of distinct particles.

        Parameters
        ----------
        components : sequence of int, optional
            The state components to draw, counted from 0. By default, the first four.

        Returns
        -------
        holoviews.Layout

        Examples
        --------
        >>> import pfengine as pf
        >>> len(pf.smooth("growth", pf.simulate("growth", 20), particles=100).plot())
        2
        """
        from pfengine.plotting.smoothing import plot_smoothed  # Bokeh takes a second to load

        return plot_smoothed(self, components)

    def __repr__(self) -> str:
        return f"Smoothed({self.filtered.model.name}, {self.method!r}, T={len(self)})"


class Estimates:
    """The arrays of a `Smoothed`, which a smoother fills one step at a time, in any order.

    The arrays below are kept only to choose a lag and to decide on warnings.

    Attributes
    ----------
    particle_ess : (T,) array
        The effective sample size of the particles, whether or not their states are equal.
    value_ess : (T, d) array
        The effective sample size of each component, with equal values counted as one.
    heaviest_value, lowest, highest : (T, d) array
        The value of each component that has the most weight, and the extremes.
    """

    def __init__(self, run: Run) -> None:
        steps, components = len(run.data), len(run.model.state_names)
        self.levels: tuple[float, ...] = run.options["quantiles"]
        self.mean, self.variance = np.empty((2, steps, components))
        self.quantiles = np.empty((steps, len(self.levels), components))
        self.distinct, self.ess = np.empty(steps, np.int64), np.empty(steps)
        self.paths: Floats | None = None
        self.renewal: Floats | None = None
        self.particle_ess = np.empty(steps)
        self.value_ess, self.heaviest_value = np.empty((2, steps, components))
        self.lowest, self.highest = np.empty((2, steps, components))
        self._angles = run.model.angle_components

    def arrays(self) -> dict[str, Any]:
        """Return the arrays that are fields of `Smoothed`, by name."""
        names = "mean", "variance", "levels", "quantiles", "distinct", "ess", "paths", "renewal"
        return {name: getattr(self, name) for name in names}

    def record(self, t: int, states: Floats, masses: Floats | Integers) -> None:
        """Store the estimates for step t, from particles and their unnormalised weights."""
        carrying = np.flatnonzero(masses > 0)
        states = states.take(carrying, axis=1)
        weights = Weights(np.log(masses.take(carrying)), states)
        self._count_values(t, states, weights)
        moments = weights.moments
        if angles := self._angles:
            moments = circular.moments(states, weights.relative, angles, moments)
            states = circular.unwrapped(states, weights.relative, angles)
        self.mean[t], self.variance[t] = moments
        if self.levels:
            self.quantiles[t] = weighted_quantiles(states, weights, self.levels)

    def _count_values(self, t: int, states: Floats, weights: Weights) -> None:
        """Store how many distinct values the weighted particles of step t hold."""
        ordered = np.sort(states, axis=1)
        self.lowest[t], self.highest[t] = ordered[:, 0], ordered[:, -1]
        self.distinct[t] = states.shape[1]
        self.ess[t] = self.particle_ess[t] = self.value_ess[t] = weights.ess
        self.heaviest_value[t] = states[:, weights.relative.argmax()]
        has_ties = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
        for k in np.flatnonzero(has_ties):
            values, masses = _pool_equal(states[k : k + 1], weights.relative)
            self.value_ess[t, k], self.heaviest_value[t, k] = (
                _ess(masses),
                values[0, masses.argmax()],
            )
        if has_ties.all():  # otherwise one component already tells all the particles apart
            masses = _pool_equal(states, weights.relative)[1]
            self.distinct[t], self.ess[t] = len(masses), _ess(masses)


def _pool_equal(states: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the distinct columns of `states`, and the total weight of each."""
    order = np.lexsort(states)
    ordered = states[:, order]
    starts = np.flatnonzero(np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)))
    return ordered[:, starts], np.add.reduceat(weights[order], starts)


def _ess(weights: Floats) -> float:
    """Return the effective sample size of unnormalised weights."""
    return float(weights.sum() ** 2 / (weights @ weights))


class Smoother(Configurable):
    """A smoother keeps no state between calls."""

    needs: ClassVar[tuple[str, ...]] = ()  # the model's abilities that it calls
    # The advice that ends a warning of too few distinct values.
    remedy: ClassVar[str] = (
        "Use more particles. If many more do not help, the prior may be too vague or the state "
        "noise too small for these data."
    )

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        """The reason that this smoother cannot follow that filter on that model, if any."""
        missing = model.lacks(*self.needs)
        return f"The {self.name} smoother needs {missing}." if missing else filter.why_not(model)

    def fails_on(self, constants: tuple[int, ...], run: Run) -> str | None:
        """Why it would be wrong in this run about these components, which never change."""
        if run.filter.bias or (run.filter.delay and "log_transition" in self.needs):
            return f"the {run.filter.name} filter gives particles new values on the way"
        return None

    def genealogy(self, filter: Filter, max_bytes: int) -> Genealogy | None:
        """The tree that the run must grow, for a smoother that reads one."""
        return None

    def estimate(self, run: Run, found: Estimates, progress: Progress, max_bytes: int) -> None:
        """Take a fresh run to its end, and fill `found`."""
        raise NotImplementedError


def has_gaussian_particles(filter: Filter) -> bool:
    return type(filter).draw_states is not Filter.draw_states


class StoredCloud(NamedTuple):
    """A cloud, without what only the filter needed."""

    states: Floats
    log_weights: Floats
    ancestors: Indices | None


def constants_in(run: Run, history: list[StoredCloud]) -> tuple[int, ...]:
    """The model's constants, less any that changes so seldom that it took this run to show it."""

    def inherited(k: int, earlier: StoredCloud, later: StoredCloud) -> bool:
        parents = (
            earlier.states[k] if later.ancestors is None else earlier.states[k, later.ancestors]
        )
        return bool(((parents == later.states[k]) | np.isneginf(later.log_weights)).all())

    return tuple(
        k for k in run.setup.constants if all(inherited(k, *pair) for pair in pairwise(history))
    )


def stream(run: Run, t: int) -> Stream:
    """The backward pass's random numbers, which are apart from those of `stored_history`."""
    return Stream(run.setup.seed, SMOOTH, 2 * t)


def mebibytes(size: float) -> str:
    return f"{size / 2**20:{',.1f' if size >= 2**20 else '.2g'}} MiB"


class StorageLimitError(InputError):
    """A smoother needs more than `max_bytes`. The argument gives the cause and other remedies."""

    def advising(self, last_remedy: str) -> str:
        """Return the message, ending with the caller's own way to raise the limit."""
        return f"{self.args[0]}, or {last_remedy}."

    def __str__(self) -> str:
        return self.advising("raise max_bytes")


def check_size(size: float, max_bytes: int) -> None:
    if size > max_bytes:
        raise StorageLimitError(
            f"This smoother would store {mebibytes(size)}, and the limit is "
            f"{mebibytes(max_bytes)}. Use fewer particles or steps, or a short fixed lag"
        )


def stored_history(
    run: Run, progress: Progress, max_bytes: int, extra: int = 0
) -> list[StoredCloud]:
    """Every cloud of a run. `extra` is how many bytes the smoother will need besides."""
    steps, each = len(run.data), 8 * len(run.model.state_names) + 12
    check_size(extra + each * steps * run.options["particles"], max_bytes)
    history, size = [], extra
    for cloud in tracked(run, steps, progress):
        check_size(size := size + each * cloud.n_particles, max_bytes)  # N may have grown
        states = cloud.states
        if cloud.variances is not None:  # a draw from each Gaussian makes an ordinary cloud
            rng = Stream(run.setup.seed, SMOOTH, 2 * cloud.t + 1)
            states = run.filter.draw_states(cloud, np.arange(states.shape[1], dtype=np.int32), rng)
        # A filter's states may be a view that would keep a larger array alive.
        states = states if states.base is None else states.copy()
        history.append(StoredCloud(states, cloud.log_weights, cloud.ancestors))
    return history
