"""The program for one path through a method, and its comparison with the method's Python."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.checking import (
    Disagreement,
    ReplayGenerator,
    ReplayUntilFault,
    cancellation_noise,
    compare,
    drawn_nodes,
    mask_nodes,
    without_underflow,
)
from pfengine.compiler.graph import Graph
from pfengine.compiler.lowering import lower
from pfengine.compiler.rounding import perturbed
from pfengine.compiler.tracing import COMPILED_METHODS, Call, Trace
from pfengine.errors import FilterError
from pfengine.kernels import machine
from pfengine.kernels.random import Key
from pfengine.models.contract import Returns

# Makes a call through the user's own method, with this stream or a `Replay`.
PythonCaller = Callable[[Call, object], Floats]

_DIRECTORY_SLOTS = {method: machine.MOVE_AT + k for k, method in enumerate(COMPILED_METHODS)}
_NO_ANCESTORS = np.empty(0, np.int32)
_DENSITY_NOISE = 1e-6  # an error in a log-density that no weight shows
_SAFETY_FACTOR = 10  # times the largest effect of rounding that a few trials found


def execute(start: int, stop: int, executable: Floats, call: Call, key: Key, out: Floats) -> int:
    """Fill these columns of `out`. Return 0, `machine.UNTRACED`, or the number of a fault."""
    first, second = (*call.clouds, out[:0], out[:0])[:2]
    given = call.t, key, call.inputs, call.y, first, _NO_ANCESTORS, second, out
    return int(machine.execute(start, stop, executable, _DIRECTORY_SLOTS[call.method], *given))


def assemble(programs: Mapping[str, Sequence[np.ndarray]]) -> Floats:
    """Return the machine's image of these programs, short of the model's numbers at its end."""
    directory, parts = np.zeros(machine.MOVE_AT + len(COMPILED_METHODS), np.int64), []
    at = len(directory)
    for method, entry in _DIRECTORY_SLOTS.items():
        directory[entry] = at
        parts += [*programs.get(method, ()), np.zeros(1, np.int64)]
        at = len(directory) + sum(map(len, parts))
    directory[machine.VALUES_AT] = at
    return np.concatenate([directory, *parts]).view(float)


class CompiledPath:
    """A trace and its program. Below, `numbers` are those of the model's `ParameterLayout`."""

    def __init__(self, trace: Trace, call: Call, fault_number: Callable[[str], int]) -> None:
        self._trace, self._method = trace, call.method
        self._rows_in = sum(map(len, call.clouds))
        self._drawn = drawn_nodes(trace)
        self.program = lower(trace.graph, trace.outputs, self._rows_in, fault_number)
        self._code = assemble({self._method: [self.program]})

    def run(self, call: Call, floats: Floats, key: Key, columns: range) -> tuple[int, Floats]:
        """Return the machine's status, and the method's results for these particles."""
        return _run(self._code, call.width, call, floats, key, columns)

    def check(
        self, call: Call, floats: Floats, key: Key, compiled: Floats, in_python: PythonCaller
    ) -> None:
        """Raise Disagreement unless Python, with the same draws, gives what `run` gave."""
        drawn = self._draws(call, floats, key, range(call.count))
        try:
            self._compare(call, compiled, drawn, None, in_python)
        except Disagreement:
            allowance = _SAFETY_FACTOR * self._rounding_error(
                call, floats, key, np.vstack([compiled, drawn])
            )
            # A particle that rounding moves in or out of a mask changes the number of draws.
            masks = [call.width + self._drawn.index(node) for node in mask_nodes(self._trace)]
            kept = np.flatnonzero(~allowance[masks].any(axis=0))
            if len(kept):
                given = compiled[:, kept], drawn[:, kept], allowance[:, kept]
                self._compare(call.of_particles(kept), *given, in_python)

    def fails_in_python(
        self, call: Call, floats: Floats, key: Key, columns: range, in_python: PythonCaller
    ) -> bool:
        """Return whether Python fails too, on the particles and draws that the program did."""
        drawn = dict(zip(self._drawn, self._draws(call, floats, key, columns), strict=True))
        try:
            in_python(call.of_particles(np.array(columns)), ReplayUntilFault(self._trace, drawn))
        except FilterError:
            return True
        except Disagreement:
            pass
        return False

    def _compare(
        self,
        call: Call,
        compiled: Floats,
        drawn: Floats,
        allowance: Floats | None,
        in_python: PythonCaller,
    ) -> None:
        values = dict(zip(self._drawn, drawn, strict=True))
        if allowance is None:
            replay = ReplayGenerator(self._trace, values)
        else:
            allowed = dict(zip(self._drawn, allowance[call.width :], strict=True))
            replay, allowance = (
                ReplayGenerator(self._trace, values, allowed),
                allowance[: call.width],
            )
        python = in_python(call, replay).reshape(compiled.shape)
        if COMPILED_METHODS[self._method].returns is Returns.LOG_DENSITIES:
            compare(
                compiled, without_underflow(compiled, python), "a result", _DENSITY_NOISE, allowance
            )
        else:
            compare(compiled, python, "a result", cancellation_noise(call.clouds), allowance)

    def _draws(self, call: Call, floats: Floats, key: Key, columns: range) -> Floats:
        """Return the program's draws, with their parameters and masks. NaN is one not reached."""
        if not self._drawn:
            return np.empty((0, len(columns)))
        return _run(self._code_for_draws, len(self._drawn), call, floats, key, columns)[1]

    @cached_property
    def _code_for_draws(self) -> Floats:
        return self._code_of(self._trace.graph, self._drawn)

    def _code_of(self, graph: Graph, nodes: list[int]) -> Floats:
        """Return the code that computes these nodes, and tests nothing that they do not need."""
        graph = copy.copy(graph)
        graph.faults, graph.guards = {}, {}
        return assemble({self._method: [lower(graph, nodes, self._rows_in, lambda text: 0)]})

    def _rounding_error(self, call: Call, floats: Floats, key: Key, exact: Floats) -> Floats:
        """Return how far rounding can move `exact`, which holds the results and then the draws."""
        nodes = [*self._trace.outputs, *self._drawn]
        graph, nodes, trials = perturbed(self._trace.graph, nodes, len(floats))
        code, largest = self._code_of(graph, nodes), np.zeros(exact.shape)
        for factors in trials:
            given = np.concatenate([floats, factors])
            moved = _run(code, len(nodes), call, given, key, range(call.count))[1]
            same = (moved == exact) | (np.isnan(moved) & np.isnan(exact))
            distance = np.nan_to_num(np.abs(moved - exact), nan=np.inf, posinf=np.inf)
            largest = np.maximum(largest, np.where(same, 0, distance))
        return largest


def _run(
    code: Floats, rows: int, call: Call, floats: Floats, key: Key, columns: range
) -> tuple[int, Floats]:
    out = np.full((rows, call.count), np.nan)
    status = execute(columns.start, columns.stop, np.concatenate([code, floats]), call, key, out)
    return status, out[:, columns.start : columns.stop]
