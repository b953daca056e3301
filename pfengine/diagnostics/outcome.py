"""The outcome of one check, and the rule by which one finding explains another.

The diagnosis of a run and the audit of a recorded filter both use these.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from pfengine.diagnostics.finding import CheckResult, Finding

# Maps a kind of fault to the names of the checks that such a fault would make fail too.
Explains = Mapping[str, Collection[str]]


@dataclass(frozen=True)
class Outcome:
    """What one check measured, and its finding if it failed.

    The statistic is NaN if there was too little to measure. A check may also have side conditions,
    so a statistic beyond the threshold is necessary for a finding, but not sufficient.
    """

    statistic: float = math.nan
    threshold: float = math.nan
    finding: Finding | None = None
    check: str = ""  # the check's name
    not_tested: str = ""  # why the absence of a finding does not count as a pass
    remark: str = ""  # what the user should know, and is no fault
    flagged: bool = False  # fails a check that has no finding, and only serves to explain others
    at_step: int | None = None  # where the check failed, if that is not the finding's first step

    @classmethod
    def of_count(cls, count: int, finding: Finding | None) -> "Outcome":
        """Return the outcome of a check that counts events, and allows none."""
        return cls(count, 0, finding)

    @property
    def failed(self) -> bool:
        return self.finding is not None or bool(self.flagged)

    @property
    def step(self) -> int | None:
        """The first step at which the fault shows, or None if the check passed."""
        if self.at_step is not None:
            return self.at_step
        return self.finding.first_step if self.finding else None

    def summary(self, explained_by: str | None = None) -> CheckResult:
        """Return the outcome as a `Diagnosis` lists it in `checks`."""
        statistic, threshold = float(self.statistic), float(self.threshold)
        return CheckResult(statistic, threshold, self.step, self.failed, explained_by)


NOT_APPLICABLE = Outcome()  # of a check that had too little to measure


def is_explained(
    check: str,
    outcomes: Iterable[Outcome],
    explains: Explains,
    kind_of: Callable[[Outcome], str] = attrgetter("check"),
) -> bool:
    """Return whether one of the failed `outcomes` would explain a failure of the named check.

    `kind_of` gives a failed outcome's key in `explains`. By default, that is its check's name.
    """
    failed = (outcome for outcome in outcomes if outcome.failed)
    return any(check in explains.get(kind_of(outcome), ()) for outcome in failed)
