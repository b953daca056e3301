"""A run as one HTML file that needs no server and no network."""

import time
from dataclasses import dataclass

from bokeh.embed import components

from pfdash.live.readout import figure_rows
from pfdash.live.snapshot import Snapshot
from pfdash.reports.recorded_frames import RecordedFrames
from pfdash.reports.replay import player
from pfdash.reports.settings_table import settings_table
from pfdash.state.course import Course
from pfdash.state.session import Session
from pfdash.ui.diagnosis import is_stopped, steps_so_far
from pfdash.ui.layout import workbench_layout
from pfengine.diagnostics import Diagnosis, diagnose
from pfengine.errors import FilterError, InputError
from pfengine.plotting.estimates import result_charts
from pfengine.plotting.html import render
from pfengine.plotting.rendering import to_figure
from pfengine.progress import Progress, part_of
from pfengine.result import Result

_DIAGNOSIS_SECONDS = 15
_DEFAULT_STATUS = {
    "focus": "none",
    "theme": "light",
    "projector": False,
    "lesson": None,
    "lead": "",
}
_HIDE_CONTROLS_CSS = (
    "nav, .playbar, .figures, .saving > :nth-child(n + 3) { display: none !important; }"
)


@dataclass(frozen=True)
class ReportContents:
    """A copy of all that a report needs from a session, so that the session can move on."""

    result: Result
    stopped: bool  # whether the run's next step fails
    settings: dict[str, str]
    figures: list[list[str]]
    recorded: RecordedFrames  # of one frame


def capture(session: Session) -> ReportContents:
    """Return a copy of the session's results, settings and current plots, for an HTML report."""
    recorded, table = RecordedFrames(Course()), settings_table(session)
    recorded.runs.append({"frames": [recorded.frame(session)], "sidebar": []})
    recorded.scenes.append({"run": 0, "t": session.t, "status": _DEFAULT_STATUS | {"busy": ""}})
    if "link" in table:
        table["link"] += f"&t={session.t}"
    figures = figure_rows(Snapshot(session))
    return ReportContents(steps_so_far(session), is_stopped(session), table, figures, recorded)


def _diagnosis(contents: ReportContents, progress: Progress) -> tuple[str, Diagnosis]:
    """Diagnose the run in a report, and return (a summary of what is wrong, the findings).

    If the diagnosis fails or takes over `_DIAGNOSIS_SECONDS`, return the reason and no findings.
    """
    deadline = time.monotonic() + _DIAGNOSIS_SECONDS

    def stop_at_deadline(fraction: float) -> None:
        progress(fraction)
        if time.monotonic() > deadline:
            raise InputError(
                f"It takes over {_DIAGNOSIS_SECONDS} s. Use Diagnose in the dashboard."
            )

    try:
        findings = diagnose(contents.result, stopped=contents.stopped, progress=stop_at_deadline)
    except (InputError, FilterError) as error:
        return f"The diagnosis was left out. {error}", Diagnosis()
    return findings.verdict, findings


def report_html(contents: ReportContents, progress: Progress) -> str:
    """Return a standalone HTML report of a filter run: its settings, diagnosis and plots."""
    result = contents.result
    summary, findings = _diagnosis(contents, part_of(progress, 0, 0.7))
    overview = {f"overview {k}": to_figure(it) for k, it in enumerate(result_charts(result))}
    progress(0.85)
    script, holders = components(overview)
    layout = workbench_layout(contents.recorded.views, {}, [], [("live", "")], owns_page=False)
    return render(
        "run.html",
        "pfdash.reports",
        title=f"pfengine report: {result.model.name}",
        contents=contents,
        verdict=summary,
        findings=findings,
        holders=holders,
        player=player(contents.recorded, layout, _HIDE_CONTROLS_CSS),
        script=script,
    )
