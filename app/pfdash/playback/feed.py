"""Sending frames, the sidebar and the status to the browser, no faster than it can draw."""

import json
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from pfdash.live.frames import FrameWriter
from pfdash.live.snapshot import Snapshot
from pfdash.live.views import View
from pfdash.playback.playhead import Playhead
from pfdash.state.course import Course
from pfdash.state.session import Session
from pfdash.state.settings import STAGES, Settings
from pfdash.state.welcome import welcome

_MOST_IN_FLIGHT = 2
_LOST_AFTER = 3.0  # seconds without an acknowledgement
_SHARED_WITH_SHELL = ("speed", "focus", "theme", "projector", "tab", "dragged")


class Notice(NamedTuple):
    kind: str  # "error", "pause" or "info"
    text: str


class Feed:
    """Sends one browser its plot updates (frames), sidebar contents and playback status.

    It remembers what it sent, to skip repeats, and holds frames back while the browser is behind.
    """

    def __init__(
        self,
        views: list[View],
        course: Course,
        describe_sidebar: Callable[[Session], object],
        send: Callable[[dict[str, Any]], None],
    ) -> None:
        self._frames, self._course = FrameWriter(views), course
        self._describe_sidebar, self._send = describe_sidebar, send
        self._connected = False
        self._in_flight: deque[float] = deque()  # when each unacknowledged frame was sent
        self._last_status: dict[str, Any] = {}
        self._described: Settings | None = None
        self._description: dict[str, Any] = {}
        self.stale = True  # whether the session has changed since the last frame

    @property
    def has_room(self) -> bool:
        return self._connected and len(self._in_flight) < _MOST_IN_FLIGHT

    @property
    def lost(self) -> bool:
        return bool(self._in_flight) and time.monotonic() - self._in_flight[0] > _LOST_AFTER

    def connect(self) -> None:
        """Forget what was sent, so that a newly connected browser receives everything."""
        self._in_flight.clear()
        self._frames.forget()
        self._connected, self.stale, self._last_status = True, True, {}

    def acknowledge(self) -> None:
        if self._in_flight:
            self._in_flight.popleft()

    def offer_frame(self, session: Session) -> None:
        """Send the browser the plots of the session's current step, if they are marked `stale`.

        Nothing is sent while the browser is disconnected, or has yet to confirm drawing the last
        `_MOST_IN_FLIGHT` updates.
        """
        if self.stale and self.has_room:
            self.stale = False
            self._send(self._frames.write(Snapshot(session)))
            self._in_flight.append(time.monotonic())

    def send_controls(self, session: Session) -> None:
        """Send the browser the sidebar's contents for the session's current settings.

        Also forget that the plots' menus and the playback status were sent, so that the next
        updates repeat them.
        """
        self._frames.forget_menus()
        self._last_status = {}
        self._send({"sidebar": json.dumps(self._describe_sidebar(session))})

    def offer_status(
        self, playhead: Playhead | None, notice: Notice | None, busy: str, fraction: float | None
    ) -> None:
        """Send the browser the playback status, if it differs from the last one sent.

        `notice` is a message for the user, `busy` describes any work under way, and `fraction` is
        how much of that work is done.
        """
        progress = None if fraction is None else round(fraction, 2)
        status: dict[str, Any] = {"busy": busy, "progress": progress, "notice": notice}
        if playhead:
            status |= self._about(playhead.session) | {"playing": playhead.playing}
            status["stage"] = STAGES[playhead.session.stage]
            status["travelling"] = playhead.goal is not None
        if self._connected and status != self._last_status:
            self._last_status = status
            self._send({"status": json.dumps(status)})

    def _about(self, session: Session) -> dict[str, Any]:
        """Return the fields of the browser's status message that depend on the session's settings.

        They include the URL query, lesson banner, theme and title. All but the title are cached
        until the settings change.
        """
        settings = session.settings
        if settings is not self._described:
            self._description = {key: settings[key] for key in _SHARED_WITH_SHELL} | {
                "query": settings.query(),
                "lesson": self._course.shown(settings),
                "lead": self._course.lead(settings) or _default_lead(session),
                "welcome": welcome(settings),
            }
            self._described = settings
        return self._description | {"title": session.title}


def _default_lead(session: Session) -> str:
    """Return the name of the view to draw large by default, or "" for no preference.

    It is "cloud" if steps are animated stage by stage, or if the model's map has landmarks.
    """
    world = session.problem.model.world_map
    return "cloud" if session.settings["stages"] or (world and world.landmarks) else ""
