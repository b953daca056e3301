"""The findings of the diagnosis, the audit, the model check and the fits share code and message."""

import json
import pickle
from pathlib import Path

import pytest

from pfengine.diagnostics import CAUSES, Finding
from pfengine.findings import BaseFinding
from pfengine.fitting.result import FitFinding

MANUAL = (Path(__file__).parents[1] / "docs" / "findings.md").read_text()


@pytest.mark.parametrize(
    ("finding", "code", "fields"),
    [
        (Finding("lost track", 3, "Seen.", "Do."), "lost-track", {"cause", "first_step"}),
        (FitFinding("flat", ("rho",), "Flat."), "flat", {"kind", "names", "text"}),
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
