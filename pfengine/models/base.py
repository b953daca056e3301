"""`EngineModel`, the interface through which filters and smoothers call a model."""

import copy
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.bytecode import is_users_module
from pfengine.core.streams import Stream
from pfengine.core.weights import Weights, gather
from pfengine.errors import InputError, warn_user
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.contract import METHODS
from pfengine.models.inputs import Inputs
from pfengine.models.interface import Model
from pfengine.models.maps import Map
from pfengine.models.rows import also_taking_rows

# The optional methods, each with the description used in the error when a model lacks it.
ABILITIES = {
    "sample_observation": "a way to sample observations",
    "sample_inputs": "a way to make up its own inputs",
    "sample_missing": "a way to say which readings go missing",
    "observation_cdf": "the distribution function of an observation",
    "log_initial": "a density for the initial state",
    "log_transition": "a transition density",
    "propose": "a proposal that looks at the observation",
    "look_ahead": "a look-ahead to the next observation",
    "propose_block": "a linear Gaussian approximation of several steps",
    "kalman_step": "a linear Gaussian part to integrate out",
    "transition_mean": "a transition with additive Gaussian noise",
    "observation_mean": "an observation with additive noise of finite variance",
    "linear_form": "linear Gaussian equations",
    "finite_form": "finitely many states",
}
# For each required method, the optional ones that restate it. Overriding it invalidates them.
_WHOLE_MODEL = ("linear_form", "finite_form", "propose", "propose_block", "kalman_step")
_RESTATED_BY = {
    "sample_initial": (*_WHOLE_MODEL, "log_initial"),
    "sample_transition": (*_WHOLE_MODEL, "log_transition", "transition_mean"),
    "log_likelihood": (*_WHOLE_MODEL, "observation_cdf", "observation_mean"),
}

# A decorator that silences NumPy's floating-point warnings. The filter reports overflow itself.
ignore_float_errors = np.errstate(all="ignore")


@dataclass(frozen=True, eq=False)
class LinearForm:
    """The matrices of a linear Gaussian model.

    x_t = transition x_{t-1} + N(0, state_cov), and y_t = observation x_t + N(0, obs_cov).
    """

    transition: Floats
    state_cov: Floats
    observation: Floats
    obs_cov: Floats
    prior_mean: Floats
    prior_cov: Floats


@dataclass(frozen=True, eq=False)
class BlockDraw:
    """Consecutive states drawn by a block-sampling proposal, with their log-weights.

    They are drawn given their observations and the state just before the block.
    """

    states: Floats  # (steps, components, particles)
    log_weights: Floats  # log(f g / q), summed over the block
    # log p(the observations after the first | the first state), or an approximation of it.
    look_ahead: Floats
    # The later states' contribution to `log_weights`, minus `look_ahead`; None if that is 0.
    log_excess: Floats | None = None

    @property
    def nbytes(self) -> int:
        """The size in bytes of the log-weight arrays, without `states`, which `Cloud` counts."""
        return self.log_weights.nbytes * (2 if self.log_excess is None else 3)


class EngineModel(Model):
    """A state-space model that works on a whole cloud at once.

    A cloud is a C-ordered float64 array of shape (components, particles). `y` is one row of the
    data; some of its components may be NaN, but never all. Methods return new arrays, which the
    caller may overwrite, and leave their arguments alone. `t` is the time of the state that is
    drawn or observed. A model that is `driven` looks up that step's u and dt by t, in the `inputs`
    that `as_engine_model` took from the data.

    The methods in `contract.py` can also be called as `Model` describes, with a row for each
    particle and a NumPy generator (see `rows.py`).
    """

    _is_plain = False
    equations: tuple[str, ...] = ()  # LaTeX, one line each; in \text, write \_ for _
    state_names: tuple[str, ...] = ("x",)
    observation_names: tuple[str, ...] = ("y",)
    default_steps = 200
    caveat = ""  # a warning about the model that applies to any data
    # the dashboard's N: small enough to show coalescence, if the filter still tracks
    default_particles = 100
    # For each state component with finitely many values 0, 1, ..., how many there are.
    discrete_components: dict[int, int] = {}  # noqa: RUF012
    # For heavy tails: estimates and true states are clipped to this size before errors are
    # computed.
    error_clip: float | None = None
    angle_components: tuple[int, ...] = ()  # the indices of the state components that are angles
    angle_observations: tuple[int, ...] = ()
    measures: dict[int, int] = {}  # noqa: RUF012  # {observed component: state component}
    world_map: Map | None = None  # for a model that moves in a plane
    input_names: tuple[str, ...] = ()
    uses_dt = False
    inputs: Inputs | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods = sorted(METHODS.keys() & vars(cls).keys() - cls.parameters.keys())
        built_in = next((base for base in cls.__bases__ if getattr(base, "name", "")), None)
        if methods and built_in and is_users_module(cls.__module__):
            warn_user(
                f"{cls.__name__} overrides {', '.join(methods)} of {built_in.__name__}. The engine "
                "calls a built-in model with a column for each particle, and not a row. To write "
                "methods as the manual does, subclass pfengine.Model and hold the built-in model "
                "as an attribute."
            )
        for name in methods:
            setattr(cls, name, also_taking_rows(METHODS[name], vars(cls)[name]))

    @property
    def driven(self) -> bool:
        """Whether the model reads inputs (u) or time steps (dt) from the data."""
        return bool(self.input_names) or self.uses_dt

    def with_inputs(self, inputs: Inputs) -> Self:
        """Return a copy of the model that reads u and dt from `inputs`."""
        bound = copy.copy(self)
        bound.inputs = inputs
        return bound

    def refresh(self) -> None:
        """Recompile a compiled user's model if its code or attributes have changed.

        This default, for models that are not compiled from a user's code, does nothing.
        """

    def inputs_at(self, t: int) -> tuple[Floats, float]:
        """Return the control inputs u_t, and the time dt_t elapsed since step t - 1.

        If no data are attached to the model, u_t is empty and dt_t is 1 (0 at t = 0), but a model
        that needs inputs raises InputError.
        """
        if self.inputs is not None:
            return self.inputs.at(t)
        if self.input_names:
            raise InputError(f"{self.name} needs data with inputs: {', '.join(self.input_names)}.")
        return np.empty(0), float(t > 0)

    @property
    def has_gaussian_transition(self) -> bool:
        """Whether `transition_mean` and `transition_cov` give the whole transition density."""
        return self.can("transition_mean")

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        raise NotImplementedError

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        raise NotImplementedError

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        """Return log g(y_t | x_t) for each particle, ignoring the components of y that are NaN."""
        raise NotImplementedError

    def advance(
        self, t: int, previous: Floats, ancestors: Indices, y: Floats, rng: Stream
    ) -> tuple[Floats, Weights]:
        """Propagate `previous[:, ancestors]`, and return the new states and their weights given y.

        The weights are the likelihoods alone, as after resampling.
        """
        states = self.sample_transition(t, gather(previous, ancestors), rng)
        return states, Weights(self.log_likelihood(t, states, y), states)

    def block_kernels(self) -> BlockKernels | None:
        """Return Numba versions of `sample_transition` and `log_likelihood`, or else None.

        Each works on a range of particles, which lets the bootstrap filter run in compiled code.
        """
        return None

    @property
    def cost(self) -> int:
        """A rough time in nanoseconds for one particle's step, used to limit the size of jobs."""
        return 15 * len(self.state_names)

    def can(self, ability: str) -> bool:
        """Return whether the model implements the optional method named `ability`, e.g. "propose".

        An inherited method does not count if a user's subclass overrides a required method, such as
        `sample_transition`, with which it has to agree.
        """
        if _is_outdated(type(self), ability):  # type: ignore[arg-type]
            return False
        return getattr(type(self), ability) is not getattr(EngineModel, ability)

    def proposes(self, t: int) -> bool:
        """Return whether the model has a proposal q(x_t | x_{t-1}, y_t) for step t."""
        return self.can("propose")

    def lacks(self, *abilities: str) -> str | None:
        """Return a phrase for an error message about the first of `abilities` that the model lacks.

        `abilities` are names of optional methods, such as "log_transition". Return None if the
        model has them all.
        """
        for ability in abilities:
            if not self.can(ability):
                return f"{ABILITIES[ability]}, which {self.name} does not have"
        return None

    def observation_beside(self, component: int) -> int | None:
        """Return the index of the observed component that measures a state component, or None.

        Plots draw the two on the same axis.
        """
        return min((j for j, k in self.measures.items() if k == component), default=None)

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        """Return one draw of y_t for each particle, of shape (observed components, particles)."""
        raise NotImplementedError

    def sample_inputs(self, t: int, rng: Stream) -> Floats:
        """Return a draw of the control inputs u_t, for simulating data."""
        raise NotImplementedError

    def sample_missing(self, t: int, states: Floats, ys: Floats, rng: Stream) -> np.ndarray:
        """Return a mask, shaped like `ys`, of the simulated observations to mark as missing.

        `ys` holds an observation of step t for each column of `states`. True means missing.
        """
        raise NotImplementedError

    def canonical_observation(self, t: int, y: Floats) -> Floats:
        """Return the observation y in the form in which `sample_observation` would report it.

        A model of a censored sensor clips y to the censoring limit, so that y can be compared with
        simulated observations. By default y is unchanged.
        """
        return y

    def observation_cdf(self, t: int, states: Floats, y: Floats) -> Floats:
        """Return P(Y_t <= y | x_t) componentwise, of shape (observed components, particles)."""
        raise NotImplementedError

    def log_initial(self, states: Floats) -> Floats:
        raise NotImplementedError

    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        """Return log f(x_t | x_{t-1}) for each pair of columns of `previous` and `states`."""
        raise NotImplementedError

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        """Return n draws from the proposal q(x_t | x_{t-1}, y_t), and their log(f g / q).

        `previous` is None at t = 0.
        """
        raise NotImplementedError

    # A user's model writes its proposal in these four parts, from which `propose` is made.
    def sample_proposal(self, t: int, previous: Floats, y: Floats, rng: Stream) -> Floats:
        raise NotImplementedError

    def log_proposal(self, t: int, previous: Floats, states: Floats, y: Floats) -> Floats:
        raise NotImplementedError

    def sample_initial_proposal(self, n: int, y: Floats, rng: Stream) -> Floats:
        raise NotImplementedError

    def log_initial_proposal(self, states: Floats, y: Floats) -> Floats:
        raise NotImplementedError

    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        """Return log p(y_t | x_{t-1}), or an approximation: the APF's first-stage log-weight."""
        raise NotImplementedError

    def propose_block(
        self, before: Floats | None, ys: Floats, n: int, rng: Stream, start: int = 0
    ) -> BlockDraw:
        """Return n draws of a block of states, one state for each row of `ys`.

        The block begins at t = `start`. `before` holds the states one step earlier, or is None at t
        = 0. Rows of `ys` may be all NaN. The result holds the draws' log-weights too.
        """
        raise NotImplementedError

    def kalman_step(
        self, t: int, previous: tuple[Floats, Floats] | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats, Floats]:
        """Take a Rao-Blackwellised step: sample the non-Gaussian part, and update n Kalman filters.

        `previous` holds their means and variances, each of shape (components, n), or is None at t =
        0. Returns the new means and variances, and the log of the incremental weights.
        """
        raise NotImplementedError

    def transition_mean(self, t: int, previous: Floats) -> Floats:
        """Return m(x_{t-1}) for each particle, where x_t = m(x_{t-1}) + N(0, transition_cov(t))."""
        raise NotImplementedError

    def transition_cov(self, t: int = 1) -> Floats:
        raise NotImplementedError

    def observation_mean(self, t: int, states: Floats) -> Floats:
        """Return h(x_t) for each particle, where y_t = h(x_t) + noise of mean 0.

        The noise's covariance is `observation_cov(t)`.
        """
        raise NotImplementedError

    def observation_cov(self, t: int = 0) -> Floats:
        raise NotImplementedError

    def linear_shifts(self, t: int) -> tuple[Floats, Floats]:
        """Return (B u_t, D u_t), which control inputs add to a linear model's means of x_t and y_t.

        Both are zero for a model without inputs.
        """
        return np.zeros(len(self.state_names)), np.zeros(len(self.observation_names))

    def linear_form(self, t: int = 1) -> LinearForm:
        """Return the linear Gaussian model's matrices for the step from t - 1 to t."""
        raise NotImplementedError

    def finite_form(self) -> tuple[Floats, Floats]:
        """Return a finite HMM's initial probabilities and transition matrix, P(row -> column)."""
        raise NotImplementedError


@cache
def _is_outdated(kind: type, ability: str) -> bool:
    """Return whether the optional method `ability` may no longer match the model class `kind`.

    That is so if a user's subclass overrides a required method, such as `sample_transition`, but
    inherits `ability` from a class that assumed the original.
    """
    for ancestor in kind.__mro__:
        if ability in vars(ancestor):
            return False
        overridden = vars(ancestor).keys() & _RESTATED_BY.keys()
        is_restated = any(ability in _RESTATED_BY[method] for method in overridden)
        if is_restated and is_users_module(ancestor.__module__):
            return True
    return False


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """Return names for `count` components: ("x",) for one, and ("x1", "x2", ...) for more."""
    return (letter,) if count == 1 else tuple(f"{letter}{k + 1}" for k in range(count))
