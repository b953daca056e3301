"""Bootstrap steps of any model that has block kernels: one step, or many in a row.

The model's kernels and the resampler are called by address, so this is compiled only once.
"""

import math

import numpy as np
from numba import types

from pfengine.arrays import Floats, Indices, Integers
from pfengine.kernels.angles import circular_moments
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.jit import lean_kernel
from pfengine.kernels.numba_private import caller
from pfengine.kernels.random import Key
from pfengine.kernels.weights import block_sums, combine_blocks, rescale

_INT, _ROW, _CLOUD, _INDICES = types.int64, types.f8[::1], types.f8[:, ::1], types.int32[::1]
_KEY = types.UniTuple(_INT, 3)
MOVE_SIGNATURE = _INT(_INT, _INT, _INT, _KEY, _ROW, _ROW, _CLOUD, _INDICES, _CLOUD)
WEIGH_SIGNATURE = _INT(_INT, _INT, _INT, _ROW, _ROW, _ROW, _CLOUD, _ROW)
RESAMPLE_SIGNATURE = types.none(_ROW, _CLOUD, _KEY, _INDICES)
_move, _weigh, _resample = map(caller, (MOVE_SIGNATURE, WEIGH_SIGNATURE, RESAMPLE_SIGNATURE))


@lean_kernel
def advance(
    start: int,
    stop: int,
    move: int,
    weigh: int,
    t: int,
    key: Key,
    parameters: Floats,
    inputs: Floats,
    y: Floats,
    previous: Floats,
    ancestors: Indices,
    carried: Floats,
    logs: Floats,
    states: Floats,
    weights: Floats,
    table: Floats,
) -> None:
    """Propagate and weight particles start to stop, writing `states` and the log weights `logs`.

    `move` and `weigh` are the addresses of the model's compiled transition and log-likelihood,
    which read `parameters` and `inputs`. Particle i descends from `previous[:, ancestors[i]]`. `y`
    is empty if nothing was observed. `carried` holds log weights to add, and is empty if they are
    equal. `weights` and `table` receive the results of `block_sums`, computed while the particles
    are in the cache. If a model function reports an error, those particles' log weights are NaN.
    """
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        part = logs[first:last]
        fault = _move(move, (first, last, t, key, parameters, inputs, previous, ancestors, states))
        if len(y) and not fault:
            fault = _weigh(weigh, (first, last, t, parameters, inputs, y, states, logs))
        if fault or not len(y):
            for i in range(len(part)):
                part[i] = math.nan if fault else 0.0
        if len(carried):
            before = carried[first:last]
            for i in range(len(part)):
                part[i] += before[i]
        block_sums(first, last, logs, states, weights, table)


@lean_kernel
def take_steps(
    start: int,
    stop: int,
    addresses: tuple[int, int, int],
    streams: tuple[int, int, int, int],
    threshold: float,
    series: tuple[Floats, Floats, Floats],
    clouds: tuple[Floats, Floats, Indices],
    sums: tuple[Floats, Floats, float, float],
    record: tuple[Floats, Floats, Floats, np.ndarray],
    angles: Integers | None,
    spare: Floats,
) -> tuple[int, float]:
    """Run the bootstrap filter for t in range(start, stop), until a step's result is not finite.

    Return the last successful t, and the log of its estimated normalising constant. `addresses`
    points to the compiled transition, log-likelihood and resampler. `streams` is the seed and three
    integers that number each step's random streams. `threshold` is the ESS / N below which to
    resample. `series` is (parameters, inputs, observations). `clouds` is (states, log weights,
    ancestors), with step t written to row t % 2. `sums` is (weights, their sums by block, log of
    their total, log normalising constant) at step `start - 1`. Row t of `record` receives (moments,
    ESS, log-likelihood, whether resampled), and row `start - 1` must be filled. `angles` lists the
    angular components, or is None. `spare` is scratch space.
    """
    (move, weigh, resample), (seed, stride, moving, selecting) = addresses, streams
    (parameters, inputs, observations), (states, logs, ancestors) = series, clouds
    weights, table, log_total, log_mass = sums
    moments, ess, log_likelihood, resampled = record
    count = len(weights)
    log_share = -math.log(count)
    for t in range(start, stop):
        now, before = t % 2, 1 - t % 2
        chosen, carried = ancestors[now], weights  # reuses the weights' array after resampling
        resampled[t] = threshold == 1 or ess[t - 1] < threshold * count
        if resampled[t]:
            _resample(resample, (weights, table, (seed, t * stride + selecting, 1), chosen))
            carried = carried[:0]
        else:
            for i in range(count):
                chosen[i], carried[i] = i, logs[before, i] - log_total
        y, missing = observations[t], 0
        for k in range(len(y)):
            missing += math.isnan(y[k])
        y = y[: 0 if missing == len(y) else len(y)]
        key, row = (seed, t * stride + moving, np.int64(1)), inputs[t if inputs.size else 0]
        advance(
            np.int64(0), count, move, weigh, t, key, parameters, row, y,
            states[before], chosen, carried, logs[now], states[now], weights, table,
        )  # fmt: skip
        log_total, ess[t], finite = combine_blocks(table, moments[t])
        if not finite:
            return t - 1, log_mass
        if angles is not None:  # decided when it is compiled
            rescale(np.int64(0), count, weights, table, spare)
            circular_moments(states[now], spare, angles, moments[t])
        log_mass = (log_mass + log_share if resampled[t] else log_mass) + log_total
        log_likelihood[t] = log_mass if len(y) else log_likelihood[t - 1]
    return stop - 1, log_mass
