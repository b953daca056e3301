"""Look for mistakes in your own model file."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress

from pfengine.cli.arguments import add_compile_argument, compiled_if_asked, configured
from pfengine.cli.data_flags import add_data_arguments, named_data
from pfengine.cli.output import component_names, meter, print_json
from pfengine.errors import FilterError, InputError
from pfengine.models import as_engine_model
from pfengine.usercode import check_model, load_model_class


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.py", help="the model")
    parser.add_argument(
        "--set", action="append", default=[], metavar="PARAM=VALUE", help="a parameter's value"
    )
    add_compile_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_data_arguments(parser, steps=False)


def execute(arguments: Namespace) -> int:
    """Check the model and print the report. Return 1 if there is a problem, else 0."""
    model = configured({"model": load_model_class(arguments.file)}, arguments.set)["model"]
    data = named_data(arguments)
    model = compiled_if_asked(arguments, model)
    with meter("checking") as progress:
        report = check_model(model, data, progress=progress)
    if arguments.json:
        names = {}
        with suppress(InputError, FilterError):  # the report says why the model cannot be read
            names = component_names(as_engine_model(model, data), data)
        print_json(report.as_dict() | names)
    else:
        for name in report.passed:
            print(f"ok       {name}")
        for name, reason in report.skipped.items():
            print(f"skipped  {name}: {reason}")
        for problem in report.problems.values():
            print(f"PROBLEM  {problem}")
        for note in report.harmless.values():
            print(f"harmless {note}")
        count = len(report.problems)
        found = f"{count or 'no'} problem{'s' * (count > 1)}"
        rest = " What they skipped is not cleared." * bool(report.skipped)
        print(f"The checks found {found} in {model!r}.{rest}")
    return int(bool(report.problems))
