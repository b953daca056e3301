"""The error for a model that works in Python but cannot be trusted compiled."""

from pfengine.errors import InputError


class Refusal(InputError):
    """A model cannot be compiled, or its compiled form cannot be trusted.

    This may be raised at any step of a run. The plain model is unaffected, so a caller can catch
    the error and continue in Python.
    """
