"""A model's compiled programs: one for each path that a method has taken through its branches."""

import threading
import warnings
from traceback import walk_tb
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.checking import Disagreement
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.dependencies import Dependencies
from pfengine.compiler.graph import Untraceable
from pfengine.compiler.layout import ParameterLayout
from pfengine.compiler.paths import CompiledPath, PythonCaller, assemble
from pfengine.compiler.refusal import Refusal
from pfengine.compiler.schedule import Schedule
from pfengine.compiler.tracing import Call, Trace, trace
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError, FilterWarning, InputError
from pfengine.kernels import machine
from pfengine.kernels.random import Key
from pfengine.models.blame import USER_FAULTS, explain, place
from pfengine.models.user import ModelDescription, PlainModel

__all__ = ["Programs", "Refusal"]

_MAX_PATHS = 64  # programs kept for one method; beyond this the oldest is dropped
_MIN_CHECKED_PARTICLES = 67  # a smaller cloud is repeated, so that it gets more random draws
_SAMPLE_SIZE = 100  # particles that a check takes from a run's cloud, besides the extreme ones


class Programs:
    """The compiled programs of a model's methods, one for each branch that has been taken.

    Models that differ only in their floating-point parameter values share one such object.
    """

    def __init__(self, structure: list[Any], description: ModelDescription) -> None:
        self.structure, self.dependencies = structure, Dependencies()
        self.description = description
        self.faults = [""]  # error messages, indexed by the status that a program returns
        self.thresholds: set[tuple[tuple[int, int], float]] = set()
        self.cost = 1
        self.schedule = Schedule()
        self._paths: dict[str, list[CompiledPath]] = {}
        # The message for each method that failed a check in a run.
        self._refused: dict[str, str] = {}
        self._checks = 0
        self.code = assemble({})
        self._lock, self._warned = threading.RLock(), False

    def compile_path(
        self, model: PlainModel, call: Call, layout: ParameterLayout, in_python: PythonCaller
    ) -> None:
        """Trace the branch that a call takes, compile it, check it against Python and store it.

        `layout` holds the model's floats, and `in_python(call, rng)` runs the uncompiled method.
        Raise Refusal if the branch cannot be compiled or disagrees with Python.
        """
        if call.method in self._refused:
            raise Refusal(self._refused[call.method])
        call, stream = _padded(call), Stream(0, DIAGNOSE, 0)
        key, all_columns = stream.key(), range(call.count)
        with self._lock, np.errstate(all="ignore"):
            try:
                traced = trace(model, call, layout, self.dependencies)
                self._require_unchanged(model, layout)
                path = CompiledPath(traced, call, self._fault_number)
                status, compiled = path.run(call, layout.floats, key, all_columns)
                if status == machine.UNTRACED:
                    raise Disagreement("its own path was not taken")
                if not status:
                    path.check(call, layout.floats, key, compiled, in_python)
                self._require_unchanged(model, layout)
            except (Untraceable, Disagreement, *USER_FAULTS) as error:
                # If the model itself fails, report that instead.
                in_python(call, Stream(0, DIAGNOSE, 0))
                raise _refusal(model, call, error) from error
            if status:
                in_python(call, Stream(0, DIAGNOSE, 0))
                raise self._error([path], call, layout, key, all_columns, in_python)
            self._add_path(call.method, path, traced)

    def check(
        self, model: PlainModel, call: Call, layout: ParameterLayout, in_python: PythonCaller
    ) -> None:
        """Compare a compiled method with Python, on a sample of the call's particles and new draws.

        `layout` holds the model's floats, and `in_python(call, rng)` runs the uncompiled method. If
        the two disagree, raise Refusal. The method is then refused in all later runs too.
        """
        if not len(columns := _sample_columns(call)):
            return
        self._checks += 1
        call, key = _padded(call.of_particles(columns)), Stream(0, DIAGNOSE, self._checks).key()
        path, status, compiled = _matching_path(
            self.paths(call.method), call, layout, key, range(call.count)
        )
        if path is None or status:  # the run itself handles a new branch or an error
            return
        try:
            with np.errstate(all="ignore"):
                path.check(call, layout.floats, key, compiled, in_python)
        except (Disagreement, FilterError) as error:
            if isinstance(error, FilterError) and np.isnan(compiled).any():
                return  # both the compiled and the Python method fail
            refusal = _refusal(model, call, Disagreement(error))
            with self._lock:
                self._refused[call.method] = str(refusal)
                self._paths.pop(call.method, None)
                self._assemble()
            raise refusal from error

    def paths(self, method: str) -> list[CompiledPath]:
        return list(self._paths.get(method, ()))

    def error(
        self, call: Call, layout: ParameterLayout, key: Key, columns: range, in_python: PythonCaller
    ) -> FilterError | Refusal:
        """Return the exception to raise when a compiled method failed on the particles `columns`.

        That is a FilterError if the uncompiled method, run by `in_python`, fails there too, and
        otherwise a Refusal to compile. The failure is reproduced from `call`, the model's floats in
        `layout` and the random key `key`.
        """
        return self._error(self.paths(call.method), call, layout, key, columns, in_python)

    def _error(
        self,
        paths: list[CompiledPath],
        call: Call,
        layout: ParameterLayout,
        key: Key,
        columns: range,
        in_python: PythonCaller,
    ) -> FilterError | Refusal:
        path, status, _ = _matching_path(paths, call, layout, key, columns)
        fault = f"at t = {call.t}: {self.faults[max(status, 0)]}"
        # The machine takes a chunk of particles through the whole program before the next.
        for start in columns[:: machine.CHUNK]:
            chunk = range(start, min(start + machine.CHUNK, columns.stop))
            if path and path.run(call, layout.floats, key, chunk)[0] == status:
                with np.errstate(all="ignore"):
                    if path.fails_in_python(call, layout.floats, key, chunk, in_python):
                        break
                return Refusal(
                    f"{call.method} cannot be compiled, since Python goes on where its compiled "
                    f"form fails, {fault}. Test for that case with if or np.where, in place of "
                    "try and except."
                )
        return FilterError(f"{call.method} failed {fault}")

    def _require_unchanged(self, model: PlainModel, layout: ParameterLayout) -> None:
        """Raise Untraceable if calling a method has changed the model or a global that it reads.

        `layout` is the record of the model's contents from before the call.
        """
        # A library's object may fill a cache when it is first used, which is no fault of the model.
        changed = self.dependencies.changed(in_libraries=False)
        if not changed and not layout.matches(ParameterLayout(model.source), in_libraries=False):
            changed = "the model"
        if changed:
            raise Untraceable(
                f"Something in {changed} changed during the run, but a compiled method has no "
                "memory. Set it in __init__, or make it a component of the state."
            )

    def _fault_number(self, text: str) -> int:
        if text not in self.faults:
            self.faults.append(text)
        return self.faults.index(text)

    def _add_path(self, method: str, path: CompiledPath, traced: Trace) -> None:
        """Store `path`, the program compiled from the trace `traced`, for one branch of `method`.

        If the method already has `_MAX_PATHS` programs, drop the oldest, and warn the first time.
        """
        paths = self._paths.setdefault(method, [])
        if len(paths) == _MAX_PATHS:
            del paths[0]
            if not self._warned:
                self._warned = True
                line = list(traced.graph.guards.values())[-1]
                text = f"{method} is traced again and again, which is slow: it needs plain values"
                warnings.warn(f"{text}{line}.", FilterWarning, stacklevel=1)
        paths.append(path)
        self._assemble()
        self.thresholds |= traced.graph.thresholds()
        if method == "sample_transition":
            self.cost = max(self.cost, sum(draw.values.ids[:1].size for draw in traced.draws))

    def _assemble(self) -> None:
        self.code = assemble({m: [p.program for p in paths] for m, paths in self._paths.items()})


def _matching_path(
    paths: list[CompiledPath], call: Call, layout: ParameterLayout, key: Key, columns: range
) -> tuple[CompiledPath | None, int, Floats]:
    """Return (path, status, results) for the first of `paths` whose branch conditions hold.

    Each compiled path is run on the particles `columns` of `call`, with the model's floats from
    `layout` and the random key `key`. The status is 0 or an error's number. If no path fits, return
    None, `machine.UNTRACED` and an empty array.
    """
    for path in paths:
        status, compiled = path.run(call, layout.floats, key, columns)
        if status != machine.UNTRACED:
            return path, status, compiled
    return None, machine.UNTRACED, np.empty(0)


def _padded(call: Call) -> Call:
    """Return a copy of `call` with its particles repeated to at least `_MIN_CHECKED_PARTICLES`.

    A comparison with Python then sees enough random draws. The count is also made to differ from
    the one used in tracing, to expose a dependence on N.
    """
    count = max(call.count, _MIN_CHECKED_PARTICLES)
    # Differ from the N used for tracing, to expose a dependence on N.
    count += count == TRACE_PARTICLES
    return call.of_particles(np.arange(count) % call.count)


def _sample_columns(call: Call) -> np.ndarray:
    """Return the indices of the particles on which to compare a compiled method with Python.

    These are evenly spaced particles, and those with the least and greatest value of each
    component. Particles that are not finite are left out, since the filter drops them or stops.
    """
    if not call.clouds:
        return np.arange(min(call.count, _SAMPLE_SIZE))
    states = np.vstack(call.clouds)
    finite = np.flatnonzero(np.isfinite(states).all(axis=0))
    if len(finite) <= 2 * _SAMPLE_SIZE:
        return finite
    if len(finite) < call.count:
        states = states[:, finite]
    ends = np.concatenate([states.argmin(axis=1), states.argmax(axis=1)])[: 2 * _SAMPLE_SIZE]
    return finite[np.union1d(ends, np.arange(_SAMPLE_SIZE) * len(finite) // _SAMPLE_SIZE)]


def _refusal(model: PlainModel, call: Call, error: BaseException) -> Refusal:
    """Return a Refusal that tells the user why the method named in `call` cannot be compiled.

    `error` was raised while tracing the method or comparing it with Python. The message gives the
    line of the model at fault, and advice on rewriting it.
    """
    if isinstance(error, Untraceable):
        advice = str(error)
    elif isinstance(error, Disagreement):
        advice = (
            f"It does not agree with its compiled form at t = {call.t}: {error}. Make sure that it "
            "draws from rng alone, treats each particle on its own, and keeps integers below 2**53."
        )
    else:
        advice = f"{type(error).__name__}: {error}. Write it with NumPy's array operations."
    frames = walk_tb(error.__traceback__)
    if any(frame.f_globals.get("__package__") == "pandas.core" for frame, _ in frames):
        advice = "It computes with pandas. Take the numbers out beforehand, with .to_numpy()."
    line = error.line if isinstance(error, Untraceable) else ""
    line = line or explain(InputError("").with_traceback(error.__traceback__))
    code = getattr(getattr(model.source, call.method), "__code__", None)
    if not line and code is not None:
        line = place(code.co_filename, code.co_firstlineno)
    return Refusal(f"{call.method} cannot be compiled{line}. {advice}")
