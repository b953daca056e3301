"""Parsing the flags of `pfdash`, or those after `panel serve app --args`, into a `Host`."""

import argparse
from functools import cache
from pathlib import Path
from typing import Any

from pfdash.server.host import Host
from pfdash.server.limits import Limits
from pfdash.state.settings import Settings
from pfengine.cli.arguments import add_data_arguments, read_data
from pfengine.errors import InputError


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="NAME|FILE.py", help="the model to open with")
    parser.add_argument("--run", metavar="FILE.npz", type=Path, help="a recorded run to open")
    parser.add_argument("--lessons", metavar="FOLDER", type=Path, help="more lessons to offer")
    add_data_arguments(parser)
    group = parser.add_argument_group("limits for each visitor")
    for name, parameter in Limits.parameters.items():
        text = f"{parameter.meaning} (default {parameter.default:,})"
        group.add_argument(f"--{name.replace('_', '-')}", default=parameter.default, help=text)


def host_from(arguments: argparse.Namespace) -> Host:
    model_file, opening = None, {}
    if arguments.model and arguments.model.endswith(".py"):
        model_file = Path(arguments.model)
    elif arguments.model:
        opening["model"] = arguments.model
    if arguments.steps:
        opening["steps"] = arguments.steps
    Settings().changed(opening)  # reject bad settings at start-up, not on every visit
    for path in (model_file, arguments.run, arguments.lessons):
        if path and not path.exists():
            raise InputError(f"{path} does not exist.")
    return Host(
        model_file=model_file,
        data=read_data(arguments, None) if arguments.data else None,
        run_file=arguments.run,
        lesson_folder=arguments.lessons,
        limits=Limits(**{name: getattr(arguments, name) for name in Limits.parameters}),
        opening=tuple(opening.items()),
    )


class _ServeParser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise InputError(f"After --args: {message}.")  # exiting would stop the server


@cache
def parse_host(arguments: tuple[str, ...]) -> Host:
    parser = _ServeParser(add_help=False)
    add_host_arguments(parser)
    return host_from(parser.parse_args(arguments))
