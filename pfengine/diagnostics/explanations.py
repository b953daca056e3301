"""Which failed check explains which, and the order in which the remaining findings are reported."""

from collections.abc import Mapping

from pfengine.diagnostics.checks import (
    ACCIDENTS,
    BAD_PREDICTIONS,
    CHECKS,
    CONTROL_MISFITS,
    MISFITS,
    PERVASIVE,
    TOO_FEW_PARTICLES,
)
from pfengine.diagnostics.finding import Finding
from pfengine.diagnostics.outcome import Explanation, Outcome, Outcomes

REFERENCE_LOST = "the filter loses the state even with more particles"
_WEIGHTS_COLLAPSE = "the weights collapse, which hides the rest"


def _checks_from(name: str) -> tuple[str, ...]:
    """Return the name of this check and of every check that is made after it."""
    names = tuple(CHECKS)
    return names[names.index(name) :]


# The checks that blame the filter for what happens in a run whose model fits.
_FILTER_ERRORS = ("reference-lost-at-surprise", *TOO_FEW_PARTICLES, "strayed")

# Where several rules apply, the first one gives the reason.
EXPLANATIONS = (
    # Without usable weights and a usable reference run, nothing else can be tested.
    Explanation(("collapsing-weights",), _checks_from("reference-stopped"), _WEIGHTS_COLLAPSE),
    Explanation(
        ("reference-lost-before-stopping",),
        ("reference-stopped", *_checks_from("collapsed-start")),
        REFERENCE_LOST,
    ),
    Explanation(("reference-stopped",), _checks_from("collapsed-start"), "the second run stopped"),
    Explanation(
        ("reference-collapsed-start",),
        _checks_from("early-surprises"),
        "the weights collapse at the start, which hides the rest",
    ),
    # Weights also collapse because of the data, and then the filter is not to blame.
    Explanation(("weights-hold-in-control",), ("collapsing-weights",)),
    Explanation(("unresampled-weights",), ("collapsing-weights",)),
    Explanation(("surprising-start",), ("collapsed-start",)),
    # A filter that fails on data simulated from the model makes a right model look wrong.
    Explanation(
        ("reference-lost-on-any-data",),
        (*MISFITS, "unsettled-likelihood", *CONTROL_MISFITS, *_FILTER_ERRORS),
        REFERENCE_LOST,
    ),
    Explanation(("reference-lost-on-any-data",), ACCIDENTS, REFERENCE_LOST, only_later=True),
    Explanation(("ambiguous-surprises",), ACCIDENTS, REFERENCE_LOST),
    Explanation(
        CONTROL_MISFITS,
        MISFITS,
        "the second run fails even on data simulated from the model",
        together_with=(
            "collapsed-start",
            "overall-impoverishment",
            "overall-mean-error",
            "overall-track",
        ),
    ),
    Explanation(CONTROL_MISFITS, ("single-jump", *ACCIDENTS, *_FILTER_ERRORS)),
    Explanation(("control-misfit",), ("second-control-misfit",)),
    # One jump makes a noisier model win, and leaves the reference run inaccurate too.
    Explanation(("single-jump",), ("perturbed-model",)),
    Explanation(("single-jump",), _FILTER_ERRORS, "the second run missed a jump of the state"),
    # A wrong model makes a sound filter look bad, and clean data look faulty.
    Explanation(MISFITS, _FILTER_ERRORS, "it takes a model that fits"),
    Explanation(BAD_PREDICTIONS, ("impoverishment", "perturbed-model")),
    Explanation(PERVASIVE, ACCIDENTS),
    # A run that never resamples is inaccurate in every way.
    Explanation(
        ("unresampled-weights",),
        ("impoverishment", "perturbed-model", *_FILTER_ERRORS),
        _WEIGHTS_COLLAPSE,
    ),
    # A model with more noise beats any filter that has lost the state.
    Explanation(("impoverishment", "unrepaired-surprise"), ("perturbed-model",)),
)

# The order of the report, likeliest cause first. Within a row the earliest finding comes first.
_RANKS = (
    ("unresampled-weights",),
    ("collapsing-weights", "reference-stopped", "reference-lost-before-stopping"),
    *((name,) for name in MISFITS),
    ("collapsed-start",),
    ("impoverishment",),
    ("single-jump", *ACCIDENTS, "reference-lost-at-surprise"),
    ("overall-impoverishment",),
    ("reference-lost-on-any-data",),
    *((name,) for name in ("overall-mean-error", "overall-track", *TOO_FEW_PARTICLES, "strayed")),
)


class Verdicts(Outcomes):
    """The outcomes of a run's diagnostic checks so far, and which failures account for others.

    It decides from the rules in `EXPLANATIONS` which checks to make next, and which findings to
    report.
    """

    def __init__(self, outcomes: Mapping[str, Outcome] | None = None) -> None:
        super().__init__(EXPLANATIONS, outcomes)

    def is_due(self, name: str) -> bool:
        """Return whether the named check should be made, given the outcomes so far.

        It is skipped if an earlier failure would explain it, or if it has `only_after` checks and
        none of them has an unexplained failure.
        """
        only_after = CHECKS[name].only_after
        if only_after and not self.first_standing(only_after):
            return False
        return not self.explanation(name)

    def why_untested(self, topic: str) -> str | None:
        """Return why a topic of the report, such as the model's fit, was left untested.

        The reason comes from a failure that explains the topic's checks. Return None if one of
        those checks was made and is not so explained, or if no reason is known.
        """
        reasons = []
        for name in (name for name, entry in CHECKS.items() if entry.topic == topic):
            if explained := self.explanation(name):
                reasons.append(explained[1].reason)
            elif name in self.outcomes:
                return None
        return next(filter(None, reasons), None)

    def findings(self, small_n: bool = False) -> list[Finding]:
        """Return the findings of failed checks that no other explains, the likeliest cause first.

        With `small_n`, the run has very few particles, and that cause is ranked above
        impoverishment.
        """
        ranks = list(_RANKS)
        if small_n and self.stands("impoverishment"):
            ranks.insert(ranks.index(("impoverishment",)), TOO_FEW_PARTICLES[:1])
            ranks.insert(ranks.index(("impoverishment",)), TOO_FEW_PARTICLES[1:])
        ranked: list[Finding] = []
        for names in dict.fromkeys(ranks):
            found = (self.outcomes[name].finding for name in names if self.stands(name))
            ranked += sorted(filter(None, found), key=lambda finding: finding.first_step)
        return ranked
