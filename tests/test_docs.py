"""The examples in the README and in docs/ run, and their links lead somewhere."""

import os
import re
import shlex
import sysconfig
from pathlib import Path

import nbclient
import nbformat
import pytest

from docs import tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("pfengine "):
                exit_code, _, err = command(*shlex.split(line, comments=True)[1:])
                assert exit_code == (1 if "exits 1" in line else 0), f"{line}\n{err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_table_of_methods_is_current():
    page = tables.PAGE.read_text(encoding="utf-8")
    assert page == tables.with_methods_table(page), "run python -m docs.tables"


def test_the_first_page_leads_to_every_other():
    index = (ROOT / "docs" / "index.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.name}" not in index] == ["index.md"]


def test_every_work_that_is_cited_is_in_the_bibliography():
    listed = re.findall(
        r"^- (\w+), .*?\((\d{4})\)", (ROOT / "docs/bibliography.md").read_text(), re.M
    )
    name = r"(?:Le )?[A-Z][^\W\d_]+"
    citation = rf"({name})(?:(?:,\s+{name})*\s+and\s+{name}|\s+et al\.)\s+\(?((?:19|20)\d\d)\b"
    sources = [*PAGES, *ROOT.glob("pfengine/**/*.py"), *ROOT.glob("app/**/*.toml")]
    cited = {it for path in sources for it in re.findall(citation, path.read_text())}
    assert len(cited) > 10 and cited <= set(listed)


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    printed = "".join(
        it.get("text", "") for cell in notebook.cells for it in cell.get("outputs", ())
    )
    assert "Traceback" not in printed and "rho" in printed
