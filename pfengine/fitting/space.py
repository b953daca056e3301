"""The parameters to estimate, each mapped to the whole real line, where the search takes place."""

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

_FURTHEST = 200.0  # so that neither a value nor its square overflows
_OFF_THE_BOUND = 0.02  # where a search starts if the model's value is on a bound, or beyond


@dataclass(frozen=True)
class Axis:
    """A logit between two bounds, a logarithm from one, and asinh without any.

    The last is `unit` times z up to about `knee`, so that a straight ridge stays straight.
    """

    low: float
    high: float
    unit: float = 1.0
    knee: float = 1.0

    @property
    def is_unbounded(self) -> bool:
        return self.low == -self.high == -math.inf

    def value(self, z: float) -> float:
        low, high, z = self.low, self.high, min(max(z, -_FURTHEST), _FURTHEST)
        if high == math.inf:
            unbounded = self.unit * self.knee * math.sinh(z / self.knee)
            value = unbounded if low == -math.inf else low + math.exp(z)
        elif low == -math.inf:
            value = high - math.exp(-z)
        else:
            value = low + (high - low) / (1 + math.exp(-z))
        return min(max(value, math.nextafter(low, high)), math.nextafter(high, low))

    def log_jacobian(self, z: float) -> float:
        """log d value / dz."""
        if self.high - self.low < math.inf:
            return math.log(self.high - self.low) - abs(z) - 2 * math.log1p(math.exp(-abs(z)))
        if self.is_unbounded:
            return math.log(self.unit * math.cosh(min(abs(z), _FURTHEST) / self.knee))
        return z if self.high == math.inf else -z

    def position(self, value: float) -> float:
        if self.is_unbounded:
            return self.knee * math.asinh(value / self.unit / self.knee)
        below, above = value - self.low, self.high - value
        if min(below, above) <= 0:
            return math.log(_OFF_THE_BOUND) * (1 if below <= 0 else -1)
        return sum(
            sign * math.log(gap) for sign, gap in ((1, below), (-1, above)) if gap < math.inf
        )


def bounds_of(parameter: Parameter[Any]) -> tuple[float, float]:
    lows, highs = (parameter.above, parameter.at_least), (parameter.below, parameter.at_most)
    return (
        max((float(bound) for bound in lows if bound is not None), default=-math.inf),
        min((float(bound) for bound in highs if bound is not None), default=math.inf),
    )


def estimable(parameters: Mapping[str, Parameter[Any]]) -> list[str]:
    return [name for name, it in parameters.items() if isinstance(it.default, float)]


def usually_estimated(parameters: Mapping[str, Parameter[Any]]) -> list[str]:
    """One series says next to nothing about the law of its first state."""
    names = estimable(parameters)
    return [name for name in names if not name.startswith("prior")] or names


def checked_names(model: EngineModel, estimate: str | Sequence[str] | None) -> tuple[str, ...]:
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
    """A point z has one coordinate for each name. Without `priors`, the density is flat."""

    def __init__(
        self, model: EngineModel, names: tuple[str, ...], priors: Mapping[str, Any] | None
    ) -> None:
        self.names, self.priors = names, list[Prior]()
        self.axes: list[Axis] = []
        start = []
        for name in names:
            value, (low, high) = model.values[name], bounds_of(model.parameters[name])
            unit, knee = abs(value) or 1.0, 4.0
            if priors is not None:
                given = priors[name] if name in priors else default_prior(value, low, high)
                self.priors.append(prior := as_prior(name, given, low, high))
                low, high = prior.low, prior.high
                if not low < value < high:
                    value = float(prior.quantile(0.5))
                # A prior says how far the values range, so there is less need to leap.
                quartiles = prior.quantile(np.array([0.25, 0.75]))
                unit, knee = float(np.clip(unit, np.ptp(quartiles) / 10, np.ptp(quartiles))), 20.0
                unit = max(unit, abs(quartiles).max() / 1e3)
            self.axes.append(Axis(low, high, unit, knee))
            start.append(self.axes[-1].position(value))
        self.start = np.array(start)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, z: Floats) -> dict[str, float]:
        return dict(zip(self.names, map(Axis.value, self.axes, z.tolist()), strict=True))

    def point(self, values: Mapping[str, float]) -> Floats:
        return np.array(list(map(Axis.position, self.axes, map(values.__getitem__, self.names))))

    def table(self, points: Floats) -> dict[str, Floats]:
        """The values of an array whose last axis holds points."""
        return {
            name: np.vectorize(axis.value, [float])(points[..., k])
            for k, (name, axis) in enumerate(zip(self.names, self.axes, strict=True))
        }

    def log_prior(self, z: Floats) -> float:
        """The density of z, which is that of the values times the Jacobian."""
        total = 0.0
        for prior, axis, x in zip(self.priors, self.axes, z.tolist(), strict=False):
            total += prior.log_density(axis.value(x)) + axis.log_jacobian(x)
        return total if total < math.inf and abs(z).max() < _FURTHEST else -math.inf

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """From the prior: (count, parameters)."""
        columns = []
        for prior, axis in zip(self.priors, self.axes, strict=True):
            ends = axis.value(-_FURTHEST + 1), axis.value(_FURTHEST - 1)
            columns.append(list(map(axis.position, prior.quantile(rng.random(count)).clip(*ends))))
        return np.array(columns).T.copy()


def held_fixed(model: EngineModel, space: Space) -> Iterator[str]:
    """Yield a note that lists the numeric parameters that are not estimated, if there are any."""
    held = [
        f"{name} = {value:g}"
        for name, value in model.values.items()
        if name not in space.names and type(value) in (int, float)
    ]
    if held:
        yield f"Held fixed, not estimated: {', '.join(held)}."
