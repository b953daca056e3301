"""`Model`, the base of a model in plain NumPy, and the methods that it may have."""

from typing import Any, ClassVar

from pfengine.core.parameters import Configurable, ConfigurableType, Parameter
from pfengine.errors import InputError
from pfengine.models.blame import USER_FAULTS, explain

REQUIRED_METHODS = ("sample_initial", "sample_transition", "log_likelihood")
# Each method that a user may write, with the number of its arguments before any u and dt.
METHODS = {
    "sample_initial": 2,
    "sample_transition": 3,
    "log_likelihood": 3,
    "sample_observation": 3,
    "observation_cdf": 3,
    "log_initial": 1,
    "log_transition": 3,
    "sample_proposal": 4,
    "log_proposal": 4,
    "look_ahead": 3,
}
RESERVED_NAMES = {
    *METHODS,
    *dir(Configurable),
    *("state_names", "observation_names", "equations", "default_steps"),
    *("discrete_components", "error_clip", "source_file"),
}
# A parameter may have one of these names, and the model then lacks that method.
METHODS |= {
    "canonical_observation": 2,
    "sample_initial_proposal": 3,
    "log_initial_proposal": 2,
    "transition_mean": 2,
    "transition_cov": 1,
    "observation_mean": 2,
    "observation_cov": 1,
    "sample_inputs": 2,
    "sample_missing": 4,
}
# What takes several methods. Any other ability takes the one method of its own name.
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


def _clash(name: str) -> InputError:
    return InputError(
        f"The parameter {name} has the name of a method or attribute of the model. Rename it."
    )


class _ClassBody(dict[str, Any]):
    """Python would let a method replace a parameter of the same name in silence."""

    def __setitem__(self, key: str, value: Any) -> None:
        if key in self and isinstance(self[key], Parameter) != isinstance(value, Parameter):
            raise _clash(key)
        super().__setitem__(key, value)


class _ModelType(ConfigurableType):
    @classmethod
    def __prepare__(cls, name: str, bases: tuple[type, ...], /, **keywords: Any) -> _ClassBody:
        return _ClassBody()

    def __call__(cls, /, *arguments: Any, **values: Any) -> Any:
        try:
            model = super().__call__(*arguments, **values)
        except InputError:
            raise
        except USER_FAULTS as error:
            raise InputError(f"Making {cls.__name__} failed: {explain(error)}") from error
        if any(isinstance(value, Parameter) for value in model.values.values()):
            raise InputError(f"{cls.__name__}.__init__ must call super().__init__(**values).")
        return model


class Model(Configurable, metaclass=_ModelType):
    """The base of your own model. Declare `Parameter`s and write three methods:

        sample_initial(self, n, rng)        n draws of x_0: shape (n,) or (n, d)
        sample_transition(self, t, x, rng)  x_t for each row of x, which holds x_{t-1}
        log_likelihood(self, t, x, y)       log g(y_t | x_t): shape (n,)

    `rng` is a `numpy.random.Generator`; draw from nothing else. `y` is a number if the data have
    one column, else an array in which a missing component is NaN. Optional methods:

        sample_observation(self, t, x, rng)         y_t for each row: (n,) or (n, m)
        observation_cdf(self, t, x, y)              P(Y_t <= y | x_t): (n,) or (n, m)
        canonical_observation(self, t, y)           a censored y as sample_observation gives it
        log_initial(self, x)                        the log-density of x_0
        log_transition(self, t, previous, x)        log f(x_t | x_{t-1})
        sample_proposal(self, t, previous, y, rng)  x_t given x_{t-1} and y_t, for t >= 1
        log_proposal(self, t, previous, x, y)       the log-density of that draw
        look_ahead(self, t, previous, y)            roughly log p(y_t | x_{t-1})
        sample_initial_proposal(self, n, y, rng)    n draws of x_0 given y_0
        log_initial_proposal(self, x, y)            the log-density of that draw
        transition_mean(self, t, previous)          with the next three: the extended Kalman filter
        transition_cov(self, t)
        observation_mean(self, t, x)
        observation_cov(self, t)
        sample_inputs(self, t, rng)                 u_t, for a simulation
        sample_missing(self, t, x, y, rng)          True where a simulation leaves y out

    A method that has a further argument `u` or `dt`, without a default, is given it. `u` is row t
    of the data's inputs, in the order of `input_names`, and `dt` is the time since row t - 1.

    Optional attributes: `name`, `state_names`, `observation_names`, `input_names`, `equations`
    (LaTeX lines), `default_steps`, `default_particles`, `discrete_components` ({component: number
    of values}), `angle_components` and `angle_observations` (positions, in radians), `measures`
    ({observed component: the state component on whose axis it is drawn}), `world_map` (a `Map`)
    and `error_clip`.

    Examples
    --------
    >>> import pfengine as pf
    >>> class Walk(pf.Model):
    ...     sigma = pf.Parameter(1.0, "size of a step", above=0)
    ...
    ...     def sample_initial(self, n, rng):
    ...         return rng.normal(size=n)
    ...
    ...     def sample_transition(self, t, x, rng):
    ...         return rng.normal(x, self.sigma)
    ...
    ...     def log_likelihood(self, t, x, y):
    ...         return -0.5 * (y - x) ** 2 - 0.919
    >>> pf.run(Walk(sigma=0.5), [0.1, 0.4, 1.2]).mean.shape
    (3, 1)
    """

    source_file: ClassVar[str | None] = None  # set when the class is loaded from a file
    _compilation: Any = None  # set by `compile`; it makes the engine's model in place of PlainModel
    _run_time_methods = tuple(METHODS)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for key in cls.parameters:
            inherited = any(callable(vars(base).get(key)) for base in cls.__mro__)
            if key in RESERVED_NAMES or inherited:
                raise _clash(key)
