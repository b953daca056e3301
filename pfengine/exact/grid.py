"""The filter and smoother of a one-dimensional model, by adaptive numerical integration."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats
from pfengine.errors import InputError
from pfengine.exact.answer import Answer, checked_log_density
from pfengine.exact.curve import Curve, Unresolved, fit_density
from pfengine.kernels.quadrature import FLOOR
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.quantiles import checked_levels
from pfengine.streams import DIAGNOSE, Stream

_MOST_DOUBT = 1e-4
_SCOUT_LEVELS = (np.arange(12) + 0.5) / 12
_FIRST_EDGES = np.array([-36, -12, -5, -2, 0, 2, 5, 12, 36.0])  # in spreads of the prediction


@dataclass(frozen=True, eq=False)
class GridAnswer(Answer):
    curves: Sequence[Curve]

    def quantiles(self, levels: Sequence[float]) -> Floats:
        wanted = checked_levels(levels)
        return np.array([curve.quantiles(wanted) for curve in self.curves])[..., None]

    def density(self, t: int, component: int, points: Floats) -> Floats:
        points = np.asarray(points, dtype=float)
        return np.exp(self.curves[t](points.ravel())).reshape(points.shape)


@contextmanager
def _refusing(model: EngineModel, t: int) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Unresolved as error:
        raise InputError(
            f"No exact answer for {model.name} on these data: at t = {t} the posterior {error}."
        ) from None


def _trusted(curve: Curve) -> Curve:
    if not curve.doubt < _MOST_DOUBT:
        raise Unresolved("depends on a tail or a detail that the grid could not resolve")
    return curve


def _log_likelihood(model: EngineModel, t: int, points: Floats, y: Floats) -> Floats:
    if np.isnan(y).all():
        return np.zeros(len(points))
    return _floored("log_likelihood", t, model.log_likelihood(t, points[None], y))


def _log_transition(model: EngineModel, t: int, previous: Floats, states: Floats) -> Floats:
    return _floored("log_transition", t, model.log_transition(t, previous[None], states[None]))


def _floored(method: str, t: int, logs: Floats) -> Floats:
    return np.maximum(checked_log_density(method, t, logs), FLOOR, out=logs)


def _first_edges(model: EngineModel, t: int, previous: Curve | None, y: Floats) -> Floats:
    """Where to start looking. A few draws only place the first panels; no value depends on them."""
    rng = Stream(0, DIAGNOSE, 0)
    if previous is None:
        scouts = model.sample_initial(48, rng)[0]
    else:
        scouts = model.sample_transition(t, previous.quantiles(_SCOUT_LEVELS).repeat(4)[None], rng)[
            0
        ]
    low, centre, high = np.sort(scouts)[[7, 24, 40]]
    if not 0 < high - low < np.inf:
        raise Unresolved("has no density, or is narrower than floating point can tell")
    edges = centre + (high - low) / 2 * _FIRST_EDGES
    # A far observation of a heavy-tailed state makes a second peak, often at the observed value.
    far = y[(y < edges[0]) | (y > edges[-1])]
    if len(far):
        fits = _log_likelihood(model, t, np.append(far, edges), y)
        edges = np.union1d(edges, far[fits[: len(far)] > fits[len(far) :].max()])
    return edges


def _filter_step(
    model: EngineModel, t: int, previous: Curve | None, y: Floats, pulse: Progress
) -> tuple[Curve, float]:
    def posterior(points: Floats) -> Floats:
        pulse(0)
        if previous is None:
            prior = _floored("log_initial", 0, model.log_initial(points[None]))
            rows = np.stack((prior, np.full(len(points), FLOOR)))
        else:
            rows = previous.integrate(lambda u, x: _log_transition(model, t, u, x), points)
        rows[0] += _log_likelihood(model, t, points, y)
        return rows

    with _refusing(model, t):
        curve, log_total = fit_density(posterior, _first_edges(model, t, previous, y), grow=True)
        return _trusted(curve), 0.0 if np.isnan(y).all() else log_total


def _forward(
    model: EngineModel, observations: Floats, progress: Progress
) -> Iterator[tuple[Curve, float]]:
    curve = None
    for t, y in enumerate(observations):
        pulse = part_of(progress, t / len(observations), 0)
        curve, increment = _filter_step(model, t, curve, y, pulse)
        yield curve, increment


def _answer(method: str, steps: Iterator[tuple[Curve, float]], order: int = 1) -> GridAnswer:
    rows = [(curve.bulk(), *curve.moments(), increment) for curve, increment in steps][::order]
    curves, *columns = zip(*rows, strict=True)
    mean, variance, increments = np.array(columns)
    return GridAnswer(method, mean[:, None], variance[:, None], increments.cumsum(), curves)


def grid_filter(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    return _answer("grid filter", _forward(model, observations, progress))


def _smoother_step(
    model: EngineModel, t: int, filtered: Curve, future: Curve, pulse: Progress
) -> Curve:
    """`future` is proportional to p(y_{t+1}, ..., y_{T-1} | x_{t+1})."""

    def posterior(points: Floats) -> Floats:
        pulse(0)
        rows = future.integrate(lambda u, x: _log_transition(model, t + 1, x, u), points)
        rows[0] += filtered(points)
        return rows

    with _refusing(model, t):
        return _trusted(fit_density(posterior, filtered.edges, grow=False)[0])


def _backward(
    model: EngineModel, observations: Floats, steps: list[tuple[Curve, float]], progress: Progress
) -> Iterator[tuple[Curve, float]]:
    future = None
    for t in reversed(range(len(steps))):
        filtered, increment = steps.pop()
        pulse = part_of(progress, 1 - (t + 1) / len(observations), 0)
        smoothed = filtered if future is None else _smoother_step(model, t, filtered, future, pulse)
        yield smoothed, increment
        nodes = smoothed.nodes.ravel().clip(filtered.edges[0], filtered.edges[-1])
        before, after = filtered(nodes), smoothed.logs.ravel()
        ratio = after - before + _log_likelihood(model, t, nodes, observations[t])
        logs = np.where(np.minimum(before, after) < -1e9, FLOOR, ratio).reshape(smoothed.logs.shape)
        rough = smoothed.rough | (logs.min(axis=1) < FLOOR / 2)
        future = Curve(smoothed.edges, logs, smoothed.doubts, rough)


def grid_smoother(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    steps = list(_forward(model, observations, part_of(progress, 0, 0.5)))
    backward = _backward(model, observations, steps, part_of(progress, 0.5, 0.5))
    return _answer("grid smoother", backward, order=-1)
