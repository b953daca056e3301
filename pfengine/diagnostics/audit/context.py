"""The measurements that several checks share. Each is made once, when a check first needs it."""

from functools import cached_property

from pfengine.diagnostics.audit import ancestry, model_free_siblings, resampling
from pfengine.diagnostics.audit.history import History, Step
from pfengine.diagnostics.audit.initial import check_initial_particles
from pfengine.diagnostics.audit.log_likelihood import ExpectedIncrement
from pfengine.diagnostics.audit.resampling import OffspringCounts
from pfengine.diagnostics.audit.transition import RankScores, TransitionTest
from pfengine.diagnostics.audit.weight_mismatch import WeightVerdict, judge_weights
from pfengine.diagnostics.audit.weights import ExpectedWeights, WeightComparison
from pfengine.diagnostics.audit.whole_step import StepComparison, compare_with_bootstrap
from pfengine.diagnostics.outcome import Outcome
from pfengine.files.kinds import REWEIGHTED
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of, tracked


class Context:
    """A recording under audit, and what can be inferred about its filter without a model."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.outcomes: dict[str, Outcome] = {}  # of the checks made so far, by name

    @cached_property
    def fresh_noise(self) -> Outcome:
        return ancestry.check_noise_is_fresh(self.history)

    @cached_property
    def recorded_parents(self) -> Outcome:
        return ancestry.check_recorded_parents(self.history)

    @cached_property
    def rules_out_look_ahead(self) -> bool:
        """Whether the filter is known not to be an undeclared auxiliary particle filter (APF).

        That holds if the recording declares its kind of filter, or resampling leaves equal weights.
        """
        history = self.history
        return history.declared or model_free_siblings.resampling_leaves_equal_weights(history)

    @cached_property
    def reweights(self) -> bool:
        """Whether the filter resamples by other probabilities than its weights, and corrects that.

        The children then carry unequal weights, as in an auxiliary filter or soft resampling.
        """
        if self.history.reweights:
            return True
        if self.rules_out_look_ahead:
            return False
        return model_free_siblings.children_inherit_weight(self.history)

    @cached_property
    def offspring(self) -> list[OffspringCounts]:
        """The actual and expected numbers of children of each particle, at recorded resamplings.

        The list is empty if the filter resamples by other probabilities than its weights.
        """
        return [] if self.reweights else resampling.count_offspring(self.history)

    @cached_property
    def resamples_by_weight(self) -> bool:
        """Whether the filter resamples, and can be tested for offspring in proportion to weights.

        It is False if the filter is or may be one that selects by other probabilities, such as an
        auxiliary particle filter.
        """
        if not self.offspring:
            return False
        return self.rules_out_look_ahead or not resampling.may_look_ahead(self.offspring)


class ModelContext(Context):
    """A recording under audit, with the model that its filter is meant to follow."""

    def __init__(self, history: History, model: EngineModel, progress: Progress) -> None:
        super().__init__(history)
        self.model = model
        self.expected_weights = ExpectedWeights(history, model)
        self.transition_test = TransitionTest(history, model)
        self._progress = progress

    @cached_property
    def rules_out_look_ahead(self) -> bool:
        return self.history.declared or not self.weight_verdict.guided

    @cached_property
    def reweights(self) -> bool:
        return bool(self.weight_verdict.reweighted)

    def _may_be_model_draws(self, step: Step) -> bool:
        """Return whether the step's particles should be plain draws from the prior or transition.

        They need not be if the step records a proposal density, or follows jitter or an MCMC move.
        """
        return step.log_proposal is None and self.history.starts_from_parents(step)

    @cached_property
    def initial_particles(self) -> Outcome | None:
        """The outcome of testing the step-0 particles against the model's initial distribution.

        It is None if they need not follow it, as when the recording holds a proposal density.
        """
        if not self._may_be_model_draws(self.history.steps[0]):
            return None
        return check_initial_particles(self.history, self.model)

    @cached_property
    def transition_steps(self) -> list[Step]:
        """The steps whose particles should be draws from the model's transition."""
        return [step for step in self.history.steps[1:] if self._may_be_model_draws(step)]

    @cached_property
    def transition_scores(self) -> RankScores | None:
        """The z-scores of the recorded particles' ranks among model draws from the same parents.

        It is None if no step's particles are meant to be draws from the model's transition.
        """
        if not self.transition_steps:
            return None
        progress = part_of(self._progress, 0.3, 0.4)
        return self.transition_test.scores(self.transition_steps, progress=progress)

    @cached_property
    def weight_comparisons(self) -> list[WeightComparison]:
        """Each step's recorded weights, compared with the weights recomputed from the model.

        Steps are left out if the weights cannot be recomputed, or were rounded too coarsely.
        """
        expected = self.expected_weights
        steps = [step for step in self.history.steps if expected.can_compute(step)]
        progress = part_of(self._progress, 0, 0.3)
        comparisons = map(expected.compare, tracked(steps, len(steps), progress))
        return [comparison for comparison in comparisons if comparison.is_informative]

    @cached_property
    def weight_verdict(self) -> WeightVerdict:
        """The steps whose recorded weights differ from those the model gives, sorted by cause.

        The causes are an unrecorded proposal, an auxiliary or branching filter's correction for its
        selection, and a bug.
        """
        mismatched = [it for it in self.weight_comparisons if not it.matches]
        start, moves = self.initial_particles, self.transition_scores
        # Wrong parents or repeated noise also make the moves differ, and suggest no proposal.
        moves_differ = bool(moves and moves.failed) and not (
            self.fresh_noise.failed or self.recorded_parents.failed
        )
        return judge_weights(
            self.expected_weights,
            mismatched,
            start_differs=bool(start and start.failed),
            moves_differ=moves_differ,
        )

    @cached_property
    def bootstrap_steps(self) -> set[int]:
        """The indices of the steps whose recorded weights are a bootstrap filter's, to rounding."""
        matching = (it.step for it in self.weight_comparisons if it.matches)
        return {step.t for step in matching if step.log_proposal is None}

    @cached_property
    def weights_keep_scale(self) -> bool:
        """Whether the log-likelihood increments can be computed from the recomputed weights.

        They cannot if the filter has an unrecorded proposal, reweights after selection, or varies
        its number of particles. Its weights are then known only up to a factor.
        """
        history, verdict = self.history, self.weight_verdict
        reweighted = verdict.reweighted or history.count_varies or REWEIGHTED in history.traits
        return not (verdict.guided or reweighted)

    @cached_property
    def unverified_steps(self) -> list[Step]:
        """The recorded steps whose weights were not confirmed to be a bootstrap filter's.

        If the filter's unnormalised weights are known only up to a factor, that is every step.
        """
        verified = self.bootstrap_steps if self.weights_keep_scale else set()
        return [step for step in self.history.steps if step.t not in verified]

    @cached_property
    def comparable_steps(self) -> list[Step]:
        """The steps to test against a fresh bootstrap step from the same previous cloud.

        They are the steps whose weights were not confirmed to be a bootstrap filter's, except any
        that follow jitter or an MCMC move, or in which a particle overflowed.
        """
        return [step for step in self.unverified_steps if self.history.starts_from_parents(step)]

    @cached_property
    def step_comparisons(self) -> list[StepComparison]:
        progress = part_of(self._progress, 0.7, 0.3)
        return compare_with_bootstrap(self.history, self.model, self.comparable_steps, progress)

    def expected_increments(self, *, estimate: bool) -> list[ExpectedIncrement]:
        """Return the values that the recorded log-likelihood increments should have, by time.

        A value is exact where the recorded weights match the model's and their scale is known. With
        `estimate`, fresh bootstrap steps estimate others. Steps with no value or no observation are
        left out.
        """
        increments = {}
        if estimate:
            for compared in self.step_comparisons:
                increments[compared.step.t] = ExpectedIncrement.from_bootstrap_step(compared)
        if self.weights_keep_scale:
            for weights in self.weight_comparisons:
                if weights.matches:
                    increments[weights.step.t] = ExpectedIncrement.from_weights(weights)
        return [increments[t] for t in sorted(increments) if self.history.steps[t].observed]
