"""Sums and draws over all pairs of particles at t - 1 and t, in O(N) memory."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.covariance import whitener
from pfengine.errors import FilterError
from pfengine.exact.answer import checked_log_density
from pfengine.kernels import pairs as kernels
from pfengine.models.base import EngineModel
from pfengine.progress import Progress

# How many values are processed between two reports of progress, which takes a few milliseconds.
_COMPILED_CHUNK = 2**22  # by the Gaussian kernel
_MODEL_CHUNK = 2**16  # by the model's log_transition
_EMPTY = np.empty(0)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The transition densities f(later_j | earlier_i) between the particles of steps t - 1 and t.

    The sums are correct up to a constant factor. The density is taken as zero between states that
    differ in a static component, whose positions are in `constants`.
    """

    model: EngineModel
    t: int
    earlier: Floats
    later: Floats
    progress: Progress
    constants: tuple[int, ...] = ()

    def log_forward_sums(self, log_weights: Floats) -> Floats:
        """Return, for each later particle j, log sum_i weight_i f(later_j | earlier_i)."""
        return self._reduce_pairs(log_weights)[0]

    def log_backward_sums(self, log_weights: Floats) -> Floats:
        """Return, for each earlier particle i, log sum_j weight_j f(later_j | earlier_i)."""
        return self._reduce_pairs(log_weights, transposed=True)[0]

    def sample_parents(self, log_weights: Floats, uniforms: Floats) -> Integers:
        """Return, for each later particle j, an earlier particle i drawn from the backward kernel.

        The probability of i is proportional to weight_i f(later_j | earlier_i). Each draw inverts
        one of the `uniforms`.
        """
        log_sums, _, drawn, _, _ = self._reduce_pairs(log_weights, uniforms=uniforms)
        if not np.isfinite(log_sums).all():
            raise zero_density_error(self.t)
        return drawn

    def smoothed_weights(self, log_weights: Floats, shares: Floats) -> Floats:
        """Return the smoothed weights of the earlier particles, by one step of FFBSm.

        `log_weights` are their filtering weights. Each later particle j divides its smoothed
        weight, `shares[j]`, among them in proportion to weight_i f(later_j | earlier_i).
        """
        return self._reduce_pairs(log_weights, shares=shares)[4]

    def log_transition(self, earlier: Floats, later: Floats) -> Floats:
        """Return the log transition density from each column of `earlier` to that of `later`."""
        return log_transition(self.model, self.t, earlier, later, self.constants)

    def _reduce_pairs(
        self,
        log_weights: Floats,
        *,
        transposed: bool = False,
        uniforms: Floats = _EMPTY,
        shares: Floats = _EMPTY,
    ) -> kernels.Outputs:
        """Sum the weighted transition densities over the earlier particles, for each later one.

        `transposed` swaps those roles. Return a tuple of the log-sums, `uniforms`, the indices
        drawn with those uniforms, `shares`, and the smoothed weights made from those shares. The
        work is done in chunks, so the N by N table is never stored.
        """
        columns, rows = (self.later, self.earlier) if transposed else (self.earlier, self.later)
        count, width = rows.shape[1], len(log_weights)
        outputs = (
            np.empty(count),
            uniforms,
            np.zeros(len(uniforms), np.int64),
            shares,
            np.zeros(width),
        )
        log_weights = log_weights - log_weights.max()
        compiled = self.model.has_gaussian_transition and not self.constants
        if compiled:
            centres, points = self._whitened()
            if transposed:
                centres, points = points, centres
        step = max((_COMPILED_CHUNK if compiled else _MODEL_CHUNK) // columns.size, 1)
        for start in range(0, count, step):
            self.progress(start / count)
            stop = min(start + step, count)
            if compiled:
                kernels.gaussian_rows(start, stop, log_weights, centres, points, outputs)
                continue
            sides = np.tile(columns, stop - start), rows[:, start:stop].repeat(width, axis=1)
            table = self.log_transition(*(sides[::-1] if transposed else sides))
            kernels.given_rows(start, table.reshape(-1, width) + log_weights, outputs)
        return outputs

    def _whitened(self) -> tuple[Floats, Floats]:
        """Return the transition means and the later states, both in whitened coordinates.

        In those coordinates a Gaussian transition density is proportional to exp(-squared
        distance).
        """
        scaling = whitener(2 * self.model.transition_cov(self.t))
        means, origin = self.model.transition_mean(self.t, self.earlier), self.later[:, :1]
        return scaling @ (means - origin), scaling @ (self.later - origin)


def log_transition(
    model: EngineModel, t: int, earlier: Floats, later: Floats, constants: tuple[int, ...]
) -> Floats:
    """Return log f(later | earlier) at step t, for each pair of columns of the two arrays.

    It is -inf where the two differ in a static component, whose indices are in `constants`. Raises
    an error if the model returns NaN or positive infinity.
    """
    logs = model.log_transition(t, earlier, later)
    for k in constants:
        logs[earlier[k] != later[k]] = -np.inf
    return checked_log_density("log_transition", t, logs)


def zero_density_error(t: int) -> FilterError:
    """Return the error for a state at step t that no particle of step t - 1 can move to."""
    return FilterError(
        f"Smoothing failed at t = {t}: the transition density to a state there is zero from every "
        "particle of the step before. Check log_transition, or use more particles."
    )
