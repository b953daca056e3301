"""The outcome of a model check: its findings, and what passed or was skipped."""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

from pfengine.errors import FilterError
from pfengine.findings import BaseFinding
from pfengine.usercode.angles import Periodic


class Code(StrEnum):
    """The stable identifiers of the model check's findings. docs/findings.md describes each."""

    METHOD_FAILS = "method-fails"
    NOT_A_NUMBER = "not-a-number"
    NOT_DISCRETE = "not-discrete"
    TRUNCATED_STATE = "truncated-state"
    COUPLED_PARTICLES = "coupled-particles"
    SHARED_DRAW = "shared-draw"
    FIXED_SEED = "fixed-seed"
    OTHER_GENERATOR = "other-generator"
    DENSITY_MISMATCH = "density-mismatch"
    CDF_MISMATCH = "cdf-mismatch"
    WRONG_CONSTANT = "wrong-constant"
    NOT_A_LOGARITHM = "not-a-logarithm"
    NOT_INTEGRABLE = "not-integrable"
    OMITTED_STATE_TERM = "omitted-state-term"
    OMITTED_OBSERVATION_TERM = "omitted-observation-term"
    OMITTED_CONSTANT = "omitted-constant"
    UNDECLARED_ANGLE = "undeclared-angle"
    UNDECLARED_PERIOD = "undeclared-period"
    MISSPELT_NAME = "misspelt-name"
    INCOMPLETE_PROPOSAL = "incomplete-proposal"


class ModelFault(FilterError):
    """Raised by a check that has found a mistake in the model. `code` identifies the mistake."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Untestable(Exception):
    """Raised by a check that cannot be made on this model. The message says why."""


@dataclass(frozen=True)
class ModelFinding(BaseFinding):
    """One mistake or omission in a model.

    Attributes
    ----------
    code : str
        A stable identifier, such as "shared-draw".
    message : str
    subject : str
        What was examined, which is the finding's key in `problems` or `harmless`.
    problem : bool
        Whether it makes `pfengine check` fail.
    harmless : bool
        Whether the filter's estimates of the state are right in spite of it.
    """

    code: str
    message: str
    subject: str
    problem: bool
    harmless: bool


@dataclass
class Report:
    """What `check_model` found. Each dictionary's keys name what was examined.

    Attributes
    ----------
    findings : list of ModelFinding
        The problems and then the other omissions, each with a `code` and a `message`.
    problems, skipped : dict of str to str
        The message of each problem, and the reason for each check that could not be made.
    passed : list of str
    harmless : dict of str to str
        Faults and omissions that leave the filter's estimates right. One that still breaks a
        promise of the model is in `problems` too.
    periodic : dict of str to Periodic
        The components that wrap round and are not declared as angles.
    codes : dict of str to str
        The code of each entry of `problems` and `harmless`.
    """

    problems: dict[str, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    passed: list[str] = field(default_factory=list)
    harmless: dict[str, str] = field(default_factory=dict)
    periodic: dict[str, Periodic] = field(default_factory=dict)
    codes: dict[str, str] = field(default_factory=dict)

    @property
    def findings(self) -> list[ModelFinding]:
        return [
            ModelFinding(
                self.codes[subject],
                self.problems.get(subject) or self.harmless[subject],
                subject,
                problem=subject in self.problems,
                harmless=subject in self.harmless,
            )
            for subject in self.problems | self.harmless
        ]

    def add_problem(self, subject: str, code: str, message: str) -> None:
        """Record a problem for the check named `subject`, unless that check has one already.

        `code` is the problem's stable identifier, and `message` describes it to the user.
        """
        if subject not in self.problems:
            self.problems[subject] = message
            self.codes[subject] = str(code)

    def add_harmless(self, subject: str, code: str, message: str) -> None:
        """Record, for the check named `subject`, a fault that leaves the estimates right.

        `code` is stored as its identifier, unless that check already has a problem with its own
        code.
        """
        self.harmless[subject] = message
        if subject not in self.problems:
            self.codes[subject] = str(code)

    def settle(self) -> None:
        """Remove duplicate entries, so that each check is listed once as failed, passed or skipped.

        A check may have run several times. A problem overrides a pass, and either overrides a skip.
        """
        self.passed = [name for name in self.passed if name not in self.problems]
        judged = {*self.problems, *self.passed}
        self.skipped = {name: why for name, why in self.skipped.items() if name not in judged}

    def as_dict(self) -> dict[str, Any]:
        """Return the report as `pfengine check --json` prints it."""
        fields = asdict(self)
        del fields["codes"]
        return fields | {"findings": [finding.as_dict() for finding in self.findings]}
