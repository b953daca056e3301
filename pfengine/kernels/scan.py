"""A running maximum in vector instructions.

The plain loop compiles to a branch, which resampled indices mispredict a third of the time.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pfengine.arrays import Indices, Integers
from pfengine.kernels.jit import inlined

_LANES = 16


@intrinsic
def _scan_lanes(typing_context: Any, values: Any, start: Any, floor: Any) -> Any:
    """Scan values[start : start + 16] in place, from at least `floor`; gives the last result."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        vector = ir.VectorType(ir.IntType(values.dtype.bitwidth), _LANES)

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed(">", a, b), a, b)

        def picked(source: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(
                source, source, ir.Constant(ir.VectorType(index, _LANES), lanes)
            )

        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        lanes = builder.load(address, align=4)
        for shift in (1, 2, 4, 8):
            lanes = larger(lanes, picked(lanes, [max(k - shift, 0) for k in range(_LANES)]))
        first = builder.insert_element(ir.Constant(vector, None), arguments[2], index(0))
        builder.store(larger(lanes, picked(first, [0] * _LANES)), address, align=4)
        return larger(builder.extract_element(lanes, index(_LANES - 1)), arguments[2])

    if values in (types.int32[::1], types.int64[::1]):
        return values.dtype(values, types.intp, values.dtype), generate
    return None


@inlined
def running_maximum(values: Indices | Integers) -> None:
    """In place, for values that are not negative."""
    whole, latest = len(values) - len(values) % _LANES, 0
    for start in range(0, whole, _LANES):
        latest = _scan_lanes(values, start, latest)
    for j in range(whole, len(values)):
        values[j] = latest = max(latest, values[j])
