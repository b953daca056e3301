"""State-space models written for the `particles` library, which is never imported here."""

import math
import threading
from collections.abc import Callable
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.models.base import numbered
from pfengine.models.interface import RESERVED_NAMES, Model

_GLOBAL_STATE = threading.RLock()


def is_particles_model(kind: type) -> bool:
    """Return whether a class has the methods PX0, PX and PY of a `particles` library model."""
    return all(callable(getattr(kind, name, None)) for name in ("PX0", "PX", "PY"))


def from_particles(ssm: Any) -> Model:
    """Wrap a `particles` state-space model, unchanged, as a model that `run` takes.

    Parameters
    ----------
    ssm : StateSpaceModel
        An instance, with the methods `PX0`, `PX` and `PY`.

    Returns
    -------
    Model
        It has no parameters. To keep them, put the class in a file for `load_model_class`.

    Examples
    --------
    >>> import pfengine as pf
    >>> from particles.state_space_models import StochVol
    >>> len(pf.run(from_particles(StochVol(rho=0.9)), [0.3, -1.2, 0.4]))
    3
    """
    if isinstance(ssm, type) or not is_particles_model(type(ssm)):
        raise InputError("from_particles takes an instance with the methods PX0, PX and PY.")
    return _subclass(type(ssm), lambda: ssm, {})()


def adapted_class(kind: type) -> type[Model]:
    """Return a Model subclass that wraps a `particles` model class.

    The numbers in the class's `default_params` become parameters.
    """
    defaults = getattr(kind, "default_params", {})
    numbers = {
        key: value
        for key, value in defaults.items()
        if isinstance(value, Real) and math.isfinite(value)
        if key not in RESERVED_NAMES and not hasattr(_Adapter, key)
    }

    def make(**values: Any) -> Any:
        # A default of 1 may be a dimension or a scale: allow fractions, and keep whole ones whole.
        whole = {k: int(v) for k, v in values.items() if type(numbers[k]) is int and v == int(v)}
        return kind(**values | whole)

    parameters = {
        key: Parameter(value) if isinstance(value, bool) else Parameter(float(value))
        for key, value in numbers.items()
    }
    return _subclass(kind, make, parameters)


def _subclass(kind: type, make: Callable[..., Any], parameters: dict[str, Any]) -> type[Model]:
    """Return an adapter class named after `kind`, whose instances wrap `make(**values)`.

    `kind` is a model class of the `particles` library. `parameters` holds the new class's parameter
    attributes by name, and `values` are an instance's values of them.
    """
    body = {"__doc__": kind.__doc__, "__module__": __name__, "_make": staticmethod(make)}
    return type(_Adapter)(kind.__name__, (_Adapter,), body | parameters)  # type: ignore[misc]


def _draw(distribution: Callable[[], Any], n: int, rng: Generator) -> Any:
    """Return n draws from the `particles` distribution that calling `distribution` returns.

    `particles` draws from NumPy's global state, so that is seeded from `rng` and afterwards
    restored.
    """
    with _GLOBAL_STATE:
        saved = np.random.get_state(legacy=False)  # noqa: NPY002
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        try:
            return distribution().rvs(size=n)
        finally:
            np.random.set_state(saved)  # noqa: NPY002


class _OneObservation:
    """A substitute for the `data` list of `particles` that holds only the observation at t."""

    def __init__(self, t: int, y: Any) -> None:
        self._t, self._y = t, y

    def __getitem__(self, t: int) -> Any:
        if t != self._t:
            raise InputError(f"Only data[{self._t}] can be read at this step, not data[{t}].")
        return self._y


def _overrides(ssm: Any, method: str) -> bool:
    """Return whether a `particles` model defines a method itself.

    The placeholders in `StateSpaceModel`, which only raise, do not count.
    """
    owner = next((base for base in type(ssm).__mro__ if method in vars(base)), None)
    return owner is not None and owner.__name__ != "StateSpaceModel"


def _log_density(distribution: Any, y: Any) -> Any:
    """Return a `particles` distribution's log-density at y, leaving out missing components.

    If y is partly NaN, only an IndepProd or MvNormal can do that, and others raise an InputError.
    """
    seen = ~np.isnan(y)
    if seen.all():
        counts = (
            np.dtype(getattr(distribution, "dtype", float)).kind == "i" and (y == np.round(y)).all()
        )
        return distribution.logpdf(y.astype(np.int64) if counts else y)
    if type(distribution).__name__ == "IndepProd":
        return sum(_log_density(distribution.dists[k], y[k]) for k in np.flatnonzero(seen))
    if type(distribution).__name__ == "MvNormal":
        loc, scale = (
            (value * np.ones(len(y)))[..., seen] for value in (distribution.loc, distribution.scale)
        )
        return type(distribution)(
            loc=loc, scale=scale, cov=distribution.cov[np.ix_(seen, seen)]
        ).logpdf(y[seen])
    raise InputError(f"A {type(distribution).__name__} cannot weigh a partly missing observation.")


class _Adapter(Model):
    """A Model that delegates to a `particles` state-space model.

    If the observation density PY also reads x_{t-1}, the state is the pair (x_t, x_{t-1}).
    """

    _make: ClassVar[Callable[..., Any]]

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        self._ssm = ssm = type(self)._make(**self.values)
        rng = np.random.default_rng(0)
        first = np.asarray(_draw(ssm.PX0, 2, rng))
        if first.dtype.names:
            raise InputError("States with named fields (StructDist) are not supported.")
        self._shape, self._paired = first.shape[1:], False
        try:
            ssm.PY(1, None, first).logpdf(_draw(lambda: ssm.PY(1, None, first), 2, rng)[0])
        except (TypeError, AttributeError, ValueError):
            self._paired = True
            names = numbered("x", first[0].size)
            self.state_names = (*names, *(f"previous {name}" for name in names))
        lacking = ["log_initial", "log_transition"] if self._paired else []
        if self._paired or not _overrides(ssm, "proposal"):
            lacking += ["sample_proposal", "log_proposal"]
        if self._paired or not _overrides(ssm, "proposal0"):
            lacking += ["sample_initial_proposal", "log_initial_proposal"]
        if not _overrides(ssm, "logeta"):
            lacking.append("look_ahead")
        for method in lacking:
            setattr(self, method, None)

    def sample_initial(self, n: int, rng: Generator) -> Any:
        x = _draw(self._ssm.PX0, n, rng)
        return np.column_stack([x, x]) if self._paired else x

    def sample_transition(self, t: int, x: Any, rng: Generator) -> Any:
        previous = self._split(x)[0]
        new = _draw(lambda: self._ssm.PX(t, previous), len(x), rng)
        return np.column_stack([new, previous]) if self._paired else new

    def log_likelihood(self, t: int, x: Any, y: Any) -> Any:
        logs = _log_density(self._observation_distribution(t, x), y)
        return np.full(len(x), logs) if np.ndim(logs) == 0 else logs

    def sample_observation(self, t: int, x: Any, rng: Generator) -> Any:
        return _draw(lambda: self._observation_distribution(t, x), len(x), rng)

    def log_initial(self, x: Any) -> Any:
        return self._ssm.PX0().logpdf(x)

    def log_transition(self, t: int, previous: Any, x: Any) -> Any:
        return self._ssm.PX(t, previous).logpdf(x)

    def sample_proposal(self, t: int, previous: Any, y: Any, rng: Generator) -> Any:
        return _draw(lambda: self._proposal(t, previous, y), len(previous), rng)

    def log_proposal(self, t: int, previous: Any, x: Any, y: Any) -> Any:
        return self._proposal(t, previous, y).logpdf(x)

    def sample_initial_proposal(self, n: int, y: Any, rng: Generator) -> Any:
        return _draw(lambda: self._first_proposal(y), n, rng)

    def log_initial_proposal(self, x: Any, y: Any) -> Any:
        return self._first_proposal(y).logpdf(x)

    def _first_proposal(self, y: Any) -> Any:
        """Return the proposal distribution for step 0, or the prior if any of y is missing."""
        return self._ssm.PX0() if np.isnan(y).any() else self._ssm.proposal0(_OneObservation(0, y))

    def look_ahead(self, t: int, previous: Any, y: Any) -> Any:
        if np.isnan(y).any():
            return np.zeros(len(previous))
        return self._ssm.logeta(t - 1, self._split(previous)[0], _OneObservation(t, y))

    def _proposal(self, t: int, previous: Any, y: Any) -> Any:
        """Return the proposal distribution for step t, or the transition if any of y is missing."""
        if np.isnan(y).any():
            return self._ssm.PX(t, previous)
        return self._ssm.proposal(t, previous, _OneObservation(t, y))

    def _observation_distribution(self, t: int, x: Any) -> Any:
        """Return the distribution of y_t given the adapter's states x."""
        now, before = self._split(x)
        return self._ssm.PY(t, before if t else None, now)

    def _split(self, x: Any) -> tuple[Any, Any]:
        """Return (x_t, x_{t-1}) from the particles x, or (x, None) if they do not hold x_{t-1}.

        They hold both only if the wrapped model's observation density reads the previous state.
        """
        if not self._paired:
            return x, None
        now, before = (half.reshape(len(x), *self._shape) for half in np.hsplit(x, 2))
        return now, before
