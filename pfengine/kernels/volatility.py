"""The stochastic volatility model's likelihood, and Gaussians fitted to it.

As a function of x the log-likelihood is peak - x/2 - exp(level - x), which is concave. Against a
prior N(mean, sd^2) the posterior's mode is mean - sd^2/2 + W, where W is Lambert's function of
sd^2 exp(level - mean + sd^2/2), and the likelihood's curvature there is W / sd^2.
"""

import math

import numpy as np

from pfengine.arrays import Floats
from pfengine.kernels.blocks import BLOCK
from pfengine.kernels.elementary import LOG_TWO_PI, exp
from pfengine.kernels.intrinsics import interleave_loops
from pfengine.kernels.jit import inlined, kernel, lean_kernel
from pfengine.kernels.random import Key, fill_normal, key_words

_SWEEPS = 3
_MANTISSA, _ONE, _TWO_TO_52 = 2**52 - 1, 1023 << 52, 1075 << 52  # as bits of a float


@inlined
def _likelihood_constants(y: float, beta: float) -> tuple[float, float]:
    """Return (peak, level) such that log p(y | x) = peak - x / 2 - exp(level - x).

    The observation model is that of stochastic volatility, y = beta exp(x / 2) N(0, 1).
    """
    # y goes inside the exponential, so that y = 0 never meets an infinite e^-x.
    return -0.5 * LOG_TWO_PI - math.log(beta), 2 * math.log(abs(y) / beta) - math.log(2.0)


@inlined
def _rough_log1p(x: float) -> float:
    """Return log(1 + x) for x >= 0, within 0.1%, using the float's exponent and no division."""
    bits = np.float64(1.0 + x).view(np.int64)
    mantissa = np.int64(bits & _MANTISSA | _ONE).view(np.float64)
    rest = x if x < 1.0 else mantissa - 1.0
    doublings = np.int64(bits >> 52 | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    return doublings * math.log(2.0) + rest * (
        1 + rest * (-0.4866 + rest * (0.2504 - 0.0710 * rest))
    )


@inlined
def _lambert_of_exp(z: float) -> tuple[float, float]:
    """Return Lambert's W(e^z) within 2%, by Winitzki's approximation, and roughly log(1 + W).

    The results only shape proposals, whose weights stay exact, so an error costs only efficiency.
    """
    soft = _rough_log1p(exp(z))
    soft = z if z > 30.0 else soft
    log_soft = _rough_log1p(soft)
    return soft * (1.0 - log_soft / (2.0 + soft)), log_soft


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
    """Write the log-likelihood of y = beta exp(x / 2) N(0, 1) for a range of particles to `logs`.

    For i in range(start, stop), `logs[i]` receives log p(y | states[:, i]). `parameters[-1]` is
    beta. Always return 0, the status code for success.
    """
    source, target = states[0, start:stop], logs[start:stop]
    peak, level = _likelihood_constants(y[0], parameters[-1])
    for i in range(len(target)):
        target[i] = peak - 0.5 * source[i] - exp(level - source[i])
    interleave_loops()
    return 0


@kernel
def propose(
    start: int,
    stop: int,
    previous: Floats,
    constants: tuple[float, float, float],
    y: Floats,
    key: Key,
    states: Floats,
    logs: Floats,
) -> None:
    """Draw `states` from the transition shifted to the posterior's mode, with weights in `logs`.

    The model is x = slope * previous + N(0, sd^2) and y = beta exp(x / 2) N(0, 1), and `constants`
    is (slope, sd, beta). Only the particles (columns) in range(start, stop) are written. The log
    weight is log(f g / q), for the transition f, likelihood g and proposal q. q is f times the
    exponential of a tangent to log g, so the weight is bounded. A Gaussian with the posterior's
    curvature would be too narrow on the right, where g decays slowly.
    """
    slope, sd, beta = constants
    (peak, level), words = _likelihood_constants(y[0], beta), key_words(key, 0)
    offset, inverse_sd = level + 2 * math.log(sd) + 0.5 * sd * sd, 1 / sd
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        source, target, weight = previous[0, first:last], states[0, first:last], logs[first:last]
        fill_normal(words, first, target)
        for i in range(len(target)):
            weight[i] = _lambert_of_exp(offset - slope * source[i])[0] * inverse_sd - 0.5 * sd
        for i in range(len(target)):
            shift, noise = weight[i], target[i]
            target[i] = x = slope * source[i] + sd * (shift + noise)
            weight[i] = peak - 0.5 * x - exp(level - x) - shift * (noise + 0.5 * shift)


@kernel
def look_ahead(
    start: int,
    stop: int,
    previous: Floats,
    constants: tuple[float, float, float],
    y: Floats,
    out: Floats,
) -> None:
    """Write the Laplace approximation of log p(y_t | x_{t-1}) to `out`, for the APF.

    The model is x = slope * previous + N(0, sd^2) and y = beta exp(x / 2) N(0, 1), and `constants`
    is (slope, sd, beta). Only the particles in range(start, stop) are written.
    """
    slope, sd, beta = constants
    peak, level = _likelihood_constants(y[0], beta)
    offset, inverse_sd = level + 2 * math.log(sd) + 0.5 * sd * sd, 1 / sd
    source, target = previous[0, start:stop], out[start:stop]
    for i in range(len(target)):
        mean = slope * source[i]
        lambert, log_narrowing = _lambert_of_exp(offset - mean)
        pull = lambert * inverse_sd
        penalty = pull * (inverse_sd + 0.5 * pull)
        target[i] = peak + 0.125 * sd * sd - 0.5 * (mean + log_narrowing) - penalty


@kernel
def fit_block(
    ys: Floats, mean: float, variance: float, constants: tuple[float, float, float]
) -> tuple[Floats, Floats, Floats]:
    """Return Gaussian approximations to the likelihoods of consecutive observations `ys`.

    The first state is N(mean, variance), and `constants` is the volatility model's (slope, noise
    sd, beta). An approximation is a row (precision, information), which stands for exp(information
    x - precision x^2 / 2). Return three arrays with a row for each step s: the approximation of
    p(y_s | x_s), that of p(later observations | x_s), and the posterior mode of x_s.
    """
    slope, sd, beta = constants
    own, later, modes = np.zeros((len(ys), 2)), np.zeros((len(ys), 2)), np.empty(len(ys))
    for _ in range(_SWEEPS):
        m, v = mean, variance
        for s in range(len(ys)):
            narrowing = 1 + v * later[s, 0]
            modes[s], others_var = (m + v * later[s, 1]) / narrowing, v / narrowing
            if not math.isnan(ys[s]):
                level = _likelihood_constants(ys[s], beta)[1] + math.log(others_var)
                lambert = _lambert_of_exp(level - modes[s] + 0.5 * others_var)[0]
                modes[s] += lambert - 0.5 * others_var
                own[s, 0] = lambert / others_var if lambert > 0 else 0.0
                own[s, 1] = own[s, 0] * (1 + modes[s]) - 0.5
            narrowing = 1 + v * own[s, 0]
            m, v = slope * (m + v * own[s, 1]) / narrowing, slope * slope * v / narrowing + sd * sd
        for s in range(len(ys) - 1, 0, -1):
            precision = own[s, 0] + later[s, 0]
            factor = slope / (1 + sd * sd * precision)
            later[s - 1, 0] = slope * factor * precision
            later[s - 1, 1] = factor * (own[s, 1] + later[s, 1])
    return own, later, modes


@kernel
def observe(states: Floats, beta: float, key: Key, out: Floats) -> None:
    """Write a draw of y = beta exp(x / 2) N(0, 1) for each state to `out`.

    x is the log-variance in `states[0]`, and `key` seeds the draws.
    """
    fill_normal(key_words(key, 0), np.int64(0), out[0])
    for i in range(states.shape[1]):
        out[0, i] *= beta * exp(0.5 * states[0, i])
