"""The loop on a visitor's worker thread: run commands, advance the playhead, send a frame."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import TypeVar

import numpy as np

from pfdash.playback.changes import ChangeQueue
from pfdash.playback.feed import Feed, Notice
from pfdash.playback.playhead import COMMANDS, Playhead
from pfdash.server.draw_lock import DRAW_LOCK
from pfdash.server.messages import plain_message
from pfdash.server.worker import Worker
from pfdash.state.session import Session
from pfdash.state.session_builder import Change
from pfengine.errors import Cancelled

Found = TypeVar("Found")
_LIGHT_STEP = 500_000  # nanoseconds; a faster step is mostly Python, and takes the draw lock
_COMPILING = "Compiling kernels. This happens once, and can take some seconds."


class Player:
    """Plays one visitor's filter runs on a worker thread, and sends the results to the browser.

    Public methods may be called from any thread, and private ones do their work on the worker.
    """

    def __init__(
        self, changes: ChangeQueue, feed: Feed, on_change: Callable[[Session], None]
    ) -> None:
        self._changes, self._feed, self._on_change = changes, feed, on_change
        self._worker = Worker(self._between_jobs, lambda: self._report(_COMPILING))
        self._playhead: Playhead | None = None
        self._notice: Notice | None = None

    def connect(self) -> None:
        """Handle the browser connecting or reconnecting, by sending it the whole state."""
        self._post(self._connect)

    def start(self, query: Mapping[str, str]) -> None:
        self._post(lambda: self._open(query))

    def acknowledge(self) -> None:
        """Record that the browser has drawn one plot update, so that another may be sent."""
        self._post(self._feed.acknowledge)

    def change(self, change: Change) -> None:
        self._changes.add(change)
        self._post(self._apply_changes)

    def command(self, name: str, *numbers: int) -> None:
        """Queue the playback command `name`, a key of `COMMANDS`, with its integer arguments."""
        self._post(lambda: self._run_command(name, *numbers))

    def tell(self, text: str, kind: str = "error") -> None:
        self._post(lambda: self._notify(kind, text))

    def ask(self, question: Callable[[Session], Found]) -> Future[Found]:
        """Return a Future for `question(session)`, which is called between filter steps."""
        answer: Future[Found] = Future()

        def job() -> None:
            try:
                playhead = self._ready()
                while not playhead.session.in_step:
                    playhead.travel()
                answer.set_result(question(playhead.session))
            except Exception as error:
                answer.set_exception(error)

        self._post(job)
        return answer

    def close(self) -> None:
        self._worker.close()

    def _post(self, job: Callable[[], object]) -> None:
        self._worker.post(lambda: self._guarded(job))

    def _guarded(self, job: Callable[[], Found]) -> Found | None:
        """Return `job()`, or None if it raises an exception.

        Any exception but Cancelled also stops playback, and its message is shown to the user.
        """
        try:
            with np.errstate(all="ignore"):
                return job()
        except Cancelled:
            return None
        except Exception as error:
            self._notify("error", plain_message(error))
            if self._playhead:
                self._playhead.halt()
            return None

    def _ready(self) -> Playhead:
        if not self._playhead:
            raise Cancelled
        return self._playhead

    def _connect(self) -> None:
        self._feed.connect()
        if self._playhead:
            self._show_settings()

    def _open(self, query: Mapping[str, str]) -> None:
        self._report("Starting the run")
        self._playhead, complaint = self._changes.open(query, self._progress)
        self._notify("error", complaint)
        self._show_settings()

    def _apply_changes(self) -> None:
        if not self._changes:
            return
        self._report("Starting the run")
        self._playhead, complaint = self._changes.apply(self._ready(), self._progress)
        self._notify("error", complaint)
        self._feed.stale = True
        if not self._changes:
            self._show_settings()

    def _show_settings(self) -> None:
        """Send the settings in force to the sidebar and tabs, which undoes any refused edit."""
        self._feed.send_controls(self._ready().session)
        self._on_change(self._ready().session)

    def _run_command(self, name: str, *numbers: int) -> None:
        if self._feed.lost:
            self._connect()
        self._notice = None
        COMMANDS[name].act(self._ready(), *numbers)
        self._feed.stale |= COMMANDS[name].redraws

    def _between_jobs(self) -> float | None:
        """Advance playback, and send the browser any new plots and status.

        The worker thread calls this whenever its queue is empty. Return the seconds until it should
        call again, or None to wait for the next job.
        """
        playhead = self._playhead
        # Large clouds and long jumps spend their time in kernels that release the GIL, so they need
        # no lock.
        light = playhead and playhead.goal is None and playhead.session.step_cost < _LIGHT_STEP
        with DRAW_LOCK.take(bool(light)):
            delay = self._guarded(self._move)
            if playhead and playhead.goal is None:
                self._guarded(lambda: self._feed.offer_frame(playhead.session))
        if playhead and playhead.goal is not None:
            done = playhead.session.t / max(playhead.goal, 1)
            self._report(f"Going to t = {playhead.goal}", done)
            return 0
        self._report()
        return delay

    def _move(self) -> float | None:
        """Advance playback if it is due, and return the seconds to wait before the next call.

        Return None to wait for a message from the browser.
        """
        playhead, feed = self._ready(), self._feed
        if playhead.goal is None:
            if not playhead.playing or not feed.has_room:
                return None
            if feed.stale:  # the last step has not been drawn yet, and play skips none
                return 0
            if delay := playhead.seconds_until_due():
                return delay
        reason = playhead.play_on() if playhead.goal is None else playhead.travel()
        feed.stale = True
        if reason:
            self._notify("pause", reason)
        return 0

    def _progress(self, fraction: float) -> None:
        if self._worker.closed:
            raise Cancelled
        self._report("Working out the exact answer", fraction)

    def _notify(self, kind: str, text: str) -> None:
        self._notice = Notice(kind, text) if text else None

    def _report(self, busy: str = "", fraction: float | None = None) -> None:
        self._feed.offer_status(self._playhead, self._notice, busy, fraction)
