"""Built-in models that are written in the public interface, for users to copy."""

from typing import ClassVar, Self

import numpy as np

from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.models.interface import Model
from pfengine.models.user import PlainModel


class BuiltInPlainModel(PlainModel):
    """An engine wrapper around a plain-NumPy `Model` that ships with pfengine.

    Like every built-in model, it is constructed from parameter values.
    """

    plain: ClassVar[type[Model]]

    def __init__(self, /, **values: object) -> None:
        super().__init__(self.plain(**values))
        EngineModel.__init__(self, **self.values)  # makes each parameter an attribute

    def with_values(self, /, **changes: object) -> Self:
        return EngineModel.with_values(self, **changes)

    @ignore_float_errors
    def _call_source(self, method: str, t: int, *arguments: object) -> np.ndarray:
        return super()._call_source(method, t, *arguments)


def built_in(plain: type[Model], cost: int) -> type[BuiltInPlainModel]:
    """Return an engine model class, for `MODELS`, that wraps the plain-NumPy class `plain`.

    `MODELS` is the registry of built-in models. `cost` is the rough time in nanoseconds for one
    particle's step.
    """
    shown = ("__doc__", "name", "equations", "default_steps", "default_particles")
    body = {key: value for key, value in vars(plain).items() if key in shown}
    body |= {
        "plain": plain,
        "cost": cost,
        "__module__": __package__,
    }  # pickle finds the class through `__module__`
    return type(f"BuiltIn{plain.__name__}", (BuiltInPlainModel,), body | plain.parameters)
