"""The titles, names and styles from which static/workbench.js lays out the dashboard."""

from collections.abc import Mapping, Sequence
from typing import Any

from pfdash.lessons.files import Lesson, glossary
from pfdash.live.views import View
from pfdash.live.views.plot import Plot
from pfengine.plotting.palette import FAMILIES, ON_DARK

SHEETS = ("shell.css", "controls.css", "lessons.css")


def workbench_layout(
    views: Sequence[View],
    lessons: Mapping[str, Lesson],
    sections: Sequence[Mapping[str, Any]],
    tabs: Sequence[tuple[str, str]],
    *,
    owns_page: bool,
) -> dict[str, Any]:
    return {
        "views": list(map(_described, views)),
        "sections": sections,
        "tabs": tabs,
        "lessons": [(name, it.title, it.summary) for name, it in lessons.items()],
        "glossary": list(glossary().items()),
        "darkColours": ON_DARK,
        "families": FAMILIES,
        "ownsPage": owns_page,
    }


def _described(view: View) -> dict[str, Any]:
    plots = [_described_plot(plot) for plot in view.plots]
    return {key: getattr(view, key) for key in ("name", "title", "help")} | {"plots": plots}


def _described_plot(plot: Plot) -> dict[str, Any]:
    return {"name": plot.name, "styles": [vars(style) for style in plot.styles.values()]}
