"""Scoring an observation by its rank among draws from its prediction (a randomised PIT)."""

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

# These trade cost against resolution, and were set by judgement.
_DRAWS = 255  # predicted observations that y is ranked among
_TAIL = 4  # with fewer draws than this beyond y, its tail probability is estimated afresh
_JOINT_TAIL = 0.005  # and also if independent components would together be this rare
_TAIL_STATES, _TAIL_REPEATS = 4096, 2  # states for that estimate, and draws from each
_FEWEST_BEYOND = 5  # draws beyond y from which a tail probability is counted, not extrapolated
_LARGEST_SCORE = 40.0


class Score(NamedTuple):
    """How unusual an observation is under its one-step prediction, as standard normal quantiles."""

    ranked: Floats  # by component: exactly N(0, 1) if all is well, but bounded near 3
    extended: Floats  # the same, extrapolated into the tails
    size: float  # all components together are as rare as a normal deviate this large
    distance: float  # of an unusual observation, in robust standard deviations; else 0


def score_observation(
    setup: Setup,
    filter: Filter,
    simulator: EngineModel,
    previous: Cloud | None,
    refine_tails: bool,
    periods: Periods,
) -> Score:
    """Return how unlikely the observation after cloud `previous` is under its prediction.

    The observation is ranked among predicted ones, which `simulator` draws, and the ranks become
    normal quantiles. With `refine_tails`, an extreme observation is compared with many more draws.
    """
    t = previous.t + 1 if previous else 0
    rng, seen = Stream(setup.seed, DIAGNOSE, t), simulator.canonical_observation

    def predicted(count: int, repeats: int) -> tuple[Floats, Floats]:
        """Return `repeats` predicted observations for each of `count` states, and the real y."""
        states = predictive_states(setup, filter, previous, count, rng)
        draws = simulator.sample_observation(t, states.repeat(repeats, axis=1), rng)
        if np.isnan(draws).any():
            raise FilterError(f"sample_observation returned NaN at t = {t}.")
        return periods.beside(draws, seen(t, setup.observations[t]), simulator.angle_observations)

    draws, y = predicted(_DRAWS, 1)
    ranks = _randomised_ranks(draws, y, rng)
    scores = ndtri(ranks / (_DRAWS + 1))
    extended, distances = scores.copy(), np.zeros(len(y))
    present = ~np.isnan(y)
    outer = np.minimum(ranks, _DRAWS + 1 - ranks) < _TAIL
    if _chi_square_tail(scores[present]) < _JOINT_TAIL:
        outer = present
    if outer.any():
        if refine_tails:
            draws, y = predicted(_TAIL_STATES, _TAIL_REPEATS)
        for k in np.flatnonzero(outer):
            side = np.sign(scores[k])
            extended[k] = side * _upper_tail_score(side * draws[k], side * y[k])
            low, centre, high = np.quantile(draws[k], [0.16, 0.5, 0.84])
            distances[k] = abs(y[k] - centre) / ((high - low) / 2 or 1.0)
    return Score(
        scores,
        extended,
        _joint_size(draws[present], extended[present], rng),
        float(distances.max()),
    )


def _chi_square_tail(scores: Floats) -> float:
    """Return the chi-square p-value of the sum of squares of the N(0, 1) values `scores`."""
    return float(chdtrc(len(scores), scores @ scores))


def _joint_size(draws: Floats, scores: Floats, rng: Stream) -> float:
    """Return the z for which |N(0, 1)| > z is as rare as the sum of squares of `scores`.

    `scores` holds a normal quantile for each component of y. Components may be correlated, so a
    large sum is compared with those of `draws`, the predicted observations, instead of a
    chi-square.
    """
    if len(scores) == 1:
        return float(abs(scores[0]))
    if (tail := _chi_square_tail(scores)) >= _JOINT_TAIL:
        return -float(ndtri(tail / 2))
    count = draws.shape[1]
    ranks = np.array([np.lexsort((rng.uniform(count), row)).argsort() for row in draws])
    squares = (ndtri((ranks + 0.5) / count) ** 2).sum(axis=0)
    return -float(
        ndtri_exp(log_ndtr(-_upper_tail_score(squares, float(scores @ scores))) - np.log(2))
    )


def _randomised_ranks(draws: Floats, y: Floats, rng: Stream) -> Floats:
    """Return the continuous rank of each component of y among `draws`, or NaN if it is missing.

    The rank is the number of smaller draws, plus a uniform number that also breaks ties. Divided by
    the number of draws plus 1, it is a randomised PIT value.
    """
    below, ties = (draws < y[:, None]).sum(axis=1), (draws == y[:, None]).sum(axis=1)
    return np.where(np.isnan(y), np.nan, below + rng.uniform(len(y)) * (ties + 1))


def _upper_tail_score(draws: Floats, y: float) -> float:
    """Return the z at which a standard normal's upper tail equals the draws' upper tail at y.

    Past the draws the tail is continued as a generalised Pareto one, no lighter than exponential,
    so a model with heavy tails is not surprised by what it allows.
    """
    beyond, last = (draws > y).sum() + (draws == y).sum() / 2, 10 / len(draws)
    if beyond >= _FEWEST_BEYOND:
        return -float(ndtri(beyond / len(draws)))
    step = 10 if last < 0.005 else 3  # how much rarer each of the three levels is than the last
    near, middle, far = np.quantile(draws, 1 - last * np.array([step**2, step, 1]))
    resolution = float((draws == draws.round()).all())
    spacing = max(far - middle, resolution, 1e-300)
    growth = np.clip(spacing / max(middle - near, resolution, 1e-300), 1.001, 30)
    levels = np.log1p(max(y - far, 0) / spacing * (1 - 1 / growth)) / np.log(growth)
    return min(-float(ndtri_exp(np.log(last) - levels * np.log(step))), _LARGEST_SCORE)
