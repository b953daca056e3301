"""The package's exceptions and warnings. Their messages are written for users."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self


class InputError(ValueError):
    """Raised when a setting, a model, data or a file is invalid. The message says why."""


class FilterError(RuntimeError):
    """Raised when a filter or smoother step fails, as when the model returns NaN.

    A run stays at its last successful step.
    """


class ZeroLikelihood(FilterError):
    """No particle has any weight left, so the estimate of the likelihood is 0 from here on."""


class Cancelled(Exception):
    """Raised by a progress callback to stop a long computation."""


class FilterWarning(UserWarning):
    """The category of warnings that a result was computed but may be unreliable.

    For example, one particle took nearly all the weight in a single step, an observation was nearly
    impossible under the model, or the filter is biased.
    """


class Message(str):
    """A warning or error text that also carries a shorter version, as the attribute `short`."""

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
    """Return an InputError for an unknown name, which suggests the nearest of the `known` ones.

    `kind` says what was being named, such as "filter". The message also lists all the known names.
    """
    names = list(known)
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    offer = f"Choose from: {', '.join(names)}." if names else "There is none to choose from."
    return InputError(f"Unknown {kind} {str(name)[:80]!r}.{hint} {offer}")
