"""A plot and the dashboard, inline in a real JupyterLab."""

import json
import secrets
import sys
from pathlib import Path

import panel
from playwright.sync_api import expect

from tests.support.browser import serving

CELLS = (
    "import pfdash, pfengine\npfengine.run('local-level', pfengine.load_data('us-gdp')).plot()",
    "pfdash.dashboard('local-level', 'nile', particles=300, t=98)",
)
FLAGS = (
    "--no-browser --allow-root --ip=127.0.0.1 --expose-app-in-browser --LabApp.news_url=None "
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate "
    "--LabApp.extension_manager=readonly"
)


def write_notebook(path):
    empty = {"cell_type": "code", "metadata": {}, "outputs": [], "execution_count": None}
    cells = [empty | {"id": f"c{k}", "source": code} for k, code in enumerate(CELLS)]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}
    path.write_text(json.dumps(notebook))


def from_the_installed_panel(route):
    """In a notebook Panel links its style sheets to its CDN."""
    name = route.request.url.partition("/dist/")[2].partition("?")[0]
    route.fulfill(path=Path(panel.__file__).parent / "dist" / name)


def test_a_result_and_the_dashboard_show_inline(new_visitor, tmp_path):
    write_notebook(tmp_path / "a.ipynb")
    token, visitor = secrets.token_hex(8), new_visitor(size=(1600, 1700))
    line = sys.executable, "-m", "jupyterlab", *FLAGS.split(), f"--IdentityProvider.token={token}"
    folders = "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"
    page = visitor.page
    page.route("https://cdn.holoviz.org/**", from_the_installed_panel)
    with serving(line, cwd=tmp_path, **{name: str(tmp_path / name) for name in folders}) as server:
        page.goto(server.url.replace("/app", f"/lab/tree/a.ipynb?token={token}"))
        expect(page.get_by_text("| Idle")).to_be_visible()
        page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
        expect(page.locator(".jp-OutputArea").first.locator("canvas").first).to_be_visible()
        visitor.wait_for_t(98)
        visitor.press("Step")
        visitor.wait_for_figures("(exact -641.5856)")
        visitor.type("Particles N", 77)
        visitor.wait_for_figures("N = 77")
        page.goto("about:blank")
        server.process.terminate()  # gently, so that it stops its kernel
        server.process.wait()
