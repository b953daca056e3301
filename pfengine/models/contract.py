"""The methods that a model may have, with their arguments and results.

This one table drives the wrappers of a user's model, the compiler, `check`, and the table in
docs/own-model.md. A new method is an entry here, and a stub in `EngineModel` for its callers.
"""

from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto

# The arguments of the methods:
#   t         the row of the data to which the state or observation belongs
#   n         the number of particles to draw
#   previous  the particles at t - 1
#   x         the particles at t
#   y         the observation at t
#   ys        one simulated observation for each particle
#   rng       the source of random numbers
CLOUDS = ("previous", "x")
# Arguments that come from the data. A method is given those that it names, after the others.
FROM_DATA = ("u", "dt")


class Returns(Enum):
    """The kinds of result that a model's methods return, such as states or log-densities.

    The comments give their shapes, for n particles, d state components and m observed components.
    """

    STATES = auto()  # (n, d)
    OBSERVATIONS = auto()  # (n, m)
    LOG_DENSITIES = auto()  # (n,)
    MASK = auto()  # (n, m) booleans
    ONE_OBSERVATION = auto()  # (m,)
    INPUTS = auto()  # one value for each input
    STATE_COVARIANCE = auto()  # (d, d)
    OBSERVATION_COVARIANCE = auto()  # (m, m)


@dataclass(frozen=True)
class Method:
    """The specification of one method that a model may define: its name, arguments and result.

    `meaning` and `needed_for` are text for the manual's table of methods.
    """

    name: str
    arguments: tuple[str, ...]
    returns: Returns
    meaning: str
    needed_for: str
    _: KW_ONLY
    required: bool = False
    # If false, a parameter may have this name, and the model then lacks the method. A new method
    # must leave it false, since an existing model may use the name.
    reserves_name: bool = False

    @property
    def signature(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    @property
    def is_per_particle(self) -> bool:
        """Whether the method returns real numbers for each particle, and so can be compiled."""
        return self.returns in (Returns.STATES, Returns.OBSERVATIONS, Returns.LOG_DENSITIES)

    @property
    def is_random(self) -> bool:
        return "rng" in self.arguments

    @property
    def first_step(self) -> int:
        """The first t at which the method is called: 1 if it takes previous states, else 0."""
        return 1 if "previous" in self.arguments else 0


_TABLE = (
    Method(
        "sample_initial",
        ("n", "rng"),
        Returns.STATES,
        "n draws of x_0",
        "everything",
        required=True,
        reserves_name=True,
    ),
    Method(
        "sample_transition",
        ("t", "previous", "rng"),
        Returns.STATES,
        "a draw of x_t for each x_{t-1} in `previous`",
        "everything",
        required=True,
        reserves_name=True,
    ),
    Method(
        "log_likelihood",
        ("t", "x", "y"),
        Returns.LOG_DENSITIES,
        "log g(y_t | x_t), shape `(n,)`",
        "everything",
        required=True,
        reserves_name=True,
    ),
    Method(
        "sample_observation",
        ("t", "x", "rng"),
        Returns.OBSERVATIONS,
        "a draw of y_t for each particle, `(n,)` or `(n, m)`",
        "simulation, the rank (PIT) test, a faster diagnosis",
        reserves_name=True,
    ),
    Method(
        "observation_cdf",
        ("t", "x", "y"),
        Returns.OBSERVATIONS,
        "P(Y_t ≤ y | x_t) for each component",
        "the details of a picked particle in the dashboard",
        reserves_name=True,
    ),
    Method(
        "canonical_observation",
        ("t", "y"),
        Returns.ONE_OBSERVATION,
        "a censored y as `sample_observation` would give it, such as `max(y, limit)`",
        "the rank test and the diagnosis, if the data mark such values otherwise",
    ),
    Method(
        "log_initial",
        ("x",),
        Returns.LOG_DENSITIES,
        "the log-density of x_0",
        "the two-filter smoother, a proposal at t = 0",
        reserves_name=True,
    ),
    Method(
        "log_transition",
        ("t", "previous", "x"),
        Returns.LOG_DENSITIES,
        "log f(x_t | x_{t-1})",
        "the backward (FFBS) and two-filter smoothers, a proposal",
        reserves_name=True,
    ),
    Method(
        "sample_proposal",
        ("t", "previous", "y", "rng"),
        Returns.STATES,
        "a draw of x_t given x_{t-1} and y_t, for t ≥ 1",
        "`guided`",
        reserves_name=True,
    ),
    Method(
        "log_proposal",
        ("t", "previous", "x", "y"),
        Returns.LOG_DENSITIES,
        "the log-density of that draw",
        "`guided`",
        reserves_name=True,
    ),
    Method(
        "sample_initial_proposal",
        ("n", "y", "rng"),
        Returns.STATES,
        "n draws of x_0 given y_0",
        "`guided` at t = 0",
    ),
    Method(
        "log_initial_proposal",
        ("x", "y"),
        Returns.LOG_DENSITIES,
        "the log-density of that draw",
        "`guided` at t = 0",
    ),
    Method(
        "look_ahead",
        ("t", "previous", "y"),
        Returns.LOG_DENSITIES,
        "roughly log p(y_t | x_{t-1})",
        "`auxiliary` (APF)",
        reserves_name=True,
    ),
    Method(
        "transition_mean",
        ("t", "previous"),
        Returns.STATES,
        "the mean of x_t for each particle",
        "the extended Kalman filter, which differentiates it numerically",
    ),
    Method(
        "transition_cov",
        ("t",),
        Returns.STATE_COVARIANCE,
        "the state noise's covariance: a matrix, its diagonal, or one variance",
        "the extended Kalman filter",
    ),
    Method(
        "observation_mean",
        ("t", "x"),
        Returns.OBSERVATIONS,
        "the mean of y_t for each particle",
        "the extended Kalman filter",
    ),
    Method(
        "observation_cov",
        ("t",),
        Returns.OBSERVATION_COVARIANCE,
        "the observation noise's covariance, in the same forms",
        "the extended Kalman filter",
    ),
    Method(
        "sample_inputs",
        ("t", "rng"),
        Returns.INPUTS,
        "a draw of u_t",
        "simulating a model with inputs, if you give none",
    ),
    Method(
        "sample_missing",
        ("t", "x", "ys", "rng"),
        Returns.MASK,
        "True where a value of the simulated `ys` is left out",
        "simulating a sensor that does not always report",
    ),
)
METHODS = {method.name: method for method in _TABLE}
REQUIRED_METHODS = tuple(method.name for method in _TABLE if method.required)

# The features that need several methods. Any other needs only the method of the same name.
METHODS_FOR = {
    "proposal": ("sample_proposal", "log_proposal", "log_transition"),
    "proposal for the first step": (
        "sample_initial_proposal",
        "log_initial_proposal",
        "log_initial",
    ),
    "transition_mean": ("transition_mean", "transition_cov"),
    "observation_mean": ("observation_mean", "observation_cov"),
}
