"""Trace one of a model's methods: call it with tracers for arguments, and record a graph."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler import rules  # noqa: F401 (importing the package registers the rules)
from pfengine.compiler.any_all import AssumedResults, resolve
from pfengine.compiler.arrays import (
    BOOL,
    FLOAT,
    INT,
    MIXES_PARTICLES,
    Tracer,
    as_python_number,
    as_tracer,
    elementwise,
    fill_unselected,
    ids_of,
    nodes_of,
    particle_axis,
    refusing_other_arguments,
    require,
)
from pfengine.compiler.counts import TRACE_PARTICLES, ParticleCount
from pfengine.compiler.dependencies import Dependencies
from pfengine.compiler.graph import Graph, Node, Untraceable, tracing
from pfengine.compiler.layout import ParameterLayout
from pfengine.compiler.proxies import ProxyFactory, call_formula
from pfengine.compiler.rules.generator import FormulaGenerator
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
    """The arguments of one call of a model's method, in the form that compiled programs take."""

    method: str
    t: int
    inputs: Floats  # dt, then u; empty if the model reads neither
    y: Floats
    clouds: tuple[Floats, ...]
    width: int  # the number of components in the result
    count: int  # type: ignore[assignment]

    def of_particles(self, columns: np.ndarray) -> "Call":
        """Return a copy of this call that keeps only the particles with the indices `columns`."""
        clouds = tuple(cloud.take(columns, 1) for cloud in self.clouds)
        return self._replace(clouds=clouds, count=len(columns))


class Draw(NamedTuple):
    """One call for random numbers in a traced method, such as `rng.normal(size=len(x))`.

    `values` and `parameters` are symbolic arrays. `mask` selects the particles that the draw is
    for, or is None if it is for all.
    """

    distribution: str
    values: Tracer
    parameters: list[Tracer]
    mask: Tracer | None


@dataclass
class Trace:
    """The result of tracing a method: its graph, the ids of its output nodes, and its draws."""

    graph: Graph
    outputs: list[int] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)


class _RecordingGenerator(FormulaGenerator):
    """The `rng` that a method gets while it is traced. Each draw adds nodes to the graph."""

    def __init__(self, draws: list[Draw]) -> None:
        super().__init__()
        self._draws = draws

    def __getattribute__(self, name: str) -> Any:
        attribute = super().__getattribute__(name)
        is_internal = name.startswith("_") or name in ("draw", "require")
        if is_internal or not callable(attribute):
            return attribute

        def sampler(*arguments: Any, **keywords: Any) -> Any:
            with refusing_other_arguments(attribute, f"rng.{name}", arguments, keywords):
                return call_formula(attribute, *arguments, **keywords)

        return sampler

    def draw(self, distribution: str, shape: tuple[int, ...], *parameters: Any) -> Any:
        graph, shape = tracing.get(), tuple(map(int, shape))
        if particle_axis(shape) is None:
            raise Untraceable(
                f"It draws an array of shape {shape}, which has no row for each particle. Give "
                "size=len(x), or size=(len(x), components)."
            )
        fault = LAWS[distribution][1] if parameters else ""
        given = [
            fill_unselected(np.broadcast_to(as_tracer(p), shape).copy(), 1) for p in parameters
        ]
        anything = np.broadcast_to(as_tracer(0), shape)
        values = elementwise(
            lambda _, *p: graph.draw(distribution, *p, fault=fault), FLOAT, anything, *given
        )
        self._draws.append(Draw(distribution, values.copy(), given, graph.mask))
        return values

    def require(self, condition: Any, message: str) -> None:
        require(condition, message)


def trace(
    model: PlainModel, call: Call, layout: ParameterLayout, dependencies: Dependencies
) -> Trace:
    """Return the computation graph, outputs and draws of the branch that `call` takes in a method.

    `layout` locates the model's floats, which stay variable in the graph. The globals and class
    attributes that the method reads are added to `dependencies`.
    """
    return resolve(partial(_trace, model, call, layout, dependencies))


def _trace(
    model: PlainModel,
    call: Call,
    layout: ParameterLayout,
    dependencies: Dependencies,
    assumed: AssumedResults,
) -> Trace:
    """Run the model's method once on symbolic arguments for `call`, and return the `Trace`.

    `assumed` gives the results of its any() and all() tests over the particles. `layout` locates
    the model's floats, and the globals and class attributes read are added to `dependencies`.
    """
    whole = [bool(np.isfinite(c).all() and (c == c.round()).all()) for c in call.clouds]
    memory = np.array([call.t, *whole], float)
    given = {MEMORY: memory, VALUES: layout.floats, INPUTS: call.inputs, OBSERVATION: call.y}
    traced = Trace(Graph(given, assumed))
    token = tracing.set(traced.graph)
    try:
        arguments, keywords = _arguments(model, call, traced)
        method = getattr(
            ProxyFactory(layout, dependencies).proxy_for(model.source, ()), call.method
        )
        with np.errstate(all="ignore"):
            returned = as_tracer(method(*arguments, **keywords))
        if returned.mask is not None or returned.full_shape[:1] != (TRACE_PARTICLES,):
            raise Untraceable(MIXES_PARTICLES)
        traced.outputs = nodes_of(returned.ids.reshape(TRACE_PARTICLES, call.width))[0].tolist()
    finally:
        tracing.reset(token)
    return traced


def _arguments(model: PlainModel, call: Call, traced: Trace) -> tuple[list[Any], dict[str, Any]]:
    """Return the symbolic positional and keyword arguments with which to trace the model's method.

    They stand for the arguments in `call`. Their graph nodes, and later the draws made by the `rng`
    among them, are recorded in `traced`.
    """
    graph, description, components = traced.graph, model.description, len(model.state_names)

    def row(space: int, start: int, stop: int) -> Tracer:
        return Tracer([graph.load(space, k) for k in range(start, stop)], FLOAT)

    clouds = []
    for k in range(len(call.clouds)):
        rows = [graph.add(Node("state", (), k * components + j), True) for j in range(components)]
        ids = ids_of(np.array([rows]), (TRACE_PARTICLES, components))
        # As in the plain model, states drawn as integers stay integers while they are whole.
        whole = description.has_integer_states and bool(
            Tracer(graph.load(MEMORY, machine.WHOLE + k), BOOL)
        )
        clouds.append(
            Tracer(ids[:, 0] if description.has_scalar_states else ids, INT if whole else FLOAT)
        )
    y = row(OBSERVATION, 0, len(call.y))
    makers: dict[str, Callable[[], Any]] = {
        "t": lambda: as_python_number(Tracer(graph.load(MEMORY, machine.TIME), INT)),
        "n": lambda: ParticleCount(TRACE_PARTICLES),
        "previous": lambda: clouds.pop(0),
        "x": lambda: clouds.pop(0),
        "y": lambda: y[0] if len(call.y) == 1 else y,
        "rng": lambda: _RecordingGenerator(traced.draws),
        "u": lambda: row(INPUTS, 1, len(call.inputs)),
        "dt": lambda: as_python_number(row(INPUTS, 0, 1)[0]),
    }
    arguments = [makers[name]() for name in METHODS[call.method].arguments]
    from_data = description.data_arguments.get(call.method, ())
    return arguments, {name: makers[name]() for name in from_data}
