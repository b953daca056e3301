"""The "out of date" warning on a tab's result after the settings have changed."""

import weakref
from collections.abc import Callable

from pfdash.playback.store import Store
from pfdash.state.filter_run import run_options
from pfdash.ui.widgets import Text


def run_identity(store: Store) -> object:
    """Return a key that stays equal as long as the model, the data and the filter are unchanged."""
    return weakref.ref(store.problem), repr(run_options(store.settings))


class Freshness:
    """Tracks whether a tab's result matches the current settings, and shows a warning if not.

    `inputs` returns the tab's own settings. `basis` returns the sidebar's settings that matter, by
    default the model, data and filter.
    """

    def __init__(
        self,
        store: Store,
        action: str,
        inputs: Callable[[], object] = tuple,
        basis: Callable[[], object] | None = None,
    ) -> None:
        self._inputs, self._basis = inputs, basis or (lambda: run_identity(store))
        self._warning = f"Out of date: the settings have changed. Press {action}."
        self._started: object = None
        self._shown: object = None
        self.note = Text(tone="alert")
        store.watch(self.check)

    def started(self) -> None:
        self._started = self._now()

    def finished(self) -> None:
        self._shown = self._started
        self.check()

    @property
    def stale(self) -> bool:
        return self._shown is not None and self._shown != self._now()

    def check(self) -> None:
        self.note.show(self._warning if self.stale else "")

    def _now(self) -> object:
        return self._basis(), self._inputs()
