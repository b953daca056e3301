"""Observations that the filter did not see coming: alone, in a stretch, or all over."""

from dataclasses import dataclass, replace

import numpy as np

from pfengine.diagnostics.finding import LOST_TRACK, OUTLIER, WRONG_MODEL, Finding
from pfengine.diagnostics.probe import Probe
from pfengine.diagnostics.symptoms import increments, observed_steps, shocks
from pfengine.filters.base import observation_text
from pfengine.result import Result

_QUIET = 8  # ordinary observations that end a stretch
_AFTERMATH = 15  # steps for which a filter may still show a shock that has passed
_RECOVERY = 60  # steps after a lost track that are not held against the model
_MILD = 6.0  # standard deviations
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
    result: Result
    outliers: list[int]
    stretches: list[np.ndarray]  # each the extreme steps of one stretch
    probe: Probe | None  # the one that found them, if its model can predict observations

    @classmethod
    def of(cls, result: Result, probe: Probe | None) -> "Surprises":
        if probe and probe.screened:
            return cls(result, sorted(probe.outliers), _stretches(result, probe.extreme), probe)
        found = _stretches(
            result, shocks(result, probe.increments if probe else increments(result))
        )
        # An outlier drags the cloud away, so the observation after it may look odd too.
        brief = [int(steps[0]) for steps in found if steps[-1] - steps[0] < 2]
        return cls(result, brief, [steps for steps in found if steps[0] not in brief], None)

    @property
    def first(self) -> int:
        """The first extreme step, or the length of the run."""
        return min([len(self.result), *self.starts])

    @property
    def starts(self) -> list[int]:
        """The step of each outlier, and the first step of each stretch."""
        return [*self.outliers, *(int(steps[0]) for steps in self.stretches)]

    def without(self, steps: set[int]) -> "Surprises":
        """Return these surprises, less those that begin at one of the steps."""
        outliers = [t for t in self.outliers if t not in steps]
        stretches = [it for it in self.stretches if it[0] not in steps]
        return replace(self, outliers=outliers, stretches=stretches)

    def calm(self, after_outliers: int = _AFTERMATH) -> np.ndarray:
        """The steps that no surprise has disturbed. A stretch may begin before it shows."""
        calm = np.ones(len(self.result), bool)
        for t in self.outliers:
            calm[t : t + 1 + after_outliers] = False
        for steps in self.stretches:
            calm[max(steps[0] - 3, 0) : steps[-1] + 1 + _AFTERMATH] = False
        return calm

    def bearing_on_the_model(self) -> np.ndarray:
        """The steps that no accident has disturbed, for the probe or by leaving it lost.

        A mild stretch that no jump explains is no accident: it is what a wrong model gives.
        """
        bearing = np.ones(len(self.result), bool)
        bearing[self.outliers] = False
        for steps in self.stretches:
            alarms = [it for it in self.probe.alarms if it.last in steps] if self.probe else []
            mended = {jump.alarm for jump in self.probe.jumps.values()} if self.probe else set()
            if alarms and alarms[-1] in mended:
                bearing[max(steps[0] - 3, 0) : steps[-1] + 1 + _AFTERMATH] = False
            elif not alarms or any(it.size > _MILD or it in mended for it in alarms):
                bearing[max(steps[0] - 3, 0) : steps[-1] + 1 + _RECOVERY] = False
        return bearing

    def left_lost(self) -> bool:
        """Whether the probe met a gross surprise that it could not repair."""
        if not (probe := self.probe):
            return False
        mended = {repair.alarm for repair in (*probe.jumps.values(), *probe.outliers.values())}
        return any(alarm.size > _MILD and alarm not in mended for alarm in probe.alarms)

    def pervasive(self) -> Finding | None:
        """Too many, from too early on, to be accidents."""
        count = len(self.outliers) + sum(map(len, self.stretches))
        seen = int(observed_steps(self.result).sum())
        jumps = len(self.probe.jumps) if self.probe else 0
        accidents = max(len(self.stretches), jumps)
        enough = seen >= 20 or (accidents and accidents + len(self.outliers) > 1)
        from_the_start = self.first < 15 and self.calm(0).mean() < 0.4 and count > 0.2 * seen
        scattered = accidents >= 3 and count > 0.03 * seen
        spiky = len(self.outliers) > max(5, 0.05 * seen)
        if not ((from_the_start and enough) or scattered or spiky):
            return None
        evidence = f"{count} of {seen} observations are all but impossible under their predictions."
        return Finding(WRONG_MODEL, self.first, evidence, MODEL_ADVICE)

    def findings(self) -> list[Finding]:
        found = [self._outlier()] if self.outliers else []
        found += [self._lost_track()] if self.stretches else []
        return sorted(found, key=lambda finding: finding.first_step)

    def _outlier(self) -> Finding:
        t, *others = self.outliers
        if not observed_steps(self.result)[t + 1 :].any():
            sequel = "It is the latest one: the next will tell an outlier from a jump of the state."
        elif self.probe:
            sequel = "With it left out, the next observations are as predicted."
        else:
            sequel = "The filter recovers at once."
        if others:
            listed = ", ".join(map(str, others[:8])) + ", ..." * (len(others) > 8)
            sequel += f" Likewise at t = {listed}."
        return Finding(OUTLIER, t, f"{self._shock(t)} {sequel}", OUTLIER_ADVICE)

    def _lost_track(self) -> Finding:
        steps = self.stretches[0]
        t, last = int(steps[0]), int(steps[-1])
        evidence = f"{self._shock(t)} {len(steps)} observations up to t = {last} are as far out."
        if self.probe:
            evidence = _stretch_evidence(self.probe, steps)
        elif last == t:
            evidence = f"{self._shock(t)} The observations that follow bear it out."
        advice = JUMP_ADVICE
        if t == 0:
            advice = "The state starts outside the initial distribution. Move or widen that."
        return Finding(LOST_TRACK, t, evidence, advice)

    def _shock(self, t: int) -> str:
        result, y = self.result, self.result.data.observations[t]
        which = "The observation" + ("" if np.isnan(y).all() else f" {observation_text(y)}")
        weights = f"the ESS is {result.ess[t]:.1f} of {result.n_particles[t]}"
        if self.probe:
            distance = f"{self.probe.distances[t]:.3g} standard deviations"
            return f"{which} is {distance} from its prediction ({weights})."
        return f"{which} is far from every particle ({weights})."


def _stretch_evidence(probe: Probe, steps: np.ndarray) -> str:
    alarm = next(alarm for alarm in probe.alarms if alarm.last >= steps[0])
    which = f"The observations from t = {alarm.first} to {alarm.last} are together"
    if alarm.first == alarm.last:
        which = f"The observation at t = {alarm.last} is"
    evidence = (
        f"{which} as unlikely as an error of {alarm.size:.2g} standard deviations, in a second run "
        f"with {probe.particles:,} particles."
    )
    for t in steps:
        if t in probe.jumps:
            gain = probe.jumps[t].gain
            effect = f"raises the log-likelihood by {gain:.0f}" if gain < 1e6 else "explains that"
            return f"{evidence} Letting the state jump at t = {t} {effect}."
    return f"{evidence} Leaving out one observation does not explain that."


def _stretches(result: Result, extreme: np.ndarray) -> list[np.ndarray]:
    times = np.flatnonzero(extreme)
    observed_between = np.diff(observed_steps(result).cumsum()[times])
    return np.split(times, np.flatnonzero(observed_between > _QUIET) + 1) if len(times) else []
