"""Records the frames that the dashboard would be sent, for static/replay.js to play back."""

import json
import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from pfdash.live.views import make_views
from pfdash.playback.breakpoints import reason_to_pause
from pfdash.playback.feed import Feed
from pfdash.playback.playhead import Playhead
from pfdash.server.messages import plain_message
from pfdash.state.course import Course
from pfdash.state.session import STAGES, Session
from pfengine.errors import FilterError
from pfengine.progress import Progress

_MOST_FRAMES = 500  # of a run, besides those near a step that it opens at
_STEPS_AROUND_OPENING = 20
_VIEWS_WITH_MORE_WHEN_ENLARGED = ("state",)


class RecordedFrames:
    """The plots of filter runs, recorded step by step for an HTML replay that needs no server.

    `runs` holds each run's frames, one for each step shown. `scenes` lists where the replay can
    open: a run, a step in it, and the dashboard's status there.
    """

    def __init__(self, course: Course) -> None:
        self.views = make_views()
        self.runs: list[dict[str, Any]] = []
        self.scenes: list[dict[str, Any]] = []
        self._sent: dict[str, Any] = {}
        self._feed = Feed(self.views, course, lambda _: None, self._sent.update)
        # For each plotted column: {its bytes in some frame: their [offset, size] in the buffer}.
        self._columns: dict[tuple[str, ...], dict[bytes, list[int]]] = defaultdict(dict)

    def status(self, session: Session) -> dict[str, Any]:
        """Return the status message that a browser would get for the session when paused.

        It holds display state, such as the title, theme, URL query and lesson banner.
        """
        self._feed.connect()
        self._feed.offer_status(Playhead(session), None, "", None)
        return json.loads(self._sent["status"]) | {"dragged": ""}

    def frame(self, session: Session) -> dict[str, Any]:
        """Record what the views draw at the current step, and return it as a replay's frame.

        It holds the step, the stage, the frame's JSON header, and an alternative header for each
        view that shows more when enlarged.
        """
        enlarged = {
            name: self._frame_header(session, name) for name in _VIEWS_WITH_MORE_WHEN_ENLARGED
        }
        place = {"t": session.t, "stage": STAGES[session.stage]}
        return place | {"header": self._frame_header(session, "none"), "enlarged": enlarged}

    def _frame_header(self, session: Session, focus: str) -> dict[str, Any]:
        """Return a frame's JSON header with the view `focus` enlarged, and store its column data.

        Menus and drag handles are removed, because they need the server.
        """
        settings = session.settings
        session.settings = settings.changed({"focus": focus})
        try:
            self._feed.connect()
            self._feed.offer_frame(session)
        finally:
            session.settings = settings
        header, buffer = json.loads(self._sent["frame"]), self._sent["buffer"]
        for card in header["cards"].values():
            card["choices"] = []
        for name, plot in header["plots"].items():
            plot["handles"] = []
            for layer, columns in plot["layers"].items():
                for key, (offset, size) in columns.items():
                    locations = self._columns[name, layer, key]
                    columns[key] = locations.setdefault(buffer[offset : offset + size], [0, size])
        return header

    def play(
        self, session: Session, openings: Collection[int], progress: Progress
    ) -> dict[str, Any]:
        """Run a new session to its end or first filter error, and return its plots for a replay.

        The result has "frames", "stride" and "failure" (an error message or ""). A long run keeps
        only every "stride"-th step, the last, those that meet a "Pause when" condition, and those
        near the time steps `openings`.
        """
        per_step = len(STAGES) if session.settings["stages"] else 1
        stride = math.ceil((session.last + 1) * per_step / _MOST_FRAMES)
        kept = {*range(0, session.last, stride), session.last}
        kept |= {
            t + offset
            for t in openings
            for offset in range(-_STEPS_AROUND_OPENING, _STEPS_AROUND_OPENING + 1)
        }
        frames, failure = [], ""
        try:
            while True:
                t, pause = session.t, reason_to_pause(session)
                if t in kept or pause:
                    frames.append(self.frame(session) | {"pause": pause})
                if t == session.last:
                    break
                progress(t / session.last)
                if t in kept and t + 1 in kept:
                    session.advance()
                else:
                    session.step_toward(t + 1)
        except FilterError as error:
            failure = plain_message(error)
        return {"frames": frames, "stride": stride, "failure": failure}

    def pool(self) -> bytes:
        """Return one buffer of all frames' plotted arrays, and write their offsets into the frames.

        Successive versions of an array are adjacent, because gzip looks back only 32 kB for
        repeats.
        """
        pool = bytearray()
        for locations in self._columns.values():
            for values, place in locations.items():
                place[0] = len(pool)
                pool += values + bytes(-len(values) % 8)
        return bytes(pool)
