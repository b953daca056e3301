"""Traceable replacements for `scipy.stats` distributions, and for SciPy functions like softmax.

They take SciPy's arguments and give its results, by formulas that also run on tracers. As in SciPy,
an invalid parameter gives NaN, and a point outside the support has zero density.
"""

import sys
from functools import partial, reduce
from inspect import Parameter, Signature
from typing import Any

import numpy as np
from scipy import special

from pfengine.compiler.rules.families import FAMILIES
from pfengine.compiler.rules.generator import as_values, shape_for
from pfengine.kernels.elementary import LOG_TWO_PI


class _Distribution:
    """The base class of the traceable replacements for `scipy.stats` distributions.

    As in SciPy, calling one with parameters returns a frozen distribution. A method that has no
    replacement raises NotImplementedError.
    """

    name: str

    def __call__(self, *arguments: Any, **keywords: Any) -> "_Frozen":
        return _Frozen(self, arguments, keywords)

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        raise NotImplementedError(f"scipy.stats.{self.name}.{method} cannot be compiled")

    def _generator(self, random_state: Any) -> np.random.Generator:
        if not isinstance(random_state, np.random.Generator):
            raise NotImplementedError(f"scipy.stats.{self.name}.rvs needs random_state=rng")
        return random_state


class _Frozen:
    """A traceable distribution with its parameters fixed, like SciPy's `norm(0, 1)`."""

    def __init__(self, source: _Distribution, arguments: tuple, keywords: dict[str, Any]) -> None:
        self._source, self._arguments, self._keywords = source, arguments, keywords

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        draw = partial(self._source.rvs, *self._arguments, **self._keywords)
        return draw(size=size, random_state=random_state)

    def __getattr__(self, method: str) -> Any:
        if method.startswith("_"):
            raise AttributeError(method)
        function = getattr(self._source, method)
        return lambda x: function(x, *self._arguments, **self._keywords)


class _Univariate(_Distribution):
    """A traceable `scipy.stats` distribution: a standard `Family`, shifted and scaled."""

    def __init__(self, name: str) -> None:
        self.name, self._family = name, FAMILIES[name]
        slot = partial(Parameter, kind=Parameter.POSITIONAL_OR_KEYWORD)
        slots = [*map(slot, self._family.shapes), slot("loc", default=0)]
        slots += [] if self._family.discrete else [slot("scale", default=1)]
        self._signature = Signature([*slots, slot("size", default=None)])

    def _parameters(self, arguments: tuple, keywords: dict[str, Any]) -> tuple[list, Any, Any, Any]:
        """Return (shape parameters, loc, scale, size) from the arguments of a SciPy-style call."""
        bound = self._signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        given = bound.arguments
        shapes = [as_values(given[name]) for name in self._family.shapes]
        return shapes, as_values(given["loc"]), as_values(given.get("scale", 1)), given["size"]

    def _scale_or_nan(self, shapes: list, scale: Any) -> Any:
        """Return `scale`, with NaN where it is not positive or a shape parameter is invalid.

        `shapes` holds the distribution's shape parameters. Results computed from the scale are then
        NaN there, as in SciPy.
        """
        rule = self._family.valid
        conditions = [rule(*shapes)] if rule else [shape > 0 for shape in shapes]
        return np.where(reduce(np.logical_and, conditions, scale > 0), scale, np.nan)

    def _formula(self, method: str) -> Any:
        return getattr(self._family, method) or self.__getattr__(method)

    def logpdf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        family, (shapes, loc, scale, _) = self._family, self._parameters(arguments, keywords)
        scale = self._scale_or_nan(shapes, scale)
        z = (as_values(x) - loc) / scale
        value = family.log_density(z, *shapes)
        value = value if family.discrete else value - np.log(scale)
        if family.low is None:
            return value
        outside = z <= family.low if family.open_below else z < family.low
        outside = outside | (z > family.high(*shapes)) if family.high else outside
        outside = outside | (np.floor(z) < z) if family.discrete else outside
        return np.where(outside, -np.inf, value)

    def pdf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        return np.exp(self.logpdf(x, *arguments, **keywords))

    logpmf, pmf = logpdf, pdf

    def _tail_probability(
        self, method: str, ends: tuple, x: Any, arguments: tuple, keywords: dict
    ) -> Any:
        """Return the cdf, sf, logcdf or logsf at x, as `method` says.

        `ends` holds the function's values below the support and above it. `arguments` and
        `keywords` are the distribution's parameters, as SciPy takes them.
        """
        family, (shapes, loc, scale, _) = self._family, self._parameters(arguments, keywords)
        z = (as_values(x) - loc) / self._scale_or_nan(shapes, scale)
        value = self._formula(method)(np.floor(z) if family.discrete else z, *shapes)
        if family.low is None:
            return value
        high = family.high(*shapes) if family.high else np.inf
        value = np.where(z < family.low, ends[0], np.where(z >= high, ends[1], value))
        return np.where(np.isnan(z), np.nan, value)

    def cdf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        return self._tail_probability("cdf", (0.0, 1.0), x, arguments, keywords)

    def sf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        return self._tail_probability("sf", (1.0, 0.0), x, arguments, keywords)

    def logcdf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        if self._family.logcdf:
            return self._tail_probability("logcdf", (-np.inf, 0.0), x, arguments, keywords)
        return np.log(self.cdf(x, *arguments, **keywords))

    def logsf(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        if self._family.logsf:
            return self._tail_probability("logsf", (0.0, -np.inf), x, arguments, keywords)
        return np.log(self.sf(x, *arguments, **keywords))

    def ppf(self, q: Any, *arguments: Any, **keywords: Any) -> Any:
        shapes, loc, scale, _ = self._parameters(arguments, keywords)
        return loc + self._scale_or_nan(shapes, scale) * self._formula("ppf")(q, *shapes)

    def rvs(self, *arguments: Any, random_state: Any = None, **keywords: Any) -> Any:
        shapes, loc, scale, size = self._parameters(arguments, keywords)
        rng: Any = self._generator(random_state)
        valid = self._scale_or_nan(shapes, np.where(scale >= 0, 1.0, 0.0)) > 0
        rng.require(valid, f"a parameter of scipy.stats.{self.name} is invalid")
        z = self._family.rvs(rng, shape_for(size, *shapes, loc, scale), *shapes)
        if self.name == "vonmises":
            return np.mod(z * scale + loc + np.pi, 2 * np.pi) - np.pi
        return (z + loc).astype(np.int64) if self._family.discrete else z * scale + loc


class _MultivariateNormal(_Distribution):
    name = "multivariate_normal"

    def _mean_and_covariance(self, mean: Any, cov: Any) -> tuple[Any, Any]:
        """Return (mean vector, covariance matrix) from the arguments that SciPy accepts for them.

        A `mean` of None gives zeros, and a scalar or vector `cov` gives a diagonal matrix.
        """
        mean, cov = as_values(mean), as_values(cov)
        dimension = (np.shape(cov if mean is None else mean) or (1,))[0]
        mean = np.broadcast_to(0.0 if mean is None else mean, (dimension,))
        return mean, cov if len(np.shape(cov)) == 2 else cov * np.eye(dimension)

    def logpdf(self, x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
        x, (mean, cov) = as_values(x), self._mean_and_covariance(mean, cov)
        (dimension,), root = np.shape(mean), np.linalg.cholesky(cov)
        x = x[:, None] if dimension == 1 and len(np.shape(x)) == 1 else x
        z = (x - mean) @ np.linalg.solve(root, np.eye(dimension)).T
        constant = sum(np.log(root[j, j]) + LOG_TWO_PI / 2 for j in range(dimension))
        return np.squeeze(-0.5 * np.sum(z * z, axis=-1) - constant)

    def pdf(self, x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
        return np.exp(self.logpdf(x, mean, cov))

    def rvs(self, mean: Any = None, cov: Any = 1, size: Any = 1, random_state: Any = None) -> Any:
        rng = self._generator(random_state)
        return np.squeeze(rng.multivariate_normal(*self._mean_and_covariance(mean, cov), size))


class _Multinomial(_Distribution):
    name = "multinomial"

    def logpmf(self, x: Any, n: Any, p: Any) -> Any:
        x, n, p = map(as_values, (x, n, p))
        value = special.gammaln(n + 1) + np.sum(special.xlogy(x, p) - special.gammaln(x + 1), -1)
        possible = np.all((x >= 0) & (x == np.floor(x)), axis=-1) & (np.sum(x, axis=-1) == n)
        # What SciPy does with probabilities that do not sum to 1 depends on its version.
        valid = np.all(p >= 0, axis=-1) & (np.abs(np.sum(p, axis=-1) - 1) < 1e-9)
        return np.where(valid, np.where(possible, value, -np.inf), np.nan)


def cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        raise NotImplementedError(f"cdist cannot be compiled with the metric {metric}")
    squares = np.sum(np.square(as_values(XA)[:, None] - as_values(XB) * 1.0), axis=-1)
    return np.sqrt(squares) if metric == "euclidean" else squares


def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    given = as_values(a)
    a = given if b is None else np.where(np.equal(b, 0), -np.inf, given)
    top = np.max(a, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    terms = np.exp(a - top) if b is None else as_values(b) * np.exp(a - top)
    value = np.log(np.sum(terms, axis=axis, keepdims=True)) + top
    if b is not None:  # in SciPy, a weight of 0 hides NaN or an overflow only from a finite result
        hidden = np.any(np.isnan(as_values(b) * np.exp(given)), axis=axis, keepdims=True)
        value = np.where(hidden & np.isinf(value), np.nan, value)
    return value if keepdims else np.squeeze(value, axis=axis)


def _shifted_log_softmax(x: Any, top: Any, axis: Any) -> Any:
    x = as_values(x) - top
    return x - np.log(np.sum(np.exp(x), axis=axis, keepdims=True))


def log_softmax(x: Any, axis: Any = None) -> Any:
    top = np.max(x, axis=axis, keepdims=True)
    return _shifted_log_softmax(x, np.where(np.isfinite(top), top, 0.0), axis)


def softmax(x: Any, axis: Any = None) -> Any:
    return np.exp(_shifted_log_softmax(x, np.max(x, axis=axis, keepdims=True), axis))


def factorial(n: Any, exact: bool = False) -> Any:
    if exact:
        return special.factorial(int(n), exact=True)
    return np.where(np.less(n, 0), 0.0, special.gamma(np.add(n, 1)))


def comb(N: Any, k: Any, exact: bool = False) -> Any:
    if exact:
        return special.comb(int(N), int(k), exact=True)
    return np.where(np.less_equal(k, N) & np.greater_equal(k, 0), special.binom(N, k), 0.0)


def replacement_for(original: object) -> Any:
    """Return the traceable replacement for a SciPy distribution or function, or None."""
    for function in (logsumexp, log_softmax, softmax, factorial, comb):
        if original is getattr(special, function.__name__):
            return function
    if original is getattr(sys.modules.get("scipy.spatial.distance"), "cdist", cdist):
        return cdist
    kind = type(original)  # known by its name, since scipy.stats is slow to import
    if not (kind.__module__.startswith("scipy.stats.") and kind.__name__.endswith("_gen")):
        return None
    name = kind.__name__.removesuffix("_gen")
    for multivariate in (_MultivariateNormal, _Multinomial):
        if name == multivariate.name:
            return multivariate()
    return _Univariate(name) if name in FAMILIES else None
