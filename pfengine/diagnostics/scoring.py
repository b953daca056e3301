"""An observation's place among draws from its prediction."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtri, ndtri_exp

from pfengine.adaptive.ranks import predictive_states
from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.diagnostics.periods import Periods
from pfengine.errors import FilterError
from pfengine.filters import Filter
from pfengine.filters.base import Setup
from pfengine.models.base import EngineModel

_DRAWS = 255
_TAIL, _TAIL_STATES, _TAIL_REPEATS = 4, 4096, 2  # a closer look, where fewer draws lie beyond y
_JOINT_TAIL = 0.005  # and where independent components would together be this rare
_DEEPEST = 40.0


class Score(NamedTuple):
    ranked: Floats  # by component: exactly N(0, 1) if all is well, but they stop near 3
    deep: Floats  # the same, carried on into the tails
    size: float  # all components together are as rare as a normal deviate this large
    distance: float  # of an unusual observation, in robust standard deviations; else 0


def scored(
    setup: Setup,
    filter: Filter,
    observer: EngineModel,
    previous: Cloud | None,
    closely: bool,
    periods: Periods,
) -> Score:
    """The next observation's place among those that `observer` draws."""
    t = previous.t + 1 if previous else 0
    rng, seen = Stream(setup.seed, DIAGNOSE, t), observer.canonical_observation

    def predicted(count: int, repeats: int) -> tuple[Floats, Floats]:
        states = predictive_states(setup, filter, previous, count, rng)
        draws = observer.sample_observation(t, states.repeat(repeats, axis=1), rng)
        if np.isnan(draws).any():
            raise FilterError(f"sample_observation returned NaN at t = {t}.")
        return periods.beside(draws, seen(t, setup.observations[t]), observer.angle_observations)

    draws, y = predicted(_DRAWS, 1)
    ranks = _ranks(draws, y, rng)
    scores = ndtri(ranks / (_DRAWS + 1))
    deep, distances = scores.copy(), np.zeros(len(y))
    present = ~np.isnan(y)
    outer = np.minimum(ranks, _DRAWS + 1 - ranks) < _TAIL
    if _joint_tail(scores[present]) < _JOINT_TAIL:
        outer = present
    if outer.any():
        if closely:
            draws, y = predicted(_TAIL_STATES, _TAIL_REPEATS)
        for k in np.flatnonzero(outer):
            side = np.sign(scores[k])
            deep[k] = side * _depth(side * draws[k], side * y[k])
            low, centre, high = np.quantile(draws[k], [0.16, 0.5, 0.84])
            distances[k] = abs(y[k] - centre) / ((high - low) / 2 or 1.0)
    return Score(scores, deep, _size(draws[present], deep[present], rng), float(distances.max()))


def _joint_tail(scores: Floats) -> float:
    return float(chdtrc(len(scores), scores @ scores))


def _size(draws: Floats, scores: Floats, rng: Stream) -> float:
    """Components may err together, so a large sum of squares is held against the draws' own."""
    if len(scores) == 1:
        return float(abs(scores[0]))
    if (tail := _joint_tail(scores)) >= _JOINT_TAIL:
        return -float(ndtri(tail / 2))
    count = draws.shape[1]
    ranks = np.array([np.lexsort((rng.uniform(count), row)).argsort() for row in draws])
    squares = (ndtri((ranks + 0.5) / count) ** 2).sum(axis=0)
    return -float(ndtri_exp(log_ndtr(-_depth(squares, float(scores @ scores))) - np.log(2)))


def _ranks(draws: Floats, y: Floats, rng: Stream) -> Floats:
    below, ties = (draws < y[:, None]).sum(axis=1), (draws == y[:, None]).sum(axis=1)
    return np.where(np.isnan(y), np.nan, below + rng.uniform(len(y)) * (ties + 1))


def _depth(draws: Floats, y: float) -> float:
    """The normal score of y in the upper tail.

    Past the draws the tail is continued as a generalised Pareto one, no lighter than exponential,
    so a model with heavy tails is not surprised by what it allows.
    """
    beyond, last = (draws > y).sum() + (draws == y).sum() / 2, 10 / len(draws)
    if beyond >= 5:
        return -float(ndtri(beyond / len(draws)))
    step = 10 if last < 0.005 else 3  # how much rarer each of the three levels is than the last
    near, middle, far = np.quantile(draws, 1 - last * np.array([step**2, step, 1]))
    grain = float((draws == draws.round()).all())
    spacing = max(far - middle, grain, 1e-300)
    growth = np.clip(spacing / max(middle - near, grain, 1e-300), 1.001, 30)
    levels = np.log1p(max(y - far, 0) / spacing * (1 - 1 / growth)) / np.log(growth)
    return min(-float(ndtri_exp(np.log(last) - levels * np.log(step))), _DEEPEST)
