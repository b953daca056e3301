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
from pfengine.smoothing.tracing import FixedLag, distinct_ancestors

_SHORTEST_LAG = FixedLag().lag
_PILOT_STEPS = 64  # evenly spaced states to estimate, and at most as many again at gaps in the data
_RELIABLE_ESS = 10  # the least ESS of the ancestors that gives a reliable variance
_COALESCED_ESS = 2  # below this ESS of the ancestors, a state is not tried at longer lags
# A change of the mean or of the standard deviation counts if its square, in posterior variances,
# exceeds `tolerance` squared plus `noise` over the effective number of ancestors. Monte Carlo error
# alone gives a noise near 1.
_ON_AVERAGE = {"tolerance": 0.05, "noise": 2.0}
_AT_ONE_TIME = {"tolerance": 0.3, "noise": 25.0}


@dataclass(frozen=True)
class LagChoice:
    """The lag that a pilot run chose for fixed-lag smoothing, and how reliable the choice is.

    It is the shortest lag tried whose estimates match longer lags' to within Monte Carlo error.
    """

    lag: int
    ancestors: float  # the ESS of the ancestors at that lag: its lower quartile over the steps
    cut_short: bool  # whether max_bytes kept the pilot from trying a longer lag

    def lag_to_use(self, steps: int) -> int:
        """Return the pilot's lag, or `steps` - 1 if that lag is over half of the series.

        The pilot could then not compare it with one twice as long, and it would save little.
        """
        is_most_of_series = self.lag < steps - 1 < 2 * self.lag
        return steps - 1 if is_most_of_series and not self.cut_short else self.lag

    def warnings(self, used: int) -> list[str]:
        """Return at most one warning about a fixed-lag smoother that ran with the lag `used`.

        It says that `used` is below the lag that the pilot run chose, that the memory limit kept
        the pilot from trying longer lags, or that the estimates rest on few ancestors.
        """
        if used < self.lag:
            return [
                f"A lag of {used} is too short: later data still change the estimates or "
                f"their bands. Use a lag of {self.lag} or more."
            ]
        if self.cut_short:
            return [
                f"A lag of {used} may be too short: max_bytes left no room to try a longer one."
            ]
        if self.ancestors < _RELIABLE_ESS:
            return [
                f"At a lag of {self.lag} many states rest on about {self.ancestors:.0f} "
                "ancestor(s) or fewer. The estimates are rough, and the lag may still be too "
                "short. Use more particles."
            ]
        return []


def choose_lag(run: Run, max_bytes: int, progress: Progress) -> LagChoice:
    """Choose a lag for fixed-lag smoothing, by a pilot run with the settings and seed of `run`.

    Lags of 10, 20, 40 and so on are tried. The result holds the shortest whose estimates match
    those of all longer lags to within Monte Carlo error. `max_bytes` limits the ancestry tree.
    """
    lags, longest = [_SHORTEST_LAG], len(run.data) - 1
    while lags[-1] < longest:
        lags.append(min(2 * lags[-1], longest))
    if len(lags) == 1:
        return LagChoice(lags[0], np.inf, False)
    tree = FixedLag().genealogy(run.filter, max_bytes)
    changes: dict[str, Any] = {"genealogy": tree, "quantiles": ()}
    pilot = Run(run.model, run.data, **run.options | changes)
    mean, variance, ess, dropped = _run_pilot(pilot, lags, _steps_to_examine(run), progress)
    for lag_index in range(len(lags)):
        usable = (ess[lag_index] >= _RELIABLE_ESS)[:, None] & (variance[lag_index] > 0)
        scale = np.where(usable, variance[lag_index], np.nan)
        longer = slice(lag_index + 1, None)
        shifts = difference(mean[longer], mean[lag_index], run.model.angle_components)
        sd_changes = np.sqrt(variance[longer]) - np.sqrt(variance[lag_index])
        if not any(
            _exceeds_monte_carlo_error(change**2 / scale, ess[longer])
            for change in (shifts, sd_changes)
        ):
            break
    ancestors = float(np.quantile(np.nan_to_num(ess[lag_index], nan=1.0), 0.25))
    return LagChoice(lags[lag_index], ancestors, bool(dropped[: lag_index + 2].any()))


def _steps_to_examine(run: Run) -> Integers:
    """Return the time steps at which fixed-lag estimates are compared, to choose the lag.

    They are evenly spaced, plus one in each of the longest gaps in the data, where a state needs a
    long lag to reach an observation.
    """
    steps = len(run.data)
    even = np.linspace(0, steps - 1 - _SHORTEST_LAG, _PILOT_STEPS).astype(np.int64)
    missing = np.isnan(run.data.observations).all(axis=1)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    longest = np.argsort(-lengths, kind="stable")[:_PILOT_STEPS]
    return np.union1d(even, (starts + np.maximum(lengths - _SHORTEST_LAG - 1, 0))[longest])


def _run_pilot(
    run: Run, lags: list[int], times: Integers, progress: Progress
) -> tuple[Floats, Floats, Floats, np.ndarray]:
    """Run the filter, and return fixed-lag estimates of the states at `times` for each lag.

    The first three arrays hold the means, the variances and the ESS of the ancestors, indexed by
    lag and then by time. They are NaN where the paths had already coalesced at a shorter lag. The
    fourth marks the lags for which the memory limit had dropped a state from the ancestry tree.
    """
    tree, last, estimates = run.genealogy, len(run.data) - 1, Estimates(run)
    assert tree is not None
    mean, variance = np.full((2, len(lags), len(times), len(run.model.state_names)), np.nan)
    ess, dropped = np.full((len(lags), len(times)), np.nan), np.zeros(len(lags), bool)
    due = np.minimum(times + np.array(lags)[:, None], last)
    for cloud in tracked(run, last + 1, progress):
        for lag_index, i in np.argwhere(due == cloud.t):
            t = int(times[i])
            if lag_index and not ess[lag_index - 1, i] >= _COALESCED_ESS:
                continue
            if t < tree.first_time:
                dropped[lag_index] = True
                continue
            # If the shorter lag already reached the end of the data, its estimate stands.
            if not lag_index or due[lag_index - 1, i] < last:
                particles = np.arange(cloud.n_particles)
                _, states, masses = distinct_ancestors(tree, particles, cloud.weights, t)
                estimates.record(t, states, masses)
            mean[lag_index, i], variance[lag_index, i] = estimates.mean[t], estimates.variance[t]
            ess[lag_index, i] = estimates.particle_ess[t]
    return mean, variance, ess, dropped


def _exceeds_monte_carlo_error(squares: Floats, ess: Floats) -> bool:
    """Return whether estimates change with the lag by more than Monte Carlo error explains.

    `squares` holds the squared changes in units of the posterior variance, with shape (lags, times,
    components). `ess` holds the effective sample sizes, with shape (lags, times).
    """

    def excess(tolerance: float, noise: float) -> Floats:
        return squares / (tolerance**2 + noise / ess[..., None]) - 1

    on_average = np.nansum(excess(**_ON_AVERAGE), axis=1) > 0
    return bool(on_average.any() or (excess(**_AT_ONE_TIME) > 0).any())
