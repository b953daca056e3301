"""Raise, while tracing, the exceptions that Python raises where NumPy gives NaN or infinity.

The conditions are on values that all particles share, so each is an ordinary guarded branch. A
model's own try and except then work as they do in Python.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfengine.compiler.arrays import FLOAT, INT, Tracer
from pfengine.compiler.graph import Untraceable, tracing

_DIVISIONS = ("divide", "floor_divide", "remainder", "divmod")


def check_operator(name: str, numbers: Sequence[Tracer], result: Any) -> None:
    """Raise the error, if any, that a Python operator gives for the symbolic scalars `numbers`.

    Only division and powers can raise. `name` is the name of the operator's ufunc, such as
    "divide", and `result` is NumPy's result.
    """
    if name in _DIVISIONS and not numbers[1]:
        raise ZeroDivisionError("division by zero")
    if name == "power":
        check_function(operator.pow, numbers, result)


def check_function(function: Callable[..., Any], numbers: Sequence[Tracer], result: Tracer) -> None:
    """Raise the error, if any, that the `math` function `function` gives for `numbers`.

    These are symbolic scalars, and `result` is what NumPy's version gives for them. Python raises
    only where that is not finite and no argument is NaN.
    """
    usual = np.isfinite(result)
    for number in numbers:
        if number.dtype == FLOAT:
            usual = usual | np.isnan(number)
    if not usual and isinstance(function(*(np.asarray(n).item() for n in numbers)), complex):
        raise Untraceable("It raises a negative number to a fractional power. Use np.power.")


def check_index(index: Tracer, size: int) -> None:
    """Raise IndexError if the symbolic `index` is out of bounds for an axis of length `size`.

    The index must be the same for all particles. Its value in the call being traced is tested.
    """
    graph = tracing.get()
    for node in np.unique(index.ids).tolist():
        position = Tracer(node, INT)
        if not (-size <= position) & (position < size):
            value = f"{graph.value(node):.0f}"
            raise IndexError(f"index {value} is out of bounds for an axis of size {size}")
