"""Split a model into its floats, which compiled programs read at run time, and its structure."""

import sys
from collections import defaultdict, deque
from collections.abc import Iterable
from functools import cached_property, partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.refusal import Refusal
from pfengine.compiler.rules.distributions import replacement_for
from pfengine.compiler.rules.interpolation import formula_of
from pfengine.compiler.snapshots import Snapshot
from pfengine.core.contents import enclosed_by
from pfengine.models.interface import Model

Path = tuple[Any, ...]  # the attribute names, keys and indices that lead to a part of the model
_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "particles", *sys.stdlib_module_names}
_MAX_PARTS, _MAX_DEPTH = 200_000, 60
IMMUTABLE_TYPES = (int, str, bytes, range, frozenset, type(None), np.generic, type, ModuleType)


def is_library(module: str | None) -> bool:
    """Return whether the named module is in the standard library or a listed package, like NumPy.

    The compiler replaces such a module's functions, whereas it traces the user's line by line.
    Unlike in `core.bytecode.is_users_module`, any other installed package counts as the user's,
    since a model may come from one.
    """
    return str(module).partition(".")[0] in _LIBRARIES and module != "__main__"


def frozen_parts(value: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]] | None:
    """Return a frozen SciPy distribution's family, arguments and keywords, or else None."""
    kind = type(value)
    if kind.__name__ == "multivariate_normal_frozen":
        family = sys.modules["scipy.stats"].multivariate_normal
        return family, (value.mean, value.cov), {}
    if kind.__module__.startswith("scipy.stats") and kind.__name__.startswith("rv_"):
        family = getattr(sys.modules["scipy.stats"], getattr(value, "dist", value).name, None)
        if hasattr(value, "dist") and type(family) is type(value.dist):
            return family, value.args, value.kwds
    return None


def closure_and_defaults(function: FunctionType) -> tuple[Any, ...]:
    """Return a function's closure values, positional defaults and keyword defaults."""
    enclosed = enclosed_by(function)
    contents = tuple(map(enclosed.get, function.__code__.co_freevars))  # None if not assigned yet
    return contents, function.__defaults__, function.__kwdefaults__


def parts_of(value: Any) -> tuple[Any, Iterable[tuple[Any, Any]]] | None:
    """Return a tag and the (key, part) pairs of a container, function or object, or else None.

    The parts are items, closure values and defaults, or attributes. The tag, usually the value's
    type, is compared to tell whether two values have the same structure.
    """
    kind = type(value)
    if isinstance(value, list | tuple | set | deque):
        return kind, enumerate(value)
    if isinstance(value, defaultdict):
        return kind, [*value.items(), (defaultdict, value.default_factory)]
    if isinstance(value, dict):
        return kind, value.items()
    if kind is FunctionType:
        return value.__code__, enumerate(closure_and_defaults(value))
    if kind is MethodType:
        return kind, enumerate((value.__func__, value.__self__))
    if kind is partial:
        return kind, enumerate((value.func, value.args, value.keywords))
    if kind is property:
        return kind, [(0, value.fget)]
    if kind is cached_property:
        return kind, [(0, value.func)]
    if kind in (staticmethod, classmethod):
        return kind, [(0, value.__func__)]
    if (frozen := frozen_parts(value) or formula_of(value)) is not None:
        return frozen[0], enumerate(frozen[1:])
    if is_traced_object(value):
        return kind, (
            (name, part)
            for name, part in vars(value).items()
            # A cached property is traced like any other, whether or not it has been read.
            if name != "_compilation" and type(getattr(kind, name, None)) is not cached_property
        )
    return _opaque_parts(value)


def _opaque_parts(value: Any) -> tuple[Any, Iterable[tuple[Any, Any]]] | None:
    """Return a tag and (key, content) pairs that reveal edits to an object that is not traced.

    The tag compares by the object's identity. The object may be a pandas table, a sparse matrix or
    an instance of a user's class. Return None for any other object from a library.
    """
    kind = type(value)
    if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        arrays = [part.to_numpy() for part in (value, *getattr(value, "axes", ()))]
        contents = [a.tolist() if a.dtype == object else a.tobytes() for a in arrays]
        labels = getattr(value, "name", None), getattr(value, "attrs", None) or None
        return _ByIdentity(value), enumerate([*contents, labels])
    if kind.__module__.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        entries = value.tocoo()
        arrays = [entries.data, entries.row, entries.col]
        return _ByIdentity(value), enumerate(a.tobytes() for a in arrays)
    if is_library(kind.__module__):
        return None
    slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    in_slots = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return _ByIdentity(value), (in_slots | getattr(value, "__dict__", {})).items()


def is_traced_object(value: Any) -> bool:
    """Return whether the compiler traces through this object's attributes and methods.

    It does for a `Model`, a `SimpleNamespace` or an instance of a user's class, if that has a
    `__dict__` and is not array-like.
    """
    ours = isinstance(value, SimpleNamespace | Model) or not is_library(type(value).__module__)
    return ours and hasattr(value, "__dict__") and not hasattr(value, "__array__")


class _ByIdentity:
    """Wraps an object so that `==` compares by identity, for contents that cannot be compared."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    __hash__ = None  # type: ignore[assignment]


class ParameterLayout:
    """A model, or any value, flattened into a vector of `floats` and the remaining `structure`.

    Two models with equal structures differ only in their floats, and can share compiled programs.
    """

    def __init__(self, root: Any) -> None:
        self.structure: list[Any] = []
        self.offsets: dict[Path, range] = {}  # the position of each float or array in `floats`
        self._pieces: list[Any] = []
        self._count = 0
        # The first path to each object, by its id.
        self._first_seen: dict[int, tuple[Path, Any]] = {}
        self._visit(root, (), ())
        self._first_seen.clear()
        flat = self._count == len(self._pieces) and np.ndarray not in map(type, self._pieces)
        self.floats: Floats = np.array(self._pieces, float) if flat else np.hstack(self._pieces)

    def _visit(self, value: Any, path: Path, enclosing: tuple[int, ...]) -> None:
        """Append the floats in `value` to this layout, and describe the rest of it in `structure`.

        `path` is the tuple of attribute names, keys and indices that leads from the model to
        `value`. `enclosing` holds the `id()` of each container on that path, to detect a cycle.
        """
        if isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float):
            if isinstance(value, float):
                self.structure.append((path, type(value)))
                self._pieces.append(value)
                size = 1
            else:
                self.structure.append((path, value.shape))
                self._pieces.append(value.ravel())
                size = value.size
            self.offsets[path] = range(self._count, self._count + size)
            self._count += size
        elif isinstance(value, IMMUTABLE_TYPES):
            self.structure.append((path, type(value), value))
        elif isinstance(value, np.ndarray):
            contents = value.tolist() if value.dtype == object else value.tobytes()
            self.structure.append((path, value.dtype, value.shape))
            self._visit(contents, (*path, "contents"), (*enclosing, id(value)))
        elif id(value) in enclosing:
            self.structure.append((path, enclosing.index(id(value))))
        elif len(self.structure) > _MAX_PARTS or len(path) > _MAX_DEPTH:
            raise Refusal(
                "The model holds or reads too large a web of Python objects to be compiled. Keep "
                "what its methods need in NumPy arrays."
            )
        elif (found := parts_of(value)) is None:
            self.structure.append((path, _ByIdentity(value)))
            if replacement_for(value) is None:  # else the trace does not use the object itself
                self.structure.append(Snapshot(value))
        else:
            # An object has one proxy however it is reached, so aliasing is part of the structure.
            first = path if type(value) is tuple else self._first_path(value, path)
            self.structure.append((path, found[0], first))
            for key, part in found[1]:
                self._visit(part, (*path, key), (*enclosing, id(value)))

    def _first_path(self, value: Any, path: Path) -> Path:
        return self._first_seen.setdefault(id(value), (path, value))[0]

    def matches(self, other: "ParameterLayout", *, in_libraries: bool = True) -> bool:
        """Return whether two layouts have the same structure and, bit for bit, the same floats.

        The internal state of a library's object, such as one of SciPy's, is compared only if
        `in_libraries` is true.
        """
        ours, theirs = self.structure, other.structure
        if not in_libraries:
            ours = [entry for entry in ours if not isinstance(entry, Snapshot)]
            theirs = [entry for entry in theirs if not isinstance(entry, Snapshot)]
        return ours == theirs and self.floats.tobytes() == other.floats.tobytes()
