"""A long computation behind a button, with progress and Cancel."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn

from pfdash.messages import plain_message
from pfdash.store import Store
from pfdash.widgets import Text, button, column
from pfengine.errors import Cancelled
from pfengine.progress import Progress

Work = Callable[[Progress], Any]
_BETWEEN_REPORTS = 0.2  # seconds


class Task:
    """`prepare` reads the widgets and returns the work, which then runs on a thread of its own.

    `show` is given its result. An error from any of the three is shown under the button.
    """

    def __init__(
        self, store: Store, label: str, prepare: Callable[[], Work], show: Callable[[Any], None]
    ) -> None:
        self._store, self._prepare, self._show = store, prepare, show
        self._cancelled, self._reported = threading.Event(), 0.0
        self.running = False
        self.button = button(label, self.start, primary=True)
        self._cancel = button("Cancel", self.cancel)
        self._meter = pn.indicators.Progress(value=0, width=90, align="center", margin=0)
        self.message = Text(tone="alert")
        row = pn.Row(self.button, self._cancel, self._meter, margin=0, styles={"gap": "8px"})
        self.layout = column(row, self.message)
        self._set_running(False)

    def start(self) -> None:
        if self.running:
            return
        try:
            work = self._prepare()
        except Exception as error:
            self.message.show(plain_message(error))
            return
        self._cancelled.clear()
        self._set_running(True)
        threading.Thread(target=self._run, args=(work,), name="pfdash-task", daemon=True).start()

    def cancel(self) -> None:
        self._cancelled.set()

    def _set_running(self, running: bool, message: str = "") -> None:
        self.running = self.button.disabled = self._cancel.visible = self._meter.visible = running
        self._meter.value = 0
        self.message.show(message)

    def _progress(self, fraction: float) -> None:
        if self._cancelled.is_set() or self._store.closed:
            raise Cancelled
        if time.monotonic() - self._reported > _BETWEEN_REPORTS:
            self._reported = time.monotonic()
            self._store.on_page(lambda: self._meter.param.update(value=int(100 * fraction)))

    def _run(self, work: Work) -> None:
        try:
            with np.errstate(all="ignore"):
                found = work(self._progress)
        except Exception as error:
            message = "Cancelled." if isinstance(error, Cancelled) else plain_message(error)
            self._store.on_page(lambda: self._set_running(False, message))
        else:
            self._store.on_page(lambda: self._finish(found))

    def _finish(self, found: Any) -> None:
        self._set_running(False)
        try:
            self._show(found)
        except Exception as error:
            self.message.show(plain_message(error))
