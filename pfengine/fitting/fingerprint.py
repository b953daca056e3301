"""A digest of a model's code and of the data that it holds, to tell two models apart."""

import dis
import hashlib
import sys
from collections.abc import Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from pfengine.core.bytecode import (
    code_objects,
    function_of,
    is_users_module,
    methods_of,
    names_used,
    names_written,
)
from pfengine.core.cloning import caches_of
from pfengine.core.contents import attributes_of, enclosed_by
from pfengine.core.parameters import Configurable, Parameter
from pfengine.models.base import EngineModel
from pfengine.models.user import PlainModel

_LITERALS = (int, float, complex, str, bytes, range, slice, np.generic, np.dtype, type(None))
_RANDOM_STATES = (np.random.Generator, np.random.RandomState)
# Attributes that do not affect a likelihood, or that differ between processes.
_IGNORED = {"_compilation", "_abc_impl", "source_file", "parameters", "equations"}
_MAX_DEPTH = 100


def fingerprint(model: EngineModel) -> str:
    """Return a digest that changes with the model's methods, attributes and the globals they read.

    Comments, docstrings and line numbers have no part in it. Library code counts by name alone.
    """
    digest = _Digest()
    if isinstance(model, PlainModel):
        digest.add(model.source)
    else:
        digest.add(type(model))
        digest.add(model.values)
    return digest.hash.hexdigest()[:16]


class _Digest:
    """A SHA-256 hash that is fed Python objects recursively, including the code of functions."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._visiting: list[int] = []  # the objects being visited, to end cycles
        self._code_seen: set[Any] = set()
        self._names_used: set[str] = set()  # by the code seen so far

    def add(self, value: Any) -> None:
        """Add a value, and everything that it contains or refers to, to the hash."""
        if isinstance(value, _LITERALS):
            self.hash.update(f"{value!r};".encode(errors="backslashreplace"))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self.add(f"{value.dtype}{value.shape}")
            self.hash.update(value.tobytes())
        elif id(value) not in self._visiting and len(self._visiting) < _MAX_DEPTH:
            self._visiting.append(id(value))
            parts = self._parts(value)
            self.add(len(parts))
            for part in parts:
                self.add(part)
            self._visiting.pop()

    def _parts(self, value: Any) -> list[Any]:
        """Return the objects to hash in place of `value`, such as a container's items.

        Code gives its bytecode, and an instance its type and state. A `Parameter` declaration or a
        random generator gives an empty list.
        """
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, np.ndarray):
            return [value.tolist()]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, type | FunctionType | ModuleType):
            return self._parts_of_code(value)
        if isinstance(value, property):
            return [value.fget]
        if function := function_of(getattr(value, "py_func", value)):  # py_func unwraps Numba's
            return [function]
        if isinstance(value, (Parameter, *_RANDOM_STATES)):
            return []
        return self._parts_of_object(value)

    def _parts_of_code(self, value: Any) -> list[Any]:
        """Return the objects to hash in place of a class, function or module.

        A user's class gives its members and bases, a function its bytecode and the values that it
        reads, and a module those of its attributes that the code hashed so far names. Library code,
        and a class or function that was already hashed, gives only its name.
        """
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if not is_users_module(module):
            return [value.__name__]
        if isinstance(value, ModuleType):
            return [_sorted_items(vars(value), self._names_used)]
        if value in self._code_seen:
            return [value.__name__]
        self._code_seen.add(value)
        if isinstance(value, type):
            counters = {name for _, code in methods_of(value) for name in names_written(code)}
            members = {
                name: member
                for name, member in vars(value).items()
                if name not in _IGNORED | counters
                and (function_of(member) or not name.startswith("__"))
            }
            members.pop("__annotate_func__", None)
            return [sorted(members.items()), value.__bases__]
        return self._parts_of_function(value)

    def _parts_of_function(self, function: FunctionType) -> list[Any]:
        """Return a function's bytecode, its defaults, and the outside variables that it reads."""
        code = function.__code__
        self._names_used |= names_used(code)
        enclosed = enclosed_by(function)
        # What the function itself writes is a counter or a cache.
        read = {*names_used(code), *enclosed} - names_written(code)
        constants = [item for item in code.co_consts if item is not function.__doc__ or not item]
        return [
            (code.co_code, code.co_names, constants),
            (function.__defaults__, function.__kwdefaults__),
            _sorted_items(function.__globals__, read),
            _sorted_items(enclosed, read),
            _sorted_items(sys.modules, _imported_by(code)),
        ]

    def _parts_of_object(self, value: Any) -> list[Any]:
        """Return the objects to hash in place of an instance: usually its type and its state.

        A model's cached attributes are left out. A pandas object gives its values and axis labels,
        and an object that cannot be pickled gives only its type.
        """
        kind = type(value)
        if isinstance(value, Configurable):
            attributes, skipped = attributes_of(value), _IGNORED | caches_of(value)
            return [kind, _sorted_items(attributes, attributes.keys() - skipped)]
        if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            return [value.to_numpy(), *map(np.asarray, getattr(value, "axes", ()))]
        try:
            recipe = value.__reduce_ex__(2)  # what pickle would save
        except Exception:  # a lock, a file or the like: its type is all that is known
            return [kind]
        return [recipe] if isinstance(recipe, str) else [kind, *recipe[1:3]]


def _imported_by(code: CodeType) -> set[str]:
    """Return the names of the user's own modules, not libraries, that a function's body imports."""
    instructions = (item for part in code_objects(code) for item in dis.get_instructions(part))
    names = {item.argval for item in instructions if item.opname == "IMPORT_NAME"}
    return set(filter(is_users_module, names))


def _sorted_items(namespace: Mapping[str, Any], names: Any) -> list[tuple[str, Any]]:
    """Return the namespace's (name, value) pairs for those of `names` in it, sorted by name."""
    return [(name, namespace[name]) for name in sorted(names) if name in namespace]
