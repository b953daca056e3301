"""The O(N^2) work of the smoothers, one row of the table W_i f(x_j | x_i) at a time.

Each kernel handles rows j = start..stop-1, and for each of them
- writes the log of the row's sum to `log_sums[j]`;
- if there are `uniforms`, writes to `drawn[j]` a column picked in proportion to the row;
- if there are `shares`, adds `shares[j]` times the normalised row to `received`.
"""

import math

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.kernels.elementary import exp
from pfengine.kernels.jit import kernel
from pfengine.kernels.search import pick, sum_of

Outputs = tuple[Floats, Floats, Integers, Floats, Floats]  # in the order named above


@kernel
def _reduce_row(j: int, logs: Floats, shift: float, row: Floats, outputs: Outputs) -> None:
    """Sum row j of a smoother's backward weights W_i f(x_j | x_i), and optionally draw from it.

    `logs` holds the row's logarithms, `shift` is a guess at their maximum, and `row` is scratch
    space. `outputs` is (log_sums, uniforms, drawn, shares, received). `log_sums[j]` gets the log of
    row j's sum. Unless `uniforms` is empty, `drawn[j]` gets an index drawn in proportion to the
    row. Unless `shares` is empty, `shares[j]` times the normalised row is added to `received`.
    """
    log_sums, uniforms, drawn, shares, received = outputs
    for i in range(len(row)):
        row[i] = exp(logs[i] - shift)
    total = sum_of(row)
    if not 1e-200 < total < 1e200:
        shift = logs.max()
        if shift == -math.inf:
            log_sums[j] = shift
            return
        for i in range(len(row)):
            row[i] = exp(logs[i] - shift)
        total = sum_of(row)
    log_sums[j] = shift + math.log(total)
    if len(uniforms):
        drawn[j] = pick(row, uniforms[j] * total)
    if len(shares):
        scale = shares[j] / total
        for i in range(len(row)):
            received[i] += scale * row[i]


@kernel
def gaussian_rows(
    start: int, stop: int, log_weights: Floats, centres: Floats, points: Floats, outputs: Outputs
) -> None:
    """Sum rows start to stop of the backward weights W_i f(x_j | x_i), for a Gaussian transition.

    `centres` holds the transition means from each x_i and `points` the x_j, both scaled so that f
    is taken as exp(-|point - centre|^2). `log_weights` holds log W_i, at most 0. `outputs` is
    (log_sums, uniforms, drawn, shares, received). `log_sums[j]` gets the log of row j's sum. Unless
    `uniforms` is empty, `drawn[j]` gets an index drawn in proportion to the row. Unless `shares` is
    empty, `shares[j]` times the normalised row is added to `received`.
    """
    logs, row = np.empty(len(log_weights)), np.empty(len(log_weights))
    for j in range(start, stop):
        centre, point = centres[0], points[0, j]
        for i in range(len(logs)):
            logs[i] = log_weights[i] - (centre[i] - point) ** 2
        for k in range(1, len(centres)):
            centre, point = centres[k], points[k, j]
            for i in range(len(logs)):
                logs[i] -= (centre[i] - point) ** 2
        _reduce_row(j, logs, 0.0, row, outputs)


@kernel
def given_rows(start: int, table: Floats, outputs: Outputs) -> None:
    """Sum rows of a smoother's backward weights W_i f(x_j | x_i), given their logarithms.

    Row k of `table` holds the logarithms for j = start + k. `outputs` is (log_sums, uniforms,
    drawn, shares, received). `log_sums[j]` gets the log of row j's sum. Unless `uniforms` is empty,
    `drawn[j]` gets an index drawn in proportion to the row. Unless `shares` is empty, `shares[j]`
    times the normalised row is added to `received`.
    """
    row = np.empty(table.shape[1])
    for offset in range(len(table)):
        _reduce_row(start + offset, table[offset], 0.0, row, outputs)
