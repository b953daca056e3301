"""Comparing and copying what an attribute holds: arrays, containers and the user's objects."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pfengine.core.bytecode import is_users_module, methods_of, names_used, names_written

_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))
_RANDOM_STATES = (np.random.Generator, np.random.RandomState)
_MAX_DEPTH = 8  # how deeply nested containers are compared; the limit also ends cycles


def attributes_of(value: Any) -> dict[str, Any]:
    """Return {name: value} for an object's `__dict__` and any `__slots__` of the user's classes."""
    slots = {
        name: getattr(value, name)
        for base in type(value).__mro__
        if "__slots__" in vars(base) and is_users_module(base.__module__)
        for name in base.__slots__  # type: ignore[attr-defined]
        if not name.startswith("__") and hasattr(value, name)
    }
    return getattr(value, "__dict__", {}) | slots


def enclosed_by(function: FunctionType) -> dict[str, Any]:
    """Return {name: value} for the variables of a function's closure, skipping unset ones."""
    enclosed = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            enclosed[name] = cell.cell_contents
    return enclosed


def _is_pandas(value: Any) -> bool:
    return type(value).__module__.startswith("pandas") and hasattr(value, "equals")


def _is_users_object(value: Any) -> bool:
    if isinstance(value, type):
        return False
    is_configurable = hasattr(type(value), "_run_time_methods")
    is_own = isinstance(value, SimpleNamespace) or is_users_module(type(value).__module__)
    return is_configurable or is_own


def same_data(a: Any, b: Any, owner: type, *, in_libraries: bool = True, depth: int = 0) -> bool:
    """Return whether two values hold the same numbers, arrays, text and code.

    Containers, functions and the user's objects are compared recursively, and `depth` is the
    nesting so far. Two instances of the model class `owner` count as equal, so references back to
    the model are not followed. Other libraries' objects are compared by their pickled state if
    `in_libraries`, and otherwise only by type.
    """
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, _SCALARS):
        return bool(a == b or (a != a and b != b))
    if isinstance(a, np.ndarray) and a.dtype != object:
        return a.dtype == b.dtype and a.shape == b.shape and a.tobytes() == b.tobytes()
    if _is_pandas(a):
        return bool(a.equals(b))
    if isinstance(a, (owner, *_RANDOM_STATES)) or depth > _MAX_DEPTH:
        return True
    parts, others = _parts(a, in_libraries), _parts(b, in_libraries)
    return parts.keys() == others.keys() and all(
        same_data(parts[key], others[key], owner, in_libraries=in_libraries, depth=depth + 1)
        for key in parts
    )


def _parts(value: Any, in_libraries: bool) -> Mapping[Any, Any]:
    """Return the members of a container, function or object, by name or position, for comparison.

    Another library's object gives its pickled state if `in_libraries`, and otherwise no members.
    """
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, set | frozenset):
        return dict.fromkeys(value)
    if isinstance(value, type | ModuleType):
        return {value.__name__: None}
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, FunctionType):
        return {value.__code__: (enclosed_by(value), value.__defaults__)}
    if _is_users_object(value):
        caches = _caches_of_class(type(value))
        return {name: part for name, part in attributes_of(value).items() if name not in caches}
    if in_libraries:
        with suppress(Exception):  # some objects, such as locks and files, cannot be pickled
            return dict(enumerate(value.__reduce_ex__(2)[1:3]))
    return {}


def _caches_of_class(kind: type) -> set[str]:
    """Return the attribute names to ignore when comparing instances of a user's class.

    They are the attributes written outside `__init__`, which are caches, and the names of methods
    and properties.
    """
    methods = methods_of(kind)
    later = [code for name, code in methods if not name.endswith("init__")]
    return {name for code in later for name in names_written(code)} | {name for name, _ in methods}


class DataCopier:
    """A callable that deep-copies arrays, containers and instances of the user's classes.

    pandas objects and random generators are copied too, but other library objects are shared. The
    callback `replace` maps an object to a substitute, or to None for no substitute. Copied methods,
    closures and helper objects that referred to that object refer to its substitute.
    """

    def __init__(self, replace: Callable[[Any], Any] = lambda value: None) -> None:
        self._replace = replace
        # id: (original, copy); holding the original keeps its id unique
        self._copies: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _SCALARS):
            return value
        if (substitute := self._replace(value)) is not None:
            return substitute
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value  # a placeholder, in case of a cycle
            self._copies[id(value)] = value, self._copy(value)
        return self._copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return value.copy(order="K")
        if _is_pandas(value) or isinstance(value, _RANDOM_STATES):
            return copy.deepcopy(value)
        if kind in (list, tuple):
            return kind(map(self, value))
        if kind is MethodType:
            return MethodType(value.__func__, self(value.__self__))
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind is FunctionType:
            return self._rebound(value)
        if isinstance(value, dict):
            clone = copy.copy(value)
            for key, item in value.items():
                clone[key] = self(item)
            return clone
        if _is_users_object(value) and (attributes := attributes_of(value)):
            clone = copy.copy(value)
            self._copies[id(value)] = value, clone
            for name, item in attributes.items() if clone is not value else ():
                object.__setattr__(clone, name, self(item))
            return clone
        return value

    def _rebound(self, function: FunctionType) -> FunctionType:
        """Return a copy of `function` that refers to the replacements of the objects that it uses.

        The copier's `replace` callback is applied to the closure variables, defaults and globals.
        If it replaces none of them, `function` itself is returned.
        """
        code, namespace = function.__code__, function.__globals__
        enclosed, defaults = enclosed_by(function), function.__defaults__ or ()
        read = {name: namespace[name] for name in names_used(code) if name in namespace}
        if all(self._replace(it) is None for it in (*enclosed.values(), *read.values(), *defaults)):
            return function

        def substituted(value: Any) -> Any:
            substitute = self._replace(value)
            return value if substitute is None else substitute

        return FunctionType(
            code,
            namespace | {name: substituted(value) for name, value in read.items()},
            function.__name__,
            tuple(map(substituted, defaults)),
            tuple(CellType(substituted(enclosed.get(name))) for name in code.co_freevars),
        )
