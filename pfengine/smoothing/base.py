"""The smoothers' base class, their result, and the storage of the filter's history."""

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
        """The squared error of the smoothed mean at each t, or None if the truth is unknown."""
        truth = self.filtered.data.truth
        if truth is None or truth.shape != self.mean.shape:
            return None
        return squared_error(self.filtered.model, self.mean, truth)

    @property
    def seed(self) -> int:
        """The random seed that both the forward filter and the smoother used."""
        return self.filtered.seed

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
        """Return the smoothed means, variances and other results, as keywords for `Smoothed`."""
        names = "mean", "variance", "levels", "quantiles", "distinct", "ess", "paths", "renewal"
        return {name: getattr(self, name) for name in names}

    def record(self, t: int, states: Floats, masses: Floats | Integers) -> None:
        """Store step t's smoothed mean, variance, quantiles and measures of degeneracy.

        They are computed from the particles `states`, (components, N), and their unnormalised
        weights `masses`.
        """
        positive = np.flatnonzero(masses > 0)
        states = states.take(positive, axis=1)
        weights = Weights(np.log(masses.take(positive)), states)
        self._count_values(t, states, weights)
        moments = weights.moments
        if angles := self._angles:
            moments = circular.moments(states, weights.relative, angles, moments)
            states = circular.unwrapped(states, weights.relative, angles)
        self.mean[t], self.variance[t] = moments
        if self.levels:
            self.quantiles[t] = weighted_quantiles(states, weights, self.levels)

    def _count_values(self, t: int, states: Floats, weights: Weights) -> None:
        """Store step t's measures of degeneracy, computed from the weighted particles `states`.

        They are the number of distinct particles, the ESS with and without merging equal particles,
        and for each component its range, its value of most weight, and its ESS with equal values
        merged.
        """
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
    """The base class of the smoothers, which hold parameters and keep no state between calls."""

    needs: ClassVar[tuple[str, ...]] = ()  # the optional model methods that the smoother calls
    # The advice that ends a warning of too few distinct values.
    remedy: ClassVar[str] = (
        "Use more particles. If many more do not help, the prior may be too vague or the state "
        "noise too small for these data."
    )

    def why_not(self, model: EngineModel, filter: Filter) -> str | None:
        """Return why this smoother cannot be used with the model and filter, or None if it can."""
        missing = model.lacks(*self.needs)
        if missing:
            return f"The {self.name} smoother needs {missing}."
        return filter.why_not(model)

    def why_not_with_constants(self, constants: tuple[int, ...], run: Run) -> str | None:
        """Return why this smoother cannot estimate static state components, or None if it can.

        `constants` holds the positions of the components that the transition never changes.
        """
        if run.filter.bias or (run.filter.delay and "log_transition" in self.needs):
            return f"the {run.filter.name} filter gives particles new values on the way"
        return None

    def genealogy(self, filter: Filter, max_bytes: int) -> Genealogy | None:
        """Return an empty ancestry tree for the filter to fill, or None if none is needed."""
        return None

    def estimate(self, run: Run, estimates: Estimates, progress: Progress, max_bytes: int) -> None:
        """Run the filter over all the data, and write the smoothed estimates into `estimates`.

        `run` must not have taken a step yet.
        """
        raise NotImplementedError


def has_gaussian_particles(filter: Filter) -> bool:
    """Return whether the filter's particles are Gaussians, as in a Rao-Blackwellised filter."""
    return type(filter).draw_states is not Filter.draw_states


class StoredCloud(NamedTuple):
    """The particles of one step, with their log-weights and their ancestors' indices."""

    states: Floats
    log_weights: Floats
    ancestors: Indices | None


def confirmed_constants(run: Run, history: list[StoredCloud]) -> tuple[int, ...]:
    """Return the positions of the state components that stayed constant along every lineage.

    Only the components in `run.setup.constants`, which a simulation of the model found static, are
    candidates. One that changes rarely may have passed that test, so each is checked against
    `history`, the filter's stored particles of every step.
    """

    def inherited(k: int, earlier: StoredCloud, later: StoredCloud) -> bool:
        parents = (
            earlier.states[k] if later.ancestors is None else earlier.states[k, later.ancestors]
        )
        return bool(((parents == later.states[k]) | np.isneginf(later.log_weights)).all())

    return tuple(
        k for k in run.setup.constants if all(inherited(k, *pair) for pair in pairwise(history))
    )


def backward_stream(run: Run, t: int) -> Stream:
    """Return the random stream for step t of a backward pass.

    It is seeded from the run's seed, and shares no random numbers with the forward pass.
    """
    return Stream(run.setup.seed, SMOOTH, 2 * t)


def format_mebibytes(size: float) -> str:
    """Return a number of bytes as text in MiB."""
    return f"{size / 2**20:{',.1f' if size >= 2**20 else '.2g'}} MiB"


class StorageLimitError(InputError):
    """Raised if a smoother needs more memory than `max_bytes`.

    The argument is a message with the cause and any remedies. Advice to raise the limit is appended
    to it.
    """

    def advising(self, last_remedy: str) -> str:
        """Return the error's message, ending with ", or" and the advice `last_remedy`.

        That advice says how to raise the memory limit, which depends on the caller's interface.
        """
        return f"{self.args[0]}, or {last_remedy}."

    def __str__(self) -> str:
        return self.advising("raise max_bytes")


def check_size(size: float, max_bytes: int) -> None:
    """Raise an InputError if a smoother would store more than `max_bytes` bytes."""
    if size > max_bytes:
        raise StorageLimitError(
            f"This smoother would store {format_mebibytes(size)}, and the limit is "
            f"{format_mebibytes(max_bytes)}. Use fewer particles or steps, or a short fixed lag"
        )


def stored_history(
    run: Run, progress: Progress, max_bytes: int, extra: int = 0
) -> list[StoredCloud]:
    """Run the filter over all the data, and return the weighted particles of every step.

    Raise an InputError if they would take more than `max_bytes`, together with the `extra` bytes
    that the smoother needs for itself.
    """
    steps = len(run.data)
    # A particle has float64 components, a float64 log-weight and an int32 ancestor.
    particle_bytes = 8 * len(run.model.state_names) + 8 + 4
    check_size(extra + particle_bytes * steps * run.options["particles"], max_bytes)
    history, size = [], extra
    for cloud in tracked(run, steps, progress):
        size += particle_bytes * cloud.n_particles
        check_size(size, max_bytes)  # an adaptive N may have grown
        states = cloud.states
        if cloud.variances is not None:  # Rao-Blackwellised: draw one state from each Gaussian
            rng = Stream(run.setup.seed, SMOOTH, 2 * cloud.t + 1)
            states = run.filter.draw_states(cloud, np.arange(states.shape[1], dtype=np.int32), rng)
        # A filter's states may be a view that would keep a larger array alive.
        states = states if states.base is None else states.copy()
        history.append(StoredCloud(states, cloud.log_weights, cloud.ancestors))
    return history
