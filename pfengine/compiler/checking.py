"""Compare a compiled program with its Python method, on the same random numbers."""

import math
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.compiler.arrays import Tracer, nodes_of, particle_axis
from pfengine.compiler.rules.generator import FormulaGenerator
from pfengine.compiler.tracing import Draw, Trace
from pfengine.kernels.variates import LAWS, LONGEST

_TOLERANCE = 1e-6  # the relative difference allowed between compiled and Python results
_ABSOLUTE_TOLERANCE = 1e-14  # about 50 units in the last place of 1
_TINY_ROW = 1e-20  # values of this typical size are too small to be a difference of numbers near 1
_CANCELLATION = 1e-12  # the error left by cancellation, relative to the states' typical size
_UNDERFLOW = -680  # log of the least normal float, -708, with room for a normalising constant


class Disagreement(BaseException):
    """Raised when a compiled method and its Python give different results or draws.

    This is a BaseException, so that neither the model nor its wrapper catches it.
    """


def drawn_nodes(trace: Trace) -> list[int]:
    """Return the sorted ids of the graph nodes needed to replay a traced method's random draws.

    These are the nodes of the drawn values, of their distributions' parameters, and of any masks
    that restrict a draw to some particles.
    """
    arrays = [
        array
        for draw in trace.draws
        for array in (draw.values, *draw.parameters, draw.mask)
        if array is not None
    ]
    return sorted({node for array in arrays for node in nodes_of(array.ids).ravel().tolist()})


def mask_nodes(trace: Trace) -> set[int]:
    """Return the graph nodes of the masks that restrict a trace's draws to some particles."""
    masks = (draw.mask for draw in trace.draws if draw.mask is not None)
    return {node for mask in masks for node in nodes_of(mask.ids).ravel().tolist()}


class ReplayGenerator(FormulaGenerator):
    """An `rng` that gives a Python method the random numbers that its compiled program drew.

    It raises Disagreement if Python asks for another distribution or other parameters. `trace`
    lists the draws. `values` maps the id of each graph node that they involve to its value for
    every particle, and `allowance` maps it to the rounding error allowed.
    """

    def __init__(
        self, trace: Trace, values: dict[int, Floats], allowance: dict[int, Floats] | None = None
    ) -> None:
        super().__init__()
        self._values, self._slack = values, allowance
        self._waiting = iter(trace.draws)

    def generator(self) -> "ReplayGenerator":
        """Return self, so that this object can also be passed as the engine's random `Stream`."""
        return self

    def draw(self, distribution: str, shape: tuple[int, ...], *parameters: Any) -> Any:
        if 0 in shape:
            return np.empty(shape)
        draw, values = self._next(distribution, shape)
        for python_row, compiled_row in zip(parameters, draw.parameters, strict=True):
            wanted = np.broadcast_to(python_row, shape).reshape(1, -1)
            given = self._array(self._values, compiled_row, draw.mask).reshape(1, -1)
            allowance = (
                self._array(self._slack, compiled_row, draw.mask).reshape(1, -1)
                if self._slack
                else None
            )
            compare(given, wanted, f"a {distribution} draw's parameter", None, allowance)
        return values[()]

    def _next(self, distribution: str, shape: tuple[int, ...]) -> tuple[Draw, Floats]:
        """Return the compiled program's next `Draw`, and the numbers that it drew, in this shape.

        Raise Disagreement if none is left, or if its distribution or size is not the one requested.
        """
        for draw in self._waiting:
            values = self._array(self._values, draw.values, draw.mask)
            if not values.size:  # Python may skip a draw for no particles
                continue
            if draw.distribution != distribution:
                break
            if values.size != math.prod(shape):
                raise Disagreement("they make different numbers of draws")
            return draw, values.reshape(shape)
        raise Disagreement("they draw from different distributions")

    def _array(self, source: dict[int, Floats], array: Tracer, mask: Tracer | None) -> np.ndarray:
        """Return the numbers that the symbolic `array` stands for, as a NumPy array.

        `source` maps each graph node's id to its value for every particle. If the symbolic boolean
        `mask` is given, only the entries that it selects are returned.
        """
        axis, nodes = particle_axis(array.full_shape), nodes_of(array.ids)
        rows = np.array([source[node] for node in nodes.ravel().tolist()])
        values = np.swapaxes(rows.reshape(*nodes.shape, -1), axis or 0, -1)[..., 0]
        if mask is None:
            return values.copy()
        chosen = self._array(self._values, mask, None) != 0
        return values[chosen] if chosen.ndim > 1 else values.compress(chosen, axis)


class ReplayUntilFault(ReplayGenerator):
    """An `rng` that gives Python the draws of a compiled program that stopped with an error.

    A request for a draw that the program did not complete raises ValueError if its parameters are
    invalid, and Disagreement otherwise.
    """

    def draw(self, distribution: str, shape: tuple[int, ...], *parameters: Any) -> Any:
        if 0 in shape:
            return np.empty(shape)
        _, values = self._next(distribution, shape)
        if not np.isnan(values).any():
            return values[()]
        if parameters and not _is_valid(distribution, shape, parameters):
            raise ValueError(LAWS[distribution][1])
        raise Disagreement("Python goes on where the program stopped")


def _is_valid(distribution: str, shape: tuple[int, ...], parameters: tuple[Any, ...]) -> bool:
    """Return whether the named distribution's compiled sampler accepts all of these parameters.

    Each parameter is broadcast to `shape`, the shape of the draw.
    """
    rows = [np.broadcast_to(given, shape).astype(float).ravel() for given in parameters]
    words = np.uint64(1), np.uint64(2)
    for start in range(0, len(rows[0]), LONGEST):
        parts = [row[start : start + LONGEST] for row in rows]
        if not LAWS[distribution][0](words, 0, *parts, np.empty(len(parts[0]))):
            return False
    return True


def _typical_size(values: Floats) -> float:
    """Return the median magnitude of the finite, non-zero values, or 0 if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def cancellation_noise(clouds: tuple[Floats, ...]) -> float | None:
    """Return the absolute rounding error to allow in a difference of nearly equal states.

    This is a small constant times the median magnitude of the states in the particle arrays
    `clouds`, with that magnitude capped at 1. Return None if there are no arrays.
    """
    return _CANCELLATION * min(_typical_size(np.hstack(clouds)) or 1.0, 1.0) if clouds else None


def without_underflow(compiled: Floats, python: Floats) -> Floats:
    """Return Python's log-densities, with the compiled ones where Python's have underflowed.

    SciPy takes the logarithm of some densities, which loses digits below e**-708, and then gives
    -inf. The compiled formula is the logarithm itself.
    """
    lost = np.isneginf(python) | ((compiled > 2 * _UNDERFLOW) & (np.abs(compiled - python) < 1))
    return np.where(lost & (compiled < _UNDERFLOW), compiled, python)


def compare(
    compiled: Floats,
    python: Floats,
    what: str,
    noise: float | None = None,
    allowance: Floats | None = None,
) -> None:
    """Raise Disagreement unless the compiled and Python results are equal up to rounding.

    Both have a row per component and a column per particle, and `what` names them in the message.
    The tolerance is relative to each value and to the typical size of its row, plus the absolute
    tolerance `noise`. A difference within the matching element of `allowance` is accepted too.
    """
    errors = np.abs(compiled - python)
    if (errors <= _TOLERANCE * np.minimum(np.abs(python), np.abs(compiled))).all():
        return
    for k, (compiled_row, python_row) in enumerate(
        zip(compiled, python.astype(float), strict=True)
    ):
        typical = _typical_size(python_row)
        # A formula such as 1 - exp(-small) has an absolute error near 1e-16. Allow for that, unless
        # the row is so small that it cannot have come from such a formula.
        floor = noise
        if floor is None:
            floor = 0.0 if 0 < typical < _TINY_ROW else _ABSOLUTE_TOLERANCE
        close = np.isclose(
            compiled_row, python_row, _TOLERANCE, _TOLERANCE * typical + floor, equal_nan=True
        )
        if allowance is not None:
            close |= (errors[k] <= allowance[k]) | np.isinf(allowance[k])
        if not close.all():
            first = int(np.argmin(close))
            raise Disagreement(
                f"{what} is {compiled_row[first]:.9g} compiled "
                f"and {python_row[first]:.9g} in Python"
            )
