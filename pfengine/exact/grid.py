"""The filter and smoother of a one-dimensional model, by adaptive numerical integration."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.quantiles import checked_levels
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import InputError
from pfengine.exact.answer import Answer, checked_log_density
from pfengine.exact.curve import GridFunction, Unresolved, fit_density
from pfengine.kernels.quadrature import FLOOR
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of

Step = tuple[GridFunction, float]  # a marginal, and the log-likelihood increment

# Tails are followed for 13 standard deviations, and for 63 if the data turn out to need more.
_DEPTHS = (85.0, 2000.0)
_MOST_UNRELIABLE_MASS = 1e-5
_PARENT_LEVELS = (np.arange(12) + 0.5) / 12
_FIRST_EDGES = np.array([-16, -8, -4, -2, 0, 2, 4, 8, 16.0])  # in spreads of the prediction


@dataclass(frozen=True, eq=False)
class GridAnswer(Answer):
    """The marginals of a one-dimensional state, as a density on a grid for each step."""

    curves: Sequence[GridFunction]

    def quantiles(self, levels: Sequence[float]) -> Floats:
        wanted = checked_levels(levels)
        return np.array([curve.quantiles(wanted) for curve in self.curves])[..., None]

    def density(self, t: int, component: int, points: Floats) -> Floats:
        points = np.asarray(points, dtype=float)
        return np.exp(self.curves[t](points.ravel())).reshape(points.shape)


@contextmanager
def _at_step(t: int) -> Iterator[None]:
    """Within this context, silence NumPy's warnings and add the step t to `Unresolved` errors."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Unresolved as error:
        raise Unresolved(f"at t = {t} the posterior {error}") from None


def _checked_reliable(curve: GridFunction) -> GridFunction:
    """Return the density unchanged, or raise `Unresolved` if the grid did not capture it well.

    It fails if too much of its mass came from a truncated tail or an unresolved region of a grid.
    """
    if not curve.unreliable_mass < _MOST_UNRELIABLE_MASS:
        raise Unresolved("depends on a tail or a detail that the grid could not resolve")
    return curve


def _log_likelihood(model: EngineModel, t: int, points: Floats, y: Floats) -> Floats:
    """Return log p(y | x) at each grid point, which is 0 if y is missing."""
    if np.isnan(y).all():
        return np.zeros(len(points))
    return _floored("log_likelihood", t, model.log_likelihood(t, points[None], y))


def _log_transition(model: EngineModel, t: int, previous: Floats, states: Floats) -> Floats:
    """Return log p(x_t | x_{t-1}) for each pair of a previous state and a state."""
    if model.has_gaussian_transition:  # the same numbers, without the matrix algebra
        logs = states - model.transition_mean(t, previous[None])[0]
        variance = model.transition_cov(t)
        logs *= logs
        logs *= -0.5 / variance.item()
        logs -= 0.5 * math.log(2 * math.pi * variance.item())
    else:
        logs = model.log_transition(t, previous[None], states[None])
    return _floored("log_transition", t, logs)


def _floored(method: str, t: int, logs: Floats) -> Floats:
    """Replace -inf in the log-densities `logs` by the finite `FLOOR`, in place, and return them.

    Raise on NaN or +inf, naming the model's `method` that gave them and the step t.
    """
    return np.maximum(checked_log_density(method, t, logs), FLOOR, out=logs)


def _first_edges(model: EngineModel, t: int, previous: GridFunction | None, y: Floats) -> Floats:
    """Return the edges of the first quadrature grid to try for the filtering density at step t.

    They are placed by a few draws from the prediction, given the filtering density `previous` (None
    at t = 0). An outlying observation y may add an edge. The grid is then refined, so no result
    depends on the draws.
    """
    rng = Stream(0, DIAGNOSE, 0)
    if previous is None:
        draws = model.sample_initial(48, rng)[0]
    else:
        parents = previous.quantiles(_PARENT_LEVELS).repeat(4)[None]
        draws = model.sample_transition(t, parents, rng)[0]
    low, centre, high = np.sort(draws)[[7, 24, 40]]  # the median, and about one sd either side
    whole = np.abs(draws).max() < 1e12 and (draws == draws.round()).all()
    if whole or not 0 < high - low < np.inf:
        raise Unresolved("has no density, or is narrower than floating point can tell")
    edges = centre + (high - low) / 2 * _FIRST_EDGES
    # A far observation of a heavy-tailed state makes a second peak, often at the observed value.
    far = y[(y < edges[0]) | (y > edges[-1])]
    if len(far):
        fits = _log_likelihood(model, t, np.append(far, edges), y)
        edges = np.union1d(edges, far[fits[: len(far)] > fits[len(far) :].max()])
    return edges


@dataclass(frozen=True)
class _GridPass:
    """One run of the quadrature filter or smoother for a one-dimensional state.

    Each step's grid extends into the tails until the log-density is `depth` below its maximum, or
    until a heavy tail has little mass left.
    """

    model: EngineModel
    observations: Floats
    depth: float

    def forward(self, progress: Progress) -> Iterator[Step]:
        """Yield each step's filtering density and log-likelihood increment."""
        curve = None
        for t in range(len(self.observations)):
            with _at_step(t):
                heartbeat = part_of(progress, t / len(self.observations), 0)
                curve, increment = self._filtered(t, curve, heartbeat)
            yield curve, increment

    def backward(self, progress: Progress) -> Iterator[Step]:
        """Yield each step's smoothing density and log-likelihood increment, last step first."""
        steps, backward_message = list(self.forward(part_of(progress, 0, 0.5))), None
        for t in reversed(range(len(steps))):
            filtered, increment = steps.pop()
            with _at_step(t):
                heartbeat = part_of(progress, 1 - 0.5 * (t + 1) / len(self.observations), 0)
                smoothed = (
                    self._smoothed(t, filtered, backward_message, heartbeat)
                    if backward_message
                    else filtered
                )
                backward_message = self._backward_message(t, filtered, smoothed)
            yield smoothed, increment

    def _filtered(self, t: int, previous: GridFunction | None, heartbeat: Progress) -> Step:
        """Return the filtering density at t, and the increment log p(y_t | earlier y).

        `previous` is the filtering density at t - 1, or None at t = 0. `heartbeat` is called often,
        and may raise to cancel.
        """
        model, y = self.model, self.observations[t]

        def posterior(points: Floats) -> Floats:
            heartbeat(0)
            if previous is None:
                prior = _floored("log_initial", 0, model.log_initial(points[None]))
                rows = np.stack((prior, np.full(len(points), FLOOR)))
            else:
                rows = previous.integrate(lambda u, x: _log_transition(model, t, u, x), points)
            rows[0] += _log_likelihood(model, t, points, y)
            return rows

        edges = _first_edges(model, t, previous, y)
        curve, log_total = fit_density(posterior, edges, self.depth, grow=True)
        return _checked_reliable(curve), 0.0 if np.isnan(y).all() else log_total

    def _smoothed(
        self, t: int, filtered: GridFunction, backward_message: GridFunction, heartbeat: Progress
    ) -> GridFunction:
        """Return the smoothing density at t, from the filtering density and backward message.

        `backward_message` is a function of x_{t+1} proportional to p(y_{t+1}, ..., y_{T-1} |
        x_{t+1}). `heartbeat` is called often, and may raise to cancel.
        """

        def posterior(points: Floats) -> Floats:
            heartbeat(0)
            rows = backward_message.integrate(
                lambda u, x: _log_transition(self.model, t + 1, x, u), points
            )
            rows[0] += filtered(points)
            return rows

        return _checked_reliable(fit_density(posterior, filtered.edges, self.depth, grow=False)[0])

    def _backward_message(
        self, t: int, filtered: GridFunction, smoothed: GridFunction
    ) -> GridFunction:
        """Return a function of x_t that is proportional to p(y_t, ..., y_{T-1} | x_t).

        It is the smoothing density at t, `smoothed`, divided by the filtering density, `filtered`,
        and multiplied by p(y_t | x_t).
        """
        nodes = smoothed.nodes.ravel().clip(filtered.edges[0], filtered.edges[-1])
        before, after = filtered(nodes), smoothed.logs.ravel()
        ratio = after - before + _log_likelihood(self.model, t, nodes, self.observations[t])
        logs = np.where(np.minimum(before, after) < -1e9, FLOOR, ratio).reshape(smoothed.logs.shape)
        rough = smoothed.rough | (logs.min(axis=1) < FLOOR / 2)
        return GridFunction(smoothed.edges, logs, smoothed.log_unreliable, rough)


def _answer(model: EngineModel, observations: Floats, progress: Progress, smooth: bool) -> Answer:
    """Return the `GridAnswer` of the quadrature filter, or of the smoother if `smooth` is true.

    If the grid cannot represent a density accurately, start again with grids that reach further
    into the tails. Raise `InputError` if that fails too.
    """
    for depth in _DEPTHS:
        sweep = _GridPass(model, observations, depth)
        steps = sweep.backward(progress) if smooth else sweep.forward(progress)
        try:
            rows = [
                (curve.without_tails(), *curve.moments(), increment) for curve, increment in steps
            ]
        except Unresolved as error:
            reason = str(error)
            continue
        curves, *columns = zip(*(reversed(rows) if smooth else rows), strict=True)
        mean, variance, increments = np.array(columns)
        method = "grid smoother" if smooth else "grid filter"
        return GridAnswer(method, mean[:, None], variance[:, None], increments.cumsum(), curves)
    raise InputError(f"No exact answer for {model.name} on these data: {reason}.")


def grid_filter(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the filtering distributions of a one-dimensional state, by quadrature."""
    return _answer(model, observations, progress, smooth=False)


def grid_smoother(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the smoothing distributions of a one-dimensional state, by quadrature."""
    return _answer(model, observations, progress, smooth=True)
