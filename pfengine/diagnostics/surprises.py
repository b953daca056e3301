"""Observations that were very unlikely under their prediction, singly or in stretches."""

from dataclasses import dataclass, replace

import numpy as np

from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import LOST_TRACK, OUTLIER, WRONG_MODEL, Finding
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.diagnostics.reference_run import ReferenceRun
from pfengine.diagnostics.symptoms import gross_surprises, increments, observed_steps
from pfengine.filters.base import observation_text
from pfengine.result import Result

_MOST_LISTED = 8  # further outliers that a finding names
OUTLIER_ADVICE = (
    "Check that value and mark it missing, or give the observation noise heavier tails."
)
JUMP_ADVICE = (
    "The state moved further than the model allows. Give the transition heavier tails or more "
    "noise."
)
MODEL_ADVICE = (
    "More particles will not help. Revisit the noise levels, which `pfengine fit` can estimate, "
    "and then the dynamics."
)


@dataclass(eq=False)
class Surprises:
    """A run's observations that were very unlikely under their one-step predictions.

    They are divided into single outliers and stretches of steps.
    """

    result: Result
    outliers: list[int]
    stretches: list[np.ndarray]  # each holds the surprising steps of one stretch
    reference: ReferenceRun | None  # the run that found them, if it scored the observations

    @classmethod
    def of(cls, result: Result, reference: ReferenceRun | None) -> "Surprises":
        """Return the very unlikely observations of `result`, as found by the rerun `reference`.

        If `reference` is None, or did not test the observations against their predictions, the
        steps at which the ESS and the likelihood fell sharply are used.
        """
        if reference and reference.screened:
            return cls(
                result,
                sorted(reference.outliers),
                _split_into_stretches(result, reference.extreme),
                reference,
            )
        found = _split_into_stretches(
            result,
            gross_surprises(result, reference.increments if reference else increments(result)),
        )
        # An outlier drags the cloud away, so the observation after it may look odd too.
        brief = [int(steps[0]) for steps in found if steps[-1] - steps[0] < 2]
        return cls(result, brief, [steps for steps in found if steps[0] not in brief], None)

    @property
    def first(self) -> int:
        """The first step with a very unlikely observation, or the run's length if there is none."""
        return min([len(self.result), *self.starts])

    @property
    def starts(self) -> list[int]:
        """The step of each outlier, then the first step of each stretch of very unlikely data."""
        return [*self.outliers, *(int(steps[0]) for steps in self.stretches)]

    def before(self, step: int) -> "Surprises":
        """Return a copy with only the outliers and unlikely stretches that begin before `step`."""
        outliers = [t for t in self.outliers if t < step]
        stretches = [steps for steps in self.stretches if steps[0] < step]
        return replace(self, outliers=outliers, stretches=stretches)

    def calm(self, after_outliers: int = thresholds.AFTERMATH_STEPS) -> np.ndarray:
        """Return a mask of the steps that are not at or near a very unlikely observation.

        `after_outliers` is the number of steps after each outlier that are also left out.
        """
        calm = np.ones(len(self.result), bool)
        for t in self.outliers:
            calm[t : t + 1 + after_outliers] = False
        for steps in self.stretches:
            calm[_disturbed_by(steps, thresholds.AFTERMATH_STEPS)] = False
        return calm

    def usable_for_calibration(self) -> np.ndarray:
        """Return a mask of the steps whose prediction errors can be used to test the model.

        Outliers, inferred state jumps and extremely unlikely stretches are left out, the last two
        with the steps around them. A mildly unlikely stretch that no jump explains is kept, since
        that is what a wrong model gives.
        """
        usable = np.ones(len(self.result), bool)
        usable[self.outliers] = False
        for steps in self.stretches:
            alarms = (
                [it for it in self.reference.alarms if it.last in steps] if self.reference else []
            )
            repaired = (
                {jump.alarm for jump in self.reference.jumps.values()} if self.reference else set()
            )
            if alarms and alarms[-1] in repaired:
                usable[_disturbed_by(steps, thresholds.AFTERMATH_STEPS)] = False
            elif not alarms or any(
                it.size > thresholds.GROSS_SIZE or it in repaired for it in alarms
            ):
                usable[_disturbed_by(steps, thresholds.RECOVERY_STEPS)] = False
        return usable

    def check_unrepaired(self) -> Outcome:
        """Return a failed outcome if some data stay extremely unlikely under their predictions.

        They count if neither leaving one out nor letting the state jump made the data fit. The
        statistic is the normal deviate that is as rare as the least likely such window of steps.
        """
        if not (reference := self.reference):
            return NOT_APPLICABLE
        repairs = *reference.jumps.values(), *reference.outliers.values()
        unrepaired = set(reference.alarms) - {repair.alarm for repair in repairs}
        worst = max(unrepaired, key=lambda alarm: alarm.size, default=None)
        if worst and worst.size > thresholds.GROSS_SIZE:
            return Outcome(worst.size, thresholds.GROSS_SIZE, flagged=True, at_step=worst.first)
        return Outcome(worst.size if worst else 0.0, thresholds.GROSS_SIZE)

    def check_early_surprises(self) -> Outcome:
        """Check whether very unlikely observations are common from the start of the run.

        The statistic is their number, and a failure blames the model. The check applies only if
        they disturb most of the run.
        """
        several = self._jump_count > 0 and self._jump_count + len(self.outliers) > 1
        enough = self._observed_count >= thresholds.FEWEST_OBSERVED or several
        early = self.first < thresholds.EARLY_STEPS
        widespread = self.calm(0).mean() < thresholds.EARLY_CALM_SHARE
        if not (enough and early and widespread):
            return NOT_APPLICABLE
        return self._too_many(self._count, thresholds.EARLY_SURPRISE_SHARE * self._observed_count)

    def check_repeated_jumps(self) -> Outcome:
        """Check whether very unlikely observations keep recurring, which blames the model.

        The statistic is their number. The check applies only if there are several separate
        stretches of them, or several jumps of the state.
        """
        if self._jump_count < thresholds.REPEATED_JUMPS:
            return NOT_APPLICABLE
        return self._too_many(self._count, thresholds.JUMP_SURPRISE_SHARE * self._observed_count)

    def check_many_outliers(self) -> Outcome:
        """Return a wrong-model outcome if outliers are many, both in number and as a share."""
        limit = max(thresholds.MOST_OUTLIERS, thresholds.OUTLIER_SHARE * self._observed_count)
        return self._too_many(len(self.outliers), limit)

    def check_outliers(self) -> Outcome:
        """Return an outcome that fails if the run has any outlying observation.

        The statistic is their number, and the finding describes the first.
        """
        finding = self._outlier_finding() if self.outliers else None
        return Outcome.of_count(len(self.outliers), finding)

    def check_stretches(self) -> Outcome:
        """Check that the run has no stretch of very unlikely observations.

        The statistic is the number of stretches. The finding reports the first as a lost track.
        """
        finding = self._lost_track_finding() if self.stretches else None
        return Outcome.of_count(len(self.stretches), finding)

    def pervasive(self) -> Finding | None:
        """Return a wrong-model finding if very unlikely observations are common, or else None."""
        checks = self.check_early_surprises, self.check_repeated_jumps, self.check_many_outliers
        return next(filter(None, (check().finding for check in checks)), None)

    def findings(self) -> list[Finding]:
        """Return findings for the first outlier and the first stretch of very unlikely data.

        They are in order of time, and either may be absent. A stretch is reported as a lost track.
        """
        found = filter(None, [self.check_outliers().finding, self.check_stretches().finding])
        return sorted(found, key=lambda finding: finding.first_step)

    @property
    def _count(self) -> int:
        """The number of very unlikely observations: outliers plus the steps of all stretches."""
        return len(self.outliers) + sum(map(len, self.stretches))

    @property
    def _observed_count(self) -> int:
        """The number of steps that have an observation."""
        return int(observed_steps(self.result).sum())

    @property
    def _jump_count(self) -> int:
        """The number of stretches of unlikely observations, or of inferred state jumps if more."""
        return max(len(self.stretches), len(self.reference.jumps) if self.reference else 0)

    def _too_many(self, count: int, limit: float) -> Outcome:
        """Return an outcome with statistic `count`, which blames the model if over `limit`.

        `count` is a number of observations that were very unlikely under their predictions.
        """
        if count <= limit:
            return Outcome(count, limit)
        evidence = (
            f"{self._count} of {self._observed_count} observations are all but impossible under "
            "their predictions."
        )
        return Outcome(count, limit, Finding(WRONG_MODEL, self.first, evidence, MODEL_ADVICE))

    def _outlier_finding(self) -> Finding:
        """Return the finding for the first outlier, which lists the later ones."""
        t, *others = self.outliers
        if not observed_steps(self.result)[t + 1 :].any():
            sequel = "It is the latest one: the next will tell an outlier from a jump of the state."
        elif self.reference:
            sequel = "With it left out, the next observations are as predicted."
        else:
            sequel = "The filter recovers at once."
        if others:
            listed = ", ".join(map(str, others[:_MOST_LISTED])) + ", ..." * (
                len(others) > _MOST_LISTED
            )
            sequel += f" Likewise at t = {listed}."
        return Finding(OUTLIER, t, f"{self._describe_surprise(t)} {sequel}", OUTLIER_ADVICE)

    def _lost_track_finding(self) -> Finding:
        """Return a finding that the filter lost the state at the first stretch of unlikely data.

        A stretch is a series of observations that were very unlikely under their predictions.
        """
        steps = self.stretches[0]
        t, last = int(steps[0]), int(steps[-1])
        surprise = self._describe_surprise(t)
        evidence = f"{surprise} {len(steps)} observations up to t = {last} are as far out."
        if self.reference:
            evidence = _stretch_evidence(self.reference, steps)
        elif last == t:
            evidence = f"{surprise} The observations that follow bear it out."
        advice = JUMP_ADVICE
        if t == 0:
            advice = "The state starts outside the initial distribution. Move or widen that."
        return Finding(LOST_TRACK, t, evidence, advice)

    def _describe_surprise(self, t: int) -> str:
        """Return a sentence that says how far the observation at t is from its prediction."""
        result, y = self.result, self.result.data.observations[t]
        which = "The observation" + ("" if np.isnan(y).all() else f" {observation_text(y)}")
        weights = f"the ESS is {result.ess[t]:.1f} of {result.n_particles[t]}"
        if self.reference:
            distance = f"{self.reference.distances[t]:.3g} standard deviations"
            return f"{which} is {distance} from its prediction ({weights})."
        return f"{which} is far from every particle ({weights})."


def _disturbed_by(stretch: np.ndarray, steps_after: int) -> slice:
    """Return the slice of steps that a stretch of very unlikely observations disturbs.

    It starts a few steps before the stretch, since a jump of the state may show late, and ends
    `steps_after` steps after it.
    """
    return slice(max(stretch[0] - thresholds.LEAD_STEPS, 0), stretch[-1] + 1 + steps_after)


def _stretch_evidence(reference: ReferenceRun, steps: np.ndarray) -> str:
    """Return sentences on how unlikely a stretch of observations is, and if a jump explains it."""
    alarm = next(alarm for alarm in reference.alarms if alarm.last >= steps[0])
    which = f"The observations from t = {alarm.first} to {alarm.last} are together"
    if alarm.first == alarm.last:
        which = f"The observation at t = {alarm.last} is"
    evidence = (
        f"{which} as unlikely as an error of {alarm.size:.2g} standard deviations, in a second run "
        f"with {reference.particles:,} particles."
    )
    for t in steps:
        if t in reference.jumps:
            gain = reference.jumps[t].gain
            effect = f"raises the log-likelihood by {gain:.0f}" if gain < 1e6 else "explains that"
            return f"{evidence} Letting the state jump at t = {t} {effect}."
    return f"{evidence} Leaving out one observation does not explain that."


def _split_into_stretches(result: Result, extreme: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the steps in the mask `extreme`, as one array for each cluster.

    The mask marks very unlikely observations. A new cluster starts after a gap of over QUIET_STEPS
    observed steps.
    """
    times = np.flatnonzero(extreme)
    observed_between = np.diff(observed_steps(result).cumsum()[times])
    return (
        np.split(times, np.flatnonzero(observed_between > thresholds.QUIET_STEPS) + 1)
        if len(times)
        else []
    )
