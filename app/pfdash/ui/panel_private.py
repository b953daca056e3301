"""All Python uses of Panel's private API. The JavaScript ones are in panel_private.js."""

from collections.abc import Sequence
from typing import Any

from panel.custom import JSComponent
from panel.io.state import set_curdoc, state

from pfdash.ui.static_files import linked_script, static_text

PARTS = (
    "_esm",
    "_stylesheets",
    "_handle_msg",
    "_send_msg",
    "_process_bokeh_event",
    "_process_event",
)


class Component(JSComponent):
    """A Panel component that a module of static/ draws, and that exchanges messages with it.

    A subclass names its files in `script` and `sheets`, and may override `receive`.
    """

    script: str
    sheets: Sequence[str] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if missing := [name for name in PARTS if not hasattr(JSComponent, name)]:
            raise RuntimeError(f"pfdash needs JSComponent.{missing[0]}, which this Panel lacks.")
        cls._esm = linked_script(cls.script)
        cls._stylesheets = list(map(static_text, cls.sheets))

    def __init__(self, **params: Any) -> None:
        super().__init__(**params)
        document = state.curdoc
        self._served_document = document if document and document.session_context else None

    def send(self, message: Any) -> None:
        """Send a message to the component's script in the browser.

        On a server this is thread-safe.
        """
        # Unless the current document is set here, Panel reads it from a global that the event loop
        # keeps changing. It may then fail, or take this thread for the loop's and write from it.
        with set_curdoc(self._served_document):
            self._send_msg(message)

    def receive(self, message: Any) -> None:
        """Handle a message from the browser. Subclasses must treat it as untrusted."""

    def _handle_msg(self, data: Any) -> None:
        self.receive(data)

    def _process_bokeh_event(self, doc: Any, event: Any) -> None:
        """Process a browser event without Panel's busy indicator, which is slow to update."""
        with set_curdoc(doc):
            self._process_event(event)
