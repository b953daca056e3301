"""Noticing edits to the code, globals and class attributes that a trace holds as constants."""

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


class _Entry(NamedTuple):
    """One name of a class or module, and what it held when it was first read."""

    owner: Any  # kept, so that its id is not used again
    name: str
    value: Any
    code: CodeType | None  # of a function, since IPython's autoreload replaces that in place
    layout: ParameterLayout | None  # of a value that can change in place

    read: Callable[[], Any]

    def is_unchanged(self) -> bool:
        now = self.read()
        if self.layout is not None:
            return self.layout.matches(ParameterLayout(now))
        if now is not self.value:
            return False
        if self.code is None:
            return True
        return now.__code__ is self.code and not (now.__defaults__ or now.__kwdefaults__)


class Dependencies:
    """The globals and class attributes that traces have read."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, str], _Entry] = {}

    def add(self, owner: Any, name: str) -> None:
        """Watch a name, defined or not. `owner` is a class, or the dictionary of a module."""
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
        """Dependencies all that `start` may read when it is called or used, at any depth.

        This is for what a trace uses without following it, so that its reads are not seen.
        """
        waiting, seen = [start], {}
        while waiting:
            value = waiting.pop()
            if id(value) in seen or isinstance(value, int | float | str | np.ndarray):
                continue
            seen[id(value)] = value  # kept, so that its id is not used again
            for owner, name in _names_read_by(value):
                self.add(owner, name)
                waiting.append(_read(owner, name))
            if not isinstance(value, type | ModuleType):
                waiting += _referents(value)

    def changed(self) -> str | None:
        """Return a watched name whose value has changed, if there is one."""
        for entry in list(self._entries.values()):
            if not entry.is_unchanged():
                return entry.name
        return None


def _is_immutable(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_immutable, value))
    return isinstance(value, (*IMMUTABLE_TYPES, float, np.ufunc))


def _read(owner: Any, name: str) -> Any:
    if not isinstance(owner, type):
        return owner.get(name, _MISSING)
    for base in owner.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return _MISSING


def _reader(owner: Any, name: str) -> Callable[[], Any]:
    """Return the fastest call that shows a change in `_read(owner, name)`. Every run makes it."""
    if not isinstance(owner, type):
        return partial(owner.get, name, _MISSING)
    value = _read(owner, name)
    if type(value) is FunctionType or (value is _MISSING and not hasattr(owner, name)):
        return partial(getattr, owner, name, _MISSING)
    return partial(_read, owner, name)


class _MISSING:
    """Stands for a name that is not defined."""


def _is_user_module(module: str | None) -> bool:
    return not is_library(module) and str(module).partition(".")[0] != "pfengine"


def _referents(value: Any) -> list[Any]:
    """Return the class and the parts of a value, and the function that it wraps, if any."""
    held = [type(value)]
    if found := parts_of(value):
        held += [part for _, part in found[1]]
    elif callable(value):  # as made by np.vectorize or functools.cache
        held += [part for part in getattr(value, "__dict__", {}).values() if callable(part)]
    return held


def _names_read_by(value: Any) -> Iterator[tuple[Any, str]]:
    """Yield (owner, name) for each attribute of a user's class, or global of a user's function."""
    if isinstance(value, type):
        for base in value.__mro__:
            # A class that is made by a call, and not a statement, takes its maker's module.
            is_user_frame = _is_user_module(base.__module__) or base.__module__ in ("abc", "types")
            for name, item in vars(base).items() if is_user_frame else ():
                if not name.startswith(("__", "_abc_")) or isinstance(item, FunctionType):
                    yield value, name
    elif value is os.environ or value is os.getenv:
        yield vars(os), "environ"
    elif isinstance(value, FunctionType) and _is_user_module(value.__globals__.get("__name__")):
        yield from _globals_read_by(value)


def _globals_read_by(function: FunctionType) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield (namespace, name) for its globals, and for what it may read of the user's modules."""
    used = defaultdict(list)
    for instruction in _instructions(function.__code__):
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


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the bytecode of a function and of the functions and comprehensions inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
