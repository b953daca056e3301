"""A run or a lesson as one HTML file, which the dashboard's scripts replay without a server."""

import gzip
import json
from base64 import b64encode
from collections.abc import Mapping
from typing import Any

from bokeh.embed import json_item
from markupsafe import Markup

from pfdash.contents import TABS
from pfdash.reports.recorded_frames import RecordedFrames
from pfdash.reports.settings_table import settings_table
from pfdash.server.host import Host
from pfdash.state.course import Course
from pfdash.state.session import Session
from pfdash.state.session_builder import SessionBuilder
from pfdash.ui.layout import SHEETS, workbench_layout
from pfdash.ui.static_files import linked_script, static_text
from pfengine.errors import InputError
from pfengine.plotting.html import render
from pfengine.progress import Progress, part_of

# Settings that no frame depends on.
_DISPLAY_SETTINGS = (
    "speed",
    "focus",
    "theme",
    "projector",
    "tab",
    "lesson",
    "lesson_step",
    "stage",
)
_SECTIONS = [
    {"title": title, "open": True, "group": "", "has_items": True}
    for title in ("This replay", "Equations")
]
Scene = tuple[Session, int]  # a session that has not moved yet, and the step to open at


def replay_of_link(host: Host, query: Mapping[str, str], progress: Progress) -> str:
    """Return an HTML replay of the run, or of the whole lesson, that a URL's query names."""
    builder = SessionBuilder(host)

    def opened(query: Mapping[str, str]) -> Scene:
        session, start, complaints = builder.open(query, lambda _: progress(0.0))
        if refused := [text for text in complaints if text not in builder.course.complaints]:
            raise InputError(refused[0])
        return session, start

    if not query.get("lesson"):
        return replay_html([opened(query)], builder.course, progress)
    kept = {key: query[key] for key in ("lesson", "theme", "projector") if key in query}
    scenes = [opened(kept | {"lesson_step": "1"})]
    steps = builder.course.lessons[query["lesson"]].steps
    scenes += [opened(kept | {"lesson_step": str(k + 1)}) for k in range(1, len(steps))]
    return replay_html(scenes, builder.course, progress)


def replay_html(scenes: list[Scene], course: Course, progress: Progress) -> str:
    """Return a standalone HTML page that plays back filter runs without a server.

    Each scene is a fresh session and the step to open it at. Scenes with the same settings share
    one recorded run. `course` supplies the lessons.
    """
    recorded = RecordedFrames(course)
    keys = [
        session.settings.changed(dict.fromkeys(_DISPLAY_SETTINGS)).query() for session, _ in scenes
    ]
    distinct = list(dict.fromkeys(keys))
    for key, (session, start) in zip(keys, scenes, strict=True):
        settings, status = session.settings, recorded.status(session)
        if title := TABS.get(settings["tab"]) if status["lesson"] else None:
            status["notice"] = "info", f"This step needs the {title} tab, which a replay lacks."
        step = course.step(settings)
        place = {"t": start, "stage": settings["stage"], "link": step and step.link}
        recorded.scenes.append({"run": distinct.index(key), "status": status} | place)
    for k, key in enumerate(distinct):
        session = scenes[keys.index(key)][0]
        openings = [scene["t"] for scene in recorded.scenes if scene["run"] == k]
        run = recorded.play(
            session, openings, part_of(progress, k / len(distinct), 1 / len(distinct))
        )
        recorded.runs.append(run | {"sidebar": _sidebar(session, run["stride"])})
    first = scenes[0][0]
    name = first.settings["lesson"]
    lessons = {name: course.lessons[name]} if name else {}
    tabs = [("live", "Replay"), *([("lessons", "Glossary")] if name else [])]
    layout = workbench_layout(recorded.views, lessons, _SECTIONS, tabs, owns_page=True)
    title = lessons[name].title if name else first.title
    return render(
        "replay.html", "pfdash.reports", title=f"pfengine: {title}", player=player(recorded, layout)
    )


def _sidebar(session: Session, stride: int) -> list[list[dict[str, Any]]]:
    """Return the items of a replay's sidebar: the settings as text, and the model's equations.

    `stride` is the number of steps between recorded frames, which is mentioned if above 1.
    """
    texts = [f"{key[0].upper()}{key[1:]}: {text}" for key, text in settings_table(session).items()]
    texts.append("Changing a setting, dragging a point or clicking the map needs the dashboard.")
    if stride > 1:
        texts.append(f"Away from where it opens, this file holds one step in {stride}.")
    remarks = [{"kind": "remark", "key": k, "text": text} for k, text in enumerate(texts)]
    return [remarks, [{"kind": "equations", "key": "", "lines": session.problem.model.equations}]]


def player(recorded: RecordedFrames, layout: dict[str, Any], more_style: str = "") -> Markup:
    """Return a script that plays the recorded frames in the element #replay, after Bokeh loads.

    `layout` describes the dashboard's views and tabs, and `more_style` is extra CSS. All text from
    a user is encoded in base64, where it cannot close the script tag.
    """
    pool = recorded.pool()
    contents = {
        "layout": layout,
        "style": "".join(map(static_text, SHEETS)) + more_style,
        "plots": [json_item(plot.figure) for view in recorded.views for plot in view.plots],
        "runs": recorded.runs,
        "scenes": recorded.scenes,
    }
    packed = (gzip.compress(part, 6, mtime=0) for part in (json.dumps(contents).encode(), pool))
    arguments = ", ".join(f'"{b64encode(part).decode()}"' for part in packed)
    code = linked_script("replay.js").replace("</", r"<\/")
    call = f'await render(document.getElementById("replay"), {arguments})'
    return Markup(f'<script type="module">{code}{call}</script>')
