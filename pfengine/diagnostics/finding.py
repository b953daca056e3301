"""The results of a diagnosis: findings, remedies, and the report that holds them."""

from dataclasses import asdict, dataclass, field
from typing import Any, Final

from pfengine.findings import BaseFinding

DEGENERACY: Final = "weight degeneracy"
IMPOVERISHMENT: Final = "impoverishment"
PATH_COLLAPSE: Final = "path collapse"
LOST_TRACK: Final = "lost track"
OUTLIER: Final = "outlier"
TOO_FEW: Final = "too few particles"
WRONG_MODEL: Final = "wrong model"
FILTER_BUG: Final = "filter bug"  # only of a recording
CAUSES: Final = (
    DEGENERACY,
    IMPOVERISHMENT,
    PATH_COLLAPSE,
    LOST_TRACK,
    OUTLIER,
    TOO_FEW,
    WRONG_MODEL,
)
# The topics that a diagnosis can test, as `tested` and `not_tested` name them.
WEIGHTS: Final = "the spread of the weights"
SURPRISES: Final = "outliers and jumps"
FIT: Final = "the model's fit to the data"
COUNT: Final = "the number of particles"
DIVERSITY: Final = "the diversity of the particles"
PATHS: Final = "the merging of paths"
CONSISTENCY: Final = "the model against itself"


@dataclass(frozen=True)
class Remedy:
    """A change of settings that was tried on the same model and data.

    Attributes
    ----------
    settings : dict
        Keywords of `pfengine.run`, such as {"particles": 5000}.
    effect : str
        What the change did, in a sentence.
    helps : bool
        Whether that is worth having.
    """

    settings: dict[str, Any] = field(hash=False)
    effect: str
    helps: bool


@dataclass(frozen=True)
class Finding(BaseFinding):
    """One thing that is wrong with a run. The texts are plain, and may hold a user's names.

    Attributes
    ----------
    code : str
        A stable identifier: the cause with hyphens, such as "too-few-particles".
    message : str
        The whole finding as text, which `str` gives too.
    cause : str
        Such as "outlier", "too few particles" or "wrong model".
    first_step : int
    evidence, advice : str
    remedy : Remedy or None
        The best of the changes of settings that were tried, if any could be.
    """

    cause: str  # one of CAUSES, or FILTER_BUG
    first_step: int
    evidence: str
    advice: str
    remedy: Remedy | None = None

    @property
    def paragraphs(self) -> list[str]:
        """The finding's texts: the evidence, the advice and, if a remedy was tried, its effect."""
        return [self.evidence, self.advice, *([self.remedy.effect] if self.remedy else [])]

    @property
    def code(self) -> str:
        return self.cause.replace(" ", "-")

    @property
    def message(self) -> str:
        return f"{self.cause.capitalize()}, from t = {self.first_step}. {' '.join(self.paragraphs)}"

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class CheckResult:
    """What one check of a diagnosis measured.

    Attributes
    ----------
    statistic, threshold : float
        Both are NaN if there was too little to measure.
    step : int or None
        The step at which the check failed, if it did and has one.
    failed : bool
    explained_by : str or None
        Another check that accounts for the failure, which is then not reported.
    """

    statistic: float
    threshold: float
    step: int | None
    failed: bool
    explained_by: str | None = None


class Diagnosis(list[Finding]):
    """The findings of `diagnose`, the likeliest cause first, and how far it could look.

    It is a list. An empty one clears only what is in `tested`.

    Attributes
    ----------
    steps : int
        How many steps were examined.
    tested : list of str
        What was tested, whether it passed or not.
    not_tested : dict of str to str
        What could not be tested, each with the reason.
    remarks : list of str
        What is worth knowing, and is no fault.
    checks : dict of str to CheckResult
        The statistic, threshold and step of each check that was made, by its name.

    Examples
    --------
    >>> import pfengine as pf
    >>> report = pf.diagnose(pf.run("linear-gaussian", pf.simulate("linear-gaussian", 60)))
    >>> len(report), report.not_tested
    (0, {'the merging of paths': 'the run kept no genealogy'})
    """

    def __init__(self, steps: int = 0) -> None:
        self.steps = steps
        self.tested: list[str] = []
        self.not_tested: dict[str, str] = {}
        self.remarks: list[str] = []
        self.checks: dict[str, CheckResult] = {}

    def note(self, test: str, why_not: str | None = None) -> bool:
        """List the topic `test` in `tested` or, if `why_not` gives a reason, in `not_tested`.

        Any earlier entry for the topic is replaced. Return whether it is listed as tested.
        """
        self.tested = [name for name in self.tested if name != test]
        self.not_tested.pop(test, None)
        if why_not:
            self.not_tested[test] = why_not
        else:
            self.tested.append(test)
        return not why_not

    @property
    def verdict(self) -> str:
        """The report's opening line: it introduces the findings, or says that there are none."""
        if not self.tested:
            return "Nothing could be tested."
        if not self.steps:
            return "The filter has taken no step, so little could be tested."
        if self:
            return f"In steps 0 to {self.steps - 1}, the likeliest cause first:"
        return f"The tests that could be made found no fault in steps 0 to {self.steps - 1}."

    @property
    def coverage(self) -> list[str]:
        """The report's closing lines: any remarks, what was tested, and what was not and why."""
        groups: dict[str, list[str]] = {}
        for test, reason in self.not_tested.items():
            groups.setdefault(reason, []).append(test)
        return [
            *self.remarks,
            *([f"Tested: {'; '.join(self.tested)}."] if self.tested else []),
            *(f"Not tested: {'; '.join(tests)} ({why})." for why, tests in groups.items()),
        ]

    def as_dict(self) -> dict[str, Any]:
        """Return the report as `pfengine diagnose --json` prints it."""
        return {
            "steps": self.steps,
            "findings": [finding.as_dict() for finding in self],
            "tested": self.tested,
            "not_tested": self.not_tested,
            "remarks": self.remarks,
            "checks": [{"name": name, **asdict(check)} for name, check in self.checks.items()],
        }

    def __str__(self) -> str:
        return "\n".join([self.verdict, *map(str, self), *self.coverage])

    __repr__ = __str__  # at a prompt, a bare [] would read as a clean bill of health
