"""The `pfengine` command. Each subcommand is a module with `configure` and `execute`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from pfengine.cli.output import only_json_on_stdout
from pfengine.data import DataWarning
from pfengine.errors import FilterError, FilterWarning, InputError

COMMANDS = {
    "run": "pfengine.cli.run",
    "list": "pfengine.cli.listing",
    "example": "pfengine.cli.example",
    "smooth": "pfengine.cli.smooth",
    "fit": "pfengine.cli.fit",
    "error-bars": "pfengine.cli.errors",
    "compare": "pfengine.cli.compare",
    "experiment": "pfengine.cli.experiment",
    "check": "pfengine.cli.check",
    "diagnose": "pfengine.cli.diagnose",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pfengine", description="Run and examine particle filters.")
    parser.add_argument("--version", action="version", version=version("pfengine"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, path in COMMANDS.items():
        module = import_module(path)
        # No abbreviations: one that works today would break when a flag is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 2 for bad input, and 1 for a failed run.

    Success gives 0, and Ctrl-C gives 130. Input, filter, memory and system errors are printed as
    one message, with no traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a redirected stream may be in a legacy code page
    try:
        with warnings.catch_warnings():
            # The commands report these themselves.
            warnings.simplefilter("ignore", FilterWarning)
            warnings.simplefilter("ignore", DataWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            arguments = _parser().parse_args(argv)
            with only_json_on_stdout() if arguments.json else nullcontext():
                code = arguments.execute(arguments) or 0
            sys.stdout.flush()
            return code
    except (InputError, FilterError) as error:
        print(f"pfengine: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("pfengine: Out of memory. Use fewer particles or steps.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:  # Python flushes again at exit, and would complain then
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 0
        print(f"pfengine: {error}.", file=sys.stderr)
        return 1
