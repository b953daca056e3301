"""Tell rows of names from rows of values, and find where a table starts."""

import re
from collections import Counter

from pfengine.data.cells import Cell, Row, is_missing
from pfengine.data.dates import CLOCK, is_date
from pfengine.data.durations import parse_duration
from pfengine.data.text import is_comment, is_value
from pfengine.data.time_names import field_named, is_time_name
from pfengine.data.times import WEEK_LABELS, match_any

_FAULT = re.compile(r"=[A-Z(]|#[A-Z/]+0?[!?]")  # a formula, or a spreadsheet's error
_LIKE_A_VALUE = re.compile(rf"[-+−<>~]?[.,]?\d\S*$|{_FAULT.pattern}")  # mistyped, but no title
_OVERFLOW = re.compile("#{3,}")  # what a spreadsheet shows where a column is too narrow
_MAX_TITLE_ROWS = 200
_PROSE = {"the", "of", "from", "are", "is", "was", "were", "with", "by", "for", "and", "this"}
_COMMENT_MARKS = "#%/ "
# The labels of rows that describe each column, between the names and the values.
_DESCRIPTION = re.compile(
    r"units?|einheit|unité|(data ?)?type|format|description|source|method|frequency|statistic"
    r"|lat(itude)?|lon(g|gitude)?|elevation|altitude|height|depth|multiplier|currency|notes?"
)
_UNIT = re.compile(r"[(\[].*[)\]]|%|°.|deg ?[CF]|[a-z]{1,2}[23²³]?/[a-z]{1,3}[23²³]?|[yY]{4}-.*")
_TIME_HEADING = re.compile(r"date|datum|time|stamp|period|\b(when|day|month|year)\b", re.IGNORECASE)
_NAME_SEPARATORS = (r"\s*[,;]\s*", r"\s*\t\s*|\s{2,}", r"\s+", r"[,;\s]+")


def _at(row: Row, positions: list[int]) -> list[Cell]:
    return [row.cells[i] for i in positions if i < len(row.cells) and row.cells[i] != ""]


def is_remark(row: Row, positions: list[int]) -> bool:
    """Return whether a row is a comment, and not one whose text label starts with #."""
    if not row.cells or not is_comment(row.cells[0]):
        return False
    return positions[0] == 0 or not any(map(is_value, _at(row, positions)))


def overflows(row: Row, width: int) -> bool:
    """Return whether a row starts with ###, a cell too narrow to show, and is no comment."""
    return len(row.cells) == width and _OVERFLOW.fullmatch(str(row.cells[0])) is not None


def _is_clean(row: Row, positions: list[int]) -> bool:
    cells = _at(row, positions)
    return bool(cells) and all(is_value(cell) or is_missing(cell) for cell in cells)


def has_values(row: Row, positions: list[int]) -> bool:
    return not is_remark(row, positions) and any(
        is_value(cell) or is_missing(cell) or _LIKE_A_VALUE.match(str(cell))
        for cell in _at(row, positions)
    )


def with_header_split(
    filled: list[Row], positions: list[int], separator: str | None, header_row: int | None
) -> list[Row]:
    """Return the rows, with a header that has another separator than the values split anew."""
    if not separator or header_row == 0:
        return filled
    top = filled[:_MAX_TITLE_ROWS]
    start = next((k for k, row in enumerate(top) if _is_clean(row, positions)), 0)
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
            cells: list[Cell] = ["#" * is_comment(line) + names[0], *names[1:]]
            return [*filled[:index], Row(row.number, cells), *filled[index + 1 :]]
    return filled


def _split_names(line: str, width: int) -> list[str]:
    """Return the line in `width` parts, by the first separator that gives so many, or none."""
    splits = (re.split(separator, line.rstrip(",;")) for separator in _NAME_SEPARATORS)
    return next((names for names in splits if len(names) == width and all(names)), [])


def _are_names(words: list[str], line: str) -> bool:
    """Return whether a line's parts are names, and not a title with a word for each column."""
    if any(map(is_value, words)) or _PROSE.intersection(words) or line.endswith((".", ":")):
        return False
    aligned = re.search(r"\w\s{2,}\w", line) is not None
    timed = any(is_time_name(word) or field_named(word) for word in words)
    # A title such as `Time series` has capitals and blanks.
    plain = line.islower() or " " not in line.lstrip(_COMMENT_MARKS)
    return aligned or sum([timed, plain, len(words) > 2]) >= 2


def find_start(
    filled: list[Row], positions: list[int], separator: str | None, header_row: int | None
) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the number of the first row of observations.

    If `header_row` is a row's number, that row is `filled[0]`; 0 says that there is no header.
    """
    header, filled = (filled[0], filled[1:]) if header_row else (None, filled)
    top = filled[:_MAX_TITLE_ROWS]
    full = Counter(row.filled for row in filled).most_common(1)[0][0]
    # A lone year or date above a wider header is a title, not a first observation.
    start = next(
        (
            index
            for index, row in enumerate(top)
            if _is_clean(row, positions)
            and not is_remark(row, positions)
            and not (row.filled < full and _names_follow(top[index + 1 : index + 4], positions))
        ),
        0,
    )
    # A first observation may be absent or faulty, and still have its time.
    while start and all(_is_time_label(row.cells[0]) for row in top[start - 1 : start + 1]):
        start -= 1
    if header_row is None:
        if _is_default_header(filled[start:]):
            return filled[start], filled[start + 1].number
        header = _guess_header(top, start, positions, full, separator)
    for row in top[:start]:
        below = row.number > header.number if header else row.filled >= full
        lost = header and not is_comment(header.cells[0]) and overflows(row, full)
        describes = _is_units(row, positions) or (header and _is_labelled(row, header, top[start]))
        if below and (lost or (has_values(row, positions) and not describes)):
            return header, row.number  # a faulty first row is refused later, never dropped
    return header, top[start].number


def _is_time_label(cell: Cell) -> bool:
    """Return whether a cell is a time that `is_value` leaves out, as it may also head a column."""
    return bool(match_any([CLOCK, *WEEK_LABELS], cell)) or parse_duration(cell) is not None


def _is_units(row: Row, positions: list[int]) -> bool:
    """Return whether a row is like `20d,14n` or `1/s,10m`. A typo would not spoil every cell."""
    cells = _at(row, positions)
    return len(cells) > 1 and not any(is_value(cell) or is_missing(cell) for cell in cells)


def _is_labelled(row: Row, header: Row, first_values: Row) -> bool:
    """Return whether a row is like `Latitude,52.1,48.3`, with a word where the times will be."""
    label, below = str(row.cells[0]), first_values.cells[0]
    if not is_value(below) or is_missing(label) or re.search(r"\d|##", label) or row.filled < 2:
        return False
    return is_date(below) or is_time_name(str(header.cells[0])) or _has_description_label(row)


def _has_description_label(row: Row) -> bool:
    label = str(row.cells[0]).casefold().strip(_COMMENT_MARKS + ":")
    return _DESCRIPTION.fullmatch(label) is not None


def _describes_columns(row: Row, first_values: Row) -> bool:
    """Return whether a row gives units or the like. Names differ from each other and are words."""
    cells = [str(cell) for cell in row.cells if cell != ""]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in cells)
    labelled = _has_description_label(row) and is_date(first_values.cells[0])
    return labelled or len(set(cells)) < len(cells) or 2 * units >= len(cells)


def _guess_header(
    top: list[Row], start: int, positions: list[int], full: int, separator: str | None
) -> Row | None:
    """Return the row above `top[start]` that names the columns, if there is one."""
    above = top[:start]
    names = [
        row
        for index, row in enumerate(above)
        if _could_be_header(row, positions, index == 0)
        and not (full > 1 and _is_prose(row, above[index + 1 :], separator))
    ]
    widest = max((min(row.filled, full) for row in names), default=0)
    wide = [row for row in names if min(row.filled, full) == widest]
    if not wide or (2 * wide[-1].filled <= full and wide[-1].cells[0] != ""):
        return None  # at most a title over a table without names
    if full == 1:
        return wide[-1]
    return _row_of_names(_last_block(wide, above), top[start])


def _last_block(candidates: list[Row], above: list[Row]) -> list[Row]:
    """Return the candidates, last first, that no empty line or title parts from the last."""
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
    """Return the header among rows of text: titles come above it, and descriptions below it."""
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
    # Over dates, words that do not speak of time label rows of metadata, which follow the names.
    labelled = is_date(first_values.cells[0]) or len(wide) > 2
    whole = [row for row in wide if row.filled == len(first_values.cells)]
    return whole[-1] if labelled and whole and whole[0] is rows[0] else rows[0]


def _is_prose(row: Row, later: list[Row], separator: str | None) -> bool:
    """Return whether a comment merely happens to have as many words as the table has columns."""
    words = " ".join(map(str, row.cells)).lstrip(_COMMENT_MARKS).split()
    if not is_comment(row.cells[0]) or not words:
        return False
    sentence = len(words) > 3 and words[-1].endswith(".")
    if separator != " ":
        return sentence
    if is_time_name(words[0]) and not _PROSE.intersection(words):
        return False
    # Names stand right above their columns, with at most their units between.
    apart = any(len(r.cells) != len(row.cells) and re.search(r"\w", str(r.cells)) for r in later)
    wordy = len(words) > 2 and 2 * sum(w.isalpha() and len(w) > 2 for w in words) > len(words)
    return sentence or (apart and wordy) or bool(_PROSE.intersection(words))


def _names_follow(rows: list[Row], positions: list[int]) -> bool:
    for row in rows:
        if has_values(row, positions):
            return False
        if row.filled > 1 and not is_remark(row, positions):
            return True
    return False


def _could_be_header(row: Row, positions: list[int], is_top: bool) -> bool:
    cells = _at(row, positions)
    if not cells or _OVERFLOW.fullmatch(str(row.cells[0])):
        return False
    if (
        is_time_name(str(row.cells[0]))
        and row.filled > 1
        and not any(isinstance(cell, str) and "-" in cell and is_value(cell) for cell in cells)
    ):
        return True  # date,2023,2024
    if any(is_value(cell) or _FAULT.match(str(cell)) for cell in cells):
        return False
    return is_top or not all(_LIKE_A_VALUE.match(str(cell)) for cell in cells)


def _is_default_header(rows: list[Row]) -> bool:
    """Return whether the first row is `,0,1` or `0,1`, as pandas heads nameless columns."""
    if len(rows) < 3 or len(rows[0].cells) < 2:
        return False
    labels = [str(cell).removesuffix(".0") for cell in rows[0].cells]
    if labels[0] == "":
        counted = str(rows[1].cells[0]).removesuffix(".0") != "1"
        return counted and rows[1].cells[0] != "" and labels[1:] == _counting(len(labels) - 1)
    fractions = all("." in str(row.cells[0]).removesuffix(".0") for row in rows[1:4])
    return fractions and rows[0].cells == _counting(len(labels))


def _counting(count: int) -> list[str]:
    return [str(number) for number in range(count)]
