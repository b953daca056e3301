"""Checks that compare a run with the reference run, which has more particles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.circular import difference, unwrapped
from pfengine.core.cloud import Cloud
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import (
    IMPOVERISHMENT,
    LOST_TRACK,
    TOO_FEW,
    Finding,
)
from pfengine.diagnostics.outcome import NOT_APPLICABLE, Outcome
from pfengine.diagnostics.reference_run import ReferenceRun
from pfengine.diagnostics.symptoms import IMPOVERISHMENT_ADVICE, increments
from pfengine.result import Result

DISCRETE_VARIANCE = 0.01  # added for a discrete state, which has no scale when it is nearly certain
_COPIES = 64  # of one particle, from which the transition noise is measured


def likelihood_shortfall(result: Result, reference: ReferenceRun) -> Floats:
    """Return by step the log-likelihood increment of `reference` minus that of `result`.

    `reference` is a rerun with more particles. The value is 0 where either has no increment.
    """
    return np.nan_to_num(reference.increments - increments(result))


def only_reference_was_surprised(
    result: Result, reference: ReferenceRun, steps: np.ndarray
) -> bool:
    """Return whether `result` predicted the observations at `steps` far better than `reference`.

    `reference` is a rerun with more particles, in which those observations were very unlikely.
    """
    usual = np.nanquantile(reference.increments, thresholds.USUAL_QUANTILE)
    surprise = np.nansum(usual - reference.increments[steps])
    lead = -likelihood_shortfall(result, reference)[steps].sum()
    return bool(lead > max(thresholds.UNSHARED_SURPRISE * surprise, thresholds.STRAY_LOSS))


def rounding_variance(mean: Floats) -> Floats:
    """Return a positive variance just above the rounding error of a mean, to use as a floor."""
    return 1e-24 * mean**2 + 1e-300


def _mean_differences(result: Result, reference: ReferenceRun | Result) -> Floats:
    """Return the run's filtered means minus the reference's, the shorter way round for angles."""
    if isinstance(reference, ReferenceRun):
        return reference.difference(result.mean)
    return difference(result.mean, reference.mean, result.model.angle_components)


def standardised_errors(result: Result, reference: ReferenceRun | Result) -> Floats:
    """Return the distances between two runs' means, in the reference's standard deviations.

    The shape is (steps, components).
    """
    # A count may be the same in all of the reference's particles, and not in the run's.
    floor = np.where(reference.variance > 0, 0, result.variance) + rounding_variance(reference.mean)
    floor[:, list(result.model.discrete_components)] = DISCRETE_VARIANCE
    return np.abs(_mean_differences(result, reference)) / np.sqrt(reference.variance + floor)


def _can_judge_count(result: Result, reference: ReferenceRun, steps: np.ndarray) -> bool:
    """Return whether a comparison with `reference` can show that the run has too few particles.

    `reference` must have REFERENCE_RATIO times as many or more, and the mask `steps` must select
    enough steps.
    """
    needed = thresholds.REFERENCE_RATIO * int(np.median(result.n_particles))
    return reference.particles >= needed and steps.sum() >= thresholds.FEWEST_STEPS


def _mean_errors(
    result: Result, reference: ReferenceRun, steps: np.ndarray
) -> tuple[Floats, float]:
    """Return the distance of the run's mean from `reference`'s at each step, and its RMS.

    `reference` is a rerun with more particles, and distances are in its posterior standard
    deviations. The RMS is over the mask `steps`, and caps each distance at 1 so that no single step
    can decide it.
    """
    errors = np.sqrt((standardised_errors(result, reference) ** 2).mean(axis=1))
    return errors, float(np.sqrt(np.mean(errors[steps].clip(max=1) ** 2)))


def _too_few(result: Result, reference: ReferenceRun, steps: np.ndarray, t: int) -> Finding:
    """Return the finding that the run has too few particles, from step t.

    Its evidence gives how the mean and the log-likelihood differ in `reference`, a rerun with more
    particles, over the steps in the mask `steps`.
    """
    errors, typical = _mean_errors(result, reference, steps)
    gain = likelihood_shortfall(result, reference)[steps].sum()
    evidence = (
        f"With {reference.particles:,} particles in place of "
        f"{int(np.median(result.n_particles)):,}, the mean typically moves by {typical:.2g} "
        f"posterior standard deviations (at most {errors[steps].max():.2g}) and the "
        f"log-likelihood by {gain:+.1f}."
    )
    return Finding(TOO_FEW, t, evidence, "Use more particles, or let N adapt.")


def check_mean_error(result: Result, reference: ReferenceRun, steps: np.ndarray) -> Outcome:
    """Return a too-few-particles outcome if the run's filtered means are far from `reference`'s.

    `reference` is a rerun with more particles. The statistic is the RMS difference over the mask
    `steps`, in posterior standard deviations. The check does not apply if the rerun is not much
    larger, or the steps are too few.
    """
    if not _can_judge_count(result, reference, steps):
        return NOT_APPLICABLE
    errors, typical = _mean_errors(result, reference, steps)
    # The reference run has a Monte Carlo error of its own.
    ratio = int(np.median(result.n_particles)) / reference.particles
    limit = thresholds.MEAN_ERROR * np.sqrt(1 + ratio)
    if not typical >= limit:
        return Outcome(typical, limit)
    t = int((steps & (errors >= typical)).argmax())
    return Outcome(typical, limit, _too_few(result, reference, steps, t))


def check_track_kept(result: Result, reference: ReferenceRun, steps: np.ndarray) -> Outcome:
    """Check whether the run lost the state for lack of particles, within the mask `steps`.

    The test is that of `check_straying`: the run's mean stays far from that of `reference`, a rerun
    with more particles, and its log-likelihood falls behind.
    """
    if not _can_judge_count(result, reference, steps):
        return NOT_APPLICABLE
    check = check_straying(result, reference, steps)
    if check.step is None:
        return check
    return replace(check, finding=_too_few(result, reference, steps, check.step))


def check_straying(result: Result, reference: ReferenceRun, steps: np.ndarray) -> Outcome:
    """Check whether the run's mean stays far from that of `reference`, a rerun with more particles.

    The statistic is the log-likelihood that the run loses against `reference` over one such
    stretch. Only the steps in the mask `steps` count.
    """
    distances = standardised_errors(result, reference).max(axis=1)
    times = np.flatnonzero(steps & (distances > thresholds.STRAY_DISTANCE))
    shortfall = likelihood_shortfall(result, reference)
    largest_loss = 0.0
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > thresholds.STRAY_GAP) + 1):
        if len(stretch) < thresholds.STRAY_STEPS:
            continue
        loss = shortfall[stretch].sum()
        if loss > thresholds.STRAY_LOSS:
            evidence = (
                f"Until t = {stretch[-1]} the mean is over {thresholds.STRAY_DISTANCE} posterior "
                f"standard deviations from that of a second run with {reference.particles:,} "
                f"particles{' and no outliers' if reference.outliers else ''}, whose "
                f"log-likelihood over those steps is higher by {loss:.0f}."
            )
            advice = (
                "No particle was left near the state. Remove the cause, or use a filter that "
                "proposes with the observation in view."
            )
            finding = Finding(LOST_TRACK, int(stretch[0]), evidence, advice)
            return Outcome(loss, thresholds.STRAY_LOSS, finding)
        largest_loss = max(largest_loss, loss)
    return Outcome(largest_loss, thresholds.STRAY_LOSS)


def spread_of_copies(reference: ReferenceRun) -> Floats:
    """Return the variance, by component, of copies of one particle after a few transitions.

    The particle is the heaviest one half-way through the run `reference`. The result measures how
    quickly process noise separates the duplicates that resampling makes.
    """
    middle, model = reference.middle, reference.setup.model
    assert middle is not None
    states = middle.states[:, [middle.weighting.logs.argmax()]].repeat(_COPIES, axis=1)
    first = middle.t + 1
    for t in range(first, min(first + thresholds.NOISE_STEPS, len(reference.mean))):
        states = model.sample_transition(t, states, Stream(0, DIAGNOSE, t))
    states = unwrapped(states, None, model.angle_components).T
    return reference.periods.shortest(states - states[0]).var(axis=0)


def check_impoverishment(result: Result, reference: ReferenceRun, until: int) -> Outcome:
    """Return a failed outcome if the run shows sample impoverishment before step `until`.

    A component is suspect if the run estimates it badly, or has few distinct values of it, compared
    with `reference`, a rerun with more particles. The statistic is the variance that a few
    transitions add, as a share of that component's variance, and fails if small. It is infinite if
    no component is suspect.
    """
    if reference.middle is None or until < thresholds.FEWEST_STEPS_TO_COMPARE:
        return NOT_APPLICABLE
    if reference.particles < result.n_particles[-1]:
        return NOT_APPLICABLE
    noise = spread_of_copies(reference)
    late = slice(until // 2, until)
    squared_errors = _mean_differences(result, reference) ** 2
    scale = np.median(np.maximum(reference.variance, squared_errors)[late], axis=0)
    smallest_share = np.inf
    for k, t, symptom in _degenerate_components(result, reference, until, noise):
        only_rounding = not scale[k] > 1e-20 * np.abs(reference.mean[late, k]).max() ** 2
        if only_rounding:
            continue
        share = noise[k] / scale[k]
        if share < thresholds.FROZEN_SHARE:
            evidence = (
                f"In {thresholds.NOISE_STEPS} steps the model's noise spreads copies of a particle "
                f"by only {noise[k] ** 0.5:.2g} in {result.model.state_names[k]}. {symptom}"
            )
            finding = Finding(IMPOVERISHMENT, t, evidence, IMPOVERISHMENT_ADVICE)
            return Outcome(share, thresholds.FROZEN_SHARE, finding)
        smallest_share = min(smallest_share, share)
    return Outcome(smallest_share, thresholds.FROZEN_SHARE)


def _degenerate_components(
    result: Result, reference: ReferenceRun, until: int, noise: Floats
) -> Iterator[tuple[int, int, str]]:
    """Yield the continuous state components that the run estimates badly or has few values of.

    The run is compared with `reference`, a rerun with more particles, before step `until`. `noise`
    holds the variance that a few transitions add to each component. Each item is the component's
    index, the step at which the trouble began, and a sentence of evidence.
    """
    wrong = standardised_errors(result, reference) > thresholds.IMPOVERISHED_ERROR
    wrong |= result.variance < thresholds.IMPOVERISHED_VARIANCE * reference.variance
    last = until - 1
    larger = f"and one of {reference.particles:,} particles"
    for k in range(len(result.model.state_names)):
        if k in result.model.discrete_components:
            continue
        if wrong[until // 2 : until, k].mean() > thresholds.IMPOVERISHED_STEP_SHARE:
            ours, theirs = (
                f"{run.mean[last, k]:.5g} ± {run.variance[last, k] ** 0.5:.2g}"
                for run in (result, reference)
            )
            symptom = f"At t = {last} the cloud is at {ours}, {larger} at {theirs}."
            yield k, int(wrong[:, k].argmax()), symptom
        elif until == len(result):
            # Copies made at the start have drifted about this far apart.
            resolution = 4 * np.sqrt(noise[k] * until / thresholds.NOISE_STEPS)
            left = _effective_distinct_values(result.cloud, k, resolution)
            possible = _effective_distinct_values(reference.last, k, resolution)
            if left < min(thresholds.FEWEST_VALUES, possible / thresholds.REFERENCE_RATIO):
                symptom = (
                    f"At t = {last} the cloud rests on about {left:.0f} values, {larger} on "
                    f"{possible:.0f}."
                )
                yield k, int(result.resampled.argmax()), symptom


def _effective_distinct_values(cloud: Cloud | None, k: int, resolution: float) -> float:
    """Return the ESS of the weights, after pooling particles with similar values of component k.

    Particles are pooled if they fall in the same cell of a grid with spacing `resolution`, or, if
    that is 0, if their values are equal. Return NaN if there is no cloud, or its particles are
    Gaussians.
    """
    if cloud is None or cloud.variances is not None:
        return np.nan
    cells = np.floor(cloud.states[k] / resolution) if resolution else cloud.states[k]
    shares = np.bincount(np.unique(cells, return_inverse=True)[1], cloud.weights)
    return float(1 / (shares**2).sum())
