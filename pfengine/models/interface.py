"""`Model`, the base of every model. `contract.py` lists the methods that one may have."""

from typing import Any, ClassVar, TypeGuard

from pfengine.core.parameters import Configurable, ConfigurableType, Parameter
from pfengine.errors import InputError
from pfengine.models.blame import USER_FAULTS, explain
from pfengine.models.contract import METHODS

# The names that a parameter may not have.
RESERVED_NAMES = {
    *(method.name for method in METHODS.values() if method.reserves_name),
    *dir(Configurable),
    *("state_names", "observation_names", "equations", "default_steps"),
    *("discrete_components", "error_clip", "source_file"),
}


def _clash(name: str) -> InputError:
    return InputError(
        f"The parameter {name} has the name of a method or attribute of the model. Rename it."
    )


class _ClassBody(dict[str, Any]):
    """The namespace of a model's class body, which catches a `Parameter`'s name being reused.

    It raises InputError if a `Parameter` and a method or other attribute have the same name.
    """

    def __setitem__(self, key: str, value: Any) -> None:
        if key in self and isinstance(self[key], Parameter) != isinstance(value, Parameter):
            raise _clash(key)
        super().__setitem__(key, value)


class _ModelType(ConfigurableType):
    """The metaclass of `Model`, which reports mistakes in a user's class body and constructor."""

    _is_plain: bool

    @classmethod
    def __prepare__(cls, name: str, bases: tuple[type, ...], /, **keywords: Any) -> _ClassBody:
        return _ClassBody()

    def __call__(cls, /, *arguments: Any, **values: Any) -> Any:
        if not cls._is_plain:
            return super().__call__(*arguments, **values)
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
    """The base of your own model, and of the built-in ones.

    Declare `Parameter`s and write three methods:

        sample_initial(self, n, rng)        n draws of x_0: shape (n,) or (n, d)
        sample_transition(self, t, x, rng)  x_t for each row of x, which holds x_{t-1}
        log_likelihood(self, t, x, y)       log g(y_t | x_t): shape (n,)

    `rng` is a `numpy.random.Generator`; draw from nothing else. `y` is a number if the data have
    one column, else an array in which a missing component is NaN. The manual's page
    "Your own model" lists the optional methods, such as `sample_observation(self, t, x, rng)`.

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
    _compilation: Any = None  # set by `compile`; called in place of PlainModel to wrap the model
    _is_plain: ClassVar[bool] = True  # false if the methods take (components, particles) arrays
    _run_time_methods = tuple(METHODS)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for key in cls.parameters:
            inherited = any(callable(vars(base).get(key)) for base in cls.__mro__)
            if key in RESERVED_NAMES or inherited:
                raise _clash(key)


def is_plain(model: object) -> TypeGuard[Model]:
    """Return whether `model` is a `Model` whose methods take a row for each particle.

    Users write such models in NumPy. An `EngineModel`, with a column for each, gives False.
    """
    return isinstance(model, Model) and model._is_plain
