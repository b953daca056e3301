"""Whether a likelihood is a law of y: its total over y must be the same at every state.

Nothing says where a model's y may lie, so the usual supports are tried in turn, and the likelihood
is faulted only if it fits none of them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice, product

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import FilterError
from pfengine.models.base import EngineModel
from pfengine.usercode.histogram import Untestable
from pfengine.usercode.integration import NoIntegral, Slice, Support, Tabulated

_TOLERANCE = 0.03  # nats
_CELLS, _CLOSER_CELLS, _MOST_COMPONENTS = 60, 400, 12
_REALS, _POSITIVE, _COUNTS = Support(), Support(0.0), Support(0.0, whole=True)
_TURNS = 2 * np.pi, 360.0
_OTHERS = (
    Support(0.0, whole=True, left_out="log y!"),
    Support(0.0, left_out="log y"),
    Support(0.0, atoms=(0.0,)),
    Support(0.0, 1.0),
    Support(0.0, 0.0, atoms=(0.0, 1.0)),
    Support(1.0, 1.0, atoms=(-1.0, 1.0)),
)


class TermInYAlone(Untestable):
    """Such a term is missing, which is harmless, but there is no telling which it was."""


@dataclass(frozen=True)
class ObservationLaw:
    """What integrating a likelihood has shown of it."""

    supports: tuple[Support, ...]  # one for each observed component
    log_total: float
    independent: bool  # whether the components are, given the state

    @property
    def limits(self) -> list[tuple[int, float, float]]:
        """Sorts laws by how closely they confine y."""
        return [(len(it.atoms), it.low, -it.high) for it in self.supports]

    @property
    def omission(self) -> str | None:
        """Words for what the likelihood leaves out at no cost to the filter."""
        terms = {support.left_out for support in self.supports} - {""}
        if terms:
            return f"the term {' and '.join(sorted(terms))}, which has no x in it"
        if abs(self.log_total) > _TOLERANCE:
            return f"a constant, {-self.log_total:.2f}"
        return None


def logs_at(model: EngineModel, t: int, states: Floats, y: Floats) -> Floats:
    """The log-likelihood, with -inf for a y that the model refuses."""
    try:
        logs = model.log_likelihood(t, states, y)
    except FilterError:
        return np.full(states.shape[1], -np.inf)
    return np.where(np.isnan(logs), -np.inf, logs)


def sliced(model: EngineModel, t: int, states: Floats, rest: Floats, k: int) -> Slice:
    """The log-likelihood as a function of component k, with the others as in `rest`."""
    along = np.arange(len(rest)) == k
    return cache(lambda value: logs_at(model, t, states, np.where(along, value, rest)))


def observation_law(
    model: EngineModel,
    t: int,
    states: Floats,
    seen: Floats,
    y: Floats,
    periods: Mapping[int, float],
) -> ObservationLaw:
    """Raises a FilterError that names the fault, if there is one.

    `seen` holds observations as rows, and may be empty. `y` is a likely one, with no NaN.
    `periods` gives the period of each component that is known to have one.
    """
    if len(y) > _MOST_COMPONENTS:
        raise Untestable(f"y has over {_MOST_COMPONENTS} components")
    return _Integrator(model, t, states, seen, y, periods).law()


class _Integrator:
    def __init__(
        self,
        model: EngineModel,
        t: int,
        states: Floats,
        seen: Floats,
        y: Floats,
        periods: Mapping[int, float],
    ) -> None:
        self.periods = periods
        self.model, self.t, self.states, self.y = model, t, states, y
        self.full = partial(logs_at, model, t, states)
        self.seen = [column[~np.isnan(column)] for column in seen.T]
        self.seeds = [
            np.append(np.quantile(column, np.linspace(0, 1, 9), method="lower"), value)
            if len(column)
            else np.append(states[:4], [-1.0, 0.0, 0.5, 1.0])
            for column, value in zip(self.seen, y, strict=True)
        ]
        self.independent = len(y) == 1 or self._adds_up()
        # The other components are held at y where that only adds a term; else they go missing.
        self.alone = not self.independent
        rest = np.full(len(y), np.nan) if self.alone else y
        self.slices = [sliced(model, t, states, rest, k) for k in range(len(y))]
        self.totals = cache(self._totals)

    def law(self) -> ObservationLaw:
        components = list(range(len(self.y)))
        if self.alone and any((self.slices[k](self.y[k]) == -np.inf).all() for k in components):
            self.slices = [sliced(self.model, self.t, self.states, self.y, k) for k in components]
            for k in components:
                if self._moved(k) is not None and self._diverges(k):
                    self._rule_out_excuses(k)
                    raise FilterError(self._unbounded(k))
            raise Untestable("the components of y are dependent, and none may be missing")
        groups = [[k] for k in components] if self.alone else [components]
        supports, totals = zip(*map(self._fitting, groups), strict=True)
        return ObservationLaw(tuple(chain(*supports)), max(totals, key=abs), self.independent)

    def _moved(self, k: int) -> Floats | None:
        """y with another value of component k that is as possible."""
        for value in (self.y[k] + 1, self.y[k] - 1, 0.9 * self.y[k]):
            row = np.where(np.arange(len(self.y)) == k, value, self.y)
            if value != self.y[k] and np.isfinite(self.full(row)).mean() > 0.5:
                return row
        return None

    def _adds_up(self) -> bool:
        """Whether the effects of changing each component add up to that of changing all."""
        rows = [row for k in range(len(self.y)) if (row := self._moved(k)) is not None]
        if len(rows) < len(self.y):
            return False
        here = self.full(self.y)
        gaps = sum(self.full(row) - here for row in rows) - (self.full(np.diag(rows)) - here)
        return bool((np.abs(gaps) < 1e-7 + 1e-11 * np.abs(here)).mean() > 0.5)

    def _diverges(self, k: int) -> bool:
        usual = (it for it in self._supports(k, True) if it.high - it.low > 1 and not it.left_out)
        return all(self.totals(k, support, _CELLS) is None for support in usual)

    def _fitting(self, group: list[int]) -> tuple[Sequence[Support], float]:
        """Supports on which the total is the same at every state, and the log of that total."""
        supports: Sequence[Support]
        tried: list[tuple[float, Sequence[Support]]] = []
        constant: list[tuple[Sequence[Support], float]] = []
        for odd in (False, True):
            options = [list(self._supports(k, odd)) for k in group]
            for supports in chain(zip(*options, strict=False), islice(product(*options), 300)):
                if (totals := self._joint(group, supports, _CELLS)) is None:
                    continue
                if np.abs(totals).max() < _TOLERANCE / 2:
                    return supports, 0.0
                # Over a short interval any likelihood may have nearly the same total.
                if any(it.high - it.low <= 1 for it in supports) and len(group) == 1:
                    continue
                if np.ptp(totals) < _TOLERANCE:
                    constant.append((supports, float(np.median(totals))))
                elif not any(it.left_out for it in supports):
                    tried.append((float(np.ptp(totals)), supports))
        if self._is_no_logarithm():
            raise FilterError(
                f"At t = {self.t} log_likelihood is never negative, and is 0 for a y far from "
                "every state: it returns a density, not its logarithm. Use logpdf or logpmf."
            )
        if constant:
            for k, support in zip(group, constant[0][0], strict=True):
                if support in self._circles(k) and self._is_upside_down(k, support):
                    raise FilterError(self._unbounded(k))
            return constant[0]
        for k in group:
            self._rule_out_excuses(k)
        for k in filter(self._diverges, group):
            raise FilterError(self._unbounded(k))
        if not tried:
            raise Untestable("its integral over y does not settle")
        supports = min(tried, key=lambda pair: pair[0])[1]
        if (totals := self._joint(group, supports, _CLOSER_CELLS)) is None or totals.max() < -1e4:
            raise Untestable("its integral over y does not settle")
        if np.ptp(totals) < _TOLERANCE:
            return supports, float(np.median(totals))
        names = ", ".join(self.model.observation_names[k] for k in group)
        names += ", with the rest of y missing," if self.alone else ""
        raise FilterError(
            f"At t = {self.t} the likelihood's total over {names} is {_size(totals.min())} at one "
            f"state and {_size(totals.max())} at another, so the weights favour some states "
            "whatever is observed. A term in x is missing or wrong, such as the -log(sd) of a "
            "noise that depends on the state, or the -rate of a count."
        )

    def _circles(self, k: int) -> list[Support]:
        periods = [self.periods[k]] if k in self.periods else _TURNS
        return [Support(-period / 2, period / 2) for period in periods]

    def _supports(self, k: int, odd: bool) -> Iterator[Support]:
        """Those that hold the data, the likeliest first."""
        seen, logs, y = self.seen[k], self.slices[k], float(self.y[k])
        for circle in self._circles(k):
            turned = (logs(y + part * (circle.high - circle.low)) for part in (1, 0.37))
            if [np.allclose(it, logs(y), 1e-11, 1e-7) for it in turned] == [True, False]:
                yield circle
                return
        usual = [_COUNTS, _REALS, _POSITIVE, *_OTHERS]
        values, counts = np.unique(seen, return_counts=True)
        if len(values) > 1 and not _COUNTS.holds(seen) and max(counts[0], counts[-1]) > 1:
            low, high = np.where(counts[[0, -1]] > 1, values[[0, -1]], [-np.inf, np.inf])
            usual.insert(0, _clipped(low, high))
        if 1 < len(values) <= min(12, len(seen) / 3):
            usual.append(Support(values[0], values[0], atoms=tuple(values)))
        yield from (support for support in usual if support.holds(seen))
        if odd and np.isfinite(limits := [self._limit(k, side) for side in (-1, 1)]).any():
            yield _clipped(*limits)

    def _far(self, k: int) -> float:
        return float(np.round(1e3 * (1 + np.abs(self.seeds[k]).max())))

    def _limit(self, k: int, side: int) -> float:
        """The y past which the likelihood is a constant, as it is for a censored reading."""
        logs, outer = self.slices[k], side * self._far(k)
        level, inner = logs(outer), -outer
        if not np.array_equal(level, logs(outer / 2)) or np.array_equal(level, logs(inner)):
            return side * np.inf
        for _ in range(90):
            middle = (outer + inner) / 2
            outer, inner = (middle, inner) if (logs(middle) == level).all() else (outer, middle)
        return outer

    def _totals(self, k: int, support: Support, cells: int) -> Floats | None:
        try:
            return Tabulated(self.slices[k], support, self.seeds[k], cells).log_totals
        except NoIntegral:
            return None

    def _joint(self, group: list[int], supports: Sequence[Support], cells: int) -> Floats | None:
        totals = -(len(group) - 1) * self.full(self.y) if len(group) > 1 else np.zeros(1)
        for k, support in zip(group, supports, strict=True):
            if (part := self.totals(k, support, cells)) is None:
                return None
            totals = totals + part
        finite = np.isfinite(totals)
        return totals[finite] if finite.mean() > 0.5 else None

    def _is_no_logarithm(self) -> bool:
        far = self.full(np.array([(k + 1) * self._far(k) for k in range(len(self.y))]))
        return bool(((far >= 0) & (far < 1e-6) & (self.full(self.y) >= 0)).all())

    def _is_upside_down(self, k: int, circle: Support) -> bool:
        """On a circle even a parabola that opens upward has a total."""
        logs = [self.slices[k](y) for y in np.linspace(circle.low, circle.high, 24)]
        low, high = np.quantile(np.diff(logs, 2, axis=0), [0.25, 0.75])
        return bool(low > 0 and high < 1.001 * low)

    def _rule_out_excuses(self, k: int) -> None:
        """Likelihoods that are sound for the filter, and yet have no total."""
        logs, far = self.slices[k], self._far(k)
        if all((logs(float(y)) == -np.inf).all() for y in self.seeds[k]):
            raise Untestable("no y was found that it accepts: give data")
        if np.isfinite(logs(far)).all() and np.ptp([logs(far), logs(-far), logs(far / 2)]) < 1e-9:
            raise Untestable("it has a floor, under which no observation falls")
        slopes = np.array([(logs(y) - logs(1.0)) / (y - 1) for y in (2.0, 3.0, far / 1e3 + 3)])
        if np.isfinite(slopes).all() and np.allclose(slopes, slopes[0], rtol=1e-6):
            if np.ptp(slopes[0]) < 1e-9:  # then y has no effect on the weights
                raise FilterError(self._unbounded(k))
            if np.ptp(logs(1.0) - slopes[0]) < 1e-9:
                raise FilterError(
                    f"At t = {self.t} log_likelihood is y times a function of the state, and "
                    "nothing more. A term in x is missing, such as the -rate of a count."
                )
            raise TermInYAlone("it is linear in y, so a term in y alone has been left out")

    def _unbounded(self, k: int) -> str:
        return (
            f"At t = {self.t} log_likelihood does not fall as {self.model.observation_names[k]} "
            "moves away from what the state predicts, so it is no law of y. Is a minus sign "
            "missing, or a square?"
        )


def _clipped(low: float, high: float) -> Support:
    return Support(low, high, atoms=tuple(float(end) for end in (low, high) if np.isfinite(end)))


def _size(log: float) -> str:
    return f"{math.exp(log):.3g}" if abs(log) < 100 else f"exp({log:.0f})"
