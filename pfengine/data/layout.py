"""Find the table in a grid: titles above it, its header, its rows and footnotes below it."""

import re
from collections import Counter
from itertools import takewhile

from pfengine.data.cells import SKIPPED, Cell, Column, Grid, Row, is_missing, shown
from pfengine.data.text import is_comment, is_value
from pfengine.data.timeline import is_time_name
from pfengine.errors import InputError

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average)\W*", re.IGNORECASE)
_FAULT = re.compile(r"=[A-Z(]|#[A-Z/]+0?[!?]")  # a formula, or a spreadsheet's error
_LIKE_A_VALUE = re.compile(rf"[-+−<>~]?[.,]?\d\S*$|{_FAULT.pattern}")  # mistyped, but no title
_RULE = re.compile(r"[-=_+:]{3,}")
_OVERFLOW = re.compile("#{3,}")  # what a spreadsheet shows where a column is too narrow
_MAX_TITLE_ROWS = 200


def find_columns(grid: Grid, notes: list[str]) -> list[Column]:
    filled = [row for row in grid.rows if row.filled and not _is_rule(row)]
    positions = _value_positions(filled)
    if not positions:
        raise InputError("The file holds no numbers." if filled else "The file is empty.")
    header, first = _find_start(filled, positions)
    last = _find_end(filled, positions, first)
    body = [row for row in grid.rows if first <= row.number <= last]
    width = max(len(row.cells) for row in [*body, header or body[0]])
    body = _with_outer_gaps(grid, header, body)
    if header is None:
        notes.append(f"No header was found: row {body[0].number} is the first observation.")
    elif width == 1 and re.search(r"\d", str(header.cells[0])):
        notes.append(f"Row {header.number} ({shown(header.cells[0])}) was taken as the header.")
    body = [row for row in body if _overflows(row, width) or not _is_remark(row, positions)]
    if not any(row.filled for row in body):
        raise InputError("The file holds no numbers.")
    if width > 1 and grid.separator is not None:
        # Stray separators do not make a second column: there an empty line stays a gap.
        one_column = len(positions) == 1 and all(row.filled <= 1 for row in filled)
        if not one_column and any(not row.cells for row in body):
            notes.append("Empty lines between the rows were skipped.")
            body = [row for row in body if row.cells]
        header = _check_widths(grid, header, body, notes)
    used = {row.number for row in body} | {header.number if header else 0}
    if skipped := [row for row in filled if row.number not in used]:
        text = " ".join(str(cell) for cell in skipped[0].cells if cell != "")
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"{SKIPPED} {skipped[0].number} ({shown(text)}){more}, as not observations.")
    # In one column, a second line of names cannot be told from a faulty first value.
    above = [row for row in skipped if header and row.number < header.number and row.filled > 1]
    return _columns(header, above, body, width)


def _value_positions(filled: list[Row]) -> list[int]:
    """The positions at which rows mostly hold numbers or dates."""
    values: Counter[int] = Counter()
    texts: Counter[int] = Counter()
    for row in filled[:: len(filled) // 200 + 1]:
        kinds = {i: is_value(cell) for i, cell in enumerate(row.cells) if not is_missing(cell)}
        if any(kinds.values()) and not is_comment(row.cells[0]):
            for position, holds_value in kinds.items():
                (values if holds_value else texts)[position] += 1
    return sorted(position for position in values if values[position] >= texts[position])


def _is_rule(row: Row) -> bool:
    """A line drawn under the header or above the footnotes."""
    return all(cell == "" or _RULE.fullmatch(str(cell)) for cell in row.cells)


def _at(row: Row, positions: list[int]) -> list[Cell]:
    return [row.cells[i] for i in positions if i < len(row.cells) and row.cells[i] != ""]


def _is_remark(row: Row, positions: list[int]) -> bool:
    """A comment line, as opposed to a row whose text label starts with #."""
    if not row.cells or not is_comment(row.cells[0]):
        return False
    return positions[0] == 0 or not any(map(is_value, _at(row, positions)))


def _overflows(row: Row, width: int) -> bool:
    """Whether what starts like a comment is a row of the table, whose first cell was lost."""
    return len(row.cells) == width and _OVERFLOW.fullmatch(str(row.cells[0])) is not None


def _is_clean(row: Row, positions: list[int]) -> bool:
    cells = _at(row, positions)
    return bool(cells) and all(is_value(cell) or is_missing(cell) for cell in cells)


def _has_values(row: Row, positions: list[int]) -> bool:
    return not _is_remark(row, positions) and any(
        is_value(cell) or is_missing(cell) or _LIKE_A_VALUE.match(str(cell))
        for cell in _at(row, positions)
    )


def _find_start(filled: list[Row], positions: list[int]) -> tuple[Row | None, int]:
    """The header, if there is one, and the number of the first row of observations."""
    top = filled[:_MAX_TITLE_ROWS]
    full = Counter(row.filled for row in filled).most_common(1)[0][0]
    # A lone year or date above a wider header is a title, not a first observation.
    start = next(
        (
            index
            for index, row in enumerate(top)
            if _is_clean(row, positions)
            and not _is_remark(row, positions)
            and not (row.filled < full and _names_follow(top[index + 1 : index + 4], positions))
        ),
        0,
    )
    if _is_default_header(filled[start:]):
        return filled[start], filled[start + 1].number
    names = [row for row in top[:start] if _could_be_header(row, positions, row is top[0])]
    widest = max((min(row.filled, full) for row in names), default=0)
    header = next((row for row in reversed(names) if min(row.filled, full) == widest), None)
    if header is not None and 2 * header.filled <= full and header.cells[0] != "":
        header = None  # a title over a table without names
    for row in top[:start]:
        below = row.number > header.number if header else row.filled >= full
        lost = header and not is_comment(header.cells[0]) and _overflows(row, full)
        if below and (lost or _has_values(row, positions)):
            return header, row.number  # a faulty first row is refused later, never dropped
    return header, top[start].number


def _names_follow(rows: list[Row], positions: list[int]) -> bool:
    for row in rows:
        if _has_values(row, positions):
            return False
        if row.filled > 1 and not _is_remark(row, positions):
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
    """Whether the first row is `,0,1` or `0,1`, as pandas names columns that have no names."""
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


def _find_end(filled: list[Row], positions: list[int], first: int) -> int:
    for row in reversed(filled):
        label = str(next(cell for cell in row.cells if cell != ""))
        footnote = _SUMMARY.fullmatch(label) or label.endswith(":")
        if row.number <= first or (
            _has_values(row, positions) and not (footnote and len(label) > 1)
        ):
            return max(row.number, first)
    return first


def _with_outer_gaps(grid: Grid, header: Row | None, body: list[Row]) -> list[Row]:
    """The body with its missing first and last observations, which look like margins."""
    above = [row for row in grid.rows if row.number < body[0].number]
    leading = list(takewhile(lambda row: not row.filled, reversed(above)))[::-1]
    if header is None or is_comment(header.cells[0]):
        # With no header to mark the start, only cells written out at the very top count.
        written = len(leading) == len(above) and grid.separator is not None
        leading = [row for row in leading if row.cells and written]
    # pandas writes a missing value in a single column as "".
    below = (row for row in grid.rows if row.number > body[-1].number and grid.separator == "")
    return [*leading, *body, *takewhile(lambda row: row.cells == [""], below)]


def _check_widths(grid: Grid, header: Row | None, body: list[Row], notes: list[str]) -> Row | None:
    """Refuse rows whose cells would land in the wrong column. Returns the header, aligned."""
    usual = Counter(len(row.cells) for row in body if row.cells).most_common(1)[0][0]
    one_short = header and grid.separator != "," and len(header.cells) == usual - 1
    if header and one_short and all(row.cells[-1] != "" for row in body if row.filled):
        header = Row(header.number, ["", *header.cells])  # R gives row names no heading
    width = len(header.cells) if header else usual
    for row in body:
        if any(cell != "" for cell in row.cells[width:]):
            raise InputError(
                f"Row {row.number} has {len(row.cells)} cells where the table has {width} "
                "columns. A number or text that contains the separator needs quotes."
            )
    short = [row for row in body if 0 < len(row.cells) < min(width, usual)]
    if short and short[-1] is grid.rows[-1] and grid.ends_mid_line:
        raise InputError(f"Row {short[-1].number} stops short: the file looks cut off.")
    if short:
        notes.append(f"Row {short[0].number} has too few cells; the last ones count as missing.")
    return header


def _columns(header: Row | None, above: list[Row], body: list[Row], width: int) -> list[Column]:
    numbers = [row.number for row in body]
    headings = header.cells if header else []
    columns: list[Column] = []
    for position in range(width):
        cells = [row.cells[position] if position < len(row.cells) else "" for row in body]
        heading = headings[position] if position < len(headings) else ""
        name = f"{heading:g}" if isinstance(heading, float) else " ".join(str(heading).split())
        if position == 0 and is_comment(name):
            name = name.lstrip("#%/ ") or name
        if name or any(cell != "" for cell in cells):
            made_up = "unnamed" if header and not columns else f"column {len(columns) + 1}"
            others = tuple(str(row.cells[position]) for row in above if len(row.cells) == width)
            columns.append(Column(name or made_up, cells, numbers, bool(name), others))
    return columns
