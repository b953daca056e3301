"""The weighted mean and variance of components that are angles."""

import math

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.jit import inlined, kernel
from pfengine.kernels.search import sum_of
from pfengine.kernels.special import cos, sin


@inlined
def _wrap(angle: float) -> float:
    """Return the equivalent angle in [-pi, pi)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


@kernel
def circular_moments(states: Floats, weights: Floats, angles: Integers, moments: Floats) -> None:
    """Write the weighted circular mean and variance of each angular component into `moments`.

    `angles` lists those components' rows in `states`. Row 0 of `moments` gets the means, and row 1
    the mean squared wrapped differences from them. Other components' columns are left alone.
    """
    count, (first_terms, second_terms) = len(weights), (np.empty(BLOCK), np.empty(BLOCK))
    for k in angles:
        sine_sum = cosine_sum = squares = 0.0
        for first in range(0, count, BLOCK):
            values, part = states[k, first : first + BLOCK], weights[first : first + BLOCK]
            for i in range(len(part)):
                first_terms[i], second_terms[i] = part[i] * sin(values[i]), part[i] * cos(values[i])
            sine_sum += sum_of(first_terms[: len(part)])
            cosine_sum += sum_of(second_terms[: len(part)])
        mean = _wrap(math.atan2(sine_sum, cosine_sum))
        for first in range(0, count, BLOCK):
            values, part = states[k, first : first + BLOCK], weights[first : first + BLOCK]
            for i in range(len(part)):
                first_terms[i] = part[i] * _wrap(values[i] - mean) ** 2
            squares += sum_of(first_terms[: len(part)])
        moments[0, k], moments[1, k] = mean, squares / sum_of(weights)
