"""The Smoothing tab: several smoothers beside the filter, the exact smoother and the truth."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import panel as pn

from pfdash.playback.store import Store
from pfdash.server.limits import MEGABYTE
from pfdash.state.filter_run import run_options
from pfdash.state.problem import Problem
from pfdash.tabs import parts
from pfdash.tabs.chart_rows import ChartRows
from pfdash.ui.controls import Field
from pfdash.ui.freshness import Freshness
from pfdash.ui.task import Background, Task, Work
from pfdash.ui.widgets import STYLED, Text, grid
from pfengine.arrays import Floats
from pfengine.core.parameters import Parameter
from pfengine.errors import FilterError, InputError
from pfengine.exact import exact_smoother
from pfengine.plotting.palette import SERIES_COLOURS
from pfengine.plotting.rendering import to_figure
from pfengine.plotting.smoothing import SmootherCharts
from pfengine.progress import Progress, part_of
from pfengine.result import squared_error
from pfengine.running import Run
from pfengine.smoothing import BAND, SMOOTHERS, Smoothed, Smoother, smooth
from pfengine.smoothing.base import StorageLimitError
from pfengine.smoothing.lag import choose_lag
from pfengine.smoothing.tracing import FixedLag

_PLAIN_CHAIN = "conditional, plain"
_OFFERED = {name: kind() for name, kind in SMOOTHERS.items()} | {
    _PLAIN_CHAIN: SMOOTHERS["conditional"](ancestor_sampling=False)
}
_DESCRIPTIONS = {
    "conditional": "Conditional SMC with ancestor sampling: a Markov chain of whole paths.",
    _PLAIN_CHAIN: "The same without ancestor sampling. With few particles, early states stick.",
}
_TICKED_AT_FIRST = ("paths", "backward-mcmc")  # they get the most distinct colours
_COLOUR_ORDER = (
    *_TICKED_AT_FIRST,
    "fixed-lag",
    "backward",
    "marginal",
    _PLAIN_CHAIN,
    "conditional",
    *_OFFERED,
)
_COLOURS = dict(zip(dict.fromkeys(_COLOUR_ORDER), cycle(SERIES_COLOURS)))
_MOST_WORK_TO_AUTOSTART = 200_000  # particle-steps


@dataclass(frozen=True)
class SmoothingResults:
    """The output of each chosen smoother, with the true states and exact answer where known."""

    smoothed: dict[str, Smoothed]
    truth: Floats | None
    exact_mean: Floats | None
    exact_band: Floats | None  # (T, 2, components)
    note: str


def compute(
    problem: Problem,
    smoothers: dict[str, Smoother],
    options: dict[str, Any],
    max_bytes: int,
    progress: Progress,
) -> SmoothingResults:
    """Run each smoother, and the exact one if the model has it, and return their results.

    `options` are the filter's keyword arguments for `Run`, and `max_bytes` limits the memory that a
    smoother may use to store the run.
    """
    share, smoothed = 1 / (len(smoothers) + bool(problem.exact)), {}
    for k, (name, smoother) in enumerate(smoothers.items()):
        _warm_up(problem, smoother, options)
        report = part_of(progress, k * share, share)
        try:
            one = smooth(
                problem.model,
                problem.data,
                smoother,
                max_bytes=max_bytes,
                progress=report,
                **options,
            )
            if isinstance(smoother, FixedLag):  # the Lag field always gives one, so it is checked
                run = Run(problem.model, problem.data, **options)
                choice = choose_lag(run, max_bytes, part_of(report, 1, 0))
                one = replace(one, warnings=(*choice.warnings(smoother.lag), *one.warnings))
        except StorageLimitError as error:
            message = error.advising("have the host raise the limit")
            raise InputError(f"{name}: {message}") from error
        except (InputError, FilterError) as error:
            raise InputError(f"{name}: {error}") from error
        smoothed[name] = replace(one, paths=None)
    note = problem.why_no_exact or "This model has no exact smoother to compare with."
    if problem.exact:
        try:
            report = part_of(progress, 1 - share, share)
            exact = exact_smoother(problem.model, problem.data, progress=report)
            return SmoothingResults(smoothed, problem.truth, exact.mean, exact.quantiles(BAND), "")
        except (InputError, FilterError) as error:
            note = str(error)
    return SmoothingResults(smoothed, problem.truth, None, None, note)


def _warm_up(problem: Problem, smoother: Smoother, options: dict[str, Any]) -> None:
    """Run the smoother on 4 steps and 20 particles, so that later timings exclude compilation.

    `options` are the filter's keyword arguments. The result and any InputError or FilterError are
    discarded.
    """
    least = {"paths": 0, "iterations": 1}
    small = smoother.with_values(**{key: least[key] for key in least.keys() & smoother.parameters})
    few: dict[str, Any] = options | {"particles": 20, "adapt": None}
    with suppress(InputError, FilterError):
        smooth(problem.model, problem.data.observations[:4], small, **few)


def draw(found: SmoothingResults, k: int) -> list[Any]:
    """Return the Bokeh figures that compare the smoothers over time.

    They show the estimates of state component k, any conditional SMC update rates, the numbers of
    distinct particles, and component k's errors where the truth or exact mean is known.
    """
    charts = SmootherCharts(
        found.smoothed, _COLOURS, found.truth, found.exact_mean, found.exact_band
    )
    k = min(k, next(iter(found.smoothed.values())).mean.shape[1] - 1)
    shown = [charts.state(k), *charts.update_rates(), charts.distinct_particles()]
    return [to_figure(chart) for chart in [*shown, *charts.errors(k)]]


def scores(found: SmoothingResults) -> dict[str, list[str]]:
    """Return {heading: cells} for the table that compares the filter and the smoothers.

    It gives the RMSE of each mean from the truth and from the exact smoother, and each smoother's
    number of distinct particles at t = 0 and its run time.
    """
    smoothed = list(found.smoothed.values())
    filtered = smoothed[0].filtered
    means = {"filter": filtered.mean} | {name: it.mean for name, it in found.smoothed.items()}
    if found.exact_mean is not None:
        means["exact smoother"] = found.exact_mean

    def errors(reference: Floats | None) -> list[str]:
        if reference is None:
            return []
        squares = (squared_error(filtered.model, mean, reference) for mean in means.values())
        return [parts.number(np.sqrt(np.nanmean(each))) for each in squares]

    def of_smoothers(cells: list[str]) -> list[str]:
        return ["", *cells, ""][: len(means)]

    return {
        "method": list(means),
        "RMSE from truth": errors(found.truth),
        "RMSE from exact": errors(found.exact_mean),
        "distinct at t = 0": of_smoothers([f"{it.distinct[0]:,}" for it in smoothed]),
        "seconds": of_smoothers([f"{it.seconds:.3f}" for it in smoothed]),
    }


def _warnings(found: SmoothingResults) -> Iterator[str]:
    """Yield each smoother's warnings, without the filter's, which the live views show."""
    for name, one in found.smoothed.items():
        yield from (f"{name}: {it}" for it in one.warnings if it not in one.filtered.warnings)


class SmoothingTab:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._found: SmoothingResults | None = None
        self._fresh = Freshness(store, "Smooth", self._inputs)
        self._boxes = {
            name: Field(name, Parameter(name in _TICKED_AT_FIRST), self._fresh.check)
            for name in _OFFERED
        }
        self._descriptions = {name: Text(margin=(-3, 0, 1, 24)) for name in _OFFERED}
        self._options = {
            "lag": Field("Lag", SMOOTHERS["fixed-lag"].parameters["lag"], self._fresh.check),
            "paths": Field(
                "Paths (0 for N)", SMOOTHERS["backward"].parameters["paths"], self._fresh.check
            ),
            "iterations": Field(
                "Sweeps", SMOOTHERS["conditional"].parameters["iterations"], self._fresh.check
            ),
        }
        self._component = pn.widgets.Select(
            label="Component", visible=False, sizing_mode="stretch_width", **STYLED
        )
        self._component.param.watch(lambda _: self._redraw(), "value")
        self._task = Task(store, "Smooth", self._prepare, self._show)
        self._renderer = Background(store, self._show_charts, self._task.message.show)
        self._main, self._small = ChartRows(store), ChartRows(store, columns=2)
        self._table, self._note = parts.TextTable(), Text()
        self._empty = parts.placeholder(
            "Each smoother is drawn here beside the filter, the truth and the exact smoother, "
            "with the number of distinct particles that carry it."
        )
        about = "Estimate each state from the later data too, with the sidebar's model and filter."
        controls = [parts.heading("Smoothing", about), self._task.layout, self._fresh.note]
        controls += [grid(*self._options.values()), self._component]
        for name in _OFFERED:
            controls += [self._boxes[name], self._descriptions[name]]
        results = [self._empty, self._main.layout, self._table, self._small.layout, self._note]
        self.layout = parts.side_by_side(controls, results, width=270)
        store.watch(self._enable_smoothers)
        if store.settings["particles"] * len(store.problem.data) <= _MOST_WORK_TO_AUTOSTART:
            self._task.start()

    def _inputs(self) -> object:
        """Return the text of every control, for telling whether the result is out of date."""
        return [it.text for it in (self._boxes | self._options).values()]

    def _enable_smoothers(self) -> None:
        """Enable the checkbox of each smoother that can run with the sidebar's model and filter.

        The others are unticked and disabled, with the reason shown. A recorded run disables them
        all.
        """
        problem, filter = self._store.problem, run_options(self._store.settings)["filter"]
        for name, smoother in _OFFERED.items():
            reason = None if problem.recording else smoother.why_not(problem.model, filter)
            box = self._boxes[name]
            box.show(box.value and not reason, disabled=bool(reason or problem.recording))
            self._descriptions[name].show(reason or _DESCRIPTIONS.get(name) or smoother.summary())

    def _prepare(self) -> Work:
        """Return the background job that runs the ticked smoothers and draws their figures.

        Raise InputError if none is ticked, an option is invalid or over the server's limits, or a
        recorded run is open.
        """
        store = self._store
        problem, limits, options = store.problem, store.host.limits, parts.filter_options(store)
        values = {key: it.value for key, it in self._options.items()}
        smoothers = {
            name: it.with_values(**{key: values[key] for key in values.keys() & it.parameters})
            for name, it in _OFFERED.items()
            if self._boxes[name].value
        }
        if not smoothers:
            raise InputError("Choose at least one smoother.")
        for smoother in smoothers.values():
            limits.require("The number of paths", getattr(smoother, "paths", 0), "max_particles")
        max_bytes = limits.max_memory_mb * MEGABYTE // 2  # the live run is still there
        k = self._component.value or 0
        self._fresh.started()

        def work(progress: Progress) -> tuple[SmoothingResults, int, list[Any]]:
            found = compute(problem, smoothers, options, max_bytes, part_of(progress, 0, 0.9))
            return found, k, draw(found, k)

        return work

    def _show(self, outcome: tuple[SmoothingResults, int, list[Any]]) -> None:
        """Show the smoothers' figures, table and warnings, and fill the menu of state components.

        `outcome` is (the results, the index of the plotted state component, the figures).
        """
        found, k, figures = outcome
        self._found = None  # so that filling the menu draws nothing
        names = next(iter(found.smoothed.values())).filtered.model.state_names
        self._component.param.update(
            options={name: k for k, name in enumerate(names)},
            value=min(k, len(names) - 1),
            visible=len(names) > 1,
        )
        self._found = found
        self._show_charts((found, figures))
        self._table.show_columns(scores(found))
        about = "The band holds 90%. Click a name in the legend to hide it."
        self._note.show(" ".join([about, found.note, *_warnings(found)]))
        self._fresh.finished()

    def _redraw(self) -> None:
        """Start drawing the figures of the state component that the menu shows."""
        found, k = self._found, self._component.value
        if found:
            self._renderer.run(lambda _: (found, draw(found, k)))

    def _show_charts(self, drawn: tuple[SmoothingResults, list[Any]]) -> None:
        """Show newly drawn figures, unless the smoothers have been run again since."""
        found, figures = drawn
        if found is self._found:
            self._empty.visible = False
            wide = 1 + any(it.renewal is not None for it in found.smoothed.values())
            self._main.show(figures[:wide])
            self._small.show(figures[wide:])


def build(store: Store) -> pn.Column:
    return SmoothingTab(store).layout
