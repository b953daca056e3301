"""The command-line flags that select and describe a data file. Each is a keyword of `load_data`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from pfengine.data import DATASETS, TRANSFORMS, Data, load_data
from pfengine.data.option_text import as_flag, options_formatted_by
from pfengine.data.rows import row_filter
from pfengine.data.weeks import CALENDARS
from pfengine.errors import InputError

# keyword: (metavar, whether it may be repeated, help)
_SELECTION_FLAGS = {
    "columns": ("NAME", True, "a column to observe, once for each; * stands for any text"),
    "inputs": ("NAME", True, "a column that the model gets in u, once for each"),
    "truth": ("NAME", True, "a column of true states, once for each"),
    "time": ("NAME|none", True, "the time column; repeat it for year, month, day and so on"),
    "where": ("NAME=VALUE", True, "keep only the rows that have this value"),
}
_FORMAT_FLAGS = {
    "header": ("ROW|none", False, "the row that holds the names, counted from 1"),
    "skip": ("ROWS", True, "rows to leave out, by number: 4 or 1-3,17,40-"),
    "missing": ("MARK", True, "what stands for a missing value, once for each mark"),
    "decimal": ("MARK", False, "'.' or ','"),
    "weeks": ("CALENDAR", False, f"how weeks are numbered: {', '.join(CALENDARS)}"),
    "encoding": ("NAME", False, "the file's text encoding"),
    "sheet": ("NAME", False, "a workbook's sheet, a zip archive's file or a JSON list"),
}


def add_data_arguments(parser: ArgumentParser, *, steps: bool = True) -> None:
    """Add --data and the flags for the options of `load_data`, and --steps if `steps` is true."""
    group = parser.add_argument_group("data")
    source = group.add_mutually_exclusive_group()
    if steps:
        source.add_argument("--steps", metavar="T", help="simulate T steps from the model")
    sources = f"a data file, - for standard input, or {' or '.join(DATASETS)}"
    source.add_argument("--data", metavar="FILE", help=sources)
    format_group = parser.add_argument_group(
        "how the data file is written, if the reader cannot tell"
    )
    for owner, flags in (group, _SELECTION_FLAGS), (format_group, _FORMAT_FLAGS):
        for name, (metavar, repeats, text) in flags.items():
            action, flag = "append" if repeats else "store", as_flag(name, None)
            owner.add_argument(flag, dest=f"data_{name}", action=action, metavar=metavar, help=text)
    group.add_argument("--transform", default="none", choices=TRANSFORMS)
    group.add_argument("--demean", action="store_true", help="subtract each column's mean")
    format_group.add_argument(
        "--day-first", action="store_true", default=None, help="01/02 is 1 February"
    )
    format_group.add_argument("--month-first", action="store_false", dest="day_first", default=None)
    format_group.add_argument("--year-first", action="store_true", help="21.04.08 is 8 April 2021")


def named_data(arguments: Namespace) -> Data | None:
    """Load and return the series that --data names, or return None without that flag.

    Most flags that describe the data, such as --skip, raise InputError if given without --data.
    """
    given: dict[str, Any] = {
        name: getattr(arguments, f"data_{name}") for name in _SELECTION_FLAGS | _FORMAT_FLAGS
    }
    if arguments.data is None:
        # Released programs may pass --decimal, --encoding and --sheet without --data.
        unused = [n for n in given if given[n] and n not in ("decimal", "encoding", "sheet")]
        unused += ["demean"] if arguments.demean else []
        unused += ["transform"] if arguments.transform != "none" else []
        if unused:
            raise InputError(f"{as_flag(unused[0], None)} goes with --data.")
        return None
    for name in ("transform", "demean", "day_first", "year_first"):
        given[name] = getattr(arguments, name)
    with options_formatted_by(as_flag):
        given["where"] = row_filter(given["where"] or ())
        return load_data(arguments.data, **given)
