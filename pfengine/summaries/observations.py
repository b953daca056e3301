"""The one-step-ahead predictive distribution of each observation, and its PIT rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pfengine.adaptive.ranks import (
    NO_RANK,
    fictitious_observations,
    predictive_states,
    ranks_among,
)
from pfengine.arrays import Floats
from pfengine.core import circular
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.quantiles import checked_levels
from pfengine.core.streams import PREDICT, Stream
from pfengine.errors import InputError
from pfengine.filters.base import Filter, Setup
from pfengine.models.base import ignore_float_errors
from pfengine.progress import Progress, part_of

LEVELS = (0.05, 0.5, 0.95)
DRAWS = Parameter(1000, "draws at each step", at_least=2, at_most=10**8)


class Stepper(Protocol):
    """A filter run that can be advanced one step at a time: the part of `Run` used here.

    It is a protocol because importing `Run` itself would be circular.
    """

    setup: Setup
    filter: Filter

    def step(self) -> Cloud: ...


class Spread(NamedTuple):
    mean: Floats
    variance: Floats
    quantiles: Floats  # (levels, components)


@ignore_float_errors
def spread_of(draws: Floats, angles: Sequence[int], levels: Floats) -> Spread:
    """Return the mean, variance and quantiles of unweighted `draws` of shape (components, n).

    `levels` are the quantiles' probabilities. `angles` indexes the components that are angles.
    Those get circular moments, and quantiles within pi of their mean.
    """
    count, weights = draws.shape[1], np.ones(draws.shape[1])
    linear = np.array([draws.mean(axis=1), draws.var(axis=1)])
    mean, variance = circular.moments(draws, weights, angles, linear)
    ordered = np.sort(circular.unwrapped(draws, weights, angles))
    return Spread(mean, variance, ordered[:, np.ceil(levels * count).astype(int) - 1].T)


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """The predictive distribution of each y_t given earlier observations, and where y_t fell.

    Below, m counts the observed components. Residuals and ranks are NaN where y is missing.

    Attributes
    ----------
    mean, variance : (T, m) array
    levels : tuple of float
    quantiles : (T, levels, m) array
        The edges of the predicted band.
    residual : (T, m) array
        y_t less `mean`: the innovation. For an angle it is the shorter way round.
    standardised : (T, m) array
        The residual in standard deviations of the prediction.
    rank : (T, m) array
        The share of the prediction that lies below y_t. With the right model and enough particles
        these are independent and uniform on (0, 1), for counts and heavy tails too.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.predictions(pf.run("tracking", pf.simulate("tracking", 30))).quantiles.shape
    (30, 3, 2)
    """

    mean: Floats
    variance: Floats
    levels: tuple[float, ...]
    quantiles: Floats
    residual: Floats
    rank: Floats

    @property
    @ignore_float_errors
    def standardised(self) -> Floats:
        """The residual in standard deviations of the prediction."""
        return np.where(self.residual == 0, 0.0, self.residual / np.sqrt(self.variance))

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return f"Predictions(T={len(self)}, levels={self.levels})"


class Predictor:
    """Records a run's one-step-ahead predictions, at a cost that does not depend on N.

    Row t depends only on the cloud at t - 1, so replaying a step writes the same values.
    """

    def __init__(self, run: Stepper, levels: Sequence[float] = LEVELS, draws: int = 200) -> None:
        if missing := run.setup.model.lacks("sample_observation"):
            raise InputError(f"Predicting observations needs {missing}.")
        self._setup, self._filter = run.setup, run.filter
        self._levels, self._draws = checked_levels(levels), DRAWS.check("draws", draws)
        steps, width = run.setup.observations.shape
        self._mean, self._variance, self._residual, self._rank = np.full((4, steps, width), np.nan)
        self._quantiles = np.full((steps, len(self._levels), width), np.nan)

    def record(self, previous: Cloud | None) -> None:
        """Simulate the observation one step after the cloud `previous`, and store its summaries.

        These are its predictive mean, variance and quantiles, and the actual observation's residual
        and rank (PIT) unless it is missing. `previous` is None for the observation at t = 0.
        """
        setup, model, t = self._setup, self._setup.model, previous.t + 1 if previous else 0
        rng, angles = Stream(setup.seed, PREDICT, t), model.angle_observations
        states = predictive_states(setup, self._filter, previous, self._draws, rng)
        draws = fictitious_observations(model, t, states, rng)
        spread = spread_of(draws, angles, self._levels)
        self._mean[t], self._variance[t], self._quantiles[t] = spread
        if setup.observed[t]:
            y = model.canonical_observation(t, setup.observations[t])
            ranks = ranks_among(model, draws, y, rng)
            self._rank[t] = np.where(ranks == NO_RANK, np.nan, (ranks + 0.5) / (draws.shape[1] + 1))
            self._residual[t] = circular.difference(y, spread.mean, angles)

    def result(self, steps: int) -> Predictions:
        """Return the predictions of the first `steps` steps, as views of the arrays."""
        return Predictions(
            self._mean[:steps],
            self._variance[:steps],
            tuple(self._levels.tolist()),
            self._quantiles[:steps],
            self._residual[:steps],
            self._rank[:steps],
        )


def predicted(
    run: Stepper, steps: int, levels: Sequence[float], draws: int, progress: Progress | None = None
) -> Predictions:
    """Advance the unstarted `run`, and return the predictions of its first `steps` observations.

    Each is a one-step-ahead prediction from `draws` simulated observations, with quantiles at the
    probabilities `levels`.
    """
    predictor, report = Predictor(run, levels, draws), part_of(progress)
    for t in range(steps):
        report(t / steps)
        predictor.record(run.step() if t else None)
    report(1.0)
    return predictor.result(steps)
