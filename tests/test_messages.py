"""Warnings and refusals carry their short forms, so that nothing has to cut up their text."""

import pickle

import pfengine as pf
from pfengine.errors import Message, short_form
from pfengine.simulation import with_outlier


def test_a_message_is_its_whole_text_and_keeps_its_short_form_when_pickled():
    message = pickle.loads(pickle.dumps(Message("whole", short="part")))
    assert (message, short_form(message)) == ("whole", "part")
    assert short_form("plain: text.") == "plain: text."


def test_a_runs_warnings_have_short_forms():
    data = with_outlier(pf.simulate("linear-gaussian", 20), 10, 60)
    result = pf.Run("linear-gaussian", data, filter="regularised", particles=200).finish(warn=False)
    bias, outlier, *_ = result.warnings
    assert len(short_form(bias)) < len(bias) / 2
    assert len(short_form(outlier)) < len(outlier) / 2 and "10" in short_form(outlier)
