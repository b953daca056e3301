"""Reading and writing traced arrays by masks, and by positions that are not known yet."""

import itertools
import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pfengine.compiler.arrays import (
    BOOL,
    IMPLEMENTED,
    INT,
    MIXING,
    Chosen,
    OwnArray,
    Traced,
    apply,
    call,
    elementwise,
    lift,
    masked,
    merged,
    require_same_rows,
    unless_masked,
)
from pfengine.compiler.counts import DEPENDS_ON_COUNT, PARTICLES, Count
from pfengine.compiler.exceptions import check_index
from pfengine.compiler.graph import SHIFT, Node, Untraceable, tracing
from pfengine.compiler.ufuncs import astype, where
from pfengine.compiler.views import linked, pass_on_writes


def _parts(key: Any, ndim: int) -> tuple[list[Any], Traced | None]:
    """The key with one part for each axis, or None, and without its mask over particles."""
    parts: list[Any] = []
    mask, graph = None, tracing.get()
    for part in key if isinstance(key, tuple) else (key,):
        part = part.mask if isinstance(part, Chosen) else part
        if isinstance(part, list | np.ndarray) and np.size(part):
            part = lift(part)
        if not isinstance(part, Traced):
            parts.append(part)
        elif part.dtype == BOOL and PARTICLES in part.extent:
            if mask is not None:
                raise Untraceable("It indexes with two masks at once. Join them with &.")
            mask = part
            parts += [slice(None)] * len(part.extent)
        elif part.dtype == BOOL:
            parts += np.nonzero(np.asarray(part))
        elif part.dtype.kind == "f":
            raise IndexError("arrays used as indices must be of integer or boolean type")
        elif (part.cells % 2**SHIFT).any() or any(
            graph.constant_of(node) is None for node in set(part.cells.ravel().tolist())
        ):
            parts.append(part)
        else:
            parts.append(np.asarray(part)[()])
    for k, part in enumerate(parts):
        if part is Ellipsis:
            rest = ndim - sum(other is not None for other in parts) + 1
            parts[k : k + 1] = [slice(None)] * rest
            break
    return parts, mask


def _unknown(parts: list[Any], extent: tuple[int, ...]) -> dict[int, tuple[int, Traced]]:
    """For each part that is not known, its axis, and its value checked and counted from 0."""
    found, graph = {}, tracing.get()
    for k, part in enumerate(parts):
        if isinstance(part, Traced):
            axis = sum(other is not None for other in parts[:k])
            if not (part.cells % 2**SHIFT).any():
                check_index(part, extent[axis])
            fault = f"an index is out of bounds for an axis of size {extent[axis]}"
            position = partial(graph.checked, "position", fault=fault)
            found[k] = axis, elementwise(position, INT, unless_masked(part, 0), extent[axis])
    return found


def _with(parts: list[Any], values: dict[int, Any]) -> tuple[Any, ...]:
    """The key, with each unknown part given a value, or else 0."""
    return tuple(
        np.broadcast_to(values.get(k, 0), part.extent) if isinstance(part, Traced) else part
        for k, part in enumerate(parts)
    )


def _positions(parts: list[Any], extent: tuple[int, ...]) -> Iterator[tuple[int, int, Traced]]:
    """(part, axis, position) for each unknown part, with the position laid out as the result."""
    for k, (axis, position) in _unknown(parts, extent).items():
        labels = np.arange(position.cells.size).reshape(position.extent)
        along = position.cells.reshape(-1, *[1] * (len(extent) - axis - 1))
        stretched = np.broadcast_to(along, (*extent[:axis], labels.size, *extent[axis + 1 :]))
        yield k, axis, Traced(stretched[_with(parts, {k: labels})], INT)


def _cases(parts: list[Any], extent: tuple[int, ...]) -> Iterator[tuple[tuple[Any, ...], Traced]]:
    """Every key that this one can be, with where in the result it is that key."""
    found = list(_positions(parts, extent))
    for values in itertools.product(*(range(extent[axis]) for _, axis, _ in found)):
        matches = [position == v for (_, _, position), v in zip(found, values, strict=True)]
        key = _with(parts, {k: v for (k, _, _), v in zip(found, values, strict=True)})
        yield key, np.logical_and.reduce(lift(matches))


def _read(array: Traced, parts: list[Any]) -> Traced:
    if not any(isinstance(part, Traced) for part in parts):
        return Traced(array.cells[tuple(parts)], array.dtype)
    graph, extent, origin = tracing.get(), array.extent, array.origin
    if origin is None and (array.cells % 2**SHIFT).any():
        result = Traced(array.cells[_with(parts, {})], array.dtype)
        for key, match in itertools.islice(_cases(parts, extent), 1, None):
            result = where(match, Traced(array.cells[key], array.dtype), result)
        return result
    if origin is None:
        nodes = array.cells.ravel().tolist()
        constants = [graph.constant_of(node) for node in nodes]
        packed = None in constants
        origin = (
            graph.add(Node("pack", tuple(nodes))) if packed else graph.table(np.array(constants))
        )
    size = math.prod(extent)
    offset = lift(np.arange(size).reshape(extent)[_with(parts, {})])
    for _, axis, position in _positions(parts, extent):
        offset = offset + position * math.prod(extent[axis + 1 :])
    return apply("lookup", array.dtype, offset, Traced(origin, INT), size)


def _joined(mask: Traced) -> Traced:
    """A mask that was made within another picks from those particles only."""
    return mask.copy() if mask.mask is None else masked(mask, None) & mask.mask


def _read_or_view(array: Traced, parts: list[Any]) -> Traced:
    """Return array[parts], as a view if its unknown parts are single numbers, as in NumPy."""
    result = _read(array, parts)
    is_basic = all(part is None or isinstance(part, slice) or not np.ndim(part) for part in parts)
    if not (is_basic and result.extent and any(isinstance(part, Traced) for part in parts)):
        return result
    if isinstance(array, OwnArray):
        result.cells.flags.writeable = False
        return result

    def to_source(view: np.ndarray, written: np.ndarray) -> None:
        _write(array, parts, Traced(view, array.dtype), None)

    def to_view(view: np.ndarray, written: np.ndarray) -> None:
        view[...] = _read(array, parts).cells

    return Traced(linked(array.cells, result.cells, to_source, to_view), array.dtype)


def _refuse_some_particles(array: Traced, parts: list[Any]) -> None:
    """Refuse a slice such as x[:1000], which takes all of a trace's particles but not a run's."""
    axes = (part for part in parts if part is not None)
    for axis, part in zip(range(len(array.extent)), axes, strict=False):
        if isinstance(part, Count):
            raise Untraceable(DEPENDS_ON_COUNT)
        if not isinstance(part, slice):
            continue
        if array.spans_particles(axis):
            to_the_end = part.stop is None or isinstance(part.stop, Count)
            if not to_the_end or part.start or part.step not in (None, 1):
                raise Untraceable(MIXING)
        elif Count in map(type, (part.start, part.stop, part.step)):
            raise Untraceable(DEPENDS_ON_COUNT)


def _getitem(array: Traced, key: Any) -> Any:
    parts, mask = _parts(key, len(array.extent))
    _refuse_some_particles(array, parts)
    if mask is None:
        return call(_read_or_view, array, parts)
    merged(array.mask, mask.mask)
    mask = _joined(mask)
    picked = call(lambda *given: _read(*given[:2]), masked(array, mask), parts, Chosen(mask))
    return masked(astype(masked(picked, None), array.dtype), mask)  # a copy, as in NumPy


def _write(array: Traced, parts: list[Any], value: Any, mask: Traced | None) -> None:
    if not array.cells.flags.writeable:
        raise Untraceable("It writes into one of the model's own arrays. Write into a copy.")
    value = astype(value, array.dtype)
    if mask is not None:
        old = _read(array, parts)
        after = len(old.extent) - old.extent.index(PARTICLES) - 1
        chosen = mask if mask.ndim > 1 else mask.reshape(-1, *[1] * after)
        value = where(chosen, value, old)
    if not any(isinstance(part, Traced) for part in parts):
        array.cells[tuple(parts)] = value.cells
        return
    if any(isinstance(p, Traced) and p.cells.size not in (1, PARTICLES) for p in parts):
        raise Untraceable(
            "It writes to several computed positions at once. Write to one at a time."
        )
    for key, match in list(_cases(parts, array.extent)):
        array.cells[key] = where(match, value, Traced(array.cells[key], array.dtype)).cells


def _setitem(array: Traced, key: Any, value: Any) -> None:
    parts, mask = _parts(key, len(array.extent))
    _refuse_some_particles(array, parts)
    if mask is None:
        call(_write, array, parts, value, None)
    else:
        mask, whole = _joined(mask), masked(array, None)
        require_same_rows(mask, value)
        call(lambda *given: _write(*given[:4]), whole, parts, value, mask, Chosen(mask))
    pass_on_writes()


IMPLEMENTED.update({operator.getitem: _getitem, operator.setitem: _setitem})
