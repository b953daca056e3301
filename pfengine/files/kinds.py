"""The kinds of filter that a recording can declare, and how each differs from the bootstrap."""

import re

from pfengine.errors import unknown_name

GUIDED = "guided"  # children are drawn from something other than the transition
REWEIGHTED = "reweighted"  # as in an APF, selection is not by the weights, and children reweight
MOVED = "moved"  # parents are moved between selection and the transition
OTHER = "other"  # a step is not select, move, weight at all

KINDS: dict[str, frozenset[str]] = {
    "bootstrap": frozenset(),
    "sis": frozenset(),
    "guided": frozenset({GUIDED}),
    "auxiliary": frozenset({REWEIGHTED}),
    "branching": frozenset({REWEIGHTED}),
    "regularised": frozenset({MOVED}),
    "resample-move": frozenset({MOVED}),
    "other": frozenset({OTHER}),
}
_KIND_OF_BUILT_IN = {"auxiliary": "guided auxiliary", "sqmc": "bootstrap"}


def traits_of(kind: str) -> frozenset[str]:
    """Return the ways in which a kind of filter differs from the bootstrap filter.

    The result is a subset of "guided", "reweighted", "moved" and "other". `kind` is a run file's
    description of the filter, such as "guided auxiliary". An unknown word in it raises InputError.
    """
    words = str(kind).lower().replace("regularized", "regularised").replace(",", " ").split()
    for word in words:
        if word not in KINDS:
            raise unknown_name("kind of filter", word, KINDS)
    return frozenset().union(*(KINDS[word] for word in words))


def kind_of(name: str) -> str:
    """Return the filter type, such as "guided", to save in a run file for a filter's `name`.

    The result is "other" for a name that is not known.
    """
    if name.startswith("branching"):
        return "branching"
    return _KIND_OF_BUILT_IN.get(name, name if name in KINDS else "other")


def kind_from_old_description(description: str) -> str:
    """Return the filter type, such as "guided", named in a run file's description, or else "".

    Early releases saved the filter only there, in the form "MODEL(...) with FILTER(...), seed N".
    """
    found = re.search(r"\) with ([a-z-]+)\([^()]*\), seed \d", description)
    return kind_of(found[1]) if found else ""
