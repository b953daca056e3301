"""Filter a series and report the estimates."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from pfengine.cli import forecast_flags
from pfengine.cli.arguments import add_run_arguments, read_run, tell
from pfengine.cli.output import (
    by_component,
    component_names,
    meter,
    print_json,
    print_rows,
    write_csv,
)
from pfengine.errors import FilterError, InputError
from pfengine.exact import Answer, exact_filter, exact_seconds
from pfengine.files import save_run
from pfengine.files.writing import check_outputs
from pfengine.kernels.numba_private import timing_compilation
from pfengine.result import Result
from pfengine.running import Run


def configure(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--genealogy", action="store_true", help="track the tree of ancestors")
    group.add_argument(
        "--quantile", action="append", default=[], metavar="LEVEL", help="once for each level"
    )
    group.add_argument("--exact", action="store_true", help="give the exact answer as well")
    group.add_argument("--save", metavar="FILE.npz", help="write every cloud to a run file")
    group.add_argument("--csv", metavar="FILE.csv", help="write a table with one row a step")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    forecast_flags.add_forecast_arguments(parser)


def execute(arguments: Namespace) -> None:
    check_outputs(
        {"--data": arguments.data, "--model": arguments.model, "--future": arguments.future},
        {
            "--csv": arguments.csv,
            "--save": arguments.save,
            "--forecast-csv": arguments.forecast_csv,
        },
    )
    model, data, options = read_run(arguments)
    options |= {"genealogy": arguments.genealogy, "quantiles": arguments.quantile}
    run = Run(model, data, **options)
    future = forecast_flags.read_future(arguments, run)
    exact = None
    if arguments.exact:
        with meter("exact filter") as progress:
            exact = exact_filter(model, data, progress=progress)
    if not exact and run.model.can("linear_form") and exact_seconds(run.model, len(data)) < 0.5:
        # the user did not ask for it, so its failure is ignored
        with suppress(InputError, FilterError):
            exact = exact_filter(model, data)
    small: dict[str, Any] = options | {"particles": 16}
    with suppress(FilterError):
        # a warm-up, so that first-call costs are not timed
        list(islice(Run(model, data, **small), 2))
    seconds = _seconds_to_finish(run)
    result = run.result()
    tell(*result.notes, *result.warnings)
    ahead = forecast_flags.forecast_of(result, future) if future else None
    if arguments.json:
        extra = {"forecast": forecast_flags.report(ahead)} if ahead else {}
        print_json(_report(result, exact) | extra | {"seconds": seconds})
    else:
        print_rows([*_summary(result, exact), ("seconds", f"{seconds:.3g}")])
        if ahead:
            forecast_flags.print_forecast(ahead)
    # Files are written after the report, so that a full disk does not lose the result.
    if arguments.csv is not None:
        write_csv(result, arguments.csv)
    if ahead and arguments.forecast_csv is not None:
        write_csv(ahead, arguments.forecast_csv)
    if arguments.save is not None:
        with meter("saving") as progress:
            save_run(result, arguments.save, progress=progress)


def _seconds_to_finish(run: Run) -> float:
    """Finish the run, and return the seconds it took, excluding Numba's compilation time."""
    compiling: list[float] = []
    with timing_compilation(compiling.append), meter("filtering") as progress:
        start = time.perf_counter()
        run.finish(progress)
        elapsed = time.perf_counter() - start
    return elapsed - sum(compiling)


def _report(result: Result, exact: Answer | None) -> dict[str, Any]:
    report: dict[str, Any] = {
        "model": result.model.name,
        "parameters": result.model.values,
        **component_names(result.model, result.data),
        "filter": result.options["filter"].name,
        "seed": result.options["seed"],
        "log_likelihood": result.log_likelihood,
        "warnings": result.warnings,
    }
    for name in (
        "mean",
        "variance",
        "ess",
        "n_particles",
        "resampled",
        "quantiles",
        "tree_nodes",
        "dropped",
    ):
        if (values := getattr(result, name)) is not None:
            report[name] = values
    if result.quantiles is not None:
        report["levels"] = result.options["quantiles"]
    if result.data.truth is not None:
        report |= {"truth": result.data.truth, "observations": result.data.observations}
    if result.coalescence_depth is not None:
        depths = result.coalescence_depth
        report["coalescence_depth"] = [None if np.isnan(d) else int(d) for d in depths]
    if result.p_values is not None and result.hellinger is not None and result.ranks is not None:
        tested = np.flatnonzero(~np.isnan(result.p_values).all(axis=1))
        report |= {
            "p_values": np.fmin.reduce(result.p_values[tested], axis=1),
            "p_value_times": tested,
            "p_values_by_component": result.p_values[tested],
            "hellinger": result.hellinger[tested],
            "ranks": np.where(result.ranks < 0, None, result.ranks),  # type: ignore[call-overload]
        }
    if exact:
        names = ("method", "log_likelihood", "mean", "variance")
        report["exact"] = {name: getattr(exact, name) for name in names}
    return report


def _summary(result: Result, exact: Answer | None) -> Iterator[tuple[str, str]]:
    counts, truth_error = result.n_particles, result.squared_error
    yield "model", repr(result.model)
    yield "data", f"{result.data.name}, {len(result)} steps"
    yield "filter", f"{result.options['filter']!r}, selected at {result.resampled.sum()} steps"
    varied = f" at the end, {counts.mean():.0f} on average" if np.ptp(counts) else ""
    yield "particles", f"{counts[-1]}{varied}"
    if result.dropped is not None:
        yield "dropped", f"{result.dropped.sum()} that overflowed"
    yield "ESS", f"{result.ess.mean():.1f} on average, {result.ess.min():.1f} at the least"
    for label, pick in (
        ("log-likelihood", lambda found: f"{found.log_likelihood:.4f}"),
        ("last mean", lambda found: by_component(result.model, found.mean[-1])),
        ("last variance", lambda found: by_component(result.model, found.variance[-1])),
    ):
        yield label, pick(result) + (f"  ({exact.method}: {pick(exact)})" if exact else "")
    if result.quantiles is not None:
        for level, values in zip(result.options["quantiles"], result.quantiles[-1], strict=True):
            yield f"last {level:g} quantile", by_component(result.model, values)
    if truth_error is not None:
        yield "RMSE against truth", f"{np.sqrt(np.nanmean(truth_error)):.4g}"
    if tree := result.genealogy:
        depth = tree.coalescence_depth
        yield "tree nodes", f"{tree.nodes} of {counts.sum()}"
        yield "common ancestor", "none yet" if depth is None else f"{depth} steps back"
    if result.p_values is not None:
        tests = result.p_values[~np.isnan(result.p_values)]
        mean = f", {tests.mean():.3f} on average" if len(tests) else ""
        yield "p-values", f"{len(tests)}{mean}"
