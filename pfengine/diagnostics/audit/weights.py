"""Recomputing the weights: new weight = prior weight × likelihood × transition / proposal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.history import (
    NEGLIGIBLE_LOG_WEIGHT,
    History,
    Step,
    evenly_spaced,
    log_likelihood,
    log_sum_exp,
)
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.errors import FilterError
from pfengine.models.base import EngineModel

# Heuristic. Distances between weights are in total variation: the share that is misplaced.
_TOLERANCE = 0.003  # besides what rounding explains
_ROUNDING_SAFETY_FACTOR = 2
_MAX_TOLERANCE = 0.2  # a step whose rounding allows this much is not tested
_SAME_LOG_RATIO = 0.01  # weights this near to a common multiple of the expected ones, ...
_MIN_UNBRANCHED_SHARE = 0.8  # ... in this share of the particles, suggest that the rest branched

# Heuristic. These only name the mistake.
_STEPS_TRIED, _MIN_SHARE_REPRODUCED = 12, 0.8
_MAX_REPRODUCTION_ERROR = 0.05
_UNDERFLOW_LOG_LIKELIHOOD = -25  # equal weights are blamed on underflow below this
_MIN_EXPONENT = 1e-3

LogWeights = Callable[[Step], Floats]


@dataclass(frozen=True)
class WeightComparison:
    """One step's recorded weights, compared with those that the model gives its particles."""

    step: Step
    distance: float  # in total variation
    tolerance: float
    is_per_parent: bool  # whether the weights differ only by one factor for each parent
    log_increment: float  # log p(y_t | earlier observations), from the recomputed weights

    @property
    def matches(self) -> bool:
        return self.distance <= self.tolerance

    @property
    def is_informative(self) -> bool:
        """Whether the recording's rounding error is small enough to test this step's weights."""
        return self.tolerance < _MAX_TOLERANCE


def _total_variation(weights: Floats, log_weights: Floats) -> float:
    """Return the total variation distance between `weights` and the normalised exp(`log_weights`).

    Return 1 if it is undefined.
    """
    distance = np.abs(weights - np.exp(log_weights - log_sum_exp(log_weights))).sum() / 2
    return float(distance) if np.isfinite(distance) else 1.0


class ExpectedWeights:
    """Computes the weights that a model gives to a recording's particles."""

    def __init__(self, history: History, model: EngineModel) -> None:
        self.history, self.model = history, model

    def can_compute(self, step: Step) -> bool:
        """Return whether the step's weights can be recomputed from the model.

        They cannot if a particle overflowed and was replaced, or if the step used a proposal and
        the model lacks the transition (or initial) density.
        """
        density = "log_transition" if step.t else "log_initial"
        has_densities = step.log_proposal is None or self.model.can(density)
        return self.history.is_intact(step) and has_densities

    def compare(self, step: Step) -> WeightComparison:
        """Return the comparison of the step's recorded weights with the recomputed ones."""
        weights, increments = step.weights, self._incremental(step)
        priors = [self.history.prior_log_weights(step)]
        if step.t and not step.resampled and self.history.previous(step).could_all_survive:
            priors.append(step.uniform_log_weights)  # resampling may have left no trace
        expected = min((it + increments for it in priors), key=partial(_total_variation, weights))
        distance, tolerance = _total_variation(weights, expected), _TOLERANCE
        if distance > tolerance:
            tolerance += self._rounding_tolerance(step)
        is_per_parent = (
            step.resampled
            and distance > tolerance
            and _distance_among_siblings(step, increments) <= tolerance
        )
        return WeightComparison(step, distance, tolerance, is_per_parent, log_sum_exp(expected))

    def log_ratios(self, step: Step) -> Floats:
        """Return each recorded log-weight minus the recomputed one, up to a constant."""
        return step.log_weights - self.history.prior_log_weights(step) - self._incremental(step)

    def may_hide_selection(self, step: Step) -> bool:
        """Return whether the step's weights could come from a selection that copied no particle.

        An auxiliary or branching filter may give every particle exactly one child and still correct
        the weights. The recording then shows changed weights but no resampling.
        """
        if step.resampled or not step.t:
            return False
        ratios = self.log_ratios(step)
        unbranched = np.mean(np.abs(ratios - np.nanmedian(ratios)) < _SAME_LOG_RATIO)
        if self.history.reweights and unbranched > _MIN_UNBRANCHED_SHARE:
            return True
        # A parent's chance of being chosen is its weight over the weight that its child carries.
        return replace(step, raw_log_weights=-ratios).could_all_survive

    def _log_likelihood(self, step: Step) -> Floats:
        return log_likelihood(self.model, step.t, step.states, step.y)

    def _log_prior(self, step: Step) -> Floats:
        """Return each particle's log transition density, or its initial density at t = 0."""
        states = np.array(step.states, order="C")
        if not step.t:
            return self.model.log_initial(states)
        return self.model.log_transition(step.t, self.history.parent_states(step), states)

    def _proposal_correction(self, step: Step) -> Floats | float:
        """Return log(transition density / proposal density), or 0 if no proposal was recorded."""
        return 0.0 if step.log_proposal is None else self._log_prior(step) - step.log_proposal

    def _incremental(self, step: Step) -> Floats:
        """Return the incremental log-weight that the model gives each particle of the step."""
        increments = self._log_likelihood(step) + self._proposal_correction(step)
        return np.where(np.isnan(increments), -np.inf, increments)

    def _rounding_tolerance(self, step: Step) -> float:
        """Return how far, in total variation, rounding in the recording could move the weights.

        It is found by perturbing the states, the observation and the prior weights.
        """
        history = self.history
        prior, increments = history.prior_log_weights(step), self._incremental(step)
        exact = np.exp(prior + increments - log_sum_exp(prior + increments))
        if not np.isfinite(exact).all():
            return 0.0
        state_error = history.state_error(step.states)
        state_error *= np.random.default_rng(0).choice([-1, 1], state_error.shape)
        y_error = np.array([it.at(y) for it, y in zip(history.y_rounding, step.y, strict=True)])
        distance = history.weight_error(step).sum()
        for sign in (1, -1):
            other = replace(
                step, states=step.states + sign * state_error, y=step.y + sign * y_error
            )
            try:
                # A distance of exactly 1 means that the weights were undefined, and is dropped.
                distance += _total_variation(exact, prior + self._incremental(other)) % 1
            except FilterError:  # a perturbed state left the model's range
                continue
        if step.t and not step.resampled:
            error = history.weight_error(history.previous(step))[step.ancestors]
            distance += _total_variation(exact, np.logaddexp(prior, np.log(error)) + increments)
        return _ROUNDING_SAFETY_FACTOR * float(distance)

    def find_mistake(self, mismatched: list[WeightComparison]) -> Mistake | None:
        """Return a known weighting mistake that reproduces the recorded weights, or None.

        `mismatched` holds the steps whose weights differ from the model's. The mistake must fit
        most of a sample of them.
        """
        if not mismatched:
            return None
        sample = evenly_spaced(mismatched, _STEPS_TRIED)
        # A fully adapted auxiliary filter rightly has equal weights.
        may_be_adapted = all(comparison.is_per_parent for comparison in mismatched)
        candidates = self._mistaken_weights([it.step for it in sample], may_be_adapted)
        return next((it for it, weights in candidates if _reproduces(weights, sample)), None)

    def _mistaken_weights(
        self, steps: list[Step], may_be_adapted: bool
    ) -> Iterator[tuple[Mistake, LogWeights]]:
        """Yield each known weighting mistake, with a function for the log-weights that it gives.

        The function takes a step. `steps` serve to fit details, such as a wrong power of the
        likelihood. With `may_be_adapted`, the filter may be a fully adapted APF, so equal or
        unchanged weights are not offered as mistakes.
        """
        history, likelihood = self.history, self._log_likelihood
        prior, incremental = history.prior_log_weights, self._incremental
        ys = history.recording.data.observations

        def weigh(
            step: Step, t: int | None = None, y: Floats | None = None, states: Floats | None = None
        ) -> Floats:
            """Return the step's log-weights if the likelihood gets another t, y or states."""
            logs = log_likelihood(
                self.model,
                step.t if t is None else t,
                step.states if states is None else states,
                step.y if y is None else y,
            )
            return prior(step) + self._proposal_correction(step) + logs

        def by_one_component(k: int, step: Step) -> Floats:
            return weigh(step, y=np.where(np.arange(len(step.y)) == k, step.y, np.nan))

        yield mistakes.NOT_RESET, lambda s: history.parent_log_weights(s) + incremental(s)
        yield mistakes.NOT_CARRIED, incremental
        yield mistakes.STALE_WEIGHTS, lambda s: history.previous(s).log_weights + incremental(s)
        if not may_be_adapted:
            tiny = np.median([incremental(s).max() for s in steps]) < _UNDERFLOW_LOG_LIKELIHOOD
            equal = mistakes.UNDERFLOW if tiny else mistakes.EQUAL_WEIGHTS
            yield equal, lambda s: s.uniform_log_weights
            yield mistakes.UNDERFLOW if tiny else mistakes.NOT_WEIGHTED, prior
        yield mistakes.EARLIER_Y, lambda s: weigh(s, y=ys[max(s.t - 1, 0)])
        yield mistakes.LATER_Y, lambda s: weigh(s, y=ys[s.t + 1])
        yield mistakes.FIRST_Y, lambda s: weigh(s, y=ys[0])
        yield mistakes.GAP_AS_ZERO, lambda s: weigh(s, y=np.nan_to_num(s.y))
        yield mistakes.LIKELIHOOD_TIME, lambda s: weigh(s, t=max(s.t - 1, 0))
        yield mistakes.LIKELIHOOD_TIME, lambda s: weigh(s, t=s.t + 1)
        yield mistakes.BEFORE_MOVING, lambda s: weigh(s, states=history.parent_states(s))
        yield mistakes.LIKELIHOOD_ADDED, lambda s: np.logaddexp(prior(s), incremental(s))
        yield mistakes.NO_LOGARITHM, lambda s: prior(s) + np.exp(incremental(s))
        if ys.shape[1] > 1:
            yield mistakes.ONE_SENSOR, partial(by_one_component, 0)
            yield mistakes.ONE_SENSOR, partial(by_one_component, ys.shape[1] - 1)
        if steps[-1].log_proposal is not None:
            yield mistakes.NO_CORRECTION, lambda s: prior(s) + likelihood(s)
            yield mistakes.NOT_DIVIDED, lambda s: prior(s) + likelihood(s) + self._log_prior(s)
        power = float(np.median([self._likelihood_exponent(s) for s in steps]))
        if abs(power) > _MIN_EXPONENT:
            yield mistakes.likelihood_power(power), lambda s: weigh(s) + (power - 1) * likelihood(s)
        yield mistakes.REORDERED, lambda s: np.sort(weigh(s))[s.raw_log_weights.argsort().argsort()]

    def _likelihood_exponent(self, step: Step) -> float:
        """Return the power to which the filter seems to have raised the likelihood at this step."""
        expected = self._log_likelihood(step)
        prior = self.history.prior_log_weights(step)
        applied = step.log_weights - prior - self._proposal_correction(step)
        usable = np.isfinite(expected + applied) & (step.log_weights > NEGLIGIBLE_LOG_WEIGHT)
        if usable.sum() < 3 or not np.ptp(expected[usable]):
            return 0.0
        centred = expected[usable] - expected[usable].mean()
        return float(centred @ applied[usable] / (centred @ centred))


def _reproduces(log_weights_of: LogWeights, comparisons: list[WeightComparison]) -> bool:
    """Return whether `log_weights_of(step)` matches the recorded weights at most of the steps.

    `comparisons` gives the steps, each with its tolerance in total variation distance.
    """
    misses = 0
    for comparison in comparisons:
        step, tolerance = comparison.step, min(comparison.tolerance, _MAX_REPRODUCTION_ERROR)
        try:
            misses += _total_variation(step.weights, log_weights_of(step)) > tolerance
        except (FilterError, LookupError, ValueError):  # the mistake does not apply to this step
            misses += 1
        if misses > (1 - _MIN_SHARE_REPRODUCED) * len(comparisons):
            return False
    return True


def _distance_among_siblings(step: Step, increments: Floats) -> float:
    """Return the total variation between the step's weights and exp(increments) among siblings.

    The children of each parent are first rescaled to have their recorded total weight.
    """
    largest = np.full(step.ancestors.max() + 1, -np.inf)
    np.maximum.at(largest, step.ancestors, increments)
    relative = np.nan_to_num(np.exp(increments - largest[step.ancestors]))
    factors = np.bincount(step.ancestors, step.weights) / np.bincount(step.ancestors, relative)
    fitted = np.nan_to_num(relative * factors[step.ancestors])
    return float(np.abs(step.weights - fitted).sum() / 2)
