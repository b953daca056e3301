"""All Python uses of Bokeh's private API. The JavaScript ones are in bokeh_private.js."""

import logging
import struct
from contextlib import suppress
from typing import Any

from tornado.iostream import StreamClosedError

# JavaScript for a CustomJSTicker: the round numbers that the ticker `usual` would choose.
USUAL_TICKS = "usual.get_ticks(cb_data.start, cb_data.end, cb_data.range, cb_data.cross_loc).major"


class _WholeMessages:
    """A websocket adapter that sends each Bokeh message with a single write.

    Bokeh itself makes three or five writes, each costing a task, a system call and a GIL switch.
    """

    def __init__(self, socket: Any) -> None:
        self.write_lock, self._stream = socket.write_lock, socket.ws_connection.stream
        self._pieces: list[bytes] = []

    async def send_message(self, message: Any) -> None:
        await message.send(self)
        whole, self._pieces = b"".join(self._pieces), []
        with suppress(StreamClosedError):
            await self._stream.write(whole)

    async def write_message(self, part: str | bytes, binary: bool = False, **_: bool) -> None:
        data = part.encode() if isinstance(part, str) else part
        self._pieces += _frame_header(len(data), binary), data


def _frame_header(size: int, binary: bool) -> bytes:
    """Return the header of a final, unmasked websocket frame (RFC 6455, section 5.2).

    `size` is the payload's length in bytes, and `binary` marks it as binary rather than text.
    """
    kind = 0x82 if binary else 0x81
    if size < 126:
        return struct.pack("!BB", kind, size)
    return (
        struct.pack("!BBH", kind, 126, size)
        if size < 2**16
        else struct.pack("!BBQ", kind, 127, size)
    )


def send_without_delay(document: Any) -> None:
    """Lower the latency of a document's websockets: batch writes, and disable Nagle's algorithm."""
    if not document or not document.session_context:  # a notebook has no socket
        return
    try:
        for connection in document.session_context.session._subscribed_connections:
            socket = connection._socket
            if socket.ws_connection:  # None if the socket has just closed
                socket.set_nodelay(True)
                socket.send_message = _WholeMessages(socket).send_message
    except AttributeError as error:  # the dashboard still works, with more latency
        words = "Frames may come late: pfdash needs %s.%s, which this Bokeh lacks."
        logging.getLogger("pfdash").warning(words, type(error.obj).__name__, error.name)
