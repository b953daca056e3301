"""Choose the order of day, month and year for a column of dates such as 01/02/03."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from pfengine.data.cells import Column, WarningNote, quote
from pfengine.data.option_text import option
from pfengine.data.trends import MANY_ROWS
from pfengine.errors import InputError

# Reading days as months or years stretches some steps 30 or 365 times. Weekends and months of
# unequal length make the mean step at most 1.5 times the median.
_CLEARLY_MORE = 3


class DateOrder(Enum):
    """The order of a date's parts: day-month-year, month-day-year or year-month-day."""

    DAY = "day"
    MONTH = "month"
    YEAR = "year"

    @property
    def option(self) -> str:
        """The option that selects this order, as message text such as `day_first=True`."""
        if self is DateOrder.YEAR:
            return option("year_first", True)
        return option("day_first", self is DateOrder.DAY)


def requested_order(day_first: bool | None, year_first: bool) -> DateOrder | None:
    """Return the date order that the user's options select, or None if they select none."""
    if day_first is None:
        return DateOrder.YEAR if year_first else None
    order = DateOrder.DAY if day_first else DateOrder.MONTH
    if year_first:
        raise InputError(f"Give {order.option} or {DateOrder.YEAR.option}, and not both.")
    return order


@dataclass(frozen=True)
class _StepSummary:
    """Measures of how regular a column's dates are when read one way, such as day first.

    They are computed from the gaps between consecutive dates.
    """

    faults: int  # impossible dates, and steps against the usual direction
    unevenness: float  # the mean step divided by the median step
    span: float  # the sum of the steps' lengths

    def beats(self, other: "_StepSummary") -> bool:
        """Return whether this way of reading the dates is clearly more plausible than `other`.

        Fewer impossible or out-of-order dates win. With equally many, much more even gaps win.
        """
        if self.faults != other.faults:
            return self.faults < other.faults
        return _CLEARLY_MORE * self.unevenness < other.unevenness


def _summarise_steps(times: np.ndarray) -> _StepSummary:
    """Return the fault count, unevenness and total length of the gaps between these dates.

    A fault is an impossible date, marked NaT in `times`, or a gap against the usual direction.
    Unevenness is the mean non-zero gap divided by the median one.
    """
    impossible = np.isnat(times)
    steps = np.diff(times[~impossible]).astype(np.float64)
    faults = int(impossible.sum() + min((steps < 0).sum(), (steps > 0).sum()))
    lengths = np.abs(steps[steps != 0])
    unevenness = lengths.mean() / np.median(lengths) if len(lengths) else 1.0
    return _StepSummary(faults, float(unevenness), float(lengths.sum()))


def _all_start_months(times: np.ndarray) -> bool:
    """Return whether every date is midnight on the first of a month."""
    return bool((times == times.astype("datetime64[M]")).all())


def most_plausible_order(
    readings: dict[DateOrder, np.ndarray], column: Column, dotted: bool, notes: list[str]
) -> DateOrder:
    """Return the date order that gives the most plausible time steps, and note the choice.

    `readings` holds the column's dates under each possible order, with the customary order first.
    That one wins a tie, but a tie between day first and month first is refused. Dates that are
    `dotted`, as 01.02.2024 is, are not read month first unless no other order fits.
    """
    unused = DateOrder.MONTH if dotted and DateOrder.DAY in readings else None
    steps = {order: _summarise_steps(readings[order]) for order in readings if order is not unused}
    best = [order for order in steps if not any(s.beats(steps[order]) for s in steps.values())]
    if DateOrder.DAY in best and DateOrder.MONTH in best:
        index = int(np.argmax(readings[DateOrder.DAY] != readings[DateOrder.MONTH]))
        choices = " or ".join(order.option for order in best)
        raise column.cell_error(
            index, f"could have the day or the month first. Say which: {choices}."
        )
    chosen = best[0]
    others = [order for order in steps if order is not chosen]
    note = (
        f"Dates in {quote(column.name)} were read with the {chosen.value} first, so they start on "
        f"{readings[chosen][0].astype('datetime64[D]')}. If that is wrong, use "
        f"{' or '.join(order.option for order in readings if order is not chosen)}."
    )
    # Yearly dates look as regular as daily ones, so a much shorter reading casts doubt.
    shorter_exists = any(0 < _CLEARLY_MORE * steps[o].span < steps[chosen].span for o in others)
    # Monthly and yearly series are usually dated by the first of the month.
    monthly_tie = any(_all_start_months(readings[order]) for order in best[1:])
    customary = all(order is DateOrder.YEAR for order in others)
    well_supported = len(column.cells) >= MANY_ROWS and steps[chosen].unevenness < _CLEARLY_MORE
    unsure = shorter_exists or monthly_tie or not (customary or well_supported)
    notes.append(WarningNote(note) if unsure else note)
    return chosen
