"""The outcome of one check, and the rule by which one finding explains another.

The diagnosis of a run and the audit of a recorded filter both use these.

A check *stands* if it has failed and nothing explains it. Only a check that stands is reported, and
only such a check explains others. A check that is explained before its turn is not made at all.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from pfengine.diagnostics.finding import CheckResult, Finding


@dataclass(frozen=True)
class Outcome:
    """What one check measured, and its finding if it failed.

    The statistic is NaN if there was too little to measure. A check may also have side conditions,
    so a statistic beyond the threshold is necessary for a finding, but not sufficient.
    """

    statistic: float = math.nan
    threshold: float = math.nan
    finding: Finding | None = None
    not_tested: str = ""  # why the absence of a finding does not count as a pass
    remark: str = ""  # what the user should know, and is no fault
    flagged: bool = False  # fails a check that has no finding, and only serves to explain others
    at_step: int | None = None  # where the check failed, if that is not the finding's first step

    @classmethod
    def of_count(cls, count: int, finding: Finding | None) -> "Outcome":
        """Return an outcome with the number of faults `count` as statistic, and threshold 0.

        It counts as failed only if `finding` is given.
        """
        return cls(count, 0, finding)

    @property
    def failed(self) -> bool:
        return self.finding is not None or bool(self.flagged)

    @property
    def step(self) -> int | None:
        """The first time step at which the fault shows; None for a pass or an undated fault."""
        if self.at_step is not None:
            return self.at_step
        return self.finding.first_step if self.finding else None

    def summary(self, explained_by: str | None = None) -> CheckResult:
        """Return the outcome as an entry for `Diagnosis.checks`.

        `explained_by` names another check whose failure accounts for this one's.
        """
        statistic, threshold = float(self.statistic), float(self.threshold)
        return CheckResult(statistic, threshold, self.step, self.failed, explained_by)


NOT_APPLICABLE = Outcome()  # of a check that had too little to measure


@dataclass(frozen=True)
class Explanation:
    """A rule that the failure of a check named in `by` accounts for those named in `explains`.

    The failure must itself be unexplained. `reason` tells the user why the explained checks count
    as untested. With `together_with`, one of those checks must have an unexplained failure too.
    With `only_later`, failures at earlier steps than the explaining one stay unexplained.
    """

    by: tuple[str, ...]
    explains: tuple[str, ...]
    reason: str | None = None
    together_with: tuple[str, ...] = ()
    only_later: bool = False


class Outcomes:
    """Diagnostic checks' outcomes by name, with rules for which failure accounts for which."""

    def __init__(
        self, rules: Sequence[Explanation], outcomes: Mapping[str, Outcome] | None = None
    ) -> None:
        self.rules = rules
        self.outcomes = dict(outcomes or {})

    def summaries(self) -> dict[str, CheckResult]:
        """Return each check's statistic, threshold and result by name, for `Diagnosis.checks`.

        A failed check's entry also names any other check whose failure accounts for it.
        """
        summaries = {}
        for name, outcome in self.outcomes.items():
            explained = self.explanation(name) if outcome.failed else None
            summaries[name] = outcome.summary(explained[0] if explained else None)
        return summaries

    def stands(self, name: str) -> bool:
        """Return whether the named check failed, and no other check's failure accounts for it."""
        return name in self.outcomes and self.outcomes[name].failed and not self.explanation(name)

    def explanation(self, name: str) -> tuple[str, Explanation] | None:
        """Return the name of a failed check that would account for a failure of the check `name`.

        It comes paired with the rule that says so. Return None if no rule applies.
        """
        for rule in self.rules:
            if name not in rule.explains:
                continue
            cause = self.first_standing(rule.by)
            if cause is None:
                continue
            if rule.together_with and not self.first_standing(rule.together_with):
                continue
            if not rule.only_later or self._failed_no_earlier(name, cause):
                return cause, rule
        return None

    def first_standing(self, names: Iterable[str]) -> str | None:
        """Return the first of the named checks that has failed and is unexplained, or None."""
        return next(filter(self.stands, names), None)

    def _failed_no_earlier(self, name: str, other: str) -> bool:
        """Return whether check `name` failed at the same time step as check `other`, or later.

        The answer is False if either has no step of failure.
        """
        step = self.outcomes[name].step if name in self.outcomes else None
        other_step = self.outcomes[other].step
        return step is not None and other_step is not None and step >= other_step
