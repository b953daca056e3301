"""The weighted particles at one time step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core import circular
from pfengine.core.quantiles import weighted_quantiles
from pfengine.core.weights import Weights


@dataclass(slots=True, eq=False, repr=False)
class Cloud:
    """The particles at time t, weighted by y_t and not yet selected.

    Later steps and checkpoints share these arrays: read them, and never write to them.

    Attributes
    ----------
    t, n_particles : int
    particles : (N, state components) array
    weights, log_weights : (N,) array
        Normalised.
    ancestor_indices : (N,) array of int
        Each particle's parent in the cloud at t - 1.
    mean, variance : (state components,) array
    ess, entropy : float
        Of the weights.
    log_likelihood : float
        The estimate of log p(y_0, ..., y_t).

    Examples
    --------
    >>> import pfengine as pf
    >>> cloud = pf.Run("tracking", pf.simulate("tracking", 5), particles=200).step()
    >>> cloud.particles.shape
    (200, 4)
    """

    t: int
    states: Floats  # (components, particles)
    weighting: Weights
    ancestors: Indices | None  # sorted; None if this step did not resample
    target_count: int  # the requested N; a branching filter's actual count varies around it
    log_mass: float  # the log of the total unnormalised weight
    log_likelihood: float  # log_mass at the latest step that had an observation
    # For block-sampling and MCMC filters, each particle's states at the `Filter.delay` steps before
    # t. Shape (steps, components, N).
    trail: Floats | None = None
    # In a Rao-Blackwellised filter, each particle's variances; `states` then holds the means.
    variances: Floats | None = None
    memory: Any = None  # any other state that the filter carries to its next step
    dropped: int = 0  # how many particles overflowed at this step, and lost their weight
    angles: tuple[int, ...] = ()  # the indices of the components that are angles

    @property
    def n_particles(self) -> int:
        return self.states.shape[1]

    @property
    def particles(self) -> Floats:
        """The particles, of shape (N, state components)."""
        return self.states.T

    @property
    def weights(self) -> Floats:
        """The weights, normalised to sum to 1."""
        return self.weighting.normalised()

    @property
    def log_weights(self) -> Floats:
        """The logarithms of the normalised weights."""
        return self.weighting.normalised_logs()

    @property
    def ancestor_indices(self) -> Indices:
        """The index of each particle's parent at t - 1: 0..N-1 if there was no resampling."""
        if self.ancestors is None:
            return np.arange(self.n_particles, dtype=np.int32)
        return self.ancestors

    @property
    def resampled(self) -> bool:
        """Whether the particles were resampled (or branched) between t - 1 and t."""
        return self.ancestors is not None

    @property
    def ess(self) -> float:
        return self.weighting.ess

    @property
    def entropy(self) -> float:
        return self.weighting.entropy()

    @property
    def moments(self) -> Floats:
        """The weighted means and variances, stacked in an array of shape (2, state components)."""
        moments = self.weighting.moments
        if self.angles:
            moments = circular.moments(self.states, self.weighting.relative, self.angles, moments)
        if self.variances is not None:
            moments = np.array([moments[0], moments[1] + self.variances @ self.weights])
        return moments

    @property
    def mean(self) -> Floats:
        return self.moments[0]

    @property
    def variance(self) -> Floats:
        return self.moments[1]

    @property
    def unwrapped(self) -> Floats:
        """The states, with each angle shifted by a multiple of 2 pi to within pi of its mean."""
        if not self.angles:
            return self.states
        return circular.unwrapped(self.states, self.weighting.relative, self.angles)

    @property
    def nbytes(self) -> int:
        memory = self.memory if isinstance(self.memory, tuple) else (self.memory,)
        arrays = self.states, self.ancestors, self.trail, self.variances, *memory
        return 3 * self.weighting.logs.nbytes + sum(getattr(part, "nbytes", 0) for part in arrays)

    def quantiles(self, levels: Sequence[float]) -> Floats:
        """Return the weighted quantiles, of shape (levels, state components).

        The quantiles of an angle lie within pi of its mean.
        """
        return weighted_quantiles(self.unwrapped, self.weighting, levels, self.variances)

    def __repr__(self) -> str:
        return f"Cloud(t={self.t}, n_particles={self.n_particles}, ess={self.ess:.1f})"
