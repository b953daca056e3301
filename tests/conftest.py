import os

# The suite runs its own workers; BLAS threads on top of them only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--require-browser",
        action="store_true",
        help="fail the browser tests if there is no Chromium, instead of skipping them",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "without_chromium: skipped since no Chromium was found")


def pytest_collection_modifyitems(config, items):
    browser_tests = [item for item in items if "browser" in item.fixturenames]
    if not browser_tests or config.getoption("--require-browser"):
        return
    from tests.support.browser import find_chromium

    if find_chromium() is None:
        for item in browser_tests:
            item.add_marker("without_chromium")
            item.add_marker(pytest.mark.skip(reason="no Chromium"))


def pytest_unconfigure(config):
    """End with how to get Chromium. The reports are used, since xdist collects in its workers."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", []) if reporter else []
    if count := sum("without_chromium" in report.keywords for report in skipped):
        from tests.support.browser import HOW_TO_GET_CHROMIUM

        reporter.write_line(f"Skipped {count} tests. {HOW_TO_GET_CHROMIUM}", yellow=True)


@pytest.fixture
def command(capsys):
    """Runs `pfengine ARGUMENTS` in this process: gives (exit code, stdout, stderr)."""
    from pfengine.cli import main

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return call
