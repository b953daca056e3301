"""The findings of the diagnosis, the audit, the model check and the fits share code and message."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import pfengine as pf
from pfengine.diagnostics import CAUSES, Finding
from pfengine.findings import BaseFinding
from pfengine.fitting.result import FitFinding
from pfengine.usercode import ModelFinding, check_model
from pfengine.usercode.report import Code

MANUAL = (Path(__file__).parents[1] / "docs" / "findings.md").read_text()


@pytest.mark.parametrize(
    ("finding", "code", "fields"),
    [
        (Finding("lost track", 3, "Seen.", "Do."), "lost-track", {"cause", "first_step"}),
        (FitFinding("flat", ("rho",), "Flat."), "flat", {"kind", "names", "text"}),
        (ModelFinding("fixed-seed", "Same.", "rng", True, False), "fixed-seed", {"subject"}),
    ],
)
def test_a_finding_gives_its_code_message_and_fields_as_json(finding, code, fields):
    assert isinstance(finding, BaseFinding)
    printed = json.loads(json.dumps(finding.as_dict()))
    assert (printed["code"], printed["message"]) == (code, finding.message)
    assert fields < printed.keys()
    assert pickle.loads(pickle.dumps(finding)).code == code


def test_a_fit_finding_is_a_tuple_of_three():
    assert FitFinding("flat", ("rho",), "Flat.") == ("flat", ("rho",), "Flat.")


def test_the_manual_lists_the_code_of_every_cause():
    for cause in CAUSES:
        assert f"| `{Finding(cause, 0, '', '').code}` |" in MANUAL


def test_the_manual_lists_every_code_of_the_model_check():
    assert [code for code in Code if f"| `{code}` |" not in MANUAL] == []


class Walk(pf.Model):
    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return 0.5 * x + rng.normal(size=len(x))

    def log_likelihood(self, t, x, y):
        return -0.5 * (y - x) ** 2 - 0.5 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    ("code", "problem", "method", "body"),
    [
        ("shared-draw", True, "sample_transition", lambda _, t, x, rng: x + rng.normal()),
        ("not-integrable", True, "log_likelihood", lambda _, t, x, y: (y - x) ** 2 - 1),
        ("not-a-logarithm", True, "log_likelihood", lambda _, t, x, y: np.exp(-((y - x) ** 2))),
        ("omitted-constant", False, "log_likelihood", lambda _, t, x, y: -((y - x) ** 2)),
        ("density-mismatch", True, "log_initial", lambda _, x: -(x**2)),
        ("wrong-constant", True, "log_initial", lambda _, x: -0.5 * x**2),
        ("coupled-particles", True, "log_initial", lambda _, x: x - x.sum()),
        ("method-fails", True, "log_initial", lambda _, x: 1 / 0),
        ("misspelt-name", True, "log_transitoin", lambda _, t, previous, x: x),
    ],
)
def test_a_mistake_in_a_model_gets_its_code(code, problem, method, body):
    report = check_model(type("Faulty", (Walk,), {method: body})(), np.linspace(-1, 1, 5))
    assert [(it.code, it.problem) for it in report.findings] == [(code, problem)]
    assert json.loads(json.dumps(report.as_dict()))["findings"][0]["code"] == code
