"""Cauchy noise and its density."""

import math

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels.elementary import log, sine_cosine
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, Words, key_words, uniform_at


@inlined
def _noise(words: Words, index: int, scale: float) -> float:
    """Return Cauchy draw number `index`, of this scale, from the random stream `words`.

    The draw is the tangent of a uniform angle. It is computed from the half angle, which is small
    enough for `sine_cosine`.
    """
    sine, cosine = sine_cosine((uniform_at(words, index) - 0.5) * (math.pi / 2))
    return scale * 2 * sine * cosine / ((cosine - sine) * (cosine + sine))


@kernel
def add_noise(start: int, stop: int, centres: Floats, scale: float, key: Key, out: Floats) -> None:
    """Write `centres` plus independent Cauchy noise of the given scale to `out`.

    Only the particles (columns) in range(start, stop) are written. `key` seeds the draws.
    """
    for k in range(len(out)):
        words, source, target = key_words(key, k), centres[k, start:stop], out[k, start:stop]
        for i in range(len(target)):
            target[i] = source[i] + _noise(words, start + i, scale)


@inlined
def _fill_log_density(values: Floats, centre: float, scale: float, out: Floats) -> None:
    """Write the Cauchy log-density of each value, with this centre and scale, to `out`."""
    peak, inverse_scale = -math.log(math.pi) - math.log(scale), 1 / scale
    for i in range(len(out)):
        out[i] = peak - log(1 + ((values[i] - centre) * inverse_scale) ** 2)


@kernel
def log_density(start: int, stop: int, residuals: Floats, scale: float, out: Floats) -> None:
    """Write the Cauchy(0, scale) log-density of `residuals[start:stop]` to `out[start:stop]`."""
    _fill_log_density(residuals[start:stop], 0.0, scale, out[start:stop])


@lean_kernel
def move(
    start: int,
    stop: int,
    t: int,
    key: Key,
    parameters: Floats,
    inputs: Floats,
    previous: Floats,
    ancestors: Indices,
    states: Floats,
) -> int:
    """Propagate a range of particles by x_t = slope * x_{t-1} + Cauchy noise, into `states`.

    For i in range(start, stop), `states[:, i]` is drawn given `previous[:, ancestors[i]]`, with
    random numbers from `key`. `parameters` begins with the slope and the noise's scale. Always
    return 0, the status code for success.
    """
    source, chosen, target = previous[0], ancestors[start:stop], states[0, start:stop]
    words, slope, scale = key_words(key, 0), parameters[0], parameters[1]
    for i in range(len(target)):
        target[i] = slope * source[np.uint32(chosen[i])]
    for i in range(len(target)):
        target[i] += _noise(words, start + i, scale)
    return 0


@lean_kernel
def weigh(
    start: int,
    stop: int,
    t: int,
    parameters: Floats,
    inputs: Floats,
    y: Floats,
    states: Floats,
    logs: Floats,
) -> int:
    """Write the log-likelihood of y = x + Cauchy noise for a range of particles to `logs`.

    For i in range(start, stop), `logs[i]` receives log p(y | states[:, i]). `parameters[2]` is the
    noise's scale. Always return 0, the status code for success.
    """
    _fill_log_density(states[0, start:stop], y[0], parameters[2], logs[start:stop])
    return 0
