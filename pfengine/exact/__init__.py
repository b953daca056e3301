"""Exact answers, for the models that have one, and the extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pfengine.arrays import Floats
from pfengine.data import as_data
from pfengine.errors import InputError
from pfengine.exact.answer import Answer
from pfengine.exact.finite import forward_backward, forward_filter
from pfengine.exact.grid import grid_filter, grid_smoother
from pfengine.exact.kalman import (
    extended_filter,
    kalman_filter,
    kalman_log_likelihood,
    kalman_smoother,
)
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.base import EngineModel
from pfengine.progress import Progress, part_of

Method = Callable[[EngineModel, Floats, Progress], Answer]
_MOST_STATES = 1000  # of a discrete state: each step evaluates the transition for every pair


def _filter_and_smoother(model: EngineModel) -> tuple[Method, Method] | None:
    """Return the exact filter and smoother that apply to a model, or None if there are none."""
    if model.can("linear_form"):
        return kalman_filter, kalman_smoother
    if model.can("finite_form"):
        return forward_filter, forward_backward
    if len(model.state_names) > 1 or model.lacks("log_initial", "log_transition"):
        return None
    if model.discrete_components:
        few = model.discrete_components[0] <= _MOST_STATES
        return (forward_filter, forward_backward) if few else None
    return None if model.angle_components else (grid_filter, grid_smoother)


def has_exact_filter(model: EngineModel) -> bool:
    """Return whether `exact_filter` and `exact_smoother` have a method for this model.

    If that method is quadrature on a grid, it may still fail on particular data.
    """
    return _filter_and_smoother(model) is not None


def has_closed_form(model: EngineModel) -> bool:
    """Return whether the Kalman filter or the HMM forward algorithm is exact for this model."""
    return _filter_and_smoother(model) not in (None, (grid_filter, grid_smoother))


def exact_log_likelihood(model: EngineModel, observations: Floats) -> float:
    """Return the exact log-likelihood of the observations, or raise `InputError` if there is none.

    A model that takes known inputs u or time steps dt must already hold those of the data.
    """
    if model.can("linear_form"):
        return kalman_log_likelihood(model, observations)
    return _exact_methods(model)[0](model, observations, part_of(None)).log_likelihood


def exact_seconds(model: EngineModel, steps: int) -> float:
    """Return a rough forecast of the seconds that `exact_filter` takes for this many steps."""
    if model.can("linear_form") or model.can("finite_form"):
        return steps * (1e-4 + 2e-9 * len(model.state_names) ** 3)
    return steps * 2e-3


def _exact_methods(model: EngineModel) -> tuple[Method, Method]:
    """Return the model's exact filter and smoother, or raise `InputError` if it has none."""
    if methods := _filter_and_smoother(model):
        return methods
    raise InputError(
        f"{model.name} has no exact filter or smoother: that takes linear Gaussian equations, "
        "finitely many states, or one continuous state with initial and transition densities "
        "that is not an angle."
    )


def why_no_extended_kalman(model: EngineModel) -> str | None:
    """Return the reason that the extended Kalman filter cannot run on a model, or None."""
    missing = not model.can("linear_form") and model.lacks("transition_mean", "observation_mean")
    return f"The extended Kalman filter needs {missing}." if missing else None


def _extended_method(model: EngineModel) -> Method:
    """Return the extended Kalman filter, or raise `InputError` if the model lacks its methods."""
    if reason := why_no_extended_kalman(model):
        raise InputError(reason)
    return extended_filter


def _apply(
    choose: Callable[[EngineModel], Method], model: AnyModel, data: Any, progress: Progress | None
) -> Answer:
    """Return the answer of the filter or smoother that `choose` picks for the model."""
    data, report = as_data(data), part_of(progress)
    engine = as_engine_model(model, data)
    answer = choose(engine)(engine, data.observations, report)
    report(1.0)
    return answer


@checks_keywords
def exact_filter(model: AnyModel, data: Any, *, progress: Progress | None = None) -> Answer:
    """The filtering distributions and the likelihood, with no Monte Carlo error.

    The model must be linear and Gaussian, or have finitely many states, or have one continuous
    state with initial and transition densities.

    Parameters
    ----------
    model, data
        As in `run`.
    progress : callable, optional
        As in `run`.

    Returns
    -------
    Answer
        `mean`, `variance`, `quantiles(levels)` and `log_likelihood`, and the `method` used.

    Examples
    --------
    >>> import pfengine as pf
    >>> round(pf.exact_filter("local-level", pf.load_data("nile")).log_likelihood, 4)
    -641.5856
    """
    return _apply(lambda engine: _exact_methods(engine)[0], model, data, progress)


@checks_keywords
def exact_smoother(model: AnyModel, data: Any, *, progress: Progress | None = None) -> Answer:
    """The distribution of each state given all of the data, for a model with an `exact_filter`.

    Parameters
    ----------
    model, data
        As in `run`.
    progress : callable, optional
        As in `run`.

    Returns
    -------
    Answer
        As from `exact_filter`.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.exact_smoother("local-level", pf.load_data("nile")).mean.shape
    (100, 1)
    """
    return _apply(lambda engine: _exact_methods(engine)[1], model, data, progress)


@checks_keywords
def extended_kalman(model: AnyModel, data: Any, *, progress: Progress | None = None) -> Answer:
    """The Kalman filter of the model linearised at each step. It is an approximation.

    Parameters
    ----------
    model, data
        As in `run`.
    progress : callable, optional
        As in `run`.

    Returns
    -------
    Answer
        As from `exact_filter`.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.extended_kalman("growth", pf.simulate("growth", 20)).mean.shape
    (20, 1)
    """
    return _apply(_extended_method, model, data, progress)
