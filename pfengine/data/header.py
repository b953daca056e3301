"""Find a table's header row and first data row.

Throughout, `positions` are the indices of the columns that mostly hold numbers or dates.
"""

import re
from collections import Counter

from pfengine.data.cells import Cell, Row, is_missing
from pfengine.data.dates import CLOCK, is_date
from pfengine.data.durations import parse_duration
from pfengine.data.text import is_comment, is_value
from pfengine.data.time_names import field_named, is_time_name
from pfengine.data.times import WEEK_LABELS, match_any

_FORMULA_OR_ERROR = re.compile(r"=[A-Z(]|#[A-Z/]+0?[!?]")  # a formula, or a spreadsheet's error
_LIKE_A_VALUE = re.compile(rf"[-+−<>~]?[.,]?\d\S*$|{_FORMULA_OR_ERROR.pattern}")  # perhaps mistyped
_OVERFLOW = re.compile("#{3,}")  # what a spreadsheet shows where a column is too narrow
_MAX_TITLE_ROWS = 200
_PROSE_WORDS = {"the", "of", "from", "are", "is", "was", "were", "with", "by", "for", "and", "this"}
_COMMENT_MARKS = "#%/ "
# The labels of rows that describe each column, between the names and the values.
_DESCRIPTION = re.compile(
    r"units?|einheit|unité|(data ?)?type|format|description|source|method|frequency|statistic"
    r"|lat(itude)?|lon(g|gitude)?|elevation|altitude|height|depth|multiplier|currency|notes?"
)
_UNIT = re.compile(r"[(\[].*[)\]]|%|°.|deg ?[CF]|[a-z]{1,2}[23²³]?/[a-z]{1,3}[23²³]?|[yY]{4}-.*")
_TIME_HEADING = re.compile(r"date|datum|time|stamp|period|\b(when|day|month|year)\b", re.IGNORECASE)
_NAME_SEPARATORS = (r"\s*[,;]\s*", r"\s*\t\s*|\s{2,}", r"\s+", r"[,;\s]+")


def _cells_at(row: Row, positions: list[int]) -> list[Cell]:
    """Return a row's non-empty cells at these column positions."""
    return [row.cells[i] for i in positions if i < len(row.cells) and row.cells[i] != ""]


def is_comment_row(row: Row, positions: list[int]) -> bool:
    """Return whether a row is a comment line, and not data whose text label starts with #.

    `positions` are the indices of the table's columns that mostly hold numbers or dates.
    """
    if not row.cells or not is_comment(row.cells[0]):
        return False
    return positions[0] == 0 or not any(map(is_value, _cells_at(row, positions)))


def starts_with_overflow(row: Row, width: int) -> bool:
    """Return whether a row starts with ###, which a spreadsheet shows in too narrow a column.

    The row must also have exactly `width` cells, as a data row of the table does.
    """
    return len(row.cells) == width and _OVERFLOW.fullmatch(str(row.cells[0])) is not None


def _is_data_row(row: Row, positions: list[int]) -> bool:
    """Return whether a row's non-empty cells at `positions` are numbers, dates or marks like NA.

    `positions` are column indices. The result is false if all those cells are empty.
    """
    cells = _cells_at(row, positions)
    return bool(cells) and all(is_value(cell) or is_missing(cell) for cell in cells)


def has_values(row: Row, positions: list[int]) -> bool:
    """Return whether a row has a number or date in any of the columns with indices `positions`.

    A mistyped number or a missing-value mark such as NA counts too. A comment line never does.
    """
    return not is_comment_row(row, positions) and any(
        is_value(cell) or is_missing(cell) or _LIKE_A_VALUE.match(str(cell))
        for cell in _cells_at(row, positions)
    )


def resplit_header(
    filled: list[Row], positions: list[int], separator: str | None, header_row: int | None
) -> list[Row]:
    """Return the rows, with the header split again if its separator differs from the data's.

    `filled` holds the file's non-empty rows, and `positions` the indices of the columns of numbers
    or dates. `header_row` is the row number of `filled[0]` if the user named it as the header, 0
    for no header, and None if unknown.
    """
    if not separator or header_row == 0:
        return filled
    top = filled[:_MAX_TITLE_ROWS]
    start = next((k for k, row in enumerate(top) if _is_data_row(row, positions)), 0)
    if not start or (width := len(top[start].cells)) < 2:
        return filled
    for index in [0] if header_row else reversed(range(start)):
        row = top[index]
        fits = len(row.cells) == width
        if fits and not (separator == " " and str(row.cells[0]).endswith((",", ";"))):
            return filled
        if not fits and row.filled > 1:
            return filled
        line = " ".join(map(str, row.cells)).strip()
        names = _split_names(line.lstrip(_COMMENT_MARKS), width)
        if names and (header_row or fits or _are_names(names, line)):
            comment_mark = "#" if is_comment(line) else ""
            cells: list[Cell] = [comment_mark + names[0], *names[1:]]
            return [*filled[:index], Row(row.number, cells), *filled[index + 1 :]]
    return filled


def _split_names(line: str, width: int) -> list[str]:
    """Return a header line split into `width` names, or [] if no separator gives that many."""
    splits = (re.split(separator, line.rstrip(",;")) for separator in _NAME_SEPARATORS)
    return next((names for names in splits if len(names) == width and all(names)), [])


def _are_names(words: list[str], line: str) -> bool:
    """Return whether `words`, split from `line`, look like column names, not a title or prose."""
    if any(map(is_value, words)) or _PROSE_WORDS.intersection(words) or line.endswith((".", ":")):
        return False
    aligned = re.search(r"\w\s{2,}\w", line) is not None
    timed = any(is_time_name(word) or field_named(word) for word in words)
    # A title such as `Time series` has capitals and blanks.
    plain = line.islower() or " " not in line.lstrip(_COMMENT_MARKS)
    return aligned or sum([timed, plain, len(words) > 2]) >= 2


def find_start(
    filled: list[Row], positions: list[int], separator: str | None, header_row: int | None
) -> tuple[Row | None, int]:
    """Return the header row, or None, and the row number of the first observation.

    `filled` holds the non-empty rows. If `header_row` is a row's number, that row is `filled[0]`.
    It is 0 if the user says that there is no header, and None if unknown. `positions` are the
    indices of the columns that mostly hold numbers or dates.
    """
    header, filled = (filled[0], filled[1:]) if header_row else (None, filled)
    top = filled[:_MAX_TITLE_ROWS]
    usual_width = Counter(row.filled for row in filled).most_common(1)[0][0]
    # A lone year or date above a wider header is a title, not a first observation.
    start = next(
        (
            index
            for index, row in enumerate(top)
            if _is_data_row(row, positions)
            and not is_comment_row(row, positions)
            and not (
                row.filled < usual_width and _names_follow(top[index + 1 : index + 4], positions)
            )
        ),
        0,
    )
    # A row with a time is an observation, even if its value is missing or faulty.
    while start and all(_is_time_label(row.cells[0]) for row in top[start - 1 : start + 1]):
        start -= 1
    if header_row is None:
        if _is_default_header(filled[start:]):
            return filled[start], filled[start + 1].number
        header = _guess_header(top, start, positions, usual_width, separator)
    for row in top[:start]:
        below = row.number > header.number if header else row.filled >= usual_width
        overflowed = (
            header and not is_comment(header.cells[0]) and starts_with_overflow(row, usual_width)
        )
        describes = _is_units_row(row, positions) or (
            header and _is_metadata_row(row, header, top[start])
        )
        if below and (overflowed or (has_values(row, positions) and not describes)):
            return header, row.number  # a faulty first row is refused later, never dropped
    return header, top[start].number


def _is_time_label(cell: Cell) -> bool:
    """Return whether a cell is a time of day, a week label such as 2024-W05, or a duration."""
    return bool(match_any([CLOCK, *WEEK_LABELS], cell)) or parse_duration(cell) is not None


def _is_units_row(row: Row, positions: list[int]) -> bool:
    """Return whether a row gives the columns' units, such as `1/s,10m`.

    It must have two or more non-empty cells at `positions`, the indices of the columns of numbers
    or dates, and none of them may be a number, a date or a missing-value mark.
    """
    cells = _cells_at(row, positions)
    return len(cells) > 1 and not any(is_value(cell) or is_missing(cell) for cell in cells)


def _is_metadata_row(row: Row, header: Row, first_values: Row) -> bool:
    """Return whether a row is metadata such as `Latitude,52.1,48.3`, and not an observation.

    `row` lies between the `header` and `first_values`, the first row that is clearly data.
    """
    label, below = str(row.cells[0]), first_values.cells[0]
    if not is_value(below) or is_missing(label) or re.search(r"\d|##", label) or row.filled < 2:
        return False
    return is_date(below) or is_time_name(str(header.cells[0])) or _has_description_label(row)


def _has_description_label(row: Row) -> bool:
    """Return whether a row's first cell is a metadata label such as `Units` or `Source`."""
    label = str(row.cells[0]).casefold().strip(_COMMENT_MARKS + ":")
    return _DESCRIPTION.fullmatch(label) is not None


def _describes_columns(row: Row, first_values: Row) -> bool:
    """Return whether a row of text gives the columns' units or other metadata, and not names.

    `first_values` is the table's first data row.
    """
    cells = [str(cell) for cell in row.cells if cell != ""]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    labelled = _has_description_label(row) and is_date(first_values.cells[0])
    return labelled or len(set(cells)) < len(cells) or 2 * units >= len(cells)


def _guess_header(
    top: list[Row], start: int, positions: list[int], usual_width: int, separator: str | None
) -> Row | None:
    """Return the row of column names above the first data row, `top[start]`, or None.

    `top` holds the file's first non-empty rows, and `positions` the indices of the columns of
    numbers or dates. `usual_width` is the commonest number of non-empty cells in a row.
    """
    above = top[:start]
    names = [
        row
        for index, row in enumerate(above)
        if _could_be_header(row, positions, index == 0)
        and not (usual_width > 1 and _is_prose(row, above[index + 1 :], separator))
    ]
    widest = max((min(row.filled, usual_width) for row in names), default=0)
    wide = [row for row in names if min(row.filled, usual_width) == widest]
    if not wide or (2 * wide[-1].filled <= usual_width and wide[-1].cells[0] != ""):
        return None  # at most a title over a table without names
    if usual_width == 1:
        return wide[-1]
    return _row_of_names(_last_block(wide, above), top[start])


def _last_block(candidates: list[Row], above: list[Row]) -> list[Row]:
    """Return the group of possible header rows that is nearest to the data, lowest row first.

    `above` holds all non-empty rows above the data, and `candidates` those that could be the
    header. The group extends upwards from the last candidate to an empty line or a one-cell row.
    """
    last = candidates[-1]
    unbroken = {row.number for row in above if row.filled > 1}
    block = []
    for row in reversed(candidates):
        if not unbroken.issuperset(range(row.number + 1, last.number)):
            break
        if is_comment(last.cells[0]) or not is_comment(row.cells[0]):
            block.append(row)
    return block


def _row_of_names(block: list[Row], first_values: Row) -> Row:
    """Return the row that holds the column names, out of the adjacent text rows in `block`.

    `block` lists them lowest first, and `first_values` is the first data row. The other rows are
    titles above the names, or units and descriptions below them.
    """
    rows = [row for row in block if not _describes_columns(row, first_values)]
    without_units = [row for row in block if not any(_UNIT.fullmatch(str(c)) for c in row.cells)]
    for row in (*rows, *(without_units if rows else block)):
        if is_time_name(str(row.cells[0])):
            return row
    rows = rows or block
    # Two cells are as likely a title such as `Interval,hour` as a header.
    wide = [row for row in rows if row.filled > 2]
    for row in wide:
        if any(_TIME_HEADING.search(str(cell)) for cell in row.cells):
            return row
    # Above a column of dates, further rows of words are metadata, so the names are the top row.
    labelled = is_date(first_values.cells[0]) or len(wide) > 2
    whole = [row for row in wide if row.filled == len(first_values.cells)]
    return whole[-1] if labelled and whole and whole[0] is rows[0] else rows[0]


def _is_prose(row: Row, later: list[Row], separator: str | None) -> bool:
    """Return whether a row is a comment line of prose, as opposed to a commented-out header.

    `later` holds the rows between it and the data, and `separator` is the file's column separator.
    """
    words = " ".join(map(str, row.cells)).lstrip(_COMMENT_MARKS).split()
    if not is_comment(row.cells[0]) or not words:
        return False
    sentence = len(words) > 3 and words[-1].endswith(".")
    if separator != " ":
        return sentence
    if is_time_name(words[0]) and not _PROSE_WORDS.intersection(words):
        return False
    # Names stand right above their columns, with at most their units between.
    apart = any(len(r.cells) != len(row.cells) and re.search(r"\w", str(r.cells)) for r in later)
    wordy = len(words) > 2 and 2 * sum(w.isalpha() and len(w) > 2 for w in words) > len(words)
    return sentence or (apart and wordy) or bool(_PROSE_WORDS.intersection(words))


def _names_follow(rows: list[Row], positions: list[int]) -> bool:
    """Return whether a possible header comes before the first data row in `rows`.

    A data row has a value in a column whose index is in `positions`. Any other row with two or more
    non-empty cells is a possible header, unless it is a comment.
    """
    for row in rows:
        if has_values(row, positions):
            return False
        if row.filled > 1 and not is_comment_row(row, positions):
            return True
    return False


def _could_be_header(row: Row, positions: list[int], is_top: bool) -> bool:
    """Return whether a row could hold the column names.

    `positions` are the indices of the columns of numbers or dates. `is_top` marks the file's first
    non-empty row, where names that resemble mistyped numbers are accepted too.
    """
    cells = _cells_at(row, positions)
    if not cells or _OVERFLOW.fullmatch(str(row.cells[0])):
        return False
    if (
        is_time_name(str(row.cells[0]))
        and row.filled > 1
        and not any(isinstance(cell, str) and "-" in cell and is_value(cell) for cell in cells)
    ):
        return True  # date,2023,2024
    if any(is_value(cell) or _FORMULA_OR_ERROR.match(str(cell)) for cell in cells):
        return False
    return is_top or not all(_LIKE_A_VALUE.match(str(cell)) for cell in cells)


def _is_default_header(rows: list[Row]) -> bool:
    """Return whether the first row looks like the header that pandas gives unnamed columns.

    That is `,0,1,...` or `0,1,...`. The next rows must suggest that it is not itself data.
    """
    if len(rows) < 3 or len(rows[0].cells) < 2:
        return False
    labels = [str(cell).removesuffix(".0") for cell in rows[0].cells]
    if labels[0] == "":
        counted = str(rows[1].cells[0]).removesuffix(".0") != "1"
        return counted and rows[1].cells[0] != "" and labels[1:] == _default_names(len(labels) - 1)
    fractions = all("." in str(row.cells[0]).removesuffix(".0") for row in rows[1:4])
    return fractions and rows[0].cells == _default_names(len(labels))


def _default_names(count: int) -> list[str]:
    """Return the texts "0", "1", ... up to `count` - 1."""
    return [str(number) for number in range(count)]
