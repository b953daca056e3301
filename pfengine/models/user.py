"""Models written in plain NumPy, and the adapter that checks them and fits them to the engine."""

import traceback
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel, numbered
from pfengine.parameters import Configurable
from pfengine.streams import MOVE, Stream

REQUIRED_METHODS = ("sample_initial", "sample_transition", "log_likelihood")


class Model(Configurable):
    """The base of your own model. Declare `Parameter`s and write three methods:

        sample_initial(self, n, rng)        n draws of x_0: shape (n,) or (n, d)
        sample_transition(self, t, x, rng)  x_t for each row of x, which holds x_{t-1}
        log_likelihood(self, t, x, y)       log g(y_t | x_t): shape (n,)

    `rng` is a `numpy.random.Generator`. `y` is a number if the data have one column, else an array.
    """


class PlainModel(EngineModel):
    """A user's model as the engine sees it."""

    def __init__(self, source: Model, observed: int | None = None) -> None:
        self.source = source
        self.name = source.name or type(source).__name__  # type: ignore[misc]
        self.parameters = source.parameters  # type: ignore[misc]
        for method in REQUIRED_METHODS:
            if not self.can(method):
                raise InputError(f"The model {self.name} has no method {method}.")
        first = np.asarray(self._call("sample_initial", 0, 2, Stream(0, MOVE, 0).generator()))
        self._flat = first.ndim < 2
        self.state_names = numbered("x", 1 if self._flat else first.shape[1])
        self.observation_names = numbered("y", observed or 1)
        if observed is None and self.can("sample_observation"):
            rng = Stream(0, MOVE, 0).generator()
            sample = np.asarray(self._call("sample_observation", 0, 0, first, rng))
            self.observation_names = numbered("y", sample.shape[1] if sample.ndim == 2 else 1)

    @property
    def values(self) -> dict[str, Any]:
        return self.source.values

    def can(self, ability: str) -> bool:
        return ability in vars(PlainModel) and callable(getattr(self.source, ability, None))

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return self._columns("sample_initial", 0, len(self.state_names), n, n, rng.generator())

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        arguments = t, self._rows(previous), rng.generator()
        return self._columns("sample_transition", t, *previous.shape, *arguments)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        arguments = t, self._rows(states), y[0] if len(y) == 1 else y.copy()
        return self._columns("log_likelihood", t, 1, states.shape[1], *arguments)[0]

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        shape = len(self.observation_names), states.shape[1]
        arguments = t, self._rows(states), rng.generator()
        return self._columns("sample_observation", t, *shape, *arguments)

    def _rows(self, states: Floats) -> Floats:
        """A copy, so that `x += ...` in a user's method cannot rewrite an earlier cloud."""
        return states[0].copy() if self._flat else states.T.copy()

    def _call(self, method: str, t: int, *arguments: object) -> Any:
        try:
            return getattr(self.source, method)(*arguments)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]
            raise FilterError(
                f"{method} failed at t = {t}, line {frame.lineno}: {type(error).__name__}: {error}"
            ) from error

    def _columns(self, method: str, t: int, width: int, n: int, *arguments: object) -> Floats:
        """Call a user's method, check what it returns, and lay that out as (width, n)."""
        values = np.asarray(self._call(method, t, *arguments))
        if values.shape != (n, width) and not (width == 1 and values.shape == (n,)):
            expected = (n,) if width == 1 else (n, width)
            raise FilterError(
                f"{method} returned shape {values.shape} at t = {t}; expected {expected}."
            )
        return np.array(values.reshape(n, width).T, dtype=float, order="C")
