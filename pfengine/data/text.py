"""Decode a text file, detect its separator and split it into rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import pairwise

from pfengine.data.cells import Cell, Grid, ReadLimits, Row, is_missing, quote, row_error
from pfengine.data.dates import is_date
from pfengine.data.durations import parse_duration
from pfengine.data.numbers import is_number
from pfengine.data.option_text import option
from pfengine.data.rows import SkippedRows
from pfengine.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_FILE_ENCODINGS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7"}
_LINE_END = re.compile("\r\r\n|\r\n|[\r\u2028\u2029]")  # csv.writer on Windows writes \r\r\n
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x0c]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\n"\w])"?[,;\t ]*\n', re.IGNORECASE)
# #DIV/0!, #N/A and labels such as #12 are cells.
_COMMENT = re.compile(r"\s*(?:#|//|%)(?![A-Z/]+0?[!?]|N/?[AV]\b|\d+(?:[,;\s]|$))")
_BLANK_SEPARATED = re.compile(r'"([^"]*)"|([^ \t]+)')
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_NAME_OR_NUMBER = re.compile(r"\d\d?[kKMB]")  # 3M may name a column (three months) or be a number
_MAX_LINE = 500_000
_SAMPLE_BYTES = 4_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2_000


def read_text(text: str, decimal: str | None, skipped: SkippedRows, limits: ReadLimits) -> Grid:
    """Return delimited text split into rows of cells.

    `decimal` is the user's decimal mark or None, and helps to detect the separator. The rows in
    `skipped` are emptied, so that their faults do no harm and no row is renumbered.
    """
    text = _LINE_END.sub("\n", text).rstrip("\x1a")  # the end-of-file mark of DOS
    if _CONTROL.search(text):
        raise InputError("The file is not a table of a kind that can be read, or it is corrupt.")
    limits.check_shape(text.count("\n") - 1, 0)
    if max(map(len, io.StringIO(text)), default=0) > _MAX_LINE:
        raise InputError(
            f"A line has more than {_MAX_LINE:,} characters. Time must run down the rows."
        )
    if declared := _DECLARED_SEPARATOR.match(text):
        text = "\n" + text[declared.end() :]
    lines = text.split("\n")
    if skipped.spans:
        kept = set(skipped.kept(range(1, len(lines) + 1)))
        if lines[-1] and len(lines) - 1 not in kept:
            lines.append("")  # a line end keeps the emptied last line among the rows
        lines = [line if index in kept else "" for index, line in enumerate(lines)]
        text = "\n".join(lines)
    separator = declared[1] if declared else _find_separator(lines, decimal)
    rows = (
        _split_on_blanks(text, limits)
        if separator == " "
        else _split_delimited(text, separator, limits)
    )
    limits.check_shape(len(rows), max((len(row.cells) for row in rows), default=0))
    return Grid(rows, separator, not text.endswith("\n"))


def is_comment(cell: Cell) -> bool:
    """Return whether a cell starts with a comment mark: #, // or %.

    Spreadsheet errors such as #N/A, and labels such as #12, do not count.
    """
    return isinstance(cell, str) and _COMMENT.match(cell) is not None


def is_value(cell: Cell) -> bool:
    """Return whether a cell is a number or a date.

    Text such as 3M does not count, since it may be a column name.
    """
    if isinstance(cell, str) and _NAME_OR_NUMBER.fullmatch(cell):
        return False
    return is_number(cell) or is_date(cell)


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's bytes as text, without invisible characters such as zero-width spaces.

    The encoding comes from a byte-order mark, or else `encoding`, or else is detected. A fallback
    to Windows-1252 is reported in `notes`.
    """
    return _INVISIBLE.sub("", _decode(content, encoding, notes))


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return bytes decoded by their byte-order mark, or else by `encoding`, or else by a guess.

    The guess is UTF-16 or UTF-8, and failing those Windows-1252, which is reported in `notes`.
    """
    known = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), encoding)
    if known is None:
        # Digits in UTF-16 have a zero in every other byte.
        start = content[:_SAMPLE_BYTES]
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if abs(even - odd) > len(start) / 4:
            known = "utf-16-be" if even > odd else "utf-16-le"
    try:
        if known is not None and codecs.lookup(known).name in _NOT_FILE_ENCODINGS:
            raise LookupError(known)
        return content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known is not None:
            raise InputError(
                f"The file is not valid {known} at byte {error.start:,}: it is cut off, corrupt "
                f"or in another encoding, which {option('encoding')} sets."
            ) from None
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {quote(known)}. Try utf-8 or cp1252.") from None
    # Digits are the same in every legacy code page, so only names can come out wrong.
    notes.append(
        "The file is not UTF-8 and was read as Windows-1252. "
        f"If names look wrong, use {option('encoding')}."
    )
    return content.decode("cp1252", errors="replace")


def _fields(line: str, separator: str) -> list[str]:
    """Return a line's fields. The separator " " means any blanks, and "" means a single column."""
    if separator == " ":
        return [quoted or bare for quoted, bare in _BLANK_SEPARATED.findall(line)]
    if not separator:
        return [line.strip().strip('"')]
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """Return the column separator under which the most fields parse as numbers, dates or the like.

    The result " " means any blanks, and "" means a single column. `decimal` is the user's decimal
    mark or None. Lines such as `1,5` that stay ambiguous raise InputError.
    """
    filled = [
        (number, line[:_SAMPLE_CHARACTERS])
        for number, line in enumerate(lines, 1)
        if line.strip() and not is_comment(line)
    ]
    spread = filled[:: len(filled) // _SAMPLE_LINES + 1]
    sample = [
        (number, line)
        for number, line in spread
        if any(is_value(field) for field in re.split(r'[\s,;|"]+', line) + _fields(line, ""))
    ] or spread

    def splits(separator: str) -> bool:
        """Return whether the separator splits most of the sampled lines into several fields."""
        return 2 * sum(len(_fields(line, separator)) > 1 for _, line in sample) > len(sample)

    def is_cell(field: str, separator: str) -> bool:
        # A whole line such as 00:00:01,5 would pass for a duration.
        duration = separator != "" and parse_duration(field) is not None
        return is_value(field) or is_missing(field) or duration

    def parsed_fraction(separator: str) -> float:
        """Return the fraction of fields that parse as values, summed over the sampled lines."""
        split = (_fields(line, separator) for _, line in sample)
        return sum(sum(is_cell(f, separator) for f in row) / len(row) for row in split)

    # Ties go to the earlier one: commas and blanks also occur inside numbers.
    best = max(
        (s for s in ("\t", ";", "|", "", ",", " ") if not s or splits(s)), key=parsed_fraction
    )
    if best:
        return best
    for separator in (",", " "):
        if sample and all(len(_fields(line, separator)) > 1 for _, line in sample):
            above = [line for number, line in filled if number < sample[0][0]]
            if _are_columns(sample, above[-1] if above else None, separator, decimal):
                return separator
    return ""


def _are_columns(
    sample: list[tuple[int, str]], header: str | None, separator: str, decimal: str | None
) -> bool:
    """Return whether lines such as `1,5` or `1 500` hold several values each, and not one number.

    `sample` holds (row number, line) pairs, `header` is the line above them if any, and `decimal`
    is the user's decimal mark if any. InputError is raised if the lines stay ambiguous.
    """
    if separator == "," and all(is_date(text.partition(",")[0]) for _, text in sample):
        return True  # what follows the comma is a count, not the fraction of a second
    number, line = next(((n, text) for n, text in sample if is_number(text.strip())), (0, ""))
    if not number or separator == decimal:
        return False
    fields = [_fields(text, separator) for _, text in sample]
    if header is not None:
        if len(_fields(header, separator)) != len(fields[0]):
            return False
        if separator == "," and ", " not in header:  # "Flow, m3/s" may be one name
            return True
    if any(re.match(r"0\d", field) for row in fields for field in row[1:]):
        return False
    firsts = [int(row[0]) for row in fields if row[0].isdecimal()]
    steps = {after - before for before, after in pairwise(firsts)}
    counts_up = len(firsts) == len(fields) > 4 and len(steps) == 1 and steps != {0}
    if counts_up or (separator == "," and decimal == "."):
        return True
    remedy = (
        f"Use {option('decimal', ',')} if the comma is a decimal mark, "
        f"or {option('decimal', '.')} if it separates columns."
        if separator == ","
        else "Separate columns with commas or tabs, or take the blanks out of the numbers."
    )
    raise InputError(
        f"Row {number}, column 1: {quote(line.strip())} could be one number or several. {remedy}"
    )


def _clean_field(field: str) -> str:
    """Return a field without outer blanks or the ="..." wrapper that spreadsheets use for text."""
    field = field.strip()
    return field[2:-1] if field.startswith('="') and field.endswith('"') else field


def _split_delimited(text: str, separator: str, limits: ReadLimits) -> list[Row]:
    """Return delimited text as rows of cells, following CSV quoting rules."""
    lines = ("\n" if _is_blank(line, separator) else line for line in io.StringIO(text))
    # No line holds \x01, so it keeps a one-column line whole and still honours quotes.
    reader = csv.reader(lines, delimiter=separator or "\x01", skipinitialspace=True)
    rows: list[Row] = []
    number = 1
    try:
        for fields in reader:
            limits.check_shape(len(rows), len(fields))
            if reader.line_num > number:
                _refuse_open_quote(fields, separator, number)
            rows.append(Row(number, [_clean_field(field) for field in fields]))
            number = reader.line_num + 1
    except csv.Error:
        raise row_error(number, "has an unclosed quote or an overlong cell.") from None
    if text.rsplit("\n", 1)[-1].count('"') % 2 and rows and rows[-1].number == reader.line_num:
        raise row_error(rows[-1].number, "ends inside a quote: the file looks cut off.")
    return rows


def _is_blank(line: str, separator: str) -> bool:
    """Return whether a line has only white space, none of which is the separator."""
    return line.isspace() and not (separator and separator in line)


def _refuse_open_quote(fields: list[str], separator: str, number: int) -> None:
    """Raise InputError if a stray quote has made one multi-line cell out of later data rows.

    `fields` are the parsed cells of one CSV row, and `number` is its row number for the message.
    """
    for field in fields:
        for line in field.split("\n")[1:]:
            cells = _fields(line[:_SAMPLE_CHARACTERS], separator)
            if len(cells) >= len(fields) and any(map(is_value, cells)):
                raise row_error(number, "opens a quote that takes in the rows after it.")


def _split_on_blanks(text: str, limits: ReadLimits) -> list[Row]:
    """Return text whose columns are separated by spaces or tabs as rows of cells.

    A data row with an unusual number of cells raises InputError, since blanks cannot show which is
    absent.
    """
    lines = text.removesuffix("\n").split("\n")
    split = []
    for line in lines:
        split.append(_fields(line.lstrip("#% ") if is_comment(line) else line, " "))
        limits.check_shape(len(split), len(split[-1]))
    widths = Counter(len(row) for row in split if any(map(is_value, row)))
    width = widths.most_common(1)[0][0] if widths else 1
    rows = []
    for number, (line, fields) in enumerate(zip(lines, split, strict=True), 1):
        if fields and len(fields) != width:
            if is_value(fields[0]) and not is_comment(line):
                raise row_error(
                    number,
                    f"has {len(fields)} cells where other rows have {width}, and "
                    "blanks cannot show which is absent. Write NA for a missing value.",
                )
            if len(fields) == width - 1 and line.startswith('"'):
                fields = ["", *fields]  # R gives row names no heading
            else:
                fields = _WIDE_GAP.split(line.strip())  # names with blanks in them
                fields = fields if len(fields) == width else [line.strip()]
        elif fields and is_comment(line):
            fields = ["#" + fields[0], *fields[1:]]
        rows.append(Row(number, list(fields)))
    return rows
