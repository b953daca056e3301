"""Check a paper's claims by experiment. With no name, list the experiments."""

import textwrap
from argparse import ArgumentParser, Namespace

from pfengine.cli.arguments import tell
from pfengine.cli.job_flags import add_job_arguments, batch_meter, read_workers
from pfengine.cli.output import print_json, print_rows
from pfengine.core.options import SEED
from pfengine.experiments import EXPERIMENTS, make_experiment
from pfengine.experiments.journal import Journal
from pfengine.experiments.runner import ExperimentReport, run_experiment
from pfengine.files.writing import check_outputs, replacing
from pfengine.jobs.executors import executor_for

_WIDTH, _VERDICT_WIDTH = 100, 13


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="a size that takes seconds")
    parser.add_argument("--seed", default=SEED.default, metavar="S", help=SEED.meaning)
    parser.add_argument(
        "--resume", metavar="FOLDER", help="keep finished replicates here, and skip those it has"
    )
    add_job_arguments(parser, "replicates")
    group = parser.add_argument_group("output")
    group.add_argument("--csv", metavar="FILE", help="write every replicate's rows")
    group.add_argument("--html", metavar="FILE", help="write an HTML report with the plots")
    group.add_argument("--json", action="store_true", help="print one JSON object")


def execute(arguments: Namespace) -> None:
    if arguments.name is None:
        _list(arguments.json)
        return
    experiment = make_experiment(arguments.name, arguments.quick)
    seed = SEED.check("seed", arguments.seed)
    check_outputs({}, {"--csv": arguments.csv, "--html": arguments.html})
    where = executor_for(read_workers(arguments), arguments.scheduler, tell)
    done = None if arguments.resume is None else Journal(arguments.resume, experiment, seed)
    if done:
        tell(f"Resuming after {len(done):,} finished replicates.")
    if done is not None and done.outdated:
        tell(f"{len(done.outdated):,} saved replicates were scored in another way, and are redone.")
    try:
        with where as executor, batch_meter(experiment.name) as progress:
            report = run_experiment(
                experiment, seed, executor=executor, done=done, progress=progress
            )
    except KeyboardInterrupt:
        if done is None:
            tell("Stopped. With --resume FOLDER, finished replicates would be kept.")
        else:
            tell(f"Stopped after {len(done):,} replicates. The same command goes on from there.")
        raise
    _write(report, arguments)
    if arguments.json:
        print_json(report.as_json())
    else:
        _print(report)


def _list(as_json: bool) -> None:
    if as_json:
        kinds = EXPERIMENTS.items()
        print_json({name: {"summary": it.summary(), "source": it.source} for name, it in kinds})
    else:
        print_rows((name, kind.summary()) for name, kind in EXPERIMENTS.items())


def _write(report: ExperimentReport, arguments: Namespace) -> None:
    if arguments.csv:
        with replacing(arguments.csv) as stream:
            stream.write(report.csv().encode())
    if arguments.html:
        from pfengine.experiments.presentation import standalone_html  # Bokeh is slow to load

        page = standalone_html(report)
        with replacing(arguments.html) as stream:
            stream.write(page.encode())


def _print(report: ExperimentReport) -> None:
    print(f"{report.name} ({report.size}, seed {report.seed}), against {report.source}")
    print(textwrap.fill(report.method, _WIDTH))
    for table in report.tables:
        print(f"\n{table.title}")
        print_rows([table.header, *table.rows], "  ")
    indent = " " * _VERDICT_WIDTH
    for found in report.conclusions:
        print()
        for first, text in ((found.verdict, found.claim), ("", found.evidence)):
            first = first.ljust(_VERDICT_WIDTH)
            print(textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=indent))
