"""Tests of how a column's numbers rise or fall, which help to tell times from measurements."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.data.cells import Column, is_missing
from pfengine.data.numbers import parse_number

MANY_ROWS = 10  # enough for a regular pattern to be no accident
LAST_DAY_OF_YEAR = 367  # with a fraction, the end of 31 December in a leap year
_ROWS_LOOKED_AT = 1000
_LARGEST_SAFE = 1e300  # differences of larger numbers could overflow


def leading_numbers(column: Column) -> Floats:
    """Return the numbers in a column's first 1,000 rows, leaving out cells that are not numbers."""
    cells = [cell for cell in column.cells[:_ROWS_LOOKED_AT] if not is_missing(cell)]
    parsed = [parse_number(cell, "," if "," in str(cell) else ".") for cell in cells]
    numbers = np.array([number for number in parsed if number is not None])
    return numbers.clip(-_LARGEST_SAFE, _LARGEST_SAFE)


def distinct_rows(columns: list[Column]) -> int:
    """Return the number of distinct combinations of values in these columns."""
    return len(set(zip(*(column.cells for column in columns), strict=True)))


def mostly_monotonic(numbers: Floats) -> bool:
    """Return whether at least two thirds of the steps between numbers go up, or as many go down."""
    steps = np.diff(numbers)
    return bool(3 * max((steps > 0).sum(), (steps < 0).sum()) >= 2 * len(steps))


def mostly_increases(numbers: Floats) -> bool:
    """Return whether the numbers increase more than four times as often as they decrease."""
    steps = np.diff(numbers)
    return bool((steps > 0).sum() > 4 * (steps < 0).sum())


def keeps_direction(numbers: Floats) -> bool:
    """Return whether a non-empty sequence mostly increases, mostly decreases or is constant."""
    return len(numbers) > 0 and (
        mostly_increases(numbers) or mostly_increases(-numbers) or not np.ptp(numbers)
    )


def counts_within_years(column: Column, year: Column | None) -> bool:
    """Return whether a column could count weeks or days, which start again at each new year.

    `year` is the table's year column, if it has one.
    """
    numbers = leading_numbers(column)
    if not len(numbers) or numbers.min() < 0 or numbers.max() > LAST_DAY_OF_YEAR:
        return False
    steps = np.diff(numbers)
    if year is not None and len(years := leading_numbers(year)) == len(numbers):
        steps = steps[np.diff(years) == 0]
    return mostly_monotonic(numbers) or keeps_direction(np.cumsum([0, *steps]))


def strictly_decreases(numbers: Floats) -> bool:
    """Return whether there are at least three numbers, and they strictly decrease."""
    return len(numbers) > 2 and bool((np.diff(numbers) < 0).all())


def is_evenly_spaced(numbers: Floats, least_rows: int) -> bool:
    """Return whether there are at least `least_rows` numbers, with one constant non-zero step."""
    steps = np.diff(numbers)
    return bool(len(numbers) >= least_rows and steps[0] and np.allclose(steps, steps[0], atol=0))
