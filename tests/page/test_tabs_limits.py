"""The tabs' own checks and suggestions, which need no browser."""

from base64 import b64encode

import pytest

import pfengine
from pfdash.server.limits import MEGABYTE, Limits
from pfdash.state.filter_run import run_options
from pfdash.state.settings import Settings
from pfdash.tabs.candidates import Candidate, checked_models, suggest
from pfdash.tabs.data import Request, read
from pfdash.tabs.transfer import Upload
from pfengine.models import MODELS


def models_of(candidates, settings, **limits):
    data = pfengine.simulate(settings["model"], 3)
    return checked_models(candidates, settings, data, run_options(settings), Limits(**limits))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_opens_with_candidates_that_differ(name):
    settings = Settings().changed({"model": name})
    models = models_of(suggest(settings, 1), settings)
    assert len({repr(model) for model in models.values()}) >= 3


def test_the_true_values_are_suggested_and_the_sidebar_fills_in_the_rest():
    settings = Settings().changed({"model": "cauchy", "obs_scale": 3, "true.rho": 0.2})
    truth = models_of(suggest(settings, 1), settings)["rho=0.2"]
    assert (truth.rho, truth.obs_scale) == (0.2, 3)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (Candidate("lorenz63"), "dimension is 3, over this server's limit of 2"),
        (Candidate("tracking"), "observes 2"),
        (Candidate("cauchy"), "same as an earlier one"),
        (Candidate("cauchy", "rho=0,5"), "decimal point"),
        (Candidate("cauchy", "rho=1 rho=2"), "each parameter once"),
    ],
)
def test_a_bad_candidate_is_named(second, words):
    with pytest.raises(pfengine.InputError, match=f"Candidate 2: .*{words}"):
        models_of([Candidate("cauchy"), second], Settings({"model": "cauchy"}), max_dimension=2)


@pytest.mark.parametrize(
    ("limits", "words"),
    [({"max_steps": 2}, "steps is 3"), ({"max_dimension": 1}, "dimension is 2")],
)
def test_a_table_keeps_to_the_limits_and_can_still_be_previewed(limits, words):
    content = b"a,b\n1.5,2\n0.5,9\n4,1\n"
    reading = read(
        Request("a.csv", content, {}, {}, [], None, "none", False), None, Limits(**limits)
    )
    assert words in reading.problem
    assert (reading.data, reading.table.names) == (None, ("a", "b"))


@pytest.mark.parametrize(
    ("size", "pieces", "outcome"),
    [
        (5, [b"abc", b"de"], b"abcde"),
        (5, [b"abc", b"def"], "could not be read to its end"),  # it grew after it was chosen
        (5, [b"abc", b""], "could not be read to its end"),
        (MEGABYTE + 1, [b"a" * (MEGABYTE + 1)], "limit of 1 MB"),
    ],
)
def test_the_server_counts_an_upload_itself(size, pieces, outcome):
    said = []
    upload = Upload(Limits(max_upload_mb=1), lambda _, content: said.append(content), said.append)
    upload.receive({"number": 1, "name": "a.csv", "size": size})
    for piece in pieces:
        upload.receive({"number": 1, "piece": b64encode(piece).decode()})
    assert len(said) == 1
    assert outcome in said[0]
