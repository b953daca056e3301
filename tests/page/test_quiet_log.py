"""A visitor who closes a tab leaves no traceback in the log, and other errors still do."""

import asyncio
import logging

import pytest
from tornado.websocket import WebSocketClosedError

from pfdash.server.quiet_log import is_worth_logging


@pytest.mark.parametrize(("error", "records"), [(WebSocketClosedError(), 0), (KeyError(), 1)])
def test_only_a_write_to_a_closed_tab_is_dropped(error, records, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("asyncio"), "filters", [is_worth_logging])
    loop = asyncio.new_event_loop()
    loop.create_future().set_exception(error)  # it is never retrieved, and is logged when freed
    loop.close()
    assert len(caplog.records) == records
