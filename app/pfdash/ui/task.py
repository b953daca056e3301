"""Long computations off the event loop, and the button with progress and Cancel that starts one."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from functools import partial
from typing import Any, TypeVar

import numpy as np
import panel as pn

from pfdash.playback.store import Store
from pfdash.server.messages import plain_message
from pfdash.state.session import Session
from pfdash.ui.widgets import Text, button, column, reveal
from pfengine.errors import Cancelled
from pfengine.progress import Progress

Work = Callable[[Progress], Any]
Found = TypeVar("Found")
_BETWEEN_REPORTS = 0.2  # seconds
# Milliseconds. Panel delivers a click at once, but text typed just before it 50 ms later.
_AFTER_TYPING = 80
_METER = "div, progress { width: 100%; accent-color: var(--accent); }"


class Background:
    """Runs one job at a time on a background thread. A new job cancels and replaces the old.

    `show` receives the result, `fail` an error message, and `meter` the fraction done. All three
    are called on the thread that may change widgets.
    """

    def __init__(
        self,
        store: Store,
        show: Callable[[Any], None],
        fail: Callable[[str], None],
        meter: Progress = lambda _: None,
    ) -> None:
        self._store, self._show, self._fail, self._meter = store, show, fail, meter
        self._next: Work | None = None
        self._cancelled, self._reported, self._busy = threading.Event(), 0.0, False

    def run(self, work: Work) -> None:
        if self._busy:
            self._next = work
            self.cancel()
            return
        self._busy = True
        self._cancelled.clear()
        threading.Thread(target=self._work, args=(work,), name="pfdash-task", daemon=True).start()

    def cancel(self) -> None:
        self._cancelled.set()

    def _progress(self, fraction: float) -> None:
        if self._cancelled.is_set() or self._store.closed:
            raise Cancelled
        if time.monotonic() - self._reported > _BETWEEN_REPORTS:
            self._reported = time.monotonic()
            self._store.on_page(lambda: self._meter(fraction))

    def _work(self, work: Work) -> None:
        try:
            with np.errstate(all="ignore"):
                outcome = partial(self._show, work(self._progress))
        except Exception as error:
            message = "Cancelled." if isinstance(error, Cancelled) else plain_message(error)
            outcome = partial(self._fail, message)
        self._store.on_page(lambda: self._finish(outcome))

    def _finish(self, outcome: Callable[[], None]) -> None:
        self._busy, waiting, self._next = False, self._next, None
        if waiting:
            self.run(waiting)
            return
        with pn.io.hold():
            try:
                outcome()
            except Exception as error:
                self._fail(plain_message(error))


def ask(store: Store, question: Callable[[Session], Found], progress: Progress) -> Found:
    """Return `question(session)` to a background job, once the live run is between steps.

    The wait can be cancelled through `progress`.
    """
    answer = store.player.ask(question)
    while not wait([answer], _BETWEEN_REPORTS).done:
        progress(0.0)
    return answer.result()


class Task:
    """A button that starts a background job, with a progress bar and a Cancel button.

    `prepare` reads the widgets and returns the job, and `show` receives the job's result. An error
    from any of the three is shown under the button.
    """

    def __init__(
        self, store: Store, label: str, prepare: Callable[[], Work], show: Callable[[Any], None]
    ) -> None:
        self._prepare, self._show = prepare, show
        self._background = Background(store, self._finish, self._stop, self._measure)
        self.running = False
        self.button = button(label, self._clicked, primary=True)
        self._cancel = button("Cancel", self.cancel)
        self._meter = pn.pane.HTML(sizing_mode="stretch_width", margin=0, stylesheets=[_METER])
        self.message = Text(tone="alert")
        row = pn.Row(self.button, self._cancel, margin=0, styles={"gap": "8px"})
        self.layout = column(row, self._meter, self.message)
        self._set_running(False)

    def start(self, afresh: bool = False) -> None:
        """Start the job.

        If one is running, replace it when `afresh` is true, and else do nothing.
        """
        if self.running and not afresh:
            return
        try:
            work = self._prepare()
        except Exception as error:
            self.message.show(plain_message(error))
            return
        self._set_running(True)
        self._background.run(work)

    def cancel(self) -> None:
        self._background.cancel()

    def _clicked(self) -> None:
        document = pn.state.curdoc
        if document and document.session_context:
            document.add_timeout_callback(self.start, _AFTER_TYPING)
        else:
            self.start()

    def _set_running(self, running: bool, message: str = "") -> None:
        self.running = self.button.disabled = self._cancel.visible = running
        self._measure(0.0)
        reveal(self._meter, running)
        self.message.show(message)

    def _measure(self, fraction: float) -> None:
        # without a value the bar is indeterminate
        value = f'value="{fraction:.2f}"' if fraction >= 0.01 else ""
        self._meter.object = f"<progress {value}></progress>"

    def _stop(self, message: str) -> None:
        self._set_running(False, message)

    def _finish(self, found: Any) -> None:
        self._set_running(False)
        self._show(found)
