"""Encoding a frame as one message: a JSON header, and a buffer of the columns that changed."""

import json
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np

from pfdash.live.readout import figure_rows
from pfdash.live.snapshot import Snapshot
from pfdash.live.views import View
from pfdash.live.views.plot import Axis, Drawing

_LARGEST_SINGLE = 2.0**24  # float32 cannot represent every integer above this
_UNSENT = object()


class FrameWriter:
    """Encodes what the live views draw at one step as a message for the browser.

    The message holds a JSON header and a buffer of arrays, and leaves out whatever has not changed
    since the previous message.
    """

    def __init__(self, views: list[View]) -> None:
        self._views = views
        self._sent: dict[str, dict[str, object]] = defaultdict(dict)

    def forget(self) -> None:
        self._sent.clear()

    def forget_menus(self) -> None:
        for sent in self._sent.values():
            sent.pop("choices", None)

    def write(self, snapshot: Snapshot) -> dict[str, Any]:
        focus, buffer, cards, plots = snapshot.settings["focus"], bytearray(), {}, {}
        # Everything is drawn before anything is marked as sent, in case drawing fails.
        pictures = {
            view: view.draw(snapshot) for view in self._views if focus in ("none", view.name)
        }
        for view, picture in pictures.items():
            card: dict[str, Any] = {
                "note": picture.note,
                "choices": list(map(vars, picture.choices)),
            }
            card["script"] = picture.script and asdict(picture.script)
            card["formulas"] = list(map(vars, picture.formulas))
            cards[view.name] = self._changed(view.name, card)
            for plot, drawing in zip(view.plots, picture.drawings, strict=True):
                plots[plot.name] = self._write_plot(plot.name, drawing, buffer)
        header = {
            "t": snapshot.t,
            "last": snapshot.last,
            "figures": figure_rows(snapshot),
            "cards": cards,
            "plots": plots,
        }
        return {"frame": json.dumps(header, allow_nan=False), "buffer": bytes(buffer)}

    def _changed(self, owner: str, items: dict[str, Any]) -> dict[str, Any]:
        """Return the `items` that the browser does not have yet, and record them as sent.

        `owner` names the part of the dashboard that they describe, such as a plot. Each item is
        compared with the last one sent under the same owner and key.
        """
        sent = self._sent[owner]
        changed = {key: item for key, item in items.items() if sent.get(key, _UNSENT) != item}
        sent |= changed
        return changed

    def _write_plot(self, name: str, drawing: Drawing | None, buffer: bytearray) -> dict[str, Any]:
        """Append a plot's changed data to `buffer`, and return its entry in the frame's header.

        The entry holds the plot's changed properties, such as its axes, and the byte offset and
        length of each array appended. A `drawing` of None hides the plot.
        """
        if drawing is None:
            return self._changed(name, {"hidden": True, "shown": []}) | {"layers": {}}
        kind = np.float64 if _needs_float64(drawing.x) or _needs_float64(drawing.y) else np.float32
        with np.errstate(over="ignore"):
            packed = {
                layer: {key: np.asarray(values, kind).tobytes() for key, values in columns.items()}
                for layer, columns in drawing.layers.items()
            }
        layers: dict[str, Any] = {}
        for layer, columns in self._changed(f"{name} layers", packed).items():
            layers[layer] = {}
            for key, data in columns.items():
                layers[layer][key] = len(buffer), len(data)
                buffer += data + bytes(-len(data) % 8)
        parts = {
            "x": _describe(drawing.x),
            "y": _describe(drawing.y),
            "shown": list(packed),
            "message": drawing.message,
            "equal": drawing.equal,
            "labels": drawing.labels,
            "handles": list(map(vars, drawing.handles)),
            "hidden": False,
        }
        return self._changed(name, parts) | {"layers": layers, "double": kind is np.float64}


def _describe(axis: Axis) -> list[Any]:
    return [axis.plain_label, float(axis.low), float(axis.high), axis.ticks, axis.floor]


def _needs_float64(axis: Axis) -> bool:
    """Return whether coordinates on this plot axis need float64's precision or range.

    Otherwise they can be sent to the browser as float32.
    """
    size = max(abs(axis.low), abs(axis.high))
    return size > 1e3 * (axis.high - axis.low) or not 1e-20 < size < _LARGEST_SINGLE
