"""Steps shared by every data source: choosing columns, ordering by time, and transforms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from pfengine.data.cells import WarningNote, quote
from pfengine.data.series import Data, take_rows
from pfengine.errors import InputError, unknown_name

TRANSFORMS = ("none", "log-returns")
_REVERSED = WarningNote(
    "The times run backwards, so the rows were reversed: the oldest comes first."
)
INPUT_GAP = "is missing, but the model needs its inputs at every step. Fill it in"

Choice = str | int | Sequence[str | int] | None


def find_positions(
    choice: Choice, names: Sequence[str], aliases: Sequence[Sequence[str]] = ()
) -> list[int]:
    """Return the 0-based indices in `names` of the columns that the user's `choice` selects.

    `choice` is a name, a pattern such as `true_*`, a position from 1, or a list of those. `aliases`
    holds each column's alternative names.
    """
    wanted = [choice] if isinstance(choice, str) or not np.iterable(choice) else list(choice)  # type: ignore[arg-type]
    if not wanted:
        raise InputError("Choose at least one column.")
    positions = [
        at
        for each in wanted
        for at in _pattern_matches(each, names) or [_column_index(each, names, aliases)]
    ]
    for position in positions:
        if positions.count(position) > 1:
            raise InputError(f"Column {quote(names[position])} is chosen twice.")
    return positions


def _pattern_matches(wanted: object, names: Sequence[str]) -> list[int]:
    """Return the indices of the names that fit a pattern such as `true_*`.

    The list is empty if `wanted` has no *, or is itself a column's name.
    """
    pattern, folded = str(wanted).casefold(), [name.casefold() for name in names]
    if "*" not in pattern or pattern in folded:
        return []
    return [at for at, name in enumerate(folded) if fnmatchcase(name, pattern)]


def _column_index(wanted: object, names: Sequence[str], aliases: Sequence[Sequence[str]]) -> int:
    """Return the 0-based index in `names` of the column that `wanted` selects.

    `wanted` is a name, a position from 1, or one of the alternative names that `aliases` lists for
    each column. No match, or several, raises InputError.
    """
    if isinstance(wanted, str):
        folded = " ".join(wanted.split()).casefold()
        matches = [i for i, name in enumerate(names) if name == wanted] or [
            i for i, name in enumerate(names) if name.casefold() == folded
        ]
        if not matches and not folded.isdecimal():
            matches = [i for i, known in enumerate(aliases) if folded in map(str.casefold, known)]
        if len(matches) > 1:
            places = " or ".join(str(i + 1) for i in matches)
            raise InputError(
                f"Several columns are named {quote(wanted)}. Give a position: {places}."
            )
        if matches:
            return matches[0]
    text = str(wanted).strip()
    if not (text.isdecimal() and len(text) < 10):
        raise unknown_name("column", wanted, (name[:40] for name in names[:30]))
    if not 1 <= int(text) <= len(names):
        raise InputError(f"There is no column {text}: positions run from 1 to {len(names)}.")
    return int(text) - 1


def in_time_order(
    data: Data,
    place: Callable[[int], str],
    remedy: Callable[[], str] = lambda: "Sort the rows by time.",
    repeats: bool = True,
) -> Data:
    """Return the data with the oldest row first, or raise InputError if the times are unordered.

    For that error, `place` describes a row's location and `remedy` gives the advice. Equal times
    are allowed if `repeats` is true.
    """
    times = data.times
    if times is None or len(times) < 2:
        return data
    same = times[1:] == times[:-1]
    allowed_repeats = same & repeats
    up = (times[1:] > times[:-1]) | allowed_repeats
    down = (times[1:] < times[:-1]) | allowed_repeats
    if up.all():
        return data
    if down.all():
        return replace(take_rows(data, slice(None, None, -1)), notes=(*data.notes, _REVERSED))
    index = int(np.argmin(up if up.sum() >= down.sum() else down)) + 1
    fault = "repeats" if same[index - 1] else f"is out of order, coming after {times[index - 1]}"
    raise InputError(f"{place(index)}: the time {times[index]} {fault}. {remedy()}")


def check_transform(data: Data, transform: str, place: Callable[[int, int], str]) -> None:
    """Raise InputError if the transform is unknown or cannot be applied to the observations.

    `place(row, column)` locates a value in the source, so call this before reordering the rows.
    """
    if transform not in TRANSFORMS:
        raise unknown_name("transform", transform, TRANSFORMS)
    if transform == "log-returns":
        if len(data) < 2:
            raise InputError("Log returns need at least two rows.")
        if (data.observations <= 0).any():
            row, column = np.argwhere(data.observations <= 0)[0]
            raise InputError(
                f"{place(row, column)}: {data.observations[row, column]:g} is not positive, so it "
                "has no logarithm. Log returns are for prices or levels."
            )


def transformed(data: Data, transform: str, demean: bool) -> Data:
    """Return the data after taking log returns and subtracting the mean, where requested."""
    if transform == "log-returns":
        data = replace(
            take_rows(data, slice(1, None)),
            observations=np.diff(np.log(data.observations), axis=0),
            notes=(*data.notes, "Took log returns, so the series is one step shorter."),
        )
    if demean:
        values = data.observations
        counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
        means = np.nansum(values / counts, axis=0)  # dividing first avoids overflow
        with np.errstate(over="ignore"):
            values = values - means
        if np.isinf(values).any():
            raise InputError("The values are too large to subtract their mean.")
        note = f"Subtracted the mean: {', '.join(f'{mean:.6g}' for mean in means)}."
        data = replace(data, observations=values, notes=(*data.notes, note))
    return data
