"""The queue of pending changes to the settings, and applying them to a session."""

from collections import deque
from collections.abc import Mapping

from pfdash.playback.playhead import Playhead
from pfdash.state.session_builder import Change, SessionBuilder
from pfdash.state.settings import STAGES, Settings
from pfengine.errors import Cancelled
from pfengine.progress import Progress


class ChangeQueue:
    """A queue of changes to the settings.

    Any thread may call `add`. `open` and `apply` return the resulting playhead, and an error
    message that is empty if nothing was refused.
    """

    def __init__(self, builder: SessionBuilder) -> None:
        self._builder = builder
        self._waiting: deque[Change] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, change: Change) -> None:
        self._waiting.append(change)

    def open(self, query: Mapping[str, str], progress: Progress) -> tuple[Playhead, str]:
        session, start, complaints = self._builder.open(query, progress)
        return Playhead(session, start), " ".join(complaints[:3])

    def apply(self, before: Playhead, progress: Progress) -> tuple[Playhead, str]:
        """Apply all queued changes of settings, and return (playback position, error message).

        `before` is the position until now. The message is about the last change refused, or is "".
        If another change arrives while `progress` is being reported, queue these again and raise
        Cancelled, so that all are applied together.
        """

        def until_outdated(fraction: float) -> None:
            if self._waiting:
                raise Cancelled
            progress(fraction)

        batch = [self._waiting.popleft() for _ in range(len(self._waiting))]
        t, stage = before.place
        position = _lesson_position(before.session.settings)
        before.session.settings = before.session.settings.changed({"stage": STAGES[stage]})
        try:
            session, start, refused = self._builder.apply(before.session, t, batch, until_outdated)
        except Cancelled:
            self._waiting.extendleft(reversed(batch))
            raise
        after = before
        elsewhere = start != t or session.settings["stage"] != STAGES[stage]
        if elsewhere or session is not before.session:
            after = Playhead(session, start)
            if before.playing and position == _lesson_position(session.settings):
                after.play()
        return after, refused[-1] if refused else ""


def _lesson_position(settings: Settings) -> tuple[str, int]:
    """Return the open lesson's name and the number of its current step.

    Playback pauses when either changes, so that the run does not move on from the lesson's text.
    """
    return settings["lesson"], settings["lesson_step"]
