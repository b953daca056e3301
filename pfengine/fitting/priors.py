"""Priors: SciPy's frozen distributions, or a short text such as `lognormal(0, 1)`."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from pfengine.core.parameters import look_up
from pfengine.errors import InputError

FAMILIES: dict[str, Callable[..., Any]] = {
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "halfnormal": lambda sd: stats.halfnorm(0, sd),
    "lognormal": lambda log_mean, log_sd: stats.lognorm(log_sd, 0, math.exp(log_mean)),
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": lambda low, high: stats.loguniform(low, high),
    "beta": lambda a, b: stats.beta(a, b),
    "exponential": lambda mean: stats.expon(0, mean),
    "gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "invgamma": lambda shape, scale: stats.invgamma(shape, 0, scale),
    "student": lambda df, centre, scale: stats.t(df, centre, scale),
    "cauchy": lambda centre, scale: stats.cauchy(centre, scale),
}
# Log-densities of the usual families in SciPy's standard form, up to a constant. SciPy's own logpdf
# would add a tenth to the time of a small filter.
_LOG_KERNELS: dict[Any, Callable[..., float]] = {
    type(stats.uniform): lambda x: 0.0,
    type(stats.norm): lambda x: -x * x / 2,
    type(stats.halfnorm): lambda x: -x * x / 2,
    type(stats.lognorm): lambda x, s: -math.log(x) * (1 + math.log(x) / (2 * s * s)),
    type(stats.gamma): lambda x, a: (a - 1) * math.log(x) - x,
    type(stats.invgamma): lambda x, a: -(a + 1) * math.log(x) - 1 / x,
    type(stats.beta): lambda x, a, b: (a - 1) * math.log(x) + (b - 1) * math.log1p(-x),
}
_CALL = re.compile(r"(\w+)\s*\(([^()]*)\)")


def form_of(family: str) -> str:
    """Return how a family of priors is written, such as "normal(mean, sd)"."""
    return f"{family}({', '.join(inspect.signature(FAMILIES[family]).parameters)})"


def parse_prior(text: str) -> Any:
    """Return the frozen SciPy distribution for text such as "normal(0, 1)".

    The text is parsed and never evaluated. Raise `InputError` for an unknown family or invalid
    numbers.
    """
    if not (match := _CALL.fullmatch(text.strip())):
        raise InputError(f"Write it as a name and numbers, like normal(0, 1), not {text[:60]!r}.")
    family = match[1].lower()
    make = look_up("distribution", family, FAMILIES)
    try:
        numbers = [float(part) for part in match[2].split(",")]
        with np.errstate(all="ignore"):
            frozen = make(*numbers)
            if np.isfinite([*numbers, frozen.median()]).all():
                return frozen
    except (ValueError, TypeError, ArithmeticError):
        pass
    raise InputError(f"{text.strip()[:60]!r} does not give valid numbers for {form_of(family)}.")


def default_prior(value: float, low: float, high: float) -> Any:
    """Return the text of the default prior for a parameter with the bounds `low` and `high`.

    It is uniform if both are finite. Otherwise it is wide around the parameter's current `value`:
    lognormal if `low` is 0, and normal if not.
    """
    if high - low < math.inf:
        return f"uniform({low!r}, {high!r})".replace(".0,", ",").replace(".0)", ")")
    if low == 0:
        return f"lognormal({math.log(value or 1):.3g}, 2)"
    return f"normal({value:.6g}, {3 * max(abs(value), 1):.3g})"


class Prior:
    """A prior distribution, truncated to the parameter's bounds and renormalised."""

    def __init__(self, frozen: Any, text: str, low: float, high: float) -> None:
        self.frozen, self.text = frozen, text
        first, last = map(float, frozen.support())
        self.low, self.high = max(low, first), min(high, last)
        self._below = float(frozen.cdf(self.low))
        self._mass = float(frozen.cdf(self.high)) - self._below
        if not self._mass > 1e-9:
            raise InputError(f"{text} gives no weight to the values from {low:g} to {high:g}.")
        shapes = (frozen.dist.shapes or "").replace(",", " ").split()
        given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
        self._loc, self._scale = float(given.get("loc", 0)), float(given.get("scale", 1))
        self._shapes, self._offset = [float(given[name]) for name in shapes], 0.0
        middle = float(self.quantile(0.5))
        self._offset = (
            float(frozen.logpdf(middle)) - math.log(self._mass) - self.log_density(middle)
        )
        if not math.isfinite(self._offset):
            raise InputError(f"{text} is too extreme to compute with.")

    def log_density(self, value: float) -> float:
        """Return the log-density at a value, which must lie between `low` and `high`."""
        standard, family = (value - self._loc) / self._scale, self.frozen.dist
        if kernel := _LOG_KERNELS.get(type(family)):
            try:
                return kernel(standard, *self._shapes) + self._offset
            except (ValueError, ArithmeticError):  # rounded onto an end of its support
                return -math.inf
        # Without SciPy's checks, by the method that every subclass of rv_continuous has.
        return (
            float(family._logpdf(*np.array([standard, *self._shapes])[:, None])[0]) + self._offset
        )

    def quantile(self, levels: Any) -> Any:
        """Return the truncated prior's quantiles at these probabilities."""
        return self.frozen.ppf(self._below + self._mass * levels)

    def level(self, values: Any) -> Any:
        """Return the truncated prior's cumulative distribution function at these values."""
        return (self.frozen.cdf(values) - self._below) / self._mass


def as_prior(name: str, given: Any, low: float, high: float) -> Prior:
    """Return the prior `given` for the parameter `name`, truncated to its bounds `low` and `high`.

    `given` is text such as "normal(0, 1)", or a frozen continuous SciPy distribution. If it is
    invalid, raise an `InputError` that names the parameter.
    """
    try:
        if isinstance(given, str):
            with np.errstate(all="ignore"):
                return Prior(parse_prior(given), given.strip(), low, high)
        if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
            raise InputError(
                "It must be a frozen continuous distribution, such as scipy.stats.norm(0, 1), or "
                "text, such as 'normal(0, 1)'."
            )
        if np.ndim(middle := given.median()) or not np.isfinite(middle):
            raise InputError("Its arguments must be valid, and single numbers.")
        words = [f"{x:.10g}" for x in given.args] + [f"{k}={x:.10g}" for k, x in given.kwds.items()]
        return Prior(given, f"scipy.stats.{given.dist.name}({', '.join(words)})", low, high)
    except InputError as error:
        raise InputError(f"The prior of {name}: {error}") from None
