"""A lock that lets one visitor at a time do work that is mostly Python.

Thirty threads that each release the GIL at every small NumPy call spend their time contending for
it, and starve the server's own thread. Run one at a time, they all finish sooner.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class PatientLock:
    """A lock that waiters bypass if it has not changed hands for `patience` seconds.

    So one slow holder cannot block the others, while a queue that keeps moving is still respected.
    """

    def __init__(self, patience: float) -> None:
        self._lock, self._patience = threading.Lock(), patience
        self._turns = 0

    @contextmanager
    def take(self, wanted: bool = True) -> Iterator[None]:
        taken, seen = False, None
        while wanted and not taken and seen != self._turns:
            seen = self._turns
            taken = self._lock.acquire(timeout=self._patience)
        try:
            yield
        finally:
            if taken:
                self._turns += 1
                self._lock.release()


DRAW_LOCK = PatientLock(patience=0.5)
