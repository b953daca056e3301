"""Errors for misspelt keyword arguments that suggest the nearest valid name."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pfengine.errors import InputError, unknown_name

Called = TypeVar("Called", bound=Callable[..., Any])


class UnknownKeyword(InputError, TypeError):
    """Raised for an unknown keyword argument. It is also a TypeError, as Python's would be."""


def checks_keywords(function: Called) -> Called:
    """Wrap a function or class so that an unknown keyword raises an error with a suggestion.

    The function must list all its keywords, with no `**kwargs`.
    """
    if isinstance(function, type):
        function.__init__ = checks_keywords(function.__init__)  # type: ignore[misc]
        return cast(Called, function)
    known = dict.fromkeys(name for name in inspect.signature(function).parameters if name != "self")
    kind = f"{function.__qualname__.removesuffix('.__init__')} keyword"

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise UnknownKeyword(str(unknown_name(kind, name, known)))
        return function(*arguments, **keywords)

    return cast(Called, checked)
