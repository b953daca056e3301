"""Calling one of a model's methods with unknowns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats

# Importing these fills `arrays.IMPLEMENTED`.
from pfengine.compiler import algebra, functions, imaginary, indexing, reductions  # noqa: F401
from pfengine.compiler.arrays import (
    BOOL,
    FLOAT,
    INT,
    MIXING,
    Traced,
    collapse,
    elementwise,
    expand,
    lift,
    particle_axis,
    plain,
    require,
    unless_masked,
)
from pfengine.compiler.counts import PARTICLES, Count
from pfengine.compiler.generator import Draws
from pfengine.compiler.graph import Graph, Node, Untraceable, tracing
from pfengine.compiler.shadow import Shadows, call_formula
from pfengine.compiler.shortcuts import Answers, resolve
from pfengine.compiler.survey import Survey
from pfengine.compiler.watch import Watch
from pfengine.kernels import machine
from pfengine.kernels.machine import INPUTS, MEMORY, OBSERVATION, VALUES
from pfengine.kernels.variates import LAWS
from pfengine.models.contract import METHODS
from pfengine.models.user import PlainModel

# The methods that are compiled. The fused loop expects the first two at these places.
COMPILED_METHODS = {
    name: METHODS[name]
    for name in ("sample_transition", "log_likelihood", *METHODS)
    if METHODS[name].is_per_particle
}


class Call(NamedTuple):
    """One call of a method, as the machine takes it."""

    method: str
    t: int
    inputs: Floats  # dt, then u; empty if the model reads neither
    y: Floats
    clouds: tuple[Floats, ...]
    width: int  # of what it returns
    count: int  # type: ignore[assignment]

    def of_particles(self, columns: np.ndarray) -> "Call":
        """Return the same call for these particles."""
        clouds = tuple(cloud.take(columns, 1) for cloud in self.clouds)
        return self._replace(clouds=clouds, count=len(columns))


class Draw(NamedTuple):
    law: str
    values: Traced
    parameters: list[Traced]
    mask: Traced | None


@dataclass
class Trace:
    graph: Graph
    outputs: list[int] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)


class _Recorder(Draws):
    """The `rng` of a trace."""

    def __init__(self, draws: list[Draw]) -> None:
        super().__init__()
        self._draws = draws

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        is_law = callable(found) and not name.startswith("_") and name not in ("draw", "require")
        return partial(call_formula, found) if is_law else found

    def draw(self, law: str, shape: tuple[int, ...], *parameters: Any) -> Any:
        graph, shape = tracing.get(), tuple(map(int, shape))
        if particle_axis(shape) is None:
            raise Untraceable(
                f"It draws an array of shape {shape}, which has no row for each particle. Give "
                "size=len(x), or size=(len(x), components)."
            )
        fault = LAWS[law][1] if parameters else ""
        given = [unless_masked(np.broadcast_to(lift(p), shape).copy(), 1) for p in parameters]
        anything = np.broadcast_to(lift(0), shape)
        values = elementwise(
            lambda _, *p: graph.draw(law, *p, fault=fault), FLOAT, anything, *given
        )
        self._draws.append(Draw(law, values.copy(), given, graph.mask))
        return values

    def require(self, condition: Any, message: str) -> None:
        require(condition, message)


def trace(model: PlainModel, call: Call, survey: Survey, watch: Watch) -> Trace:
    """Follow the path that this call takes. `survey` is that of the model's source."""
    return resolve(partial(_trace, model, call, survey, watch))


def _trace(model: PlainModel, call: Call, survey: Survey, watch: Watch, answers: Answers) -> Trace:
    whole = [bool(np.isfinite(c).all() and (c == c.round()).all()) for c in call.clouds]
    memory = np.array([call.t, *whole], float)
    given = {MEMORY: memory, VALUES: survey.numbers, INPUTS: call.inputs, OBSERVATION: call.y}
    found = Trace(Graph(given, answers))
    token = tracing.set(found.graph)
    try:
        arguments, keywords = _arguments(model, call, found)
        method = getattr(Shadows(survey, watch).of(model.source, ()), call.method)
        with np.errstate(all="ignore"):
            returned = lift(method(*arguments, **keywords))
        if returned.mask is not None or returned.extent[:1] != (PARTICLES,):
            raise Untraceable(MIXING)
        found.outputs = collapse(returned.cells.reshape(PARTICLES, call.width))[0].tolist()
    finally:
        tracing.reset(token)
    return found


def _arguments(model: PlainModel, call: Call, found: Trace) -> tuple[list[Any], dict[str, Any]]:
    graph, description, components = found.graph, model.description, len(model.state_names)

    def row(space: int, start: int, stop: int) -> Traced:
        return Traced([graph.at(space, k) for k in range(start, stop)], FLOAT)

    clouds = []
    for k in range(len(call.clouds)):
        rows = [graph.add(Node("row", (), k * components + j), True) for j in range(components)]
        cells = expand(np.array([rows]), (PARTICLES, components))
        # As the plain model does: states drawn as integers stay so while they are whole.
        whole = description.has_integer_states and bool(
            Traced(graph.at(MEMORY, machine.WHOLE + k), BOOL)
        )
        clouds.append(
            Traced(cells[:, 0] if description.has_scalar_states else cells, INT if whole else FLOAT)
        )
    y = row(OBSERVATION, 0, len(call.y))
    makers: dict[str, Callable[[], Any]] = {
        "t": lambda: plain(Traced(graph.at(MEMORY, machine.TIME), INT)),
        "n": lambda: Count(PARTICLES),
        "previous": lambda: clouds.pop(0),
        "x": lambda: clouds.pop(0),
        "y": lambda: y[0] if len(call.y) == 1 else y,
        "rng": lambda: _Recorder(found.draws),
        "u": lambda: row(INPUTS, 1, len(call.inputs)),
        "dt": lambda: plain(row(INPUTS, 0, 1)[0]),
    }
    arguments = [makers[name]() for name in METHODS[call.method].arguments]
    from_data = description.data_arguments.get(call.method, ())
    return arguments, {name: makers[name]() for name in from_data}
