"""Rules for `a[key]` and `a[key] = value`, with masks and with indices known only at run time."""

import itertools
import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pfengine.compiler.arrays import (
    BOOL,
    INT,
    MIXES_PARTICLES,
    RULES,
    MaskSelection,
    ModelArray,
    Tracer,
    any_varies,
    apply,
    as_tracer,
    call_masked,
    common_mask,
    elementwise,
    fill_unselected,
    require_same_rows,
    with_mask,
)
from pfengine.compiler.counts import DEPENDS_ON_COUNT, TRACE_PARTICLES, ParticleCount
from pfengine.compiler.graph import Node, Untraceable, tracing
from pfengine.compiler.rules.exceptions import check_index
from pfengine.compiler.rules.ufuncs import astype, where
from pfengine.compiler.views import linked, pass_on_writes


def _normalise_key(key: Any, ndim: int) -> tuple[list[Any], Tracer | None]:
    """Return the `key` of `array[key]` as a list of indices, and its boolean mask over particles.

    The mask is None if the key has none. Otherwise full slices take its place in the list. An
    Ellipsis is expanded to suit an array of `ndim` dimensions.
    """
    parts: list[Any] = []
    mask, graph = None, tracing.get()
    for part in key if isinstance(key, tuple) else (key,):
        part = part.mask if isinstance(part, MaskSelection) else part
        if isinstance(part, list | np.ndarray) and np.size(part):
            part = as_tracer(part)
        if not isinstance(part, Tracer):
            parts.append(part)
        elif part.dtype == BOOL and TRACE_PARTICLES in part.full_shape:
            if mask is not None:
                raise Untraceable("It indexes with two masks at once. Join them with &.")
            mask = part
            parts += [slice(None)] * len(part.full_shape)
        elif part.dtype == BOOL:
            parts += np.nonzero(np.asarray(part))
        elif part.dtype.kind == "f":
            raise IndexError("arrays used as indices must be of integer or boolean type")
        elif any_varies(part.ids) or any(
            graph.constant_of(node) is None for node in set(part.ids.ravel().tolist())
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


def _traced_indices(parts: list[Any], full_shape: tuple[int, ...]) -> dict[int, tuple[int, Tracer]]:
    """Return {position in `parts`: (array axis, index)} for the indices known only at run time.

    `parts` lists the indices of a subscript on an array of shape `full_shape`. Each returned index
    gets a run-time bounds check, and a negative one is counted from the end.
    """
    found, graph = {}, tracing.get()
    for k, part in enumerate(parts):
        if isinstance(part, Tracer):
            axis = sum(other is not None for other in parts[:k])
            if not any_varies(part.ids):
                check_index(part, full_shape[axis])
            fault = f"an index is out of bounds for an axis of size {full_shape[axis]}"
            position = partial(graph.checked, "position", fault=fault)
            found[k] = axis, elementwise(position, INT, fill_unselected(part, 0), full_shape[axis])
    return found


def _concrete_key(parts: list[Any], values: dict[int, Any]) -> tuple[Any, ...]:
    """Return the indices `parts` of a subscript as a tuple, with numbers for the symbolic ones.

    A symbolic index at position k becomes `values[k]`, or 0 if that is absent, broadcast to the
    index's shape.
    """
    return tuple(
        np.broadcast_to(values.get(k, 0), part.full_shape) if isinstance(part, Tracer) else part
        for k, part in enumerate(parts)
    )


def _broadcast_indices(
    parts: list[Any], full_shape: tuple[int, ...]
) -> Iterator[tuple[int, int, Tracer]]:
    """Yield (position in `parts`, array axis, index) for each index known only at run time.

    `parts` lists the indices of a subscript on an array of shape `full_shape`. Each index is
    broadcast to the shape of `array[parts]`.
    """
    for k, (axis, position) in _traced_indices(parts, full_shape).items():
        labels = np.arange(position.ids.size).reshape(position.full_shape)
        along = position.ids.reshape(-1, *[1] * (len(full_shape) - axis - 1))
        stretched = np.broadcast_to(
            along, (*full_shape[:axis], labels.size, *full_shape[axis + 1 :])
        )
        yield k, axis, Tracer(stretched[_concrete_key(parts, {k: labels})], INT)


def _possible_keys(
    parts: list[Any], full_shape: tuple[int, ...]
) -> Iterator[tuple[tuple[Any, ...], Tracer]]:
    """Yield (key, match) for each possible combination of a subscript's symbolic indices.

    `parts` lists the indices, for an array of shape `full_shape`. `key` is the concrete index
    tuple, and `match` is a symbolic boolean array that is true where the indices have those values.
    """
    found = list(_broadcast_indices(parts, full_shape))
    for values in itertools.product(*(range(full_shape[axis]) for _, axis, _ in found)):
        matches = [position == v for (_, _, position), v in zip(found, values, strict=True)]
        key = _concrete_key(parts, {k: v for (k, _, _), v in zip(found, values, strict=True)})
        yield key, np.logical_and.reduce(as_tracer(matches))


def _read(array: Tracer, parts: list[Any]) -> Tracer:
    """Return the symbolic array for `array[tuple(parts)]`, where `parts` is a list of indices.

    An index known only at run time becomes a table look-up if all particles share the array.
    Otherwise it becomes a chain of `where` over the possible indices.
    """
    if not any(isinstance(part, Tracer) for part in parts):
        return Tracer(array.ids[tuple(parts)], array.dtype)
    graph, full_shape, origin = tracing.get(), array.full_shape, array.origin
    if origin is None and any_varies(array.ids):
        result = Tracer(array.ids[_concrete_key(parts, {})], array.dtype)
        for key, match in itertools.islice(_possible_keys(parts, full_shape), 1, None):
            result = where(match, Tracer(array.ids[key], array.dtype), result)
        return result
    if origin is None:
        nodes = array.ids.ravel().tolist()
        constants = [graph.constant_of(node) for node in nodes]
        packed = None in constants
        origin = (
            graph.add(Node("pack", tuple(nodes))) if packed else graph.table(np.array(constants))
        )
    size = math.prod(full_shape)
    offset = as_tracer(np.arange(size).reshape(full_shape)[_concrete_key(parts, {})])
    for _, axis, position in _broadcast_indices(parts, full_shape):
        offset = offset + position * math.prod(full_shape[axis + 1 :])
    return apply("lookup", array.dtype, offset, Tracer(origin, INT), size)


def _absolute_mask(mask: Tracer) -> Tracer:
    """Return a boolean mask over all the particles that selects the same ones as `mask`.

    If `mask` was computed on a subset, as in `x[outer] > 0`, the result is true where both `outer`
    and `mask` are. Otherwise it is a copy of `mask`.
    """
    return mask.copy() if mask.mask is None else with_mask(mask, None) & mask.mask


def _read_or_view(array: Tracer, parts: list[Any]) -> Tracer:
    """Return the symbolic array for `array[tuple(parts)]`, where `parts` is a list of indices.

    Where NumPy would give a view, a later write to the result or to `array` shows in the other,
    even if an index is known only at run time.
    """
    result = _read(array, parts)
    is_basic = all(part is None or isinstance(part, slice) or not np.ndim(part) for part in parts)
    if not (is_basic and result.full_shape and any(isinstance(part, Tracer) for part in parts)):
        return result
    if isinstance(array, ModelArray):
        result.ids.flags.writeable = False
        return result

    def to_source(view: np.ndarray, written: np.ndarray) -> None:
        _write(array, parts, Tracer(view, array.dtype), None)

    def to_view(view: np.ndarray, written: np.ndarray) -> None:
        view[...] = _read(array, parts).ids

    return Tracer(linked(array.ids, result.ids, to_source, to_view), array.dtype)


def _refuse_particle_slices(array: Tracer, parts: list[Any]) -> None:
    """Raise Untraceable if `array[tuple(parts)]` depends on the number of particles, N.

    It does if it takes a partial slice of the particle axis, such as x[:1000], or if it uses N as
    an index or in a slice of another axis.
    """
    axes = (part for part in parts if part is not None)
    for axis, part in zip(range(len(array.full_shape)), axes, strict=False):
        if isinstance(part, ParticleCount):
            raise Untraceable(DEPENDS_ON_COUNT)
        if not isinstance(part, slice):
            continue
        if array.spans_particles(axis):
            to_the_end = part.stop is None or isinstance(part.stop, ParticleCount)
            if not to_the_end or part.start or part.step not in (None, 1):
                raise Untraceable(MIXES_PARTICLES)
        elif ParticleCount in map(type, (part.start, part.stop, part.step)):
            raise Untraceable(DEPENDS_ON_COUNT)


def _getitem(array: Tracer, key: Any) -> Any:
    parts, mask = _normalise_key(key, len(array.full_shape))
    _refuse_particle_slices(array, parts)
    if mask is None:
        return call_masked(_read_or_view, array, parts)
    common_mask(array.mask, mask.mask)
    mask = _absolute_mask(mask)
    picked = call_masked(
        lambda *given: _read(*given[:2]), with_mask(array, mask), parts, MaskSelection(mask)
    )
    return with_mask(astype(with_mask(picked, None), array.dtype), mask)  # a copy, as in NumPy


def _write(array: Tracer, parts: list[Any], value: Any, mask: Tracer | None) -> None:
    """Trace the assignment `array[tuple(parts)] = value`, updating the symbolic `array` in place.

    `parts` is a list of indices. If the boolean `mask` is given, only its particles are changed.
    """
    if not array.ids.flags.writeable:
        raise Untraceable("It writes into one of the model's own arrays. Write into a copy.")
    value = astype(value, array.dtype)
    if mask is not None:
        old = _read(array, parts)
        after = len(old.full_shape) - old.full_shape.index(TRACE_PARTICLES) - 1
        chosen = mask if mask.ndim > 1 else mask.reshape(-1, *[1] * after)
        value = where(chosen, value, old)
    if not any(isinstance(part, Tracer) for part in parts):
        array.ids[tuple(parts)] = value.ids
        return
    if any(isinstance(p, Tracer) and p.ids.size not in (1, TRACE_PARTICLES) for p in parts):
        raise Untraceable(
            "It writes to several computed positions at once. Write to one at a time."
        )
    for key, match in list(_possible_keys(parts, array.full_shape)):
        array.ids[key] = where(match, value, Tracer(array.ids[key], array.dtype)).ids


def _setitem(array: Tracer, key: Any, value: Any) -> None:
    parts, mask = _normalise_key(key, len(array.full_shape))
    _refuse_particle_slices(array, parts)
    if mask is None:
        call_masked(_write, array, parts, value, None)
    else:
        mask, whole = _absolute_mask(mask), with_mask(array, None)
        require_same_rows(mask, value)
        call_masked(
            lambda *given: _write(*given[:4]), whole, parts, value, mask, MaskSelection(mask)
        )
    pass_on_writes()


RULES.update({operator.getitem: _getitem, operator.setitem: _setitem})
