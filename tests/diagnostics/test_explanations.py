"""The table of which check explains which, tested without running a filter."""

import json
from graphlib import TopologicalSorter

import pytest

import pfengine as pf
from pfengine.diagnostics import Finding
from pfengine.diagnostics.checks import CHECKS
from pfengine.diagnostics.explanations import EXPLANATIONS, Verdicts
from pfengine.diagnostics.finding import COUNT, FIT
from pfengine.diagnostics.outcome import Outcome

WITHOUT_FINDING = {
    "weights-hold-in-control",
    "surprising-start",
    "reference-collapsed-start",
    "unrepaired-surprise",
    "ambiguous-surprises",
    "unsettled-likelihood",
    "control-misfit",
    "second-control-misfit",
}


def verdicts_if(failing):
    """Make the checks that are due. Those in `failing` fail, at the step that it gives."""
    verdicts = Verdicts()
    for name in filter(verdicts.is_due, CHECKS):
        if name not in failing:
            verdicts.outcomes[name] = Outcome(0, 0)
        elif name in WITHOUT_FINDING:
            verdicts.outcomes[name] = Outcome(1, 0, flagged=True)
        else:
            verdicts.outcomes[name] = Outcome(1, 0, Finding(name, failing[name], "", ""))
    return verdicts


def test_the_tables_name_only_checks_and_have_no_cycle():
    order = TopologicalSorter()
    for rule in EXPLANATIONS:
        for name in rule.explains:
            order.add(name, *rule.by, *rule.together_with)
    assert set(order.static_order()) <= CHECKS.keys()
    names = list(CHECKS)
    for position, entry in enumerate(CHECKS.values()):
        assert set(entry.only_after) <= set(names[:position])


@pytest.mark.parametrize("name", sorted(CHECKS.keys() - WITHOUT_FINDING))
def test_every_finding_has_a_rank(name):
    verdicts = Verdicts({name: Outcome(1, 0, Finding(name, 0, "", ""))})
    assert [finding.cause for finding in verdicts.findings()] == [name]


MISFIT = {"prediction-errors": 3, "mean-error": 0, "overall-mean-error": 0}
CONTROL = {"unsettled-likelihood": 0, "control-misfit": 0}


@pytest.mark.parametrize(
    ("failing", "reported"),
    [
        ({"jump": 5, "outlier": 9, "mean-error": 0}, ["jump", "outlier", "mean-error"]),
        ({"collapsing-weights": 0, "outlier": 9}, ["collapsing-weights"]),
        ({"collapsing-weights": 0, "weights-hold-in-control": 0, "outlier": 9}, ["outlier"]),
        (MISFIT, ["prediction-errors"]),
        (MISFIT | CONTROL, ["overall-mean-error"]),
        ({"prediction-errors": 3} | CONTROL, ["prediction-errors"]),
        ({"many-outliers": 3, "outlier": 3}, ["many-outliers"]),
    ],
)
def test_an_explained_failure_is_not_reported(failing, reported):
    assert [finding.cause for finding in verdicts_if(failing).findings()] == reported


def test_a_topic_whose_checks_are_all_explained_is_untested():
    misfit, cleared = verdicts_if(MISFIT), verdicts_if(MISFIT | CONTROL)
    assert misfit.why_untested(COUNT) and not misfit.why_untested(FIT)
    assert cleared.why_untested(FIT) and not cleared.why_untested(COUNT)


def test_a_report_gives_the_numbers_of_its_checks():
    data = pf.simulate("linear-gaussian", 60)
    report = pf.diagnose(pf.run("linear-gaussian", data, particles=10), try_advice=False)
    error, fit = report.checks["mean-error"], report.checks["prediction-errors"]
    assert error.failed and error.statistic > error.threshold
    assert error.step == report[0].first_step
    assert not fit.failed and fit.statistic > fit.threshold and fit.step is None
    printed = json.loads(json.dumps(report.as_dict()))["checks"]
    assert [check["name"] for check in printed] == list(report.checks)
