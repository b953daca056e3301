"""Built-in models that are written in the public interface, for users to copy."""

from typing import ClassVar, Self

import numpy as np

from pfengine.models.base import EngineModel, quietly
from pfengine.models.interface import Model
from pfengine.models.user import PlainModel


class BuiltInPlainModel(PlainModel):
    """A `Model` that ships with pfengine, made from parameter values as every built-in model is."""

    plain: ClassVar[type[Model]]

    def __init__(self, /, **values: object) -> None:
        super().__init__(self.plain(**values))
        EngineModel.__init__(self, **self.values)  # makes each parameter an attribute

    def with_values(self, /, **changes: object) -> Self:
        return EngineModel.with_values(self, **changes)

    @quietly
    def _call_source(self, method: str, t: int, *arguments: object) -> np.ndarray:
        return super()._call_source(method, t, *arguments)


def built_in(plain: type[Model], cost: int) -> type[BuiltInPlainModel]:
    """The entry in `MODELS` for a model that is written in the public interface."""
    shown = ("__doc__", "name", "equations", "default_steps", "default_particles")
    body = {key: value for key, value in vars(plain).items() if key in shown}
    body |= {
        "plain": plain,
        "cost": cost,
        "__module__": __package__,
    }  # pickle looks there
    return type(f"BuiltIn{plain.__name__}", (BuiltInPlainModel,), body | plain.parameters)
