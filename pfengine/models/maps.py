"""How a model that moves in a plane declares its map."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.keywords import checks_keywords

Component = Any  # a name or an index; always an index in an `EngineModel`
_MOST_POINTS = 5000
_TRAIL = Parameter(200, at_least=0, at_most=1000)


def _points(what: str, given: Any) -> Floats:
    try:
        points = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    if points.shape[1:] != (2,) or not len(points) or not np.isfinite(points).all():
        raise InputError(f"{what} must be a point (x, y) or a list of points, in finite numbers.")
    return points


@checks_keywords
@dataclass(frozen=True, eq=False)
class Landmark:
    """A fixed thing on a `Map`, and the observed components that are readings of it.

    Parameters
    ----------
    places : (x, y), or a list of them
        Several places are look-alikes: a reading may be of any of them.
    range, bearing : str or int, optional
        Observed components, by name or position. A bearing is in radians, anticlockwise from the
        mover's heading, or from the x axis if the map has no heading.
    name : str
        Written beside each place.
    station : bool
        True if it is the landmark that takes the bearing, from the x axis, as a radar does.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.Landmark((0, 4.5), range=0, bearing=1, name="beacon").places.tolist()
    [[0.0, 4.5]]
    """

    places: Any
    _: KW_ONLY
    range: Component = None
    bearing: Component = None
    name: str = ""
    station: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "places", _points("A landmark's places", self.places))


@checks_keywords
@dataclass(frozen=True, eq=False)
class Map:
    """A description of a plane. As a model's `world_map`, the dashboard draws particles on it.

    Parameters
    ----------
    x, y : str or int
        The state components of the position, by name or position. They share one unit.
    heading : str or int, or a pair of them, optional
        An angle in radians, anticlockwise from the x axis; or the two components of a velocity.
        Particles are then arrows.
    landmarks : list of Landmark
    scenery : list of lines
        Each is a list of points (x, y). One that ends where it began is shaded, as a floor.
    trail : int
        How many steps of each path are drawn.

    Examples
    --------
    >>> import pfengine as pf
    >>> radar = pf.Landmark((0, 0), range=0, bearing=1, station=True)
    >>> world_map = pf.Map("east", "north", landmarks=[radar])
    """

    x: Component
    y: Component
    _: KW_ONLY
    heading: Component = None
    landmarks: Sequence[Landmark] = ()
    scenery: Sequence[Any] = ()
    trail: int = _TRAIL.default

    def __post_init__(self) -> None:
        marks = _listed("landmarks", self.landmarks)
        if not all(isinstance(mark, Landmark) for mark in marks):
            raise InputError("A map's landmarks must be a list of pfengine.Landmark.")
        lines = [_points("Each line of scenery", it) for it in _listed("scenery", self.scenery)]
        if any(len(line) < 2 for line in lines):
            raise InputError("scenery is a list of lines, each of two points or more.")
        if sum(map(len, [*lines, *(mark.places for mark in marks)])) > _MOST_POINTS:
            raise InputError(f"A map holds at most {_MOST_POINTS:,} landmarks and scenery points.")
        if isinstance(self.heading, list | tuple) and len(self.heading) != 2:
            raise InputError("A map's heading is one angle, or the two components of a velocity.")
        vars(self).update(landmarks=marks, scenery=lines, trail=_TRAIL.check("trail", self.trail))

    def numbered(self, state: Callable[[Any], int], observed: Callable[[Any], int]) -> "Map":
        """Return a copy of the map with component names replaced by indices.

        `state` and `observed` look up the index of a state component and of an observed component.
        """

        def found(find: Callable[[Any], int], item: Component) -> Component:
            if isinstance(item, list | tuple):
                return tuple(map(find, item))
            return None if item is None else find(item)

        def reading(item: Component) -> int | None:
            return None if item is None else observed(item)

        x, y = state(self.x), state(self.y)
        if x == y:
            raise InputError("A map's x and y must be two different state components.")
        marks = [
            replace(mark, range=reading(mark.range), bearing=reading(mark.bearing))
            for mark in self.landmarks
        ]
        return replace(self, x=x, y=y, heading=found(state, self.heading), landmarks=marks)

    def headings(self, states: Floats) -> Floats | None:
        """Return each particle's heading in radians, or None if the map declares no heading."""
        if isinstance(self.heading, tuple):
            return np.arctan2(states[self.heading[1]], states[self.heading[0]])
        return None if self.heading is None else states[self.heading]


def _listed(what: str, given: Any) -> list[Any]:
    if not hasattr(given, "__iter__"):
        raise InputError(f"A map's {what} must be a list.")
    return list(given)
