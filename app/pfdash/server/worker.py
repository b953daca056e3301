"""A worker thread for each visitor. It exits when idle, so a closed tab leaves no thread."""

import threading
from collections import deque
from collections.abc import Callable

from pfengine.kernels.numba_private import before_compilation

_LINGER = 1.0  # seconds for which an idle thread waits for more
_local = threading.local()


class Worker:
    """A thread that runs posted jobs in order, and calls `between` whenever the queue is empty.

    `between` returns the seconds until it should be called again, or None to wait for a job.
    Neither it nor a job may raise.
    """

    def __init__(self, between: Callable[[], float | None], on_compile: Callable[[], None]) -> None:
        self._between, self._on_compile = between, on_compile
        self._jobs: deque[Callable[[], object]] = deque()
        self._wake = threading.Condition()
        self._running = self.closed = False

    def post(self, job: Callable[[], object]) -> None:
        with self._wake:
            if self.closed:
                return
            self._jobs.append(job)
            self._wake.notify()
            if not self._running:
                self._running = True
                threading.Thread(target=self._work, name="pfdash-visitor", daemon=True).start()

    def close(self) -> None:
        with self._wake:
            self.closed = True
            self._wake.notify()

    def _work(self) -> None:
        _local.on_compile = self._on_compile
        while not self.closed:
            while self._jobs and not self.closed:
                self._jobs.popleft()()
            delay = self._between()
            with self._wake:
                if not self._jobs and delay != 0:
                    self._wake.wait(_LINGER if delay is None else delay)
                if not self._jobs and delay is None:
                    self._running = False
                    return
        self._jobs.clear()


def _tell_the_visitor() -> None:
    if on_compile := getattr(_local, "on_compile", None):
        on_compile()


before_compilation(_tell_the_visitor)
