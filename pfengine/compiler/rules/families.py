"""The formulas of SciPy's common distributions at location 0 and scale 1.

Each takes SciPy's shape parameters by their names. `rvs` makes the same calls to the generator as
SciPy's own, so that both give the same numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import betainc, betaln, gammainc, gammaincc, gammaln, ndtr, xlog1py, xlogy

from pfengine.kernels.elementary import LOG_TWO_PI

Formula = Callable[..., Any]


@dataclass(frozen=True)
class Family:
    """The density, sampler, CDFs and support of a SciPy distribution with loc 0 and scale 1."""

    log_density: Formula  # (z, *shapes), within the support; NaN for a z of NaN
    rvs: Formula  # (rng, size, *shapes)
    cdf: Formula | None = None
    sf: Formula | None = None
    logcdf: Formula | None = None  # only where the logarithm of `cdf` would underflow
    logsf: Formula | None = None
    ppf: Formula | None = None
    shapes: tuple[str, ...] = ()
    valid: Formula | None = None  # by default every shape must be positive
    low: float | None = None
    high: Formula | None = None
    open_below: bool = False  # `low` itself has no density
    discrete: bool = False


def _normal_logpdf(z: Any) -> Any:
    return -0.5 * z * z - LOG_TWO_PI / 2


def _student_logpdf(z: Any, df: Any) -> Any:
    df = np.minimum(df, 1e100)  # infinity is allowed
    constant = np.log(special.poch(df / 2, 0.5)) - np.log(np.pi * df) / 2
    return constant - (df + 1) / 2 * np.log1p(z * z / df)


def _cauchy_logpdf(z: Any) -> Any:
    size = np.abs(z)
    huge = size > 1e100  # z * z might overflow
    return -np.log(np.pi) - np.where(huge, 2.0, 1.0) * np.log1p(np.where(huge, size, z * z))


def _laplace_cdf(z: Any) -> Any:
    tail = np.exp(-np.abs(z)) / 2
    return np.where(z > 0, 1 - tail, tail)


def _gamma_logpdf(z: Any, a: Any) -> Any:
    return xlogy(a - 1, z) - z - gammaln(a)


def _normal_log_probability(a: Any, b: Any) -> Any:
    """Return log P(a < Z < b) for a standard normal Z, without cancellation in the tails."""
    low, high = special.log_ndtr(np.minimum(a, -b)), special.log_ndtr(np.minimum(b, -a))
    return high + np.log(-np.expm1(low - high))


def _truncated_quantile(q: Any, a: Any, b: Any) -> Any:
    """Return the q-quantile of a standard normal distribution truncated to (a, b)."""
    near = special.log_ndtr(np.where(a < 0, a, -b))
    share = np.log(np.where(a < 0, q, 1 - q)) + _normal_log_probability(a, b)
    return np.where(a < 0, 1.0, -1.0) * special.ndtri_exp(np.logaddexp(near, share))


def _skew_normal_rvs(rng: Any, size: Any, a: Any) -> Any:
    first, second = rng.normal(size=size), rng.normal(size=size)
    return np.sign(first) * (a * first + second) / np.sqrt(1 + a * a)


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _is_probability(p: Any) -> Any:
    return np.logical_and(p >= 0, p <= 1)


def _is_count(n: Any) -> Any:
    return np.logical_and(n >= 0, np.floor(n) == n)


FAMILIES = {
    "norm": Family(
        _normal_logpdf,
        lambda rng, size: rng.standard_normal(size),
        cdf=ndtr,
        sf=lambda z: ndtr(-z),
        logcdf=special.log_ndtr,
        logsf=lambda z: special.log_ndtr(-z),
        ppf=special.ndtri,
    ),
    "truncnorm": Family(
        lambda z, a, b: np.where(
            (z < a) | (z > b), -np.inf, _normal_logpdf(z) - _normal_log_probability(a, b)
        ),
        lambda rng, size, a, b: _truncated_quantile(rng.random(size), a, b),
        shapes=("a", "b"),
        valid=np.less,
    ),
    "skewnorm": Family(
        lambda z, a: np.log(2) + _normal_logpdf(z) + special.log_ndtr(np.where(a == 0, 0.0, a * z)),
        _skew_normal_rvs,
        shapes=("a",),
        valid=np.isfinite,
    ),
    "halfnorm": Family(
        lambda z: _normal_logpdf(z) + np.log(2),
        lambda rng, size: np.abs(rng.standard_normal(size)),
        cdf=lambda z: special.erf(z / 2**0.5),
        sf=lambda z: 2 * ndtr(-z),
        low=0,
    ),
    "t": Family(
        _student_logpdf,
        lambda rng, size, df: rng.standard_t(df, size),
        cdf=lambda z, df: special.stdtr(df, z),
        sf=lambda z, df: special.stdtr(df, -z),
        shapes=("df",),
    ),
    "cauchy": Family(
        _cauchy_logpdf,
        lambda rng, size: rng.standard_cauchy(size),
        cdf=lambda z: np.arctan2(1.0, -z) / np.pi,
        sf=lambda z: np.arctan2(1.0, z) / np.pi,
    ),
    "laplace": Family(
        lambda z: -np.abs(z) - np.log(2),
        lambda rng, size: rng.laplace(size=size),
        cdf=_laplace_cdf,
        sf=lambda z: _laplace_cdf(-z),
    ),
    "logistic": Family(
        lambda z: -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))),
        lambda rng, size: rng.logistic(size=size),
        cdf=special.expit,
        sf=lambda z: special.expit(-z),
        logcdf=special.log_expit,
        logsf=lambda z: special.log_expit(-z),
    ),
    "vonmises": Family(
        lambda z, kappa: (
            -2 * kappa * np.square(np.sin(z / 2)) - np.log(2 * np.pi * special.i0e(kappa))
        ),
        lambda rng, size, kappa: rng.vonmises(0.0, kappa, size),
        shapes=("kappa",),
        valid=lambda kappa: kappa >= 0,
    ),
    "uniform": Family(
        lambda z: 0.0 * z,
        lambda rng, size: rng.random(size),
        cdf=lambda z: z,
        sf=lambda z: 1 - z,
        low=0,
        high=lambda: 1,
    ),
    "beta": Family(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b),
        lambda rng, size, a, b: rng.beta(a, b, size),
        cdf=lambda z, a, b: betainc(a, b, z),
        sf=lambda z, a, b: special.betaincc(a, b, z),
        shapes=("a", "b"),
        low=0,
        high=lambda a, b: 1,
    ),
    "expon": Family(
        lambda z: -z,
        lambda rng, size: rng.standard_exponential(size),
        cdf=lambda z: -np.expm1(-z),
        sf=lambda z: np.exp(-z),
        logsf=lambda z: -z,
        low=0,
    ),
    "gamma": Family(
        _gamma_logpdf,
        lambda rng, size, a: rng.standard_gamma(a, size),
        cdf=lambda z, a: gammainc(a, z),
        sf=lambda z, a: gammaincc(a, z),
        shapes=("a",),
        low=0,
    ),
    "chi2": Family(
        lambda z, df: _gamma_logpdf(z / 2, df / 2) - np.log(2),
        lambda rng, size, df: rng.chisquare(df, size),
        cdf=lambda z, df: gammainc(df / 2, z / 2),
        sf=lambda z, df: gammaincc(df / 2, z / 2),
        shapes=("df",),
        low=0,
    ),
    "lognorm": Family(
        lambda z, s: _normal_logpdf(np.log(z) / s) - np.log(z) - np.log(s),
        lambda rng, size, s: rng.lognormal(0.0, s, size),
        cdf=lambda z, s: ndtr(np.log(z) / s),
        sf=lambda z, s: ndtr(-np.log(z) / s),
        logcdf=lambda z, s: special.log_ndtr(np.log(z) / s),
        logsf=lambda z, s: special.log_ndtr(-np.log(z) / s),
        shapes=("s",),
        low=0,
        open_below=True,
    ),
    "weibull_min": Family(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c,
        lambda rng, size, c: (-np.log1p(-rng.random(size))) ** (1 / c),
        cdf=lambda z, c: -np.expm1(-(z**c)),
        sf=lambda z, c: np.exp(-(z**c)),
        logsf=lambda z, c: -(z**c),
        shapes=("c",),
        low=0,
    ),
    "rayleigh": Family(
        lambda z: np.log(np.minimum(z, 1e300)) - z * z / 2,
        lambda rng, size: np.sqrt(rng.chisquare(2, size)),
        cdf=lambda z: -np.expm1(-z * z / 2),
        sf=lambda z: np.exp(-z * z / 2),
        logsf=lambda z: -z * z / 2,
        low=0,
        open_below=True,
    ),
    "invgamma": Family(
        lambda z, a: -(a + 1) * np.log(z) - gammaln(a) - 1 / z,
        lambda rng, size, a: 1 / special.gammainccinv(a, rng.random(size)),
        cdf=lambda z, a: gammaincc(a, 1 / z),
        sf=lambda z, a: gammainc(a, 1 / z),
        shapes=("a",),
        low=0,
        open_below=True,
    ),
    "gumbel_r": Family(
        lambda z: -z - np.exp(-z),
        lambda rng, size: -np.log(-np.log(rng.random(size))),
        cdf=lambda z: np.exp(-np.exp(-z)),
        sf=lambda z: -np.expm1(-np.exp(-z)),
        logcdf=lambda z: -np.exp(-z),
    ),
    "geom": Family(
        lambda k, p: xlog1py(k - 1, -p) + np.log(p),
        lambda rng, size, p: rng.geometric(p, size),
        cdf=lambda k, p: -np.expm1(xlog1py(k, -p)),
        sf=lambda k, p: np.exp(xlog1py(k, -p)),
        logsf=lambda k, p: xlog1py(k, -p),
        shapes=("p",),
        valid=lambda p: np.logical_and(p > 0, p <= 1),
        low=1,
        discrete=True,
    ),
    "poisson": Family(
        lambda k, mu: xlogy(k, mu) - gammaln(k + 1) - mu,
        lambda rng, size, mu: rng.poisson(mu, size),
        cdf=special.pdtr,
        sf=special.pdtrc,
        shapes=("mu",),
        valid=lambda mu: mu >= 0,
        low=0,
        discrete=True,
    ),
    "bernoulli": Family(
        lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p),
        lambda rng, size, p: rng.binomial(1, p, size),
        cdf=lambda k, p: 1 - p,
        sf=lambda k, p: p,
        shapes=("p",),
        valid=_is_probability,
        low=0,
        high=lambda p: 1,
        discrete=True,
    ),
    "binom": Family(
        lambda k, n, p: _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p),
        lambda rng, size, n, p: rng.binomial(n, p, size),
        cdf=lambda k, n, p: special.betaincc(k + 1, n - k, p),
        sf=lambda k, n, p: betainc(k + 1, n - k, p),
        shapes=("n", "p"),
        valid=lambda n, p: _is_count(n) & _is_probability(p),
        low=0,
        high=lambda n, p: n,
        discrete=True,
    ),
    "nbinom": Family(
        lambda k, n, p: (
            gammaln(n + k) - gammaln(k + 1) - gammaln(n) + n * np.log(p) + xlog1py(k, -p)
        ),
        lambda rng, size, n, p: rng.negative_binomial(n, p, size),
        cdf=lambda k, n, p: betainc(n, k + 1, p),
        sf=lambda k, n, p: special.betaincc(n, k + 1, p),
        shapes=("n", "p"),
        valid=lambda n, p: np.logical_and(n > 0, p > 0) & (p <= 1),
        low=0,
        discrete=True,
    ),
    "betabinom": Family(
        lambda k, n, a, b: _log_choose(n, k) + betaln(k + a, n - k + b) - betaln(a, b),
        lambda rng, size, n, a, b: rng.binomial(n, rng.beta(a, b, size), size),
        shapes=("n", "a", "b"),
        valid=lambda n, a, b: _is_count(n) & (a > 0) & (b > 0),
        low=0,
        high=lambda n, a, b: n,
        discrete=True,
    ),
}
