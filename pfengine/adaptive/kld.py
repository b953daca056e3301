"""KLD-sampling (Fox 2003): N follows the number of bins that the belief occupies."""

import math

import numpy as np
from scipy.special import ndtri

from pfengine.adaptive.ranks import RankTest
from pfengine.adaptive.rules import BoundedRule
from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.resampling import draw_many
from pfengine.core.streams import COUNT_BINS, Stream
from pfengine.kernels.jit import kernel

_FIRST_DRAWS, _GROWTH = 1.5, 3  # as multiples of the present N, and of the draws that fell short
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class KLD(BoundedRule):
    """Gives a wide belief many particles and a narrow one few, by counting its bins (Fox 2003).

    States are drawn from the cloud until they are enough for the bins that they fall in. The
    ranks are reported if the model can sample observations, and decide nothing.
    """

    name = "kld"
    needs = ()
    min_particles = Parameter(100, "N is never lowered below this", at_least=1)
    epsilon = Parameter(0.05, "the Kullback-Leibler distance to stay within", at_least=1e-9)
    delta = Parameter(0.01, "the chance of exceeding that distance", above=0, at_most=0.5)
    bin_size = Parameter(0.5, "the width of a bin, in the state's units", above=0)
    angle_bins = Parameter(36, "bins in a full turn of an angle", at_least=1, at_most=10**6)

    def next_count(self, test: RankTest, previous: Cloud | None, cloud: Cloud) -> int:
        test.record(previous, cloud)
        return self.bounded_with_hysteresis(self._needed_particles(test, cloud), cloud.target_count)

    def _needed_particles(self, test: RankTest, cloud: Cloud) -> int:
        """Return the N that KLD-sampling needs for `cloud`, up to `max_particles`.

        Ever larger samples are drawn from the cloud, until one reaches the size that its number of
        occupied bins requires. `test` supplies only the run's model, filter and seed.
        """
        model, normal_quantile = test.setup.model, -ndtri(self.delta)
        widths, periods = np.full(len(cloud.states), self.bin_size), np.zeros(len(cloud.states))
        widths[list(model.discrete_components)] = 1
        widths[list(model.angle_components)] = 2 * np.pi / self.angle_bins
        periods[list(model.angle_components)] = self.angle_bins
        size = max(math.ceil(_FIRST_DRAWS * cloud.target_count), self.min_particles)
        while True:
            size, rng = min(size, self.max_particles), Stream(test.setup.seed, COUNT_BINS, cloud.t)
            states = test.filter.draw_states(cloud, draw_many(cloud.weighting, size, rng), rng)
            required = _required_particles(
                states, widths, periods, self.epsilon, normal_quantile, self.min_particles
            )
            if required <= size or required >= self.max_particles:
                return int(min(required, self.max_particles))
            size = max(_GROWTH * size, int(required))


@kernel
def _required_particles(
    states: Floats,
    widths: Floats,
    periods: Floats,
    epsilon: float,
    normal_quantile: float,
    least: int,
) -> float:
    """Return the number of particles that KLD-sampling needs, by binning the states in order.

    `states` has a column per particle. `widths` holds each component's bin width, and `periods` the
    number of bins in a full turn for an angle, or else 0. `epsilon` bounds the KL divergence, at
    the confidence whose standard normal quantile is `normal_quantile`. The result is at least
    `least`, and is a lower bound if the states run out first.
    """
    count, bins, required = states.shape[1], 0, float(least)
    shift = np.uint64(62 - int(math.log2(count)))
    table = np.zeros(1 << (64 - int(shift)), np.uint64)  # of hashed bins; at most half full
    for i in range(count):
        if i >= required:
            break
        code = _HASH_MULTIPLIER
        for k in range(len(states)):
            cell = np.floor(states[k, i] / widths[k])
            if periods[k]:
                cell -= periods[k] * np.floor(cell / periods[k])
            code ^= np.float64(cell + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
            code = (code ^ (code >> np.uint64(32))) * _HASH_MULTIPLIER
        slot = np.int64(code >> shift)
        while table[slot] and table[slot] != code:
            slot = (slot + 1) % len(table)
        if not table[slot]:
            if bins:  # Wilson and Hilferty's chi-square quantile, with `bins` degrees of freedom
                spread = 2 / (9 * bins)
                quantile = bins * (1 - spread + math.sqrt(spread) * normal_quantile) ** 3
                required = max(required, np.ceil(quantile / (2 * epsilon)))
            table[slot], bins = code, bins + 1
    return required
