"""The suite on a machine that has no Chromium."""

import os
import subprocess
import sys

from tests.support.browser import HOW_TO_GET_CHROMIUM, ROOT, find_chromium


def run_a_browser_test(empty_folder, *options):
    test = empty_folder / "test_one.py"
    test.write_text("from tests.page.conftest import browser\ndef test_it(browser): pass\n")
    nowhere = dict.fromkeys(["PATH", "PLAYWRIGHT_BROWSERS_PATH"], str(empty_folder))
    environment = os.environ | nowhere | {"CHROMIUM": "", "PYTEST_ADDOPTS": ""}
    line = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-q", test, *options]
    line += ["--rootdir", empty_folder, "--confcutdir", empty_folder]
    return subprocess.run(line, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_browser_tests_are_skipped_and_the_last_line_says_how_to_get_one(tmp_path):
    done = run_a_browser_test(tmp_path)
    assert done.returncode == 0
    assert done.stdout.splitlines()[-1].endswith(HOW_TO_GET_CHROMIUM)


def test_they_fail_if_a_browser_is_required(tmp_path):
    done = run_a_browser_test(tmp_path, "--require-browser")
    assert done.returncode == 1 and HOW_TO_GET_CHROMIUM in done.stdout


def test_a_browser_is_found_under_another_name(tmp_path, monkeypatch):
    path = tmp_path / "chromium-browser"
    path.touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CHROMIUM", raising=False)
    assert find_chromium.__wrapped__() == str(path)
