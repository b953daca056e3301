"""The setting `dragged`: the observations and true states that a visitor has moved, in order.

"y12_3.5~x40_1_-2" puts y at t = 12 on 3.5, and then the first two components of x at t = 40 on 1
and -2. An empty place, as in "y12__3.5", leaves that component as it is.
"""

import re

import numpy as np

from pfengine.core.parameters import Parameter
from pfengine.data import Data
from pfengine.errors import InputError
from pfengine.simulation import with_outlier

_MOVE = re.compile(r"([xy])(\d{1,9})_(.+)", re.ASCII)
_VALUE = Parameter(0.0)
_MOST_MOVES = 50
Move = tuple[str, int, dict[int, float]]  # "x" or "y", t, and the new value of some components


def parse_moves(text: str) -> list[Move]:
    parts, moves = text.split("~") if text else [], []
    if len(parts) > _MOST_MOVES:
        raise InputError(f"At most {_MOST_MOVES} points can be moved. Undo some first.")
    for part in parts:
        if not (found := _MOVE.fullmatch(part)):
            raise InputError(f"dragged holds moves such as y12_3.5 or x40_1_-2, not {part[:40]!r}.")
        texts = enumerate(found[3].split("_"))
        values = {k: _VALUE.check("A dragged value", it) for k, it in texts if it}
        moves.append((found[1], int(found[2]), values))
    return moves


def places(text: str, kind: str, steps: int, size: int) -> dict[int, list[float | None]]:
    """Return {t: new vector} for the true states (`kind` "x") or observations ("y") dragged.

    `text` is the `dragged` setting, which encodes the user's mouse drags. Each vector has `size`
    components, with None for those not moved. Drags at t >= `steps` are ignored.
    """
    merged: dict[int, dict[int, float]] = {}
    for what, t, values in parse_moves(text):
        if what == kind and t < steps:
            merged[t] = merged.get(t, {}) | values
    return {t: [values.get(k) for k in range(size)] for t, values in merged.items()}


def with_dragged(data: Data, text: str) -> Data:
    """Return `data` with the observations that the user dragged set to their new values.

    `text` is the `dragged` setting, which encodes the drags. In a column of counts, new values are
    rounded to non-negative integers.
    """
    seen = np.nan_to_num(data.observations)
    counts = ((seen == seen.round()) & (seen >= 0)).all(axis=0) if text else ()
    for t, place in places(text, "y", *seen.shape).items():
        pairs = zip(place, counts, strict=True)
        to = [max(round(it), 0) if count and it is not None else it for it, count in pairs]
        data = with_outlier(data, t, to=to)
    return data
