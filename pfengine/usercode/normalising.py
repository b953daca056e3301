"""Checking that a likelihood is a density of y: its integral must be the same at every state.

A model does not declare the support of y, so the usual supports are tried in turn, and the
likelihood is faulted only if it fits none of them.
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
from pfengine.usercode.integration import LikelihoodTable, NoIntegral, Slice, Support
from pfengine.usercode.report import Code, ModelFault, Untestable

_TOLERANCE = 0.03  # nats by which two integrals may differ; set by judgement
_CELLS = 60  # in the grid of an integral
_CLOSER_CELLS = 400  # in the grid that confirms a fault
_MOST_COMPONENTS = 12
_REALS, _POSITIVE, _COUNTS = Support(), Support(0.0), Support(0.0, whole=True)
_ANGLE_PERIODS = 2 * np.pi, 360.0
# Where oscillation is looked for, as fractions of a far y: 3 to 100 times the size of the data.
_OSCILLATION_GRID = np.geomspace(0.003, 0.1, 64)
_MIN_PEAKS = 3  # fewer may be the modes of a mixture
_MIN_PEAK_HEIGHT = 1e-3  # nats above both neighbours, which is far more than rounding error
_OTHER_SUPPORTS = (
    Support(0.0, whole=True, left_out="log y!"),
    Support(0.0, left_out="log y"),
    Support(0.0, atoms=(0.0,)),
    Support(0.0, 1.0),
    Support(0.0, 0.0, atoms=(0.0, 1.0)),
    Support(1.0, 1.0, atoms=(-1.0, 1.0)),
)


class TermInYAlone(Untestable):
    """Raised if the likelihood omits an unknown term that depends only on y, which is harmless."""


@dataclass(frozen=True)
class LikelihoodForm:
    """What integrating a likelihood over y has shown: the support of y, and the integral."""

    supports: tuple[Support, ...]  # one for each observed component
    log_total: float
    independent: bool  # whether the components are, given the state

    @property
    def limits(self) -> list[tuple[int, float, float]]:
        """A sort key that is larger the more tightly the range of y has been narrowed down.

        For each component of y it holds the number of point masses, the lower limit, and minus the
        upper limit.
        """
        return [(len(it.atoms), it.low, -it.high) for it in self.supports]

    @property
    def omission(self) -> tuple[Code, str] | None:
        """The code and description of a harmless term that the likelihood leaves out, if any."""
        terms = {support.left_out for support in self.supports} - {""}
        if terms:
            words = f"the term {' and '.join(sorted(terms))}, which has no x in it"
            return Code.OMITTED_OBSERVATION_TERM, words
        if abs(self.log_total) > _TOLERANCE:
            return Code.OMITTED_CONSTANT, f"a constant, {-self.log_total:.2f}"
        return None


def log_likelihood_at(model: EngineModel, t: int, states: Floats, y: Floats) -> Floats:
    """Return each state's log-likelihood of y, with -inf where the model fails or gives NaN."""
    try:
        logs = model.log_likelihood(t, states, y)
    except FilterError:
        return np.full(states.shape[1], -np.inf)
    return np.where(np.isnan(logs), -np.inf, logs)


def likelihood_slice(model: EngineModel, t: int, states: Floats, rest: Floats, k: int) -> Slice:
    """Return the log-likelihood as a function of component k of y, with the others at `rest`."""
    along = np.arange(len(rest)) == k
    return cache(lambda value: log_likelihood_at(model, t, states, np.where(along, value, rest)))


def integrate_likelihood(
    model: EngineModel,
    t: int,
    states: Floats,
    seen: Floats,
    y: Floats,
    periods: Mapping[int, float],
) -> LikelihoodForm:
    """Integrate the likelihood over y at each state, and return its supports and integral.

    Raise a ModelFault if it is no density of y. `seen` holds observations as rows, and may be
    empty. `y` is a likely observation with no NaN. `periods` gives the known periods of components
    of y.
    """
    if len(y) > _MOST_COMPONENTS:
        raise Untestable(f"y has over {_MOST_COMPONENTS} components")
    return _Integrator(model, t, states, seen, y, periods).form()


class _Integrator:
    """Integrates one step's likelihood over y at a few states, to test that it is a density of y.

    The model does not declare the range of y, so likely ones (counts, reals, positive reals and so
    on) are tried in turn.
    """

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
        self.full = partial(log_likelihood_at, model, t, states)
        self.seen = [column[~np.isnan(column)] for column in seen.T]
        self.first_nodes = [
            np.append(np.quantile(column, np.linspace(0, 1, 9), method="lower"), value)
            if len(column)
            else np.append(states[:4], [-1.0, 0.0, 0.5, 1.0])
            for column, value in zip(self.seen, y, strict=True)
        ]
        self.independent = len(y) == 1 or self._is_additive()
        # The other components are held at y where that only adds a term; else they go missing.
        self.marginally = not self.independent
        rest = np.full(len(y), np.nan) if self.marginally else y
        self.slices = [likelihood_slice(model, t, states, rest, k) for k in range(len(y))]
        self.totals = cache(self._log_totals)

    def form(self) -> LikelihoodForm:
        """Return the range of each component of y, and the log of the likelihood's integral over y.

        Raise a ModelFault if the likelihood is no density of y, as when the integral diverges or
        depends on the state. Raise Untestable if that cannot be decided.
        """
        components = list(range(len(self.y)))
        if self.marginally and any(
            (self.slices[k](self.y[k]) == -np.inf).all() for k in components
        ):
            self.slices = [
                likelihood_slice(self.model, self.t, self.states, self.y, k) for k in components
            ]
            for k in components:
                if self._nearby_observation(k) is not None and self._diverges(k):
                    self._check_special_forms(k)
                    raise self._not_integrable(k)
            raise Untestable("the components of y are dependent, and none may be missing")
        groups = [[k] for k in components] if self.marginally else [components]
        supports, totals = zip(*map(self._find_supports, groups), strict=True)
        return LikelihoodForm(tuple(chain(*supports)), max(totals, key=abs), self.independent)

    def _nearby_observation(self, k: int) -> Floats | None:
        """Return `self.y` with component k changed a little, or None if no change is possible.

        A change is possible if the likelihood is then positive at most of the states.
        """
        for value in (self.y[k] + 1, self.y[k] - 1, 0.9 * self.y[k]):
            row = np.where(np.arange(len(self.y)) == k, value, self.y)
            if value != self.y[k] and np.isfinite(self.full(row)).mean() > 0.5:
                return row
        return None

    def _is_additive(self) -> bool:
        """Return whether the log-likelihood is a sum of one term for each component of y."""
        rows = [row for k in range(len(self.y)) if (row := self._nearby_observation(k)) is not None]
        if len(rows) < len(self.y):
            return False
        here = self.full(self.y)
        gaps = sum(self.full(row) - here for row in rows) - (self.full(np.diag(rows)) - here)
        return bool((np.abs(gaps) < 1e-7 + 1e-11 * np.abs(here)).mean() > 0.5)

    def _diverges(self, k: int) -> bool:
        """Return whether the likelihood's integral over y[k] diverges on every plausible range.

        Ranges no longer than 1 are not tried, nor is restoring an omitted term such as log(y!).
        """
        usual = (
            it for it in self._candidate_supports(k, True) if not it.is_short and not it.left_out
        )
        return all(self.totals(k, support, _CELLS) is None for support in usual)

    def _find_supports(self, group: list[int]) -> tuple[Sequence[Support], float]:
        """Return supports for these components of y, and the log of the likelihood's integral.

        The supports are ones on which the integral is the same at every state. If there are none,
        raise a ModelFault, or Untestable if the integration is at fault.
        """
        supports: Sequence[Support]
        tried: list[tuple[float, Sequence[Support]]] = []
        constant: list[tuple[Sequence[Support], float]] = []
        for censored in (False, True):
            options = [list(self._candidate_supports(k, censored)) for k in group]
            for supports in chain(zip(*options, strict=False), islice(product(*options), 300)):
                if (totals := self._joint_log_totals(group, supports, _CELLS)) is None:
                    continue
                if np.abs(totals).max() < _TOLERANCE / 2:
                    return supports, 0.0
                # Over a short interval any likelihood may have nearly the same total.
                if any(it.is_short for it in supports) and len(group) == 1:
                    continue
                if np.ptp(totals) < _TOLERANCE:
                    constant.append((supports, float(np.median(totals))))
                elif not any(it.left_out for it in supports):
                    tried.append((float(np.ptp(totals)), supports))
        if any(map(self._oscillates, group)):
            raise Untestable("it keeps rising and falling with y, and no period was found")
        if self._is_no_logarithm():
            raise ModelFault(
                Code.NOT_A_LOGARITHM,
                f"At t = {self.t} log_likelihood is never negative, and is 0 for a y far from "
                "every state: it returns a density, not its logarithm. Use logpdf or logpmf.",
            )
        if constant:
            for k, support in zip(group, constant[0][0], strict=True):
                if support.circular and self._is_upside_down(k, support):
                    raise self._not_integrable(k)
            return constant[0]
        for k in group:
            self._check_special_forms(k)
        for k in filter(self._diverges, group):
            raise self._not_integrable(k)
        if not tried:
            raise Untestable("its integral over y does not settle")
        supports = min(tried, key=lambda pair: pair[0])[1]
        if (
            totals := self._joint_log_totals(group, supports, _CLOSER_CELLS)
        ) is None or totals.max() < -1e4:
            raise Untestable("its integral over y does not settle")
        if np.ptp(totals) < _TOLERANCE:
            return supports, float(np.median(totals))
        names = ", ".join(self.model.observation_names[k] for k in group)
        names += ", with the rest of y missing," if self.marginally else ""
        low, high = _format_exp(totals.min()), _format_exp(totals.max())
        raise ModelFault(
            Code.OMITTED_STATE_TERM,
            f"At t = {self.t} the likelihood's total over {names} is {low} at one "
            f"state and {high} at another, so the weights favour some states "
            "whatever is observed. A term in x is missing or wrong, such as the -log(sd) of a "
            "noise that depends on the state, or the -rate of a count.",
        )

    def _circular_supports(self, k: int) -> list[Support]:
        """Return the ranges, one period long and centred on 0, to try if y[k] is an angle.

        The period is the one already found for that component, or else 2 pi and 360 are both
        offered.
        """
        periods = [self.periods[k]] if k in self.periods else _ANGLE_PERIODS
        return [Support(-period / 2, period / 2, circular=True) for period in periods]

    def _candidate_supports(self, k: int, censored: bool) -> Iterator[Support]:
        """Yield the ranges that y[k] may have, such as counts or reals, the likeliest first.

        The usual ranges are yielded only if they contain the data. If the likelihood is periodic in
        y[k], only one period is yielded. With `censored`, a range between detection limits found in
        the likelihood itself is added.
        """
        seen, logs, y = self.seen[k], self.slices[k], float(self.y[k])
        for circle in self._circular_supports(k):
            turned = (logs(y + part * (circle.high - circle.low)) for part in (1, 0.37))
            if [np.allclose(it, logs(y), 1e-11, 1e-7) for it in turned] == [True, False]:
                yield circle
                return
        usual = [_COUNTS, _REALS, _POSITIVE, *_OTHER_SUPPORTS]
        values, counts = np.unique(seen, return_counts=True)
        if len(values) > 1 and not _COUNTS.holds(seen) and max(counts[0], counts[-1]) > 1:
            low, high = np.where(counts[[0, -1]] > 1, values[[0, -1]], [-np.inf, np.inf])
            usual.insert(0, _censored_support(low, high))
        if 1 < len(values) <= min(12, len(seen) / 3):
            usual.append(Support(values[0], values[0], atoms=tuple(values)))
        yield from (support for support in usual if support.holds(seen))
        if (
            censored
            and np.isfinite(limits := [self._censoring_limit(k, side) for side in (-1, 1)]).any()
        ):
            yield _censored_support(*limits)

    def _far_value(self, k: int) -> float:
        """Return a value of component k of y that is a thousand times larger than the data."""
        return float(np.round(1e3 * (1 + np.abs(self.first_nodes[k]).max())))

    def _censoring_limit(self, k: int, side: int) -> float:
        """Return the y beyond which the likelihood is constant, as it is for a censored reading.

        `side` is -1 for the lower limit and 1 for the upper. The result is infinite if there is
        none.
        """
        logs, outer = self.slices[k], side * self._far_value(k)
        level, inner = logs(outer), -outer
        if not np.array_equal(level, logs(outer / 2)) or np.array_equal(level, logs(inner)):
            return side * np.inf
        for _ in range(90):
            middle = (outer + inner) / 2
            outer, inner = (middle, inner) if (logs(middle) == level).all() else (outer, middle)
        return outer

    def _log_totals(self, k: int, support: Support, cells: int) -> Floats | None:
        """Return each state's log-integral of the likelihood over y[k], or None if it diverges.

        The integral is over `support`, on a grid whose cells hold at most 1 / `cells` of the mass.
        """
        try:
            return LikelihoodTable(self.slices[k], support, self.first_nodes[k], cells).log_totals
        except NoIntegral:
            return None

    def _joint_log_totals(
        self, group: list[int], supports: Sequence[Support], cells: int
    ) -> Floats | None:
        """Return the states' log-integrals of the likelihood over independent components of y.

        `group` holds their indices, `supports` their ranges, and `cells` sets the grid's fineness.
        States with no finite result are dropped. Return None if an integral diverges, or if half or
        more of the states are dropped.
        """
        totals = -(len(group) - 1) * self.full(self.y) if len(group) > 1 else np.zeros(1)
        for k, support in zip(group, supports, strict=True):
            if (part := self.totals(k, support, cells)) is None:
                return None
            totals = totals + part
        finite = np.isfinite(totals)
        return totals[finite] if finite.mean() > 0.5 else None

    def _oscillates(self, k: int) -> bool:
        """Return whether the likelihood keeps rising and falling in y[k], far beyond the data.

        Its integral over an unbounded range then depends on where the integration stops. The
        answer is False if the period is known, since one period is integrated instead.
        """
        if any(support.circular for support in self._candidate_supports(k, False)):
            return False
        points = self._far_value(k) * _OSCILLATION_GRID
        logs = np.array([self.slices[k](float(y)) for y in points])
        is_peak = logs[1:-1] > np.maximum(logs[:-2], logs[2:]) + _MIN_PEAK_HEIGHT
        return bool(is_peak.sum(axis=0).max() >= _MIN_PEAKS)

    def _is_no_logarithm(self) -> bool:
        """Return whether log_likelihood seems to return a density instead of its logarithm."""
        far = self.full(np.array([(k + 1) * self._far_value(k) for k in range(len(self.y))]))
        return bool(((far >= 0) & (far < 1e-6) & (self.full(self.y) >= 0)).all())

    def _is_upside_down(self, k: int, circle: Support) -> bool:
        """Return whether the log-likelihood of an angle is a parabola that opens upward.

        That is a sign error, which the integral cannot show because a circle is bounded.
        """
        logs = [self.slices[k](y) for y in np.linspace(circle.low, circle.high, 24)]
        low, high = np.quantile(np.diff(logs, 2, axis=0), [0.25, 0.75])
        return bool(low > 0 and high < 1.001 * low)

    def _check_special_forms(self, k: int) -> None:
        """Raise if the likelihood of component k of y has a known form with no finite integral.

        Raise Untestable if it has a constant floor or accepts no y that was tried. If the
        log-likelihood is linear in y, raise TermInYAlone when it only omits a harmless term in y,
        and otherwise a ModelFault.
        """
        logs, far = self.slices[k], self._far_value(k)
        if all((logs(float(y)) == -np.inf).all() for y in self.first_nodes[k]):
            raise Untestable("no y was found that it accepts: give data")
        if np.isfinite(logs(far)).all() and np.ptp([logs(far), logs(-far), logs(far / 2)]) < 1e-9:
            raise Untestable("it has a floor, under which no observation falls")
        slopes = np.array([(logs(y) - logs(1.0)) / (y - 1) for y in (2.0, 3.0, far / 1e3 + 3)])
        if np.isfinite(slopes).all() and np.allclose(slopes, slopes[0], rtol=1e-6):
            if np.ptp(slopes[0]) < 1e-9:  # then y has no effect on the weights
                raise self._not_integrable(k)
            if np.ptp(logs(1.0) - slopes[0]) < 1e-9:
                raise ModelFault(
                    Code.OMITTED_STATE_TERM,
                    f"At t = {self.t} log_likelihood is y times a function of the state, and "
                    "nothing more. A term in x is missing, such as the -rate of a count.",
                )
            raise TermInYAlone("it is linear in y, so a term in y alone has been left out")

    def _not_integrable(self, k: int) -> ModelFault:
        """Return, without raising it, the ModelFault that the likelihood does not decay in y[k]."""
        return ModelFault(
            Code.NOT_INTEGRABLE,
            f"At t = {self.t} log_likelihood does not fall as {self.model.observation_names[k]} "
            "moves away from what the state predicts, so it is no density of y. Is a minus "
            "sign missing, or a square?",
        )


def _censored_support(low: float, high: float) -> Support:
    """Return an interval with a point mass at each finite end, as for a censored reading."""
    return Support(low, high, atoms=tuple(float(end) for end in (low, high) if np.isfinite(end)))


def _format_exp(log: float) -> str:
    """Return exp(log) as text, written as a power if it is too large or small to print."""
    return f"{math.exp(log):.3g}" if abs(log) < 100 else f"exp({log:.0f})"
