"""The sidebar's Diagnose section: what is wrong, from which step, and what to try."""

from dataclasses import replace
from functools import partial

import panel as pn

from pfdash.playback.store import Store
from pfdash.state.session import Session
from pfdash.ui.freshness import Freshness
from pfdash.ui.task import Task, Work, ask
from pfdash.ui.widgets import Text, button, column
from pfengine.diagnostics import Diagnosis, Finding, diagnose
from pfengine.errors import FilterError
from pfengine.progress import Progress
from pfengine.result import Result


def steps_so_far(session: Session) -> Result:
    """Return the live run's result so far, without the genealogy, which that run still changes."""
    return replace(session.runs[0].result(), genealogy=None)


def is_stopped(session: Session) -> bool:
    """Return whether the main filter's next step would raise FilterError, without advancing it."""
    try:
        if not session.runs[0].done:
            session.runs[0].peek()
    except FilterError:
        return True
    return False


def _card(store: Store, finding: Finding) -> pn.Column:
    """Return the panel that shows one diagnosed problem of a run, with its evidence and advice.

    A button goes to the step where it began. Another applies the suggested change of settings, if
    that was found to help.
    """

    def go() -> None:
        store.update({"tab": "live"})
        store.player.command("jump", int(finding.first_step))

    tried: list[pn.viewable.Viewable] = []
    if remedy := finding.remedy:
        tried.append(Text(remedy.effect, "plain"))
        if remedy.helps:
            apply = partial(store.update, remedy.settings)
            tried.append(button("Apply this change", apply, primary=True))
    edge = {"border-left": "3px solid var(--alert)", "padding-left": "8px"}
    return column(
        Text(finding.cause.capitalize(), "strong"),
        Text(finding.evidence),
        Text(f"What to try: {finding.advice}", "plain"),
        *tried,
        button(f"Go to t = {finding.first_step}", go),
        styles=edge,
        margin=(4, 0),
    )


def build(store: Store) -> pn.Column:
    """Return the sidebar's Diagnose section: a button that looks for faults in the filter run.

    The findings are listed below the button.
    """
    summary = Text("Looks for the cause of trouble in the steps so far. It never reads the truth.")
    cards, fresh = column(), Freshness(store, "Diagnose")

    def work(progress: Progress) -> Diagnosis:
        if recording := ask(store, lambda it: it.problem.recording, progress):
            return diagnose(recording, progress=progress)  # all of it, however far it has played
        result, stopped = ask(store, lambda it: (steps_so_far(it), is_stopped(it)), progress)
        return diagnose(result, stopped=stopped, progress=progress)

    def prepare() -> Work:
        fresh.started()
        return work

    def show(report: Diagnosis) -> None:
        summary.show(report.verdict)
        cards.objects = [*map(partial(_card, store), report), *map(Text, report.coverage)]
        fresh.finished()

    return column(Task(store, "Diagnose", prepare, show).layout, fresh.note, summary, cards)
