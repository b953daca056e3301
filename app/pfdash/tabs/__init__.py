"""The dashboard's tabs besides the live views. `pfdash.contents.TABS` lists them."""

from importlib import import_module
from typing import Any

from pfdash.playback.store import Store


def build_tab(name: str, store: Store) -> Any:
    """Return the named tab's layout. Its module is imported only here, for a quicker start."""
    return import_module(f"{__name__}.{name}").build(store)
