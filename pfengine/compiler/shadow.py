"""The user's own code, run among stand-ins for its numbers, arrays and libraries.

Nothing of the user's is changed: each function is copied, with globals that make a stand-in for
whatever it reads. `np.zeros` then gives a traced array, and `math.exp` takes an unknown.
"""

import builtins
import sys
from collections.abc import Callable
from enum import Enum, EnumType
from functools import cached_property, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from pfengine.compiler import distributions
from pfengine.compiler.arrays import (
    Float32Table,
    OwnArray,
    Traced,
    call,
    call_library,
    holds_unknowns,
    lift,
    plain,
    widened,
)
from pfengine.compiler.counts import PARTICLES, Count
from pfengine.compiler.graph import Untraceable, tracing
from pfengine.compiler.interpolation import Interpolator, formula_of
from pfengine.compiler.numbers import BUILTINS, MATH, Listed
from pfengine.compiler.survey import (
    Path,
    Survey,
    frozen_parts,
    is_followed,
    is_library,
    settings_of,
)
from pfengine.compiler.watch import Watch
from pfengine.kernels.machine import VALUES


def call_formula(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call one of `generator`'s or `distributions`' formulas, which want arrays and not lists."""

    def array(value: Any) -> Any:
        if not isinstance(value, list | tuple | range | np.ndarray):
            return widened(value)
        is_size = any(isinstance(length, int | Count) and length == PARTICLES for length in value)
        return value if is_size and not isinstance(value, range) else lift(value)

    def run(*arguments: Any, **keywords: Any) -> Any:
        return function(*map(array, arguments), **{k: array(v) for k, v in keywords.items()})

    result = call(run, *arguments, **keywords)
    if isinstance(result, np.ndarray):
        return lift(result)
    return _Formulas(result) if type(result).__module__ == distributions.__name__ else result


class _Formulas:
    """A distribution's stand-in, called through `call_formula`."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return call_formula(self._inner, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return partial(call_formula, getattr(self._inner, name))


class _Library:
    """A library's function or object. What it cannot trace, it is given as plain values."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(getattr(self._inner, "__self__", self._inner), np.ufunc):
            # NumPy would turn a list of traced arrays into an array of plain values.
            arguments = tuple(_in_numpy(a) if holds_unknowns(a) else a for a in arguments)
            if "out" in keywords or any(isinstance(argument, Traced) for argument in arguments):
                return self._inner(*arguments, **keywords)
        return call_library(self._inner, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "rvs":
            raise Untraceable("This law of SciPy's has no compiled draw. Make it from rng's draws.")
        found = getattr(self._inner, name)
        return _Library(found) if callable(found) else found


def _in_numpy(value: Any) -> Traced:
    """Return an argument as a ufunc takes it: np.divide(1.0, 0.0) does not raise as 1 / 0 does."""
    value = lift(value)
    return Traced(value.cells, value.dtype) if value.plain else value


class _Stacker:
    """np.r_ and np.c_."""

    def __init__(self, join: Callable[..., Any]) -> None:
        self._join = join

    def __getitem__(self, parts: Any) -> Any:
        return self._join([lift(part) for part in (parts if type(parts) is tuple else [parts])])


def _refuse_drawing(*arguments: Any, **keywords: Any) -> NoReturn:
    raise Untraceable("It draws random numbers from elsewhere. Draw from the rng argument.")


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any], shadows: "Shadows") -> None:
        names = vars(builtins) | BUILTINS
        names |= {"super": shadows.super, "type": shadows.type_of, "__import__": shadows.load}
        super().__init__(__builtins__=names, __name__=real.get("__name__"))
        self._real, self._shadows = real, shadows

    def __missing__(self, name: str) -> Any:
        self._shadows.watch.add(self._real, name)
        self[name] = self._shadows.of(self._real[name])
        return self[name]


class _Object:
    """One of the user's objects, classes or modules, or a library's module."""

    def __init__(self, real: Any, path: Path | None, shadows: "Shadows") -> None:
        object.__setattr__(self, "state", (real, path, shadows, {}))

    def __getattribute__(self, name: str) -> Any:
        real, path, shadows, made = _state(self)
        if name == "__class__":
            return shadows.watched(type(real))
        if name not in made:
            made[name] = shadows.attribute(self, real, path, name)
        return made[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable(
            f"It keeps something in the attribute {name}, but a compiled method has no memory. "
            "Make it a component of the state, or set it in __init__."
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        real, _, shadows, _ = _state(self)
        function = shadows.watched(real) if isinstance(real, type) else self.__call__
        return function(*arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        return self.__getitem__(key)  # the user's, since attributes are looked up in `real`

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, _state(self)[0])


def _state(shadow: _Object) -> Any:
    return object.__getattribute__(shadow, "state")


class _Super:
    def __init__(self, shadows: "Shadows", kind: type, shadow: _Object) -> None:
        object.__setattr__(self, "state", (shadows, kind, shadow))

    def __getattribute__(self, name: str) -> Any:
        shadows, kind, shadow = object.__getattribute__(self, "state")
        bases = type(_state(shadow)[0]).__mro__
        base = next(base for base in bases[bases.index(kind) + 1 :] if name in vars(base))
        shadows.watch.add(base, name)
        return shadows.bound(vars(base)[name], shadow)


class Shadows:
    """Makes the stand-ins of one trace. The floats in `survey` stay unknowns."""

    def __init__(self, survey: Survey, watch: Watch) -> None:
        self.survey, self.watch = survey, watch
        self._globals: dict[int, _Globals] = {}
        self._made: dict[tuple[int, bool], tuple[Any, Any]] = {}
        tracing.get().follow = partial(self._function, path=None)

    def of(self, value: Any, path: Path | None = None) -> Any:
        """`path` says where in the model the value is, if it is the model's own."""
        graph, offsets = tracing.get(), self.survey.offsets.get(path)  # type: ignore[arg-type]
        offset = offsets[0] if offsets else None
        if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.size:
            if value.dtype.kind == "f" and value.dtype != float:
                return value.view(Float32Table)
            return OwnArray(
                value, graph.table(value) if offset is None else graph.at(VALUES, offset)
            )
        if offset is not None and isinstance(value, float):
            number = Traced(graph.at(VALUES, offset), np.dtype(float))
            return plain(number) if type(value) is float else number
        if type(value) in (list, tuple, dict) or hasattr(type(value), "_make"):
            keys = value if isinstance(value, dict) else range(len(value))
            parts = [self.of(value[key], _within(path, key)) for key in keys]
            if isinstance(value, dict):
                return dict(zip(keys, parts, strict=True))
            if hasattr(value, "_make"):  # a named tuple's own methods are not followed
                self.watched(type(value))
            return getattr(value, "_make", Listed if type(value) is list else tuple)(parts)
        key = _key(value, path)
        if key not in self._made:
            self._made[key] = value, (made := self._code(value, path))
            if made is value or type(made) is _Library:
                self.watch.add_reachable(value)
        made = self._made[key][1]
        if made is value or type(made) is _Library:
            self._fix(path)
        return made

    def _fix(self, path: Path | None) -> None:
        """Guard the floats in a part of the model that the trace is given as it is."""
        graph = tracing.get()
        for part, offsets in self.survey.offsets.items() if path is not None else ():
            for offset in offsets if part[: len(path or ())] == path else ():
                graph.force(graph.at(VALUES, offset))

    def _as_it_is(self, value: Any, path: Path | None) -> _Library:
        self._fix(path)
        return _Library(value)

    def _code(self, value: Any, path: Path | None) -> Any:
        """The stand-in for what is not data."""
        if value is np.r_ or value is np.c_:
            return _Stacker(np.hstack if value is np.r_ else np.column_stack)
        if isinstance(value, np.random.Generator | np.random.RandomState):
            _refuse_drawing()
        if (frozen := frozen_parts(value)) and (family := distributions.stand_in(frozen[0])):
            arguments, keywords = self.of(frozen[1:], path)
            return _Formulas(family)(*arguments, **keywords)
        if formula := formula_of(value):
            tables = self.of(formula[1], _within(path, 0))
            return Interpolator(formula[0], tables, partial(self._as_it_is, value, path))
        if (formulas := distributions.stand_in(value)) is not None:
            return _Formulas(formulas)
        if isinstance(value, Enum | EnumType):
            return value
        if isinstance(value, type):
            return value if is_library(value.__module__) else _Object(value, None, self)
        if isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
            return self._function(value, path)
        if isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
            contents = settings_of(value)[0]
            if states := [part for part in contents if isinstance(part, np.errstate)]:
                place = _within(_within(path, 0), contents.index(value.__wrapped__))
                return states[0](self.of(value.__wrapped__, place))  # under @np.errstate(...)
        if isinstance(value, MethodType) and is_followed(value.__self__):
            return MethodType(*self.of((value.__func__, value.__self__), path))
        if isinstance(value, MethodType) and frozen_parts(value.__self__):
            return getattr(self.of(value.__self__, _within(path, 1)), value.__name__)
        if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
            self._fix(path)
            return self.of(value.py_func)
        if type(value) is partial:
            function, arguments, keywords = self.of((value.func, value.args, value.keywords), path)
            return partial(function, *arguments, **keywords)
        if isinstance(value, ModuleType) or is_followed(value):
            return _Object(value, path, self)
        if not callable(value):
            return value
        module = str(getattr(value, "__module__", None) or type(value).__module__)
        if module.startswith("numpy.random") or module == "random":
            return _refuse_drawing
        if module == "math" and value.__name__ in MATH:
            return MATH[value.__name__]
        return value if module in ("functools", "itertools", "_functools") else _Library(value)

    def _function(self, function: FunctionType, path: Path | None) -> FunctionType:
        real = function.__globals__
        if id(real) not in self._globals:
            self._globals[id(real)] = _Globals(real, self)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, self._globals[id(real)], None, None, cells)
        self._made[_key(function, path)] = function, copy  # it may be in its own closure
        contents, copy.__defaults__, copy.__kwdefaults__ = self.of(settings_of(function), path)
        for cell, content in zip(cells, contents, strict=True):
            cell.cell_contents = content
        return copy

    def attribute(self, shadow: _Object, real: Any, path: Path | None, name: str) -> Any:
        if isinstance(real, ModuleType):
            if not is_library(real.__name__):
                self.watch.add(vars(real), name)
            return self.of(getattr(real, name))
        kind = real if isinstance(real, type) else type(real)
        found = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
        if kind is not real and name in vars(real):
            if not isinstance(found, property | cached_property):
                return self.of(vars(real)[name], _within(path, name))
        elif found is None or (name.startswith("__") and not isinstance(found, FunctionType)):
            if not name.startswith("__"):
                self.watch.add(kind, name)  # the class may gain it
            if hasattr(kind, "__getattr__"):  # which may read anything
                self.watch.add_reachable(real)
            value = getattr(real, name)
            self._fix(path)
            return self.of(value)
        self.watch.add(kind, name)
        return self.bound(found, shadow)

    def bound(self, found: Any, shadow: _Object) -> Any:
        """What a class's attribute gives when it is read from an instance, or from the class."""
        real = _state(shadow)[0]
        if isinstance(found, property | cached_property):
            return self.of(found.fget if isinstance(found, property) else found.func)(shadow)
        if isinstance(found, staticmethod):
            return self.of(found.__func__)
        if isinstance(found, classmethod):
            owner = shadow if isinstance(real, type) else self.of(type(real))
            return MethodType(self.of(found.__func__), owner)
        if isinstance(found, FunctionType) and not isinstance(real, type):
            return MethodType(self.of(found), shadow)
        if hasattr(found, "__get__") and not isinstance(real, type):
            raise Untraceable(f"It reads a {type(found).__name__}. Use a method or a property.")
        return self.of(found)

    def watched(self, kind: type) -> type:
        """A class that the trace is given as it is, so that all it may read must be watched."""
        self.watch.add_reachable(kind)
        return kind

    def type_of(self, value: Any) -> Any:
        return self.of(type(_state(value)[0])) if type(value) is _Object else type(value)

    def super(self, *arguments: Any) -> Any:
        frame = sys._getframe(1)
        first = frame.f_code.co_varnames[0]
        kind, shadow = arguments or (frame.f_locals["__class__"], frame.f_locals[first])
        return _Super(self, _state(kind)[0], shadow)

    def load(self, *arguments: Any) -> Any:
        return self.of(builtins.__import__(*arguments))


def _key(value: Any, path: Path | None) -> tuple[int, bool]:
    """Return the key of a value's stand-in.

    An object that is both the model's own and a global has two: its floats are unknowns in the
    first, and constants in the second.
    """
    return id(value), path is not None and not isinstance(value, type | ModuleType)


def _within(path: Path | None, key: Any) -> Path | None:
    return None if path is None else (*path, key)
