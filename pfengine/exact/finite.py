"""The forward and forward-backward algorithms, for a state with finitely many values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.quantiles import checked_levels
from pfengine.errors import InputError
from pfengine.exact.answer import Answer, checked_log_density
from pfengine.models.base import EngineModel, ignore_float_errors
from pfengine.progress import Progress, part_of

_log_sum = np.logaddexp.reduce


@dataclass(frozen=True, eq=False)
class FiniteAnswer(Answer):
    """The exact marginals of a discrete state, as the probability of each value at each step."""

    probabilities: Floats  # (T, states)

    def quantiles(self, levels: Sequence[float]) -> Floats:
        below = self.probabilities.cumsum(axis=1)[:, None, :-1] < checked_levels(levels)[:, None]
        return below.sum(axis=2, keepdims=True).astype(float)

    def density(self, t: int, component: int, points: Floats) -> Floats:
        states = np.arange(self.probabilities.shape[1])
        return (np.asarray(points)[..., None] == states) @ self.probabilities[t]


def _states(model: EngineModel) -> Floats:
    """Return every value of the model's discrete state, as a (1, values) array of particles."""
    return np.arange(model.discrete_components[0], dtype=float)[None]


@ignore_float_errors
def _log_initial(model: EngineModel) -> Floats:
    """Return the log initial probability of each value of the discrete state."""
    if model.can("finite_form"):
        return np.log(model.finite_form()[0])
    return checked_log_density("log_initial", 0, model.log_initial(_states(model)))


@ignore_float_errors
def _log_transition_matrix(model: EngineModel, t: int) -> Floats:
    """Return the matrix of log P(x_t = column | x_{t-1} = row)."""
    if model.can("finite_form"):
        return np.log(model.finite_form()[1])
    states = _states(model)
    logs = model.log_transition(t, states.repeat(states.size, 1), np.tile(states, states.size))
    return checked_log_density("log_transition", t, logs).reshape(states.size, -1)


def _forward(model: EngineModel, observations: Floats, progress: Progress) -> tuple[Floats, Floats]:
    """Run the HMM forward algorithm, and return (log filtering probabilities, increments).

    The first has shape (T, state values), and the second holds log p(y_t | earlier y). Raise
    `InputError` for an impossible observation. Logarithms are used throughout, since a state that
    is all but ruled out may be the only one left later.
    """
    logs, states = _log_initial(model), _states(model)
    filtered, increments = np.empty((len(observations), len(logs))), np.zeros(len(observations))
    for t, y in enumerate(observations):
        progress(t / len(observations))
        if t:
            logs = _log_sum(logs[:, None] + _log_transition_matrix(model, t), axis=0)
        if not np.isnan(y).all():
            logs = logs + checked_log_density(
                "log_likelihood", t, model.log_likelihood(t, states, y)
            )
            increments[t] = _log_sum(logs)
            if increments[t] == -np.inf:
                raise InputError(f"The observation at t = {t} is impossible under {model.name}.")
        filtered[t] = logs = logs - increments[t]
    return filtered, increments


def _answer(method: str, logs: Floats, increments: Floats) -> FiniteAnswer:
    """Return a `FiniteAnswer` from log state probabilities `logs`, of shape (T, state values).

    `increments` holds log p(y_t | earlier y) for each step, and `method` names the algorithm.
    """
    probabilities, states = np.exp(logs), np.arange(logs.shape[1], dtype=float)
    mean = (probabilities @ states)[:, None]
    variance = (probabilities * (states - mean) ** 2).sum(axis=1, keepdims=True)
    return FiniteAnswer(method, mean, variance, increments.cumsum(), probabilities)


def forward_filter(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the filtering distributions of a discrete state, by the forward algorithm."""
    return _answer("forward algorithm", *_forward(model, observations, progress))


def forward_backward(model: EngineModel, observations: Floats, progress: Progress) -> Answer:
    """Return the smoothing distributions of a discrete state, by forward-backward."""
    logs, increments = _forward(model, observations, part_of(progress, 0, 0.5))
    for t in reversed(range(len(logs) - 1)):
        progress(1 - 0.5 * (t + 1) / len(logs))
        joint = logs[t][:, None] + _log_transition_matrix(model, t + 1)
        predicted = _log_sum(joint, axis=0)
        logs[t] = _log_sum(
            joint - np.where(predicted > -np.inf, predicted, 0) + logs[t + 1], axis=1
        )
    return _answer("forward-backward algorithm", logs, increments)
