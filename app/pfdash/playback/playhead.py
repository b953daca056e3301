"""Moving a session through time: play, pause, step, back, and jumps."""

import time
from collections.abc import Callable
from typing import NamedTuple

from pfdash.playback.breakpoints import has_breakpoints, reason_to_pause
from pfdash.state.session import Session
from pfdash.state.settings import STAGES

_SLICE = 0.05  # seconds of a long jump between checks for new commands


class Playhead:
    def __init__(self, session: Session, start: int | None = None) -> None:
        """Create a paused playback position for `session`.

        If `start` is given, that time step becomes the destination that `travel` runs the filter
        to. If steps are shown in stages (resample, move, weight), the `stage` setting picks the
        stage.
        """
        self.session = session
        self.playing = False
        self.goal: int | None = None  # where a jump is heading
        self._goal_stage = 0
        self._watching = False  # whether this jump stops at breakpoints
        self._due = 0.0
        if start is not None:
            settings = session.settings
            self.jump(start, STAGES.index(settings["stage"]) if settings["stages"] else 0)

    @property
    def place(self) -> tuple[int, int]:
        """The current (time step, index into `STAGES`), or the destination of a jump in progress.

        The stages are the parts of a filter step that can be shown one at a time.
        """
        if self.goal is None:
            return self.session.t, self.session.stage
        return self.goal, self._goal_stage

    def play(self) -> None:
        if self.goal is None and self.session.t == self.session.last:
            self.jump(0)
        self.playing, self._due = True, time.monotonic()

    def pause(self) -> None:
        self.playing = False
        # Two runs that are replaying must reach the same step before they can be shown.
        meeting = max(run.t for run in self.session.runs)
        self.goal = None if self.session.in_step else min(meeting, self.goal or 0)

    def halt(self) -> None:
        """Stop playing, and give up moving to any requested time step, as after a filter error."""
        self.playing, self.goal = False, None

    def pick(self, t: int, particle: int) -> None:
        """Highlight the particle with index `particle` at step t, and start moving to that step.

        A negative index only clears the highlight.
        """
        self.session.picked = (t, particle) if particle >= 0 else None
        if particle >= 0:
            self.jump(t)

    def jump(self, t: int, stage: int = 0) -> None:
        self.goal = min(max(t, 0), self.session.last)
        self._goal_stage = stage if self.goal < self.session.last else 0
        self.playing = self._watching = False

    def step(self, direction: int) -> None:
        """Start a jump one time step forward (`direction` 1) or back (-1).

        If steps are shown stage by stage (resample, move, weight), jump one stage. During a jump,
        count from its destination, so that quick clicks add up.
        """
        session = self.session
        t, stage = self.place
        per_step = len(STAGES) if session.settings["stages"] else 1
        position = t * per_step + min(stage, per_step - 1) + direction
        self.jump(*divmod(min(max(position, 0), session.last * per_step), per_step))

    def run_to_end(self) -> None:
        self.jump(self.session.last)
        self._watching = self.session.in_step and has_breakpoints(self.session)

    def travel(self) -> str | None:
        """Run the filter toward the step that the user jumped to, for one short slice of time.

        Return the reason if a breakpoint ended the jump, and otherwise None. `goal` becomes None
        once the jump is over.
        """
        assert self.goal is not None
        session, deadline = self.session, time.monotonic() + _SLICE
        while not session.is_at(self.goal):
            if time.monotonic() > deadline:
                return None
            # Go one step at a time when watching, since a checkpoint would skip breakpoints.
            session.step_toward(session.t + 1 if self._watching else self.goal)
            if self._watching and (reason := reason_to_pause(session)):
                self.goal = None
                return reason
        self.goal = None
        session.show_stage(self._goal_stage)
        return None

    def seconds_until_due(self) -> float:
        """Return the seconds until playback should take its next step, or 0 if that is overdue.

        The wait is cut to one step's duration at the current speed, in case the speed was raised.
        """
        now = time.monotonic()
        self._due = min(self._due, now + self._interval)
        return max(self._due - now, 0)

    @property
    def _interval(self) -> float:
        speed = self.session.settings["speed"]
        return 0 if speed == "max" else 1 / float(speed)

    def play_on(self) -> str | None:
        """Advance the playing session by one step or stage, and set when the next is due.

        Playback stops at the end of the data, or when one of the user's "Pause when" conditions is
        met. Return the message for such a condition, or else None.
        """
        session = self.session
        self._due = max(self._due + self._interval, time.monotonic())
        if session.t < session.last:
            session.advance()
        reason = reason_to_pause(session)
        self.playing = not reason and session.t < session.last
        return reason


class Command(NamedTuple):
    act: Callable[..., None]  # called with the playhead and the integer arguments
    numbers: int = 0
    redraws: bool = False  # whether it changes the picture even if the session does not move


COMMANDS = {
    "play": Command(Playhead.play),
    "pause": Command(Playhead.pause),
    "step": Command(lambda playhead: playhead.step(1)),
    "back": Command(lambda playhead: playhead.step(-1)),
    "jump": Command(Playhead.jump, numbers=1),
    "end": Command(Playhead.run_to_end),
    "pick": Command(Playhead.pick, numbers=2, redraws=True),
    "dismiss": Command(lambda _: None),  # any command clears the notice
}
