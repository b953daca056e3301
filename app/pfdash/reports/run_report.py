"""A run as one HTML file that needs no server and no network."""

import time
from dataclasses import dataclass

from bokeh.embed import components

from pfdash.live.readout import figure_rows
from pfdash.live.snapshot import Snapshot
from pfdash.reports.replay import player
from pfdash.reports.settings_table import settings_table
from pfdash.reports.tape import Tape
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
_PLAIN = {"focus": "none", "theme": "light", "projector": False, "lesson": None, "lead": ""}
_VIEWS_ALONE = "nav, .playbar, .figures, .saving > :nth-child(n + 3) { display: none !important; }"


@dataclass(frozen=True)
class Moment:
    """All that a report needs of a session, which may then move on."""

    result: Result
    stopped: bool  # whether its next step fails
    settings: dict[str, str]
    figures: list[list[str]]
    tape: Tape  # of one frame


def capture(session: Session) -> Moment:
    tape, table = Tape(Course()), settings_table(session)
    tape.runs.append({"frames": [tape.frame(session)], "sidebar": []})
    tape.scenes.append({"run": 0, "t": session.t, "status": _PLAIN | {"busy": ""}})
    if "link" in table:
        table["link"] += f"&t={session.t}"
    figures = figure_rows(Snapshot(session))
    return Moment(steps_so_far(session), is_stopped(session), table, figures, tape)


def _diagnosis(moment: Moment, progress: Progress) -> tuple[str, Diagnosis]:
    deadline = time.monotonic() + _DIAGNOSIS_SECONDS

    def in_time(fraction: float) -> None:
        progress(fraction)
        if time.monotonic() > deadline:
            raise InputError(f"It takes over {_DIAGNOSIS_SECONDS} s. Use Diagnose in the page.")

    try:
        findings = diagnose(moment.result, stopped=moment.stopped, progress=in_time)
    except (InputError, FilterError) as error:
        return f"The diagnosis was left out. {error}", Diagnosis()
    return findings.verdict, findings


def report_html(moment: Moment, progress: Progress) -> str:
    result = moment.result
    summary, findings = _diagnosis(moment, part_of(progress, 0, 0.7))
    overview = {f"overview {k}": to_figure(it) for k, it in enumerate(result_charts(result))}
    progress(0.85)
    script, holders = components(overview)
    layout = workbench_layout(moment.tape.views, {}, [], [("live", "")], owns_page=False)
    return render(
        "run.html",
        "pfdash.reports",
        title=f"pfengine report: {result.model.name}",
        moment=moment,
        verdict=summary,
        findings=findings,
        holders=holders,
        player=player(moment.tape, layout, _VIEWS_ALONE),
        script=script,
    )
