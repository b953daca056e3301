"""The API page lists exactly what is public, and `help()` explains each name."""

import ast
import doctest
import inspect
import pkgutil
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import pfdash
import pfengine
from docs.reference import public_names
from tests.release.releases import RELEASES, recorded

ROOT = Path(__file__).parents[1]
PUBLIC = {address: pkgutil.resolve_name(address) for address in public_names()}
FUNCTIONS = [address for address, thing in PUBLIC.items() if inspect.isfunction(thing)]
CLASSES = [address for address, thing in PUBLIC.items() if inspect.isclass(thing)]
# Their keywords are the parameters of whichever model, filter or rule is named.
OPEN_ENDED = {"make_model", "make_filter", "make_rule", "dashboard"}


def test_the_page_lists_what_the_packages_export():
    for package in (pfengine, pfdash):
        prefix = f"{package.__name__}:"
        listed = [address.removeprefix(prefix) for address in PUBLIC if address.startswith(prefix)]
        assert sorted(listed) == sorted(package.__all__)


def test_the_page_lists_what_was_released():
    released = [name for release in RELEASES for name in recorded(release, "names")]
    assert [it for it in released if pkgutil.resolve_name(it) not in PUBLIC.values()] == []


def test_the_manual_and_the_examples_import_only_public_names():
    # That page is about the source, and says that nothing in it is public.
    paths = set(ROOT.glob("docs/*.md")) - {ROOT / "docs/compiler-internals.md"}
    pages = (path.read_text() for path in paths)
    programs = [code for page in pages for code in re.findall(r"```python\n(.*?)```", page, re.S)]
    programs += [path.read_text() for path in ROOT.glob("assets/**/*.py")]
    imported = {
        f"{node.module}:{alias.name}"
        for program in programs
        for node in ast.walk(ast.parse(program))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("pfengine", "pfdash"))
        for alias in node.names
    }
    assert (
        imported
        and [it for it in imported if pkgutil.resolve_name(it) not in PUBLIC.values()] == []
    )


@pytest.mark.parametrize("address", FUNCTIONS)
def test_a_function_explains_every_argument(address):
    function = PUBLIC[address]
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = text.partition("Parameters\n---")[2]
    assert [name for name in signature.parameters if not re.search(rf"\b{name}\b", described)] == []
    assert "Returns\n---" in text or signature.return_annotation in (None, "None")
    assert ">>> " in text
    kinds = [it.kind for it in signature.parameters.values()]
    assert inspect.Parameter.VAR_KEYWORD not in kinds or function.__name__ in OPEN_ENDED


@pytest.mark.parametrize("address", [it for it in CLASSES if not issubclass(PUBLIC[it], Exception)])
def test_a_class_says_what_it_takes_or_holds(address):
    assert re.search(r"(Parameters|Attributes|Examples)\n---", inspect.getdoc(PUBLIC[address]))


@pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
@pytest.mark.parametrize("address", PUBLIC)
def test_examples_give_what_they_show(address, tmp_path, monkeypatch):
    if address.endswith("from_particles") and not find_spec("particles"):
        pytest.skip("particles is not installed")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "assets/models/counts.py", tmp_path)
    thing, runner, failures = PUBLIC[address], doctest.DocTestRunner(), []
    for test in doctest.DocTestFinder().find(
        thing, globs=dict(vars(sys.modules[thing.__module__]))
    ):
        runner.run(test, out=failures.append)
    assert not failures, "".join(failures)


def test_the_citation_gives_this_version():
    assert f"\nversion: {pfengine.__version__}\n" in (ROOT / "CITATION.cff").read_text()
