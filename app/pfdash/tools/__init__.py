"""The tabs beside the live page. Each is built when it is first opened."""

from collections.abc import Callable
from typing import Any

from pfdash.store import Store

# name in the URL -> (title, what builds it)
TOOLS: dict[str, tuple[str, Callable[[Store], Any]]] = {}
