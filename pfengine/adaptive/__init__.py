"""Assessing a running filter by the ranks of its predictions (a discrete PIT), and adapting N."""

from __future__ import annotations

from pfengine.adaptive.kld import KLD
from pfengine.adaptive.rehearsal import Rehearsal
from pfengine.adaptive.rules import ChiSquare, Monitor, Rule
from pfengine.core.parameters import by_name, look_up

RULES: dict[str, type[Rule]] = by_name(Monitor, ChiSquare, Rehearsal, KLD)


def make_rule(name: str, /, **parameters: object) -> Rule:
    """Return the rule of this name for adapting N, with the given parameters.

    Parameters
    ----------
    name : str
        `pfengine list` shows the names, and the parameters of each.
    **parameters
        Their values. One that is unknown or out of bounds is refused.

    Returns
    -------
    Rule
        For the `adapt` keyword of `run`.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.make_rule("chi-square", window=10).window
    10
    """
    return look_up("adaptation rule", name, RULES)(**parameters)
