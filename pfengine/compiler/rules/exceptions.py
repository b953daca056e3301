"""Raising in a trace what Python raises where NumPy gives NaN or infinity.

These are tests of values that all particles share, so each is an ordinary branch: a program holds
only while the test comes out the same. A model's own try and except then work as in Python.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfengine.compiler.arrays import FLOAT, INT, Tracer
from pfengine.compiler.graph import Untraceable, tracing

_DIVISIONS = ("divide", "floor_divide", "remainder", "divmod")


def check_operator(name: str, numbers: Sequence[Tracer], result: Any) -> None:
    """Raise what the operator with this ufunc's name raises for these Python numbers."""
    if name in _DIVISIONS and not numbers[1]:
        raise ZeroDivisionError("division by zero")
    if name == "power":
        check_function(operator.pow, numbers, result)


def check_function(function: Callable[..., Any], numbers: Sequence[Tracer], result: Tracer) -> None:
    """Raise what `function` raises for these numbers, given NumPy's `result` for them.

    Python raises only where the result would not be finite, and lets a NaN argument through.
    """
    usual = np.isfinite(result)
    for number in numbers:
        if number.dtype == FLOAT:
            usual = usual | np.isnan(number)
    if not usual and isinstance(function(*(np.asarray(n).item() for n in numbers)), complex):
        raise Untraceable("It raises a negative number to a fractional power. Use np.power.")


def check_index(index: Tracer, size: int) -> None:
    """Raise IndexError if an index that all particles share is out of bounds."""
    graph = tracing.get()
    for node in np.unique(index.ids).tolist():
        position = Tracer(node, INT)
        if not (-size <= position) & (position < size):
            value = f"{graph.value(node):.0f}"
            raise IndexError(f"index {value} is out of bounds for an axis of size {size}")
