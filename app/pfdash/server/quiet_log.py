"""Keeping two ordinary events out of the server's log."""

import logging
import warnings
from functools import cache

from tornado.websocket import WebSocketClosedError

from pfengine.errors import FilterWarning


def is_worth_logging(record: logging.LogRecord) -> bool:
    """Return False for the error of a write to a browser tab that has just been closed."""
    return not (record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError))


@cache
def quieten_log() -> None:
    """Stop logging writes to closed tabs, and the warnings that visitors are shown anyway."""
    # Panel does not await every write, so asyncio would log the failure with a traceback.
    logging.getLogger("asyncio").addFilter(is_worth_logging)
    warnings.filterwarnings(
        "ignore", category=FilterWarning, module=r"pfdash\.tabs\.(smoothing|fit)"
    )
