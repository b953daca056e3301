"""What a model holds, split into its floats, which programs read, and all the rest, its form."""

import sys
from collections import deque
from collections.abc import Iterable
from functools import cached_property, partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.interpolation import formula_of
from pfengine.compiler.refusal import Refusal
from pfengine.models.interface import Model

Path = tuple[Any, ...]  # the keys that lead from the whole to a part
_LIBRARIES = {"numpy", "scipy", "numba", "pandas", "particles", *sys.stdlib_module_names}
_MOST_PARTS, _DEEPEST = 200_000, 60
_SIMPLE = (int, str, bytes, range, frozenset, type(None), np.generic, type, ModuleType)


def is_library(module: str | None) -> bool:
    """Whether code from this module is called as it is, rather than followed line by line."""
    return str(module).partition(".")[0] in _LIBRARIES and module != "__main__"


def frozen_parts(value: Any) -> tuple[Any, tuple[Any, ...], dict[str, Any]] | None:
    """The family, arguments and keywords of one of SciPy's frozen distributions."""
    kind = type(value)
    if kind.__name__ == "multivariate_normal_frozen":
        family = sys.modules["scipy.stats"].multivariate_normal
        return family, (value.mean, value.cov), {}
    if kind.__module__.startswith("scipy.stats") and kind.__name__.startswith("rv_"):
        family = getattr(sys.modules["scipy.stats"], getattr(value, "dist", value).name, None)
        if hasattr(value, "dist") and type(family) is type(value.dist):
            return family, value.args, value.kwds
    return None


def settings_of(function: FunctionType) -> tuple[Any, ...]:
    """What its closure holds, its defaults, and its keywords' defaults."""
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            contents.append(None)
    return tuple(contents), function.__defaults__, function.__kwdefaults__


def _parts(value: Any) -> tuple[Any, Iterable[tuple[Any, Any]]] | None:
    """What kind of container this is, and its parts by their keys."""
    kind = type(value)
    if isinstance(value, list | tuple | set | deque):
        return kind, enumerate(value)
    if isinstance(value, dict):
        return kind, value.items()
    if kind is FunctionType:
        return value.__code__, enumerate(settings_of(value))
    if kind is MethodType:
        return kind, enumerate((value.__func__, value.__self__))
    if kind is partial:
        return kind, enumerate((value.func, value.args, value.keywords))
    if (frozen := frozen_parts(value) or formula_of(value)) is not None:
        return frozen[0], enumerate(frozen[1:])
    if is_followed(value):
        return kind, (
            (name, part)
            for name, part in vars(value).items()
            # A cached property is traced like any other, whether or not it has been read.
            if name != "_compilation" and type(getattr(kind, name, None)) is not cached_property
        )
    if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        numbers = value.to_numpy()
        return _Same(value), [
            (0, numbers.tolist() if numbers.dtype == object else numbers.tobytes())
        ]
    if hasattr(kind, "__slots__") and not is_library(kind.__module__):
        return _Same(value), ((name, getattr(value, name, None)) for name in kind.__slots__)
    return None


def is_followed(value: Any) -> bool:
    """Whether this is an object of the user's, whose attributes and methods are traced too."""
    ours = isinstance(value, SimpleNamespace | Model) or not is_library(type(value).__module__)
    return ours and hasattr(value, "__dict__") and not hasattr(value, "__array__")


class _Same:
    """Equal only to a holder of the very same object, since nothing is known of its inside."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    __hash__ = None  # type: ignore[assignment]


class Survey:
    """Two things of the same `form` differ in their floats alone, and can share programs."""

    def __init__(self, whole: Any) -> None:
        self.form: list[Any] = []
        self.offsets: dict[Path, range] = {}  # where each float, or array, is in `numbers`
        self._floats: list[Any] = []
        self._count = 0
        self._visit(whole, (), ())
        flat = self._count == len(self._floats) and np.ndarray not in map(type, self._floats)
        self.numbers: Floats = np.array(self._floats, float) if flat else np.hstack(self._floats)

    def _visit(self, value: Any, path: Path, within: tuple[int, ...]) -> None:
        if isinstance(value, float) or (type(value) is np.ndarray and value.dtype == float):
            if isinstance(value, float):
                self.form.append((path, type(value)))
                self._floats.append(value)
                size = 1
            else:
                self.form.append((path, value.shape))
                self._floats.append(value.ravel())
                size = value.size
            self.offsets[path] = range(self._count, self._count + size)
            self._count += size
        elif isinstance(value, _SIMPLE):
            self.form.append((path, type(value), value))
        elif isinstance(value, np.ndarray):
            self.form.append((path, value.dtype, value.shape, value.tobytes()))
        elif id(value) in within:
            self.form.append((path, within.index(id(value))))
        elif len(self.form) > _MOST_PARTS or len(path) > _DEEPEST:
            raise Refusal(
                "The model holds or reads too large a web of Python objects to be compiled. Keep "
                "what its methods need in NumPy arrays."
            )
        elif (found := _parts(value)) is None:
            self.form.append((path, _Same(value)))
        else:
            self.form.append((path, found[0]))
            for key, part in found[1]:
                self._visit(part, (*path, key), (*within, id(value)))

    def matches(self, other: "Survey") -> bool:
        return self.form == other.form and self.numbers.tobytes() == other.numbers.tobytes()


class Watch:
    """The globals and class attributes that traces have read, and so hold as constants."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, str], tuple[Any, str, Any, Survey | None]] = {}

    def add(self, owner: Any, name: str) -> None:
        """`owner` is a class, or the dictionary of a module."""
        if (id(owner), name) not in self._seen:
            value = _read(owner, name)
            fixed = isinstance(value, (*_SIMPLE, float, np.ufunc)) or (
                type(value) is FunctionType and not any(settings_of(value))
            )
            self._seen[id(owner), name] = owner, name, value, None if fixed else Survey(value)

    def changed(self) -> str | None:
        """The name of one that is no longer what it was."""
        for owner, name, value, survey in list(self._seen.values()):
            now = _read(owner, name)
            if not (now is value if survey is None else survey.matches(Survey(now))):
                return name
        return None


def _read(owner: Any, name: str) -> Any:
    if not isinstance(owner, type):
        return owner.get(name)
    for base in owner.__mro__:
        if name in base.__dict__:
            return base.__dict__[name]
    return None
