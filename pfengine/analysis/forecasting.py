"""Forecasts of future states and observations, given the observations so far."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfengine.adaptive.ranks import fictitious_observations
from pfengine.analysis.future import future_of
from pfengine.analysis.predictions import as_result
from pfengine.arrays import Floats
from pfengine.core.options import STEPS
from pfengine.core.quantiles import checked_levels
from pfengine.core.resampling import systematic
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.core.streams import FORECAST, Stream
from pfengine.errors import FilterError, InputError
from pfengine.keywords import checks_keywords
from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run
from pfengine.summaries.observations import DRAWS, LEVELS, Spread, spread_of

_FEWEST_PATHS = 10_000
_FAN_PATHS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The predictive distribution of each future step.

    Row h is h + 1 steps past the last filtered.

    Below, H counts the steps, d the state's components and m the observation's. What the model
    cannot give is None, and `notes` says why.

    Attributes
    ----------
    t : (H,) array of int
    times : (H,) array or None
        Their dates or times, if the data have any.
    mean, variance : (H, d) array
    levels : tuple of float
    quantiles : (H, levels, d) array
        Those of an angle lie within pi of its mean.
    observation_mean, observation_variance : (H, m) array or None
    observation_quantiles : (H, levels, m) array or None
    state_names, observation_names : tuple of str
    notes : tuple of str
        What was assumed or left out.
    seed : int
        The seed of its random numbers.
    filtered : Result
        The run that the forecast starts from.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.forecast(pf.run("tracking", pf.simulate("tracking", 30)), 5).t
    array([30, 31, 32, 33, 34])
    """

    t: np.ndarray
    times: np.ndarray | None
    mean: Floats
    variance: Floats
    levels: tuple[float, ...]
    quantiles: Floats
    observation_mean: Floats | None
    observation_variance: Floats | None
    observation_quantiles: Floats | None
    state_names: tuple[str, ...]
    observation_names: tuple[str, ...]
    notes: tuple[str, ...]
    seed: int | None = None
    filtered: Result | None = None

    def __len__(self) -> int:
        return len(self.t)

    def plot(self, components: Sequence[int] | None = None) -> Any:
        """Plot the forecast states and observations after the filter's estimates and the data.

        Parameters
        ----------
        components : sequence of int, optional
            The state components to draw, counted from 0. By default, the first four.

        Returns
        -------
        holoviews.Layout

        Examples
        --------
        >>> import pfengine as pf
        >>> len(pf.forecast(pf.run("local-level", pf.load_data("nile")), 10).plot())
        2
        """
        from pfengine.plotting.forecasts import plot_forecast  # Bokeh takes a second to load

        return plot_forecast(self, components)

    def __repr__(self) -> str:
        return f"Forecast(t={self.t[0]}..{self.t[-1]}, levels={self.levels})"


@checks_keywords
def forecast(
    result: Result | Run,
    steps: int,
    *,
    quantiles: Sequence[float] | None = None,
    inputs: ArrayLike | None = None,
    times: ArrayLike | None = None,
    draws: int | None = None,
    seed: Seed = None,
    progress: Progress | None = None,
) -> Forecast:
    """Carry the latest cloud forward through the model, with no further observations.

    Parameters
    ----------
    result : Result or Run
        From any filter, at any step. It is left as it is.
    steps : int
        H, how far to look.
    quantiles : sequence of float, optional
        By default the run's own levels, or else 0.05, 0.5 and 0.95.
    inputs : (H, inputs) array, or columns by name, optional
        The u of each step. A model with inputs needs them wherever the data have ended.
    times : (H,) array, optional
        Dates or numbers. By default the data's own, and then the median of their latest gaps.
    draws : int, optional
        The number of paths: by default N, and at least 10,000.
    seed : int or numpy.random.Generator, optional
        By default the run's.
    progress : callable, optional
        As in `run`.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import pfengine as pf
    >>> ahead = pf.forecast(pf.run("local-level", [1120.0, 1160.0, 963.0]), 4)
    >>> ahead.observation_quantiles.shape
    (4, 3, 1)
    """
    result, report = as_result(result, "forecast"), part_of(progress)
    if not result.model.can("sample_transition"):
        raise InputError("A forecast needs the model, which a recording does not hold.")
    steps, start, options = STEPS.check("steps", steps), len(result), result.options
    levels = checked_levels((options["quantiles"] or LEVELS) if quantiles is None else quantiles)
    if draws is None:
        draws = max(result.cloud.n_particles if result.cloud else 0, _FEWEST_PATHS)
    count = DRAWS.check("draws", draws)
    seed = options["seed"] if seed is None else resolve_seed(seed)
    result.model.refresh()
    model, ahead, notes = future_of(result.model, result.data, start, steps, inputs, times)
    of_states, of_observations, left = [], [], count
    for t, states, rng in _paths(result, model, steps, count, seed):
        of_states.append(spread_of(states, model.angle_components, levels))
        if found := _observation_spread(model, t, states, levels, rng):
            of_observations.append(found)
        left = states.shape[1]
        report(len(of_states) / steps)
    mean, variance, bands = map(np.array, zip(*of_states, strict=True))
    seen: list[Any] = [np.array(part) for part in zip(*of_observations, strict=True)] or [None] * 3
    return Forecast(
        t=np.arange(start, start + steps),
        times=ahead,
        mean=mean,
        variance=variance,
        levels=tuple(levels.tolist()),
        quantiles=bands,
        observation_mean=seen[0],
        observation_variance=seen[1],
        observation_quantiles=seen[2] if model.can("sample_observation") else None,
        state_names=model.state_names,
        observation_names=result.data.columns or model.observation_names,
        notes=(*notes, *_caveats(model, count, left)),
        seed=seed,
        filtered=result,
    )


def fan(run: Run, steps: int, levels: Sequence[float]) -> Forecast | None:
    """Return a quick forecast `steps` ahead with quantiles at `levels`, for a fan chart.

    It uses few simulated paths. If the model needs exogenous inputs, it stops at the data's last
    row. Return None if no step is left, or if the model cannot be simulated.
    """
    if run.model.input_names:
        steps = min(steps, len(run.data) - 1 - run.t)
    if steps < 1 or not run.model.can("sample_transition"):
        return None
    try:
        return forecast(run, steps, quantiles=levels, draws=_FAN_PATHS)
    except FilterError:  # the run will report the error when it reaches that step
        return None


def _paths(
    result: Result, model: EngineModel, steps: int, count: int, seed: int
) -> Iterator[tuple[int, Floats, Stream]]:
    """Simulate `count` forecast paths, and yield (t, states, random stream) at each future step.

    The paths start from the resampled last cloud of `result`, or from the initial distribution if
    it has none. `states` has a column for each path, and the stream is for sampling that step's
    observations. A path that is not finite raises `FilterError`, unless the run had `drop_overflow`
    and others remain: it is then dropped.
    """
    states = None
    for t in range(len(result), len(result) + steps):
        rng = Stream(seed, FORECAST, t)
        if states is None and (cloud := result.cloud):
            chosen = systematic(cloud.weighting, count, rng)
            states = result.options["filter"].draw_states(cloud, chosen, rng)
        with np.errstate(all="ignore"):
            if states is None:
                states = model.sample_initial(count, rng)
            else:
                states = model.sample_transition(t, states, rng)
        if not (finite := np.isfinite(states).all(axis=0)).all():
            if not (finite.any() and result.options.get("drop_overflow")):
                raise FilterError(
                    f"sample_transition returned NaN or infinity for {np.sum(~finite)} of "
                    f"{finite.size} forecast paths at t = {t}. Forecast fewer steps."
                )
            states = np.ascontiguousarray(states[:, finite])
        yield t, states, rng


@ignore_float_errors
def _observation_spread(
    model: EngineModel, t: int, states: Floats, levels: Floats, rng: Stream
) -> Spread | None:
    angles = model.angle_observations
    if model.can("sample_observation"):
        return spread_of(fictitious_observations(model, t, states, rng), angles, levels)
    if not model.can("observation_mean"):
        return None
    signal = spread_of(model.observation_mean(t, states), angles, levels)
    return signal._replace(variance=signal.variance + model.observation_cov(t).diagonal())


def _caveats(model: EngineModel, count: int, left: int) -> Iterator[str]:
    if missing := model.lacks("sample_observation"):
        what = "quantiles of " if model.can("observation_mean") else ""
        yield f"The forecast has no {what}observations: that needs {missing}."
    if model.error_clip is not None:
        yield f"{model.name} has heavy tails, so trust the quantiles, and not the mean or variance."
    if left < count:
        yield f"{count - left:,} of {count:,} forecast paths overflowed, and were dropped."
