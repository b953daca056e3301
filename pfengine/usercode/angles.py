"""Finding components that a model treats as periodic and does not declare as angles."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from pfengine.arrays import Floats
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError
from pfengine.models.base import EngineModel

_ANGLE_PERIODS = {"radians": 2 * np.pi, "degrees": 360.0}
_MOST_COMPONENTS = 30
_IRRATIONAL_FRACTION = (3 - math.sqrt(5)) / 2  # of a period: no shorter period divides it
_DIVISORS, _MOST_DIVISIONS = (2, 3, 5, 7), 12
_SPREAD = 0.9  # the share of a period that a cloud must span to count as spread round it
# The shifts at which a period is searched for, in units of the range that the values have covered.
_SEARCH_GRID = np.geomspace(0.85, 4.5, 26)
_COARSE_STRIDE = 5  # every fifth shift is tried first, which rules out most functions
_REFINED_MINIMA = 2  # how many local minima on the grid are refined
Shifted = Callable[[float], Floats]  # what the model returns when one component is shifted


@dataclass(frozen=True)
class Periodic:
    """A component of the state, or of the observation, that repeats every `period`."""

    name: str
    position: int
    period: float
    observed: bool

    @property
    def unit(self) -> str | None:
        """The unit, "radians" or "degrees", if the period is 2 pi or 360; otherwise None."""
        units = (unit for unit, turn in _ANGLE_PERIODS.items() if math.isclose(turn, self.period))
        return next(units, None)

    @property
    def advice(self) -> str:
        what, attribute = "its mean and variance", "angle_components"
        if self.observed:
            what, attribute = "its ranks and residuals", "angle_observations"
        if self.unit is None:
            return (
                f"{self.name} repeats every {self.period:.6g}, so {what} mislead where it wraps "
                f"round. To make them circular, rescale it to a period of 2 pi and list its "
                f"position, {self.position}, in {attribute}."
            )
        convert = "Convert it to radians, and list" if self.unit == "degrees" else "List"
        return (
            f"{self.name} behaves as an angle in {self.unit}, so {what} are wrong where it comes "
            f"full circle. {convert} its position, {self.position}, in {attribute}."
        )


def periodic_states(
    model: EngineModel, t: int, previous: Floats, y: Floats | None, spans: Floats
) -> Iterator[Periodic]:
    """Yield the periodic components of the state that the model does not declare as angles.

    They are found by shifting the particles `previous`, of step t - 1, and watching the transition
    and the likelihood of y. `spans` holds the range that each component has covered in a
    simulation.
    """
    for k, name in enumerate(model.state_names[:_MOST_COMPONENTS]):
        if k in model.angle_components or k in model.discrete_components:
            continue
        if period := _state_period(model, t, previous, y, k, spans[k]):
            yield Periodic(name, k, period, observed=False)


def periodic_observations(
    model: EngineModel, t: int, cloud: Floats, y: Floats, spans: Floats
) -> Iterator[Periodic]:
    """Yield the components of y in which the likelihood is periodic, other than declared angles.

    The likelihood is evaluated at the particles `cloud`. `spans` holds the range that each
    component of y has covered, and guides the search for a period.
    """

    def log_likelihood(j: int, by: float) -> Floats:
        return model.log_likelihood(t, cloud, y + by * (np.arange(len(y)) == j))

    for j, name in enumerate(model.observation_names[:_MOST_COMPONENTS]):
        if j in model.angle_observations:
            continue
        if period := _find_period(partial(log_likelihood, j), spans[j]):
            yield Periodic(name, j, period, observed=True)


def _state_period(
    model: EngineModel, t: int, previous: Floats, y: Floats | None, k: int, span: float
) -> float | None:
    """Return the period of state component k, or None if it has none that matters.

    A period matters if the transition wraps the component, or the particles `previous` (at t - 1)
    are spread over about a whole period. Otherwise the ordinary mean is right. `span` is the range
    that the component has covered, and guides the search.
    """
    along = (np.arange(len(previous)) == k)[:, None]

    def moved(by: float) -> Floats:
        return model.sample_transition(t, previous + by * along, Stream(0, DIAGNOSE, t))

    def effects(by: float) -> Floats:
        states = moved(by)
        logs = np.zeros(states.shape[1]) if y is None else model.log_likelihood(t, states, y)
        return np.vstack([np.delete(states, k, axis=0), logs])

    if period := _find_period(moved, span):
        return period
    period = _find_period(effects, span)
    return period if period and np.ptp(previous[k]) > _SPREAD * period else None


def _find_period(function: Shifted, span: float) -> float | None:
    """Return the shortest period that a search finds, or None.

    `function(shift)` is the model's output with one component shifted, and `span` is the range that
    component has covered. The first candidates are 2 pi, 360 and round numbers just above `span`.
    If none of them is a period, a numerical search follows.
    """
    candidates = list(_ANGLE_PERIODS.values())
    if 0 < span < math.inf:
        grains = (10.0 ** (math.floor(math.log10(span)) - digits) for digits in range(3))
        candidates += [math.ceil(span / grain) * grain for grain in grains]
    period = next((it for it in candidates if _repeats(function, it)), None)
    if period is None and 0 < span < math.inf:
        with suppress(FilterError):
            period = _search_for_period(function, span)
    if period is None:
        return None
    for _ in range(_MOST_DIVISIONS):  # a ring of 10 m also repeats every 360
        divisor = next((n for n in _DIVISORS if _repeats(function, period / n)), None)
        if divisor is None:
            break
        period /= divisor
    return period


def _search_for_period(function: Shifted, span: float) -> float | None:
    """Return a period of the function between about one and four times `span`, or None.

    `function(shift)` is the model's output with one component shifted, and `span` is the range that
    component has covered. The change that a shift makes is minimised on a grid, and then by
    golden-section search.
    """
    # From a single origin, the mirror image of a symmetric peak would pass for a repeat.
    origins = span * _IRRATIONAL_FRACTION * np.arange(3)
    unshifted = np.array([function(origin) for origin in origins])

    @cache
    def change(by: float) -> float:
        shifted = np.array([function(origin + by) for origin in origins])
        differences = np.abs(shifted - unshifted)
        return float(np.nan_to_num(differences, posinf=1 / np.finfo(float).eps).mean())

    shifts = span * _SEARCH_GRID
    if (np.diff([change(by) for by in shifts[::_COARSE_STRIDE]]) >= 0).all():
        return None
    changes = np.array([change(by) for by in shifts])
    minima = 1 + np.flatnonzero(changes[1:-1] < np.minimum(changes[:-2], changes[2:]))
    for i in sorted(minima, key=changes.__getitem__)[:_REFINED_MINIMA]:
        bracket = tuple(shifts[i - 1 : i + 2])
        best = minimize_scalar(change, bracket, method="golden", options={"xtol": 1e-15})
        if _repeats(function, best.x):
            return float(best.x)
    return None


def _repeats(function: Shifted, period: float) -> bool:
    """Return whether the function is unchanged by a shift of `period`, and is not constant."""
    with suppress(FilterError):
        first = function(0.0)
        whole = all(np.allclose(function(by), first, rtol=1e-9) for by in (period, -period))
        return whole and not np.allclose(function(_IRRATIONAL_FRACTION * period), first)
    return False
