"""Giving a closed tab's memory back to the system."""

import ctypes
import sys
import threading

_DELAY = 2.0  # seconds, for the server to finish dropping the tab


def trim_soon() -> None:
    """Schedule `malloc_trim`, since glibc otherwise keeps the memory that threads have freed."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        timer = threading.Timer(_DELAY, trim, [ctypes.c_size_t(0)])
        timer.daemon = True
        timer.start()
