"""Estimate a model's parameters from a series."""

import sys
from argparse import ArgumentParser, BooleanOptionalAction, Namespace

from pfengine.cli.arguments import (
    add_data_arguments,
    add_fault_arguments,
    assignment,
    configured,
    model_class,
    read_data,
    tell,
)
from pfengine.cli.job_flags import add_job_arguments, batch_meter, read_workers
from pfengine.cli.output import print_json, print_rows
from pfengine.core.options import DROP_OVERFLOW, ESS_THRESHOLD, SEED
from pfengine.core.parameters import Configurable, look_up
from pfengine.core.resampling import RESAMPLERS
from pfengine.errors import InputError
from pfengine.exact import has_closed_form
from pfengine.files.writing import check_outputs, replacing
from pfengine.filters import FILTERS
from pfengine.fitting import fit
from pfengine.fitting.options import CHAINS, DRAWS, MAX_PARTICLES, METHODS, WARM_UP
from pfengine.models import MODELS, as_engine_model

_FIT_KEYWORDS = (
    *("method", "seed", "chains", "draws", "warm_up", "particles", "max_particles", "exact"),
    *("compile", "resampler", "ess_threshold", "drop_overflow", "scheduler", "resume"),
)
_JSON_ATTRIBUTES = (
    *("method", "estimate", "intervals", "log_likelihood", "log_likelihood_se", "particles"),
    *("profiles", "priors", "draws", "r_hat", "ess", "log_evidence", "log_evidence_se"),
    *("cumulative_log_evidence", "quantiles", "notes"),
)


def configure(parser: ArgumentParser) -> None:
    """Add the arguments of `pfengine fit` to its parser."""
    text = f"{', '.join(MODELS)}, or your own"
    parser.add_argument("--model", required=True, metavar="NAME|FILE.py", help=text)
    text = "a fixed value or a starting value, or a parameter of the filter"
    parser.add_argument("--set", action="append", default=[], metavar="PARAM=VALUE", help=text)
    add_data_arguments(parser)
    add_fault_arguments(parser)
    group = parser.add_argument_group("fit")
    text = "once for each parameter (default: every real one whose name does not begin 'prior')"
    group.add_argument("--estimate", action="append", metavar="NAME", help=text)
    text = "; ".join(f"{name}: {meaning}" for name, meaning in METHODS.items())
    group.add_argument("--method", default="mle", metavar="NAME", help=f"{text} (default mle)")
    text = "for pmmh and smc2, such as 'sigma=lognormal(0, 1)'"
    group.add_argument("--prior", action="append", default=[], metavar="NAME=PRIOR", help=text)
    group.add_argument("--draws", metavar="D", help=f"{DRAWS.meaning} (default: enough)")
    group.add_argument("--particles", metavar="N", help="(default: chosen from the noise)")
    for flag, metavar, parameter in (
        ("--chains", "K", CHAINS),
        ("--warm-up", "W", WARM_UP),
        ("--max-particles", "N", MAX_PARTICLES),
        ("--ess-threshold", "F", ESS_THRESHOLD),
        ("--seed", "S", SEED),
    ):
        text = f"{parameter.meaning} (default {parameter.default})"
        group.add_argument(flag, default=parameter.default, metavar=metavar, help=text)
    text = "maximise the exact likelihood (default: if the model is linear Gaussian or finite)"
    group.add_argument("--exact", action=BooleanOptionalAction, help=text)
    text = "compile a model that is written in NumPy (default: if that works)"
    group.add_argument("--compile", action=BooleanOptionalAction, default=True, help=text)
    group.add_argument("--filter", default="bootstrap", metavar="NAME", help=", ".join(FILTERS))
    text = ", ".join(RESAMPLERS)
    group.add_argument("--resampler", default="systematic", metavar="NAME", help=text)
    group.add_argument("--drop-overflow", action="store_true", help=DROP_OVERFLOW.meaning)
    group.add_argument(
        "--resume", metavar="FILE", help="keep finished work here, and go on from it"
    )
    add_job_arguments(parser, "starts and chains")
    group = parser.add_argument_group("output")
    group.add_argument("--csv", metavar="FILE", help="write the draws, or for mle the profiles")
    group.add_argument("--json", action="store_true", help="print one JSON object")


def execute(arguments: Namespace) -> None:
    """Run the fit that the command line describes, and print or write its results."""
    classes: dict[str, type[Configurable]] = {
        "model": model_class(arguments.model),
        "filter": look_up("filter", arguments.filter, FILTERS),
    }
    options = configured(classes, arguments.set)
    model = options.pop("model")
    data = read_data(arguments, model)
    inputs = {"--data": arguments.data, "--model": arguments.model}
    check_outputs(inputs, {"--csv": arguments.csv, "--resume": arguments.resume})
    options |= {name: getattr(arguments, name) for name in _FIT_KEYWORDS}
    options["priors"] = dict(assignment("--prior", text) for text in arguments.prior)
    if len(options["priors"]) < len(arguments.prior):
        raise InputError("A parameter is given two priors.")
    names = None
    if arguments.estimate:
        names = [name.strip() for name in ",".join(arguments.estimate).split(",")]
    # An exact maximum is found before another process could start.
    is_exact = arguments.exact is not False and has_closed_form(as_engine_model(model, data))
    is_quick = is_exact and arguments.method == "mle"
    workers = read_workers(arguments, 1 if is_quick else CHAINS.check("chains", arguments.chains))
    tell(*data.notes)
    try:
        with batch_meter("fitting", quiet_seconds=30) as progress:
            found = fit(model, data, names, workers=workers, progress=progress, **options)
    except KeyboardInterrupt:
        kept = "The same command goes on from here."
        tell(f"Stopped. {kept if arguments.resume else 'With --resume FILE, the work is kept.'}")
        raise
    tell(*found.notes, *(finding.text for finding in found.findings), most=20)
    if arguments.json:
        report = {name: getattr(found, name) for name in _JSON_ATTRIBUTES}
        findings = [finding.as_dict() for finding in found.findings]
        print_json(report | {"values": found.model.values, "findings": findings})
    else:
        print_rows(found.table())
        for line in found.scores():
            print(line)
        if found.particles:
            print(f"{found.particles} particles")
    sys.stdout.flush()  # the estimates are out before a write can fail
    if arguments.csv:
        with replacing(arguments.csv) as stream:
            stream.write(found.csv().encode())
