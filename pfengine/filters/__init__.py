"""The filters. A new one is a file in this package and an entry in `FILTERS`."""

from pfengine.filters.base import Filter
from pfengine.filters.bootstrap import Bootstrap, SequentialImportanceSampling
from pfengine.parameters import by_name, look_up

FILTERS: dict[str, type[Filter]] = by_name(
    SequentialImportanceSampling,
    Bootstrap,
)


def make_filter(name: str, /, **parameters: object) -> Filter:
    """A filter by name; `pfengine list` shows the names and parameters."""
    return look_up("filter", name, FILTERS)(**parameters)
