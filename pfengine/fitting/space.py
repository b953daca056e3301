"""The search space: each parameter to estimate is mapped to the whole real line."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter, look_up
from pfengine.errors import InputError
from pfengine.fitting.priors import Prior, as_prior, default_prior
from pfengine.models.base import EngineModel

_LARGEST_COORDINATE = 200.0  # so that neither a value nor its square overflows
_OFF_THE_BOUND = 0.02  # where a search starts if the model's value is on a bound, or beyond


@dataclass(frozen=True)
class Transform:
    """The map between one parameter's value and its unconstrained coordinate z.

    z is a logit for a parameter with two bounds, a logarithm for one bound, and an asinh for none.
    In the last case the value is close to `unit` * z while |z| < `linear_range`, so that a straight
    ridge in the likelihood stays straight.
    """

    low: float
    high: float
    unit: float = 1.0
    linear_range: float = 1.0

    @property
    def is_unbounded(self) -> bool:
        return self.low == -self.high == -math.inf

    def value(self, z: float) -> float:
        """Return the parameter's value at coordinate z, strictly within its bounds."""
        low, high, z = self.low, self.high, min(max(z, -_LARGEST_COORDINATE), _LARGEST_COORDINATE)
        if high == math.inf:
            unbounded = self.unit * self.linear_range * math.sinh(z / self.linear_range)
            value = unbounded if low == -math.inf else low + math.exp(z)
        elif low == -math.inf:
            value = high - math.exp(-z)
        else:
            value = low + (high - low) / (1 + math.exp(-z))
        return min(max(value, math.nextafter(low, high)), math.nextafter(high, low))

    def log_jacobian(self, z: float) -> float:
        """Return log |d value / dz| at coordinate z."""
        if self.high - self.low < math.inf:
            return math.log(self.high - self.low) - abs(z) - 2 * math.log1p(math.exp(-abs(z)))
        if self.is_unbounded:
            return math.log(
                self.unit * math.cosh(min(abs(z), _LARGEST_COORDINATE) / self.linear_range)
            )
        return z if self.high == math.inf else -z

    def long_steps(self) -> list[float]:
        """Return increasing step lengths in the unconstrained coordinate, for probing far values.

        The longest changes the parameter's value about 1e9-fold. Further out, rounding errors in a
        model begin to look like changes in its likelihood.
        """
        if self.is_unbounded:
            return [2.0, *np.arange(4.0, 81.0, 4.0).tolist()]
        return np.arange(2.0, 21.0, 2.0).tolist()

    def position(self, value: float) -> float:
        """Return the coordinate z of a value. A value on or past a bound is moved inside it."""
        if self.is_unbounded:
            return self.linear_range * math.asinh(value / self.unit / self.linear_range)
        below, above = value - self.low, self.high - value
        if min(below, above) <= 0:
            return math.log(_OFF_THE_BOUND) * (1 if below <= 0 else -1)
        return sum(
            sign * math.log(gap) for sign, gap in ((1, below), (-1, above)) if gap < math.inf
        )


def bounds_of(parameter: Parameter[Any]) -> tuple[float, float]:
    """Return a parameter's lower and upper bounds, which are infinite where it has none."""
    lows, highs = (parameter.above, parameter.at_least), (parameter.below, parameter.at_most)
    return (
        max((float(bound) for bound in lows if bound is not None), default=-math.inf),
        min((float(bound) for bound in highs if bound is not None), default=math.inf),
    )


def estimable(parameters: Mapping[str, Parameter[Any]]) -> list[str]:
    """Return the names of the parameters that can be estimated: those with a float default."""
    return [name for name, parameter in parameters.items() if isinstance(parameter.default, float)]


def usually_estimated(parameters: Mapping[str, Parameter[Any]]) -> list[str]:
    """Return the parameters to estimate by default: the real-valued ones not named "prior...".

    Those describe the distribution of the first state, about which one series says next to nothing.
    They are returned only if there are no others.
    """
    names = estimable(parameters)
    return [name for name in names if not name.startswith("prior")] or names


def checked_names(model: EngineModel, estimate: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return the names of the parameters to estimate, or raise if one cannot be estimated.

    `estimate` is one name, several, or None for the default choice. Duplicates are dropped.
    `InputError` is raised if there are no names, or if a parameter is unknown, not real-valued, or
    fixed by its bounds.
    """
    if not model.parameters:
        raise InputError(
            f"{model.name} has no real-valued Parameter to estimate. Declare one in the body of "
            "its class, as in sigma = pfengine.Parameter(1.0, above=0)."
        )
    if estimate is None:
        estimate = usually_estimated(model.parameters)
        if not estimate:
            raise InputError(f"{model.name} has no real-valued Parameter to estimate.")
    try:
        names = (estimate,) if isinstance(estimate, str) else tuple(dict.fromkeys(estimate))
    except TypeError:
        raise InputError(f"estimate takes names of parameters, not {estimate!r}.") from None
    if not names:
        raise InputError("Choose at least one parameter to estimate.")
    for name in names:
        parameter = look_up(f"{model.name} parameter", name, model.parameters)
        if not isinstance(parameter.default, float):
            raise InputError(
                f"{name} is not a real number, so it cannot be estimated. If it should be one, "
                "write its default with a decimal point."
            )
        if not (bounds := bounds_of(parameter))[0] < bounds[1]:
            raise InputError(f"{name} must be {parameter.bounds_text()}, so it cannot vary.")
    return names


class Space:
    """The unconstrained space in which fits search, with one coordinate for each parameter.

    A point in it is called z. Without `priors`, `log_prior` is flat.
    """

    def __init__(
        self, model: EngineModel, names: tuple[str, ...], priors: Mapping[str, Any] | None
    ) -> None:
        self.names, self.priors = names, list[Prior]()
        self.transforms: list[Transform] = []
        start = []
        for name in names:
            value, (low, high) = model.values[name], bounds_of(model.parameters[name])
            unit, linear_range = abs(value) or 1.0, 4.0
            if priors is not None:
                given = priors[name] if name in priors else default_prior(value, low, high)
                self.priors.append(prior := as_prior(name, given, low, high))
                low, high = prior.low, prior.high
                if not low < value < high:
                    value = float(prior.quantile(0.5))
                # A prior says how far the values range, so the map can stay linear for longer.
                quartiles = prior.quantile(np.array([0.25, 0.75]))
                spread = np.ptp(quartiles)
                unit, linear_range = float(np.clip(unit, spread / 10, spread)), 20.0
                unit = max(unit, abs(quartiles).max() / 1e3)
            self.transforms.append(Transform(low, high, unit, linear_range))
            start.append(self.transforms[-1].position(value))
        self.start = np.array(start)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, z: Floats) -> dict[str, float]:
        """Return {name: value} for the parameters at the vector z of unconstrained coordinates."""
        return dict(zip(self.names, map(Transform.value, self.transforms, z.tolist()), strict=True))

    def point(self, values: Mapping[str, float]) -> Floats:
        """Return the vector of unconstrained coordinates for parameter `values` given by name."""
        pairs = zip(self.names, self.transforms, strict=True)
        return np.array([transform.position(values[name]) for name, transform in pairs])

    def table(self, points: Floats) -> dict[str, Floats]:
        """Convert `points` from unconstrained coordinates to {parameter name: array of values}.

        The last axis of `points` runs over the parameters. Each array has the shape of the other
        axes.
        """
        return {
            name: np.vectorize(transform.value, [float])(points[..., k])
            for k, (name, transform) in enumerate(zip(self.names, self.transforms, strict=True))
        }

    def log_prior(self, z: Floats) -> float:
        """Return the log prior density of the unconstrained vector z, with the Jacobian included.

        Without priors it is 0. In either case it is -inf if a coordinate is large enough to risk an
        overflow.
        """
        total = 0.0
        for prior, transform, x in zip(self.priors, self.transforms, z.tolist(), strict=False):
            total += prior.log_density(transform.value(x)) + transform.log_jacobian(x)
        return total if total < math.inf and abs(z).max() < _LARGEST_COORDINATE else -math.inf

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` draws from the prior as rows, in unconstrained coordinates."""
        columns = []
        for prior, transform in zip(self.priors, self.transforms, strict=True):
            lowest = transform.value(-_LARGEST_COORDINATE + 1)
            highest = transform.value(_LARGEST_COORDINATE - 1)
            values = prior.quantile(rng.random(count)).clip(lowest, highest)
            columns.append([transform.position(value) for value in values])
        return np.array(columns).T.copy()


def notes_on_fixed_parameters(model: EngineModel, space: Space) -> Iterator[str]:
    """Yield a note that lists the numeric parameters that are not estimated, if there are any."""
    held = [
        f"{name} = {value:g}"
        for name, value in model.values.items()
        if name not in space.names and type(value) in (int, float)
    ]
    if held:
        yield f"Held fixed, not estimated: {', '.join(held)}."
