"""What a run has found, step by step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.circular import difference
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.data import Data
from pfengine.errors import InputError
from pfengine.models.base import EngineModel
from pfengine.models.inputs import notes_on


def _no_run() -> Any:
    raise InputError("This Result was not made by a run, so its filter cannot be run again.")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a run has found. What was not switched on is None.

    The first axis of an array is t. Below, d counts the state's components and m the observation's.

    Attributes
    ----------
    model, data
        What was filtered. `model.state_names` names the d components.
    options : dict
        The keywords of `run` that give this run again.
    mean, variance : (T, d) array
        Of the state at t, given the observations up to t.
    ess : (T,) array
        The effective sample size, before selection.
    n_particles : (T,) array of int
    resampled : (T,) array of bool
        Whether particles were selected between t - 1 and t.
    cumulative_log_likelihood : (T,) array
        The estimate of log p(y_0, ..., y_t). `log_likelihood` is its last value.
    quantiles : (T, levels, d) array or None
        At the levels in `levels`.
    tree_nodes : (T,) array of int or None
        The size of the genealogy.
    coalescence_depth : (T,) array or None
        The steps back to the one common ancestor; NaN until there is one.
    genealogy : Genealogy or None
        The tree of the last particles' ancestors.
    ranks : (T, m) array of int or None
        Each observation's rank among the filter's predictions of it; -1 where it is missing.
    p_values, hellinger : (T, m) array or None
        How far those ranks are from uniform; NaN except where a window ends.
    warnings : tuple of str
        The reasons, if any, to distrust the run.
    dropped : (T,) array of int or None
        With `drop_overflow`, how many particles overflowed and lost their weight.
    cloud : Cloud or None
        The weighted particles of the last step.
    replay : callable
        Gives a fresh `Run` with the same clouds, which keeps no tree and no quantiles.

    Examples
    --------
    >>> import pfengine as pf
    >>> result = pf.run("tracking", pf.simulate("tracking", 30), quantiles=[0.05, 0.95])
    >>> result.quantiles.shape
    (30, 2, 4)
    """

    model: EngineModel
    data: Data
    options: dict[str, Any]
    mean: Floats
    variance: Floats
    ess: Floats
    n_particles: Integers
    resampled: np.ndarray
    cumulative_log_likelihood: Floats
    quantiles: Floats | None
    tree_nodes: Integers | None
    coalescence_depth: Floats | None
    genealogy: Genealogy | None
    ranks: Integers | None
    p_values: Floats | None
    hellinger: Floats | None
    warnings: tuple[str, ...]
    dropped: Integers | None = None
    cloud: Cloud | None = None
    replay: Callable[[], Any] = _no_run

    def __len__(self) -> int:
        return len(self.ess)

    @property
    def log_likelihood(self) -> float:
        """The estimate of log p(y_0, ..., y_t) at the last step."""
        return float(self.cumulative_log_likelihood[-1]) if len(self) else 0.0

    @property
    def levels(self) -> tuple[float, ...]:
        """The probability levels at which `quantiles` was recorded, such as (0.05, 0.95)."""
        return tuple(self.options.get("quantiles", ()))

    @property
    def seed(self) -> int:
        """The random seed that reproduces this run."""
        return int(self.options["seed"])

    @property
    def notes(self) -> tuple[str, ...]:
        """Notes on what was assumed in loading the data, and on data that the model ignores."""
        return (*self.data.notes, *notes_on(self.data, self.model))

    @property
    def squared_error(self) -> Floats | None:
        """The squared error of the filter's mean at each t, or None if the truth is unknown."""
        if self.data.truth is None or self.data.truth.shape[1] != self.mean.shape[1]:
            return None
        return squared_error(self.model, self.mean, self.data.truth[: len(self)])

    def check_replay(self, cloud: Cloud | None) -> None:
        """Raise InputError if running the filter again from the same seed gave a different mean.

        `cloud` holds the repeated run's particles at some step, and its mean must equal this
        result's at that step exactly. Nothing is checked if it is None.
        """
        if cloud is None or np.array_equal(cloud.mean, self.mean[cloud.t], equal_nan=True):
            return
        raise InputError(
            f"Run again from its seed, this run differs at t = {cloud.t}. The model or the filter "
            "has been changed since, or the model draws from elsewhere than its rng. Run it again."
        )

    def plot(self, *, observations: bool = True) -> Any:
        """Draw the estimate and the ESS over time, and the observations as they were predicted.

        Parameters
        ----------
        observations : bool
            Whether to add their bands, residuals and ranks, for which the filter runs again. They
            are left out if the model cannot sample observations.

        Returns
        -------
        holoviews.Layout

        Examples
        --------
        >>> import pfengine as pf
        >>> len(pf.run("growth", pf.simulate("growth", 20)).plot())
        5
        """
        from pfengine.plotting.estimates import plot_result  # Bokeh takes a second to load

        return plot_result(self, observations=observations)

    def __repr__(self) -> str:
        return f"Result({self.model.name}, T={len(self)}, log_likelihood={self.log_likelihood:.4f})"


def squared_error(model: EngineModel, estimate: Floats, reference: Floats) -> Floats:
    """Return the squared difference of `estimate` and `reference`, summed over the last axis.

    That axis runs over the state's components. Differences of angles are wrapped. If the model sets
    `error_clip`, the other values are first clipped to plus or minus that number.
    """
    angles = model.angle_components
    errors = difference(estimate, reference, angles)
    if (clip := model.error_clip) is not None:
        clipped = estimate.clip(-clip, clip) - reference.clip(-clip, clip)
        errors = np.where(np.isin(range(errors.shape[-1]), angles), errors, clipped)
    return (errors**2).sum(axis=-1)
