"""What a run lacks, judged against the probe."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import difference, unwrapped
from pfengine.core.cloud import Cloud
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.diagnostics.finding import IMPOVERISHMENT, LOST_TRACK, TOO_FEW, Finding
from pfengine.diagnostics.probe import Probe
from pfengine.diagnostics.symptoms import IMPOVERISHMENT_ADVICE, increments
from pfengine.result import Result

_TYPICAL_ERROR = 0.28  # posterior standard deviations; about what an ESS of 13 gives
_LOST_NATS, _LOST_STEPS = 25.0, 5
_FROZEN, _THAW_STEPS = 0.05, 10  # that many steps of noise make under this share of the variance


def shortfall(result: Result, probe: Probe) -> Floats:
    """By how much the probe predicted each observation better, in nats."""
    return np.nan_to_num(probe.increments - increments(result))


def fluke(result: Result, probe: Probe, steps: np.ndarray) -> bool:
    """Whether the run took in its stride what surprised the probe, which alone lost its way."""
    surprise = np.nansum(np.nanquantile(probe.increments, 0.75) - probe.increments[steps])
    return bool(-shortfall(result, probe)[steps].sum() > max(0.8 * surprise, _LOST_NATS))


def _gaps(result: Result, probe: Probe | Result) -> Floats:
    if isinstance(probe, Probe):
        return probe.difference(result.mean)
    return difference(result.mean, probe.mean, result.model.angle_components)


def standard_gaps(result: Result, probe: Probe | Result) -> Floats:
    """|run's mean - probe's| in the probe's standard deviations: (T, components)."""
    # A count may be the same in all of the probe's particles, and not in the run's.
    floor = np.where(probe.variance > 0, 0, result.variance) + 1e-24 * probe.mean**2 + 1e-300
    for k in result.model.discrete_components:
        floor[:, k] = 0.01  # a state that is all but certain has no scale of its own
    return np.abs(_gaps(result, probe)) / np.sqrt(probe.variance + floor)


def too_few(result: Result, probe: Probe, calm: np.ndarray) -> Finding | None:
    """`calm` marks the steps that no outlier or jump has disturbed."""
    count = int(np.median(result.n_particles))
    if probe.particles < 2 * count or calm.sum() < 5:
        return None
    errors = np.sqrt((standard_gaps(result, probe) ** 2).mean(axis=1))
    typical = np.sqrt(np.mean(errors[calm].clip(max=1) ** 2))  # no single step can decide
    gap = shortfall(result, probe)[calm].sum()
    lost = lost_by_the_run(result, probe, calm)
    if typical >= _TYPICAL_ERROR * np.sqrt(1 + count / probe.particles):  # the probe errs too
        first_step = int((calm & (errors >= typical)).argmax())
    elif lost:
        first_step = lost.first_step
    else:
        return None
    return Finding(
        TOO_FEW,
        first_step,
        f"With {probe.particles:,} particles in place of {count:,}, the mean typically moves by "
        f"{typical:.2g} posterior standard deviations (at most {errors[calm].max():.2g}) and the "
        f"log-likelihood by {gap:+.1f}.",
        "Use more particles, or let N adapt.",
    )


def lost_by_the_run(result: Result, probe: Probe, among: np.ndarray) -> Finding | None:
    """A stretch in which the run strayed from the probe, and predicted far worse."""
    astray = among & (standard_gaps(result, probe).max(axis=1) > 3)
    gaps, times = shortfall(result, probe), np.flatnonzero(astray)
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > 3) + 1):
        if len(stretch) >= _LOST_STEPS and gaps[stretch].sum() > _LOST_NATS:
            return Finding(
                LOST_TRACK,
                int(stretch[0]),
                f"Until t = {stretch[-1]} the mean is over 3 posterior standard deviations from "
                f"that of a second run with {probe.particles:,} particles"
                f"{' and no outliers' * bool(probe.outliers)}, whose log-likelihood over those "
                f"steps is higher by {gaps[stretch].sum():.0f}.",
                "No particle was left near the state. Remove the cause, or use a filter that "
                "proposes with the observation in view.",
            )
    return None


def spread_of_copies(probe: Probe) -> Floats:
    """Return the variance, by component, that the model's noise soon gives copies of a particle."""
    assert probe.middle is not None
    model, first = probe.setup.model, probe.middle.t + 1
    states = probe.middle.states[:, [probe.middle.weighting.logs.argmax()]].repeat(64, axis=1)
    for t in range(first, min(first + _THAW_STEPS, len(probe.mean))):
        states = model.sample_transition(t, states, Stream(0, DIAGNOSE, t))
    states = unwrapped(states, None, model.angle_components).T
    return probe.periods.shortest(states - states[0]).var(axis=0)


def is_frozen(spread: float, variance: float) -> bool:
    """Return whether a `spread_of_copies` is too small to rebuild a cloud of this variance."""
    return bool(spread < _FROZEN * variance)


def impoverished(result: Result, probe: Probe, until: int) -> Finding | None:
    """A component that the run has wrong or has few values of, and that noise cannot put right.

    Only the steps before `until` count: after a jump any cloud is too slow.
    """
    if probe.middle is None or until < 2 * _THAW_STEPS + 2:
        return None
    model, late = result.model, slice(until // 2, until)
    noise = spread_of_copies(probe)
    errors = standard_gaps(result, probe)
    scale = np.median(np.maximum(probe.variance, _gaps(result, probe) ** 2)[late], axis=0)
    wrong = (errors > 0.35) | (result.variance < 0.25 * probe.variance)
    for k, name in enumerate(model.state_names):
        real = scale[k] > 1e-20 * np.abs(probe.mean[late, k]).max() ** 2  # not just rounding
        frozen = k not in model.discrete_components and real and is_frozen(noise[k], scale[k])
        if not frozen or probe.particles < result.n_particles[-1]:
            continue
        if wrong[late, k].mean() > 0.5:
            ours, theirs = (
                f"{run.mean[until - 1, k]:.5g} ± {run.variance[until - 1, k] ** 0.5:.2g}"
                for run in (result, probe)
            )
            first_step, state = int(wrong[:, k].argmax()), f"is at {ours}"
            other = f"at {theirs}"
        else:
            grain = 4 * np.sqrt(noise[k] * until / _THAW_STEPS)  # how far early copies have parted
            left, possible = (_values(it, k, grain) for it in (result.cloud, probe.last))
            if until < len(result) or not left < min(_TYPICAL_ERROR**-2, possible / 2):
                continue
            first_step, state = int(result.resampled.argmax()), f"rests on about {left:.0f} values"
            other = f"on {possible:.0f}"
        return Finding(
            IMPOVERISHMENT,
            first_step,
            f"In {_THAW_STEPS} steps the model's noise spreads copies of a particle by only "
            f"{noise[k] ** 0.5:.2g} in {name}. At t = {until - 1} the cloud {state}, and one of "
            f"{probe.particles:,} particles {other}.",
            IMPOVERISHMENT_ADVICE,
        )
    return None


def _values(cloud: Cloud | None, k: int, grain: float) -> float:
    """The ESS, if particles within `grain` of each other in component k count as one."""
    if cloud is None or cloud.variances is not None:
        return np.nan
    cells = np.floor(cloud.states[k] / grain) if grain else cloud.states[k]
    shares = np.bincount(np.unique(cells, return_inverse=True)[1], cloud.weights)
    return float(1 / (shares**2).sum())
