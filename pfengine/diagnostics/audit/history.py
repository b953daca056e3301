"""The steps of a recorded filter, with the particles in the order that the filter had them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.diagnostics.audit.rounding import Rounding
from pfengine.files import Recording
from pfengine.files.kinds import MOVED, OTHER, REWEIGHTED, traits_of
from pfengine.models.base import EngineModel
from pfengine.progress import Item

_SEED = 2**40 + 13  # not one that a recorded run of ours is likely to have had
TINY = 1e-300  # added to a divisor that may be 0

# Heuristic.
MIN_PARTICLES = 30  # for the checks that fit a regression or compare siblings
MAX_COMPONENTS = 12  # of the state, that the checks without a model look at
MAX_COMPONENTS_FOR_ALL_PAIRS = 8  # with more, only neighbouring components are paired
NEGLIGIBLE_LOG_WEIGHT = -30  # a normalised log-weight below this may have been rounded or floored
TIE_ROUNDING_ERRORS = 50  # states within this many rounding errors of each other count as equal
_EQUAL_LOG_WEIGHTS = 1e-9  # the largest range of log-weights that count as equal
_FEW_PARTICLES = 10  # so few may each get one child by chance, whatever their weights
_MIN_WEIGHT_TOTAL = 1e-3  # limits how far normalising magnifies a rounding error


@dataclass(frozen=True, eq=False)
class Step:
    """One recorded cloud, after weighting and before resampling."""

    t: int
    states: Floats  # (components, particles)
    raw_log_weights: Floats  # as recorded, so not normalised
    ancestors: Indices
    resampled: bool  # whether the step began with resampling
    y: Floats
    log_proposal: Floats | None

    @property
    def count(self) -> int:
        return len(self.raw_log_weights)

    @cached_property
    def log_total(self) -> float:
        return log_sum_exp(self.raw_log_weights)

    @property
    def log_weights(self) -> Floats:
        """The normalised log-weights."""
        return self.raw_log_weights - self.log_total

    @property
    def weights(self) -> Floats:
        return np.exp(self.log_weights)

    @property
    def uniform_log_weights(self) -> Floats:
        return np.full(self.count, -np.log(self.count))

    @property
    def observed(self) -> bool:
        return not np.isnan(self.y).all()

    @property
    def duplicates(self) -> int:
        """The number of extra copies made by resampling: N minus the count of distinct parents."""
        return self.count - len(np.unique(self.ancestors))

    @property
    def has_equal_weights(self) -> bool:
        return bool(np.ptp(self.raw_log_weights) < _EQUAL_LOG_WEIGHTS)

    @property
    def is_reordered(self) -> bool:
        """Whether the particles are in another order than their parents."""
        return bool((np.diff(self.ancestors) < 0).any())

    @property
    def could_all_survive(self) -> bool:
        """Whether resampling this step's weights might give every particle exactly one child."""
        excess = self.count * self.weights - 1
        within_one_child = excess.max() < 1 and np.ptp(excess.cumsum()) < 2
        return self.count <= _FEW_PARTICLES or bool(within_one_child)


class History:
    """The first `length` steps of a recording, and the precision to which they were recorded."""

    def __init__(self, recording: Recording, length: int) -> None:
        self.recording = recording
        self.names = recording.model.state_names
        self.angles = list(recording.model.angle_components)
        self.steps = [self._read_step(t) for t in range(length)]
        self.declared = bool(recording.filter)  # whether the recording says what filter it is
        self.traits = traits_of(recording.filter)
        if not self.declared and not (recording.trails is None and recording.variances is None):
            self.traits = frozenset({OTHER})
        self.count_varies = len({step.count for step in self.steps}) > 1
        # In an auxiliary or branching filter, selection departs from the weights, and the
        # children's weights make up for it.
        self.reweights = REWEIGHTED in self.traits or (self.count_varies and not self.declared)
        self._state_rounding = [Rounding.of(column) for column in recording.particles.T]
        self._log_rounding = Rounding.of(recording.log_weights)
        self._weight_rounding = Rounding.of(np.exp(recording.log_weights))
        self.y_rounding = [Rounding.of(column) for column in recording.data.observations.T]

    def _read_step(self, t: int) -> Step:
        """Return step t of the recording, with ancestor indices in the filter's particle order."""
        source = self.recording
        rows, order = slice(*source.offsets[t : t + 2]), source.file_indices(t)
        ancestors = np.arange(len(order), dtype=np.int32)
        if t:
            ancestors[order] = source.file_indices(t - 1)[source.ancestors[rows]]
        densities = None if source.log_proposal is None else source.log_proposal[rows]
        return Step(
            t,
            source.particles[rows].T,
            source.log_weights[rows],
            ancestors,
            bool(source.resampled[t]),
            source.data.observations[t],
            None if densities is None or np.isnan(densities).all() else densities,
        )

    def previous(self, step: Step) -> Step:
        return self.steps[step.t - 1]

    def parent_states(self, step: Step) -> Floats:
        """Return the state of each particle's parent, with shape (components, particles)."""
        return np.ascontiguousarray(self.previous(step).states[:, step.ancestors])

    def parent_log_weights(self, step: Step) -> Floats:
        """Return the normalised log-weight of each particle's parent."""
        return self.previous(step).log_weights[step.ancestors]

    def prior_log_weights(self, step: Step) -> Floats:
        """Return the log-weights that a bootstrap filter has before this step's observation."""
        if step.resampled or not step.t:
            return step.uniform_log_weights
        return self.parent_log_weights(step)

    def incremental_log_weights(self, step: Step) -> Floats:
        """Return what the weighting stage added to each log-weight, up to a constant."""
        increments = step.log_weights - self.prior_log_weights(step)
        return np.where(np.isfinite(increments), increments, -np.inf)

    def predicted_and_filtered_means(self, step: Step) -> tuple[Floats, Floats]:
        """Return the cloud's mean before and after weighting by this step's observation."""
        return step.states @ np.exp(self.prior_log_weights(step)), step.states @ step.weights

    @property
    def resamplings(self) -> list[Step]:
        """The steps that began with resampling."""
        return [step for step in self.steps if step.resampled]

    def is_intact(self, step: Step) -> bool:
        """Return whether the step is recorded whole, with no particle dropped for overflowing."""
        return self.recording.dropped is None or not self.recording.dropped[step.t]

    def starts_from_parents(self, step: Step) -> bool:
        """Return whether the step's particles were propagated straight from their recorded parents.

        They were not if jitter or an MCMC move followed resampling, or if a particle overflowed and
        was replaced.
        """
        return self.is_intact(step) and not (step.resampled and MOVED in self.traits)

    def state_error(self, states: Floats) -> Floats:
        """Return a bound on the rounding error with which these states would be recorded."""
        return np.array([it.at(row) for it, row in zip(self._state_rounding, states, strict=True)])

    def weight_error(self, step: Step) -> Floats:
        """Return a bound on the rounding error of each of the step's normalised weights."""
        relative = np.nan_to_num(self._log_rounding.at(step.raw_log_weights), nan=0, posinf=0)
        error = step.weights * (relative + self._weight_rounding.relative)
        total = max(np.exp(step.log_total), _MIN_WEIGHT_TOTAL)
        return error + self._weight_rounding.absolute / total


def audit_rng(t: int) -> Stream:
    """Return the random number generator for the audit's own draws at step t."""
    return Stream(_SEED, DIAGNOSE, t)


def log_sum_exp(logs: Floats) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum())) if np.isfinite(top) else float(top)


def log_likelihood(model: EngineModel, t: int, states: Floats, y: Floats) -> Floats:
    """Return the log-likelihood of y at each state, with NaN results replaced by -inf.

    If all of y is missing, return zeros.
    """
    if np.isnan(y).all():
        return np.zeros(states.shape[1])
    logs = model.log_likelihood(t, np.array(states, order="C"), y.copy())
    return np.where(np.isnan(logs), -np.inf, logs)


def evenly_spaced(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most `most` of the items, evenly spaced from the first to the last."""
    return [items[k] for k in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def subsample(step: Step, most: int) -> Indices:
    """Return the indices of at most `most` of the step's particles, chosen at random."""
    if step.count <= most:
        return np.arange(step.count, dtype=np.int32)
    return np.random.default_rng(step.t).choice(step.count, most, replace=False).astype(np.int32)
