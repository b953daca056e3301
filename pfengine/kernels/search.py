"""Inverting a cumulative sum of weights without storing it."""

from pfengine.arrays import Floats
from pfengine.kernels.jit import lean_kernel, summing_kernel

_STRIDE = 64  # entries passed over with one vector sum


@summing_kernel
def sum_of(values: Floats) -> float:
    """Return the sum of the values, added in an order that vectorises."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@lean_kernel
def pick(row: Floats, point: float) -> int:
    """Return the first index at which the cumulative sum of the weights `row` exceeds `point`.

    If rounding would select a zero weight, the nearest earlier positive one is returned.
    """
    first = 0
    while first + _STRIDE < len(row):
        part = sum_of(row[first : first + _STRIDE])
        if part > point:
            break
        point -= part
        first += _STRIDE
    i = first
    while i < len(row) - 1 and row[i] <= point:
        point -= row[i]
        i += 1
    while i > 0 and row[i] <= 0:
        i -= 1
    return i
