"""The filters. A new one is a file in this package and an entry in `FILTERS`."""

from __future__ import annotations

from pfengine.core.parameters import by_name, look_up
from pfengine.core.streams import Stream
from pfengine.filters.base import Filter, Move, Setup, selected
from pfengine.filters.block import BlockSampling
from pfengine.filters.bootstrap import Bootstrap, SequentialImportanceSampling
from pfengine.filters.branching import (
    CombinedBranching,
    DynamicBranching,
    EffectiveBranching,
    ResidualBranching,
)
from pfengine.filters.guided import Auxiliary, Guided
from pfengine.filters.rao_blackwell import RaoBlackwell
from pfengine.filters.regularised import Regularised
from pfengine.filters.resample_move import ResampleMove
from pfengine.filters.sqmc import QuasiMonteCarlo

__all__ = [
    "FILTERS",
    "Filter",
    "Move",
    "Setup",
    "Stream",
    "as_filter",
    "make_filter",
    "selected",
]

FILTERS: dict[str, type[Filter]] = by_name(
    SequentialImportanceSampling,
    Bootstrap,
    Guided,
    Auxiliary,
    ResampleMove,
    Regularised,
    BlockSampling,
    RaoBlackwell,
    QuasiMonteCarlo,
    ResidualBranching,
    CombinedBranching,
    DynamicBranching,
    EffectiveBranching,
)


def make_filter(name: str, /, **parameters: object) -> Filter:
    """Return the filter of this name, with the given parameters.

    Parameters
    ----------
    name : str
        `pfengine list` shows the names, and the parameters of each.
    **parameters
        Their values. One that is unknown or out of bounds is refused.

    Returns
    -------
    Filter
        For the `filter` keyword of `run`.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.make_filter("block", lag=3).lag
    3
    """
    return look_up("filter", name, FILTERS)(**parameters)


def as_filter(filter: str | Filter) -> Filter:
    """Return a `Filter` unchanged, or for a name, that filter with its default parameters."""
    return filter if isinstance(filter, Filter) else make_filter(filter)
