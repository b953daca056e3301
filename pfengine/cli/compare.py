"""Compare models, or parameter values, by their Bayes factors on the same data."""

import math
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from pfengine.adaptive import RULES
from pfengine.analysis.model_selection import REPLICATES, Comparison, compare_models
from pfengine.cli.arguments import (
    add_compile_argument,
    add_data_arguments,
    add_filter_arguments,
    assignment,
    compiled_if_asked,
    configured,
    filter_options,
    model_class,
    read_data,
    tell,
)
from pfengine.cli.output import component_names, meter, print_json, print_rows
from pfengine.core.parameters import Configurable, look_up
from pfengine.errors import FilterError, InputError
from pfengine.exact import Answer, extended_kalman
from pfengine.filters import FILTERS
from pfengine.fitting import fit
from pfengine.models import as_engine_model

_FOR_FITS = ("filter", "resampler", "ess_threshold", "drop_overflow", "seed")
_OVER_TIME = (
    "log_likelihood",
    "log_likelihood_se",
    "exact_log_likelihood",
    "log_bayes_factor",
    "log_bayes_factor_se",
    "exact_log_bayes_factor",
    "probability",
)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        action="append",
        required=True,
        metavar="NAME[:PARAM=VALUE,...]",
        help="once for each model; the first is the reference, and --steps simulates from it. "
        "A VALUE of ? or a prior, such as lognormal(0,1), integrates that parameter out",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="PARAM=VALUE", help="for the filter or rule"
    )
    add_compile_argument(parser)
    add_data_arguments(parser)
    add_filter_arguments(parser)
    group = parser.add_argument_group("comparison")
    text = f"{REPLICATES.meaning} (default {REPLICATES.default})"
    group.add_argument("--replicates", default=REPLICATES.default, metavar="R", help=text)
    group.add_argument("--no-exact", action="store_true", help="leave out the exact values")
    group.add_argument(
        "--extended-kalman", action="store_true", help="add the extended Kalman filter's values"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object")


def _model(text: str) -> tuple[Any, dict[str, str]]:
    """Parse a `--model` value, `NAME[:PARAM=VALUE,...]`, and return (model, priors).

    A VALUE that is a distribution, or "?" for the default prior, marks a parameter to integrate out
    of the likelihood. `priors` maps those parameters to that text; the others are set on the model.
    """
    name, colon, tail = text.rpartition(":")
    if not colon or text.lower().endswith(".py"):  # a path may hold a colon of its own
        return model_class(text)(), {}
    settings = re.split(r",(?![^(]*\))", tail)
    if not all("=" in setting for setting in settings):
        raise InputError(f"--model takes NAME or NAME:PARAM=VALUE,..., not {text!r}.")
    unknown = [setting for setting in settings if setting.strip().endswith(("?", ")"))]
    fixed = [setting for setting in settings if setting not in unknown]
    model = configured({"model": model_class(name)}, fixed)["model"]
    return model, dict(assignment("--model", setting) for setting in unknown)


def execute(arguments: Namespace) -> None:
    described = {text: _model(text) for text in arguments.model}
    models = {label: model for label, (model, _) in described.items()}
    if len(models) < len(arguments.model):
        raise InputError("The same --model is given twice.")
    classes: dict[str, type[Configurable]] = {
        "filter": look_up("filter", arguments.filter, FILTERS)
    }
    if arguments.adapt is not None:
        classes["adapt"] = look_up("adaptation rule", arguments.adapt, RULES)
    options = configured(classes, arguments.set) | filter_options(arguments)
    data = read_data(arguments, models[arguments.model[0]])
    models = {label: compiled_if_asked(arguments, model) for label, model in models.items()}
    options |= {"replicates": arguments.replicates, "exact": not arguments.no_exact}
    candidates = dict(models)
    for label, (_, priors) in described.items():
        if priors:
            given = {name: prior for name, prior in priors.items() if prior != "?"}
            shared = {key: options[key] for key in _FOR_FITS} | {"chains": arguments.replicates}
            with meter(f"fitting {label}") as progress:
                shared |= {"method": "smc2", "priors": given, "progress": progress}
                candidates[label] = fit(models[label], data, list(priors), **shared)
    with meter("comparing") as progress:
        found = compare_models(candidates, data, progress=progress, **options)
    tell(*data.notes, *found.notes)
    extended = {}
    for label, model in models.items() if arguments.extended_kalman else ():
        try:
            with meter("extended Kalman filter") as progress:
                extended[label] = extended_kalman(model, data, progress=progress)
        except (InputError, FilterError) as error:
            tell(f"{label}: {error}")
    if arguments.json:
        names = {
            label: component_names(as_engine_model(model, data), data)
            for label, model in models.items()
        }
        print_json(_report(found, extended) | {"components": names})
    else:
        print_rows(_table(found, extended))


def _report(found: Comparison, extended: dict[str, Answer]) -> dict[str, Any]:
    names = ("labels", "best", "notes", "impossible_from", *_OVER_TIME)
    report = {name: getattr(found, name) for name in names}
    if extended:
        report["extended_kalman"] = {label: vars(answer) for label, answer in extended.items()}
    return report


def _table(found: Comparison, extended: dict[str, Answer]) -> Iterator[list[str]]:
    heads = ["model", "log-likelihood", "+-", "exact", "log Bayes factor", "+-", "exact"]
    yield [*heads, "probability"] + ["extended Kalman"] * bool(extended)
    last = [getattr(found, name)[:, -1] for name in _OVER_TIME]
    if extended:
        last.append(
            [extended[k].log_likelihood if k in extended else math.nan for k in found.labels]
        )
    for label, *values in zip(found.labels, *last, strict=True):
        yield [label, *("-" if math.isnan(value) else f"{value:.3f}" for value in values)]
