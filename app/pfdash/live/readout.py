"""The row of statistics (t, N, ESS, log-likelihood) under the play bar."""

import math

from pfdash.live.snapshot import RunSnapshot, Snapshot


def _cells(snapshot: Snapshot, set_up: RunSnapshot) -> list[str]:
    cloud, exact = set_up.cloud, snapshot.problem.exact
    likelihood = f"log-likelihood = {cloud.log_likelihood:.2f}"
    if snapshot.problem.recording and math.isnan(cloud.log_likelihood):
        likelihood = "no log-likelihood recorded"
    elif exact:
        likelihood += f" (exact {exact.cumulative_log_likelihood[snapshot.t]:.4f})"
    cells = [f"N = {cloud.n_particles:,}", f"ESS = {cloud.ess:,.1f}", likelihood, ""]
    if snapshot.reference and (snapshot.settings["truth"] or snapshot.reference[0] != "truth"):
        cells[-1] = f"RMSE = {snapshot.rms_error(set_up):.3g} from {snapshot.reference[0]}"
    if snapshot.set_up_b:
        ms = 1e3 * set_up.seconds_per_step
        is_played = snapshot.problem.recording and set_up is snapshot.main
        cells.append("" if is_played else f"{ms:{'.2g' if ms < 10 else '.0f'}} ms a step")
    return cells


def _names(snapshot: Snapshot) -> list[str]:
    """Return a label for each of the filter runs being compared.

    The labels are the filters' names, or the resampling schemes' if the runs share a filter and
    differ in scheme.
    """
    runs = [set_up.run for set_up in snapshot.set_ups]
    filters, resamplers = [it.filter.name for it in runs], [it.options["resampler"] for it in runs]
    by_resampler = len(set(filters)) < len(set(resamplers)) and runs[0].filter.uses_resampler
    return resamplers if by_resampler else filters


def figure_rows(snapshot: Snapshot) -> list[list[str]]:
    """Return the cells of text that show the current step's statistics under the play bar.

    There is one row for each filter run: two when filters A and B are compared, and otherwise one.
    """
    label = snapshot.problem.time_label(snapshot.t)
    clock = f"t = {snapshot.t}" + (f" · {label}" if label else "")
    if not snapshot.set_up_b:
        return [[clock, *_cells(snapshot, snapshot.main)]]
    rows = zip((clock, ""), "AB", _names(snapshot), snapshot.set_ups, strict=True)
    return [[first, f"{letter}: {name}", *_cells(snapshot, it)] for first, letter, name, it in rows]
