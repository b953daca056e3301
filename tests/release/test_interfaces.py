"""Programs written against a release keep working."""

import json

import pytest

from pfdash.state.settings import Settings
from tests.release import surface
from tests.release.releases import pins, recorded
from tests.release.rounding import accepted_results

# Keywords that babf59a took through **options, which a signature does not show.
RUN_OPTIONS = [name for name, _, _ in recorded("babf59a", "names")["pfengine:Run"][""][2:]]
PASSED_ON = {
    "run": RUN_OPTIONS,
    "smooth": [*RUN_OPTIONS, "sweeps", "widen"],
    "error_bars": RUN_OPTIONS,
    "compare_models": RUN_OPTIONS,
}
pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


def broken_calls(then, now):
    """What a call that was valid then would now trip over."""
    by_position = [[name for name, positional, _ in it if positional] for it in (then, now)]
    if by_position[1][: len(by_position[0])] != by_position[0]:
        yield f"the order is {by_position[1]}"
    old, new = ({name: default for name, _, default in it} for it in (then, now))
    for name in old | new:
        if name not in new:
            yield f"{name} is gone"
        elif old.get(name, "absent") in ("absent", "required"):
            if name not in old and new[name] == "required":
                yield f"{name} is new, and required"
        elif new[name] not in (old[name], "None"):  # None may stand for "chosen as before"
            yield f"the default of {name} is {new[name]}"


@pytest.mark.parametrize(("address", "members"), pins("names"))
def test_names_and_arguments(address, members):
    now = surface.described(address)
    for member, then in members.items():
        assert member in now
        assert then is None or not list(broken_calls(then, now[member])), member


@pytest.mark.parametrize("name", PASSED_ON)
def test_keywords_that_were_passed_on(name):
    now = {keyword for keyword, _, _ in surface.described(f"pfengine:{name}")[""]}
    assert now >= set(PASSED_ON[name])


@pytest.mark.parametrize(("program", "flags"), pins("flags"))
def test_flags(program, flags):
    assert set(flags) - set(surface.flags(program)) == set()


@pytest.mark.parametrize(("line", "keys"), pins("json"))
def test_json_keys(line, keys):
    assert set(keys) - set(surface.json_keys(line)) == set()


@pytest.mark.parametrize(("case", "result"), pins("seeded"))
def test_a_seed_keeps_its_run(case, result):
    assert surface.seeded(**json.loads(case)) in accepted_results(case, result)


@pytest.mark.parametrize(("key", "pin"), pins("keys"))
def test_url_keys(key, pin):
    settings = Settings().changed({"model": "stochastic-volatility"})
    assert settings[key] == pin["default"]
    for value in (pin["default"], *pin["choices"]):
        assert settings.changed({key: str(value)})[key] == value


@pytest.mark.parametrize(("query", "result"), pins("runs"))
def test_a_link_keeps_its_run(query, result):
    assert surface.linked_run(query) in accepted_results(query, result)
