"""Messages name an option as the user would give it: a keyword, a flag or a control."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Wording = Callable[[str, Any], str]  # from a keyword of `load_data` and its value, or None


def as_keyword(name: str, value: Any) -> str:
    return f"{name}={'...' if value is None else repr(value)}"


def as_flag(name: str, value: Any) -> str:
    if name == "day_first":
        return "--day-first" if value else "--month-first"
    if name == "year_first":
        return "--year-first"
    flag = "--" + {"columns": "column", "inputs": "input"}.get(name, name)
    if isinstance(value, list):
        return " ".join(as_flag(name, each) for each in value)
    if isinstance(value, dict):
        value = "=".join(*value.items())
    if value is None:
        return flag
    text = str(value)
    # argparse takes most words that start with a dash for flags.
    return flag + ("=" if text.startswith("-") else " ") + shlex.quote(text)


_WORDING: ContextVar[Wording] = ContextVar("wording", default=as_keyword)


@contextmanager
def worded(wording: Wording) -> Iterator[None]:
    """Have the errors and notes of this block name options by `wording`."""
    token = _WORDING.set(wording)
    try:
        yield
    finally:
        _WORDING.reset(token)


def option(name: str, value: Any = None) -> str:
    """Return an option for a message. A value too long or odd for one line is left out."""
    text = "".join(*value.items()) if isinstance(value, dict) else str(value)
    return _WORDING.get()(name, value if len(text) <= 80 and text.isprintable() else None)
