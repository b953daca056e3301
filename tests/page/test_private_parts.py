"""An upgrade of Bokeh or Panel that takes away a private part fails here, and names the part."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
from bokeh.document import Document
from panel.custom import JSComponent
from panel.io.state import set_curdoc, state
from playwright.sync_api import expect

from pfdash.bokeh_private import send_without_delay
from pfdash.tabs.transfer import Download
from pfdash.ui.panel_private import PARTS
from pfdash.ui.static_files import linked_script
from tests.support.browser import PATIENCE, ROOT

QUICK = "model=linear-gaussian&steps=5"
# Ticks that are Bokeh's choice, through the code of `USUAL_TICKS`.
TICKS = "({ink: {plot}}) => plot.left[0].ticker.get_ticks(0, 10, plot.y_range, 0).major"


def wait_for(visitor, selector):
    """Or for an error in the page, whose words then say more than a time-out would."""
    deadline = time.monotonic() + PATIENCE
    while not visitor.faults and not visitor.page.locator(selector).count():
        assert time.monotonic() < deadline, f"{selector} never came"
        visitor.page.wait_for_timeout(100)


def test_this_bokeh_and_this_panel_have_every_part(server, visitor):
    assert [name for name in PARTS if not hasattr(JSComponent, name)] == []
    visitor.page.goto(f"{server.url}?{QUICK}")
    wait_for(visitor, ".figures span")
    assert visitor.faults == []
    visitor.unfold("Equations and parameters")
    wait_for(visitor, ".equations > *")
    assert visitor.faults == []
    expect(visitor.page.locator(".equations code"), "Bokeh's bundled MathJax").to_have_count(0)
    assert 10 in visitor.page.locator("[data-plot=state]").evaluate(TICKS), "Ticker.get_ticks"
    assert not re.findall("pfdash needs.*", server.log())


def test_a_part_that_the_browser_lacks_is_named(server, visitor):
    def upgraded(route):
        route.fulfill(
            body=route.fetch().text().replace("notify_finished", "tell_finished"),
            content_type="text/javascript",
        )

    visitor.page.route(re.compile(r"/(bokeh|panel)[\w-]*\.min\.js"), upgraded)
    visitor.page.goto(f"{server.url}?{QUICK}")
    wait_for(visitor, ".figures span")
    assert "needs LayoutDOMView.notify_finished, which this Bokeh lacks" in visitor.faults[0]
    visitor.page.goto("about:blank")
    visitor.faults.clear()


def test_a_part_that_the_server_lacks_is_named(caplog):
    send_without_delay(SimpleNamespace(session_context=SimpleNamespace(session=object())))
    assert "_subscribed_connections, which this Bokeh lacks" in caplog.text


@pytest.mark.parametrize(
    ("pattern", "private"),
    [
        ("*.py", r"\b(_esm|_stylesheets|_handle_msg|_send_\w+|_socket|_models|_subscribed\w+)\b"),
        ("*.js", r"\bBokeh\.\w|\b(plotV|v)iew\.\w|\._\w"),
    ],
)
def test_no_other_file_reaches_in(pattern, private):
    others = (path for path in (ROOT / "app").rglob(pattern) if "_private" not in path.name)
    assert [path.name for path in others if re.search(private, path.read_text("utf-8"))] == []


def test_a_script_carries_what_it_imports_and_no_more():
    script = linked_script("field.js")
    assert re.findall(r'\["(\w+)\.js"', script) == ["dom", "controls", "field"]


def test_a_message_from_another_thread_is_sent_for_the_components_own_document(monkeypatch):
    document, seen = Document(), []
    monkeypatch.setattr(Document, "session_context", MagicMock())
    monkeypatch.setattr(Download, "_send_msg", lambda self, message: seen.append(state.curdoc))
    with set_curdoc(document):
        component = Download()
    with ThreadPoolExecutor() as pool:
        pool.submit(component.send, "hello").result()
    assert seen == [document]
