"""Tracers: array-like objects that record, in a graph, the NumPy operations applied to them.

In place of each number, a tracer holds an integer id: the id of a graph node, plus the particle's
index if the node differs between particles. NumPy itself slices, stacks and reshapes the array of
ids. So views and in-place updates behave as usual, and an operation that mixes particles can be
detected from the ids.
"""

import inspect
import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from types import FunctionType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pfengine.compiler.any_all import AnyTest
from pfengine.compiler.counts import (
    DEPENDS_ON_COUNT,
    TRACE_PARTICLES,
    ParticleCount,
    with_integer_shape,
)
from pfengine.compiler.graph import (
    PARTICLE_BITS,
    Untraceable,
    leads_to_raise,
    tracing,
    user_frame,
    user_line,
)
from pfengine.compiler.views import view_or_copy

BOOL, INT, FLOAT, FLOAT32 = map(np.dtype, (bool, np.int64, float, np.float32))
MIXES_PARTICLES = (
    "It combines or tells apart different particles, but all are compiled alike, each on its own. "
    "Work on whole columns, with no loop over particles, and sum along the components' axis only."
)
_NEEDS_CONCRETE_VALUE = (
    "It needs a plain value (for an if, a loop, or a function that is not NumPy's) where each "
    "particle has its own. Use NumPy's functions, and np.where(condition, a, b) in place of if."
)
_PLACEHOLDER = "..."  # replaces a tracer in the message of a model's assert or raise
_ADVICE_BY_LIBRARY = {  # what to write in place of a function that has no rule
    "scipy.interpolate": "np.interp, a CubicSpline or a RegularGridInterpolator",
    "scipy.stats": "its formula, in np.where and the functions of scipy.special",
    "scipy.integrate": "a fixed number of Euler or Runge-Kutta steps",
    "scipy.optimize": "a fixed number of Newton steps",
}
# The rule that traces each library function. The key `np.ufunc` has the rule for all ufuncs. The
# modules in `rules` fill this table and the next.
RULES: dict[Any, Callable[..., Any]] = {}
# Rules that apply only to values that differ between particles. Shared values go to the
# library itself, because seeded runs depend on its rounding.
PER_PARTICLE_RULES: dict[Any, Callable[..., Any]] = {}


class MaskSelection:
    """The traced result of `mask.sum()` or `np.nonzero(mask)` for a mask over the particles.

    The value is unknown while tracing. It can be a draw's size or an index, or be compared with 0.
    """

    def __init__(self, mask: "Tracer") -> None:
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
        return any_particle(self.mask, True)

    def __gt__(self, other: object) -> bool:
        return bool(self) if other == 0 else self._refuse()

    def __eq__(self, other: object) -> bool:
        return not self > other

    def __format__(self, spec: str) -> str:
        return _PLACEHOLDER

    def __repr__(self) -> str:
        return _PLACEHOLDER

    __index__ = __len__ = __iter__ = __ge__ = __lt__ = __le__ = _refuse
    __hash__ = object.__hash__


class Tracer(NDArrayOperatorsMixin):
    """A symbolic array, which records NumPy's operations in the graph in place of computing them.

    `ids` is an integer array that identifies the graph node of each element. If `mask` is set, the
    tracer stands for x[mask], but `ids` still has entries for all particles.
    """

    # The node of the first element, if the values are contiguous in memory.
    origin: int | None = None
    mask: "Tracer | None" = None
    is_python_number = False  # such a number raises on 1 / 0, and adopts the other operand's dtype

    def __init__(self, ids: Any, dtype: np.dtype) -> None:
        self.ids, self.dtype = np.asarray(ids, np.int64), dtype

    @property
    def full_shape(self) -> tuple[int, ...]:
        """The shape of this symbolic array as plain integers, before any selection by x[mask].

        The particle axis has the placeholder length `TRACE_PARTICLES`, whatever the real N.
        """
        return self.ids.shape

    @property
    def shape(self) -> tuple[Any, ...]:
        if self.mask is not None and self.mask.ndim > 1:
            return (MaskSelection(self.mask),)
        count = ParticleCount() if self.mask is None else MaskSelection(self.mask)
        return tuple(count if self.spans_particles(k) else n for k, n in enumerate(self.full_shape))

    def spans_particles(self, axis: int) -> bool:
        """Return whether this axis of the symbolic array is the particle axis.

        Tracing gives that axis the length `TRACE_PARTICLES`. Another axis may have that length by
        chance, so the elements are examined too.
        """
        if self.full_shape[axis] != TRACE_PARTICLES:
            return False
        if any_varies(self.ids) or (self.ids == self.ids.take([0], axis)).all():
            return True
        first = self.ids.flat[0], self.ids.flat[-1]
        numbers = [tracing.get().constant_of(int(node)) for node in first]
        return self.dtype.kind != "f" and numbers == [0, TRACE_PARTICLES - 1]  # np.arange(len(x))

    @property
    def ndim(self) -> int:
        return 1 if self.mask is not None and self.mask.ndim > 1 else len(self.full_shape)

    @property
    def size(self) -> Any:
        if self.mask is not None:
            return MaskSelection(self.mask)
        size = math.prod(self.full_shape)
        return ParticleCount(size) if size and ParticleCount in map(type, self.shape) else size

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
        return RULES[operator.getitem](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        RULES[operator.setitem](self, key, value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if any(map(_is_complex, inputs)):
            return RULES[complex](ufunc, method, *inputs, **keywords)
        traced = [value for value in inputs if isinstance(value, Tracer)]
        require_same_rows(common_mask(*(value.mask for value in traced)), *traced)
        return call_masked(RULES[np.ufunc], ufunc, method, *inputs, **keywords)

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
        return as_python_number(self.reshape(()))

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self.item()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if particle_axis(self.full_shape) is not None and any_varies(self.ids):
            raise Untraceable(_NEEDS_CONCRETE_VALUE)
        if any_varies(self.ids):
            raise Untraceable(MIXES_PARTICLES)
        nodes, inverse = np.unique(self.ids, return_inverse=True)
        values = np.array([tracing.get().concretize(node) for node in nodes.tolist()])
        return values[inverse.ravel()].reshape(self.full_shape).astype(dtype or self.dtype)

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
        return as_python_number(self.round().astype(int) if digits is None else self.round(digits))

    def __format__(self, spec: str) -> str:
        frame = user_frame()
        if leads_to_raise(frame.f_code, frame.f_lasti):  # one error message must serve every step
            return _PLACEHOLDER
        return format(np.asarray(self)[()], spec)

    def __str__(self) -> str:
        return format(self)


class ModelArray(Tracer):
    """A read-only tracer for an array that the model holds, such as a map or a matrix.

    Nodes for the elements are made only if they are needed, so a look-up in a large table is cheap.
    """

    def __init__(self, values: np.ndarray, origin: int) -> None:
        self._values, self.origin, self.dtype = values, origin, supported_dtype(values.dtype)

    @property
    def full_shape(self) -> tuple[int, ...]:
        return self._values.shape

    def spans_particles(self, axis: int) -> bool:
        return False

    @cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        graph = tracing.get()
        operation, _, detail = graph.nodes[self.origin or 0]
        if operation == "table":
            ids = as_tracer(self._values).ids
        else:
            nodes = [graph.load(detail[0], detail[1] + k) for k in range(self._values.size)]
            ids = np.array(nodes, np.int64).reshape(self.full_shape)
        ids.flags.writeable = False
        return ids


class Float32Table(np.ndarray):
    """A model's float32 array as seen while tracing: a NumPy array that accepts symbolic indices.

    An index with a value per particle gives a symbolic look-up. Other indices work as usual.
    """

    def __getitem__(self, key: Any) -> Any:
        parts = (part.mask if isinstance(part, MaskSelection) else part for part in leaves(key))
        if any(isinstance(part, Tracer) and TRACE_PARTICLES in part.full_shape for part in parts):
            return ModelArray(np.asarray(self), tracing.get().table(self))[key]
        return super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Float32Table) if array.ndim else array[()]


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex) or getattr(value, "dtype", None) == np.dtype(complex)


def as_python_number(value: Tracer) -> Tracer:
    """Return a tracer (symbolic value) equal to `value` that acts as a Python int or float.

    Unlike a NumPy scalar, it raises on division by zero, and adopts the other operand's dtype.
    """
    number = Tracer(value.ids, value.dtype)
    number.is_python_number = True
    return number


def supported_dtype(dtype: Any) -> np.dtype:
    """Return the dtype in native byte order, or raise Untraceable if it cannot be compiled."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if wide_dtype(dtype) == FLOAT and dtype not in (FLOAT, FLOAT32):
        raise Untraceable(f"It uses {dtype}. Use float, which has 64 bits.")
    return dtype  # type: ignore[no-any-return]


def widened(value: Any) -> Any:
    """Return a tracer converted to int64 or float64, and any other value unchanged."""
    if not isinstance(value, Tracer) or value.dtype == wide_dtype(value.dtype):
        return value
    return Tracer(value.ids, wide_dtype(value.dtype))


def wide_dtype(dtype: Any) -> np.dtype:
    """Return bool, int64 or float64, whichever is of the same kind as `dtype`."""
    kinds = {"b": BOOL, "i": INT, "u": INT, "f": FLOAT}
    if (dtype := np.dtype(dtype)).kind not in kinds:
        raise Untraceable(f"It makes an array of {dtype}. Use real numbers.")
    return kinds[dtype.kind]


def leaves(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists and tuples, or the value itself if it is neither."""
    if isinstance(value, list | tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def holds_tracers(value: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in leaves(value))


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to each item of nested lists, tuples and dicts, and keep the nesting."""
    if type(value) is dict:
        return {key: map_leaves(function, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [map_leaves(function, part) for part in value]
        return getattr(value, "_make", tuple if isinstance(value, tuple) else list)(parts)
    return function(value)


def as_tracer(value: Any) -> Tracer:
    """Return a number, an array, or a nested list of numbers and tracers, as one symbolic array.

    Numbers become constants in the graph being traced. A tracer is returned unchanged.
    """
    if isinstance(value, Tracer):
        return value
    if holds_tracers(value):
        parts = [as_tracer(part) for part in value]
        return Tracer([part.ids for part in parts], np.result_type(*(p.dtype for p in parts)))
    values = np.asarray(value)
    dtype = wide_dtype(values.dtype)
    if not values.ndim:
        return Tracer(tracing.get().constant(values.item()), dtype)
    bits = values.astype(float).view(np.int64)  # compared as bits, to tell -0.0 from 0.0
    distinct, inverse = np.unique(bits, return_inverse=True)
    nodes = np.array(list(map(tracing.get().constant, distinct.view(float).tolist())), np.int64)
    return Tracer(nodes[inverse.ravel()].reshape(values.shape), dtype)


def any_varies(ids: np.ndarray) -> bool:
    """Return whether any element of a symbolic array differs between particles.

    `ids` has an integer for each element, which encodes its graph node and its particle.
    """
    return bool((ids % 2**PARTICLE_BITS).any())


def particle_axis(shape: tuple[int, ...]) -> int | None:
    """Return the axis of a symbolic array's shape that runs over the particles, or None.

    It is the axis with the placeholder length `TRACE_PARTICLES`. Raise Untraceable if several have
    that length.
    """
    if shape.count(TRACE_PARTICLES) > 1:
        raise Untraceable(MIXES_PARTICLES)
    return shape.index(TRACE_PARTICLES) if TRACE_PARTICLES in shape else None


def ids_of(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the `ids` array of a tracer (a symbolic array), given one particle's graph nodes.

    `nodes` holds node ids, in the tracer's `shape` but with length 1 on the particle axis. They are
    repeated along that axis, and the particle's index is added to those whose value differs between
    particles. If `shape` has no particle axis, `nodes` is returned unchanged.
    """
    if (axis := particle_axis(shape)) is None:
        return nodes
    return nodes + (nodes & 1) * np.arange(TRACE_PARTICLES).reshape(
        -1, *[1] * (len(shape) - axis - 1)
    )


def nodes_of(ids: np.ndarray) -> np.ndarray:
    """Return the graph nodes that compute one particle's elements of a tracer (a symbolic array).

    `ids` has an integer for each element, which encodes its node and its particle. The result has
    length 1 on the particle axis, if there is one. Raise Untraceable if the particles were treated
    differently, or were mixed with each other.
    """
    if (axis := particle_axis(ids.shape)) is None:
        if any_varies(ids):
            raise Untraceable(MIXES_PARTICLES)
        return ids
    nodes = ids.take([0], axis)
    if (nodes % 2**PARTICLE_BITS > 1).any() or (ids_of(nodes, ids.shape) != ids).any():
        raise Untraceable(MIXES_PARTICLES)
    return nodes


def any_particle(mask: Tracer, value_sought: bool, may_skip: bool = True) -> bool:
    """Return the result to assume for the test "some particle's mask equals `value_sought`".

    The true result is unknown while tracing, so the module `any_all` checks afterwards that the
    test only leads to `raise` or skips needless work. If `may_skip` is false, it must lead to
    `raise`.
    """
    graph = tracing.get()
    nodes = nodes_of(fill_unselected(mask, not value_sought).ids).ravel().tolist()
    test = AnyTest(nodes, value_sought, user_line(), may_skip)
    return bool(graph.assumed.result_of(graph, test))


def elementwise(function: Callable[..., int], dtype: np.dtype, *operands: Any) -> Tracer:
    """Return the tracer that results from applying `function` to the operands, element by element.

    `function` takes one graph node from each operand and returns a node. Operands broadcast.
    """
    ids = [as_tracer(operand).ids for operand in operands]
    shape = np.broadcast(*ids).shape
    nodes = np.frompyfunc(function, len(ids), 1)(*map(nodes_of, ids))
    return Tracer(ids_of(np.asarray(nodes, np.int64), shape), dtype)


def apply(operation: str, dtype: np.dtype, *operands: Any) -> Tracer:
    """Record a primitive operation, such as "add", on each element of the broadcast `operands`.

    The nodes are added to the graph being traced. Return the result, a symbolic array of `dtype`.
    """
    return elementwise(partial(tracing.get().apply, operation), dtype, *operands)


def common_mask(*masks: Tracer | None) -> Tracer | None:
    """Return the one boolean mask by which an operation's operands were selected, as in x[mask].

    `masks` has each operand's mask, or None for an operand without one. Return None if all are
    None, and raise Untraceable if two masks differ.
    """
    given = [mask for mask in masks if mask is not None]
    if not given:
        return None
    first, *others = given
    if any(not np.array_equal(first.ids, mask.ids) for mask in others):
        raise Untraceable("It combines the particles of two different masks. Use np.where.")
    return first


def with_mask(value: Any, mask: Tracer | None) -> Any:
    """Return a tracer that stands for `value[mask]`, where `mask` selects particles.

    The mask is only recorded on the result, in place of any earlier one, and no elements are
    dropped. None removes the mask. Anything but a tracer with a particle axis is returned
    unchanged.
    """
    if (
        not isinstance(value, Tracer)
        or value.mask is mask
        or TRACE_PARTICLES not in value.full_shape
    ):
        return value
    view = Tracer(value.ids, value.dtype)
    view.mask = mask
    return view


def fill_unselected(value: Any, fill: float) -> Tracer:
    """Return `value` as a tracer, with `fill` for the particles that the current operation omits.

    An operation on x[mask] is compiled for all particles, so those outside the mask need a harmless
    value on which it cannot fail. If no such operation is being traced, nothing is replaced.
    """
    value, mask = as_tracer(value), tracing.get().mask
    if mask is None or (axis := particle_axis(value.full_shape)) is None:
        return value
    ids = mask.ids if mask.ndim > 1 else mask.ids.reshape(-1, *[1] * (value.ndim - axis - 1))
    return apply("where", value.dtype, Tracer(ids, BOOL), value, fill)


def require(condition: Any, fault: str) -> None:
    """Add a run-time check that `condition` holds for every particle, with the message `fault`.

    During an operation on x[mask], only the particles in the mask are checked.
    """
    graph = tracing.get()

    def check(node: int) -> int:
        concrete = graph.constant_of(node)
        return node if concrete else graph.checked("same", node, graph.one, fault=fault)

    condition = as_tracer(condition)
    elementwise(
        check, BOOL, fill_unselected(condition if condition.dtype == BOOL else condition != 0, True)
    )


def require_same_rows(mask: Tracer | None, *values: Any) -> None:
    """Make the compiled method fail where NumPy would for mismatched shapes, as in `x[mask] + x`.

    `values` are the operands of an operation on the particles that the boolean `mask` selects. If
    one of them has a row for every particle, add a run-time check that `mask` is true for all
    particles. Do nothing if `mask` is None.
    """
    unmasked = (value for value in values if isinstance(value, Tracer) and value.mask is None)
    if mask is not None and any(ParticleCount in map(type, value.shape) for value in unmasked):
        require(mask, "the particles that a mask picks are combined with an array of them all")


def call_masked(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Return `function(*arguments, **keywords)`, where symbolic arguments may stand for x[mask].

    `function` gets those arguments with all their particles, and its per-particle results are
    marked as selected by the same mask. Raise Untraceable if the arguments have different masks.
    """
    given = leaves([arguments, list(keywords.values())])
    mask = common_mask(
        *(value.mask for value in given if isinstance(value, Tracer | MaskSelection))
    )
    if mask is None:
        return function(*arguments, **keywords)

    def unmasked(value: Any) -> Any:
        if isinstance(value, MaskSelection):
            return TRACE_PARTICLES if value.mask.ndim == 1 else value.mask.full_shape
        return with_mask(value, None)

    graph = tracing.get()
    outer, graph.mask = graph.mask, mask
    try:
        result = function(*map_leaves(unmasked, arguments), **map_leaves(unmasked, keywords))
    finally:
        graph.mask = outer
    if isinstance(result, MaskSelection):
        raise Untraceable("It counts within a mask. Join the two masks with &.")
    return map_leaves(partial(with_mask, mask=mask), result)


@contextmanager
def refusing_other_arguments(
    rule: Callable[..., Any], name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Iterator[None]:
    """Return a context that turns a TypeError from unsupported arguments into Untraceable.

    `rule` is the traceable replacement for the library function called `name`, and is called inside
    the context with `arguments` and `keywords`. If these fit its signature, a TypeError propagates.
    """
    try:
        yield
    except TypeError:
        signature = inspect.signature(rule)
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            unsupported = [f"{key}=" for key in keywords if key not in signature.parameters]
            raise Untraceable(
                f"{name} cannot be compiled with {', '.join(unsupported) or 'these arguments'}. "
                "Call it without, and convert or assign its result, as with .astype(np.float32)."
            ) from None
        raise


def call_library(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Trace a call of a NumPy or SciPy function, and return its result.

    The function's traceable replacement is used if one is registered. Otherwise, if no argument
    differs between particles, the function is called on their concrete values. Failing that, a
    NumPy function written in Python is traced line by line, and any other raises Untraceable.
    """
    if ParticleCount in map(type, leaves([arguments, list(keywords.values())])):
        arguments, keywords = with_integer_shape(function, arguments, keywords)
        if ParticleCount in map(type, leaves([arguments, list(keywords.values())])):
            raise Untraceable(DEPENDS_ON_COUNT)
    given = [v for v in leaves([arguments, list(keywords.values())]) if isinstance(v, Tracer)]
    if function in (np.shape, np.ndim, np.size) and given and arguments:
        value, axis = as_tracer(arguments[0]), (*arguments[1:], keywords.get("axis"))[0]
        return getattr(value, function.__name__) if axis is None else value.shape[axis]
    if given and function in RULES:
        with refusing_other_arguments(RULES[function], function.__name__, arguments, keywords):
            return call_masked(RULES[function], *arguments, **keywords)
    if any(any_varies(value.ids) for value in given):
        if function in PER_PARTICLE_RULES:
            rule = PER_PARTICLE_RULES[function]
            with refusing_other_arguments(rule, function.__name__, arguments, keywords):
                return call_masked(rule, *arguments, **keywords)
        source = inspect.unwrap(function)
        # Tracing a function that only calls the array's method would recurse for ever.
        is_method = hasattr(np.ndarray, getattr(source, "__name__", ""))
        if type(source) is FunctionType and source.__module__.startswith("numpy") and not is_method:
            with suppress(Exception, Untraceable):  # much of NumPy is written in Python
                return call_masked(tracing.get().proxy_function(source), *arguments, **keywords)
        name = getattr(function, "__name__", type(function).__name__)
        module = str(getattr(function, "__module__", ""))
        advice = _ADVICE_BY_LIBRARY.get(
            ".".join(module.split(".")[:2]), "arithmetic, np.where and ufuncs"
        )
        raise Untraceable(
            f"{name} cannot be compiled for values that differ between particles. "
            f"Write it with {advice}."
        )
    return call_masked(partial(_call_on_concrete_values, function), *arguments, **keywords)


def _call_on_concrete_values(
    function: Callable[..., Any], /, *arguments: Any, **keywords: Any
) -> Any:
    """Return a library function's result, with each symbolic argument replaced by its value.

    The values are those of the call being traced, and the compiled program is then used only while
    they stay the same. Arrays in the result become symbolic arrays. In-place changes to an argument
    are copied to the symbolic original.
    """
    copies: list[tuple[Tracer, np.ndarray]] = []

    def concrete(value: Any) -> Any:
        if not isinstance(value, Tracer):
            return np.asarray(value) if isinstance(value, Float32Table) else value
        values = np.asarray(value)
        if not values.ndim:
            return values.item() if value.is_python_number else values[()]
        copies.append((value, values))
        return values

    def traced(value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype.kind not in "biuf":
            return value
        for source, values in copies:
            if np.may_share_memory(value, values):
                return Tracer(_ids_of_view(source.ids, values, value), value.dtype)
        return Tracer(as_tracer(value).ids, supported_dtype(value.dtype))

    arguments, keywords = map_leaves(concrete, arguments), map_leaves(concrete, keywords)
    before = [values.tobytes() for _, values in copies]
    result = function(*arguments, **keywords)
    for (source, values), original in zip(copies, before, strict=True):
        if values.tobytes() != original:  # as by np.fill_diagonal or a.sort()
            source[...] = values
    return map_leaves(traced, result)


def _ids_of_view(ids: np.ndarray, values: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Return the elements of `ids` at the positions that `view` occupies in the array `values`.

    `values` is the contiguous, concrete value of a symbolic array, `ids` has the graph node of each
    of its elements, and `view` is a NumPy view of `values`. The result has the shape of `view`.
    """
    if view.dtype != values.dtype:
        raise Untraceable("It reads an array's bytes as another type. Use astype.")
    start = (view.ctypes.data - values.ctypes.data) // view.itemsize
    steps: Any = zip(np.indices(view.shape, sparse=True), view.strides, strict=True)
    positions = start + sum(index * (stride // view.itemsize) for index, stride in steps)
    return view_or_copy(ids, lambda array: np.asarray(array.ravel()[positions]))
