"""Rules for linear algebra on small matrices: products, factorisations and linear systems."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from pfengine.compiler.arrays import (
    FLOAT,
    INT,
    MIXES_PARTICLES,
    RULES,
    Tracer,
    as_tracer,
    ids_of,
    leaves,
    nodes_of,
    particle_axis,
    require,
)
from pfengine.compiler.counts import TRACE_PARTICLES
from pfengine.compiler.graph import Untraceable, tracing
from pfengine.compiler.rules.ufuncs import astype, reduce, where

# A matrix of this norm is scaled to about 0.02, where seven Taylor terms reach full precision.
_MAX_EXPM_NORM = 1e5
_EARLY_SQUARINGS, _LATE_SQUARINGS = 12, 10


def _einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Tracer:
    """Trace `np.einsum`. A transpose or diagonal gives a view, as it does in NumPy."""
    if len(operands) == 1:
        a = as_tracer(operands[0])
        if np.may_share_memory(ids := np.einsum(subscripts, a.ids), a.ids):
            return Tracer(ids, a.dtype)  # a transpose or a diagonal, which is a view
    return _trace_sums_of_products(partial(np.einsum, subscripts), *operands)


class _SymbolicScalar:
    """An element of a NumPy object array that records +, - and * in the graph.

    `particle` is the index of the particle that it belongs to, or None if all share it.
    """

    def __init__(self, node: int, particle: int | None) -> None:
        self.node, self.particle = node, particle

    def _combined(self, operation: str, other: Any) -> "_SymbolicScalar":
        graph = tracing.get()
        if not isinstance(other, _SymbolicScalar):
            if operation == "add" and other == 0:
                return self
            other = _SymbolicScalar(graph.constant(other), None)
        particles = {self.particle, other.particle} - {None}
        if len(particles) > 1:
            raise Untraceable(MIXES_PARTICLES)
        particle = particles.pop() if particles else None
        return _SymbolicScalar(graph.apply(operation, self.node, other.node), particle)

    def __add__(self, other: Any) -> "_SymbolicScalar":
        return self._combined("add", other)

    def __sub__(self, other: Any) -> "_SymbolicScalar":
        return self._combined("subtract", other)

    def __mul__(self, other: Any) -> "_SymbolicScalar":
        return self._combined("multiply", other)

    __radd__, __rmul__ = __add__, __mul__


def _trace_sums_of_products(function: Callable[..., Any], *operands: Any) -> Tracer:
    """Return the symbolic `function(*operands)`, for sums of products such as matmul.

    The function is run on object arrays of symbolic scalars, which record each operation. Two
    particles are enough to detect that it mixes particles, which raises Untraceable.
    """
    arrays = [as_tracer(operand) for operand in operands]
    like = np.asarray(function(*(np.ones(a.full_shape, a.dtype) for a in arrays)))
    objects = []
    for array in arrays:
        particles: Any = None
        if (axis := particle_axis(array.full_shape)) is not None:
            particles = np.arange(2).reshape(-1, *[1] * (array.ndim - axis - 1))
        numbers = np.frompyfunc(_SymbolicScalar, 2, 1)(nodes_of(array.ids), particles)
        objects.append(np.asarray(numbers, object))
    result = np.asarray(function(*objects), object)
    if (axis := particle_axis(like.shape)) is not None:
        result = result.take([0], axis)
    graph = tracing.get()
    nodes = [
        v.node if isinstance(v, _SymbolicScalar) else graph.constant(v) for v in result.ravel()
    ]
    if axis is None and any(TRACE_PARTICLES in array.full_shape for array in arrays):
        raise Untraceable(MIXES_PARTICLES)
    ids = ids_of(np.array(nodes, np.int64).reshape(result.shape), like.shape)
    return astype(Tracer(ids, FLOAT if like.dtype.kind in "bf" else INT), like.dtype)


def _sums_of_products_rule(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Return a traceable version of a NumPy function that only adds and multiplies, like `np.dot`.

    Its first `count` arguments are the arrays, and the rest are passed on unchanged.
    """

    def traced(*arguments: Any, **keywords: Any) -> Tracer:
        rest = arguments[count:]
        if function is np.linalg.matrix_power and rest == (1,):
            return as_tracer(arguments[0])  # not a copy, as in NumPy
        return _trace_sums_of_products(
            lambda *a: function(*a, *rest, **keywords), *arguments[:count]
        )

    return traced


def _cholesky(a: Any) -> Tracer:
    a = astype(a, float)
    factor = np.zeros_like(a)
    for j in range(a.full_shape[-1]):
        column = a[..., j:, j] - (factor[..., j:, :j] * factor[..., j, None, :j]).sum(axis=-1)
        require(column[..., 0] > 0, "a matrix is not positive definite")
        factor[..., j, j] = root = np.sqrt(column[..., 0])
        factor[..., j + 1 :, j] = column[..., 1:] / root[..., None]
    return factor


def _gaussian_elimination(rows: Tracer) -> tuple[Tracer, Any]:
    """Apply Gaussian elimination with partial pivoting, in place, to the symbolic matrix `rows`.

    Return the matrix, and the sign of the row permutation. Only the entries on and above the
    diagonal are meaningful: those below are not set to zero. Leading axes hold a stack of matrices.
    """
    sign: Any = 1.0
    for j in range(rows.full_shape[-2]):
        for k in range(j + 1, rows.full_shape[-2]):
            swap = abs(rows[..., k, j]) > abs(rows[..., j, j])
            pair = rows[..., [j, k], j:]
            rows[..., [j, k], j:] = where(swap[..., None, None], pair[..., ::-1, :], pair)
            sign = where(swap, -sign, sign)
        pivot = rows[..., j, None, j : j + 1]
        ratios = rows[..., j + 1 :, j : j + 1] / where(pivot == 0, 1.0, pivot)
        rows[..., j + 1 :, j + 1 :] -= ratios * rows[..., j, None, j + 1 :]
    return rows, sign


def _solve(a: Any, b: Any) -> Tracer:
    a, b = astype(a, float), astype(b, float)
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    size, stack = a.full_shape[-1], np.broadcast_shapes(a.full_shape[:-2], b.full_shape[:-2])
    if b.full_shape[-1] == TRACE_PARTICLES:
        return _solve(a, b.T[..., None])[..., 0].T
    parts = [np.broadcast_to(part, stack + part.full_shape[-2:]) for part in (a, b)]
    rows, _ = _gaussian_elimination(as_tracer(np.concatenate(parts, axis=-1)))
    solution = rows[..., size:]
    for j in reversed(range(size)):
        require(rows[..., j, j] != 0, "a matrix is singular")
        solution[..., j, :] /= rows[..., j, j : j + 1]
        solution[..., :j, :] -= rows[..., :j, j : j + 1] * solution[..., j, None, :]
    return solution


def _slogdet(a: Any) -> Any:
    rows, sign = _gaussian_elimination(astype(a, float))
    pivots = np.diagonal(rows, 0, -2, -1)
    named = type(np.linalg.slogdet(np.eye(1)))
    return named(sign * np.sign(pivots).prod(axis=-1), np.log(abs(pivots)).sum(axis=-1))


def _det(a: Any) -> Any:
    rows, sign = _gaussian_elimination(astype(a, float))
    return sign * np.diagonal(rows, 0, -2, -1).prod(axis=-1)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = astype(x, float)
    if ord is not None and not (isinstance(axis, int) or x.ndim == 1):
        raise Untraceable("It takes the norm of a matrix. Write that out with np.sum.")
    if ord == math.inf:
        return reduce(np.maximum, abs(x), axis, keepdims=keepdims)
    if ord is not None and ord <= 0:
        raise Untraceable(f"It takes a norm of order {ord}. Write that out with np.sum.")
    powers = x * x if ord in (None, 2) else abs(x) ** ord
    return reduce(np.add, powers, axis, keepdims=keepdims) ** (1 / (ord or 2))


def _expm(a: Any) -> Any:
    """Trace the matrix exponential, by a Taylor series with scaling and squaring.

    The first squarings work on exp(a) - I, so that no digits are lost.
    """
    a = astype(a, float)
    require(abs(a).sum(axis=-1) < _MAX_EXPM_NORM, "a matrix is too large for its exponential")
    small, identity = a / 2.0 ** (_EARLY_SQUARINGS + _LATE_SQUARINGS), np.eye(a.full_shape[-1])
    less_one = small / 7
    for order in range(6, 0, -1):
        less_one = (small + small @ less_one) / order
    for _ in range(_EARLY_SQUARINGS):
        less_one = 2 * less_one + less_one @ less_one
    return np.linalg.matrix_power(identity + less_one, 2**_LATE_SQUARINGS)


def _triangle(a: Any, lower: bool) -> Any:
    return (np.tril if lower else np.triu)(as_tracer(a))


def _scipy_cholesky(a: Any, lower: bool = False) -> Any:
    return _cholesky(a) if lower else _cholesky(as_tracer(a).T).T


def _cho_solve(c_and_lower: tuple[Any, bool], b: Any) -> Tracer:
    factor, lower = c_and_lower
    root = _triangle(factor, True) if lower else _triangle(factor, False).T
    return _solve(root.T, _solve(root, b))


def _inverse(a: Any) -> Tracer:
    return _solve(a, np.eye(as_tracer(a).full_shape[-1]))


def _checking_finite(
    function: Callable[..., Any], *arguments: Any, check_finite: bool = True, **keywords: Any
) -> Any:
    """Return the result of `function`, a traceable version of a `scipy.linalg` function.

    If `check_finite`, first add a run-time check that its symbolic arguments are finite, as in
    SciPy.
    """
    for value in leaves([arguments, list(keywords.values())]) if check_finite else ():
        if isinstance(value, Tracer):
            require(np.isfinite(value), "an array given to scipy.linalg holds NaN or infinity")
    return function(*arguments, **keywords)


_LINALG_RULES: dict[Any, Callable[..., Any]] = {
    **{
        f: _sums_of_products_rule(f, 2)
        for f in (np.matmul, np.dot, np.inner, np.outer, np.tensordot)
    },
    **{f: _sums_of_products_rule(f, 2) for f in (np.kron, np.cross, np.polyval)},
    **{f: _sums_of_products_rule(f, 1) for f in (np.trace, np.diff, np.linalg.matrix_power)},
    np.einsum: _einsum,
    np.linalg.cholesky: _cholesky,
    np.linalg.solve: _solve,
    np.linalg.inv: _inverse,
    scipy.linalg.expm: _expm,
    np.linalg.det: _det,
    np.linalg.slogdet: _slogdet,
    np.linalg.norm: _norm,
}
_CHECKING_FINITE: dict[Any, Callable[..., Any]] = {
    scipy.linalg.solve: _solve,
    scipy.linalg.inv: _inverse,
    scipy.linalg.cho_factor: lambda a, lower=False: (_scipy_cholesky(a, lower), lower),
    scipy.linalg.cho_solve: _cho_solve,
    scipy.linalg.cholesky: _scipy_cholesky,
    scipy.linalg.solve_triangular: lambda a, b, lower=False: _solve(_triangle(a, lower), b),
}
RULES.update({f: partial(_checking_finite, traced) for f, traced in _CHECKING_FINITE.items()})
RULES.update(_LINALG_RULES)
