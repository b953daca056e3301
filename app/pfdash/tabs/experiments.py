"""The Experiments tab: each paper's claims, checked at the press of a button."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import panel as pn

from pfdash.playback.store import Store
from pfdash.tabs import parts
from pfdash.tabs.chart_rows import ChartRows
from pfdash.tabs.transfer import Download
from pfdash.ui.controls import Field
from pfdash.ui.task import Task, Work
from pfdash.ui.widgets import Text, button, column, grid
from pfengine.core.options import SEED
from pfengine.core.parameters import Parameter
from pfengine.experiments import EXPERIMENTS, make_experiment, presentation
from pfengine.experiments.base import Experiment, Row
from pfengine.experiments.runner import ExperimentReport, run_experiment
from pfengine.jobs.executors import LocalPool, local_cores
from pfengine.progress import Progress, part_of

_NAME = Parameter(next(iter(EXPERIMENTS)), choices=tuple(EXPERIMENTS))
_SIZE = Parameter("quick", choices=("quick", "full"))


class SharedWorkers:
    """One pool of processes for all of the dashboard's users, alive while any of them needs it.

    Each user submits only a few replicates at a time, so they take turns.
    """

    count = min(max(local_cores() - 1, 1), 8)  # one core is left for the dashboard itself

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def borrowed(self) -> Iterator[LocalPool]:
        """Yield the pool, starting it for the first user and shutting it down after the last."""
        with self._lock:
            if not self._users:
                self._pool = LocalPool(self.count)
            self._users += 1
        try:
            yield self._pool
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._pool.shutdown()


_WORKERS = SharedWorkers()


def _html_pane() -> pn.pane.HTML:
    """Return an empty HTML pane with the style sheet of experiment reports."""
    return pn.pane.HTML(
        disable_math=True,
        sizing_mode="stretch_width",
        margin=(4, 0, 10, 0),
        styles={"color": "var(--text)", "overflow-x": "auto"},
        stylesheets=[presentation.html("experiment.css") + "div { width: 100%; }"],
    )


class ExperimentsTab:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._report: ExperimentReport | None = None
        # The latest request's finished replicates, so that Run after Cancel resumes.
        self._request: object = None
        self._done: dict[int, list[Row]] = {}
        self._name = Field("Experiment", _NAME, self._describe, wide=True)
        self._size = Field("Size", _SIZE, self._describe)
        self._seed = Field("Experiment seed", SEED)
        self._summary, self._method = Text(tone="plain"), Text()
        self._task = Task(store, "Run", self._prepare, self._show)
        self._download = Download()
        self._save = button("Download CSV", self._save_rows)
        self._title, self._findings, self._tables = Text(tone="strong"), _html_pane(), _html_pane()
        self._wide, self._narrow = ChartRows(store), ChartRows(store, columns=2)
        self._empty = parts.placeholder(
            "Choose an experiment and press Run. The quick size takes seconds, and the "
            "full size up to a few minutes. Each claim is then judged from the numbers of that run."
        )
        self._results = column(
            self._title,
            self._findings,
            self._wide.layout,
            self._narrow.layout,
            self._tables,
            Text(presentation.HOW_TO_READ),
        )
        self._results.visible = self._save.visible = False
        controls = [
            parts.heading("Experiments", "Each has its own models; the sidebar plays no part."),
            grid(self._name, self._size, self._seed),
            self._task.layout,
            self._summary,
            self._method,
            self._save,
            self._download,
        ]
        self.layout = parts.side_by_side(controls, [self._empty, self._results])
        self._describe()

    def _chosen(self) -> Experiment[Any]:
        """Return the experiment selected in the menu, at the selected size: quick or full."""
        return make_experiment(self._name.value, quick=self._size.value == "quick")

    def _describe(self) -> None:
        """Show the selected experiment's summary and method, and the paper that it tests."""
        experiment = self._chosen()
        self._summary.show(experiment.summary())
        self._method.show(f"Claims of {experiment.source}.\n\n{experiment.method()}")

    def _prepare(self) -> Work:
        """Return the background job that runs the selected experiment and draws its figures.

        Raise InputError if it would exceed the server's limits. Finished replicates are reused if
        the experiment, size and seed are those of the last job.
        """
        experiment, seed, limits = self._chosen(), self._seed.value, self._store.host.limits
        limits.check_size(*experiment.peak_size())
        limits.spare_bytes(*experiment.peak_size(), delay=0, runs=_WORKERS.count)
        if (request := (experiment.name, experiment.is_quick, seed)) != self._request:
            self._request, self._done = request, {}
        done = self._done

        def work(progress: Progress) -> tuple[ExperimentReport, presentation.Figures]:
            with _WORKERS.borrowed() as pool:
                report = run_experiment(
                    experiment,
                    seed,
                    executor=pool,
                    at_once=_WORKERS.count + 1,
                    done=done,
                    progress=part_of(progress, 0, 0.9),
                )
            return report, presentation.figures(report)

        return work

    def _show(self, outcome: tuple[ExperimentReport, presentation.Figures]) -> None:
        """Show a finished experiment's conclusions, figures and tables."""
        report, figures = outcome
        self._report = report
        self._title.show(presentation.title(report))
        self._findings.object = presentation.html("experiment-findings.html", report=report)
        self._tables.object = presentation.html("experiment-tables.html", report=report)
        self._wide.show(figures.wide)
        self._narrow.show(figures.narrow)
        self._empty.visible, self._results.visible, self._save.visible = False, True, True

    def _save_rows(self) -> None:
        """Have the browser download the displayed experiment's raw results, if any, as CSV."""
        if report := self._report:
            name = f"{report.name}-{report.size}-{report.seed}.csv"
            self._download.save(name, report.csv().encode())


def build(store: Store) -> pn.Column:
    return ExperimentsTab(store).layout
