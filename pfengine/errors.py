"""The package's exceptions and warnings. Their messages are written for users."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self


class InputError(ValueError):
    """A setting, a model or a file was refused before any filtering."""


class FilterError(RuntimeError):
    """A step failed. The run stays at its last good step."""


class ZeroLikelihood(FilterError):
    """No particle has any weight left, so the estimate of the likelihood is 0 from here on."""


class Cancelled(Exception):
    """Raised by a progress callback to stop a long computation."""


class FilterWarning(UserWarning):
    """A step succeeded, but deserves no trust.

    One particle took nearly all the weight at a stroke, or an observation was all but impossible.
    """


class Message(str):
    """The text of a warning or a refusal, with a short form for where there is little room."""

    short: str

    def __new__(cls, text: str, short: str = "") -> Self:
        message = super().__new__(cls, text)
        message.short = short or text
        return message


def short_form(text: str) -> str:
    """Return the short form of a `Message`, or any other text unchanged."""
    return text.short if isinstance(text, Message) else text


def warn_user(text: str, kind: type[Warning] = FilterWarning) -> None:
    """Issue a warning that is attributed to the first caller outside pfengine."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "pfengine":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, kind, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return an InputError for an unknown name, which suggests the nearest of the `known` ones."""
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    offer = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    return InputError(f"Unknown {kind} {str(name)[:80]!r}.{hint} {offer}")
