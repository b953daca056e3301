"""Checking the children against the model's transition, by a rank test that needs no density.

For each recorded child, the model draws several more children from the same parent. If the filter
draws as the model does, the recorded child is exchangeable with those. Any function of its rank
among them then has a known mean and variance, whatever the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import combinations, pairwise

import numpy as np
from scipy.special import chdtri

from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.ancestry import (
    FindAncestors,
    check_noise_is_present,
    mistaken_ancestors,
)
from pfengine.diagnostics.audit.bugs import MOVE, RESAMPLE, FilterBug, bug, change_point
from pfengine.diagnostics.audit.history import (
    MAX_COMPONENTS_FOR_ALL_PAIRS,
    TIE_ROUNDING_ERRORS,
    History,
    Step,
    audit_rng,
    evenly_spaced,
    log_likelihood,
    subsample,
)
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.outcome import Outcome
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel
from pfengine.models.inputs import Inputs
from pfengine.progress import Progress

_DRAWS = 5  # by the model, for each recorded child

# Limits on the work.
_MAX_STEPS, _BUDGET_NS = 300, 2e9
_MAX_CHILDREN, _MAX_VALUES = 20_000, 200_000  # over all steps
_CHILDREN_PER_STEP = 50, 3000  # the least and the most

# Nominal.
_POOLED_Z = 5.5  # for the sum over all steps
_SINGLE_STEP_Z = 7.0
_CHI_SQUARE_LEVEL = 1e-6  # for the sum of squares over all steps
_VARIANCE_ALLOWANCE = 2  # antithetic draws are correct, and can double the variance of a sum

# Heuristic.
_STEP_VARIANCE_FLOOR, _POOLED_VARIANCE_FLOOR = 1, 4  # so that rare events give no large z-score
_LIKELIHOOD_TIE = 0.05  # nats
_SHAPE_OFFSET = 1.08  # makes the shape feature insensitive to a change of scale

# Heuristic. These only name the mistake.
_CLEAR_PASS = 0.7  # the largest statistic with which a known mistake counts as the explanation
_FOLLOWS_Y_RATIO = 0.7  # the z-score of erratic shifts, over that of the likelihood's rank
_GUIDED_RATIO = 0.5  # the z-score of the likelihood's rank, over the largest of any feature
_MIN_GUIDED_NOISE, _MAX_SHARED_NOISE = 0.1, 0.2  # as ratios to the model's noise
_SAME_NOISE = 0.05  # a ratio of noise sizes within this of 1 is no difference
_GROSS_Z = 15  # a mismatch this large would show in the steps without resampling too, ...
_MIN_UNRESAMPLED_STEPS, _MIN_UNRESAMPLED_SHARE = 3, 0.25  # ... if there are this many
_STEPS_TO_SEE_NO_MOVE = 5
_MIN_STEPS_TO_SHIFT_TIME = 4

Sampler = Callable[[int, Floats], Floats]  # returns children at t, given t and their parents


class Feature(Enum):
    """An aspect in which recorded particles may differ from draws of the model's transition."""

    CENTRE = auto()
    SPREAD = auto()
    SHAPE = auto()
    SLOPE = auto()  # of the move, as a function of the parent's state
    CORRELATION = auto()
    LIKELIHOOD = auto()  # how well the child fits the observation


@dataclass(frozen=True)
class Mismatch:
    """The largest difference between recorded particles and draws from the model's transition.

    It names the aspect (such as centre or spread), the state component, the first step and the
    size.
    """

    feature: Feature
    component: int
    first_step: int
    z_score: float
    is_steady: bool  # whether the difference has the same sign at every step
    is_guided: bool  # whether the children are drawn toward the observation
    noise_ratio: float  # the component's noise in the recording, over that in the model


@dataclass(frozen=True)
class RankScores:
    """The z-scores of a test that ranks recorded particles among draws from the same parents.

    There is one for each feature of the ranks, such as a component's centre or spread, by step and
    pooled over steps. The last feature is always the rank of the particle's likelihood.
    """

    steps: list[Step]
    by_step: Floats  # (steps, features)
    pooled: Floats  # (features,)
    noise_ratios: Floats  # (steps, components)

    @property
    def severities(self) -> Floats:
        """For each tested feature, the largest ratio of a test statistic to its critical value.

        The three statistics are the pooled z-score, the largest z-score of one step, and the root
        of the sum of the steps' squared z-scores.
        """
        critical = _VARIANCE_ALLOWANCE * chdtri(len(self.steps), _CHI_SQUARE_LEVEL)
        scatter = np.sqrt((self.by_step**2).sum(axis=0) / critical)
        single = abs(self.by_step).max(axis=0) / _SINGLE_STEP_Z
        return np.max([abs(self.pooled) / _POOLED_Z, single, scatter], axis=0)

    @property
    def statistic(self) -> float:
        """The largest ratio of any test statistic to its critical value. The test fails above 1."""
        return float(np.fmax.reduce(self.severities))

    @property
    def failed(self) -> bool:
        return self.statistic > 1


class TransitionTest:
    """Tests whether recorded particles are draws from a model's transition.

    Each particle is ranked among several children that the model draws from the same parent.
    """

    def __init__(self, history: History, model: EngineModel) -> None:
        self.history, self.model = history, model
        components = range(len(history.names))
        few = len(components) <= MAX_COMPONENTS_FOR_ALL_PAIRS
        pairs = list(combinations(components, 2) if few else pairwise(components))
        self._pairs = np.array(pairs, int).reshape(-1, 2)
        single = Feature.CENTRE, Feature.SPREAD, Feature.SHAPE, Feature.SLOPE
        self._features = [
            *((feature, k) for feature in single for k in components),
            *((Feature.CORRELATION, k) for k, _ in pairs),
            (Feature.LIKELIHOOD, 0),
        ]
        affordable = _BUDGET_NS / _DRAWS / model.cost
        self._children = int(min(_MAX_CHILDREN, affordable, _MAX_VALUES / len(components)))

    def scores(
        self, steps: list[Step], sampler: Sampler | None = None, progress: Progress | None = None
    ) -> RankScores:
        """Return z-scores for how the steps' particles rank among fresh draws from their parents.

        `sampler(t, parents)` makes the draws. By default it is the model's transition.
        """
        steps, sums = evenly_spaced(steps, _MAX_STEPS), []
        children = int(np.clip(self._children // len(steps), *_CHILDREN_PER_STEP))
        for step in steps:
            sums.append(self._feature_sums(step, children, sampler or self._sample_model))
            if progress:
                progress(len(sums) / len(steps))
        excess, variance, noise_ratios = (np.array(part) for part in zip(*sums, strict=True))
        by_step = excess / np.sqrt(variance + _STEP_VARIANCE_FLOOR)
        pooled = excess.sum(axis=0) / np.sqrt(variance.sum(axis=0) + _POOLED_VARIANCE_FLOOR)
        return RankScores(steps, by_step, pooled, noise_ratios)

    def outcome(self, steps: list[Step], scores: RankScores) -> Outcome:
        """Return the pass or fail outcome of testing recorded particles against the transition.

        `scores` holds the z-scores of the particles' ranks among model draws at `steps`. A failed
        outcome has a finding that names the likeliest coding mistake.
        """
        finding = self._finding(steps, self._largest_mismatch(scores)) if scores.failed else None
        return Outcome(scores.statistic, 1, finding)

    def _sample_model(self, t: int, parents: Floats) -> Floats:
        return self.model.sample_transition(t, parents, audit_rng(t))

    def _feature_sums(
        self, step: Step, most: int, sampler: Sampler
    ) -> tuple[Floats, Floats, Floats]:
        """Rank at most `most` of the step's particles among children that `sampler` draws.

        Each particle is ranked among draws from its own parent. The features are functions of the
        ranks that measure centre, spread and so on. Return each feature's sum over the particles,
        that sum's variance under the null, and for each component the ratio of the recorded noise's
        standard deviation to the sampler's.
        """
        history, chosen = self.history, subsample(step, most)
        # A filter need not move particles that have no weight.
        alive = history.previous(step).raw_log_weights[step.ancestors[chosen]] > -np.inf
        chosen = chosen[alive] if alive.any() else chosen
        children, parents = step.states[:, chosen], history.parent_states(step)[:, chosen]
        states = np.hstack((children, sampler(step.t, np.tile(parents, _DRAWS))))
        # The axes are component, sibling and parent. Sibling 0 is the recorded child.
        moves = states.reshape(len(states), _DRAWS + 1, -1) - parents[:, None]
        moves[history.angles] = wrap(moves[history.angles])
        largest = np.maximum(np.abs(children), np.abs(parents)).max(axis=1, keepdims=True)
        ranks = _sibling_ranks(moves, TIE_ROUNDING_ERRORS * history.state_error(largest))

        likelihoods = log_likelihood(self.model, step.t, np.nan_to_num(states), step.y)
        likelihoods = likelihoods.reshape(1, _DRAWS + 1, -1)
        likelihood_ranks = _sibling_ranks(likelihoods, np.array([[_LIKELIHOOD_TIE]]))
        # A child that only rounding sets apart from its siblings must not seem to fit y better.
        likelihood_ranks *= ranks.any(axis=(0, 1))

        side = np.sign(parents - np.median(parents, axis=1, keepdims=True))[:, None]
        squares, (left, right) = ranks**2, self._pairs.T
        shape = squares * (squares - _SHAPE_OFFSET)
        features = np.concatenate(
            (ranks, squares, shape, ranks * side, ranks[left] * ranks[right], likelihood_ranks)
        )
        features -= features.mean(axis=1, keepdims=True)
        variances = (features**2).mean(axis=1).sum(axis=1)
        return features[:, 0].sum(axis=1), variances, _noise_ratios(moves)

    def _largest_mismatch(self, scores: RankScores) -> Mismatch:
        """Return where particles and model draws differ most, such as in a component's spread."""
        pooled, count = scores.pooled, len(scores.steps)
        erratic = ((scores.by_step**2).sum(axis=0) - pooled**2 - count).clip(0) ** 0.5
        sizes = np.where(scores.severities > 1, np.maximum(np.abs(pooled), erratic), 0)
        # The likelihood is named only if no feature of the state fails.
        worst = int(sizes[:-1].argmax() if sizes[:-1].any() else -1)
        feature, k = self._features[worst]
        is_steady = abs(pooled[worst]) >= erratic[worst]
        z = scores.by_step[:, worst]
        first = change_point(z * np.sign(pooled[worst]) if is_steady else z**2 - 1)

        # Noise that is too narrow fits the observations better too, but does not follow them.
        erratic_centre, likelihood_z = erratic[: len(self.history.names)].max(), pooled[-1]
        follows_y = (
            feature is Feature.LIKELIHOOD or erratic_centre > _FOLLOWS_Y_RATIO * likelihood_z
        )
        is_guided = follows_y and likelihood_z > max(_POOLED_Z, _GUIDED_RATIO * sizes.max())
        ratios = np.append(scores.noise_ratios[first:, k], 1 if count > 2 else np.nan)
        ratio, first_step = float(np.nanmedian(ratios)), scores.steps[first].t
        return Mismatch(feature, k, first_step, float(sizes[worst]), is_steady, is_guided, ratio)

    def _finding(self, steps: list[Step], mismatch: Mismatch) -> FilterBug:
        """Return the bug finding for particles that are not draws from the model's transition.

        It blames resampling if the parents implied by a known indexing mistake fit at `steps`, and
        otherwise propagation. `mismatch` says how the particles differ most from the model's draws.
        """
        where = self.history.names[mismatch.component]
        if mismatch.feature is Feature.LIKELIHOOD:
            where = "how well they suit the observation"
        evidence = (
            f"In {where} the particles differ from children that the model draws from the same "
            f"parents, by {mismatch.z_score:.0f} standard errors."
        )
        candidates = mistaken_ancestors(self.history)
        mistake = next((it for it, find in candidates if self._passes_with(steps, find)), None)
        if mistake:
            stage, first_step = RESAMPLE, self.history.resamplings[0].t
            evidence += " They agree once this mistake is allowed for."
        else:
            stage, first_step = MOVE, mismatch.first_step
            mistake = self._move_mistake([it for it in steps if it.t >= first_step], mismatch)
        if mistake is not mistakes.SHARED_NOISE and check_noise_is_present(self.history).failed:
            stage, mistake = MOVE, mistakes.MODEL_NOISE_MISSING
        return bug(stage, first_step, mistake, evidence)

    def _clearly_passes(self, steps: list[Step], sampler: Sampler | None = None) -> bool:
        """Return whether the steps' particles look like draws of `sampler` from the same parents.

        The statistic of the rank test must be well below its critical value. `sampler` defaults to
        the model's transition. The answer is True if `steps` is empty.
        """
        return not (steps and self.scores(steps, sampler).statistic > _CLEAR_PASS)

    def _passes_with(self, steps: list[Step], find_ancestors: FindAncestors) -> bool:
        """Return whether the particles clearly fit the model's transition, given other parents.

        `find_ancestors(step)` replaces the recorded ancestor indices at each step with resampling.
        The answer is False if there is no such step, or if the number of particles varies.
        """
        if self.history.count_varies or not any(step.resampled for step in steps):
            return False
        steps = [replace(it, ancestors=find_ancestors(it)) if it.resampled else it for it in steps]
        return self._clearly_passes(steps)

    def _move_mistake(self, steps: list[Step], mismatch: Mismatch) -> Mistake:
        """Return the likeliest coding mistake in propagating the particles at these steps.

        `mismatch` says how the particles differ most from draws of the model's transition.
        """
        before_last = [step for step in steps if step is not self.history.steps[-1]]
        for mistake, sampler in self._mistaken_samplers():
            try:
                if self._clearly_passes(before_last, sampler):
                    return mistake
            except (FilterError, InputError):
                continue
        feature, ratio = mismatch.feature, mismatch.noise_ratio
        if mismatch.is_guided and ratio > _MIN_GUIDED_NOISE:
            return mistakes.UNCORRECTED_GUIDE
        parents_of = self.history.parent_states
        if all(np.array_equal(it.states, parents_of(it)) for it in steps[:_STEPS_TO_SEE_NO_MOVE]):
            return mistakes.NOT_MOVED
        if mismatch.z_score > _GROSS_Z and self._passes_without_resampling(steps):
            return mistakes.OTHER_PARENTS
        if feature is Feature.CENTRE and ratio < _MAX_SHARED_NOISE and not mismatch.is_steady:
            return mistakes.SHARED_NOISE
        if feature is Feature.CORRELATION:
            return mistakes.NOISE_CORRELATION
        if feature in (Feature.SPREAD, Feature.SHAPE) and mismatch.is_steady and np.isfinite(ratio):
            same_size = abs(ratio - 1) < _SAME_NOISE
            return mistakes.OTHER_NOISE if same_size else mistakes.noise_size(ratio)
        return mistakes.OTHER_DRIFT

    def _passes_without_resampling(self, steps: list[Step]) -> bool:
        """Return whether the particles fit the model's transition at the steps with no resampling.

        The answer is False if too few of `steps` are such steps.
        """
        unresampled = [step for step in steps if not step.resampled]
        enough = max(_MIN_UNRESAMPLED_SHARE * len(steps), _MIN_UNRESAMPLED_STEPS)
        return len(unresampled) >= enough and not self.scores(unresampled).failed

    def _mistaken_samplers(self) -> Iterator[tuple[Mistake, Sampler]]:
        """Yield samplers for the transition with dt ignored or with t off by one.

        Each comes after the `Mistake` that it imitates. A very short recording yields none.
        """
        model, move = self.model, self.model.sample_transition
        if len(self.history.steps) < _MIN_STEPS_TO_SHIFT_TIME:
            return
        if model.uses_dt and model.inputs is not None:
            unit_dt = model.with_inputs(Inputs(model.inputs.u, np.ones(len(model.inputs))))
            yield mistakes.NO_DT, lambda t, x: unit_dt.sample_transition(t, x, audit_rng(t))
        yield mistakes.TRANSITION_TIME, lambda t, x: move(t - 1, x, audit_rng(t))
        yield mistakes.TRANSITION_TIME, lambda t, x: move(t + 1, x, audit_rng(t))


def _sibling_ranks(values: Floats, tie: Floats) -> Floats:
    """Return each value's rank along axis 1, scaled from -1 to 1. Values within `tie` are equal."""
    ranks = np.zeros(values.shape)
    for sibling in range(values.shape[1]):
        gaps = values - values[:, sibling, None]
        ranks += gaps > tie[:, None]
        ranks -= gaps < -tie[:, None]
    return ranks / _DRAWS


def _noise_ratios(moves: Floats) -> Floats:
    """Return each component's standard deviation of noise in the recording, over the model's.

    `moves` has the axes component, sibling and parent, and sibling 0 is the recorded child.
    """
    recorded, drawn = moves[:, 0], moves[:, 1:]
    model_variance = (drawn[:, 0] - drawn[:, 1]).var(axis=1) / 2
    recorded_variance = (recorded - drawn.mean(axis=1)).var(axis=1) - model_variance / _DRAWS
    return np.sqrt(recorded_variance.clip(0) / drawn.var(axis=1, ddof=1).mean(axis=1))
