"""A real server and a real Chromium, for the page's tests and benchmarks."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from pfdash.live.views import make_views

ROOT = Path(__file__).parents[2]
PATIENCE = int(
    os.environ.get("PAGE_PATIENCE", 90)
)  # seconds; enough for cold kernels on a busy machine
VIEWS = tuple(view.title for view in make_views())
PANEL_SERVE = (sys.executable, "-m", "panel", "serve", "app", "--address", "127.0.0.1")
PFDASH = (sys.executable, "-m", "pfdash")
HOW_TO_GET_CHROMIUM = "The browser tests need Chromium: python -m playwright install chromium"
_BROWSER_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # Each new window would load two hidden pages for its address bar, at the cost of ours.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton,"
    # That flag replaces Playwright's own, which keeps the browser quiet and steady with these.
    "AimEnabled,AvoidUnnecessaryBeforeUnloadCheckSync,DestroyProfileOnBrowserClose,HttpsUpgrades,"
    "LensOverlay,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,PaintHolding,"
    "PreconnectToSearch,ThirdPartyStoragePartitioning",
]
_LAYERS = """({ink}) => {
  const listed = (data) => Object.fromEntries(Object.entries(data).map(([k, v]) => [k, [...v]]))
  return Object.fromEntries(ink.visibleLayers().map(({name, data}) => [name, listed(data)]))
}"""
_RANGES = "({ink: {plot}}) => [plot.x_range, plot.y_range].flatMap((it) => [it.start, it.end])"
_SOME_REPAINTS = (
    "async () => { for (let i = 0; i < 4; i++) await new Promise(requestAnimationFrame) }"
)

expect.set_options(timeout=PATIENCE * 1000)


class Server:
    def __init__(self, process, port, log):
        self.process, self.port, self._log = process, port, log
        self.url = f"http://localhost:{port}/app"

    def log(self):
        return Path(self._log.name).read_text()


@contextmanager
def serving(command=PANEL_SERVE, *after_port, cwd=ROOT, port=0, **environment):
    if not port:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
    with tempfile.NamedTemporaryFile(suffix=".log") as log:
        line = [*map(str, command), "--port", str(port), *map(str, after_port)]
        environment = os.environ | {"PFDASH_WARM": "0"} | environment
        process = subprocess.Popen(line, cwd=cwd, stdout=log, stderr=log, env=environment)
        server, deadline = Server(process, port, log), time.monotonic() + PATIENCE
        try:
            while not listens(port):
                assert process.poll() is None and time.monotonic() < deadline, server.log()
                time.sleep(0.05)
            yield server
        finally:
            process.kill()
            process.wait()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@cache
def find_chromium():
    """Return the path in $CHROMIUM, or of a Chromium on the PATH, or of Playwright's, or None."""
    if named := os.environ.get("CHROMIUM"):
        return named
    for name in _BROWSER_NAMES:
        if path := shutil.which(name):
            return path
    with sync_playwright() as playwright:
        path = playwright.chromium.executable_path
    return path if Path(path).is_file() else None


@contextmanager
def chromium():
    path = find_chromium()
    assert path, HOW_TO_GET_CHROMIUM
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        yield browser
        browser.close()


class Visitor:
    """One tab. `faults` collects console errors, and requests to anywhere but the server."""

    def __init__(self, browser, size=(1440, 900)):
        self.context = browser.new_context(viewport={"width": size[0], "height": size[1]})
        self.page, self.faults = self.context.new_page(), []
        self.page.set_default_timeout(PATIENCE * 1000)
        self.page.on("pageerror", lambda error: self.faults.append(error.stack or str(error)))
        self.page.on("console", lambda line: line.type == "error" and self.faults.append(line.text))
        self.context.route(_is_outside, self._refuse)
        self.clock = self.page.locator(".figures span").first
        self.notice = self.page.get_by_role("alert")

    def _refuse(self, route):
        self.faults.append(f"outside request: {route.request.url}")
        route.abort()

    def open(self, server, query=""):
        self.page.goto(f"{server.url}?{query}")
        expect(self.clock).to_contain_text("t = ")
        return self

    @property
    def t(self):
        return int(re.match(r"t = (\d+)", self.clock.inner_text())[1])

    @property
    def figures(self):
        return " | ".join(self.page.locator(".figures span").all_inner_texts())

    def wait_for_t(self, t):
        expect(self.clock).to_have_text(re.compile(rf"t = {t}\b"))

    def wait_for_figures(self, text):
        expect(self.page.locator(".figures")).to_contain_text(text)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def press(self, name):
        self.button(name).click()

    def go_to(self, t):
        self.page.get_by_label("Time", exact=True).fill(str(t))
        self.wait_for_t(t)

    def unfold(self, title):
        self.page.locator("summary", has_text=title).click()

    def show_tab(self, title):
        self.page.get_by_role("tab", name=title).click()

    def field(self, label):
        return self.page.get_by_label(label, exact=True).locator("visible=true")

    def choose(self, label, value):
        self.field(label).select_option(value)

    def type(self, label, text):
        self.field(label).fill(str(text))
        self.field(label).press("Enter")

    def view(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def note(self, title):
        return self.view(title).locator(".note")

    def layers(self, plot):
        """The columns of each layer that a plot is showing."""
        return self.page.locator(f"[data-plot={plot}]").evaluate(_LAYERS)

    def pictures(self):
        """For each view, the pixels painted on its plots."""
        self.settle()
        read = "(canvases) => canvases.map((canvas) => canvas.toDataURL()).join()"
        return {
            title: self.view(title).locator(".plot > canvas").evaluate_all(read) for title in VIEWS
        }

    def expect_to_show(self, figures, pictures):
        """Axes settle a moment after a frame, and the layers are painted again when they do."""
        deadline = time.monotonic() + 10
        while self.pictures() != pictures and time.monotonic() < deadline:
            time.sleep(0.1)
        assert [view for view, pixels in self.pictures().items() if pixels != pictures[view]] == []
        assert self.figures == figures

    def position(self, plot, layer, row):
        """Where on the screen a point of a layer is, on linear axes."""
        self.settle()
        box = self.page.locator(f"[data-plot={plot}] > canvas").bounding_box()
        x0, x1, y0, y1 = self.page.locator(f"[data-plot={plot}]").evaluate(_RANGES)
        x, y = (self.layers(plot)[layer][key][row] for key in "xy")
        across, down = (x - x0) / (x1 - x0), (y1 - y) / (y1 - y0)
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def settle(self):
        self.page.evaluate(_SOME_REPAINTS)

    def close(self):
        self.context.close()


def _is_outside(url):
    parts = urlsplit(url)
    return parts.scheme in ("http", "https") and parts.hostname != "localhost"
