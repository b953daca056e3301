"""The outcome of one check, and the rule by which one finding explains another.

The diagnosis of a run and the audit of a recorded filter both use these.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from pfengine.diagnostics.finding import Finding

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

    @property
    def failed(self) -> bool:
        return self.finding is not None

    @property
    def step(self) -> int | None:
        """The first step at which the fault shows, or None if the check passed."""
        return self.finding.first_step if self.finding else None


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
