"""The compiled program for one path through a method's branches, and its check against Python."""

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

# Calls the user's uncompiled method, with a random stream or a `ReplayGenerator`.
PythonCaller = Callable[[Call, object], Floats]

_DIRECTORY_SLOTS = {method: machine.MOVE_AT + k for k, method in enumerate(COMPILED_METHODS)}
_NO_ANCESTORS = np.empty(0, np.int32)
_DENSITY_NOISE = 1e-6  # an absolute error in a log-density that is too small to affect a weight
_SAFETY_FACTOR = 10  # the error allowed, in units of the largest effect of rounding in a few trials


def execute(start: int, stop: int, executable: Floats, call: Call, key: Key, out: Floats) -> int:
    """Run a compiled method on particles `start` to `stop`, and write their columns of `out`.

    `executable` holds the model's programs and floats, `call` names the method and holds its
    arguments, and `key` seeds its draws. Return 0 on success, `machine.UNTRACED` if the call takes
    a branch that has not been compiled, or else the index of an error message.
    """
    first, second = (*call.clouds, out[:0], out[:0])[:2]
    given = call.t, key, call.inputs, call.y, first, _NO_ANCESTORS, second, out
    return int(machine.execute(start, stop, executable, _DIRECTORY_SLOTS[call.method], *given))


def assemble(programs: Mapping[str, Sequence[np.ndarray]]) -> Floats:
    """Join the programs of all methods into one array of code for `kernels.machine`.

    `programs` maps each method's name to its programs, one per compiled branch. The array starts
    with the offset of each method's code. The caller appends the model's parameter values to it.
    """
    directory, parts = np.zeros(machine.MOVE_AT + len(COMPILED_METHODS), np.int64), []
    at = len(directory)
    for method, entry in _DIRECTORY_SLOTS.items():
        directory[entry] = at
        parts += [*programs.get(method, ()), np.zeros(1, np.int64)]
        at = len(directory) + sum(map(len, parts))
    directory[machine.VALUES_AT] = at
    return np.concatenate([directory, *parts]).view(float)


class CompiledPath:
    """The trace and the compiled program of one path through the `if` branches of a model's method.

    In the methods below, `floats` is the vector of the model's parameter values.
    """

    def __init__(self, trace: Trace, call: Call, fault_number: Callable[[str], int]) -> None:
        self.trace, self._method = trace, call.method
        self._rows_in = sum(map(len, call.clouds))
        self._drawn = drawn_nodes(trace)
        self.program = lower(trace.graph, trace.outputs, self._rows_in, fault_number)
        self._code = assemble({self._method: [self.program]})

    def run(self, call: Call, floats: Floats, key: Key, columns: range) -> tuple[int, Floats]:
        """Run this program on the particles `columns` of `call`, and return (status, results).

        `floats` are the model's parameter values, and `key` seeds the draws. The status is 0 on
        success, `machine.UNTRACED` if the call takes another branch, or else an error's number.
        """
        return _run(self._code, call.width, call, floats, key, columns)

    def check(
        self, call: Call, floats: Floats, key: Key, compiled: Floats, in_python: PythonCaller
    ) -> None:
        """Raise Disagreement unless the Python method reproduces the results `compiled`.

        The program gave them for `call`, with the parameter values `floats` and the random key
        `key`. `in_python(call, rng)` runs the Python method, which gets the random numbers that the
        program drew. Differences that rounding error can explain are allowed.
        """
        drawn = self._draws(call, floats, key, range(call.count))
        try:
            self._compare(call, compiled, drawn, None, in_python)
        except Disagreement:
            allowance = _SAFETY_FACTOR * self._rounding_error(
                call, floats, key, np.vstack([compiled, drawn])
            )
            # A particle that rounding moves in or out of a mask changes the number of draws.
            masks = [call.width + self._drawn.index(node) for node in mask_nodes(self.trace)]
            kept = np.flatnonzero(~allowance[masks].any(axis=0))
            if len(kept):
                given = compiled[:, kept], drawn[:, kept], allowance[:, kept]
                self._compare(call.of_particles(kept), *given, in_python)

    def fails_in_python(
        self, call: Call, floats: Floats, key: Key, columns: range, in_python: PythonCaller
    ) -> bool:
        """Return whether the Python method also raises on the particles where its program failed.

        The program failed on the particles `columns` of `call`, with the parameter values `floats`
        and the random key `key`. `in_python(call, rng)` runs the Python method on the same draws.
        """
        drawn = dict(zip(self._drawn, self._draws(call, floats, key, columns), strict=True))
        try:
            in_python(call.of_particles(np.array(columns)), ReplayUntilFault(self.trace, drawn))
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
        """Raise Disagreement unless the Python method, given the draws `drawn`, returns `compiled`.

        `in_python(call, rng)` runs the Python method. `allowance`, if given, is an extra absolute
        tolerance for each element: the rows for `compiled`, followed by those for `drawn`.
        """
        values = dict(zip(self._drawn, drawn, strict=True))
        if allowance is None:
            replay = ReplayGenerator(self.trace, values)
        else:
            allowed = dict(zip(self._drawn, allowance[call.width :], strict=True))
            replay, allowance = (
                ReplayGenerator(self.trace, values, allowed),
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
        """Return the random numbers that this program draws for the particles `columns` of `call`.

        `floats` are the model's parameter values, and `key` seeds the draws. The result has a
        column per particle, and a row for each drawn value, distribution parameter and particle
        mask, in the order of `drawn_nodes`. NaN marks a draw that the program did not reach.
        """
        if not self._drawn:
            return np.empty((0, len(columns)))
        return _run(self._code_for_draws, len(self._drawn), call, floats, key, columns)[1]

    @cached_property
    def _code_for_draws(self) -> Floats:
        return self._code_of(self.trace.graph, self._drawn)

    def _code_of(self, graph: Graph, nodes: list[int]) -> Floats:
        """Return code for `kernels.machine` that computes and outputs the graph nodes `nodes`.

        The code reports no errors, and does not test the graph's branch conditions.
        """
        graph = copy.copy(graph)
        graph.faults, graph.guards = {}, {}
        return assemble({self._method: [lower(graph, nodes, self._rows_in, lambda text: 0)]})

    def _rounding_error(self, call: Call, floats: Floats, key: Key, exact: Floats) -> Floats:
        """Return an estimate of the absolute rounding error in each element of `exact`.

        `exact` holds the program's results and then its draws, for `call`, the parameter values
        `floats` and the random key `key`. The estimate is the largest change over a few reruns in
        which the last bits of each inexact operation are perturbed.
        """
        nodes = [*self.trace.outputs, *self._drawn]
        graph, nodes, trials = perturbed(self.trace.graph, nodes, len(floats))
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
    """Run compiled `code` on the particles `columns` of `call`, and return (status, outputs).

    `floats` are the model's parameter values, and `key` seeds the draws. The outputs have `rows`
    rows and a column per particle. The status is 0 on success, `machine.UNTRACED` if the call takes
    a branch that `code` lacks, or else an error's number.
    """
    out = np.full((rows, call.count), np.nan)
    status = execute(columns.start, columns.stop, np.concatenate([code, floats]), call, key, out)
    return status, out[:, columns.start : columns.stop]
