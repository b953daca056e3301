"""Smooth a series: estimate each state from the later data as well."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from pfengine.cli.arguments import add_run_arguments, read_run, tell
from pfengine.cli.output import (
    by_component,
    component_names,
    meter,
    numbers,
    print_json,
    print_rows,
    write_csv,
)
from pfengine.errors import FilterError, InputError
from pfengine.exact import Answer, exact_smoother, has_exact_filter
from pfengine.files.writing import check_outputs
from pfengine.result import Result
from pfengine.smoothing import (
    BAND,
    MAX_BYTES,
    SMOOTHERS,
    Smoothed,
    smooth,
    smoothers_with,
)
from pfengine.smoothing.tracing import FixedLag

_PARAMETERS = {key: item for kind in SMOOTHERS.values() for key, item in kind.parameters.items()}


def configure(parser: ArgumentParser) -> None:
    """Add the arguments of `pfengine smooth` to its parser."""
    add_run_arguments(parser)
    group = parser.add_argument_group("smoother")
    text = f"{', '.join(SMOOTHERS)} (default: backward, or else one that the model allows)"
    group.add_argument("--method", metavar="NAME", help=text)
    for key, item in _PARAMETERS.items():
        users = ", ".join(smoothers_with(key))
        text = f"{users}: {item.meaning} (default {str(item.default).lower()})"
        if key == "lag":
            text = f"{text[:-1]} with --method fixed-lag, and otherwise chosen from the run)"
        group.add_argument(f"--{key.replace('_', '-')}", help=text)
    group.add_argument("--max-bytes", default=MAX_BYTES.default, help=MAX_BYTES.meaning)
    group = parser.add_argument_group("output")
    group.add_argument(
        "--quantile",
        action="append",
        metavar="LEVEL",
        help=f"once for each (default {numbers(BAND)})",
    )
    group.add_argument("--no-exact", action="store_true", help="leave out the exact smoother")
    group.add_argument("--csv", metavar="FILE.csv", help="write a table with one row a step")
    group.add_argument("--json", action="store_true", help="print one JSON object")


def execute(arguments: Namespace) -> None:
    """Smooth the series, print the result, and write the CSV file if one was asked for."""
    given = {key: value for key in _PARAMETERS if (value := getattr(arguments, key)) is not None}
    check_outputs({"--data": arguments.data, "--model": arguments.model}, {"--csv": arguments.csv})
    model, data, options = read_run(arguments)
    options |= {"quantiles": arguments.quantile or BAND, "max_bytes": arguments.max_bytes}
    with meter("smoothing") as progress:
        smoothed = smooth(model, data, arguments.method, progress=progress, **given, **options)
    tell(*smoothed.filtered.notes, *smoothed.warnings)
    exact = None
    if not arguments.no_exact and has_exact_filter(smoothed.filtered.model):
        try:
            with meter("exact smoother") as progress:
                exact = exact_smoother(model, data, progress=progress)
        except (InputError, FilterError) as error:  # the particle smoother's result is still valid
            tell(str(error))
    if arguments.json:
        print_json(_json_report(smoothed, exact))
    else:
        print_rows(_summary_rows(smoothed, exact))
    if arguments.csv is not None:
        write_csv(smoothed, arguments.csv)


def _json_report(smoothed: Smoothed, exact: Answer | None) -> dict[str, Any]:
    """Return the JSON object that `pfengine smooth --json` prints.

    `exact` is a reference smoothing solution to include for comparison, or None.
    """
    filtered = smoothed.filtered
    names = ("mean", "variance", "levels", "quantiles", "distinct", "ess", "seconds")
    report = {
        "model": filtered.model.name,
        **component_names(filtered.model, filtered.data),
        "filter": filtered.options["filter"].name,
        "method": smoothed.method.name,
        "log_likelihood": filtered.log_likelihood,
        "filtered": {"mean": filtered.mean, "variance": filtered.variance},
        "warnings": smoothed.warnings,
    } | {name: getattr(smoothed, name) for name in names}
    if isinstance(smoothed.method, FixedLag):
        report["lag"] = smoothed.method.lag
    if smoothed.renewal is not None:
        report["renewal"] = smoothed.renewal
    if filtered.data.truth is not None:
        report["truth"] = filtered.data.truth
    if exact:
        report["exact"] = {name: getattr(exact, name) for name in ("method", "mean", "variance")}
        report["exact"]["quantiles"] = exact.quantiles(smoothed.levels)
    return report


def _summary_rows(smoothed: Smoothed, exact: Answer | None) -> Iterator[tuple[str, str]]:
    """Yield the label and text of each row that `pfengine smooth` prints.

    `exact` is a reference smoothing solution to compare the particle estimates with, or None.
    """
    filtered = smoothed.filtered
    yield "model", repr(filtered.model)
    yield "data", f"{filtered.data.name}, {len(smoothed)} steps"
    yield "smoother", f"{smoothed.method!r} after {filtered.options['filter']!r}"
    yield (
        "distinct particles",
        f"{smoothed.distinct[0]} at t = 0, {smoothed.distinct.mean():.0f} on average",
    )
    if (renewal := smoothed.renewal) is not None:
        yield "renewed", f"in {renewal[0]:.0%} of sweeps at t = 0, {renewal.mean():.0%} on average"
    for name in ("mean", "variance"):
        text = by_component(filtered.model, getattr(smoothed, name)[0])
        if exact:
            text += f"  ({exact.method}: {by_component(filtered.model, getattr(exact, name)[0])})"
        yield f"first {name}", text
    both: tuple[tuple[str, Smoothed | Result], ...] = ("smoother", smoothed), ("filter", filtered)
    if exact:
        distances = (f"{name} {_format_rmse((it.mean - exact.mean) ** 2)}" for name, it in both)
        yield f"RMSE against {exact.method}", ", ".join(distances)
    if smoothed.squared_error is not None:
        squares = {name: it.squared_error for name, it in both if it.squared_error is not None}
        errors = (f"{name} {np.sqrt(np.nanmean(each)):.4g}" for name, each in squares.items())
        yield "RMSE against truth", ", ".join(errors)
    yield "seconds", f"{smoothed.seconds:.3g}"


def _format_rmse(squares: Any) -> str:
    """Return the RMSE as text, from squared errors of shape (steps, components).

    The squares are summed over components and averaged over steps. NaN counts as 0.
    """
    return f"{np.sqrt(np.nansum(squares) / len(squares)):.4g}"
