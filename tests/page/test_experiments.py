from pathlib import Path

from playwright.sync_api import expect

from pfengine.experiments.runner import run_experiment
from tests.support.browser import PANEL_SERVE, serving
from tests.support.experiments import small

PLOTS = "() => [...Bokeh.documents[0].all_models].filter((it) => it.title?.text).length"


def open_tab(visitor, server):
    visitor.page.goto(f"{server.url}?tab=experiments")
    expect(visitor.button("Run")).to_be_visible()
    return visitor


def test_one_visitor_gets_a_result_while_another_runs_a_long_one(new_visitor, server):
    busy, other = open_tab(new_visitor(), server), open_tab(new_visitor(), server)
    busy.choose("Experiment", "convergence")
    busy.choose("Size", "full")
    busy.press("Run")
    expect(busy.button("Cancel")).to_be_visible()
    other.choose("Experiment", "resampling")
    other.type("Experiment seed", 4)
    other.press("Run")
    expect(other.page.get_by_text("resampling (quick size, seed 4)")).to_be_visible()
    busy.press("Cancel")
    expect(busy.page.get_by_text("Cancelled.")).to_be_visible()
    expect(busy.button("Run")).to_be_enabled()
    report = run_experiment(small("resampling"), 4)
    expect(other.page.locator(".verdict")).to_have_text([it.verdict for it in report.conclusions])
    assert other.page.evaluate(PLOTS) == len(report.charts)
    with other.page.expect_download() as download:
        other.press("Download CSV")
    assert Path(download.value.path()).read_text() == report.csv()


def test_a_bad_seed_and_the_hosts_limits_are_explained(visitor):
    with serving(PANEL_SERVE, "--args", "--max-particles", 500) as server:
        open_tab(visitor, server).press("Run")
        expect(visitor.page.get_by_text("over this server's limit of 500")).to_be_visible()
        visitor.type("Experiment seed", "<b>")
        visitor.press("Run")
        expect(visitor.page.get_by_text("must be a finite number, not '<b>'")).to_be_visible()
        visitor.page.goto("about:blank")


def test_the_html_file_draws_offline(visitor, command, tmp_path):
    path = tmp_path / "report.html"
    assert command("experiment", "resampling", "--quick", "--workers", 1, "--html", path)[0] == 0
    visitor.page.goto(path.as_uri())
    expect(visitor.page.locator(".bk-Figure")).to_have_count(3)
    expect(visitor.page.locator(".verdict")).to_have_count(4)
