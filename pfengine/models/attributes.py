"""Reading and validating the attributes and method signatures of a user's model."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.models.base import numbered
from pfengine.models.contract import FROM_DATA
from pfengine.models.maps import Map


def texts(source: object, attribute: str) -> tuple[str, ...]:
    """Return the attribute of this name of the model `source`, as a tuple of strings.

    A missing attribute gives (), and one string a tuple of one. Anything but a list or tuple of
    strings raises InputError.
    """
    given = getattr(source, attribute, ())
    items = (given,) if isinstance(given, str) else given
    if not isinstance(items, list | tuple) or not all(isinstance(text, str) for text in items):
        raise InputError(f"{attribute} must be a tuple of strings.")
    return tuple(items)


def names(source: object, attribute: str, letter: str, count: int | None) -> tuple[str, ...]:
    """Return the component names that the model `source` lists in `attribute`, or default names.

    `count` is the number of components, or None if unknown, and a list of another length raises
    InputError. With `letter` "x", the defaults are ("x",) for one component and ("x1", "x2", ...)
    for more.
    """
    given = texts(source, attribute)
    if given and count not in (None, len(given)):
        raise InputError(f"{attribute} has {len(given)} name(s) for {count} component(s).")
    return given or numbered(letter, count or 1)


def discrete_components(source: object, components: int) -> dict[int, int]:
    given = getattr(source, "discrete_components", {})
    if not isinstance(given, Mapping) or set(given) - set(range(components)):
        raise InputError("discrete_components must be {component from 0: number of values}.")
    count = Parameter(2, at_least=1)
    return {int(k): count.check("discrete_components", values) for k, values in given.items()}


def positions(source: object, attribute: str, among: Sequence[str] | None) -> tuple[int, ...]:
    """Return the sorted indices of the components that the model's `attribute` lists.

    `source` is the user's model, which may list components by name or index. `among` holds all the
    components' names, or is None if their number is not yet known.
    """
    given = getattr(source, attribute, ())
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        given = (given,)
    return tuple(sorted({_position(attribute, item, among) for item in given}))


def measures(
    source: object, observed: Sequence[str] | None, states: Sequence[str]
) -> dict[int, int] | None:
    """Return which state component each observed one measures, as {observed index: state index}.

    This is read from the `measures` attribute of the model `source`, and is None if it has none.
    `observed` and `states` hold the components' names.
    """
    if (given := getattr(source, "measures", None)) is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError("measures must be {observed component: state component}.")
    return {
        _position("measures", key, observed): _position("measures", value, states)
        for key, value in given.items()
    }


def world_map(source: object, observed: Sequence[str] | None, states: Sequence[str]) -> Map | None:
    """Return the model's `world_map` with component names replaced by indices.

    A `Map` says how to draw the states on a plane. `source` is the user's model, and `observed` and
    `states` hold its components' names. Return None if the attribute is missing or is not a `Map`,
    since a model may use the name for something else.
    """
    if not isinstance(given := getattr(source, "world_map", None), Map):
        return None
    position = partial(_position, "world_map")
    return given.numbered(partial(position, among=states), partial(position, among=observed))


def _position(attribute: str, item: Any, among: Sequence[str] | None) -> int:
    if isinstance(item, str) and among and item in among:
        return among.index(item)
    whole = isinstance(item, Integral) and not isinstance(item, bool)
    if whole and item >= 0 and (among is None or item < len(among)):
        return int(item)
    known = f" to {len(among) - 1}, or a name ({', '.join(among[:8])})" if among else ""
    raise InputError(f"{attribute} holds {item!r}, which is not a position from 0{known}.")


def data_arguments(method: Any, standard: int) -> tuple[str, ...]:
    """Return which of "u" (control inputs) and "dt" (time step) a model's method requires.

    The first `standard` positional arguments are the method's usual ones, and do not count whatever
    their names. Nor does an argument with a default.
    """
    try:
        parameters = list(inspect.signature(method).parameters.values())
    except (TypeError, ValueError):
        return ()
    return tuple(
        item.name
        for place, item in enumerate(parameters)
        if item.name in FROM_DATA and item.default is item.empty
        if item.kind is item.KEYWORD_ONLY
        or (place >= standard and item.kind is item.POSITIONAL_OR_KEYWORD)
    )
