"""The sidebar's switch that compiles a model written in NumPy."""

from functools import lru_cache
from typing import Any

import pfengine
from pfengine.errors import InputError
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.user import PlainModel


def chosen_model(kind: Any, values: dict[str, Any], compiled: bool) -> tuple[AnyModel, str]:
    """Return (the model of class `kind` with parameters `values`, a message about compiling it).

    If `compiled` is true, a plain Python model is compiled with Numba where possible. The message
    says how that went, and is "" if it was not tried.
    """
    plain = kind(**values)
    if not compiled or not isinstance(as_engine_model(plain), PlainModel):
        return plain, ""
    try:
        first = _compiled_once(kind)
        model: Any = pfengine.compile(
            first if plain.values == first.values else first.with_values(**plain.values)
        )
    except InputError as refusal:
        return plain, f"The model still runs in Python. {refusal}"
    reasons = model._compilation.in_python.values()
    return model, "\n".join(["Compiled.", *(f"{why} It runs in Python." for why in reasons)])


@lru_cache(maxsize=8)
def _compiled_once(kind: Any) -> Any:
    """Return a compiled instance of the class `kind`, cached, for any parameter values to reuse."""
    return pfengine.compile(kind())
