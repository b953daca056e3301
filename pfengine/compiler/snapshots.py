"""Detect edits inside a library's objects, by comparing what pickle would save of them."""

import io
import pickle
from collections.abc import Mapping
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pfengine.core.bytecode import is_users_module
from pfengine.core.contents import enclosed_by

_PROTOCOL = 4
# A random state is among these because drawing from it elsewhere is not an edit to the model.
_COMPARED_BY_IDENTITY = (type, ModuleType, FunctionType, np.random.Generator, np.random.RandomState)


class Snapshot:
    """The pickled state of a library's object, such as one of SciPy's, at one moment.

    Comparing two snapshots of the object with `==` shows whether it was changed between them.
    """

    def __init__(self, value: object) -> None:
        buffer = io.BytesIO()
        pickler = _StatePickler(buffer)
        with suppress(Exception):  # if nesting is too deep, compare the part that was written
            pickler.dump(value)
        self._state = buffer.getvalue()
        self._by_identity = pickler.by_identity  # kept alive, so that their ids are not reused

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and other._state == self._state

    __hash__ = None  # type: ignore[assignment]

    def users_code(self) -> list[Any]:
        """Return the user's functions and classes that the library's object refers to."""
        return [part for part in self._by_identity if _is_users_code(part)]


def _is_users_code(value: Any) -> bool:
    return isinstance(value, type | FunctionType) and is_users_module(value.__module__)


class _StatePickler(pickle.Pickler):
    """A pickler whose output is only compared, to detect changes to an object, and never loaded.

    Classes, modules, functions, random generators and unpicklable objects are written by their
    `id()`, and are collected in `by_identity`.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, _PROTOCOL)
        self.by_identity: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if value is int:  # the dummy constructor below, which pickle must save as usual
            return NotImplemented
        if not isinstance(value, _COMPARED_BY_IDENTITY):
            with suppress(Exception):  # a lock or a file has no state to save
                if isinstance(reduced := value.__reduce_ex__(_PROTOCOL), tuple):
                    return reduced
        contents: Any = None
        if isinstance(value, Mapping):
            contents = list(value.items())
        elif isinstance(value, FunctionType) and _is_users_code(value):
            contents = value.__code__, enclosed_by(value), value.__defaults__, value.__kwdefaults__
        self.by_identity.append(value)
        return int, (id(value),), contents
