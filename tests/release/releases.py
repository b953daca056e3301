"""The recorded releases. Each has a folder here that is named by its commit.

A folder holds `pins.json`, `links.json` and the files in `saved/`. It leaves out the pins that an
earlier release has with the same value. Nothing in a folder is edited once it is recorded.
"""

import json
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/pins.json"))


def recorded(release, section):
    """Return one section of a release's pins or links, as a dictionary."""
    folder = HERE / release
    sections = json.loads((folder / "pins.json").read_text())
    sections |= json.loads((folder / "links.json").read_text())
    return sections.get(section, {})


def pins(section):
    """Return the section's (key, value) pairs from every release, as pytest parameters."""
    return [
        pytest.param(key, value, id=f"{release}-{key}")
        for release in RELEASES
        for key, value in recorded(release, section).items()
    ]


def saved_files(pattern):
    """Return the matching saved files of every release, as pytest parameters."""
    return [
        pytest.param(path, id=f"{path.parents[1].name}-{path.name}")
        for path in sorted(HERE.glob(f"*/saved/{pattern}"))
    ]


def saved_file(name):
    """Return the path of a saved file that only one release has."""
    [path] = HERE.glob(f"*/saved/{name}")
    return path
