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
from pfengine.diagnostics import comparison
from pfengine.diagnostics.finding import IMPOVERISHMENT, TOO_FEW, Finding
from pfengine.diagnostics.probe import Probe
from pfengine.diagnostics.symptoms import IMPOVERISHMENT_ADVICE

UNHEALTHY = "the filter loses the state even with more particles"
_BEFORE, _AFTER = 6, 8  # steps around a surprise over which the two runs are compared
# Posterior standard deviations between the two means: what an ESS of 32 in each run gives.
# Runs with thousands of useful particles differ by under 0.1.
_APART = 0.25
_NATS = 2.0  # between the two values of log p(y_t | the past)


@dataclass(frozen=True, eq=False)
class Replicates:
    """A reference run, and the same run with another seed and the same repairs."""

    first: Probe
    second: Probe

    def agree_before(self, t: int) -> bool:
        """Return whether the runs have the same mean state in the steps just before t."""
        gaps = self._gaps[max(t - _BEFORE, 0) : t]
        return t == 0 or bool(np.median(gaps.max(axis=1)) < _APART)

    def healthy_at(self, t: int) -> bool:
        """Return whether a surprise at step t can be held against the data or the model.

        The runs must agree on the state before it. Failing that, they must predict the
        observations around it alike, as when they differ only in a component that hardly matters.
        """
        if self.agree_before(t):
            return True
        around = slice(max(t - _BEFORE, 0), t + _AFTER)
        stopped = np.isnan(self.first.mean[around] + self.second.mean[around]).any()
        differences = np.abs(self.first.increments - self.second.increments)[around]
        return not (stopped or (differences > _NATS).any())

    def first_failure(self) -> int | None:
        """Return the first step at which the runs are not healthy, if there is one."""
        steps = range(_BEFORE, len(self.first.mean), _BEFORE)
        return next((t for t in steps if not self.healthy_at(t)), None)

    def finding(self, t: int) -> Finding:
        """Return the fault of the filter that makes the runs unhealthy at step t."""
        gaps, model = self._gaps[:t], self.first.setup.model
        apart = gaps.max(axis=1) >= _APART
        k = int(gaps[-_BEFORE:].clip(max=1e6).mean(axis=0).argmax())
        evidence = (
            f"Two more runs, with {self.first.particles:,} particles each, disagree about "
            f"{model.state_names[k]} by {np.median(gaps[-_BEFORE:, k]):.2g} posterior standard "
            f"deviations just before t = {t}. So the filter loses the state by itself, and its "
            "surprises there say nothing of the data or the model."
        )
        scale = np.nanmedian(self._differences()[:t][apart, k] ** 2) if apart.any() else 0.0
        if comparison.is_frozen(comparison.spread_of_copies(self.first)[k], scale):
            return Finding(IMPOVERISHMENT, int(apart.argmax()), evidence, IMPOVERISHMENT_ADVICE)
        advice = "Use far more particles, or a filter that proposes with the observation in view."
        return Finding(TOO_FEW, int(apart.argmax()), evidence, advice)

    def _differences(self) -> Floats:
        return self.first.difference(self.second.mean)

    @cached_property
    def _gaps(self) -> Floats:
        """The distance between the means in the narrower run's standard deviations."""
        first, second = self.first, self.second
        # A count may be the same in all particles of one run, which then has no scale of its own.
        narrower = np.minimum(first.variance, second.variance)
        variance = np.where(narrower > 0, narrower, np.maximum(first.variance, second.variance))
        variance = variance + 1e-24 * first.mean**2 + 1e-300
        variance[:, list(first.setup.model.discrete_components)] += 0.01
        return np.nan_to_num(np.abs(self._differences()) / np.sqrt(variance), nan=np.inf)


class Health:
    """Judges a reference run by its replicate, and by a pair of runs on data from the model.

    Both are given as functions, since most diagnoses need neither. The second returns None if the
    model cannot simulate.
    """

    def __init__(
        self, replicates: Callable[[], Replicates], control: Callable[[], Replicates | None]
    ) -> None:
        self._make_replicates, self._make_control = replicates, control

    @cached_property
    def replicates(self) -> Replicates:
        return self._make_replicates()

    @cached_property
    def _control(self) -> Replicates | None:
        return self._make_control()

    def fault_at(self, t: int) -> Finding | None:
        """Return the fault of the filter that may have caused a surprise at step t, if any."""
        replicates = self.replicates
        if not replicates.healthy_at(t):
            return replicates.finding(t)
        # A jump spreads both clouds afresh, which hides that they were about to lose the state.
        if t not in replicates.first.jumps or not (control := self._control):
            return None
        if (failed := control.first_failure()) is None:
            return None
        if not replicates.agree_before(t):
            return replicates.finding(t)
        if failed > t + _AFTER:
            return None
        finding = control.finding(failed)
        evidence = f"The filter fails even on data simulated from the model. {finding.evidence}"
        return replace(finding, evidence=evidence)

    def failure_on_any_data(self) -> int | None:
        """Return the step at which the reference run fails, unless only these data defeat it.

        A wrong model can defeat a sound filter, but not on data that were simulated from it.
        """
        if (failed := self.replicates.first_failure()) is None:
            return None
        control = self._control
        return None if control and control.first_failure() is None else failed
