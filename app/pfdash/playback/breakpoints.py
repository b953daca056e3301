"""The conditions under "Pause when". Each fires on the step at which it becomes true."""

import numpy as np

from pfdash.live.snapshot import RunSnapshot, Snapshot
from pfdash.state.session import Session

_KEYS = ("pause_ess", "pause_p", "pause_n", "pause_merge", "pause_error")


def has_breakpoints(session: Session) -> bool:
    return any(session.settings[key] for key in _KEYS)


def reason_to_pause(session: Session) -> str | None:
    if session.t == 0 or session.stage or not has_breakpoints(session):
        return None
    snapshot = Snapshot(session)
    for set_up in snapshot.set_ups:
        if reason := _reason(snapshot, set_up):
            where = " in set-up B" if set_up is snapshot.set_up_b else ""
            return f"Paused at t = {snapshot.t}{where}: {reason}."
    return None


def _reason(snapshot: Snapshot, set_up: RunSnapshot) -> str | None:
    settings, result, t = snapshot.settings, set_up.result, snapshot.t
    if result.ess[t] < settings["pause_ess"] <= result.ess[t - 1]:
        return f"the ESS fell to {result.ess[t]:.3g}, below {settings['pause_ess']:g}"
    if result.p_values is not None and (result.p_values[t] < settings["pause_p"]).any():
        return f"p = {np.nanmin(result.p_values[t]):.2g}, below {settings['pause_p']:g}"
    before, now = result.n_particles[t - 1 :]
    if settings["pause_n"] and before != now:
        return f"N changed from {before:,} to {now:,}"
    if settings["pause_merge"] and result.coalescence_depth is not None:
        earlier, depth = np.nan_to_num(result.coalescence_depth[t - 1 :], nan=np.inf)
        if np.isfinite(depth) and depth <= earlier:
            return f"all lineages merged in one ancestor at t = {t - depth:.0f}"
    errors, limit = snapshot.errors(set_up, t - 1), settings["pause_error"]
    if limit and errors is not None and errors[0] <= limit < errors[1]:
        return f"the error rose to {errors[1]:.3g}, above {limit:g}"
    return None
