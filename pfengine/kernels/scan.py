"""Running maxima in vector instructions.

The plain loop compiles to a branch, which resampled indices mispredict a third of the time.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pfengine.arrays import Indices
from pfengine.kernels.jit import inlined
from pfengine.kernels.numba_private import first_element

_LANES = 16
_WORD = ir.IntType(32)
_WORDS = ir.VectorType(_WORD, _LANES)


@intrinsic
def _scan_lanes(typing_context: Any, values: Any, joined: Any, start: Any, floor: Any) -> Any:
    """Replace values[start : start + 16] by their running maximum, and return the last one.

    `floor` is the maximum of the values before `start`. `joined` is None, or holds -1 or 0 for each
    value, and the maximum restarts at each 0. This is a Numba intrinsic, so Numba supplies
    `typing_context`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.icmp_signed(">", a, b), a, b)

        def picked(source: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(source, source, ir.Constant(_WORDS, lanes))

        def last(source: Any) -> Any:
            return builder.extract_element(source, _WORD(_LANES - 1))

        def address(k: int, kind: Any) -> Any:
            data = first_element(context, builder, signature.args[k], arguments[k])
            return builder.bitcast(builder.gep(data, [arguments[2]]), kind.as_pointer())

        lanes, reach = builder.load(address(0, _WORDS), align=4), ir.Constant(_WORDS, [-1] * _LANES)
        if joined != types.none:
            flags = builder.load(address(1, ir.VectorType(ir.IntType(8), _LANES)), align=1)
            reach = builder.sext(flags, _WORDS)
        for shift in (1, 2, 4, 8):
            earlier = [max(k - shift, 0) for k in range(_LANES)]
            lanes = larger(lanes, builder.and_(picked(lanes, earlier), reach))
            reach = builder.and_(reach, picked(reach, earlier))
        first = builder.insert_element(ir.Constant(_WORDS, None), arguments[3], _WORD(0))
        carried = builder.and_(picked(first, [0] * _LANES), reach)
        builder.store(larger(lanes, carried), address(0, _WORDS), align=4)
        return larger(last(lanes), builder.and_(arguments[3], last(reach)))

    if values == types.int32[::1] and joined in (types.none, types.int8[::1]):
        return types.int32(values, joined, types.intp, types.int32), generate
    return None


@inlined
def running_maximum(values: Indices, joined: np.ndarray | None) -> None:
    """Replace non-negative values by their running maximum, in place.

    `joined`, if given, holds -1 or 0 for each value, and the maximum restarts at each 0.
    """
    whole, latest = len(values) - len(values) % _LANES, 0
    for start in range(0, whole, _LANES):
        latest = _scan_lanes(values, joined, start, latest)
    for j in range(whole, len(values)):
        if joined is not None:
            latest &= joined[j]
        values[j] = latest = max(latest, values[j])
