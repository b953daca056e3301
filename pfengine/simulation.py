"""Data drawn from a model, with the true states kept, and faults planted on purpose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pfengine.arrays import Floats
from pfengine.core.circular import difference
from pfengine.core.options import STEPS
from pfengine.core.parameters import Parameter
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.core.streams import (
    DIAGNOSE,
    SIMULATE_INPUT,
    SIMULATE_MISSING,
    SIMULATE_OBSERVATION,
    SIMULATE_STATE,
    Stream,
)
from pfengine.data import Data, as_data
from pfengine.errors import FilterError, InputError
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.base import EngineModel
from pfengine.models.inputs import Inputs
from pfengine.models.user import PlainModel

OUTLIER_SIZE = Parameter(
    15.0, "in standard deviations of the series' noise", at_least=-1e12, at_most=1e12
)
JUMP_SIZE = Parameter(
    30.0, "in standard deviations of the state's noise", at_least=-1e12, at_most=1e12
)
GAP_LENGTH = Parameter(10, "steps without an observation", at_least=1)
Place = Sequence[float | None]  # a new value for each component, or None to keep the old one
_VALUE = Parameter(0.0)
_SCALE_STEPS = 200  # fixed, so that a jump's size does not depend on the length of the series


@checks_keywords
def simulate(
    model: AnyModel,
    steps: int,
    *,
    seed: Seed = 0,
    jumps: Mapping[int, float | Place] | None = None,
    inputs: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> Data:
    """Simulate x_0..x_{T-1} and their observations. A longer series extends a shorter one.

    Parameters
    ----------
    model : str or Model
        It must have `sample_observation`. A compiled model gives the plain one's data.
    steps : int
        T, the length of the series.
    seed : int, numpy.random.Generator or None
        As in `run`. `Data.seed` holds the number used.
    jumps : {t: size or place}, optional
        A size shifts each continuous component of x_t by that many robust standard deviations of
        its noise over one step. A place, such as [1.5, -3, None], is a list of the values that x_t
        takes instead, with None for those that stay. The state goes on from there.
    inputs : (T, inputs) array, optional
        The u of each step, in the order of the model's `input_names`. By default they come from
        the model's `sample_inputs`.
    times : (T,) array, optional
        Dates or numbers, which give each step its dt. By default dt is 1.

    Returns
    -------
    Data
        With the true states, and the inputs and times.

    Examples
    --------
    >>> data = simulate("robot", 3, times=[0.0, 0.5, 2.0])
    >>> data.input_names, data.truth.shape
    (('speed', 'turn'), (3, 3))
    """
    engine = as_engine_model(model)
    if isinstance(engine, PlainModel) and engine.source._compilation:
        engine = PlainModel(engine.source)  # so that compiling a model does not change its data
    steps, seed = STEPS.check("steps", steps), resolve_seed(seed)
    if inputs is None and engine.input_names:
        inputs = _simulated_inputs(engine, steps, seed)
    blank = np.zeros((steps, len(engine.observation_names)))
    data = as_data(Data(blank, times=times, inputs=inputs, name="simulated"))  # type: ignore[arg-type]
    engine = as_engine_model(engine, data)
    if jumps and not isinstance(jumps, Mapping):
        raise InputError("jumps must be a dictionary of {step: size}, or of {step: place}.")
    sizes, places = {}, {}
    for t, jump in (jumps or {}).items():
        if isinstance(jump, list | tuple) or np.asarray(jump).ndim:
            places[_checked_step("jump", t, steps)] = _checked_state_replacement(engine, jump)
        else:
            sizes[_checked_step("jump", t, steps)] = JUMP_SIZE.check("The jump's size", jump)
    shifts = _jump_shifts(engine, steps, seed, sizes) if sizes else {}
    truth, observations = simulated_path(engine, steps, seed, shifts, places)
    for t in range(steps) if engine.can("sample_missing") else ():
        rng = Stream(seed, SIMULATE_MISSING, t)
        missing = engine.sample_missing(t, truth[t, :, None], observations[t, :, None], rng)
        observations[t, missing[:, 0]] = np.nan
    names = {"columns": engine.observation_names, "input_names": engine.input_names}
    return replace(data, observations=observations, truth=truth, seed=seed, **names)  # type: ignore[arg-type]


def _simulated_inputs(model: EngineModel, steps: int, seed: int) -> Floats:
    if not model.can("sample_inputs"):
        raise InputError(
            f"Simulating {model.name} needs its inputs ({', '.join(model.input_names)}). Pass "
            "inputs= to simulate, give the model a method sample_inputs, or use data."
        )
    return np.array([model.sample_inputs(t, Stream(seed, SIMULATE_INPUT, t)) for t in range(steps)])


def simulated_path(
    engine: EngineModel,
    steps: int,
    seed: int,
    shifts: Mapping[int, Floats],
    places: Mapping[int, Floats] | None = None,
) -> tuple[Floats, Floats]:
    """Simulate the model `engine`, and return its states and observations, each with `steps` rows.

    Any exogenous inputs must already be attached to the model. `shifts` maps a step to a vector
    added to the state there. `places` maps a step to values that replace the state there, with NaN
    for components to leave alone.
    """
    if missing := engine.lacks("sample_observation"):
        raise InputError(f"Simulating data needs {missing}. Give it data instead.")
    truth = np.empty((steps, len(engine.state_names)))
    observations = np.empty((steps, len(engine.observation_names)))
    with np.errstate(all="ignore"):
        state = engine.sample_initial(1, Stream(seed, SIMULATE_STATE, 0))
        for t in range(steps):
            if t:
                state = engine.sample_transition(t, state, Stream(seed, SIMULATE_STATE, t))
            if t in shifts:
                state = state + shifts[t][:, None]
            if places and t in places:
                state = np.where(np.isnan(places[t][:, None]), state, places[t][:, None])
            y = engine.sample_observation(t, state, Stream(seed, SIMULATE_OBSERVATION, t))
            truth[t], observations[t] = state[:, 0], y[:, 0]
    broken = ~np.isfinite(np.hstack([truth, observations])).all(axis=1)
    if broken.any():
        raise FilterError(
            f"Simulating {engine.name} gave NaN or infinity at t = {broken.argmax()}. "
            f"Check its parameters{', or make the jump smaller' if shifts or places else ''}."
        )
    return truth, observations


@checks_keywords
def with_outlier(
    data: object, t: int, size: float = OUTLIER_SIZE.default, *, to: Place | None = None
) -> Data:
    """Plant an outlier in a copy of the data.

    Parameters
    ----------
    data : Data or array_like
        As in `run`.
    t : int
        The step whose observation is moved.
    size : float
        How far, in robust standard deviations of the series' noise.
    to : list, optional
        In place of a size: the values that y_t takes, with None for those that stay.

    Returns
    -------
    Data

    Examples
    --------
    >>> import pfengine as pf
    >>> with_outlier(pf.load_data("nile"), 30).notes[-1]
    'An outlier was planted at t = 30.'
    >>> with_outlier([[1.0, 2.0], [3.0, 4.0]], 1, to=[None, 9]).observations[1]
    array([3., 9.])
    """
    copy = as_data(data)
    t, size = _checked_step("outlier", t, len(copy)), OUTLIER_SIZE.check("The outlier's size", size)
    if to is not None:
        place = _checked_replacement("observation", to, copy.observations.shape[1])
        copy.observations[t] = np.where(np.isnan(place), copy.observations[t], place)
        return replace(copy, notes=(*copy.notes, f"The observation at t = {t} was moved."))
    if np.isnan(copy.observations[t]).all():
        raise InputError(f"There is no observation at t = {t} to make an outlier of.")
    for column in copy.observations.T:
        values = column[~np.isnan(column)]
        column[t] += _rounded_if_counts(values, size * (_robust_noise_sd(np.diff(values)) or 1.0))
    return replace(copy, notes=(*copy.notes, f"An outlier was planted at t = {t}."))


@checks_keywords
def with_gap(data: object, t: int, length: int = GAP_LENGTH.default) -> Data:
    """Take a stretch of observations out of a copy of the data.

    Parameters
    ----------
    data : Data or array_like
        As in `run`.
    t : int
        The first step to go missing.
    length : int
        How many do, or all that are left.

    Returns
    -------
    Data

    Examples
    --------
    >>> with_gap([1.0, 2.0, 3.0, 4.0], 1, 2).observations.ravel()
    array([ 1., nan, nan,  4.])
    """
    copy = as_data(data)
    t, length = _checked_step("gap", t, len(copy)), GAP_LENGTH.check("The gap's length", length)
    last = min(t + length, len(copy)) - 1
    copy.observations[t : last + 1] = np.nan
    return replace(copy, notes=(*copy.notes, f"A gap was planted from t = {t} to {last}."))


def _checked_step(fault: str, t: object, steps: int) -> int:
    return Parameter(0, at_least=0, at_most=steps - 1).check(f"The {fault}'s step", t)


def _checked_replacement(what: str, values: object, size: int) -> Floats:
    """Check a list of `size` replacement values, and return it as an array with NaN for None.

    `what` is "state" or "observation", for error messages.
    """
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, list | tuple) or len(values) != size:
        raise InputError(
            f"A place for the {what} is a list of {size} numbers or None, not {values!r:.60}."
        )
    name = f"The {what}'s new value"
    return np.array([np.nan if it is None else _VALUE.check(name, it) for it in values])


def _checked_state_replacement(model: EngineModel, values: object) -> Floats:
    place = _checked_replacement("state", values, len(model.state_names))
    for k, count in model.discrete_components.items():
        if not np.isnan(place[k]) and place[k] not in range(count):
            name = model.state_names[k]
            raise InputError(f"{name} is a whole number from 0 to {count - 1}, not {place[k]:g}.")
    return place


def _jump_shifts(
    model: EngineModel, steps: int, seed: int, sizes: Mapping[int, float]
) -> dict[int, Floats]:
    """Return {t: vector to add to the state}, for artificial jumps in a simulated series.

    `sizes` maps t to the jump's size in standard deviations of the transition noise, which is
    estimated by simulation. Discrete components are not shifted.
    """
    continuous = [k not in model.discrete_components for k in range(len(model.state_names))]
    if not any(continuous):
        raise InputError(f"The state of {model.name} is discrete, so it cannot jump by a size.")
    # repeat the inputs if the series is shorter than _SCALE_STEPS
    if (own := model.inputs) is not None:
        rows = np.r_[0, np.resize(np.arange(min(1, steps - 1), steps), _SCALE_STEPS - 1)]
        model = model.with_inputs(Inputs(own.u[rows], own.dt[rows]))
    path = simulated_path(model, _SCALE_STEPS, seed, {})[0]
    pairs = [
        model.sample_transition(t, state[:, None].repeat(2, axis=1), Stream(seed, DIAGNOSE, t))
        for t, state in enumerate(path[:-1], start=1)
    ]
    first, second = np.moveaxis(np.array(pairs), 2, 0)
    differences = difference(second, first, model.angle_components)
    scales = np.array([_robust_noise_sd(row) for row in differences.T]) * continuous
    if not scales.any():  # with deterministic dynamics, use the spread of the increments
        scales = np.array([_robust_noise_sd(row) or 1.0 for row in np.diff(path.T)]) * continuous
    return {
        t: np.array(
            [
                _rounded_if_counts(row, size * scale)
                for row, scale in zip(path.T, scales, strict=True)
            ]
        )
        for t, size in sizes.items()
    }


def _robust_noise_sd(differences: Floats) -> float:
    """Return a robust (MAD) estimate of the noise's sd, from differences of two noisy values."""
    if not len(differences):
        return 0.0
    robust = 1.4826 * np.median(np.abs(differences - np.median(differences)))
    return float((robust or differences.std()) / np.sqrt(2))


def _rounded_if_counts(values: Floats, shift: float) -> float:
    """Return `shift`, rounded if all `values` are whole numbers, so that counts stay whole."""
    return float(np.round(shift) if (values == values.round()).all() else shift)
