"""Calling a built-in model's methods as those of any `Model`, with a row for each particle.

The engine gives the same methods a column for each particle and a `Stream`. The two kinds of call
are told apart by the random generator, or else by the shape of the cloud.
"""

import sys
from collections.abc import Callable
from functools import wraps
from types import FrameType
from typing import Any

import numpy as np

from pfengine.core.streams import MOVE, Stream
from pfengine.errors import warn_user
from pfengine.models.contract import CLOUDS, Method, Returns
from pfengine.models.inputs import Inputs


def also_taking_rows(method: Method, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a model's method `function`, wrapped to accept the user's calling convention too.

    The engine passes a column for each particle and a `Stream`. A user passes a row for each
    particle and a NumPy Generator. `method` describes the arguments and the result.
    """
    revealing = [k for k, name in enumerate(method.arguments) if name in (*CLOUDS, "rng")]
    if not revealing:
        return function
    position = revealing[-1]

    @wraps(function)
    def dispatch(model: Any, *arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > position and _is_for_rows(model, arguments[position]):
            return _call_with_rows(model, method, arguments, keywords)
        return function(model, *arguments, **keywords)

    return dispatch


def _is_for_rows(model: Any, cloud_or_rng: Any) -> bool:
    """Return whether an argument shows that a model's method was called by a user, not the engine.

    A user passes a NumPy Generator, and particles as a flat array or (particles, components). The
    engine passes a `Stream`, and (components, particles).
    """
    if not isinstance(cloud_or_rng, np.ndarray):
        return isinstance(cloud_or_rng, np.random.Generator)
    shape, components = cloud_or_rng.shape, len(model.state_names)
    if shape == (components, components):
        return components > 1 and _square_cloud_has_rows(cloud_or_rng)
    return len(shape) == 1 or shape[1:] == (components,)


def _square_cloud_has_rows(cloud: np.ndarray) -> bool:
    """Guess from the caller whether a square array of particles has one row for each particle.

    Its shape cannot tell, since there are as many particles as components.
    """
    frame: FrameType | None = sys._getframe(3)
    while frame and not frame.f_globals.get("__name__", "").startswith("pfengine."):
        frame = frame.f_back
    if frame is not None:
        # `_call_source` runs a user's model, which may hold a built-in one.
        return frame.f_code.co_name == "_call_source"
    # the samplers return rows transposed; the engine's clouds are C-ordered
    if not cloud.flags.c_contiguous:
        return True
    warn_user(
        "This cloud has as many particles as components, and is read with a column for each "
        "particle. For a row each, pass numpy.asfortranarray(x)."
    )
    return False


def _call_with_rows(
    model: Any, method: Method, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    given = dict(zip(method.arguments, arguments, strict=False))
    further = ["u"] * bool(model.input_names) + ["dt"] * model.uses_dt
    from_data = dict(zip(further, arguments[len(method.arguments) :], strict=False)) | keywords
    if from_data:
        steps = given.get("t", 0) + 1
        u = np.broadcast_to(from_data.get("u", 0.0), (steps, len(model.input_names)))
        model = model.with_inputs(Inputs(u, np.full(steps, from_data.get("dt", 1.0))))
    returned = getattr(model, method.name)(*(_for_engine(*item) for item in given.items()))
    if method.returns in (Returns.LOG_DENSITIES, Returns.INPUTS):
        return returned
    return returned[0] if len(returned) == 1 else returned.T


def _for_engine(name: str, value: Any) -> Any:
    """Return `value`, the argument `name` of a user's call of a model, as the engine would pass it.

    Particles are transposed to a column for each, `y` becomes a 1-D array, and a NumPy Generator
    seeds a `Stream`. Other arguments are unchanged.
    """
    if name in (*CLOUDS, "ys"):
        return np.array(np.reshape(value, (len(value), -1)).T, float, order="C")
    if name == "y":
        return np.array(value, float, ndmin=1)
    if name == "rng":
        return Stream(int(value.integers(2**63)), MOVE, 0)
    return value
