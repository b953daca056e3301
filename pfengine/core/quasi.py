"""Randomised quasi-Monte Carlo draws: each particle gets the coordinates of one Sobol point.

Each coordinate has its own random shift. So one particle's draws are independent and correctly
distributed, while the draws across particles are evenly spread. Draws that are not one for each
particle are ordinary pseudo-random ones.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from pfengine.arrays import Floats, Indices, Integers
from pfengine.core.streams import Stream
from pfengine.kernels.quasi import BITS, sobol_uniforms

COORDINATES = 64  # more than enough for QMC to help; the first is used for resampling
_NOT_PARAMETERS = "size", "dtype", "out", "method"


@cache
def _direction_numbers(depth: int) -> Integers:
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(COORDINATES, scramble=False, bits=32)
    points = np.empty((COORDINATES, depth))
    sequence.random(1)
    for j in range(depth):  # in Gray code order, point 2^(j + 1) - 1 is direction number j
        if j:
            sequence.fast_forward(2**j - 1)
        points[:, j] = sequence.random(1)[0]
    return (points * 2**BITS).astype(np.int64)


def directions(count: int) -> Integers:
    """Return each coordinate's Sobol direction numbers, enough to generate `count` points.

    The array has a row for each coordinate, and a column for each bit of a point's index.
    """
    return _direction_numbers((count - 1).bit_length())


class QuasiStream(Stream):
    """A random stream in which particle i draws the coordinates of Sobol point `rows[i]`.

    `used` counts the coordinates drawn so far.
    """

    __slots__ = ("_rows", "used")
    is_quasi = True

    def __init__(self, seed: int, purpose: int, t: int, rows: Indices) -> None:
        super().__init__(seed, purpose, t)
        self._rows, self.used = rows, 0

    def normal(self, *shape: int) -> Floats:
        return np.asarray(special.ndtri(self.uniform(*shape)))

    def uniform(self, *shape: int) -> Floats:
        """Return uniforms of this shape, from Sobol points if the last axis has length N.

        N is the number of particles. Each row of N values uses the next Sobol coordinate. Any other
        shape, and rows after the coordinates run out, get pseudo-random numbers.
        """
        out, count = super().uniform(*shape), len(self._rows)
        if shape[-1:] == (count,):
            numbers = directions(count)[1 + self.used :]
            for target, own in zip(out.reshape(-1, count), numbers, strict=False):
                sobol_uniforms(own, self.key(), self._rows, target)
                self.used += 1
        return out

    def for_particles(self, shape: tuple[int, ...]) -> Floats | None:
        """Return Sobol uniforms of this shape, where the axis of length N runs over the particles.

        N is the number of particles. Return None unless exactly one axis has that length.
        """
        if shape.count(count := len(self._rows)) != 1:
            return None
        axis = shape.index(count)
        return np.moveaxis(self.uniform(*shape[:axis], *shape[axis + 1 :], count), -1, axis)

    def generator(self) -> np.random.Generator:
        inverting = InvertingGenerator(super().generator().bit_generator)
        inverting.stream = self
        return inverting


def _quantile(family: str, u: Floats, *parameters: Any) -> Any:
    from scipy import stats  # slow to import

    return getattr(stats, family).ppf(u, *parameters)


def _exponential(u: Floats) -> Any:
    return -np.log1p(-u)


# The quantile function of each distribution. It takes the uniforms, then NumPy's parameters.
QUANTILES: dict[str, Callable[..., Any]] = {
    "random": lambda u: u,
    "uniform": lambda u, low=0.0, high=1.0: low + np.subtract(high, low) * u,
    "standard_normal": lambda u: special.ndtri(u),
    "normal": lambda u, loc=0.0, scale=1.0: loc + scale * special.ndtri(u),
    "lognormal": lambda u, mean=0.0, sigma=1.0: np.exp(mean + sigma * special.ndtri(u)),
    "standard_exponential": _exponential,
    "exponential": lambda u, scale=1.0: scale * _exponential(u),
    "standard_cauchy": lambda u: np.tan(np.pi * (u - 0.5)),
    "standard_t": lambda u, df: special.stdtrit(df, u),
    "logistic": lambda u, loc=0.0, scale=1.0: loc + scale * special.logit(u),
    "laplace": lambda u, loc=0.0, scale=1.0: (
        loc + scale * (np.sign(u - 0.5) * _exponential(np.abs(2 * u - 1)))
    ),
    "standard_gamma": lambda u, shape: special.gammaincinv(shape, u),
    "gamma": lambda u, shape, scale=1.0: scale * special.gammaincinv(shape, u),
    "chisquare": lambda u, df: 2 * special.gammaincinv(np.divide(df, 2), u),
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "poisson": lambda u, lam=1.0: _quantile("poisson", u, lam),
    "binomial": lambda u, n, p: _quantile("binom", u, n, p),
    "negative_binomial": lambda u, n, p: _quantile("nbinom", u, n, p),
}


class InvertingGenerator(np.random.Generator):
    """A NumPy Generator that draws by applying inverse CDFs to Sobol points.

    A user's model receives one as `rng` under SQMC. NumPy implements `multivariate_normal` and
    `choice` with these draws, so they are covered too.
    """

    stream: QuasiStream


def _inverting(distribution: str, quantile: Callable[..., Any]) -> Callable[..., Any]:
    """Return a replacement for the NumPy Generator method named `distribution`, for SQMC.

    The replacement applies the inverse CDF `quantile` to Sobol uniforms. It keeps NumPy's
    pseudo-random draws unless exactly one axis of the result has the length N, the number of
    particles.
    """
    takes = quantile.__code__.co_argcount - 1

    def draw(self: InvertingGenerator, *arguments: Any, **keywords: Any) -> Any:
        # NumPy's own draw validates the arguments, and determines the shape and dtype.
        usual = getattr(np.random.Generator, distribution)(self, *arguments, **keywords)
        if (u := self.stream.for_particles(np.shape(usual))) is None:
            return usual
        named = {key: it for key, it in keywords.items() if key not in _NOT_PARAMETERS}
        found = quantile(u, *arguments[:takes], **named)
        # SciPy gives NaN for some degenerate distributions, such as a shape of 0. Keep NumPy's draw
        # there.
        np.copyto(usual, found, casting="unsafe", where=np.isfinite(found))
        return usual

    return draw


for _distribution, _function in QUANTILES.items():
    setattr(InvertingGenerator, _distribution, _inverting(_distribution, _function))
