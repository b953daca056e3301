"""Whether the reference run can be trusted, judged by a replicate with other random numbers.

A filter that has lost the state is surprised by clean data, and more particles need not cure that:
a noiseless chaotic model defeats any number. Its errors are Monte Carlo errors, so a replicate
makes different ones. A fault in the data or the model meets both runs alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics import comparison, thresholds
from pfengine.diagnostics.finding import IMPOVERISHMENT, TOO_FEW, Finding
from pfengine.diagnostics.reference_run import ReferenceRun
from pfengine.diagnostics.symptoms import IMPOVERISHMENT_ADVICE
from pfengine.diagnostics.thresholds import STEPS_AFTER, STEPS_BEFORE


@dataclass(frozen=True, eq=False)
class Replicates:
    """Two filter runs on the same data that differ only in their seed.

    Both leave out the same outliers, and let the state jump at the same steps.
    """

    first: ReferenceRun
    second: ReferenceRun

    def agree_before(self, t: int) -> bool:
        """Return whether the two runs' filtered means are close in the few steps before t.

        Close means typically within a fraction of a posterior standard deviation, in every
        component. The answer is True at t = 0.
        """
        distances = self._distances[max(t - STEPS_BEFORE, 0) : t]
        return t == 0 or bool(np.median(distances.max(axis=1)) < thresholds.REPLICATE_DISTANCE)

    def healthy_at(self, t: int) -> bool:
        """Return whether the two runs agree well enough near step t to rule out a lost state.

        Their filtered means must agree just before t. Failing that, they must predict the
        observations around t alike, as when they differ only in a component that hardly matters.
        """
        if self.agree_before(t):
            return True
        around = slice(max(t - STEPS_BEFORE, 0), t + STEPS_AFTER)
        stopped = np.isnan(self.first.mean[around] + self.second.mean[around]).any()
        differences = np.abs(self.first.increments - self.second.increments)[around]
        return not (stopped or (differences > thresholds.REPLICATE_LIKELIHOOD).any())

    def first_failure(self) -> int | None:
        """Return the first step at which the two runs disagree, or None. Not every step is tried.

        They disagree if both their means and their predictions differ, which shows a lost state.
        """
        steps = range(STEPS_BEFORE, len(self.first.mean), STEPS_BEFORE)
        return next((t for t in steps if not self.healthy_at(t)), None)

    def finding(self, t: int) -> Finding:
        """Return the finding for two runs that disagree about the state just before step t.

        It blames impoverishment if the transition noise is tiny beside their difference, and
        otherwise too few particles.
        """
        distances, model = self._distances[:t], self.first.setup.model
        apart = distances.max(axis=1) >= thresholds.REPLICATE_DISTANCE
        k = int(distances[-STEPS_BEFORE:].clip(max=1e6).mean(axis=0).argmax())
        distance = np.median(distances[-STEPS_BEFORE:, k])
        evidence = (
            f"Two more runs, with {self.first.particles:,} particles each, disagree about "
            f"{model.state_names[k]} by {distance:.2g} posterior standard "
            f"deviations just before t = {t}. So the filter loses the state by itself, and its "
            "surprises there say nothing of the data or the model."
        )
        scale = np.nanmedian(self._differences()[:t][apart, k] ** 2) if apart.any() else 0.0
        if comparison.spread_of_copies(self.first)[k] < thresholds.FROZEN_SHARE * scale:
            return Finding(IMPOVERISHMENT, int(apart.argmax()), evidence, IMPOVERISHMENT_ADVICE)
        advice = "Use far more particles, or a filter that proposes with the observation in view."
        return Finding(TOO_FEW, int(apart.argmax()), evidence, advice)

    def _differences(self) -> Floats:
        """Return the second run's filtered means minus the first's, by step and component."""
        return self.first.difference(self.second.mean)

    @cached_property
    def _distances(self) -> Floats:
        """The distances between the two runs' means, in the narrower run's standard deviations."""
        first, second = self.first, self.second
        # A count may be the same in all particles of one run, which then has no scale of its own.
        narrower = np.minimum(first.variance, second.variance)
        variance = np.where(narrower > 0, narrower, np.maximum(first.variance, second.variance))
        variance = variance + comparison.rounding_variance(first.mean)
        variance[:, list(first.setup.model.discrete_components)] += comparison.DISCRETE_VARIANCE
        return np.nan_to_num(np.abs(self._differences()) / np.sqrt(variance), nan=np.inf)


class ReferenceHealth:
    """Judges whether a filter loses the state by itself, from pairs of runs with different seeds.

    `replicates` returns the pair on the real data. `control` returns a pair on data simulated from
    the model, or None if it cannot simulate. They are functions since most diagnoses need neither
    pair.
    """

    def __init__(
        self, replicates: Callable[[], Replicates], control: Callable[[], Replicates | None]
    ) -> None:
        self._make_replicates, self._make_control = replicates, control

    @cached_property
    def replicates(self) -> Replicates:
        """Two reruns of the filter on the user's data, with more particles and different seeds."""
        return self._make_replicates()

    @cached_property
    def _control(self) -> Replicates | None:
        """Two runs with different seeds on simulated data; None if the model cannot simulate.

        They show whether the filter loses the state even when the model is right.
        """
        return self._make_control()

    def fault_at(self, t: int) -> Finding | None:
        """Return a finding if the filter itself may be why y_t seemed very unlikely, or else None.

        The evidence is that two runs with different seeds disagree, on real or on simulated data.
        """
        replicates = self.replicates
        if not replicates.healthy_at(t):
            return replicates.finding(t)
        # A jump, or an outlier that is not alarming by itself, is inferred from how the filter
        # fares afterwards. A filter that was about to lose the state fares better by luck.
        outlier = replicates.first.outliers.get(t)
        inferred = t in replicates.first.jumps or (outlier and not outlier.alarm.alone)
        if not inferred or not (control := self._control):
            return None
        if (failed := control.first_failure()) is None:
            return None
        if not replicates.agree_before(t):
            return replicates.finding(t)
        if failed > t + STEPS_AFTER:
            return None
        finding = control.finding(failed)
        evidence = f"The filter fails even on data simulated from the model. {finding.evidence}"
        return replace(finding, evidence=evidence)

    def failure_on_any_data(self) -> int | None:
        """Return the first step at which two runs with different seeds disagree on the real data.

        Return None if they never do, or if such runs agree on data simulated from the model. In
        that case a wrong model, and not the filter, may be the cause.
        """
        if (failed := self.replicates.first_failure()) is None:
            return None
        control = self._control
        return None if control and control.first_failure() is None else failed
