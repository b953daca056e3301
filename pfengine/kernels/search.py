"""Finding a place in a running sum without making that sum."""

from pfengine.arrays import Floats
from pfengine.kernels.jit import lean_kernel, summing_kernel

_STRIDE = 64  # entries passed over with one vector sum


@summing_kernel
def sum_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@lean_kernel
def pick(row: Floats, point: float) -> int:
    """Where the running sum passes `point`: never on a zero, however the sums round."""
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
