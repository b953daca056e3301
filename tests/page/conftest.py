import pytest

from tests.support.browser import Visitor, chromium, serving


@pytest.fixture(scope="session")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="session")
def server():
    """`panel serve app`, as the README runs it."""
    with serving() as running:
        yield running
        assert "Traceback" not in running.log(), running.log()


@pytest.fixture
def new_visitor(browser):
    """Makes tabs. Any console error or outside request in one of them fails the test."""
    visitors = []

    def make(**options):
        visitors.append(Visitor(browser, **options))
        return visitors[-1]

    yield make
    faults = [fault for visitor in visitors for fault in visitor.faults]
    for visitor in visitors:
        visitor.close()
    assert not faults


@pytest.fixture
def visitor(new_visitor):
    return new_visitor()
