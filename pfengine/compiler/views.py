"""Views that NumPy makes, or may make, where a tracer has to be a copy.

Most views need nothing from here, since NumPy makes the same view of a tracer's ids. Two kinds do:

- `x[:, t % 3]` is a view whose position is known only at run time. A write to either array is
  repeated in the other.
- `ravel`, `reshape` and `ascontiguousarray` give a view or a copy by the layout in memory, which a
  trace does not follow. A write to either array makes those elements of the other undefined, and
  the method is refused if it goes on to use them.
"""

import weakref
from collections.abc import Callable

import numpy as np

from pfengine.compiler.graph import tracing

# Takes the view's ids, and a mask of the written elements.
Update = Callable[[np.ndarray, np.ndarray], None]


class _Link:
    """Keeps a symbolic array `source` in step with `view`, a copy that simulates a NumPy view.

    `update` calls `to_source` after a write to the copy, and `to_view` after a write to `source`.
    """

    def __init__(
        self, source: np.ndarray, view: np.ndarray, to_source: Update, to_view: Update
    ) -> None:
        self._source, self.view = source, weakref.ref(view)
        self._to_source, self._to_view = to_source, to_view
        self._seen = source.copy(), view.copy()

    def update(self) -> bool:
        """Propagate a new write from the source array to its simulated view, or the other way.

        Return whether either had been written to since the last call.
        """
        if (view := self.view()) is None:
            return False
        if (written := view != self._seen[1]).any():
            self._to_source(view, written)
        elif (written := self._source != self._seen[0]).any():
            self._to_view(view, written)
        else:
            return False
        self._seen = self._source.copy(), view.copy()
        return True


def linked(source: np.ndarray, ids: np.ndarray, to_source: Update, to_view: Update) -> np.ndarray:
    """Return a copy of `ids` that is kept in step with `source`, as a NumPy view would be.

    Both are arrays of graph node ids, as symbolic arrays hold. `to_source` is called to propagate a
    write to the copy, and `to_view` a write to `source`. Each gets the copy and a boolean mask of
    the written elements. If `source` is read-only, so is the copy.
    """
    view = ids.copy()  # it owns its memory, so it lives as long as any view of it
    if source.flags.writeable:
        tracing.get().links.append(_Link(source, view, to_source, to_view))
    else:
        view.flags.writeable = False
    return view


def view_or_copy(source: np.ndarray, arrange: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return `arrange(source)`, for an operation such as ravel that may give a view or a copy.

    `source` holds a symbolic array's graph node ids. Tracing cannot tell whether NumPy would copy,
    so a later write to either array makes the matching elements of the other undefined. A method
    that then uses them is refused.
    """
    if not source.flags.writeable:
        return arrange(source)
    positions = arrange(np.arange(source.size).reshape(source.shape))
    undefined = tracing.get().undefined(
        "It writes to an array and then reads another that may be a view of it or a copy. Call "
        ".copy() for a copy, or use a slice for a view."
    )

    def to_source(view: np.ndarray, written: np.ndarray) -> None:
        source.flat[positions[written]] = undefined

    def to_view(view: np.ndarray, written: np.ndarray) -> None:
        view[written.ravel()[positions]] = undefined

    return linked(source, arrange(source), to_source, to_view)


def has_one_layout(ids: np.ndarray) -> bool:
    """Return whether C or Fortran order is certain to make no difference to the array `ids`.

    That is so if the array that owns its memory has at most one axis longer than 1, and is not a
    copy that simulates a view of another array.
    """
    owner = ids if ids.base is None else ids.base
    if any(link.view() is owner for link in tracing.get().links):
        return False  # a simulated view of another array
    return sum(length > 1 for length in owner.shape) <= 1


def pass_on_writes() -> None:
    """Propagate writes between symbolic arrays and the copies that simulate views of them."""
    graph = tracing.get()
    links, graph.links = [link for link in graph.links if link.view() is not None], []
    # An update writes too. With `graph.links` empty, it does not start another round.
    while any(link.update() for link in links):
        pass
    graph.links = links
