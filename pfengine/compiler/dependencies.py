"""Detect edits to the functions, globals and class attributes that compiled programs depend on."""

import dis
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from pfengine.compiler.layout import (
    IMMUTABLE_TYPES,
    ParameterLayout,
    closure_and_defaults,
    is_library,
    parts_of,
)
from pfengine.compiler.snapshots import Snapshot
from pfengine.core.bytecode import code_objects


class _Entry(NamedTuple):
    """A global or class attribute that a trace has read, with its value at that time."""

    owner: Any  # kept alive, so that its id is not reused
    name: str
    value: Any
    code: CodeType | None  # a function's code, which IPython's autoreload replaces in place
    layout: ParameterLayout | None  # the contents of a mutable value

    read: Callable[[], Any]

    def is_unchanged(self, in_libraries: bool) -> bool:
        now = self.read()
        if self.layout is not None:
            return self.layout.matches(ParameterLayout(now), in_libraries=in_libraries)
        if now is not self.value:
            return False
        if self.code is None:
            return True
        return now.__code__ is self.code and not (now.__defaults__ or now.__kwdefaults__)


class Dependencies:
    """The globals and class attributes that tracing has read. An edit to one forces a new trace."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, str], _Entry] = {}

    def add(self, owner: Any, name: str) -> None:
        """Record the current value of a global or class attribute, or that it is undefined.

        `owner` is a class, or the dictionary of a module.
        """
        if (id(owner), name) in self._entries:
            return
        value, code, layout = _read(owner, name), None, None
        if type(value) is FunctionType and not any(closure_and_defaults(value)):
            code = value.__code__
        elif not _is_immutable(value):
            layout = ParameterLayout(value)
        read = _reader(owner, name)
        self._entries[id(owner), name] = _Entry(owner, name, value, code, layout, read)

    def add_reachable(self, start: Any) -> None:
        """Record every global and class attribute that `start` may read, at any depth of calls.

        This is for code that runs without proxies while tracing, whose actual reads cannot be seen.
        """
        waiting, seen = [start], {}
        while waiting:
            value = waiting.pop()
            if id(value) in seen or isinstance(value, int | float | str | np.ndarray):
                continue
            seen[id(value)] = value  # kept alive, so that its id is not reused
            for owner, name in _names_read_by(value):
                self.add(owner, name)
                waiting.append(_read(owner, name))
            if not isinstance(value, type | ModuleType):
                waiting += _referents(value)

    def changed(self, *, in_libraries: bool = True) -> str | None:
        """Return the name of a recorded global or attribute whose value has changed, or None.

        Changes to the internal state of a library's object, such as one of SciPy's, count only if
        `in_libraries` is true.
        """
        for entry in list(self._entries.values()):
            if not entry.is_unchanged(in_libraries):
                return entry.name
        return None


def _is_immutable(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_immutable, value))
    return isinstance(value, (*IMMUTABLE_TYPES, float, np.ufunc))


def _read(owner: Any, name: str) -> Any:
    """Return the attribute `name` of the class `owner`, or the global `name` in the dict `owner`.

    Descriptors are not invoked. Return the sentinel `_MISSING` if the name is undefined.
    """
    if not isinstance(owner, type):
        return owner.get(name, _MISSING)
    for base in owner.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return _MISSING


def _reader(owner: Any, name: str) -> Callable[[], Any]:
    """Return a fast function that fetches the current value of a class attribute or a global.

    `owner` is the class, or the module's dict. Every run calls the function, to look for edits.
    """
    if not isinstance(owner, type):
        return partial(owner.get, name, _MISSING)
    value = _read(owner, name)
    if type(value) is FunctionType or (value is _MISSING and not hasattr(owner, name)):
        return partial(getattr, owner, name, _MISSING)
    return partial(_read, owner, name)


class _MISSING:
    """A sentinel for a global or class attribute that is not defined."""


def _is_user_module(module: str | None) -> bool:
    return not is_library(module) and str(module).partition(".")[0] != "pfengine"


def _referents(value: Any) -> list[Any]:
    """Return the objects to search next when looking for code that `value` may run.

    These are its class, and its items, attributes, closure values or defaults. For a library's
    object, they are its class, the user's code that it holds, and any function that it wraps.
    """
    held = [type(value)]
    if found := parts_of(value):
        held += [part for _, part in found[1]]
        return held
    held += Snapshot(value).users_code()
    if callable(value):  # as made by np.vectorize or functools.cache
        held += [part for part in getattr(value, "__dict__", {}).values() if callable(part)]
    return held


def _names_read_by(value: Any) -> Iterator[tuple[Any, str]]:
    """Yield (owner, name) for each class attribute or global that `value` may read when it runs.

    For a user's class, these are its attributes, and the owner is the class. For a user's function,
    they are the globals that it names, and the owner is a module's dict. `os.environ` and
    `os.getenv` give the environment. Other values give nothing.
    """
    if isinstance(value, type):
        for base in value.__mro__:
            # A class made by a call, not by a class statement, reports its factory's module.
            is_user_frame = _is_user_module(base.__module__) or base.__module__ in ("abc", "types")
            for name, item in vars(base).items() if is_user_frame else ():
                if not name.startswith(("__", "_abc_")) or isinstance(item, FunctionType):
                    yield value, name
    elif value is os.environ or value is os.getenv:
        yield vars(os), "environ"
    elif isinstance(value, FunctionType) and _is_user_module(value.__globals__.get("__name__")):
        yield from _globals_read_by(value)


def _globals_read_by(function: FunctionType) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield (namespace dict, name) for each global and import that a function's bytecode names.

    Where one is a user's module, the attributes of it that the function names are yielded too.
    """
    used = defaultdict(list)
    for code in code_objects(function.__code__):
        for instruction in dis.get_instructions(code):
            used[instruction.opname].append(instruction.argval)
    attributes = {*used["LOAD_ATTR"], *used["LOAD_METHOD"], *used["IMPORT_FROM"]}
    read = [(function.__globals__, name) for name in used["LOAD_GLOBAL"]]
    read += [(sys.modules, name) for name in used["IMPORT_NAME"] if name in sys.modules]
    modules = set()
    for namespace, name in read:  # the list grows, as in package.module.NAME
        yield namespace, name
        module = namespace.get(name)
        if (
            isinstance(module, ModuleType)
            and _is_user_module(module.__name__)
            and module not in modules
        ):
            modules.add(module)
            read += [(vars(module), key) for key in vars(module) if key in attributes]
