"""The rank test of Elvira, Miguez and Djuric (2017).

Each observation is ranked among K "fictitious" observations drawn from the filter's prediction. The
rank is a discrete probability integral transform (PIT), and is uniform if the filter is right.
"""

import math

import numpy as np
from scipy.special import chdtrc

from pfengine.arrays import Floats, Integers, with_room
from pfengine.core.circular import beside
from pfengine.core.cloud import Cloud
from pfengine.core.resampling import draw_few
from pfengine.core.streams import RANK_TEST, SELECT, Stream
from pfengine.core.weights import Weights, gather
from pfengine.errors import FilterError
from pfengine.filters.base import Filter, Setup
from pfengine.filters.bootstrap import Bootstrap, SequentialImportanceSampling
from pfengine.filters.branching import Branching
from pfengine.filters.overflow import overflowed, replaced
from pfengine.filters.resample_move import ResampleMove
from pfengine.kernels.jit import lean_kernel
from pfengine.kernels.random import Key, key_words, uniform_at
from pfengine.models.base import EngineModel

NO_RANK = -1
# The filters whose particles, until they are weighted, have not seen the latest observation.
TRANSITION_FILTERS = Bootstrap, SequentialImportanceSampling, Branching, ResampleMove


@lean_kernel
def _write_ranks(fictitious: Floats, y: Floats, key: Key, out: Integers) -> None:
    """Write the rank of each component of y among the simulated observations to `out`.

    `fictitious` holds them, with shape (components, draws). Ties are broken by the random stream
    `key`, and a missing component gets NO_RANK.
    """
    words = key_words(key, 0)
    for k in range(len(y)):
        below = ties = 0
        for value in fictitious[k]:
            below += value < y[k]
            ties += value == y[k]
        out[k] = NO_RANK if np.isnan(y[k]) else below + int(uniform_at(words, k) * (ties + 1))


def ranks_among(model: EngineModel, fictitious: Floats, y: Floats, rng: Stream) -> Integers:
    """Return the rank of each component of the observation y among simulated observations.

    `fictitious` holds those, with shape (components, draws). The rank is the number that lie below
    y, with ties broken at random. A missing component gets NO_RANK. `model` says which components
    are angles.
    """
    ranks = np.empty(len(y), np.int64)
    _write_ranks(*beside(fictitious, y, model.angle_observations), rng.key(), ranks)
    return ranks


def fictitious_observations(model: EngineModel, t: int, states: Floats, rng: Stream) -> Floats:
    """Return a simulated observation of each state, with shape (observed components, states)."""
    draws = model.sample_observation(t, states, rng)
    if math.isnan(draws.max()):
        raise FilterError(f"sample_observation returned NaN at t = {t}.")
    return draws


def predictive_states(
    setup: Setup, filter: Filter, previous: Cloud | None, count: int, rng: Stream
) -> Floats:
    """Return `count` independent draws from the filter's prediction p(x_t | y_{0:t-1}).

    `previous` is the cloud at t - 1, or None to draw from the initial distribution. The result has
    a column per draw.
    """
    if previous is None:
        states = setup.model.sample_initial(count, rng)
    else:
        parents = filter.draw_states(previous, draw_few(previous.weighting, count, rng), rng)
        states = setup.model.sample_transition(previous.t + 1, parents, rng)
    return replaced(states, overflowed(states)) if setup.drop_overflow else states


def moved_particles(
    setup: Setup, filter: Filter, previous: Cloud | None, cloud: Cloud, count: int, rng: Stream
) -> Floats:
    """Return `count` states drawn from `cloud`, by their weights before its observation was used.

    `previous` is the cloud one step earlier, or None at t = 0. The draws follow the predictive
    distribution only if the filter proposes from the transition, as those in TRANSITION_FILTERS do.
    """
    if previous is None or (cloud.resampled and filter.uses_resampler):
        chosen = (rng.uniform(count) * cloud.n_particles).astype(np.int32)
    else:  # a cloud does not keep the weights that it inherited, so the selection is replayed
        again = Stream(setup.seed, SELECT, cloud.t)
        _, carried = filter.select(setup, previous, cloud.target_count, again)
        chosen = draw_few(Weights(carried + np.zeros(cloud.n_particles)), count, rng)
    return gather(cloud.states, chosen)


def rank_counts(ranks: Integers, draws: int) -> Integers:
    """Return how often each rank 0..`draws` occurs, with shape (observed components, draws + 1).

    `ranks` has a row for each step: the observation's rank among `draws` simulated ones.
    """
    return (ranks.T[:, :, None] == np.arange(draws + 1)).sum(axis=1)


@lean_kernel
def _uniformity_statistics(counts: Integers, chi_square: Floats, hellinger: Floats) -> None:
    """Measure how far each row of the histograms `counts` is from uniform.

    Row k's chi-square statistic is written to `chi_square[k]`, and its Hellinger distance to
    `hellinger[k]`.
    """
    even = 1 / counts.shape[1]
    for k in range(len(counts)):
        total = squares = root_squares = 0.0
        for count in counts[k]:
            total += count
        for count in counts[k]:
            squares += (count / total - even) ** 2
            root_squares += (math.sqrt(count / total) - math.sqrt(even)) ** 2
        chi_square[k], hellinger[k] = total * squares / even, math.sqrt(0.5 * root_squares)


def uniformity(counts: Integers) -> tuple[Floats, Floats]:
    """Return (chi-square p-values, Hellinger distances) that compare histograms with the uniform.

    Each row of `counts` is one histogram. Both results are NaN for an empty one.
    """
    statistic, hellinger = np.empty(len(counts)), np.empty(len(counts))
    _uniformity_statistics(counts, statistic, hellinger)
    return chdtrc(counts.shape[1] - 1, statistic), hellinger


class RankTest:
    """A running check of a filter, by the rank of each observation among simulated predictions.

    The ranks are uniform if the filter is right, which a chi-square test checks after each window
    of observed steps. Row t of each array depends only on the run up to t, so rewinding the run
    needs no undoing here.
    """

    def __init__(
        self, setup: Setup, filter: Filter, draws: int, window: int, fresh_draws: bool = True
    ) -> None:
        self.setup, self.filter, self.draws, self._fresh_draws = setup, filter, draws, fresh_draws
        self.ranking = setup.model.can("sample_observation")
        self.ranks = np.full(setup.observations.shape, NO_RANK)
        self.p_values = np.full(setup.observations.shape, np.nan)
        self.hellinger = np.full(setup.observations.shape, np.nan)
        self._window = window
        self._seen = np.zeros(len(self.ranks) + 1, np.int64)  # the observed steps before each t

    def make_room(self, steps: int) -> None:
        """Grow the arrays of ranks and test results to hold at least `steps` steps."""
        self.ranks = with_room(self.ranks, steps, NO_RANK)
        self.p_values = with_room(self.p_values, steps, np.nan)
        self.hellinger = with_room(self.hellinger, steps, np.nan)
        self._seen = with_room(self._seen, steps + 1)

    def record(self, previous: Cloud | None, cloud: Cloud) -> bool:
        """Store the rank of y_t among simulated observations, and return whether a test was run.

        `cloud` holds the particles at t, and `previous` those at t - 1 (None at t = 0). After each
        full window of observed steps, its ranks are tested for uniformity, and the results go in
        `p_values[t]` and `hellinger[t]`. No rank is stored if y_t is missing, or if the model
        cannot simulate observations.
        """
        setup, t = self.setup, cloud.t
        self._seen[t + 1] = seen = self._seen.item(t) + setup.observed[t]
        if not (setup.observed[t] and self.ranking):
            return False
        rng = Stream(setup.seed, RANK_TEST, t)
        if self._fresh_draws:
            states = predictive_states(setup, self.filter, previous, self.draws, rng)
        else:
            states = moved_particles(setup, self.filter, previous, cloud, self.draws, rng)
        fictitious = fictitious_observations(setup.model, t, states, rng)
        y = setup.model.canonical_observation(t, setup.observations[t])
        self.ranks[t] = ranks_among(setup.model, fictitious, y, rng)
        if seen % self._window:
            return False
        start = self._seen[: t + 1].searchsorted(seen - self._window)
        counts = rank_counts(self.ranks[start : t + 1], self.draws)
        self.p_values[t], self.hellinger[t] = uniformity(counts)
        return True
