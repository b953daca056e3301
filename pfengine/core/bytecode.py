"""What a user's functions read and write, found from their bytecode without running them."""

import dis
import inspect
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from types import CodeType, FunctionType
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_LOADS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_GLOBAL", "LOAD_DEREF"}
_STORES_BY_NAME = {"STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"}
_STORES_INSIDE = {"STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"}
_MUTATING_METHODS = {"add", "append", "clear", "extend", "fill", "pop", "setdefault", "update"}


def is_users_module(name: str | None) -> bool:
    """Return whether the module is the user's own, and not Python's, pfengine's or a library's."""
    package = str(name).partition(".")[0]
    if package == "__main__":
        return True
    if package in ("pfengine", "pfdash") or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return not file.startswith(_INSTALLED) and "-packages" not in file


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and the code of the functions and comprehensions defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


@lru_cache(maxsize=1024)
def names_used(code: CodeType) -> frozenset[str]:
    """Return the attribute and global names that appear in `code`."""
    return frozenset(name for part in code_objects(code) for name in part.co_names)


@lru_cache(maxsize=1024)
def names_written(code: CodeType) -> frozenset[str]:
    """Return the attributes and globals that `code` assigns to, or changes in place.

    `self.a = 1`, `self.a[k] = 1` and `self.a.append(1)` all write `a`.
    """
    written: set[str] = set()
    for part in code_objects(code):
        # In `self.a[k] = 1`, the instruction that loads `a` and the one that stores the item begin
        # at the same source position, which is how they are matched.
        loaded_at: dict[Any, set[str]] = defaultdict(set)
        for instruction in dis.get_instructions(part):
            position, operation = instruction.positions, instruction.opname
            start = position and (position.lineno, position.col_offset)
            mutates = operation in _LOADS and instruction.argval in _MUTATING_METHODS
            if mutates or operation in _STORES_INSIDE:
                written |= loaded_at[start]
            if operation in _STORES_BY_NAME:
                written.add(instruction.argval)
            if operation in _LOADS:
                loaded_at[start].add(instruction.argval)
    return frozenset(written)


def function_of(member: Any) -> FunctionType | None:
    """Return the plain function behind a method, property or decorated function, else None."""
    if isinstance(member, property):
        member = member.fget
    elif isinstance(member, cached_property):
        member = member.func
    if isinstance(member, staticmethod | classmethod) or callable(member):
        member = inspect.unwrap(member)
    return member if isinstance(member, FunctionType) else None


def methods_of(kind: type) -> list[tuple[str, CodeType]]:
    """Return the name and code of each method and property that the user wrote for a class."""
    return [
        (name, function.__code__)
        for base in kind.__mro__
        if is_users_module(base.__module__)
        for name, member in vars(base).items()
        if (function := function_of(member))
    ]


def reachable_methods(kind: type, roots: Iterable[str]) -> set[CodeType]:
    """Return the code of the class's methods named in `roots`, and of those they may call.

    Only methods that the user wrote for the class `kind` count. A method is taken to call every
    method whose name appears in its code, and such calls are followed to any depth.
    """
    methods, wanted = methods_of(kind), set(roots)
    reached: set[CodeType] = set()
    while found := {code for name, code in methods if name in wanted} - reached:
        reached |= found
        wanted.update(*map(names_used, found))
    return reached
