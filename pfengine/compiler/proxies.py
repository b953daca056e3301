"""Proxies for everything that a model's method reads: attributes, globals and libraries.

The user's objects are not changed. Each function is copied, and the copy's globals return a proxy
for whatever it reads. `np.zeros` then returns a tracer, and `math.exp` accepts one.
"""

import builtins
import sys
from collections.abc import Callable
from enum import Enum, EnumType
from functools import cached_property, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from pfengine.compiler.arrays import (
    Float32Table,
    ModelArray,
    Tracer,
    as_python_number,
    as_tracer,
    call_library,
    call_masked,
    holds_tracers,
    widened,
)
from pfengine.compiler.counts import TRACE_PARTICLES, ParticleCount
from pfengine.compiler.dependencies import Dependencies
from pfengine.compiler.graph import Untraceable, tracing
from pfengine.compiler.layout import (
    ParameterLayout,
    Path,
    closure_and_defaults,
    frozen_parts,
    is_library,
    is_traced_object,
)
from pfengine.compiler.rules import distributions
from pfengine.compiler.rules.interpolation import Interpolator, formula_of
from pfengine.compiler.rules.python_numbers import BUILTINS, MATH, IndexableList
from pfengine.kernels.machine import VALUES


def call_formula(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call `function`, a traceable version of an `rng` or SciPy function, and return its result.

    List and array arguments, other than a draw's size, are first converted to tracers (symbolic
    arrays). So is an array result. A frozen distribution is returned in a proxy that does the same.
    """

    def array(value: Any) -> Any:
        if not isinstance(value, list | tuple | range | np.ndarray):
            return widened(value)
        is_size = any(
            isinstance(length, int | ParticleCount) and length == TRACE_PARTICLES
            for length in value
        )
        return value if is_size and not isinstance(value, range) else as_tracer(value)

    def run(*arguments: Any, **keywords: Any) -> Any:
        return function(*map(array, arguments), **{k: array(v) for k, v in keywords.items()})

    result = call_masked(run, *arguments, **keywords)
    if isinstance(result, np.ndarray):
        return as_tracer(result)
    return (
        _DistributionProxy(result) if type(result).__module__ == distributions.__name__ else result
    )


class _DistributionProxy:
    """What traced code sees in place of a `scipy.stats` distribution or a SciPy function.

    Calls of it, and of its methods, go to an equivalent formula that accepts symbolic arrays.
    """

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return call_formula(self._inner, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return partial(call_formula, getattr(self._inner, name))


class _LibraryProxy:
    """What traced code sees in place of a library's function or callable object.

    Calls of it, and of its methods, accept symbolic arrays: the operation is recorded in the graph,
    or is evaluated if all particles share the arguments. An `rvs` method raises Untraceable.
    """

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(getattr(self._inner, "__self__", self._inner), np.ufunc):
            # NumPy would turn a list of tracers into an array of concrete values.
            arguments = tuple(_as_ufunc_operand(a) if holds_tracers(a) else a for a in arguments)
            if "out" in keywords or any(isinstance(argument, Tracer) for argument in arguments):
                return self._inner(*arguments, **keywords)
        return call_library(self._inner, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "rvs":
            raise Untraceable(
                "This SciPy distribution has no compiled rvs. Build it from rng's draws."
            )
        found = getattr(self._inner, name)
        return _LibraryProxy(found) if callable(found) else found


def _as_ufunc_operand(value: Any) -> Tracer:
    """Return `value` as a symbolic array with NumPy's arithmetic, where 1 / 0 does not raise."""
    value = as_tracer(value)
    return Tracer(value.ids, value.dtype) if value.is_python_number else value


class _StackingProxy:
    """Replaces `np.r_` or `np.c_` while tracing, and joins the indexed items as tracers."""

    def __init__(self, join: Callable[..., Any]) -> None:
        self._join = join

    def __getitem__(self, parts: Any) -> Any:
        return self._join(
            [as_tracer(part) for part in (parts if type(parts) is tuple else [parts])]
        )


def _refuse_drawing(*arguments: Any, **keywords: Any) -> NoReturn:
    raise Untraceable("It draws random numbers from elsewhere. Draw from the rng argument.")


class _GlobalsProxy(dict[str, Any]):
    """The globals dict of a function being traced, which gives a traceable stand-in for each name.

    Each name that is read is recorded as a dependency, so that editing it forces a new trace.
    """

    def __init__(self, real: dict[str, Any], proxies: "ProxyFactory") -> None:
        names = vars(builtins) | BUILTINS
        names |= {"super": proxies.super, "type": proxies.type_of, "__import__": proxies.load}
        super().__init__(__builtins__=names, __name__=real.get("__name__"))
        self._real, self._proxies = real, proxies

    def __missing__(self, name: str) -> Any:
        self._proxies.dependencies.add(self._real, name)
        self[name] = self._proxies.proxy_for(self._real[name])
        return self[name]


class _ObjectProxy:
    """What traced code sees in place of a user's object or class, or of a module.

    Reading an attribute gives its traceable stand-in, such as a symbolic number for a model's
    float. Setting an attribute raises Untraceable.
    """

    def __init__(self, real: Any, path: Path | None, proxies: "ProxyFactory") -> None:
        object.__setattr__(self, "state", (real, path, proxies, {}))

    def __getattribute__(self, name: str) -> Any:
        real, path, proxies, cached = _state(self)
        if name == "__class__":
            return proxies.as_dependency(type(real))
        if name not in cached:
            cached[name] = proxies.attribute(self, real, path, name)
        return cached[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable(
            f"It keeps something in the attribute {name}, but a compiled method has no memory. "
            "Make it a component of the state, or set it in __init__."
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        real, _, proxies, _ = _state(self)
        function = proxies.as_dependency(real) if isinstance(real, type) else self.__call__
        return function(*arguments, **keywords)

    def __getitem__(self, key: Any) -> Any:
        return self.__getitem__(key)  # not a recursion: `__getattribute__` finds the user's method

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, _state(self)[0])


def _state(proxy: _ObjectProxy) -> Any:
    """Return the private fields of `proxy`, the stand-in for an object while tracing.

    They are (the real object, the attribute names and keys that lead to it from the model or None,
    the `ProxyFactory`, the dict of attributes read so far).
    """
    return object.__getattribute__(proxy, "state")


class _SuperProxy:
    """The result of `super()` in a traced method, which binds inherited methods to the proxy."""

    def __init__(self, proxies: "ProxyFactory", kind: type, proxy: _ObjectProxy) -> None:
        object.__setattr__(self, "state", (proxies, kind, proxy))

    def __getattribute__(self, name: str) -> Any:
        proxies, kind, proxy = object.__getattribute__(self, "state")
        bases = type(_state(proxy)[0]).__mro__
        base = next(base for base in bases[bases.index(kind) + 1 :] if name in vars(base))
        proxies.dependencies.add(base, name)
        return proxies.bound(vars(base)[name], proxy)


class ProxyFactory:
    """Makes and caches the stand-ins (proxies) that a traced method sees for what it reads.

    The model's floats, which `layout` locates, become symbolic, so that their values can change
    without a new trace. Globals and class attributes that are read are added to `dependencies`.
    """

    def __init__(self, layout: ParameterLayout, dependencies: Dependencies) -> None:
        self.layout, self.dependencies = layout, dependencies
        self._globals: dict[int, _GlobalsProxy] = {}
        self._cache: dict[tuple[int, bool], tuple[Any, Any]] = {}
        tracing.get().proxy_function = partial(self._proxy_function, path=None)

    def proxy_for(self, value: Any, path: Path | None = None) -> Any:
        """Return what traced code sees in place of `value`: a tracer, a proxy or the value itself.

        `path` is the value's location within the model, or None for a value such as a global.
        """
        graph, offsets = tracing.get(), self.layout.offsets.get(path)  # type: ignore[arg-type]
        offset = offsets[0] if offsets else None
        if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.size:
            if value.dtype.kind == "f" and value.dtype != float:
                return value.view(Float32Table)
            return ModelArray(
                value, graph.table(value) if offset is None else graph.load(VALUES, offset)
            )
        if offset is not None and isinstance(value, float):
            number = Tracer(graph.load(VALUES, offset), np.dtype(float))
            return as_python_number(number) if type(value) is float else number
        if type(value) in (list, tuple, dict) or hasattr(type(value), "_make"):
            keys = value if isinstance(value, dict) else range(len(value))
            parts = [self.proxy_for(value[key], _child_path(path, key)) for key in keys]
            if isinstance(value, dict):
                return dict(zip(keys, parts, strict=True))
            if hasattr(value, "_make"):  # a named tuple's methods run without proxies
                self.as_dependency(type(value))
            return getattr(value, "_make", IndexableList if type(value) is list else tuple)(parts)
        key = _cache_key(value, path)
        if key not in self._cache:
            self._cache[key] = value, (cached := self._proxy_for_object(value, path))
            if cached is value or type(cached) is _LibraryProxy:
                self.dependencies.add_reachable(value)
        cached = self._cache[key][1]
        if cached is value or type(cached) is _LibraryProxy:
            self._guard_floats(path)
        return cached

    def _guard_floats(self, path: Path | None) -> None:
        """Restrict the compiled program to the current floats in one part of the model.

        `path` is the tuple of attribute names and keys that leads to that part. If it is None, do
        nothing. This is needed for an object that traced code uses without a proxy, since its
        floats become constants in the program.
        """
        graph = tracing.get()
        if path is None:
            return
        for part, offsets in self.layout.offsets.items():
            if part[: len(path)] == path:
                for offset in offsets:
                    graph.concretize(graph.load(VALUES, offset))

    def _library_proxy(self, value: Any, path: Path | None) -> _LibraryProxy:
        self._guard_floats(path)
        return _LibraryProxy(value)

    def _proxy_for_object(self, value: Any, path: Path | None) -> Any:
        """Return the stand-in that traced code sees for a function, class, module or other object.

        That is `value` itself if it needs no stand-in. `path` is the tuple of attribute names and
        keys that leads to it from the model, or None if it is outside the model.
        """
        if value is np.r_ or value is np.c_:
            return _StackingProxy(np.hstack if value is np.r_ else np.column_stack)
        if isinstance(value, np.random.Generator | np.random.RandomState):
            _refuse_drawing()
        if (frozen := frozen_parts(value)) and (family := distributions.replacement_for(frozen[0])):
            arguments, keywords = self.proxy_for(frozen[1:], path)
            return _DistributionProxy(family)(*arguments, **keywords)
        if formula := formula_of(value):
            tables = self.proxy_for(formula[1], _child_path(path, 0))
            return Interpolator(formula[0], tables, partial(self._library_proxy, value, path))
        if (formulas := distributions.replacement_for(value)) is not None:
            return _DistributionProxy(formulas)
        if isinstance(value, Enum | EnumType):
            return value
        if isinstance(value, type):
            return value if is_library(value.__module__) else _ObjectProxy(value, None, self)
        if isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
            return self._proxy_function(value, path)
        if isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
            contents = closure_and_defaults(value)[0]
            if states := [part for part in contents if isinstance(part, np.errstate)]:
                place = _child_path(_child_path(path, 0), contents.index(value.__wrapped__))
                return states[0](
                    self.proxy_for(value.__wrapped__, place)
                )  # under @np.errstate(...)
        if isinstance(value, MethodType) and is_traced_object(value.__self__):
            return MethodType(*self.proxy_for((value.__func__, value.__self__), path))
        if isinstance(value, MethodType) and frozen_parts(value.__self__):
            return getattr(self.proxy_for(value.__self__, _child_path(path, 1)), value.__name__)
        if type(value).__module__.startswith("numba") and hasattr(value, "py_func"):
            self._guard_floats(path)
            return self.proxy_for(value.py_func)
        if type(value) is partial:
            function, arguments, keywords = self.proxy_for(
                (value.func, value.args, value.keywords), path
            )
            return partial(function, *arguments, **keywords)
        if isinstance(value, ModuleType) or is_traced_object(value):
            return _ObjectProxy(value, path, self)
        if not callable(value):
            return value
        module = str(getattr(value, "__module__", None) or type(value).__module__)
        if module.startswith("numpy.random") or module == "random":
            return _refuse_drawing
        if module == "math" and value.__name__ in MATH:
            return MATH[value.__name__]
        return value if module in ("functools", "itertools", "_functools") else _LibraryProxy(value)

    def _proxy_function(self, function: FunctionType, path: Path | None) -> FunctionType:
        """Return a copy of a Python function whose globals, closure and defaults are proxies.

        `path` is the function's location within the model, or None if it is outside the model.
        """
        real = function.__globals__
        if id(real) not in self._globals:
            self._globals[id(real)] = _GlobalsProxy(real, self)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, self._globals[id(real)], None, None, cells)
        # Cached first, since a function may be in its own closure.
        self._cache[_cache_key(function, path)] = function, copy
        contents, copy.__defaults__, copy.__kwdefaults__ = self.proxy_for(
            closure_and_defaults(function), path
        )
        for cell, content in zip(cells, contents, strict=True):
            cell.cell_contents = content
        return copy

    def attribute(self, proxy: _ObjectProxy, real: Any, path: Path | None, name: str) -> Any:
        """Return what traced code sees for `real.name`, by Python's rules for attribute look-up.

        `proxy` is the stand-in for the object `real`, and methods are bound to it. `path` is the
        location of `real` within the model, or None if it is outside the model.
        """
        if isinstance(real, ModuleType):
            if not is_library(real.__name__):
                self.dependencies.add(vars(real), name)
            return self.proxy_for(getattr(real, name))
        kind = real if isinstance(real, type) else type(real)
        found = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
        if kind is not real and name in vars(real):
            if not isinstance(found, property | cached_property):
                return self.proxy_for(vars(real)[name], _child_path(path, name))
        elif found is None or (name.startswith("__") and not isinstance(found, FunctionType)):
            if not name.startswith("__"):
                self.dependencies.add(kind, name)  # the class may gain this attribute later
            if hasattr(kind, "__getattr__"):  # `__getattr__` may read anything
                self.dependencies.add_reachable(real)
            value = getattr(real, name)
            self._guard_floats(path)
            return self.proxy_for(value)
        self.dependencies.add(kind, name)
        return self.bound(found, proxy)

    def bound(self, found: Any, proxy: _ObjectProxy) -> Any:
        """Return the proxy for the class attribute `found`, as read through the object `proxy`.

        Methods are bound to the proxy and properties are evaluated, as by Python's descriptors.
        """
        real = _state(proxy)[0]
        if isinstance(found, property | cached_property):
            return self.proxy_for(found.fget if isinstance(found, property) else found.func)(proxy)
        if isinstance(found, staticmethod):
            return self.proxy_for(found.__func__)
        if isinstance(found, classmethod):
            owner = proxy if isinstance(real, type) else self.proxy_for(type(real))
            return MethodType(self.proxy_for(found.__func__), owner)
        if isinstance(found, FunctionType) and not isinstance(real, type):
            return MethodType(self.proxy_for(found), proxy)
        if hasattr(found, "__get__") and not isinstance(real, type):
            raise Untraceable(f"It reads a {type(found).__name__}. Use a method or a property.")
        return self.proxy_for(found)

    def as_dependency(self, kind: type) -> type:
        """Record each global and attribute that the class `kind` may read, and return the class.

        A later edit to any of them then forces the model to be traced again.
        """
        self.dependencies.add_reachable(kind)
        return kind

    def type_of(self, value: Any) -> Any:
        """Return `type(value)` in traced code. A proxy gives a proxy of its object's class."""
        return (
            self.proxy_for(type(_state(value)[0])) if type(value) is _ObjectProxy else type(value)
        )

    def super(self, *arguments: Any) -> Any:
        """Replace the built-in `super` in traced code, so that it works on a proxy."""
        frame = sys._getframe(1)
        first = frame.f_code.co_varnames[0]
        kind, proxy = arguments or (frame.f_locals["__class__"], frame.f_locals[first])
        return _SuperProxy(self, _state(kind)[0], proxy)

    def load(self, *arguments: Any) -> Any:
        """Replace `__import__` in traced code, so that an imported module is a proxy too."""
        return self.proxy_for(builtins.__import__(*arguments))


def _cache_key(value: Any, path: Path | None) -> tuple[int, bool]:
    """Return the proxy cache's key for `value`: its `id()`, and whether it is part of the model.

    `path` is its location within the model, or None. An object that is both a model's attribute and
    a global has two proxies. Its floats are symbolic in the first, and constants in the second.
    """
    return id(value), path is not None and not isinstance(value, type | ModuleType)


def _child_path(path: Path | None, key: Any) -> Path | None:
    return None if path is None else (*path, key)
