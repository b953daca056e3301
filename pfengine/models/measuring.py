"""Inferring which observed components directly measure a state component, for plots."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import wrap
from pfengine.core.streams import DISPLAY, Stream
from pfengine.errors import FilterError, InputError
from pfengine.models.base import EngineModel, ignore_float_errors

_STEPS, _STATES, _DRAWS, _CANDIDATES = 8, 6, 400, 40
_TOLERANCE = 0.25  # the largest RMS difference, in standard deviations of the state component


@ignore_float_errors
def found_measures(model: EngineModel, steps: int) -> dict[int, int]:
    """Return {observed index: state index} for the observations that track a state component.

    A pair is included if the typical y given x is close to that component of x, for states sampled
    from the model's first steps.
    """
    found: dict[int, int] = {}
    # a run will report the error at the step where it occurs
    with suppress(FilterError, InputError):
        tried = list(_trials(model, min(steps, _STEPS)))
        states, typical = (np.hstack(part) for part in zip(*tried, strict=True))
        for j, values in enumerate(typical):
            misses = values - states
            misses = wrap(misses) if j in model.angle_observations else misses
            shares = np.sqrt((misses**2).mean(axis=1)) / states.std(axis=1)
            if (shares < _TOLERANCE).any():
                found[j] = int(np.nanargmin(shares))
    return found


def _trials(model: EngineModel, steps: int) -> Iterator[tuple[Floats, Floats]]:
    """Yield (states, typical observations) for each of the first `steps` steps of a simulation.

    Both have a column for each of a few simulated particles. A typical observation is a trimmed
    mean of draws of y given the state, or the most likely y if the model cannot sample y.
    """
    typical = (
        _trimmed_mean_observations if model.can("sample_observation") else _most_likely_observations
    )
    rng = Stream(0, DISPLAY, 0)
    states = model.sample_initial(_STATES, rng)
    for t in range(steps):
        states = model.sample_transition(t, states, rng) if t else states
        yield states, typical(model, t, states, rng)


def _trimmed_mean_observations(model: EngineModel, t: int, states: Floats, rng: Stream) -> Floats:
    """Return a trimmed mean of simulated observations for each state.

    Trimming suits both small counts and heavy tails. Angles use the circular mean.
    """
    draws = model.sample_observation(t, states.repeat(_DRAWS, axis=1), rng)
    draws = draws.reshape(-1, _STATES, _DRAWS)
    centres = np.sort(draws)[..., _DRAWS // 20 : -_DRAWS // 20].mean(axis=2)
    for j in model.angle_observations:
        centres[j] = np.angle(np.exp(1j * draws[j]).sum(axis=1))
    return centres


def _most_likely_observations(model: EngineModel, t: int, states: Floats, rng: Stream) -> Floats:
    """Return the most likely observation for each state, by a search over candidate values.

    The result has shape (observed components, states). Each of the first four observed components
    is searched alone, and any others are NaN. The candidates are the states' own values, those
    values rounded, and one beyond each end of their range. `rng` is unused.
    """
    width, own = len(model.observation_names), states.ravel()[:_CANDIDATES]
    reach = np.ptp(own) + np.abs(own).max()
    candidates = np.unique(np.r_[own, own.round(), own.min() - reach, own.max() + reach])
    best = np.full((width, _STATES), np.nan)
    for j in range(min(width, 4)):
        rows = np.where(np.arange(width) == j, candidates[:, None], np.nan)
        logs = np.array([model.log_likelihood(t, states, y) for y in rows])
        logs[np.isnan(logs)] = -np.inf
        best[j] = np.where(logs.max(axis=0) > -np.inf, candidates[logs.argmax(axis=0)], np.nan)
    return best
