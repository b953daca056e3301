"""The Data and Export tabs, in Chromium."""

import csv
import gzip
import re
import runpy
from io import BytesIO

import numpy as np
import pytest
from playwright.sync_api import expect

import pfengine
from pfengine.files import save_run
from tests.support.browser import VIEWS
from tests.support.tabs import chart_lines, download, shown, table, upload, wait_for_models

MARKUP = "<img src=x onerror=alert(1)>$$a$$"
PRICES = (1200 * np.exp(np.random.default_rng(1).normal(0, 0.3, 12).cumsum())).round(2)


def messy_prices():
    """Newest first, with a title, decimal commas, thousands separators and blank last rows."""
    european = str.maketrans(",.", ".,")
    rows = [
        f"{day:02}/03/2024;{f'{price:,.2f}'.translate(european)}"
        for day, price in enumerate(PRICES, 1)
    ]
    return "\r\n".join(["Börse", "", "Datum;Schluß", *rows[::-1], ";", ""]).encode("utf-16")


def test_dates_can_be_read_with_the_year_first(server, visitor):
    visitor.open(server, "particles=200&tab=data")
    expect(shown(visitor, "In use:")).to_be_visible()
    rows = [f"21/04/{day:02},{day * day % 7}.5" for day in range(1, 13)]
    upload(visitor, "logger.csv", "\n".join(["date,y", *rows]).encode())
    expect(shown(visitor, "“Date order: year first”")).to_be_visible()
    visitor.choose("Date order", "year first")
    expect(shown(visitor, "“Date order: year first”")).to_be_hidden()
    visitor.press("Use this data")
    expect(visitor.clock).to_contain_text("2021-04-")


def test_a_messy_file_gives_the_clean_result(server, visitor):
    visitor.open(server, "particles=200&tab=data")
    expect(shown(visitor, "In use:")).to_be_visible()
    upload(visitor, "kurse.csv", messy_prices())
    expect(shown(visitor, "“Date order: day first”")).to_be_visible()
    expect(visitor.button("Use this data")).to_be_disabled()
    visitor.choose("Date order", "day first")
    expect(shown(visitor, "the rows were reversed")).to_be_visible()
    visitor.field("Take log returns").check()
    visitor.field("Subtract the mean").check()
    expect(shown(visitor, "Subtracted the mean")).to_be_visible()
    returns = np.diff(np.log(PRICES))
    returns -= returns.mean()
    np.testing.assert_allclose(chart_lines(visitor)["Schluß"], returns)
    visitor.press("Use this data")
    expect(visitor.clock).to_contain_text("2024-03-")
    visitor.go_to(10)
    clean = pfengine.run("stochastic-volatility", returns, particles=200)
    assert f"log-likelihood = {clean.log_likelihood:.2f}" in visitor.figures


def test_folded_options_get_past_a_refusal_and_give_inputs_and_true_states(server, visitor):
    visitor.open(server, "particles=200&model=local-level&tab=data")
    steps = [(0, 1, 1.5), (1, "x", 2.5), (3, 4, ""), (4, 2, 3.5)]
    rows = "".join(f"{site},{t},{y},{t % 3},{x}\n" for site in "AB" for t, y, x in steps)
    upload(visitor, "log.csv.gz", gzip.compress(f"site,t,y,push,{MARKUP}\n{rows}".encode()))
    expect(shown(visitor, "“Missing marks: x”")).to_be_visible()
    visitor.type("Missing marks", "x")
    expect(shown(visitor, "“Row filter: site=A”")).to_be_visible()
    visitor.type("Row filter", "site=B")
    visitor.choose("Input", "push")
    visitor.choose("True state", MARKUP)
    expect(shown(visitor, "Observing 'y', with times from 't'.")).to_be_visible()
    expect(visitor.field("push")).not_to_be_checked()
    expect(visitor.field("Input 2")).to_have_value("")
    visitor.press("▾ More options")
    expect(visitor.field("Row filter")).to_have_count(0)
    visitor.press("Use this data")
    visitor.go_to(3)
    clean = pfengine.run("local-level", [1, None, 4, 2], particles=200)
    assert f"log-likelihood = {clean.log_likelihood:.2f}" in visitor.figures
    visitor.show_tab("Export")
    for words in (
        "input_names=('push',)",
        "truth=[[1.5], [2.5], [nan], [3.5]]",
        "times=[0, 1, 3, 4]",
    ):
        expect(visitor.page.locator("pre")).to_contain_text(words)
    expect(visitor.page.locator("img")).to_have_count(0)


def test_a_warning_unfolds_the_options_and_the_week_calendar_can_be_chosen(server, visitor):
    visitor.open(server, "particles=200&model=local-level&tab=data")
    rows = "".join(f"{202401 + k},{'AB'[k // 4]},{k * k % 7}\n" for k in range(8))
    upload(visitor, "weeks.csv", f"week,station,y\n{rows}".encode())
    expect(shown(visitor, "“Row filter: station=A”")).to_be_visible()
    visitor.choose("Week calendar", "mmwr")
    visitor.type("Row filter", "station=B")
    expect(shown(visitor, "kept 4 of 8 rows")).to_be_visible()
    visitor.press("Use this data")
    visitor.go_to(1)
    expect(visitor.clock).to_contain_text("2024-02-04")


def test_bad_uploads_leave_the_page_working_and_markup_stays_text(server, visitor, tmp_path):
    page, whole = visitor.open(server, "steps=30&tab=data").page, BytesIO()
    save_run(pfengine.run("growth", [1.0, 2.0], particles=10), whole)
    for name, content in {
        "noise.csv": np.random.default_rng(0).bytes(1_500_000),  # more than one piece
        "cut.xlsx": whole.getvalue()[:200],
        "cut.npz": whole.getvalue()[:-100],
        "empty.csv": b"",
    }.items():
        upload(visitor, name, content)
        expect(page.get_by_text(re.compile(rf"^{name}(:| is empty)"))).to_be_visible()
    with (large := tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(40 * 2**20)  # twice what the socket takes
    page.get_by_label("File", exact=True).set_input_files(large)
    expect(
        shown(visitor, "large.csv is 40.0 MB, over this server's limit of 10 MB")
    ).to_be_visible()

    rows = "".join(f"{k % 3}.5,{k % 5}.5,<i>{k}</i>\n" for k in range(30))
    upload(visitor, f"{MARKUP}.csv", f"{MARKUP},=b,words\n{rows}".encode())
    assert table(visitor, MARKUP)["2.5"] == ["0.5", "<i>5</i>"]
    visitor.field("=b").uncheck()
    visitor.field(MARKUP).uncheck()
    expect(shown(visitor, "Choose at least one column")).to_be_visible()
    visitor.field("=b").check()
    visitor.field(MARKUP).check()
    wait_for_models(visitor, "it.type === 'LegendItem'", 2)
    visitor.press("Use this data")
    expect(page.locator("aside").get_by_text("linear-gaussian with dim = 2")).to_be_visible()
    visitor.go_to(29)
    visitor.show_tab("Export")
    expect(page.locator("pre")).to_contain_text(MARKUP)
    expect(page.locator("img, mjx-container")).to_have_count(0)

    page.goto(download(visitor, "Download report", tmp_path).as_uri())
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    expect(page.locator("dl").first).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)


def test_every_export_gives_the_run_again(server, visitor, tmp_path):
    query = "model=growth&filter=auxiliary&particles=150&steps=40&seed=7&gap_at=5&gap_length=2"
    visitor.open(server, query).show_tab("Export")
    expect(shown(visitor, "The files hold the steps so far")).to_be_visible()
    visitor.press("Finish the run")
    expect(shown(visitor, "The files hold the whole run")).to_be_visible()
    script, steps, recording, report = (
        download(visitor, f"Download {kind}", tmp_path)
        for kind in ("script", "CSV", ".npz", "report")
    )
    again = runpy.run_path(str(script))["result"]
    rows = csv.DictReader(steps.read_text().splitlines())
    written = [float(row["log_likelihood"]) for row in rows]
    np.testing.assert_array_equal(written, again.cumulative_log_likelihood)
    likelihood = f"log-likelihood = {again.log_likelihood:.2f}"
    visitor.show_tab("Live")
    visitor.wait_for_figures(likelihood)

    visitor.choose("Model", "local-level")
    visitor.show_tab("Data")
    upload(visitor, recording.name, recording.read_bytes())
    expect(visitor.field("Data")).to_have_value("recorded")
    visitor.go_to(39)
    visitor.wait_for_figures(likelihood)
    visitor.show_tab("Smoothing")
    expect(shown(visitor, "A recorded run does not hold its model")).to_be_visible()

    page = visitor.page
    page.goto(report.as_uri())
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    expect(page.locator(".readout")).to_contain_text(likelihood)
    expect(page.locator(".card h2")).to_have_text(list(VIEWS))
    assert chart_lines(visitor)["filter mean"] == pytest.approx(again.mean[:, 0])
    for title in VIEWS:
        card = visitor.view(title)
        expect(card.locator(".legend span").first).to_be_visible()
        assert card.locator(".plot > canvas").first.bounding_box()["height"] > 60
