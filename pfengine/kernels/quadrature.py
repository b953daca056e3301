"""Adaptive Gauss-Lobatto quadrature of positive functions of one variable.

The line is cut into adjoining panels, whose ends are `edges`. `logs` holds a function's logarithm
at each panel's nodes, and `powers` the coefficients of the polynomial through them. Within a panel,
the position u runs from -1 to 1.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from pfengine.arrays import Floats, Integers
from pfengine.kernels.elementary import exp, log
from pfengine.kernels.jit import inlined, kernel

ORDER = 11
FLOOR = -1e100  # stands for log 0, and survives subtraction
_LEGENDRE = legendre.Legendre.basis(ORDER - 1)
NODES = np.concatenate(([-1.0], np.sort(_LEGENDRE.deriv().roots().real), [1.0]))
WEIGHTS = 2 / (ORDER * (ORDER - 1) * _LEGENDRE(NODES) ** 2)
# From values to the two highest Legendre coefficients, whose size says what the nodes miss.
HIGHEST = np.ascontiguousarray(np.linalg.inv(legendre.legvander(NODES, ORDER - 1))[-2:])
TO_POWERS = np.ascontiguousarray(np.linalg.inv(np.vander(NODES)).T)
LOG_TOLERANCE = math.log(2e-6)  # for a cautious estimate of a panel's error, relative to the whole
_PIECES = 4


@inlined
def _interpolate_linearly(values: Floats, panel: int, u: float) -> float:
    """Return the linear interpolation of `values[panel]` at position u in [-1, 1].

    A panel is one interval of the quadrature grid. Its row of `values` holds a function's values at
    the Gauss-Lobatto nodes, and u runs from its left end to its right.
    """
    k = 1
    for inner in range(1, ORDER - 1):
        k += NODES[inner] < u
    share = min(max((u - NODES[k - 1]) / (NODES[k] - NODES[k - 1]), 0.0), 1.0)
    return (1 - share) * values[panel, k - 1] + share * values[panel, k]


@inlined
def _polynomial(powers: Floats, panel: int, u: float) -> float:
    """Return the polynomial with coefficients `powers[panel]`, highest power first, at u.

    A panel is one interval of the quadrature grid. u runs from -1 at its left end to 1 at its
    right.
    """
    total = powers[panel, 0]
    for k in range(1, ORDER):
        total = total * u + powers[panel, k]
    return total


@inlined
def _interpolate(logs: Floats, powers: Floats, panel: int, u: float) -> float:
    """Return a function's logarithm at position u in [-1, 1] of one grid interval, `panel`.

    `powers[panel]` holds the coefficients of the interpolating polynomial. They are NaN if no
    polynomial fits, and then the node values `logs[panel]` are interpolated linearly.
    """
    total = _polynomial(powers, panel, u)
    return _interpolate_linearly(logs, panel, u) if math.isnan(total) else total


@kernel
def evaluate(edges: Floats, logs: Floats, powers: Floats, points: Floats) -> Floats:
    """Return a tabulated function's logarithm at each point, or FLOOR (log 0) outside its grid.

    The function is stored on adjoining intervals (panels) that end at `edges`. For each panel,
    `logs` holds its logarithm at the nodes, and `powers` the coefficients of the polynomial through
    them.
    """
    out = np.full(len(points), FLOOR)
    for i, x in enumerate(points):
        if edges[0] <= x <= edges[-1]:
            p = min(np.searchsorted(edges, x, side="right") - 1, len(logs) - 1)
            out[i] = _interpolate(
                logs, powers, p, 2 * (x - edges[p]) / (edges[p + 1] - edges[p]) - 1
            )
    return out


@inlined
def _roughness(values: Floats, row: int) -> float:
    """Return an estimate of the error of interpolating `values[row]` by a polynomial.

    The row holds a function's values at the Gauss-Lobatto nodes of one interval. The estimate is
    the sum of the absolute values of the polynomial's two highest Legendre coefficients.
    """
    first = second = 0.0
    for k in range(ORDER):
        first += HIGHEST[0, k] * (values[row, k] - values[row, 0])
        second += HIGHEST[1, k] * (values[row, k] - values[row, 0])
    return abs(first) + abs(second)


@inlined
def _highest_node(values: Floats, row: int) -> int:
    """Return the column index of the largest entry of `values[row]`."""
    top, highest = 0, values[row, 0]
    for k in range(1, ORDER):
        top = k if values[row, k] > highest else top
        highest = max(highest, values[row, k])
    return top


@inlined
def _parabola_maximum(logs: Floats, row: int, top: int) -> float:
    """Return an estimate of a function's maximum on one interval, from its node values `logs[row]`.

    `top` is the highest node. The estimate is the peak of a parabola through it and its neighbours,
    since a narrow peak may lie between nodes. If that has no peak in the interval, return the value
    at `top`.
    """
    k = min(max(top, 1), ORDER - 2)
    left = (logs[row, k] - logs[row, k - 1]) / (NODES[k] - NODES[k - 1])
    right = (logs[row, k + 1] - logs[row, k]) / (NODES[k + 1] - NODES[k])
    bend = (right - left) / (NODES[k + 1] - NODES[k - 1])
    slope = left + bend * (NODES[k] - NODES[k - 1])
    if -1e50 < bend < 0 and abs(NODES[k] - slope / (2 * bend)) < 1:
        return logs[row, k] - slope * slope / (4 * bend)
    return logs[row, top]


@kernel
def integrate_panels(logs: Floats, widths: Floats) -> Floats:
    """Integrate a positive function over each of several intervals, by Gauss-Lobatto quadrature.

    Each row of `logs` holds the function's logarithm at the nodes of one interval, whose length is
    in `widths`. Return shape (3, intervals): the log of the integral, the log of a cautious
    estimate of its absolute error, and an estimate of the error of interpolating `logs` by a
    polynomial.
    """
    out, scaled = np.empty((3, len(logs))), np.empty(logs.shape)
    for row in range(len(logs)):
        top = _highest_node(logs, row)
        out[0, row], out[1, row] = logs[row, top], _parabola_maximum(logs, row, top)
        out[2, row] = _roughness(logs, row)
        for k in range(ORDER):
            scaled[row, k] = logs[row, k] - out[0, row]
    flat = scaled.reshape(-1)
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    factors = np.empty((2, len(logs)))
    for row in range(len(logs)):
        total = 0.0
        for k in range(ORDER):
            total += WEIGHTS[k] * scaled[row, k]
        half, missed = widths[row] / 2, _roughness(scaled, row)
        # Once the coefficients fall, the rule's error falls as their square.
        missed *= min(30 * missed, 1.0)
        factors[0, row], factors[1, row] = total * half, missed * half
    flat, flat_out = factors.reshape(-1), out.reshape(-1)
    for i in range(len(flat)):
        flat_out[i] += log(max(flat[i], 1e-300))
    return out


@kernel
def piece_nodes(
    edges: Floats, logs: Floats, powers: Floats, points: Floats, owners: Integers, spans: Floats
) -> Floats:
    """Return the quadrature nodes on subintervals (pieces) of a tabulated function's grid.

    The function is stored on adjoining intervals (panels) that end at `edges`. For each panel,
    `logs` holds its logarithm at the nodes, and `powers` the coefficients of the polynomial through
    them. There is one integral for each of `points`. `owners` holds each piece's (point index,
    panel), and `spans` its ends within that panel's [-1, 1]. The result has shape (3, pieces,
    nodes): the nodes' positions, the function's logarithm there, and the piece's point.
    """
    out = np.empty((3, len(owners), ORDER))
    for row in range(len(owners)):
        point, p = points[owners[row, 0]], owners[row, 1]
        middle, half = (spans[row, 0] + spans[row, 1]) / 2, (spans[row, 1] - spans[row, 0]) / 2
        low, radius = edges[p], (edges[p + 1] - edges[p]) / 2
        for k in range(ORDER):
            out[0, row, k] = low + (middle + half * NODES[k] + 1) * radius
            out[1, row, k], out[2, row, k] = logs[p, k], point
        if half < 1 and math.isnan(powers[p, 0]):
            for k in range(ORDER):
                out[1, row, k] = _interpolate_linearly(logs, p, middle + half * NODES[k])
        elif half < 1:
            for k in range(ORDER):
                out[1, row, k] = _polynomial(powers, p, middle + half * NODES[k])
    return out


@inlined
def _log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b)) without overflow."""
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if abs(a - b) < 36 else max(a, b)


@kernel
def _split_pieces(owners: Integers, spans: Floats, rows: Integers) -> tuple[Integers, Floats]:
    """Split the integration subintervals numbered `rows` into quarters, and return the quarters.

    A subinterval is a row of `owners`, (which integral, which grid interval), and a row of `spans`,
    its ends within that interval's [-1, 1]. The result is the same two arrays for the quarters
    alone.
    """
    count = _PIECES * len(rows)
    new_owners, new_spans = np.empty((count, 2), np.int64), np.empty((count, 2))
    for made in range(count):
        row, piece = rows[made // _PIECES], made % _PIECES
        low, width = spans[row, 0], (spans[row, 1] - spans[row, 0]) / _PIECES
        new_owners[made, 0], new_owners[made, 1] = owners[row, 0], owners[row, 1]
        new_spans[made, 0], new_spans[made, 1] = low + width * piece, low + width * (piece + 1)
    return new_owners, new_spans


@kernel
def accumulate_or_split(
    edges: Floats,
    log_unreliable: Floats,
    owners: Integers,
    spans: Floats,
    source: Floats,
    transition: Floats,
    last: bool,
    sums: Floats,
) -> tuple[Integers, Floats]:
    """Do one round of adaptive quadrature of the prediction integrals of p(x) f(point | x) dx.

    Each subinterval has a row of `owners` (point index, grid interval), of `spans` (its ends within
    that interval's [-1, 1]), and of `source` and `transition` (log p and log f at its nodes).
    `edges` are the grid intervals' ends, and `log_unreliable` is the log of the share of p that may
    be wrong at their nodes. Accurate subintervals are added in place to `sums`, whose two rows hold
    each point's log integral and the log of the part that may be wrong. Return the owners and spans
    of the others, split into four. With `last`, those are added too, as wholly unreliable.
    """
    count, logs = len(owners), source + transition
    widths = np.empty(count)
    for row in range(count):
        p = owners[row, 1]
        widths[row] = (edges[p + 1] - edges[p]) * (spans[row, 1] - spans[row, 0]) / 2
    found, scale = integrate_panels(logs, widths), sums[0].copy()
    for row in range(count):
        scale[owners[row, 0]] = max(scale[owners[row, 0]], found[0, row])
    most_unreliable = np.array([log_unreliable[p].max() for p in range(len(log_unreliable))])
    added, unresolved = np.zeros(sums.shape), np.zeros(count, np.bool_)  # in units of `scale`
    for row in range(count):
        point, p = owners[row, 0], owners[row, 1]
        share, error = found[0, row] - scale[point], found[1, row] - scale[point]
        if _roughness(transition, row) > 0.05:
            # A heavy-tailed transition can hide nearly all of its unit mass between two nodes.
            highest = _highest_node(transition, row)
            if transition[row, highest] > -100:
                error = max(error, source[row, highest] - 2 - scale[point])
        resolved = error < LOG_TOLERANCE or found[0, row] < FLOOR / 2
        unresolved[row] = not (resolved or last)
        if unresolved[row] or (resolved and share < -30):
            continue
        unreliable = most_unreliable[p] if resolved else 0.0
        if resolved and share + unreliable > -20:  # enough to be worth a closer bound
            low, width, peak = spans[row, 0], spans[row, 1] - spans[row, 0], FLOOR
            for k in range(ORDER):
                u = low + width * (NODES[k] + 1) / 2
                peak = max(peak, logs[row, k] + _interpolate_linearly(log_unreliable, p, u))
            unreliable = peak - logs[row, _highest_node(logs, row)]
        added[0, point] += exp(share)
        added[1, point] += exp(share + unreliable)
    for k in range(2):
        for point in range(len(scale)):
            if added[k, point] > 0:
                sums[k, point] = _log_add(sums[k, point], scale[point] + math.log(added[k, point]))
    return _split_pieces(owners, spans, np.flatnonzero(unresolved))


@kernel
def quantiles(edges: Floats, logs: Floats, powers: Floats, levels: Floats) -> Floats:
    """Return the quantiles at `levels` of a tabulated density, which need not be normalised.

    The function is stored on adjoining intervals (panels) that end at `edges`. For each panel,
    `logs` holds its logarithm at the nodes, and `powers` the coefficients of the polynomial through
    them.
    """
    widths = edges[1:] - edges[:-1]
    masses = np.exp(integrate_panels(logs, widths)[0])
    running, out = np.cumsum(masses), np.empty(len(levels))
    for i, level in enumerate(levels):
        p = min(np.searchsorted(running, level * running[-1]), len(logs) - 1)
        wanted, low, step = level * running[-1] - (running[p] - masses[p]), -1.0, 1.0
        for _ in range(32):
            mass = 0.0
            for k in range(ORDER):
                mass += WEIGHTS[k] * exp(
                    _interpolate(logs, powers, p, low + step * (NODES[k] + 1) / 2)
                )
            mass *= step * widths[p] / 4
            if mass < wanted:
                wanted, low = wanted - mass, low + step
            step /= 2
        out[i] = edges[p] + (low + step + 1) / 2 * widths[p]
    return out
