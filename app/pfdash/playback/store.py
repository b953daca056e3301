"""The state of one visitor's dashboard. Controls write to it, and tabs read from it."""

from collections.abc import Callable, Mapping
from typing import Any

import panel as pn

from pfdash.playback.changes import ChangeQueue
from pfdash.playback.feed import Feed
from pfdash.playback.player import Player
from pfdash.server.memory import trim_soon
from pfdash.state.problem import Files, Problem
from pfdash.state.session import Session
from pfdash.state.session_builder import Change, SessionBuilder
from pfdash.state.settings import Settings
from pfengine.fitting import Fit

Action = Callable[[], None]


class Store:
    """One visitor's current `settings` and `problem` (model and data), which all tabs read.

    Changes are requested through `update`, and a refused one alters neither. The constructor's
    `schedule` runs an action on the thread that may change widgets.
    """

    def __init__(
        self, builder: SessionBuilder, feed: Feed, schedule: Callable[[Action], None]
    ) -> None:
        self.host, self.closed = builder.host, False
        self._builder, self._schedule, self._document = builder, schedule, pn.state.curdoc
        self.fits: dict[str, Fit] = {}  # SMC² fits by label, for model selection
        self._watchers: list[Action] = []
        self._on_show: tuple[Settings, Problem] | None = None
        self.player = Player(ChangeQueue(builder), feed, self._announce)

    @property
    def settings(self) -> Settings:
        assert self._on_show, "no run is on show yet"
        return self._on_show[0]

    @property
    def problem(self) -> Problem:
        assert self._on_show, "no run is on show yet"
        return self._on_show[1]

    @property
    def files(self) -> Files:
        return self._builder.files

    def update(
        self,
        values: Mapping[str, object],
        *,
        files: Mapping[str, Any] | None = None,
        reload_model: bool = False,
    ) -> None:
        """Queue a change of the settings in `values`, to be applied on the playback thread.

        `files` replaces the uploaded data or the recorded run, by field name of `Files`.
        `reload_model` loads the user's own model again.
        """
        self.player.change(Change(values, files or {}, reload_model))

    def watch(self, callback: Action) -> None:
        """Register `callback` to run after each change of settings, accepted or refused.

        It is also called at once if a run is on show.
        """
        self._watchers.append(callback)
        if self._on_show:
            callback()

    def on_page(self, action: Action) -> None:
        """Schedule `action` on the thread that may change widgets. Any thread may call this."""
        if not self.closed:
            self._schedule(action)

    def close(self) -> None:
        self.closed = True
        self.player.close()
        self._watchers.clear()
        trim_soon()

    def _announce(self, session: Session) -> None:
        on_show = session.settings, session.problem

        def notify() -> None:
            self._on_show = on_show
            with pn.io.hold(self._document):
                for watcher in list(self._watchers):
                    watcher()

        self.on_page(notify)
