"""Call a model's methods on made-up arguments, so that compile errors come before any run."""

import math
from contextlib import suppress

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.model import CompiledModel
from pfengine.compiler.programs import Refusal
from pfengine.compiler.schedule import Schedule
from pfengine.compiler.tracing import COMPILED_METHODS
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError, InputError
from pfengine.kernels.machine import INPUTS, MEMORY, OBSERVATION, TIME
from pfengine.models.attributes import texts
from pfengine.models.user import Model, PlainModel

_PARTICLES = 200
_MAX_THRESHOLDS = 100
_MAX_T = 2**40  # a larger threshold cannot be a step's number
_MAX_DT = 4  # a longer time step may mean a long loop of substeps, which is slow to trace
_OBSERVATION_WIDTHS = (
    *range(1, 13),
    64,
    1024,
)  # observation sizes to try if the model declares none
_MAX_MISSING = 12  # how many observed components are tried as NaN, one at a time


class _ConstantInputs:
    """Made-up model inputs, with the same `u` and `dt` at every step."""

    def __init__(self, u: Floats, dt: float) -> None:
        self.at = lambda t: (u.copy(), dt if t else 0.0)


def warm_up(source: Model) -> None:
    """Compile each of a model's methods, and the branches on t, y, u and dt that can be found.

    Each method is called with ordinary arguments, then with values on both sides of each threshold
    that it tests, and then with each observed component missing.
    """
    model = _compiled_model(source)
    u = np.ones(len(model.input_names))
    model.inputs = _ConstantInputs(u, 1.0)  # type: ignore[assignment]
    states = PlainModel.sample_initial(model, _PARTICLES, Stream(0, DIAGNOSE, 0))
    clouds, y = [states, states], np.ones(len(model.observation_names))
    with suppress(FilterError):
        clouds[1] = moved = PlainModel.sample_transition(model, 1, states, Stream(0, DIAGNOSE, 1))
        if model.has("sample_observation"):
            y = PlainModel.sample_observation(model, 1, moved, Stream(0, DIAGNOSE, 2))[:, 0].copy()
    _call_every_method(model, clouds, 1, y, u, 1.0)
    tried: set[tuple[tuple[int, int], float]] = set()
    while len(tried) < _MAX_THRESHOLDS and (waiting := model.programs.thresholds - tried):
        (space, offset), number = threshold = min(waiting, key=str)
        tried.add(threshold)
        if not math.isfinite(number):
            continue
        for value in (number - 1, number, number + 1):
            if (space, offset) == (MEMORY, TIME) and 0 <= value < _MAX_T:
                _call_every_method(model, clouds, int(value), y, u, 1.0)
            elif space == OBSERVATION:
                _call_every_method(model, clouds, 1, _with_element(y, offset, value), u, 1.0)
            elif space == INPUTS and offset:
                _call_every_method(model, clouds, 1, y, _with_element(u, offset - 1, value), 1.0)
            elif space == INPUTS and 0 < value < _MAX_DT:
                _call_every_method(model, clouds, 1, y, u, value)
    if len(y) > 1:
        for k in range(min(len(y), _MAX_MISSING)):
            _call_every_method(model, clouds, 1, _with_element(y, k, math.nan), u, 1.0)
    model.programs.schedule = Schedule()  # the first real run is still to come


def _with_element(values: Floats, position: int, value: float) -> Floats:
    """Return a copy of `values` that has `value` at `position`."""
    return np.where(np.arange(len(values)) == position, value, values)


def _compiled_model(source: Model) -> CompiledModel:
    """Return a `CompiledModel` for the user's model, working out the size of its observations.

    The size comes from `observation_names` or `sample_observation` if possible. Otherwise sizes are
    tried in turn until `log_likelihood` accepts one.
    """
    names = texts(source, "observation_names")
    if names or callable(getattr(source, "sample_observation", None)):
        with suppress(FilterError):  # a broken sampler does not stop a run that has data
            return CompiledModel(source, len(PlainModel(source).observation_names))
    possible = None  # the first size that fits the model's declarations, such as angle_observations
    for width in [len(names)] if names else _OBSERVATION_WIDTHS:
        with suppress(FilterError, InputError):
            plain = PlainModel(source, width)
            possible = possible or width
            plain.inputs = _ConstantInputs(np.ones(len(plain.input_names)), 1.0)  # type: ignore[assignment]
            states = plain.sample_initial(_PARTICLES, Stream(0, DIAGNOSE, 0))
            plain.log_likelihood(1, states, np.ones(width))
            possible = width
            break
    return CompiledModel(source, possible)


def _call_every_method(
    model: CompiledModel, clouds: list[Floats], t: int, y: Floats, u: Floats, dt: float
) -> None:
    """Call each compiled method once with these arguments, which compiles the branch it takes.

    `clouds` holds the previous particles and the current ones. An optional method that cannot be
    compiled is marked to run in Python, and a required one raises Refusal.
    """
    model.inputs = _ConstantInputs(u, dt)  # type: ignore[assignment]
    given = {"t": t, "n": _PARTICLES, "previous": clouds[0], "x": clouds[1], "y": y, "rng": None}
    for name, method in COMPILED_METHODS.items():
        if not model.has(name) or name in model.in_python or t < method.first_step:
            continue
        arguments = tuple(given[argument] for argument in method.arguments)
        try:
            model.run(model.call_of(name, arguments), (0, 0, 0))
        except FilterError:
            continue  # made-up arguments need not suit the model
        except Refusal as refusal:
            if method.required:
                raise
            model.in_python[name] = str(refusal)
