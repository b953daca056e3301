"""Choosing the lag of the fixed-lag smoother from a pilot run.

A lag is too short if later data still move the estimate, and too long if the paths have merged. The
pilot estimates some of the states at lags of 10, 20, 40 and so on. The shortest lag is taken whose
estimates differ from those of every longer one by no more than Monte Carlo error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.circular import difference
from pfengine.progress import Progress, tracked
from pfengine.running import Run
from pfengine.smoothing.base import Estimates
from pfengine.smoothing.tracing import FixedLag, merged_ancestors

_SHORTEST = FixedLag().lag
_TIMES = 64  # evenly spaced states to estimate, and at most as many again at gaps in the data
_FEW = 10  # an estimate from a smaller effective number of ancestors has no reliable variance
_MERGED = 2  # a state with a smaller effective number of ancestors is not followed further
# A change of the mean or of the standard deviation counts if its square, in posterior variances,
# exceeds `tolerance` squared plus `noise` over the effective number of ancestors. Monte Carlo error
# alone gives a noise near 1.
_ON_AVERAGE = {"tolerance": 0.05, "noise": 2.0}
_AT_ONE_TIME = {"tolerance": 0.3, "noise": 25.0}


@dataclass(frozen=True)
class LagChoice:
    """The shortest lag that the pilot could not fault, and how well it could tell."""

    lag: int
    ancestors: float  # their effective number at that lag: the lower quartile over the states
    cut_short: bool  # whether max_bytes kept the pilot from trying a longer lag

    def warnings(self, used: int) -> list[str]:
        """Return the reasons to distrust a fixed-lag smoother that used this lag."""
        if used < self.lag:
            return [
                f"A lag of {used} is too short: later data still change the estimates or "
                f"their bands. Use a lag of {self.lag} or more."
            ]
        if self.cut_short:
            return [
                f"A lag of {used} may be too short: max_bytes left no room to try a longer one."
            ]
        if self.ancestors < _FEW:
            return [
                f"At a lag of {self.lag} many states rest on about {self.ancestors:.0f} "
                "ancestor(s) or fewer. The estimates are rough, and the lag may still be too "
                "short. Use more particles."
            ]
        return []


def choose_lag(run: Run, max_bytes: int, progress: Progress) -> LagChoice:
    """Return the lag that suits a run, from a pilot with the same settings and seed."""
    lags, longest = [_SHORTEST], len(run.data) - 1
    while lags[-1] < longest:
        lags.append(min(2 * lags[-1], longest))
    if len(lags) == 1:
        return LagChoice(lags[0], np.inf, False)
    tree = FixedLag().genealogy(run.filter, max_bytes)
    changes: dict[str, Any] = {"genealogy": tree, "quantiles": ()}
    pilot = Run(run.model, run.data, **run.options | changes)
    mean, variance, ess, forgotten = _pilot(pilot, lags, _times(run), progress)
    for rung in range(len(lags)):
        usable = (ess[rung] >= _FEW)[:, None] & (variance[rung] > 0)
        scale = np.where(usable, variance[rung], np.nan)
        longer = slice(rung + 1, None)
        shifts = difference(mean[longer], mean[rung], run.model.angle_components)
        narrowing = np.sqrt(variance[longer]) - np.sqrt(variance[rung])
        if not any(_moved(change**2 / scale, ess[longer]) for change in (shifts, narrowing)):
            break
    ancestors = float(np.quantile(np.nan_to_num(ess[rung], nan=1.0), 0.25))
    return LagChoice(lags[rung], ancestors, bool(forgotten[: rung + 2].any()))


def _times(run: Run) -> Integers:
    """Return the steps to examine. A state just inside a gap waits longest for its data."""
    steps = len(run.data)
    even = np.linspace(0, steps - 1 - _SHORTEST, _TIMES).astype(np.int64)
    missing = np.isnan(run.data.observations).all(axis=1)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    longest = np.argsort(-lengths, kind="stable")[:_TIMES]
    return np.union1d(even, (starts + np.maximum(lengths - _SHORTEST - 1, 0))[longest])


def _pilot(
    run: Run, lags: list[int], times: Integers, progress: Progress
) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """Return the means, variances and effective numbers of ancestors, by lag and then by time.

    They are NaN where the paths had merged already. The last array marks each lag at which the
    tree had forgotten a state.
    """
    tree, last, estimates = run.genealogy, len(run.data) - 1, Estimates(run)
    assert tree is not None
    mean, variance = np.full((2, len(lags), len(times), len(run.model.state_names)), np.nan)
    ess, forgotten = np.full((len(lags), len(times)), np.nan), np.zeros(len(lags), bool)
    due = np.minimum(times + np.array(lags)[:, None], last)
    for cloud in tracked(run, last + 1, progress):
        for rung, i in np.argwhere(due == cloud.t):
            t = int(times[i])
            if rung and not ess[rung - 1, i] >= _MERGED:
                continue
            if t < tree.first_time:
                forgotten[rung] = True
                continue
            if not rung or due[rung - 1, i] < last:
                everyone = np.arange(cloud.n_particles)
                estimates.record(t, *merged_ancestors(tree, everyone, cloud.weights, t)[1:])
            mean[rung, i], variance[rung, i] = estimates.mean[t], estimates.variance[t]
            ess[rung, i] = estimates.particle_ess[t]
    return mean, variance, ess, forgotten


def _moved(squares: Floats, ess: Floats) -> bool:
    """Return whether squared changes (lags, times, components) are more than Monte Carlo error."""

    def excess(tolerance: float, noise: float) -> Floats:
        return squares / (tolerance**2 + noise / ess[..., None]) - 1

    on_average = np.nansum(excess(**_ON_AVERAGE), axis=1) > 0
    return bool(on_average.any() or (excess(**_AT_ONE_TIME) > 0).any())
