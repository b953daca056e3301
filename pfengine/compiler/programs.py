"""A model's programs: one for each path that a method has been seen to take, each checked."""

import threading
import warnings
from collections.abc import Callable
from traceback import walk_tb
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.arrays import PARTICLES
from pfengine.compiler.checking import Disagreement, Replay, compare, drawn_nodes, noise_of
from pfengine.compiler.graph import Untraceable
from pfengine.compiler.lowering import lower
from pfengine.compiler.refusal import Refusal
from pfengine.compiler.survey import Survey
from pfengine.compiler.tracing import DENSITY, METHODS, Call, Trace, trace
from pfengine.compiler.watch import Watch
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError, FilterWarning, InputError
from pfengine.kernels import machine
from pfengine.kernels.random import Key
from pfengine.models.blame import USER_FAULTS, explain, place
from pfengine.models.user import PlainModel

__all__ = ["Programs", "Refusal", "execute"]

_MOST_PATHS = 64  # of one method; the oldest then makes room
_FEWEST_CHECKED = 67  # particles
_ENTRIES = {method: machine.MOVE_AT + k for k, method in enumerate(METHODS)}
_EVERYONE = np.empty(0, np.int32)


def execute(start: int, stop: int, image: Floats, call: Call, key: Key, out: Floats) -> int:
    first, second = (*call.clouds, out[:0], out[:0])[:2]
    given = call.t, key, call.inputs, call.y, first, _EVERYONE, second, out
    return int(machine.execute(start, stop, image, _ENTRIES[call.method], *given))


def _code(programs: dict[str, list[np.ndarray]]) -> np.ndarray:
    """An image, short of the model's numbers at its end."""
    directory, parts = np.zeros(machine.MOVE_AT + len(METHODS), np.int64), []
    at = len(directory)
    for method, entry in _ENTRIES.items():
        directory[entry] = at
        parts += [*programs.get(method, ()), np.zeros(1, np.int64)]
        at = len(directory) + sum(map(len, parts))
    directory[machine.VALUES_AT] = at
    return np.concatenate([directory, *parts]).view(float)


class Programs:
    """Shared by all models of one form, whatever their floats."""

    def __init__(self, form: list[Any], attributes: dict[str, Any]) -> None:
        self.form, self.watch = form, Watch()
        self.attributes = attributes  # what `PlainModel` found out about such a model
        self.faults = [""]  # by the number that the machine returns
        self.thresholds: set[tuple[tuple[int, int], float]] = set()
        self.cost = 1
        self._programs: dict[str, list[np.ndarray]] = {}
        self.code = _code(self._programs)
        self._lock, self._warned = threading.RLock(), False

    def fault(self, call: Call, number: int) -> FilterError:
        return FilterError(f"{call.method} failed at t = {call.t}: {self.faults[number]}")

    def learn(
        self, model: PlainModel, call: Call, survey: Survey, in_python: Callable[..., Floats]
    ) -> None:
        """Add the program for this call. `in_python(call, stream)` makes it in the plain way."""
        count = max(call.count, _FEWEST_CHECKED)
        count += count == PARTICLES  # unlike the trace's, so that a use of it shows
        columns = np.arange(count) % call.count
        call = call._replace(count=count, clouds=tuple(c.take(columns, 1) for c in call.clouds))
        with self._lock, np.errstate(all="ignore"):
            try:
                found = trace(model, call, survey, self.watch)
                self._demand_no_change(model, survey)
                program = self._checked(found, call, survey, in_python)
                self._demand_no_change(model, survey)
            except (Untraceable, Disagreement, *USER_FAULTS) as error:
                in_python(call, Stream(0, DIAGNOSE, 0))  # a fault of the model's own comes first
                if isinstance(error, _Fault):
                    raise self.fault(call, error.args[0]) from None
                raise _refusal(model, call, error) from error
            self._keep(call.method, program, found)

    def _demand_no_change(self, model: PlainModel, survey: Survey) -> None:
        same = survey.matches(Survey(model.source))
        if changed := self.watch.changed() or (None if same else "the model"):
            raise Untraceable(
                f"Something in {changed} changed during the run, but a compiled method has no "
                "memory. Set it in __init__, or make it a component of the state."
            )

    def _checked(
        self, found: Trace, call: Call, survey: Survey, in_python: Callable[..., Floats]
    ) -> np.ndarray:
        def run(outputs: list[int]) -> tuple[np.ndarray, Floats]:
            program = lower(found.graph, outputs, sum(map(len, call.clouds)), self._fault_number)
            image = np.concatenate([_code({call.method: [program]}), survey.numbers])
            out = np.empty((len(outputs), call.count))
            status = execute(0, call.count, image, call, Stream(0, DIAGNOSE, 0).key(), out)
            if status == machine.UNTRACED:
                raise Disagreement("its own path was not taken")
            if status:
                raise _Fault(status)
            return program, out

        program, compiled = run(found.outputs)
        nodes = drawn_nodes(found)
        replay = Replay(found, dict(zip(nodes, run(nodes)[1] if nodes else (), strict=True)))
        is_density = METHODS[call.method][1] == DENSITY
        python = in_python(call, replay).reshape(compiled.shape)
        compare(compiled, python, "a result", 1e-6 if is_density else noise_of(call.clouds))
        return program

    def _fault_number(self, text: str) -> int:
        if text not in self.faults:
            self.faults.append(text)
        return self.faults.index(text)

    def _keep(self, method: str, program: np.ndarray, found: Trace) -> None:
        programs = self._programs.setdefault(method, [])
        if len(programs) == _MOST_PATHS:
            del programs[0]
            if not self._warned:
                self._warned = True
                line = list(found.graph.guards.values())[-1]
                text = f"{method} is traced again and again, which is slow: it needs plain values"
                warnings.warn(f"{text}{line}.", FilterWarning, stacklevel=1)
        programs.append(program)
        self.code = _code(self._programs)
        self.thresholds |= found.graph.thresholds()
        if method == "sample_transition":
            self.cost = max(self.cost, sum(draw.values.cells[:1].size for draw in found.draws))


class _Fault(Exception):
    """The program failed, for the reason that has this number."""


def _refusal(model: PlainModel, call: Call, error: BaseException) -> Refusal:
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
