"""Observations that the filter did not see coming: alone, in a stretch, or all over."""

from dataclasses import dataclass

import numpy as np

from pfengine.diagnostics.finding import LOST_TRACK, OUTLIER, WRONG_MODEL, Finding
from pfengine.diagnostics.probe import Probe
from pfengine.diagnostics.symptoms import increments, observed_steps, shocks
from pfengine.filters.base import observation_text
from pfengine.result import Result

_QUIET = 8  # ordinary observations that end a stretch
_AFTERMATH = 15  # steps for which a filter may still show a shock that has passed
MODEL_ADVICE = "More particles will not help. Revisit the noise levels, then the dynamics."


@dataclass(eq=False)
class Surprises:
    result: Result
    outliers: list[int]
    stretches: list[np.ndarray]  # each the extreme steps of one stretch
    probe: Probe | None  # the one that found them, if its model can predict observations

    @classmethod
    def of(cls, result: Result, probe: Probe | None) -> "Surprises":
        if probe and result.model.can("sample_observation"):
            extreme = probe.distances > 0
            extreme[probe.outliers] = False
            return cls(result, probe.outliers, _stretches(result, extreme), probe)
        found = _stretches(
            result, shocks(result, probe.increments if probe else increments(result))
        )
        # An outlier drags the cloud away, so the observation after it may look odd too.
        brief = [int(steps[0]) for steps in found if steps[-1] - steps[0] < 2]
        return cls(result, brief, [steps for steps in found if steps[0] not in brief], None)

    @property
    def first(self) -> int:
        """The first extreme step, or the length of the run."""
        return min([len(self.result), *self.outliers, *(int(s[0]) for s in self.stretches)])

    def calm(
        self, after_outliers: int = _AFTERMATH, after_stretches: int = _AFTERMATH
    ) -> np.ndarray:
        """The steps that no surprise has disturbed. A stretch may begin before it shows."""
        calm = np.ones(len(self.result), bool)
        for t in self.outliers:
            calm[t : t + 1 + after_outliers] = False
        for steps in self.stretches:
            calm[max(steps[0] - 3, 0) : steps[-1] + 1 + after_stretches] = False
        return calm

    def pervasive(self) -> Finding | None:
        """Too many, from too early on, to be accidents."""
        count = len(self.outliers) + sum(map(len, self.stretches))
        seen = int(observed_steps(self.result).sum())
        from_the_start = self.first < 15 and self.calm(0).mean() < 0.4 and count > 0.2 * seen >= 4
        scattered = len(self.stretches) >= 3 and count > 0.03 * seen
        if not (from_the_start or scattered or len(self.outliers) > max(5, 0.05 * seen)):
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
        return Finding(
            OUTLIER,
            t,
            f"{self._shock(t)} {sequel}",
            "Check that value and mark it missing, or give the observation noise heavier tails.",
        )

    def _lost_track(self) -> Finding:
        steps = self.stretches[0]
        t, last = int(steps[0]), int(steps[-1])
        sequel = f"{len(steps)} observations up to t = {last} are as far out"
        if last == t:
            sequel = "The observations that follow bear it out"
        if self.probe:
            sequel += f", in a second run with {self.probe.particles:,} particles"
        advice = (
            "The state moved further than the model allows. Give the transition heavier tails or "
            "more noise; a guided filter catches up sooner."
        )
        if t == 0:
            advice = "The state starts outside the initial distribution. Move or widen that."
        return Finding(LOST_TRACK, t, f"{self._shock(t)} {sequel}.", advice)

    def _shock(self, t: int) -> str:
        result, y = self.result, self.result.data.observations[t]
        which = "The observation" + ("" if np.isnan(y).all() else f" {observation_text(y)}")
        weights = f"the ESS is {result.ess[t]:.1f} of {result.n_particles[t]}"
        if self.probe:
            distance = f"{self.probe.distances[t]:.3g} standard deviations"
            return f"{which} is {distance} from its prediction ({weights})."
        return f"{which} is far from every particle ({weights})."


def _stretches(result: Result, extreme: np.ndarray) -> list[np.ndarray]:
    times = np.flatnonzero(extreme)
    observed_between = np.diff(observed_steps(result).cumsum()[times])
    return np.split(times, np.flatnonzero(observed_between > _QUIET) + 1) if len(times) else []
