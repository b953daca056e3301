"""The number of particles while tracing. A program serves any N, so N may appear only in shapes."""

import operator
from typing import Any, NoReturn

import numpy as np

from pfengine.compiler.graph import Untraceable

TRACE_PARTICLES = (
    # The length of the particle axis while tracing. It must be below 2**PARTICLE_BITS, and is a
    # prime that is unlikely to be the length of anything else.
    251
)
DEPENDS_ON_COUNT = (
    "It depends on the number of particles. Use that only in shapes, and pick a share of the "
    "particles with a mask such as rng.random(len(x)) < share."
)
# `x.shape[0] == 3` tests whether x is transposed. For lengths up to this, it is taken as false.
_LONGEST_STATE = 32
# The functions that take a shape: its positions among the arguments, and its keyword.
_SHAPE_ARGUMENTS: dict[Any, tuple[tuple[int, ...], str]] = {
    **dict.fromkeys((np.zeros, np.ones, np.empty, np.full), ((0,), "shape")),
    **dict.fromkeys((np.zeros_like, np.ones_like, np.empty_like, np.full_like), ((), "shape")),
    **dict.fromkeys((np.reshape, np.broadcast_to, np.resize), ((1,), "shape")),
    np.tile: ((1,), "reps"),
    np.repeat: ((1,), "repeats"),
    np.arange: ((0, 1), "stop"),
    np.indices: ((0,), "dimensions"),
    np.broadcast_shapes: (tuple(range(8)), ""),
}


class ParticleCount:
    """The value of `len(x)` while tracing, or a multiple of it such as `x.size`.

    It works in shapes and refuses other arithmetic. It is not an `int`, since `0.01 * count` could
    then not be intercepted.
    """

    __array_ufunc__ = None  # so that an array's operators defer to ours

    def __init__(self, value: int = TRACE_PARTICLES) -> None:
        self._value = value

    def _refuse(self, *others: object, **keywords: object) -> NoReturn:
        raise Untraceable(DEPENDS_ON_COUNT)

    def __index__(self) -> int:
        return self._value

    def __bool__(self) -> bool:
        return True

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, list | tuple):
            return other * self._value
        if not isinstance(other, int | np.integer) or other < 1:
            self._refuse()
        return ParticleCount(self._value * int(other))

    def __floordiv__(self, other: Any) -> Any:
        if isinstance(other, ParticleCount):
            return self._value // other._value
        if not isinstance(other, int) or other < 1 or self._value % (other * TRACE_PARTICLES):
            self._refuse()
        return ParticleCount(self._value // other)

    def __truediv__(self, other: Any) -> float:
        return self._value / other._value if isinstance(other, ParticleCount) else self._refuse()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, ParticleCount):
            return self._value == other._value
        if not isinstance(other, int | float | np.number) and not hasattr(other, "ids"):
            return False
        if isinstance(other, int) and other % TRACE_PARTICLES == 0:  # the length of a traced axis
            return self._value == other
        return False if other <= _LONGEST_STATE else self._refuse()  # type: ignore[operator]

    def __ge__(self, other: Any) -> bool:
        if isinstance(other, ParticleCount):
            return self._value >= other._value
        return True if other <= 1 else self._refuse()

    def __gt__(self, other: Any) -> bool:
        if isinstance(other, ParticleCount):
            return self._value > other._value
        return True if other < 1 else self._refuse()

    def __le__(self, other: Any) -> bool:
        return not self > other

    def __lt__(self, other: Any) -> bool:
        return not self >= other

    def __repr__(self) -> str:
        return "n"

    __rmul__ = __mul__
    __add__ = __radd__ = __sub__ = __rsub__ = __rtruediv__ = __rfloordiv__ = _refuse
    __mod__ = __rmod__ = __pow__ = __rpow__ = __neg__ = __round__ = _refuse
    __int__ = __float__ = __array__ = __hash__ = _refuse


def with_integer_shape(
    function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return (arguments, keywords) for a NumPy call, with plain integers in its shape argument.

    Each `ParticleCount` there, the symbolic `len(x)`, becomes the placeholder length used in
    tracing. Nothing changes unless `function` is known to take a shape, as `np.zeros` does.
    """

    def plain(shape: Any) -> Any:
        if isinstance(shape, list | tuple):
            return tuple(map(plain, shape))
        return operator.index(shape) if isinstance(shape, ParticleCount) else shape

    positions, keyword = _SHAPE_ARGUMENTS.get(function, ((), ""))
    return (
        tuple(plain(value) if k in positions else value for k, value in enumerate(arguments)),
        {name: plain(value) if name == keyword else value for name, value in keywords.items()},
    )
