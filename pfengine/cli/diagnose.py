"""Filter a series, or play a run file, and say what is wrong."""

import textwrap
from argparse import ArgumentParser, Namespace

from pfengine.cli.arguments import (
    add_run_arguments,
    compiled_if_asked,
    configured,
    model_class,
    read_run,
    tell,
)
from pfengine.cli.data_flags import add_data_arguments, named_data
from pfengine.cli.output import component_names, meter, print_json
from pfengine.diagnostics import diagnose
from pfengine.errors import FilterError, InputError
from pfengine.files import Recording, open_run
from pfengine.progress import tracked
from pfengine.running import Run


def configure(parser: ArgumentParser) -> None:
    text = "a run file (.npz, .mat or .csv); with --model, its filter is audited against that model"
    parser.add_argument("file", nargs="?", metavar="FILE.npz", help=text)
    add_run_arguments(parser, model_required=False)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _run(arguments: Namespace) -> Run:
    """Return the run that the arguments describe: a run file's playback, or a new filter run."""
    if arguments.file is not None:
        return _recording(arguments).run()
    if arguments.model is None:
        raise InputError("Give either a run file or --model, or both to audit the file's filter.")
    model, data, options = read_run(arguments)
    return Run(model, data, genealogy=True, **options)


def _recording(arguments: Namespace) -> Recording:
    """Return the recorded run in the file argument, with any --data and --model attached.

    A flag that applies only to a new filter run raises InputError.
    """
    configure(defaults := ArgumentParser())
    add_data_arguments(of_data := ArgumentParser())
    allowed = {"file", "json", "model", *vars(of_data.parse_args([]))} - {"steps"}
    allowed |= {"set", "compile"} if arguments.model else set()
    for name, default in vars(defaults.parse_args([])).items():
        if name not in allowed and getattr(arguments, name) != default:
            use = "goes with --model" if name in ("set", "compile") else "is for a new run"
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} {use}: a run file is played as it was recorded.")
    recording = open_run(arguments.file)
    if (data := named_data(arguments)) is not None:
        recording = recording.with_data(data)
    if arguments.model is None:
        return recording
    model = configured({"model": model_class(arguments.model)}, arguments.set)["model"]
    return recording.with_model(compiled_if_asked(arguments, model))


def execute(arguments: Namespace) -> None:
    """Run the filter as far as it gets, print the diagnosis, and re-raise any filter error."""
    run, failure = _run(arguments), None
    tell(*run.result().notes)
    try:
        with meter("filtering") as progress:
            for _ in tracked(run, len(run.data), progress):
                pass
    except FilterError as error:
        failure = error  # the steps before it may show why
    with meter("diagnosing") as progress:
        report = diagnose(run.result(), stopped=bool(failure), progress=progress)
    if arguments.json:
        print_json(report.as_dict() | component_names(run.model, run.data))
    else:
        for finding in report:
            print(f"{finding.cause}, from t = {finding.first_step}")
            for text in finding.paragraphs:
                print(textwrap.indent(textwrap.fill(text, 90), "  "))
        if not report and not failure:
            print(report.verdict)
        for sentence in report.coverage:
            print(textwrap.fill(sentence, 92, subsequent_indent="  "))
    if failure:
        raise failure
