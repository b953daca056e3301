"""The engine's side of a compiled model: it runs the compiled programs in place of the methods."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.layout import ParameterLayout
from pfengine.compiler.paths import execute
from pfengine.compiler.programs import Programs, Refusal
from pfengine.compiler.tracing import COMPILED_METHODS, Call
from pfengine.kernels import machine
from pfengine.kernels.blocks import BLOCK, spread
from pfengine.kernels.random import Key
from pfengine.models.block_kernels import NO_INPUTS, BlockKernels
from pfengine.models.contract import CLOUDS, METHODS, Method, Returns
from pfengine.models.inputs import Inputs
from pfengine.models.rows import also_taking_rows
from pfengine.models.user import Model, PlainModel

_MAX_STRUCTURES = 16
# The class attributes on which a model's `ModelDescription` depends.
_DESCRIBING_ATTRIBUTES = ("observation_names", "state_names", "input_names", "name", *METHODS)


class Compilation:
    """The cache of compiled programs that a compiled `Model` shares with its copies.

    Calling the object returns the `CompiledModel` that the engine runs.
    """

    def __init__(
        self, in_python: dict[str, str] | None = None, earlier: Self | None = None
    ) -> None:
        self.in_python = in_python or {}  # optional methods that were refused, and why
        self._program_sets: list[tuple[int | None, Programs]] = (
            earlier._program_sets if earlier else []
        )

    def __call__(self, source: Model, observed: int | None, inputs: Inputs | None) -> PlainModel:
        return CompiledModel(source, observed, inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Compilation, (self.in_python,)  # programs hold addresses in this process

    def find(self, structure: list[Any], observed: int | None) -> Programs | None:
        """Return the cached programs for a model, or None if they are missing or out of date.

        `structure` describes all of the model except its floats (see `ParameterLayout`), and
        `observed` is the number of components in an observation.
        """
        for width, programs in self._program_sets:
            if (
                width == observed
                and programs.structure == structure
                and not programs.dependencies.changed()
            ):
                return programs
        return None

    def latest(self) -> Programs:
        """Return the `Programs` (one model version's compiled methods) most recently cached."""
        return self._program_sets[0][1]

    def add(self, programs: Programs, observed: int | None) -> Programs:
        self._program_sets = [(observed, programs), *self._program_sets[: _MAX_STRUCTURES - 1]]
        return programs


class CompiledModel(PlainModel):
    """The filter's interface to a user's model, with compiled programs in place of its methods.

    When a call takes a branch of a method that has no program yet, one is compiled for it.
    """

    def __init__(
        self, source: Model, observed: int | None = None, inputs: Inputs | None = None
    ) -> None:
        self._load(source, observed, inputs)

    def _load(self, source: Model, observed: int | None, inputs: Inputs | None) -> None:
        """Initialise this object from the user's model `source`, reusing cached programs that fit.

        If none fit, an empty set of programs is cached. `observed` is the number of components in
        an observation, if known, and `inputs` gives u and dt for each step.
        """
        layout, compilation = ParameterLayout(source), source._compilation
        programs = compilation.find(layout.structure, observed)
        if programs is None:
            description = PlainModel(source, observed, inputs).description
            layout = ParameterLayout(source)  # the trial calls may have filled a cache
            programs = compilation.find(layout.structure, observed)
            if programs is None:
                programs = compilation.add(Programs(layout.structure, description), observed)
                for name in _DESCRIBING_ATTRIBUTES:
                    programs.dependencies.add(type(source), name)
        super().__init__(source, observed, inputs, programs.description)
        self.programs, self.layout, self.in_python = programs, layout, compilation.in_python
        programs.schedule.begin_run()
        self._cached_executable: tuple[Any, Floats] = None, NO_INPUTS
        self._cached_inputs: tuple[Any, Floats] = None, NO_INPUTS

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledModel, (self.source, self._observed, self.inputs)

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        duplicate.__dict__ = self.__dict__.copy()
        return duplicate

    def refresh(self) -> None:
        if self.programs.dependencies.changed() or not self.layout.matches(
            ParameterLayout(self.source)
        ):
            self._load(self.source, self._observed, self.inputs)

    @property
    def cost(self) -> int:
        return super().cost + 10 * self.programs.cost

    def block_kernels(self) -> BlockKernels | None:
        """Return the Numba functions, and their data, that propagate and weight without Python.

        Return None if a periodic comparison of the compiled methods with Python is due, or if the
        model needs inputs and has none. The filter then calls the model's methods one by one.
        """
        schedule, table = self.programs.schedule, None
        if (most_steps := schedule.unchecked_steps()) <= 0:
            return None
        if self.driven:
            if (inputs := self.inputs) is None:
                return None
            if self._cached_inputs[0] is not inputs or len(self._cached_inputs[1]) != len(inputs):
                self._cached_inputs = inputs, np.column_stack([inputs.dt, inputs.u])
            table = self._cached_inputs[1]
        executable, cost = self._executable(), self.programs.cost
        return BlockKernels(
            machine.move, machine.weigh, executable, table, cost, most_steps, schedule.count_steps
        )

    def _executable(self) -> Floats:
        """Return one array of all compiled programs, followed by the model's parameter values.

        This is the form that the interpreter in `kernels.machine` runs. It is cached until the
        programs change.
        """
        code, executable = self._cached_executable
        if code is not self.programs.code:
            code = self.programs.code
            executable = np.concatenate([code, self.layout.floats])
            self._cached_executable = code, executable
        return executable

    def call_of(self, method: str, arguments: tuple[Any, ...]) -> Call:
        """Return a `Call` that packs the named method's positional `arguments` for compiled code.

        The step's inputs u and dt are added if the method reads them. Raise ValueError if the
        particles or the observation have the wrong shape.
        """
        given = dict(zip(METHODS[method].arguments, arguments, strict=True))
        clouds = tuple(_as_kernel_array(given[name]) for name in CLOUDS if name in given)
        t, y = int(given.get("t", 0)), _as_kernel_array(given.get("y", NO_INPUTS))
        inputs = NO_INPUTS
        if self.description.data_arguments.get(method):
            u, dt = self.inputs_at(t)
            inputs = np.concatenate([[dt], u])
        states, observed = len(self.state_names), len(self.observation_names)
        count = clouds[0].shape[1] if clouds else int(given["n"])
        # Compiled programs do not check bounds, so the shapes must be right.
        if any(c.shape != (states, count) for c in clouds) or (
            "y" in given and y.shape != (observed,)
        ):
            raise ValueError(f"{method} was given clouds or an observation of the wrong shape.")
        widths = {Returns.STATES: states, Returns.OBSERVATIONS: observed, Returns.LOG_DENSITIES: 1}
        return Call(method, t, inputs, y, clouds, widths[METHODS[method].returns], count)

    def _in_python(self, call: Call, rng: Any) -> Floats:
        """Return the result of the user's uncompiled method for this call."""
        clouds, given = iter(call.clouds), {"t": call.t, "n": call.count, "y": call.y, "rng": rng}
        method = METHODS[call.method]
        arguments = [next(clouds) if name in CLOUDS else given[name] for name in method.arguments]
        return self.call_in_python(method, *arguments)  # type: ignore[no-any-return]

    def check(self, call: Call) -> None:
        """Raise Refusal if a method's compiled and Python forms disagree on the arguments `call`.

        Only a sample of the particles is compared. If the model has been edited, its programs and
        parameter values are reloaded first.
        """
        self.refresh()  # an edit to the model during a run must not count as a disagreement
        self.programs.check(self, call, self.layout, self._in_python)

    def run(self, call: Call, key: Key) -> Floats:
        """Return a compiled method's results, with a row per component and a column per particle.

        `call` names the method and holds its arguments, and `key` seeds its random draws. If the
        call takes a branch that has not been compiled yet, that is compiled first.
        """
        out, executable, failed = np.empty((call.width, call.count)), self._executable(), []

        def work(start: int, stop: int) -> None:
            if execute(start, stop, executable, call, key, out):
                failed.append(start)

        spread(work, call.count, cost=self.programs.cost)
        if not failed:
            return out
        # Redo the blocks in order, so that what is traced or reported does not depend on threads.
        for start in range(0, call.count, BLOCK):
            stop = min(start + BLOCK, call.count)
            while status := execute(start, stop, self._executable(), call, key, out):
                if status != machine.UNTRACED:
                    columns = range(start, stop)
                    raise self.programs.error(call, self.layout, key, columns, self._in_python)
                block = call.of_particles(np.arange(start, stop))
                self.programs.compile_path(self, block, self.layout, self._in_python)
        return out


def _as_kernel_array(array: Any) -> Floats:
    """Return the array as contiguous, writeable float64, which the kernels require."""
    array = np.ascontiguousarray(array, float)  # np.require takes ten times as long
    return array if array.flags.writeable else array.copy()  # type: ignore[no-any-return]


def _compiled_method(method: Method) -> Callable[..., Floats]:
    """Return a function to install on `CompiledModel` as the model method that `method` describes.

    It runs the compiled program, and compares that with Python when a check is due. An optional
    method that cannot be compiled runs in Python.
    """

    def run(self: CompiledModel, *arguments: Any) -> Floats:
        if method.name not in self.in_python:
            call = self.call_of(method.name, arguments)
            if self.programs.schedule.count_call(method.name):
                self.check(call)  # a failed check stops the run, since earlier steps are in doubt
            try:
                out = self.run(call, arguments[-1].key() if method.is_random else (0, 0, 0))
                return out[0] if method.returns is Returns.LOG_DENSITIES else out
            except Refusal:
                if method.required:
                    raise
        return self.call_in_python(method, *arguments)  # type: ignore[no-any-return]

    return also_taking_rows(method, run)


for _method in COMPILED_METHODS.values():
    setattr(CompiledModel, _method.name, _compiled_method(_method))
