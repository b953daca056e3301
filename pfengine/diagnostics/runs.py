"""The extra filter runs that the checks of one diagnosis share. Each is made when first needed.

The *reference run* repeats the user's run with more particles. Its *replicate* has another seed. A
*control run* filters data that were simulated from the model, so the model cannot be at fault.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.seeds import replicate_seed
from pfengine.data.series import take_rows
from pfengine.diagnostics import comparison, perturbed, thresholds
from pfengine.diagnostics.finding import Finding
from pfengine.diagnostics.periods import Periods
from pfengine.diagnostics.reference_run import ReferenceRun, ReferenceRunner, reference_size
from pfengine.diagnostics.replicates import ReferenceHealth, Replicates
from pfengine.diagnostics.surprises import Surprises
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run
from pfengine.simulation import simulated_path
from pfengine.usercode.likelihood_sampler import LikelihoodSampler, SamplingFailed

_CONTROL_STEPS = 200
_TABULATED_CONTROL_STEPS = 40  # fewer, since drawing from a tabulated likelihood is slow


class DiagnosticRuns:
    """A filter run under diagnosis, and the extra runs that its checks share.

    The reference run repeats it with more particles, and control runs filter data simulated from
    the model. `simulator` is a model that can draw observations, or None if there is none.
    """

    def __init__(
        self,
        result: Result,
        simulator: EngineModel | None,
        periods: Periods,
        progress: Progress | None = None,
    ) -> None:
        self.result = result
        self.simulator = simulator
        self.periods = periods
        self.progress = progress
        self.particles = reference_size(result)
        self.every_step = np.ones(len(result), bool)
        self.health = ReferenceHealth(self._replicates, self._control_replicates)

    @cached_property
    def _runner(self) -> ReferenceRunner:
        """The object that reran the filter with more particles. The first access runs it."""
        observations = self.result.data.observations[: len(self.result)]
        runner = self._runner_on(observations, self.simulator)
        runner.run(part_of(self.progress, 0.1, 0.4))
        runner.reconsider(part_of(self.progress, 0.5, 0.1))
        return runner

    @property
    def reference(self) -> ReferenceRun:
        """The reference run: a rerun of the user's filter on the same data, with more particles."""
        return self._runner.reference

    @cached_property
    def all_surprises(self) -> Surprises:
        """The observations that were very unlikely under their one-step predictions.

        The predictions are those of the rerun with more particles. Unlike `surprises`, this
        includes stretches that the user's own run predicted well.
        """
        return Surprises.of(self.result, self.reference)

    @cached_property
    def surprises(self) -> Surprises:
        """The observations that were very unlikely under their one-step predictions.

        The predictions are those of the rerun with more particles. Stretches that the user's own
        run predicted far better are left out.
        """
        stretches = [
            steps
            for steps in self.all_surprises.stretches
            if not comparison.only_reference_was_surprised(self.result, self.reference, steps)
        ]
        return replace(self.all_surprises, stretches=stretches)

    @cached_property
    def reference_faults(self) -> dict[int, Finding]:
        """Findings that blame the filter for unlikely observations, keyed by step.

        There is one for each outlier, or start of an unlikely stretch, at which the rerun with more
        particles may have lost the state.
        """
        starts = sorted(self.surprises.starts)
        return {t: fault for t in starts if (fault := self.health.fault_at(t))}

    @property
    def trusted_surprises(self) -> Surprises:
        """The very unlikely observations seen before the rerun with more particles lost the state.

        Only these are evidence against the data or the model.
        """
        return self.surprises.before(self.healthy_until)

    @property
    def healthy_until(self) -> int:
        """The step up to which the rerun with more particles can be trusted.

        That is the first unlikely observation at which it had lost the state, or else the length of
        the run.
        """
        return min(self.reference_faults, default=len(self.result))

    @cached_property
    def perturbation_search(self) -> perturbed.PerturbationSearch:
        """The result of testing whether a changed parameter or noise level fits the data better."""
        control = partial(self.unscored_control, perturbed.MOST_STEPS)
        progress = part_of(self.progress, 0.6, 0.1)
        return perturbed.search_perturbed_models(self.reference, control, progress)

    @property
    def calm_steps(self) -> np.ndarray:
        """A mask of the steps not at or near an observation that was very unlikely when predicted.

        If enough of them precede the first such observation, only those are marked.
        """
        calm = self.all_surprises.calm()
        before = calm & (np.arange(len(calm)) < self.surprises.first)
        return before if before.sum() >= thresholds.FEWEST_CALM_STEPS else calm

    def simulated_observations(self, most_steps: int, number: int = 1) -> Floats | None:
        """Return observations simulated from the model, with the data's own pattern of gaps.

        The series is as long as the run, or `most_steps` if that is less. Each `number` gives
        another series. Return None if the model cannot simulate.
        """
        result = self.result
        real = result.data.observations[: min(len(result), most_steps)]
        seed = replicate_seed(result.options["seed"], number)
        try:
            simulated = simulated_path(self.simulator or result.model, len(real), seed, {})[1]
        except (InputError, FilterError, SamplingFailed):
            return None
        return np.where(np.isnan(real), np.nan, simulated)

    def rerun_on(self, observations: Floats) -> Result:
        """Return a run of the user's filter on other observations, with a fixed particle count.

        That number is the median N of the user's run, capped to limit the cost.
        """
        result = self.result
        count = min(int(np.median(result.n_particles)), self.particles)
        changes: dict[str, Any] = {"particles": count, "adapt": None}
        changes |= {"genealogy": False, "quantiles": ()}
        data = replace(take_rows(result.data, slice(len(observations))), observations=observations)
        run = Run(result.model, data, **result.options | changes)
        progress = part_of(self.progress, 0, 0.1)
        while not run.done:
            progress(run.step().t / len(observations))
        return run.result()

    def control(self, number: int) -> ReferenceRun | None:
        """Return a run with more particles on data simulated from the model, or None if it cannot.

        `number` (1 or 2) selects the simulated series. Each observation is tested against its
        prediction.
        """
        observations = self.simulated_observations(self._control_steps, number)
        if observations is None:
            return None
        progress = part_of(self.progress, 0.6 + number / 10, 0.1)
        return self._runner_on(observations, self.simulator).run(progress)

    def unscored_control(self, most_steps: int) -> ReferenceRun | None:
        """Return a run with more particles on up to `most_steps` steps of simulated data.

        The observations are not tested against their predictions. Return None if the model cannot
        simulate, or if the filter stops with an error.
        """
        observations = self.simulated_observations(most_steps)
        if observations is None:
            return None
        control = self._runner_on(observations, None).run(part_of(None))
        return None if control.failure else control

    @property
    def _control_steps(self) -> int:
        """The most steps of simulated data to filter; fewer if drawing observations is slow."""
        tabulated = isinstance(self.simulator, LikelihoodSampler)
        return _TABULATED_CONTROL_STEPS if tabulated else _CONTROL_STEPS

    def _runner_on(self, observations: Floats, simulator: EngineModel | None) -> ReferenceRunner:
        """Return an object, not yet run, that filters `observations` with more particles.

        It uses the user's filter. `simulator` draws the predicted observations against which each
        real one is tested. With None, they are not tested.
        """
        return ReferenceRunner(self.result, observations, self.particles, simulator, self.periods)

    def _replicates(self) -> Replicates:
        """Return the rerun with more particles, paired with a new repeat with another seed."""
        return Replicates(self.reference, self._runner.replicate(part_of(self.progress, 0.7, 0)))

    def _control_replicates(self) -> Replicates | None:
        """Return two runs with different seeds on simulated data, or None if simulation fails."""
        observations = self.simulated_observations(self._control_steps)
        if observations is None:
            return None
        runner = self._runner_on(observations, None)
        return Replicates(runner.run(part_of(None)), runner.replicate(part_of(None)))
