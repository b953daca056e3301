"""The manual's page on the compiler's internals shows what its examples print."""

from docs import outputs


def test_the_printed_graphs_and_programs_are_current():
    page = outputs.PAGE.read_text(encoding="utf-8")
    assert page == outputs.with_outputs(page), "run python -m docs.outputs"
