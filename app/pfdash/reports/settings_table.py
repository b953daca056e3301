"""A session's settings in words, for reports and replays."""

from typing import Any

from pfdash.state.session import Session
from pfdash.state.settings import SIMULATED, as_text


def settings_table(session: Session) -> dict[str, str]:
    """Return the session's data, model, filter options and URL query as {heading: text}."""
    problem, settings = session.problem, session.settings
    rows = {"data": f"{problem.data.name}, {len(problem.data):,} steps. {problem.data.credit}"}
    if problem.data.notes:
        rows["notes on the data"] = " ".join(problem.data.notes)
    if problem.recording:
        return rows | {"recorded run": problem.recording.description}
    rows["model"] = repr(problem.model)
    truth = settings.values_of("true")
    if settings["data"] == SIMULATED and truth != settings.values_of("model"):
        rows["simulated from"] = _listed(truth)
    for name, run in zip(("set-up", "set-up B"), session.runs, strict=False):
        keys = "filter", "particles", "resampler", "ess_threshold", "adapt", "seed"
        rows[name] = _listed({key: run.options[key] for key in keys})
    return rows | {"link": f"?{settings.changed({'tab': None}).query()}"}


def _listed(values: dict[str, Any]) -> str:
    """Return `values` as text such as "particles = 100, seed = 0", omitting any that are None."""
    return ", ".join(f"{key} = {as_text(it)}" for key, it in values.items() if it is not None)
