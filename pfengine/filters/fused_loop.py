"""Many bootstrap steps in one compiled call, with the same result as stepping from Python."""

import time
from functools import cache

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.core.resampling import KERNELS, Resampler
from pfengine.core.streams import _PURPOSES, MOVE, SELECT
from pfengine.core.weights import Weights
from pfengine.filters.base import Filter, Setup
from pfengine.filters.bootstrap import Bootstrap, SequentialImportanceSampling
from pfengine.kernels import steps
from pfengine.kernels.blocks import SMALLEST_SHARED_WORK
from pfengine.kernels.numba_private import address_of
from pfengine.models.block_kernels import kernels_of

# For each step: the moments, the ESS, the log-likelihood so far, and whether it resampled.
Record = tuple[Floats, Floats, Floats, np.ndarray]

_SUPPORTED_FILTERS = Bootstrap, SequentialImportanceSampling
_MOST_PARTICLES = 2**18  # with more, Python takes under a hundredth of a step
_FIRST_WORK = 2**16  # particle-steps in the first call, before the model's speed is known
_SECONDS = 0.1  # the target length of a call, during which Ctrl-C has no effect
_NO_INPUTS = np.empty((1, 0))


class FusedLoop:
    """A runner that takes many bootstrap or SIS filter steps in one call of compiled code.

    Each call aims to last about 0.1 s, so that Ctrl-C and progress reports still work.
    """

    def __init__(self, filter: Filter, setup: Setup, threads: int) -> None:
        self._setup, self._threads, self._work = setup, threads, _FIRST_WORK
        self._threshold = setup.ess_threshold if filter.uses_resampler else 0.0
        self._is_supported = type(filter) in _SUPPORTED_FILTERS and setup.resampler in KERNELS

    def advance(self, cloud: Cloud, last: int, record: Record) -> Cloud:
        """Run some steps from `cloud`, at most to step `last`, and return the latest cloud.

        Row t of the arrays in `record` receives step t's moments, ESS, log-likelihood so far, and
        whether it resampled. The result is `cloud` itself if the compiled loop cannot take the next
        step, which must then be taken in Python.
        """
        setup, count, weights = self._setup, cloud.n_particles, cloud.weighting
        if not self._is_supported or count > _MOST_PARTICLES:
            return cloud
        kernels = kernels_of(setup.model)
        if kernels is None or (self._threads > 1 and count * kernels.cost >= SMALLEST_SHARED_WORK):
            return cloud
        addresses = (*kernels.addresses(), _resampler_address(setup.resampler))
        began = time.perf_counter()
        inputs = _NO_INPUTS if kernels.inputs is None else kernels.inputs
        states, logs = np.empty((2, *cloud.states.shape)), np.empty((2, count))
        ancestors = np.empty((2, count), np.int32)
        states[cloud.t % 2], logs[cloud.t % 2] = cloud.states, weights.logs
        longest = max(self._work // count, 1)
        t, log_mass = steps.take_steps(
            cloud.t + 1,
            min(cloud.t + min(longest, kernels.most_steps), last) + 1,
            addresses,
            (setup.seed, _PURPOSES, MOVE, SELECT),
            self._threshold,
            (kernels.parameters, inputs, setup.observations),
            (states, logs, ancestors),
            (weights.blockwise.copy(), weights.table.copy(), weights.log_total, cloud.log_mass),
            record,
            np.array(cloud.angles) if cloud.angles else None,
            np.empty(count),
        )
        if t == cloud.t:
            return cloud
        if kernels.count_steps:
            kernels.count_steps(t - cloud.t)
        seconds = max(time.perf_counter() - began, 1e-6)
        self._work = int((t - cloud.t) * count * _SECONDS / seconds)
        now, (_, _, log_likelihood, resampled) = t % 2, record
        weights, parents = Weights(logs[now], states[now]), ancestors[now] if resampled[t] else None
        so_far = log_mass, float(log_likelihood[t])
        return Cloud(t, states[now], weights, parents, count, *so_far, angles=cloud.angles)


@cache
def _resampler_address(resampler: Resampler) -> int:
    """Return the function pointer of a resampler's machine code, for compiled code to call."""
    return address_of(KERNELS[resampler], steps.RESAMPLE_SIGNATURE)
