"""The component that holds the whole dashboard, and exchanges its messages with the browser."""

from collections.abc import Callable
from typing import Any

import param
from panel.custom import Child

from pfdash.ui.layout import SHEETS
from pfdash.ui.panel_private import Component


class Shell(Component):
    """The dashboard's root component. Its children are set once; update their contents instead."""

    script, sheets = "shell.js", SHEETS

    layout = param.Dict(doc="The titles and names that the script lays the children out by.")
    figures = param.String(doc="Bokeh's JSON for each plot, in a list.")
    diagnosis = Child()
    tab_area = Child()

    def __init__(self, on_message: Callable[[Any], None], **parameters: Any) -> None:
        super().__init__(**parameters)
        self._on_message = on_message

    def receive(self, message: Any) -> None:
        self._on_message(message)
