"""The step that every filter shares: select, move, weight."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.bytecode import is_users_module
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Configurable
from pfengine.core.resampling import Resampler
from pfengine.core.streams import MOVE, SELECT, Stream
from pfengine.core.weights import Weights, gather
from pfengine.errors import FilterError, Message, ZeroLikelihood
from pfengine.filters import overflow
from pfengine.filters.validation import check_selection, check_unchanged
from pfengine.models.base import EngineModel
from pfengine.models.constants import constant_components


@dataclass(slots=True, eq=False)
class Setup:
    """What stays the same throughout a run. A filter's methods are given it.

    Attributes
    ----------
    model
        The model, whose methods here take and return a column for each particle, and a `Stream`.
    observations : (T, observed components) array
    observed : list of bool
        Whether any component of y_t is present.
    resampler : callable
        `resampler(cloud.weighting, count, rng)` returns `count` ancestors, in rising order.
    ess_threshold, seed, drop_overflow
        As in `run`.
    """

    model: EngineModel
    observations: Floats
    resampler: Resampler
    ess_threshold: float
    seed: int
    drop_overflow: bool = False
    observed: list[bool] = field(init=False)
    _constants: tuple[int, ...] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.observed = np.atleast_1d(~np.isnan(self.observations).all(axis=1)).tolist()

    @property
    def constants(self) -> tuple[int, ...]:
        """The indices of the static state components: random at t = 0, and constant afterwards.

        They are found on first use, by simulating the model.
        """
        if self._constants is None:
            self._constants = constant_components(self.model, len(self.observations))
        return self._constants

    def log_likelihood(self, t: int, states: Floats) -> Floats:
        """Return log g(y_t | x_t) for each particle, which is 0 if y_t is missing."""
        if not self.observed[t]:
            return np.zeros(states.shape[1])
        return self.model.log_likelihood(t, states, self.observations[t])


# The ancestors (rising indices, or None if every particle is kept) and their log-weights (one
# number if all are equal). The weights add up to 1 in expectation, so the likelihood is unbiased.
Selection = tuple[Indices | None, Floats | float]


@dataclass(slots=True, eq=False)
class Move:
    """What `Filter.move` returns: the new particles and their incremental weights.

    Parameters
    ----------
    states : (components, particles) array
        C-ordered floats.
    log_increments : (particles,) array
        The log of the incremental weights. The step adds to this array in place.
    trail, variances, memory : optional
        As in `Cloud`.
    """

    states: Floats
    log_increments: Floats
    trail: Floats | None = None
    variances: Floats | None = None
    memory: Any = None
    weights: Weights | None = None  # if already made, from parents of equal weight

    def overflowed(self) -> np.ndarray:
        """Return a mask of the particles with a NaN, infinite or huge state, or a NaN weight."""
        lost = overflow.overflowed(self.states, self.trail, self.variances)
        return lost | np.isnan(self.log_increments)

    def drop_overflow(self, carried: Floats | float) -> int:
        """Give weight 0 to the particles that overflowed, and return how many had weight before.

        A particle overflowed if its state is NaN, infinite or huge, or its weight is NaN. Its state
        is replaced by a finite particle's. `carried` holds the log weights after resampling, before
        this move. If all overflowed, nothing is changed and 0 is returned.
        """
        lost = self.overflowed()
        if lost.all():
            return 0
        self.log_increments[lost] = -np.inf
        self.states = overflow.replaced(self.states, lost)
        if self.trail is not None:
            self.trail = overflow.replaced(self.trail, lost)
        if self.variances is not None:
            self.variances = overflow.replaced(self.variances, lost)
        return int(np.count_nonzero(lost & (carried > -np.inf)))


class Filter(Configurable):
    """A filter overrides `select`, `move`, or both. It keeps no state: the cloud has it all.

    Examples
    --------
    >>> import pfengine as pf
    >>> guided = pf.make_filter("guided")
    >>> guided.why_not(pf.make_model("stochastic-volatility")) is None
    True
    >>> len(pf.run("stochastic-volatility", [0.3, -1.2], filter=guided))
    2
    """

    needs: ClassVar[tuple[str, ...]] = ()  # the model's abilities that it calls
    uses_resampler: ClassVar[bool] = True  # whether the resampler and ESS threshold matter
    bias: ClassVar[str] = ""  # the warning of a filter whose likelihood estimate is biased
    _is_users: ClassVar[bool] = False  # if so, what its methods return is checked at every step

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._is_users = is_users_module(cls.__module__)

    @property
    def delay(self) -> int:
        """The number of later steps at which the filter may still redraw a particle's state x_t.

        It is 0 except for filters such as block sampling and resample-move; see `Cloud.trail`.
        """
        return 0

    @property
    def cost(self) -> int:
        """The relative work of a step: the number of states that it draws for each particle."""
        return 1 + self.delay

    def why_not(self, model: EngineModel) -> str | None:
        """Return the reason that this filter cannot run on a model, or None if it can."""
        missing = model.lacks(*self.needs)
        return missing and self._refusal(f"needs {missing}.")

    def _refusal(self, reason: str) -> Message:
        """Return the message that says why this filter cannot run: "The <name> filter <reason>".

        The message's `short` attribute holds the reason alone.
        """
        return Message(f"The {self.name} filter {reason}", short=reason)

    def step(self, setup: Setup, previous: Cloud | None, count: int) -> Cloud:
        """Run one filter step (resample, propagate, weight), and return the new particle cloud.

        `previous` is None at t = 0. `count` is the number of particles wanted, which a branching
        filter meets only on average.
        """
        if previous is None:
            t, log_mass, log_likelihood = 0, 0.0, 0.0
        else:
            t, log_mass, log_likelihood = previous.t + 1, previous.log_mass, previous.log_likelihood
        (ancestors, carried), move = self.select_and_move(setup, t, previous, count)
        logs = move.log_increments
        if isinstance(carried, float):
            log_mass += carried
        else:
            logs += carried
        weights, dropped = move.weights or Weights(logs, move.states), 0
        if not weights.finite and setup.drop_overflow:
            dropped = move.drop_overflow(carried)
            weights = Weights(logs, move.states)
        if not weights.finite:
            raise self._failure(setup, t, move)
        log_mass += weights.log_total
        if setup.observed[t]:
            log_likelihood = log_mass
        return Cloud(
            t,
            move.states,
            weights,
            ancestors,
            count,
            log_mass,
            log_likelihood,
            move.trail,
            move.variances,
            move.memory,
            dropped,
            setup.model.angle_components,
        )

    def select_and_move(
        self, setup: Setup, t: int, previous: Cloud | None, count: int
    ) -> tuple[Selection, Move]:
        """Resample and propagate for step t, and return the results of `select` and of `move`.

        They are (ancestors, their log-weights), and the new states with their incremental
        log-weights. Override this if the two share random numbers.
        """
        selection: Selection = None, -math.log(count)
        rng = Stream(setup.seed, MOVE, t)
        if previous is None:
            return selection, self.move(setup, t, None, None, count, rng)
        before = previous.states.tobytes() if self._is_users else b""
        selection = self.select(setup, previous, count, Stream(setup.seed, SELECT, t))
        if self._is_users:
            check_selection(type(self).__name__, t, *selection, previous.n_particles)
        move = self.move(setup, t, previous, selection[0], count, rng)
        if self._is_users:
            check_unchanged(type(self).__name__, t, before, previous.states)
        return selection, move

    def select(self, setup: Setup, previous: Cloud, count: int, rng: Stream) -> Selection:
        """Return (ancestors, log-weights), resampling to `count` if the ESS is low or N changes.

        After resampling, the log-weight is the one number -log(count). Otherwise the ancestors are
        None, and the log-weights are the normalised ones of `previous`.
        """
        weights = previous.weighting
        if self.must_resample(setup, weights, count):
            return setup.resampler(weights, count, rng), -math.log(count)
        return None, weights.normalised_logs()

    def must_resample(self, setup: Setup, weights: Weights, count: int) -> bool:
        """Return whether to resample: the ESS is under the threshold, or N is to become `count`.

        The threshold is `setup.ess_threshold * count`, and an `ess_threshold` of 1 always
        resamples.
        """
        threshold = setup.ess_threshold
        return threshold == 1 or weights.ess < threshold * count or len(weights.logs) != count

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        """Return draws from the transition, with their log-likelihoods as incremental weights.

        `ancestors` picks the parents from `previous`, and None keeps them all. At t = 0, `previous`
        is None, and `count` states come from the initial distribution.
        """
        model = setup.model
        if previous is None:
            states = model.sample_initial(count, rng)
        else:
            states = model.sample_transition(t, selected(previous.states, ancestors), rng)
        return Move(states, setup.log_likelihood(t, states))

    def draw_states(self, cloud: Cloud, chosen: Indices, rng: Stream) -> Floats:
        """Return the states of the particles with indices `chosen`, as (components, particles).

        A Rao-Blackwellised filter overrides this, to draw from each particle's Gaussian with `rng`.
        """
        return gather(cloud.states, chosen)

    def keep_band(self, cloud: Cloud, count: int) -> tuple[float, float] | None:
        """Return the range of normalised weights in which branching keeps a particle as it is.

        Particles outside the range get a random number of offspring. `count` is the next step's
        target N. The result is None unless this is a branching filter.
        """
        return None

    def methods_called(self, setup: Setup, t: int) -> tuple[str, str]:
        """Return the names of the model's methods that draw and weight the particles at step t.

        Error messages use them to say which method returned a bad value.
        """
        return "sample_transition" if t else "sample_initial", "log_likelihood"

    def _failure(self, setup: Setup, t: int, move: Move) -> FilterError:
        """Return the error that names why the weights or moments of step t are not finite."""
        sampler, density = self.methods_called(setup, t)
        states, logs, lost = move.states, move.log_increments, move.overflowed()
        advice = f" {overflow.ADVICE}" if lost.any() and not lost.all() else ""
        for method, what, faulty in (
            (sampler, "NaN or infinity", ~np.isfinite(states).all(axis=0)),
            (density, "NaN", np.isnan(logs)),
            (density, "+inf", np.isposinf(logs)),
        ):
            if faulty.any():
                share = f"{faulty.sum()} of {len(logs)} particles"
                gaps = np.flatnonzero(np.isnan(setup.observations[t])) + 1
                hint = advice
                if method == density and what == "NaN" and len(gaps):
                    hint = f" Component {gaps[0]} of y is missing (NaN) there: it must be skipped."
                return FilterError(f"{method} returned {what} for {share} at t = {t}.{hint}")
        if np.isneginf(logs).all():
            return ZeroLikelihood(
                f"Every weight is zero at t = {t}: the observation "
                f"{observation_text(setup.observations[t])} is impossible under all {len(logs)} "
                "particles. Check the data and the observation noise, or use more particles."
            )
        return FilterError(
            f"{sampler} returned states too large to take a variance of at t = {t}.{advice}"
        )


def selected(states: Floats, ancestors: Indices | None) -> Floats:
    """Return the particles that go on to the next step.

    Parameters
    ----------
    states : (components, particles) array
    ancestors : array of int32, or None
        What `Filter.select` returned. None keeps every particle.

    Returns
    -------
    (components, selected particles) array
        It may be `states` itself, so do not write to it.

    Examples
    --------
    >>> selected(np.array([[1.0, 2.0, 3.0]]), np.array([0, 0, 2], np.int32))
    array([[1., 1., 3.]])
    """
    return states if ancestors is None else gather(states, ancestors)


def observation_text(y: Floats) -> str:
    """Return an observation as text for an error message, with at most six components."""
    values = ", ".join(f"{value:.6g}" for value in y[:6]) + (", ..." if len(y) > 6 else "")
    return values if len(y) == 1 else f"({values})"
