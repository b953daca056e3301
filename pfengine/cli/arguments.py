"""The flags that describe a run, shared by every command that makes one."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from typing import Any

from pfengine.adaptive import RULES
from pfengine.cli.data_flags import add_data_arguments, named_data
from pfengine.compiler import compile
from pfengine.core import options
from pfengine.core.parameters import Configurable, Parameter, look_up
from pfengine.core.resampling import RESAMPLERS
from pfengine.data import Data
from pfengine.errors import FilterWarning, InputError, unknown_name
from pfengine.filters import FILTERS
from pfengine.models import MODELS
from pfengine.simulation import (
    GAP_LENGTH,
    JUMP_SIZE,
    OUTLIER_SIZE,
    simulate,
    with_gap,
    with_outlier,
)
from pfengine.usercode import load_model_class


def add_fault_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("faults, planted on purpose (each may be repeated)")
    for flag, metavar, parameter in (
        ("--outlier", "T[:SIZE]", OUTLIER_SIZE),
        ("--gap", "T[:LENGTH]", GAP_LENGTH),
        ("--jump", "T[:SIZE]", JUMP_SIZE),
    ):
        text = f"at step T; {parameter.meaning} (default {parameter.default:g})"
        group.add_argument(flag, action="append", metavar=metavar, help=text)
    group.add_argument(
        "--true-set",
        action="append",
        metavar="PARAM=VALUE",
        help="simulate with this value, while the filter keeps its own",
    )


def add_filter_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("filter")
    group.add_argument("--filter", default="bootstrap", metavar="NAME", help=", ".join(FILTERS))
    group.add_argument(
        "--resampler", default="systematic", metavar="NAME", help=", ".join(RESAMPLERS)
    )
    group.add_argument("--adapt", metavar="RULE", help=", ".join(RULES))
    for flag, metavar, parameter in (
        ("--ess-threshold", "F", options.ESS_THRESHOLD),
        ("--particles", "N", options.PARTICLES),
        ("--seed", "S", options.SEED),
        ("--threads", "K", options.THREADS),
    ):
        text = f"{parameter.meaning} (default {parameter.default})"
        group.add_argument(flag, default=parameter.default, metavar=metavar, help=text)
    group.add_argument("--drop-overflow", action="store_true", help=options.DROP_OVERFLOW.meaning)


def add_compile_argument(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--compile", action="store_true", help="compile a model that is written in NumPy"
    )


def add_run_arguments(parser: ArgumentParser, *, model_required: bool = True) -> None:
    parser.add_argument(
        "--model",
        required=model_required,
        metavar="NAME|FILE.py",
        help=f"{', '.join(MODELS)}, or your own",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="PARAM=VALUE",
        help="a parameter of the model, filter or rule; see 'pfengine list'",
    )
    add_compile_argument(parser)
    add_data_arguments(parser)
    add_fault_arguments(parser)
    add_filter_arguments(parser)


def model_class(name: str) -> type[Configurable]:
    """Return the class of the built-in model `name`, or of the model in that Python file."""
    if name.lower().endswith(".py"):
        return load_model_class(name)
    return look_up("model", name, MODELS)


def configured(classes: Mapping[str, type[Configurable]], settings: list[str]) -> dict[str, Any]:
    """Return {role: instance} for `classes`, which maps roles such as "model" to classes.

    `settings` holds the `PARAM=VALUE` texts of `--set`. Each goes to the first class that has the
    parameter, unless a role prefix such as `filter.` says otherwise.
    """
    owners: dict[str, tuple[str, str]] = {}
    for role, kind in classes.items():
        for name in kind.parameters:
            owners.setdefault(name, (role, name))
            owners[f"{role}.{name}"] = role, name
    values: dict[str, dict[str, str]] = {role: {} for role in classes}
    for setting in settings:
        key, value = assignment("--set", setting)
        if key not in owners:
            raise unknown_name("parameter", key, (name for name in owners if "." not in name))
        role, name = owners[key]
        values[role][name] = value
    return {role: kind(**values[role]) for role, kind in classes.items()}


def compiled_if_asked(arguments: Namespace, model: Any) -> Any:
    """Return the compiled model if `--compile` was given, and otherwise `model` itself.

    A note is printed for each method that could not be compiled.
    """
    if not arguments.compile:
        return model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        model = compile(model)
    tell(*(str(warning.message) for warning in caught if warning.category is FilterWarning))
    return model


def assignment(flag: str, setting: str) -> tuple[str, str]:
    key, equals, value = (part.strip() for part in setting.partition("="))
    if not equals:
        raise InputError(f"{flag} takes PARAM=VALUE, not {setting!r}.")
    return key, value


def _faults(arguments: Namespace, kind: str, size: Parameter[Any]) -> list[tuple[Any, Any]]:
    """Return (step, size) for each `--KIND T[:SIZE]` flag, such as `--outlier 20:5`.

    `kind` is the flag's name. The values stay as text, except that an omitted SIZE becomes
    `size.default`. The list is empty if the flag was not given or the command lacks it.
    """
    parts = (text.partition(":") for text in getattr(arguments, kind, None) or ())
    return [(t, amount if colon else size.default) for t, colon, amount in parts]


def read_data(arguments: Namespace, model: Any) -> Data:
    """Return the series that `--data` names, or else one of `--steps` simulated from `model`.

    Outliers and missing stretches are then inserted as `--outlier` and `--gap` ask.
    """
    data = _series(arguments, model)
    for t, size in _faults(arguments, "outlier", OUTLIER_SIZE):
        data = with_outlier(data, t, size)
    for t, length in _faults(arguments, "gap", GAP_LENGTH):
        data = with_gap(data, t, length)
    return data


def _series(arguments: Namespace, model: Any) -> Data:
    jumps = dict(_faults(arguments, "jump", JUMP_SIZE))
    changes = [assignment("--true-set", text) for text in getattr(arguments, "true_set", ()) or ()]
    if (data := named_data(arguments)) is None:
        if arguments.steps is None:
            raise InputError("Give --steps T to simulate data, or --data FILE to read it.")
        true_model = model.with_values(**dict(changes)) if changes else model
        return simulate(true_model, arguments.steps, seed=arguments.seed, jumps=jumps)
    if jumps or changes:
        raise InputError("--jump and --true-set change a simulation, so they go with --steps.")
    return data


def filter_options(arguments: Namespace) -> dict[str, Any]:
    names = ("particles", "resampler", "ess_threshold", "seed", "threads", "drop_overflow")
    return {name: getattr(arguments, name) for name in names}


def read_run(arguments: Namespace) -> tuple[Any, Data, dict[str, Any]]:
    """Return the model, the data and the keywords for `Run` that the flags describe."""
    classes: dict[str, type[Configurable]] = {
        "model": model_class(arguments.model),
        "filter": look_up("filter", arguments.filter, FILTERS),
    }
    if arguments.adapt is not None:
        classes["adapt"] = look_up("adaptation rule", arguments.adapt, RULES)
    parts = configured(classes, arguments.set)
    model = parts.pop("model")
    data = read_data(arguments, model)  # before compiling, so that bad data are reported at once
    return compiled_if_asked(arguments, model), data, parts | filter_options(arguments)


def tell(*remarks: str, most: int = 5) -> None:
    """Print the first `most` remarks to standard error, and then a count of any others."""
    for remark in remarks[:most]:
        print(f"pfengine: {remark}", file=sys.stderr)
    if len(remarks) > most:
        print(f"pfengine: ... and {len(remarks) - most} more.", file=sys.stderr)
