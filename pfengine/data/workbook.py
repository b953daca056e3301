"""Read an xlsx workbook as rows of cells, with a limit on the unpacked size."""

import io
import re
import warnings
import zipfile
from typing import Any

from pfengine.data.archives import choose, read_part
from pfengine.data.cells import Grid, ReadLimits, Row, as_cell
from pfengine.errors import InputError

_MAX_PARTS = 2_000
_MAX_SHEETS_SEARCHED = 20
_ROW_TAG = re.compile(rb"<(?:\w{1,9}:)?row[ >]")
_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")
_DAMAGED = "The file is not a readable xlsx workbook: it is corrupt, cut off or of another kind."


def read_workbook(content: bytes, sheet: str | int | None, limits: ReadLimits) -> Grid:
    """Return the rows of the xlsx worksheet that `sheet` selects, by name or position from 1.

    If `sheet` is None, the first sheet with three or more numeric rows is read, or failing that,
    the one with the most.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            return _read_sheet(_uncompressed_copy(content, limits), sheet, limits)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, XML and openpyxl raise many exception types
        raise InputError(_DAMAGED) from error


def _uncompressed_copy(content: bytes, limits: ReadLimits) -> bytes:
    """Return a size-checked, uncompressed copy of an xlsx file, for openpyxl to read safely."""
    stored = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as packed, zipfile.ZipFile(stored, "w") as unpacked:
        parts = packed.infolist()
        limits.check_bytes(sum(part.file_size for part in parts))
        if len(parts) > _MAX_PARTS or len({part.filename for part in parts}) < len(parts):
            raise InputError(_DAMAGED)
        for part in parts:
            body = read_part(packed, part)
            # XML entities can expand without limit, and no spreadsheet program writes them.
            if b"<!ENTITY" in body.replace(b"\0", b""):
                raise InputError(_DAMAGED)
            if body.count(b"row") > limits.rows:
                limits.check_shape(sum(1 for _ in _ROW_TAG.finditer(body)), 0)
            unpacked.writestr(part.filename, body)
    return stored.getvalue()


def _read_sheet(archive: bytes, sheet: str | int | None, limits: ReadLimits) -> Grid:
    """Return the rows of one worksheet in `archive`, the bytes of an uncompressed xlsx file.

    `sheet` is its name or position from 1. None selects the first sheet with three or more numeric
    rows, or failing that, the one with the most.
    """
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(archive), read_only=True, data_only=True, keep_links=False)
    names = [each.title for each in book.worksheets]
    notes: list[str] = []
    default, rows = _first_with_numbers(book, limits) if sheet is None else ("", [])
    name = choose("sheet", names, sheet, default, notes)
    rows = rows or _sheet_rows(book[name], limits)
    if _UNSAVED_FORMULA.search(archive):
        formulas = load_workbook(io.BytesIO(archive), read_only=True, keep_links=False)
        _show_unsaved_formulas(rows, book[name], formulas[name])
    return Grid(rows, notes=notes)


def _first_with_numbers(book: Any, limits: ReadLimits) -> tuple[str, list[Row]]:
    """Return the name and rows of the first sheet with three or more numeric rows.

    Visible sheets come first. If no sheet has that many, the one with the most is returned.
    """
    read = []
    for sheet in sorted(book.worksheets, key=lambda each: each.sheet_state != "visible")[
        :_MAX_SHEETS_SEARCHED
    ]:
        rows = _sheet_rows(sheet, limits)
        count = sum(any(str(cell).lstrip("-")[:1].isdigit() for cell in row.cells) for row in rows)
        read.append((count, sheet.title, rows))
        if count > 2:
            break
    return max(read, key=lambda each: each[0])[1:]


def _sheet_rows(sheet: Any, limits: ReadLimits) -> list[Row]:
    """Return all rows of an openpyxl worksheet."""
    sheet.reset_dimensions()  # some programs declare too small a size, which would lose rows
    rows, width = [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        width = max(width, len(values))
        limits.check_shape(number, width)
        rows.append(Row(number, [as_cell(value) for value in values]))
    return rows


def _show_unsaved_formulas(rows: list[Row], results: Any, formulas: Any) -> None:
    """Put the formula's text into each cell of `rows` whose formula has no saved result.

    Such a cell would otherwise read as empty, and be taken for a missing value. `results` and
    `formulas` are the same openpyxl worksheet, loaded with saved values and with formulas.
    """
    formulas.reset_dimensions()
    for row, saved, written in zip(rows, results.iter_rows(), formulas.iter_rows(), strict=True):
        for index, (result, formula) in enumerate(zip(saved, written, strict=True)):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                row.cells[index] = formula.value if isinstance(formula.value, str) else "="
