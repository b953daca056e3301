"""Runs an experiment's jobs and builds its report."""

import csv
import io
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from pfengine.core.options import SEED
from pfengine.errors import FilterError
from pfengine.experiments.base import Experiment, Job, Row
from pfengine.experiments.findings import Conclusion, TextTable
from pfengine.experiments.statistics import Replicates
from pfengine.jobs.dispatch import run_jobs
from pfengine.plotting.charts import Chart
from pfengine.progress import Progress, part_of

_CHART_KEYS = ("title", "x_label", "y_label", "series", "log_x", "log_y")
_SERIES_KEYS = ("label", "x", "y", "low", "high")


@dataclass(frozen=True)
class ExperimentReport:
    """The outcome of an experiment: its conclusions, tables and charts, and the raw rows."""

    name: str
    source: str
    size: str
    seed: int
    method: str
    conclusions: list[Conclusion]
    tables: list[TextTable]
    charts: list[Chart]
    rows: list[Row]

    def as_json(self) -> dict[str, Any]:
        """Return the report as dictionaries and lists, with the charts' data but no styles."""
        report = asdict(self)
        for chart in report["charts"]:
            chart["series"] = [{key: it[key] for key in _SERIES_KEYS} for it in chart["series"]]
        report["charts"] = [{key: it[key] for key in _CHART_KEYS} for it in report["charts"]]
        return report

    def csv(self) -> str:
        """Return all rows as CSV at full precision. A column that a row lacks is left empty."""
        columns, text = dict.fromkeys(key for row in self.rows for key in row), io.StringIO()
        writer = csv.DictWriter(text, list(columns), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue()


def _run_job(job: Job, seed: int) -> list[Row]:
    """Run one replicate of an experiment, and return its result rows.

    A `FilterError` is raised again with the replicate's number and the name of its part of the
    experiment.
    """
    try:
        return job.rows(seed)
    except FilterError as error:
        raise FilterError(f"Replicate {job.replicate} of '{job.part}': {error}") from None


def run_experiment(
    experiment: Experiment[Any],
    seed: int = SEED.default,
    *,
    executor: Executor | None = None,
    at_once: int | None = None,
    done: dict[int, list[Row]] | None = None,
    progress: Progress | None = None,
) -> ExperimentReport:
    """Run the experiment's jobs, in this process or on `executor`, and return its report.

    `done` maps job numbers to their rows. Jobs in it are skipped, and each is added as it ends.
    `at_once` limits the jobs submitted at a time, which lets several callers share an executor.
    """
    seed, report = SEED.check("seed", seed), part_of(progress)
    jobs, done = list(experiment.jobs()), {} if done is None else done
    waiting = {k: partial(_run_job, job, seed) for k, job in enumerate(jobs) if k not in done}
    for number, found in run_jobs(
        waiting, executor, lambda: report(len(done) / len(jobs)), at_once
    ):
        done[number] = found
    report(1.0)
    rows = Replicates(row for number in range(len(jobs)) for row in done[number])
    return ExperimentReport(
        experiment.name,
        experiment.source,
        "quick" if experiment.is_quick else "full",
        seed,
        experiment.method(),
        list(experiment.conclusions(rows)),
        list(experiment.tables(rows)),
        list(experiment.charts(rows)),
        rows.rows,
    )
