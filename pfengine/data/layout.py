"""Separate a table's header and data rows from the titles and footnotes around them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

from pfengine.data.cells import (
    Column,
    Grid,
    Row,
    SkippedRowsNote,
    as_text,
    is_missing,
    quote,
    row_error,
)
from pfengine.data.header import (
    find_start,
    has_values,
    is_comment_row,
    resplit_header,
    starts_with_overflow,
)
from pfengine.data.option_text import option
from pfengine.data.special_layouts import (
    next_table,
    repeated_headers,
    stacked_header,
    transposed_columns,
)
from pfengine.data.text import is_comment, is_value
from pfengine.errors import InputError

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_THREE_WORDS = re.compile(r"\w\w\S* \S+ \S*\w\w")
_SAMPLE_ROWS = 200
_HORIZONTAL_LINE = re.compile(r"[-=_+:]{3,}")


def find_columns(grid: Grid, header_row: int | None, notes: list[str]) -> list[Column]:
    """Return the columns of the first data table in a file's rows, without titles and footnotes.

    `header_row` is the header's row number, 0 for no header, or None to look for it. Guesses and
    skipped rows are reported in `notes`. InputError is raised if there are no numbers.
    """
    filled = _filled_rows(grid)
    if header_row and not (filled and filled[0].number == header_row):
        raise InputError(
            f"Row {header_row} cannot be the header: it is empty, skipped or absent. "
            f"Give {option('header')} another row."
        )
    if header_row is None and (columns := transposed_columns(filled, notes)):
        return columns
    positions = _value_positions(filled[bool(header_row) :])
    if not positions:
        raise InputError("The file holds no numbers." if filled else "The file is empty.")
    filled = resplit_header(filled, positions, grid.separator, header_row)
    header, first = find_start(filled, positions, grid.separator, header_row)
    if repeats := repeated_headers(filled, header, first):
        notes.append(f"The header is repeated in row {min(repeats)}. Such rows were skipped.")
        grid = replace(grid, rows=[row for row in grid.rows if row.number not in repeats])
        filled = [row for row in filled if row.number not in repeats]
    if second := next_table(grid.rows, positions, header, first):
        end, next_header = second
        # A one-row table ahead of another holds metadata, such as the station's location.
        if header_row is None and sum(first <= row.number < end for row in filled) == 1:
            notes.append(f"The rows above the table at row {next_header} were skipped.")
            rest = [row for row in grid.rows if row.number >= next_header]
            return find_columns(replace(grid, rows=rest), next_header, notes)
        notes.append(
            f"Only the table above row {end} was read. "
            f"For the next, use {option('header', next_header)}."
        )
        grid = replace(grid, rows=[row for row in grid.rows if row.number < end])
        filled = [row for row in filled if row.number < end]
    return _read_table(_TableLocation(grid, filled, positions, header, first), header_row, notes)


@dataclass(frozen=True)
class _TableLocation:
    """Where a table's header, first data row and columns of numbers or dates lie in `grid`.

    `grid` holds the file's rows, without those of any later table.
    """

    grid: Grid
    filled: list[Row]  # the rows that are neither empty nor horizontal lines
    positions: list[int]  # the indices of the columns of numbers or dates
    header: Row | None
    first: int  # the number of the first row of observations


def _filled_rows(grid: Grid) -> list[Row]:
    """Return the rows that are neither empty nor horizontal lines such as -----."""
    return [row for row in grid.rows if row.filled and not _is_horizontal_line(row)]


def _read_table(location: _TableLocation, header_row: int | None, notes: list[str]) -> list[Column]:
    """Return the columns of the table at `location`, and append notes on any skipped rows.

    `header_row` is the user's option: the header's row number, 0 for none, or None if not given.
    """
    grid, header, positions = location.grid, location.header, location.positions
    last = _find_end(location.filled, positions, location.first)
    body = [row for row in grid.rows if location.first <= row.number <= last]
    width = max(len(row.cells) for row in [*body, header or body[0]])
    body = _with_missing_ends(grid, header, body)
    if header_row is None:
        notes += _header_notes(header, body[0], width)
    body = [
        row
        for row in body
        if starts_with_overflow(row, width) or not is_comment_row(row, positions)
    ]
    if not any(row.filled for row in body):
        raise InputError("The file holds no numbers.")
    if width > 1 and grid.separator is not None:
        body = _without_empty_lines(location, body, notes)
        header = _check_widths(grid, header, body, notes)
    used = {row.number for row in body} | {header.number if header else 0}
    skipped = [row for row in location.filled if row.number not in used]
    # In one column, a second line of names cannot be told from a faulty first value.
    levels = [row for row in skipped if header and row.number < location.first and row.filled > 1]
    if header and not header_row and (stacked := stacked_header(header, skipped, location.first)):
        levels, header = [*levels, header], stacked
    elif skipped:
        notes.append(_skipped_rows_note(skipped))
        if header and header_row is None and any(row.filled == header.filled for row in levels):
            notes.append(f"The names are those of row {header.number}; {option('header')} sets it.")
    return _build_columns(header, levels, body, width)


def _header_notes(header: Row | None, first: Row, width: int) -> list[str]:
    """Return a note if no header was found, or if the header might be a mistyped first value.

    The result is a list, empty if neither holds. `first` is the first data row, and `width` the
    number of columns.
    """
    if header is None:
        return [f"No header was found: row {first.number} is the first observation."]
    if width == 1 and re.search(r"\d", str(header.cells[0])):
        return [f"Row {header.number} ({quote(header.cells[0])}) was taken as the header."]
    return []


def _without_empty_lines(location: _TableLocation, body: list[Row], notes: list[str]) -> list[Row]:
    """Return the data rows `body` without empty lines, and append a note if any were dropped.

    In a table with one column the empty lines stay, because they stand for missing values.
    """
    # Stray separators do not make a second column.
    one_column = len(location.positions) == 1 and all(row.filled <= 1 for row in location.filled)
    if one_column or all(row.cells for row in body):
        return body
    notes.append("Empty lines between the rows were skipped.")
    return [row for row in body if row.cells]


def _skipped_rows_note(skipped: list[Row]) -> SkippedRowsNote:
    """Return a note that quotes the first skipped row and counts the others."""
    text = " ".join(str(cell) for cell in skipped[0].cells if cell != "")
    more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
    return SkippedRowsNote(
        f"Skipped row {skipped[0].number} ({quote(text)}){more}, as not observations."
    )


def _value_positions(filled: list[Row]) -> list[int]:
    """Return the indices of the columns that mostly hold numbers or dates.

    They are judged from a sample of `filled`, the file's non-empty rows.
    """
    values: Counter[int] = Counter()
    texts: Counter[int] = Counter()
    for row in filled[:: len(filled) // _SAMPLE_ROWS + 1]:
        kinds = {i: is_value(cell) for i, cell in enumerate(row.cells) if not is_missing(cell)}
        if any(kinds.values()) and not is_comment(row.cells[0]):
            for position, holds_value in kinds.items():
                (values if holds_value else texts)[position] += 1
    return sorted(position for position in values if values[position] >= texts[position])


def _is_horizontal_line(row: Row) -> bool:
    """Return whether a row is a horizontal line, such as ----- or =====."""
    return all(cell == "" or _HORIZONTAL_LINE.fullmatch(str(cell)) for cell in row.cells)


def _is_sentence(row: Row) -> bool:
    """Return whether a row is prose, such as a copyright line, with no value or missing mark."""
    cells = [cell for cell in row.cells if cell != ""]
    has_words = any(_THREE_WORDS.search(str(cell)) for cell in cells)
    return has_words and not any(is_value(cell) or is_missing(cell) for cell in cells)


def _find_end(filled: list[Row], positions: list[int], first: int) -> int:
    """Return the number of the last row of observations, above any totals and footnotes.

    `filled` holds the non-empty rows, and `positions` the indices of the columns of numbers or
    dates. `first` is the row number of the first observation.
    """
    for row, above in pairwise(reversed(filled)):
        if row.number <= first:
            break
        label = str(next(cell for cell in row.cells if cell != ""))
        labelled = len(label) > 1 and (_SUMMARY.fullmatch(label) or label.endswith(":"))
        # Directly below an observation, text is more likely a faulty observation.
        set_apart = above.number < row.number - 1 or not has_values(above, positions)
        is_footnote = labelled or (set_apart and _is_sentence(row))
        if has_values(row, positions) and not is_footnote:
            return row.number
    return first


def _with_missing_ends(grid: Grid, header: Row | None, body: list[Row]) -> list[Row]:
    """Return the data rows `body`, extended by the empty rows that stand for missing values.

    These are empty rows just before the first data row and, in a one-column file, rows of `""` just
    after the last.
    """
    above = [row for row in grid.rows if row.number < body[0].number]
    leading = list(takewhile(lambda row: not row.filled, reversed(above)))[::-1]
    if header is None or is_comment(header.cells[0]):
        # With no header, only rows of empty cells at the very top of the file are observations.
        written = len(leading) == len(above) and grid.separator is not None
        leading = [row for row in leading if row.cells and written]
    # pandas writes a missing value in a single column as "".
    below = (row for row in grid.rows if row.number > body[-1].number and grid.separator == "")
    return [*leading, *body, *takewhile(lambda row: row.cells == [""], below)]


def _check_widths(grid: Grid, header: Row | None, body: list[Row], notes: list[str]) -> Row | None:
    """Check the number of cells in each data row of `body`, and return the header, if any.

    The header gains an empty first name if it lacks one for a column of row names, as R writes it.
    Too long a row or a cut-off last row raises InputError. Other short rows only add a note.
    """
    usual = Counter(len(row.cells) for row in body if row.cells).most_common(1)[0][0]
    one_short = header and grid.separator != "," and len(header.cells) == usual - 1
    if header and one_short and all(row.cells[-1] != "" for row in body if row.filled):
        header = Row(header.number, ["", *header.cells])  # R gives row names no heading
    width = len(header.cells) if header else usual
    long = [row for row in body if any(cell != "" for cell in row.cells[width:])]
    if header and 2 * len(long) > len(body) > 1:  # too many to skip, so blame the header
        raise row_error(
            header.number,
            f"has {width} names, but most rows have {usual} cells. Name every column, and "
            "quote any number or text that contains the separator.",
        )
    if long:
        raise row_error(
            long[0].number,
            f"has {len(long[0].cells)} cells where the table has {width} "
            "columns. A number or text that contains the separator needs quotes.",
        )
    short = [row for row in body if 0 < len(row.cells) < min(width, usual)]
    if short and short[-1] is grid.rows[-1] and grid.ends_mid_line:
        raise row_error(short[-1].number, "stops short: the file looks cut off.")
    if short:
        notes.append(f"Row {short[0].number} has too few cells; the last ones count as missing.")
    return header


def _build_columns(
    header: Row | None, levels: list[Row], body: list[Row], width: int
) -> list[Column]:
    """Return the data rows `body` as up to `width` columns, named from `header` where possible.

    A column with neither name nor content is dropped. `levels` are further header rows, whose cells
    become alternative names for the columns.
    """
    numbers = [row.number for row in body]
    headings = header.cells if header else []
    columns: list[Column] = []
    for position in range(width):
        cells = [row.cells[position] if position < len(row.cells) else "" for row in body]
        heading = headings[position] if position < len(headings) else ""
        name = " ".join(as_text(heading).split())
        if position == 0 and is_comment(name):
            name = name.lstrip("#%/ ") or name
        if name or any(cell != "" for cell in cells):
            made_up = "unnamed" if header and not columns else f"column {len(columns) + 1}"
            others = tuple(str(row.cells[position]) for row in levels if len(row.cells) == width)
            columns.append(Column(name or made_up, cells, numbers, bool(name), others))
    return columns
