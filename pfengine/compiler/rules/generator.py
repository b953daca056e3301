"""NumPy's random generator, rewritten as formulas over the few distributions that have kernels.

The formulas run on both arrays and tracers, so they never convert a value or branch on one.
"""

# The overrides leave out dtype, out and the like, which are then refused.
# mypy: disable-error-code="override"

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from scipy.special import expit

from pfengine.kernels.variates import LARGEST_MEAN, MOST_TRIALS

Shape = tuple[int, ...]


def as_values(given: Any) -> Any:
    """Return a list, tuple or range as an array, and a number, array or tracer unchanged."""
    return np.array(given) if isinstance(given, list | tuple | range) else given


def shape_for(size: Any, *parameters: Any) -> Shape:
    """Return the shape of a random draw: `size` if given, else the parameters' broadcast shape."""
    shapes = [np.shape(parameter) for parameter in parameters]
    if size is None:
        return np.broadcast_shapes(*shapes)
    shape = tuple(map(operator.index, size if isinstance(size, list | tuple) else (size,)))
    if shapes and np.broadcast_shapes(shape, *shapes) != shape:
        raise ValueError(f"parameters of shapes {shapes} do not fit the size {shape}")
    return shape


class FormulaGenerator(np.random.Generator):
    """A `numpy.random.Generator` whose methods transform the basic draws made by `draw`.

    Subclasses define `draw`, to record draws in a graph or to replay those of a compiled program.
    """

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(0))  # never read: every method is replaced

    def draw(self, distribution: str, shape: Shape, *parameters: Any) -> Any:
        """Return random floats of this shape from a basic distribution.

        That is "normal", "uniform" (on the open interval from 0 to 1) or one in `kernels.variates`.
        """
        raise NotImplementedError

    def require(self, condition: Any, message: str) -> None:
        """Raise ValueError with the message unless the condition holds for every element."""
        if not np.all(condition):
            raise ValueError(message)

    def _uniform(self, size: Any, *parameters: Any) -> Any:
        return self.draw("uniform", shape_for(size, *parameters))

    def _not_negative(self, value: Any, name: str) -> Any:
        """Return the distribution parameter `value`, after requiring that no element is negative.

        NaN is allowed. `name` is for the error message. A list or tuple is returned as an array.
        """
        self.require(np.logical_not(np.less(value, 0)), f"{name} must not be negative")
        return as_values(value)

    def _positive(self, value: Any, name: str) -> Any:
        self.require(np.greater(value, 0), f"{name} must be positive")
        return as_values(value)

    def _log_gamma(self, a: Any, shape: Shape) -> Any:
        """Draw the logarithm of a Gamma(a) variable, without underflow for a small `a`."""
        return np.log(self.draw("gamma", shape, a + 1)) + np.log(self._uniform(shape)) / a

    def random(self, size: Any = None) -> Any:
        return self._uniform(size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        width = self._not_negative(np.subtract(high, low), "high - low")
        return as_values(low) + width * self._uniform(size, width)

    def standard_normal(self, size: Any = None) -> Any:
        return self.draw("normal", shape_for(size))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        scale = self._not_negative(scale, "scale")
        return as_values(loc) + scale * self.draw("normal", shape_for(size, loc, scale))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def standard_exponential(self, size: Any = None) -> Any:
        return -np.log(self._uniform(size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return -self._not_negative(scale, "scale") * np.log(self._uniform(size, scale))

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self._not_negative(scale, "scale") * np.sqrt(-2 * np.log(self._uniform(size, scale)))

    def weibull(self, a: Any, size: Any = None) -> Any:
        return np.exp(np.log(-np.log(self._uniform(size, a))) / self._positive(a, "a"))

    def pareto(self, a: Any, size: Any = None) -> Any:
        return np.expm1(-np.log(self._uniform(size, a)) / self._positive(a, "a"))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._uniform(size, loc, scale)
        z = np.where(u < 0.5, 1.0, -1.0) * np.log(2 * np.minimum(u, 1 - u))
        return as_values(loc) + self._not_negative(scale, "scale") * z

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._uniform(size, loc, scale)
        return as_values(loc) + self._not_negative(scale, "scale") * np.log(u / (1 - u))

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._uniform(size, loc, scale)
        return as_values(loc) - self._not_negative(scale, "scale") * np.log(-np.log(u))

    def standard_cauchy(self, size: Any = None) -> Any:
        return np.tan(np.pi * (self._uniform(size) - 0.5))

    def vonmises(self, mu: Any, kappa: Any, size: Any = None) -> Any:
        angle = as_values(mu) + self.draw("vonmises", shape_for(size, mu, kappa), as_values(kappa))
        return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        return self.draw("gamma", shape_for(size, shape), as_values(shape))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        scale = self._not_negative(scale, "scale")
        return scale * self.standard_gamma(shape, shape_for(size, shape, scale))

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return 2 * self.standard_gamma(self._positive(df, "df") / 2, size)

    def noncentral_chisquare(self, df: Any, nonc: Any, size: Any = None) -> Any:
        extra = self.poisson(self._not_negative(nonc, "nonc") / 2, shape_for(size, df, nonc))
        return self.chisquare(self._positive(df, "df") + 2 * extra)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        rise = self._not_negative(np.subtract(mode, left), "mode - left")
        fall = self._not_negative(np.subtract(right, mode), "right - mode")
        width, u = self._positive(rise + fall, "right - left"), self._uniform(size, rise, fall)
        below, above = np.sqrt(u * width * rise), width - np.sqrt((1 - u) * width * fall)
        return as_values(left) + np.where(u * width <= rise, below, above)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        z = self.standard_normal(shape_for(size, df))
        return z * np.sqrt(as_values(df) / self.chisquare(df, shape_for(size, df)))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        a, b, shape = self._positive(a, "a"), self._positive(b, "b"), shape_for(size, a, b)
        return expit(self._log_gamma(a, shape) - self._log_gamma(b, shape))

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = self._positive(alpha, "alpha")
        logs = self._log_gamma(alpha, shape_for(size) + np.shape(alpha))
        parts = np.exp(logs - np.max(logs, axis=-1)[..., None])
        return parts / np.sum(parts, axis=-1)[..., None]

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        lam = as_values(lam)
        valid = np.logical_and(lam >= 0, lam < LARGEST_MEAN)
        self.require(valid, "a Poisson draw needs a mean from 0 to 9e18")
        return self.binomial(MOST_TRIALS, lam * (1 / MOST_TRIALS), size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        shape = shape_for(size, n, p)
        return self.draw("binomial", shape, as_values(n), as_values(p)).astype(np.int64)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        p = as_values(p)
        self.require(np.logical_and(p > 0, p <= 1), "p must be above 0 and at most 1")
        return self.poisson(self.gamma(self._positive(n, "n"), (1 - p) / p, size))

    def geometric(self, p: Any, size: Any = None) -> Any:
        p = as_values(p)
        self.require(np.logical_and(p > 1e-17, p <= 1), "p must be above 1e-17 and at most 1")
        with np.errstate(divide="ignore"):
            return np.floor(np.log(self._uniform(size, p)) / np.log1p(-p)).astype(np.int64) + 1

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (as_values(low), high)
        count = np.subtract(high, low) + int(endpoint)
        self.require(np.logical_and(count > 0, count <= 2**52), "high - low must be 1 to 2^52")
        return (low + np.floor(count * self._uniform(size, count))).astype(dtype)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        if not replace:
            raise NotImplementedError("rng.choice cannot be compiled without replacement")
        a = as_values(a)
        count = np.shape(a)[0] if np.shape(a) else a
        if p is None:
            index = self.integers(count, size=size)
        else:
            edges = np.cumsum(self._not_negative(p, "p"))
            self.require(np.equal(count, np.shape(p)[0]), "a and p must have the same size")
            self.require(np.abs(edges[-1] - 1) < 1e-7, "p must sum to 1")
            u = edges[-1] * self._uniform(size)
            index = np.sum(edges[:-1] <= u[..., None], axis=-1)
        return a[index] if np.shape(a) else index

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Draw multinomial counts as successive binomials. The last category gets the rest."""
        pvals = self._not_negative(pvals, "pvals")
        self.require(np.sum(pvals[..., :-1], axis=-1) <= 1 + 1e-12, "pvals must not sum above 1")
        shape = shape_for(size, n, pvals[..., 0])
        left, probability_left, counts = np.broadcast_to(as_values(n), shape), 1.0, []
        for k in range(np.shape(pvals)[-1] - 1):
            p = pvals[..., k]
            counts.append(self.binomial(left, p / np.maximum(probability_left, p + 1e-300), shape))
            left, probability_left = left - counts[-1], probability_left - p
        return np.stack([*counts, left], axis=-1)

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, check_valid: str = "warn", method: str = "svd"
    ) -> Any:
        """Draw from a multivariate normal by a Cholesky factor. The covariance may be singular."""
        mean, cov = as_values(mean), as_values(cov)
        if len(np.shape(mean)) != 1 or np.shape(cov) != np.shape(mean) * 2:
            raise ValueError("mean must have one dimension, and cov be a square of its length")
        rest, columns, spreads = cov, [], []
        for j in range(np.shape(mean)[0]):
            varies = rest[j, j] > 1e-12 * np.abs(cov[j, j])
            columns.append(rest[:, j] / np.sqrt(np.where(varies, rest[j, j], np.inf)))
            spreads.append(np.sqrt(np.abs(cov[j, j])))
            rest = rest - columns[j][:, None] * columns[j]
        allowed = 1e-5 * np.stack(spreads)[:, None] * np.stack(spreads)
        self.require(np.abs(rest) <= allowed, "cov must be symmetric and positive semidefinite")
        return mean + self.standard_normal(shape_for(size) + np.shape(mean)) @ np.stack(columns)


def _unsupported_method(name: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **keywords: object) -> NoReturn:
        raise NotImplementedError(f"rng.{name} cannot be compiled")

    return refuse


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in vars(FormulaGenerator):
        _refuse = _unsupported_method(_name)
        setattr(FormulaGenerator, _name, property(_refuse) if _name == "bit_generator" else _refuse)
