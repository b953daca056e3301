"""Arrays of unknowns, which record in a graph what NumPy is asked to do with them.

A traced array holds an integer in each cell: a node's number, plus the particle's if the node
differs between particles. NumPy itself slices, stacks and reshapes the cells, so views and
in-place updates behave as they always do, and whatever mixes particles shows in the cells.
"""

import inspect
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pfengine.compiler.counts import DEPENDS_ON_COUNT, PARTICLES, Count, with_plain_shape
from pfengine.compiler.graph import (
    SHIFT,
    Untraceable,
    leads_to_raise,
    tracing,
    users_frame,
    users_line,
)
from pfengine.compiler.shortcuts import Question
from pfengine.compiler.views import view_or_copy

BOOL, INT, FLOAT, FLOAT32 = map(np.dtype, (bool, np.int64, float, np.float32))
MIXING = (
    "It combines or tells apart different particles, but all are compiled alike, each on its own. "
    "Work on whole columns, with no loop over particles, and sum along the components' axis only."
)
_BRANCHING = (
    "It needs a plain value (for an if, a loop, or a function that is not NumPy's) where each "
    "particle has its own. Use NumPy's functions, and np.where(condition, a, b) in place of if."
)
_UNKNOWN_TEXT = "..."  # stands for a traced value in the message of a sanity check
_MEANS = {  # of rewriting a function, by its library
    "scipy.interpolate": "np.interp, a CubicSpline or a RegularGridInterpolator",
    "scipy.stats": "its formula, in np.where and the functions of scipy.special",
    "scipy.integrate": "a fixed number of Euler or Runge-Kutta steps",
    "scipy.optimize": "a fixed number of Newton steps",
}
# Traced forms of functions, by the function. `np.ufunc` has the one for all ufuncs.
IMPLEMENTED: dict[Any, Callable[..., Any]] = {}
# Forms for values that differ between particles only. Shared values go to the library itself,
# whose rounding seeded runs depend on.
PER_PARTICLE: dict[Any, Callable[..., Any]] = {}


class Chosen:
    """The count or the positions of the particles that a mask picks: a size or an index."""

    def __init__(self, mask: "Traced") -> None:
        self.mask = mask
        self.size, self.shape = self, (self,)

    def _refuse(self, *others: object) -> NoReturn:
        raise Untraceable(
            "It asks how many particles a mask picks. That can be the size of a draw, or be "
            "compared with 0, and no more. Use np.where."
        )

    def __bool__(self) -> bool:
        if self.mask.mask is not None:
            self._refuse()
        return ask(self.mask, True)

    def __gt__(self, other: object) -> bool:
        return bool(self) if other == 0 else self._refuse()

    def __eq__(self, other: object) -> bool:
        return not self > other

    def __format__(self, spec: str) -> str:
        return _UNKNOWN_TEXT

    def __repr__(self) -> str:
        return _UNKNOWN_TEXT

    __index__ = __len__ = __iter__ = __ge__ = __lt__ = __le__ = _refuse
    __hash__ = object.__hash__


class Traced(NDArrayOperatorsMixin):
    """`mask`, if any, says that this is x[mask]: it is held at full length all the same."""

    origin: int | None = None  # the node that points at these numbers, if they lie in a row
    mask: "Traced | None" = None
    plain = False  # a Python number, not one of NumPy's

    def __init__(self, cells: Any, dtype: np.dtype) -> None:
        self.cells, self.dtype = np.asarray(cells, np.int64), dtype

    @property
    def extent(self) -> tuple[int, ...]:
        """The shape of the cells."""
        return self.cells.shape

    @property
    def shape(self) -> tuple[Any, ...]:
        if self.mask is not None and self.mask.ndim > 1:
            return (Chosen(self.mask),)
        count = Count() if self.mask is None else Chosen(self.mask)
        return tuple(count if self.spans_particles(k) else n for k, n in enumerate(self.extent))

    def spans_particles(self, axis: int) -> bool:
        """Return whether this axis is the particles', and not a table's of the same length."""
        if self.extent[axis] != PARTICLES:
            return False
        if (self.cells % 2**SHIFT).any() or (self.cells == self.cells.take([0], axis)).all():
            return True
        first = self.cells.flat[0], self.cells.flat[-1]
        numbers = [tracing.get().constant_of(int(node)) for node in first]
        return self.dtype.kind != "f" and numbers == [0, PARTICLES - 1]  # np.arange(len(x))

    @property
    def ndim(self) -> int:
        return 1 if self.mask is not None and self.mask.ndim > 1 else len(self.extent)

    @property
    def size(self) -> Any:
        if self.mask is not None:
            return Chosen(self.mask)
        size = math.prod(self.extent)
        return Count(size) if size and Count in map(type, self.shape) else size

    @property
    def T(self) -> Any:
        return self.transpose()

    def __len__(self) -> int:
        if not self.ndim:
            raise TypeError("len() of unsized object")
        return operator.index(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return IMPLEMENTED[operator.getitem](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        IMPLEMENTED[operator.setitem](self, key, value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if any(map(_is_complex, inputs)):
            return IMPLEMENTED[complex](ufunc, method, *inputs, **keywords)
        traced = [value for value in inputs if isinstance(value, Traced)]
        require_same_rows(merged(*(value.mask for value in traced)), *traced)
        return call(IMPLEMENTED[np.ufunc], ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return call_library(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(getattr(np.ndarray, name)):
            raise AttributeError(name)
        if name in ("sort", "resize", "put", "partition") or not hasattr(np, name):
            return partial(call_library, getattr(np.ndarray, name), self)
        return partial(call_library, getattr(np, name), self)

    def reshape(self, *shape: Any, **keywords: Any) -> Any:
        return call_library(np.reshape, self, shape[0] if len(shape) == 1 else shape, **keywords)

    def transpose(self, *axes: Any) -> Any:
        return call_library(np.transpose, self, axes[0] if len(axes) == 1 else axes or None)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self) -> Any:
        return plain(self.reshape(()))

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self.item()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if particle_axis(self.extent) is not None and (self.cells % 2**SHIFT).any():
            raise Untraceable(_BRANCHING)
        if (self.cells % 2**SHIFT).any():
            raise Untraceable(MIXING)
        nodes, inverse = np.unique(self.cells, return_inverse=True)
        values = np.array([tracing.get().force(node) for node in nodes.tolist()])
        return values[inverse.ravel()].reshape(self.extent).astype(dtype or self.dtype)

    def __bool__(self) -> bool:
        return bool(np.asarray(self if self.dtype == BOOL else self != 0))

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self.astype(int)))

    def __index__(self) -> int:
        return operator.index(np.asarray(self)[()])

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(np.asarray(self).item())

    def __round__(self, digits: int | None = None) -> Any:
        return plain(self.round().astype(int) if digits is None else self.round(digits))

    def __format__(self, spec: str) -> str:
        frame = users_frame()
        if leads_to_raise(frame.f_code, frame.f_lasti):  # the message must serve every step
            return _UNKNOWN_TEXT
        return format(np.asarray(self)[()], spec)

    def __str__(self) -> str:
        return format(self)


class OwnArray(Traced):
    """A model's own array. It can be looked up in, however large, without a node for each cell."""

    def __init__(self, values: np.ndarray, origin: int) -> None:
        self._values, self.origin, self.dtype = values, origin, supported(values.dtype)

    @property
    def extent(self) -> tuple[int, ...]:
        return self._values.shape

    def spans_particles(self, axis: int) -> bool:
        return False

    @cached_property
    def cells(self) -> np.ndarray:  # type: ignore[override]
        graph = tracing.get()
        operation, _, detail = graph.nodes[self.origin or 0]
        if operation == "table":
            cells = lift(self._values).cells
        else:
            nodes = [graph.at(detail[0], detail[1] + k) for k in range(self._values.size)]
            cells = np.array(nodes, np.int64).reshape(self.extent)
        cells.flags.writeable = False
        return cells


class Float32Table(np.ndarray):
    """A model's float32 array. NumPy computes with it, but each particle can look a value up."""

    def __getitem__(self, key: Any) -> Any:
        parts = (part.mask if isinstance(part, Chosen) else part for part in leaves(key))
        if any(isinstance(part, Traced) and PARTICLES in part.extent for part in parts):
            return OwnArray(np.asarray(self), tracing.get().table(self))[key]
        return super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Float32Table) if array.ndim else array[()]


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex) or getattr(value, "dtype", None) == np.dtype(complex)


def plain(value: Traced) -> Traced:
    """As a Python number."""
    number = Traced(value.cells, value.dtype)
    number.plain = True
    return number


def supported(dtype: Any) -> np.dtype:
    """Return the dtype, or refuse it. Whatever it is, programs hold its values as float64."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if kind_of(dtype) == FLOAT and dtype not in (FLOAT, FLOAT32):
        raise Untraceable(f"It uses {dtype}. Use float, which has 64 bits.")
    return dtype  # type: ignore[no-any-return]


def widened(value: Any) -> Any:
    """Return a traced array with the 64-bit dtype of its kind, and anything else as it is."""
    if not isinstance(value, Traced) or value.dtype == kind_of(value.dtype):
        return value
    return Traced(value.cells, kind_of(value.dtype))


def kind_of(dtype: Any) -> np.dtype:
    kinds = {"b": BOOL, "i": INT, "u": INT, "f": FLOAT}
    if (dtype := np.dtype(dtype)).kind not in kinds:
        raise Untraceable(f"It makes an array of {dtype}. Use real numbers.")
    return kinds[dtype.kind]


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def holds_unknowns(value: Any) -> bool:
    return any(isinstance(leaf, Traced) for leaf in leaves(value))


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: mapped(function, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [mapped(function, part) for part in value]
        return getattr(value, "_make", tuple if isinstance(value, tuple) else list)(parts)
    return function(value)


def lift(value: Any) -> Traced:
    """Numbers, arrays, and nested lists of either, as a traced array."""
    if isinstance(value, Traced):
        return value
    if holds_unknowns(value):
        parts = [lift(part) for part in value]
        return Traced([part.cells for part in parts], np.result_type(*(p.dtype for p in parts)))
    values = np.asarray(value)
    dtype = kind_of(values.dtype)
    if not values.ndim:
        return Traced(tracing.get().constant(values.item()), dtype)
    bits = values.astype(float).view(np.int64)  # which tell -0.0 from 0.0
    distinct, inverse = np.unique(bits, return_inverse=True)
    nodes = np.array(list(map(tracing.get().constant, distinct.view(float).tolist())), np.int64)
    return Traced(nodes[inverse.ravel()].reshape(values.shape), dtype)


def particle_axis(shape: tuple[int, ...]) -> int | None:
    if shape.count(PARTICLES) > 1:
        raise Untraceable(MIXING)
    return shape.index(PARTICLES) if PARTICLES in shape else None


def expand(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The cells of an array in which every particle has these nodes."""
    if (axis := particle_axis(shape)) is None:
        return nodes
    return nodes + (nodes & 1) * np.arange(PARTICLES).reshape(-1, *[1] * (len(shape) - axis - 1))


def collapse(cells: np.ndarray) -> np.ndarray:
    """One particle's nodes, on the condition that all are treated alike and kept apart."""
    if (axis := particle_axis(cells.shape)) is None:
        if (cells % 2**SHIFT).any():
            raise Untraceable(MIXING)
        return cells
    nodes = cells.take([0], axis)
    if (nodes % 2**SHIFT > 1).any() or (expand(nodes, cells.shape) != cells).any():
        raise Untraceable(MIXING)
    return nodes


def ask(mask: Traced, wanted: bool, may_skip: bool = True) -> bool:
    """Return whether some particle has this truth value. `shortcuts` says when it can be known."""
    graph = tracing.get()
    nodes = collapse(unless_masked(mask, not wanted).cells).ravel().tolist()
    question = Question(nodes, wanted, users_line(), may_skip)
    return bool(graph.answers.ask(graph, question))


def elementwise(function: Callable[..., int], dtype: np.dtype, *operands: Any) -> Traced:
    """Apply a function of nodes, with NumPy's broadcasting."""
    cells = [lift(operand).cells for operand in operands]
    shape = np.broadcast(*cells).shape
    nodes = np.frompyfunc(function, len(cells), 1)(*map(collapse, cells))
    return Traced(expand(np.asarray(nodes, np.int64), shape), dtype)


def apply(operation: str, dtype: np.dtype, *operands: Any) -> Traced:
    return elementwise(partial(tracing.get().apply, operation), dtype, *operands)


def merged(*masks: Traced | None) -> Traced | None:
    given = [mask for mask in masks if mask is not None]
    if not given:
        return None
    first, *others = given
    if any(not np.array_equal(first.cells, mask.cells) for mask in others):
        raise Untraceable("It combines the particles of two different masks. Use np.where.")
    return first


def masked(value: Any, mask: Traced | None) -> Any:
    """`value` with this mask in place of its own, if it has a row for each particle."""
    if not isinstance(value, Traced) or value.mask is mask or PARTICLES not in value.extent:
        return value
    view = Traced(value.cells, value.dtype)
    view.mask = mask
    return view


def unless_masked(value: Any, harmless: float) -> Traced:
    """`value`, or `harmless` for the particles that the present operation does not concern."""
    value, mask = lift(value), tracing.get().mask
    if mask is None or (axis := particle_axis(value.extent)) is None:
        return value
    cells = mask.cells if mask.ndim > 1 else mask.cells.reshape(-1, *[1] * (value.ndim - axis - 1))
    return apply("where", value.dtype, Traced(cells, BOOL), value, harmless)


def require(condition: Any, fault: str) -> None:
    """Make the compiled method fail, with these words, wherever the condition does not hold."""
    graph = tracing.get()

    def check(node: int) -> int:
        known = graph.constant_of(node)
        return node if known else graph.checked("same", node, graph.one, fault=fault)

    condition = lift(condition)
    elementwise(
        check, BOOL, unless_masked(condition if condition.dtype == BOOL else condition != 0, True)
    )


def require_same_rows(mask: Traced | None, *values: Any) -> None:
    """Fail as NumPy does if some particles, picked by the mask, meet an array of them all."""
    whole = (value for value in values if isinstance(value, Traced) and value.mask is None)
    if mask is not None and any(Count in map(type, value.shape) for value in whole):
        require(mask, "the particles that a mask picks are combined with an array of them all")


def call(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function that knows nothing of masks, at full length, and mask what it returns."""
    given = leaves([arguments, list(keywords.values())])
    mask = merged(*(value.mask for value in given if isinstance(value, Traced | Chosen)))
    if mask is None:
        return function(*arguments, **keywords)

    def whole(value: Any) -> Any:
        if isinstance(value, Chosen):
            return PARTICLES if value.mask.ndim == 1 else value.mask.extent
        return masked(value, None)

    graph = tracing.get()
    outer, graph.mask = graph.mask, mask
    try:
        result = function(*mapped(whole, arguments), **mapped(whole, keywords))
    finally:
        graph.mask = outer
    if isinstance(result, Chosen):
        raise Untraceable("It counts within a mask. Join the two masks with &.")
    return mapped(partial(masked, mask=mask), result)


def call_library(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Trace a function of NumPy's or SciPy's if we can. Otherwise call it on plain values."""
    if Count in map(type, leaves([arguments, list(keywords.values())])):
        arguments, keywords = with_plain_shape(function, arguments, keywords)
        if Count in map(type, leaves([arguments, list(keywords.values())])):
            raise Untraceable(DEPENDS_ON_COUNT)
    given = [v for v in leaves([arguments, list(keywords.values())]) if isinstance(v, Traced)]
    if function in (np.shape, np.ndim, np.size) and given and arguments:
        value, axis = lift(arguments[0]), (*arguments[1:], keywords.get("axis"))[0]
        return getattr(value, function.__name__) if axis is None else value.shape[axis]
    if given and function in IMPLEMENTED:
        return call(IMPLEMENTED[function], *arguments, **keywords)
    if any((value.cells % 2**SHIFT).any() for value in given):
        if function in PER_PARTICLE:
            return call(PER_PARTICLE[function], *arguments, **keywords)
        source = inspect.unwrap(function)
        is_method = hasattr(np.ndarray, getattr(source, "__name__", ""))  # it would call us back
        if type(source) is FunctionType and source.__module__.startswith("numpy") and not is_method:
            with suppress(Exception, Untraceable):  # much of NumPy is written in NumPy
                return call(tracing.get().follow(source), *arguments, **keywords)
        name = getattr(function, "__name__", type(function).__name__)
        module = str(getattr(function, "__module__", ""))
        means = _MEANS.get(".".join(module.split(".")[:2]), "arithmetic, np.where and ufuncs")
        raise Untraceable(
            f"{name} cannot be compiled for values that differ between particles. "
            f"Write it with {means}."
        )
    return call(partial(_on_plain_values, function), *arguments, **keywords)


def _on_plain_values(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a function on this call's values, and trace what it writes to or shares with them."""
    copies: list[tuple[Traced, np.ndarray]] = []

    def known(value: Any) -> Any:
        if not isinstance(value, Traced):
            return np.asarray(value) if isinstance(value, Float32Table) else value
        values = np.asarray(value)
        if not values.ndim:
            return values.item() if value.plain else values[()]
        copies.append((value, values))
        return values

    def traced(value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype.kind not in "biuf":
            return value
        for source, values in copies:
            if np.may_share_memory(value, values):
                return Traced(_cells_viewed(source.cells, values, value), value.dtype)
        return Traced(lift(value).cells, supported(value.dtype))

    arguments, keywords = mapped(known, arguments), mapped(known, keywords)
    before = [values.tobytes() for _, values in copies]
    result = function(*arguments, **keywords)
    for (source, values), original in zip(copies, before, strict=True):
        if values.tobytes() != original:  # as by np.fill_diagonal or a.sort()
            source[...] = values
    return mapped(traced, result)


def _cells_viewed(cells: np.ndarray, values: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return the cells that stand for `view`, which shares memory with the contiguous `values`."""
    if view.dtype != values.dtype:
        raise Untraceable("It reads an array's bytes as another type. Use astype.")
    start = (view.ctypes.data - values.ctypes.data) // view.itemsize
    steps: Any = zip(np.indices(view.shape, sparse=True), view.strides, strict=True)
    positions = start + sum(index * (stride // view.itemsize) for index, stride in steps)
    return view_or_copy(cells, lambda array: np.asarray(array.ravel()[positions]))
