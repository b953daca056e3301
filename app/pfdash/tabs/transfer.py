"""Components that upload files from the browser and download files to it."""

from base64 import b64decode
from collections.abc import Callable
from typing import Any

from pfdash.server.limits import MEGABYTE, Limits
from pfdash.ui.panel_private import Component

_LONGEST_NAME = 80


class Upload(Component):
    """A file chooser that uploads in pieces.

    It calls `accept` with a file's name and content, or `refuse` with an error message.
    """

    script, sheets = "upload.js", ("upload.css",)

    def __init__(
        self, limits: Limits, accept: Callable[[str, bytes], None], refuse: Callable[[str], None]
    ) -> None:
        super().__init__(sizing_mode="stretch_width", margin=(6, 0))
        self._most_mb, self._accept, self._refuse = limits.max_upload_mb, accept, refuse
        self._number: int | None = None  # of the upload under way
        self._file_name, self._size, self._content = "", 0, bytearray()

    def receive(self, message: Any) -> None:
        """Handle a message from the browser: the start of an upload, or its next piece."""
        match message:
            case {"number": int(number), "name": str(name), "size": int(size)}:
                self._begin(number, name, size)
            case {"number": int(number), "piece": str(piece)} if number == self._number:
                self._append_piece(piece)

    def _begin(self, number: int, name: str, size: int) -> None:
        """Ask the browser for a new upload's first piece, unless the file is empty or too large.

        `number` is the browser's identifier for this upload, and `size` is the file's length in
        bytes.
        """
        self._number, self._size, self._content = number, size, bytearray()
        half = _LONGEST_NAME // 2
        self._file_name = name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"
        if size > self._most_mb * MEGABYTE:
            self._abort(
                f"is {size / MEGABYTE:,.1f} MB, over this server's limit of {self._most_mb:,} MB. "
                "Its host can raise that with --max-upload-mb."
            )
        elif size <= 0:
            self._abort("is empty.")
        else:
            self.send({"number": number, "offset": 0})

    def _append_piece(self, text: str) -> None:
        """Append the base64 `text` to the upload, and ask the browser for the next piece.

        Once the file is complete, pass it to `accept` instead. Abort the upload if the piece is
        empty, invalid or longer than what remains.
        """
        try:
            piece = b64decode(text, validate=True)
        except ValueError:
            piece = b""
        if not 0 < len(piece) <= self._size - len(self._content):
            self._abort("could not be read to its end. Choose it again.")
            return
        self._content += piece
        if len(self._content) < self._size:
            self.send({"number": self._number, "offset": len(self._content)})
        else:
            content, self._number, self._content = bytes(self._content), None, bytearray()
            self._accept(self._file_name, content)

    def _abort(self, reason: str) -> None:
        """Discard the upload under way, and call `refuse` with the file's name and `reason`."""
        self._number, self._content = None, bytearray()
        self._refuse(f"{self._file_name} {reason}")


class Download(Component):
    """An invisible component that has the browser save files, so the server need not keep them."""

    script = "download.js"

    def __init__(self) -> None:
        super().__init__(width=0, height=0, margin=0)

    def save(self, name: str, content: bytes) -> None:
        self.send({"name": name, "content": content})
