"""The Export tab: the run as a table, a run file, a script, a report or a replay."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from io import BytesIO
from urllib.parse import parse_qsl

import panel as pn

from pfdash.playback.store import Store
from pfdash.reports.replay import replay_html, replay_of_link
from pfdash.reports.run_report import capture, report_html
from pfdash.server.limits import MEGABYTE
from pfdash.state.course import Course
from pfdash.state.session import Session
from pfdash.tabs import parts
from pfdash.tabs.transfer import Download
from pfdash.ui.diagnosis import steps_so_far
from pfdash.ui.freshness import run_identity
from pfdash.ui.task import Background, Task, ask
from pfdash.ui.widgets import Text, button, column, grid
from pfengine.files import save_run, snippet, table_csv
from pfengine.progress import Progress

_SHOWN_LINES = 40
_SECONDS_BETWEEN_POLLS = 0.3
_BOX = {"border": "1px solid var(--line)", "border-radius": "8px", "box-sizing": "border-box"}
_CODE = """
pre { margin: 0; padding: 10px 14px; font: 12px/1.45 ui-monospace, monospace; user-select: all; }
"""


def _table(store: Store, progress: Progress) -> bytes:
    """Return CSV of the current filter run, with a row of estimates for each step so far."""
    return table_csv(ask(store, steps_so_far, progress)).encode()


def _run_file(store: Store, progress: Progress) -> bytes:
    """Return an .npz file of the current run's particles, weights and ancestors so far."""
    limits, stream = store.host.limits, BytesIO()
    # The arrays, the file and the message that carries it are in memory together.
    room = min(limits.max_unpacked_mb, limits.max_memory_mb // 4) * MEGABYTE
    save_run(ask(store, steps_so_far, progress), stream, max_bytes=room, progress=progress)
    return stream.getvalue()


def _script(store: Store, progress: Progress) -> bytes:
    """Return a Python script that reproduces the live run."""
    return snippet(ask(store, steps_so_far, progress)).encode()


def _report(store: Store, progress: Progress) -> bytes:
    """Return the HTML report of the live run at its current step."""
    return report_html(ask(store, capture, progress), progress).encode(errors="replace")


def _replay(store: Store, progress: Progress) -> bytes:
    """Return a standalone HTML file that plays back the open lesson, or else the whole run.

    The filter is run afresh for it, so the dashboard's own run stays at its current step.
    """
    problem, settings, t = ask(store, lambda it: (it.problem, it.settings, it.t), progress)
    if settings["lesson"]:
        html = replay_of_link(store.host, dict(parse_qsl(settings.query())), progress)
    else:
        session = Session(problem, settings.changed({"tab": None}), store.host.limits)
        html = replay_html([(session, t)], Course(), progress)
    return html.encode(errors="replace")


@dataclass(frozen=True)
class _Export:
    """One kind of file that the tab offers, with the function that makes its content."""

    title: str
    about: str
    label: str
    file_name: str
    make: Callable[[Store, Progress], bytes]


_EXPORTS = (
    _Export(
        "Replay",
        "The whole run, or the open lesson as written, with Play and all six views, offline.",
        "Download replay",
        "pfengine-replay.html",
        _replay,
    ),
    _Export(
        "Report",
        "The settings, a diagnosis and the six views, in one file that opens offline.",
        "Download report",
        "pfengine-report.html",
        _report,
    ),
    _Export(
        "Table",
        "One row a step: observations, estimates, quantiles, ESS and log-likelihood.",
        "Download CSV",
        "pfengine-steps.csv",
        _table,
    ),
    _Export(
        "Run file",
        "Every particle, weight and ancestor. The Data tab opens it again.",
        "Download .npz",
        "pfengine-run.npz",
        _run_file,
    ),
    _Export(
        "Python script",
        "Gives the whole run again, to the last digit. It is shown below.",
        "Download script",
        "pfengine_run.py",
        _script,
    ),
)


class ExportTab:
    def __init__(self, store: Store) -> None:
        self._store, self._download = store, Download()
        self._shown: object = None
        self._position = Text(tone="plain", align="center")
        self._to_end = button("Finish the run", self._run_to_end)
        self._code = pn.pane.HTML(
            disable_math=True,
            sizing_mode="stretch_width",
            margin=(8, 0),
            stylesheets=[_CODE],
            styles=_BOX | {"color": "var(--text)", "background": "var(--page)", "overflow": "auto"},
        )
        self._writer = Background(store, self._show_script, self._show_script)
        self._finder = Background(store, self._show_position, self._position.show)
        self.layout = column(
            parts.heading("Export", "Take the run in the Live tab with you."),
            pn.Row(
                self._to_end,
                self._position,
                sizing_mode="stretch_width",
                margin=0,
                height=36,
                styles={"gap": "12px"},
            ),
            grid(*map(self._card, _EXPORTS)),
            self._code,
            self._download,
        )
        store.watch(self._refresh)

    def _card(self, export: _Export) -> pn.Column:
        """Return the box that describes one kind of export and holds its download button."""

        def save(content: bytes) -> None:
            self._download.save(export.file_name, content)
            self._find_position()

        task = Task(self._store, export.label, lambda: partial(export.make, self._store), save)
        words = Text(export.title, "strong"), Text(export.about)
        return column(*words, task.layout, styles=_BOX | {"padding": "6px 14px"}, margin=(4, 0))

    def _refresh(self) -> None:
        """Update the note on which steps will be exported, and the preview of the Python script.

        Do nothing unless the Export tab is open.
        """
        store = self._store
        if store.settings["tab"] != "export":
            return
        self._find_position()
        if (identity := run_identity(store)) != self._shown:
            self._shown = identity
            self._writer.run(lambda progress: _script(store, progress).decode())

    def _run_to_end(self) -> None:
        """Move the live run to its last step."""
        self._store.player.command("jump", len(self._store.problem.data) - 1)
        self._find_position()

    def _find_position(self) -> None:
        """Start a background job that updates the note on which time steps will be exported.

        It polls the filter run's current step until that stops changing.
        """
        self._finder.run(self._wait_for_position)

    def _wait_for_position(self, progress: Progress) -> tuple[int, int]:
        """Poll the filter run until it stops moving, and return its (current step, last step).

        Each position seen meanwhile is shown in the Export tab.
        """
        before = None
        while (position := ask(self._store, lambda it: (it.t, it.last), progress)) != before:
            self._store.on_page(partial(self._show_position, position))
            time.sleep(_SECONDS_BETWEEN_POLLS)
            progress(0.0)
            before = position
        return position

    def _show_position(self, position: tuple[int, int]) -> None:
        """Say which steps the exported files will hold, given (current step, last step).

        The "Finish the run" button is shown only while steps remain.
        """
        t, last = position
        self._to_end.visible = t < last
        self._position.show(
            f"The files hold the steps so far: t = 0 to {t:,} of {last:,}."
            if t < last
            else f"The files hold the whole run: t = 0 to {last:,}."
        )

    def _show_script(self, script: str) -> None:
        """Show the Python script, without its middle if it is long."""
        lines = script.splitlines()
        if (hidden := len(lines) - _SHOWN_LINES) > 0:
            lines[_SHOWN_LINES // 2 : -_SHOWN_LINES // 2] = [
                f"<{hidden:,} more lines in the download>"
            ]
        shown = "\n".join(lines)
        self._code.object = f"<pre>{escape(shown)}</pre>"


def build(store: Store) -> pn.Column:
    return ExportTab(store).layout
