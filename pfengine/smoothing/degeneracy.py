"""Warnings that a smoother's estimates rest on too few distinct values, or ignore a period."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pfengine.arrays import Floats, Integers
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError
from pfengine.models.user import PlainModel
from pfengine.running import Run
from pfengine.smoothing.base import Estimates, Smoother
from pfengine.usercode.angles import periodic_states

# With an effective sample size below this, a mean's standard error is over 0.45 posterior standard
# deviations. In 80 runs against exact smoothers it caught every error above 1 standard deviation,
# and a threshold of 10 warned of three times as many runs whose errors were all below 0.5.
MIN_ESS = 5
_MIN_RENEWAL = 0.1  # the share of sweeps that must change a state for a chain to count as mixing
_PRIOR_PARTICLES = 1000  # enough to hit a point mass that has a probability of 1%
_PERIOD_PARTICLES = 50  # particles on which the model is tested for a period
_LISTED = 4  # the most ranges of steps, or names of components, that a warning lists


def smoother_warnings(smoother: Smoother, run: Run, estimates: Estimates) -> list[str]:
    """Return warnings about the estimates that a smoother made from a finished run.

    They cover a conditional SMC chain that is stuck, estimates that rest on too few distinct
    values, and components that look like angles but are not declared as such.
    """
    # A stuck chain also has few distinct values, and its own warning is the more exact.
    warning = _stuck_chain_warning(estimates) or _few_values_warning(smoother, run, estimates)
    return [*([warning] if warning else []), *_period_warnings(run, estimates)]


def degenerate_estimates(run: Run, estimates: Estimates) -> np.ndarray:
    """Return a mask (steps, components) of the estimates that rest on too few distinct values.

    Particles may be equal because resampling copied them and no noise has parted them, which is
    degeneracy. They may also be equal because the model has a point mass there, such as a count or
    a known initial state. Such particles are separate draws, so each of them counts.
    """
    few_particles = (estimates.particle_ess < MIN_ESS)[:, None]
    values = estimates.heaviest_value
    few_values = (estimates.value_ess < MIN_ESS) & (values != values.round())
    if (suspect := few_values & ~few_particles).any():
        few_values &= ~_is_point_mass(run, values, suspect)
    return few_particles | few_values


def _is_point_mass(run: Run, values: Floats, suspect: np.ndarray) -> np.ndarray:
    """Return a mask of the `values` (steps, components) at which the model has a point mass.

    A value is marked if a simulation from the model, without the data, hits it exactly. The
    simulation stops at the last step that has an entry set in the mask `suspect`.
    """
    model, hit = run.model, np.zeros(values.shape, bool)
    # With no data to hold them, the states may overflow. Later steps then stay unmarked.
    with suppress(FilterError), np.errstate(all="ignore"):
        for t in range(np.flatnonzero(suspect.any(axis=1))[-1] + 1):
            rng = Stream(run.setup.seed, DIAGNOSE, t)
            if t == 0:
                states = model.sample_initial(_PRIOR_PARTICLES, rng)
            else:
                states = model.sample_transition(t, states, rng)
            hit[t] = (states == values[t, :, None]).any(axis=1)
    return hit


def _few_values_warning(smoother: Smoother, run: Run, estimates: Estimates) -> str | None:
    """Return a warning of the steps whose smoothed estimate rests on too few distinct particles.

    Too few means an ESS below `MIN_ESS`. Return None if there is no such step.
    """
    degenerate = degenerate_estimates(run, estimates)
    steps = np.flatnonzero(degenerate.any(axis=1))
    if not len(steps):
        return None
    names = [run.model.state_names[k] for k in np.flatnonzero(degenerate.any(axis=0))]
    ess = np.where(degenerate, estimates.value_ess, np.inf).min(axis=1)
    remedy = smoother.remedy
    if (estimates.particle_ess[steps] >= MIN_ESS).any():
        remedy = (
            "Resampling has made copies that the transition does not move apart. Use more "
            "particles, or give the state some noise."
        )
    return (
        f"At {len(steps)} of {len(ess)} steps (t = {_step_ranges(steps)}) the smoothed estimate of "
        f"{_shortened(names)} rests on fewer than {MIN_ESS} distinct values in effect, and on "
        f"{ess.min():.1f} at t = {ess.argmin()}. There and nearby, the mean may be far off and the "
        f"band too narrow. {remedy}"
    )


def _stuck_chain_warning(estimates: Estimates) -> str | None:
    """Return a warning if at some steps under 10% of conditional SMC's sweeps changed the state.

    Return None if there is no such step, or the estimates come from another smoother.
    """
    renewal = estimates.renewal
    if renewal is None or not len(steps := np.flatnonzero(renewal < _MIN_RENEWAL)):
        return None
    return (
        f"The chain is stuck at {len(steps)} of {len(renewal)} steps: at t = {renewal.argmin()}, "
        f"{renewal.min():.0%} of the sweeps renewed the state. The estimates at t = "
        f"{_step_ranges(steps)} are rough and their variances too small. Use more particles, and "
        "ancestor sampling if you can."
    )


def _period_warnings(run: Run, estimates: Estimates) -> Iterator[str]:
    """Yield a warning for each component that acts like an angle but is not declared as one.

    Only a user's model is tested. The warning is given if at some step the smoothed particles span
    over half the period, since their ordinary mean may then be misleading.
    """
    observed = np.flatnonzero(run.setup.observed[1:]) + 1
    if not isinstance(run.model, PlainModel) or not len(observed):
        return
    assert run.cloud is not None
    t, states = int(observed[-1]), run.cloud.states[:, :_PERIOD_PARTICLES].copy()
    spans = estimates.highest.max(axis=0) - estimates.lowest.min(axis=0)
    with np.errstate(all="ignore"):
        components = list(periodic_states(run.model, t, states, run.data.observations[t], spans))
    for component in components:
        widths = (estimates.highest - estimates.lowest)[:, component.position]
        if len(steps := np.flatnonzero(widths > component.period / 2)):
            yield f"{component.advice} This affects t = {_step_ranges(steps)}."


def _step_ranges(steps: Integers) -> str:
    """Return increasing steps as text, with consecutive ones joined: "0 to 3, 7"."""
    groups = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    return _shortened([f"{it[0]} to {it[-1]}" if len(it) > 1 else f"{it[0]}" for it in groups])


def _shortened(items: list[str]) -> str:
    """Return the first few items joined by commas, followed by "and others" if any are left."""
    return ", ".join(items[:_LISTED]) + (" and others" if len(items) > _LISTED else "")
