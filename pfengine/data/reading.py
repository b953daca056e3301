"""Read a file's bytes as a table. The format is detected from the content, not the file name."""

import re
from dataclasses import replace

from pfengine.data.archives import is_workbook, unpack
from pfengine.data.binary import read_npy, read_parquet
from pfengine.data.cells import Grid, ReadLimits, Row, quote
from pfengine.data.frames import Frame
from pfengine.data.gpx import read_gpx
from pfengine.data.json_tables import read_json
from pfengine.data.layout import find_columns
from pfengine.data.option_text import option
from pfengine.data.rows import Marks, MissingMarks, Rows, SkippedRows
from pfengine.data.table import Table
from pfengine.data.text import decode, read_text
from pfengine.data.weeks import check_calendar
from pfengine.data.workbook import read_workbook
from pfengine.errors import InputError

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x89HDF": "HDF5 or NetCDF, which xarray opens in Python",
    b"CDF\x01": "NetCDF, which xarray opens in Python",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"\xfd7zXZ": "compressed with xz",
    b"<!DOCTYPE html": "a web page, perhaps one that came in place of the download",
}
_OTHER_TEXTS = {
    re.compile(r"^\$(G[ABLNP]|BD)(GGA|RMC|GLL|GSA|GSV|VTG),", re.MULTILINE): (
        "an NMEA log of a GPS receiver. Convert it to GPX or CSV, as GPSBabel can"
    ),
    re.compile(r"\A\s*<\?xml"): "XML, and not GPX. Save the table as CSV or xlsx",
}
_SIGNATURE_CHARACTERS = 2000


def read_table(
    content: bytes,
    name: str,
    *,
    header: int | str | None = None,
    skip: Rows = None,
    missing: Marks = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    year_first: bool = False,
    weeks: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_unpacked_bytes: int = 30_000_000,
    max_rows: int = 200_000,
) -> Table:
    """Read the bytes of a file as a table to preview and choose from. No disk is touched.

    Rows are counted from 1, as an editor or a spreadsheet shows them.

    Parameters
    ----------
    content : bytes
        Separated text, xlsx, JSON, GPX, .npy or Parquet, as it is or packed with gzip or zip.
    name : str
        A label. It plays no part in telling the format.
    header : int or "none", optional
        The row that holds the names. The rows above it are left out.
    skip : int, str or list, optional
        Rows to leave out: ``4`` is the fourth, and ``"1-3,40-"`` the first three and the
        fortieth onwards.
    missing : str, number or list, optional
        Marks that stand for a missing value, besides the usual ones.
    decimal : {".", ","}, optional
        The decimal mark.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    year_first : bool
        Read 21.04.08 as 8 April 2021.
    weeks : {"iso", "mmwr", "january", "monday", "sunday"}, optional
        How weeks are numbered. It also says that times such as 202401 are weeks, not months.
    encoding : str, optional
        For text with no byte-order mark.
    sheet : str or int, optional
        The name or position of a workbook's sheet, a zip archive's file or a JSON object's list.
    max_unpacked_bytes, max_rows : int
        Larger tables are refused. The defaults suit an upload.

    Returns
    -------
    Table

    Raises
    ------
    InputError
        If the content is no table, or is over a limit.

    Examples
    --------
    >>> table = read_table(b"Year;Flow\\n1871;1.120,5\\n1872;-99\\n", "nile.csv", missing=-99)
    >>> table.time_column, table.to_data().observations.ravel().tolist()
    ('Year', [1120.5, nan])
    """
    check_decimal(decimal)
    check_calendar(weeks)
    header_row, skipped = _header_row(header), SkippedRows(skip)
    if header_row:
        skipped.spans.append(range(1, header_row))
    limits = ReadLimits(max_unpacked_bytes, max_rows)
    limits.check_bytes(len(content))
    notes: list[str] = []
    content, sheet = unpack(content, sheet, limits, notes)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"The file is {kind}. Save the table as CSV or xlsx.")
    found: Grid | Frame | None
    if is_workbook(content):
        found, sheet = read_workbook(content, sheet, limits), None
    elif content.startswith(b"\x93NUMPY"):
        found = read_npy(content, limits)
    elif content.startswith(b"PAR1") and b"\0" in content:
        found = read_parquet(content, limits, notes)
    elif found := read_json(text := decode(content, encoding, notes), sheet, limits, notes):
        sheet = None
    elif not (found := read_gpx(text, limits)):
        if header is None:
            _refuse_other_text(text)
        found = read_text(text, decimal, skipped, limits)
    if sheet is not None:
        raise InputError(
            f"{option('sheet')} is for xlsx, zip and JSON, and this file has one table."
        )
    if isinstance(found, Frame):
        return table_from_frame(
            found, name, notes, header, skip, missing, decimal, day_first, year_first, weeks
        )
    marks, kept = MissingMarks.of(missing), skipped.kept([row.number for row in found.rows])
    rows = [found.rows[index] for index in kept]
    if marks.words:
        rows = [Row(row.number, marks.applied(row.cells)) for row in rows]
    if skip is not None:
        notes.append(_skip_note(skip, [row.number for row in found.rows]))
    notes += found.notes
    columns = find_columns(replace(found, rows=rows), header_row, notes)
    return Table(
        columns,
        name,
        notes,
        separator=found.separator,
        decimal=decimal,
        day_first=day_first,
        year_first=year_first,
        weeks=weeks,
        missing=missing,
    )


def _refuse_other_text(text: str) -> None:
    """Raise InputError for NMEA or XML text, which would otherwise be misread as a table."""
    for signature, kind in _OTHER_TEXTS.items():
        if signature.search(text, 0, _SIGNATURE_CHARACTERS):
            raise InputError(f"The file is {kind}.")


def table_from_frame(
    frame: Frame,
    name: str,
    notes: list[str] | None = None,
    header: int | str | None = None,
    skip: Rows = None,
    missing: Marks = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    year_first: bool = False,
    weeks: str | None = None,
) -> Table:
    """Return a `Table` for columns that already have names, with `read_table`'s options applied.

    `name` labels the table, and `notes` holds remarks on the reading so far. Any `header` but None
    raises InputError.
    """
    if header is not None:
        raise InputError(f"{option('header')} is for text and xlsx: this table has no header row.")
    columns, labels, notes = frame.columns, frame.labels, notes or []
    if skip is not None:
        notes.append(_skip_note(skip, columns[0].rows))
        keep = SkippedRows(skip).kept(columns[0].rows)
        columns, labels = ([each.take(keep) for each in group] for group in (columns, labels))
    return Table(
        columns,
        name,
        notes,
        labels=labels,
        separator=",",
        decimal=decimal,
        day_first=day_first,
        year_first=year_first,
        weeks=weeks,
        missing=missing,
        bare=frame.bare,
    )


def check_decimal(decimal: str | None) -> None:
    """Raise InputError unless the `decimal` option is ".", "," or None."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {quote(decimal)}.")


def _skip_note(skip: Rows, numbers: list[int]) -> str:
    """Return a note that says which of these row numbers the `skip` option leaves out.

    Users may expect `skip=4` to drop four rows, as in other readers, but it drops only row 4.
    InputError is raised if no row is left.
    """
    kept = set(SkippedRows(skip).kept(numbers))
    if not kept:
        raise InputError(f"{option('skip')} leaves no row.")
    gone = [number for index, number in enumerate(numbers) if index not in kept]
    if len(gone) < 2:
        return f"Left out {f'row {gone[0]} alone' if gone else 'no row'}, as asked."
    return f"Left out {len(gone):,} rows between {gone[0]} and {gone[-1]}, as asked."


def _header_row(header: int | str | None) -> int | None:
    """Return the `header` option as a row number: 0 for no header, and None to detect it."""
    if header is None:
        return None
    text = str(header).strip().lower()
    if text == "none":
        return 0
    if not (text.isdecimal() and len(text) < 10 and int(text) > 0):
        raise InputError(f"The header is a row's number, from 1, or 'none', not {quote(header)}.")
    return int(text)
