"""Format an option for a message as a Python keyword, command-line flag or dashboard control."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Formats a keyword of `load_data` and its value. A value of None is left out.
OptionFormatter = Callable[[str, Any], str]
_LONGEST_VALUE = 80  # characters


def as_keyword(name: str, value: Any) -> str:
    """Return an option as a Python keyword argument, such as `skip=4`."""
    return f"{name}={'...' if value is None else repr(value)}"


def as_flag(name: str, value: Any) -> str:
    """Return an option of `load_data` as a command-line flag, such as `--skip 4`."""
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


_FORMATTER: ContextVar[OptionFormatter] = ContextVar("wording", default=as_keyword)


@contextmanager
def options_formatted_by(formatter: OptionFormatter) -> Iterator[None]:
    """Within the block, make messages about data files spell options by `formatter(name, value)`.

    For example, `as_flag` makes them say `--skip 4` in place of `skip=4`.
    """
    token = _FORMATTER.set(formatter)
    try:
        yield
    finally:
        _FORMATTER.reset(token)


def option(name: str, value: Any = None) -> str:
    """Return a `load_data` option as text for a message, such as `skip=4` or `--skip 4`.

    `options_formatted_by` sets the style. A value that is None, too long or not printable is left
    out.
    """
    text = "".join(*value.items()) if isinstance(value, dict) else str(value)
    quotable = len(text) <= _LONGEST_VALUE and text.isprintable()
    return _FORMATTER.get()(name, value if quotable else None)
