"""The tabs at the width of a phone and of a laptop, in Chromium."""

import pytest
from playwright.sync_api import expect

LINEAR = "model=linear-gaussian&steps=10&particles=50"


@pytest.mark.parametrize(
    ("query", "charts"),
    [("tab=data", 1), ("tab=smoothing", 3), ("tab=fit&fit_estimate=rho,obs_var&fit_start=now", 6)],
)
def test_charts_take_a_phones_width_and_go_beside_the_controls_on_a_laptop(
    server, new_visitor, query, charts
):
    visitor = new_visitor(size=(390, 800))
    visitor.page.goto(f"{server.url}?{LINEAR}&{query}")
    figures = visitor.page.locator(".bk-Figure:not(.plot *)").locator("visible=true")
    expect(figures).to_have_count(charts)
    visitor.settle()
    for figure in figures.all():
        box = figure.bounding_box()
        assert box["width"] > 300 and box["x"] + box["width"] <= 390
    for entry in figures.locator(".bk-item").all():  # of the legends
        box = entry.bounding_box()
        assert box["x"] + box["width"] <= 390

    visitor.page.set_viewport_size({"width": 1440, "height": 900})
    visitor.settle()
    first, last = figures.first.bounding_box(), figures.last.bounding_box()
    assert first["x"] > 500 and first["y"] < 300
    assert last["x"] + last["width"] > 1380
