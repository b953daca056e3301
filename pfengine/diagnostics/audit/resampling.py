"""Checking the numbers of offspring against the weights.

Every unbiased resampling scheme in use varies less than a Poisson count, so that is the null.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, pdtr, pdtrc
from scipy.stats import rankdata

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import (
    RESAMPLE,
    FilterBug,
    bug,
    change_point,
    first_failed_or_closest,
    minus_log10,
)
from pfengine.diagnostics.audit.history import History, Step, evenly_spaced
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.outcome import Outcome

# Limits on the work.
_MAX_STEPS, _MAX_STEPS_FOR_LOOK_AHEAD, _MAX_STEPS_TO_COUNT_STATES = 500, 100, 5

# Nominal.
_LEVEL = 1e-5
_END_PARTICLE_LEVEL = 1e-7  # for the number of children of the first or last particle
_OTHER_WEIGHTS_Z = 4  # by which other weights must fit the offspring better, ...
_OTHER_WEIGHTS_FIT_Z = 5  # ... while they fit within this
_DISPERSION_Z = 6
_LOOK_AHEAD_Z = 4

# Heuristic.
_BIN_EDGES = np.array([0.01, 0.1, 0.3, 0.6, 1, 1.5, 2.5, 5])  # in expected children
_MIN_SHARE_OF_STEPS = 0.8  # at which other weights must fit better
_LIGHT = 0.5  # expected children, below which a particle is light
_LIGHT_ALL_FAVOURED = 0.6  # mean children of light particles, from which no end is singled out
_UNCORRELATED = 0.05  # offspring less correlated than this with the weights ignore them
_DISPERSION_ALLOWANCE, _DISPERSION_VARIANCE_FLOOR = 1.1, 25
_SHIFT_VARIANCE_ALLOWANCE = 1.2
_FEW_STATES = 0.2  # distinct states, as a share of the particles


@dataclass(frozen=True)
class OffspringCounts:
    """The actual and expected number of children of each particle, at one resampling."""

    parents: Step
    actual: Floats
    expected: Floats
    rounding: Floats  # a bound on the rounding error of `expected`

    @property
    def t(self) -> int:
        """The index of the time step to which the children of this resampling belong."""
        return self.parents.t + 1


def count_offspring(history: History) -> list[OffspringCounts]:
    """Return each particle's actual and expected number of children, for each resampling.

    Of a long recording, only an evenly spaced sample of the resamplings is used.
    """
    resamplings = []
    for step in evenly_spaced(history.resamplings, _MAX_STEPS):
        parents = history.previous(step)
        actual = np.bincount(step.ancestors, minlength=parents.count).astype(float)
        rounding = step.count * history.weight_error(parents) + 1e-6
        resamplings.append(OffspringCounts(parents, actual, step.count * parents.weights, rounding))
    return resamplings


def check_which_weights(history: History, resamplings: list[OffspringCounts]) -> Outcome:
    """Test whether resampling used the weights shifted by one index, or the previous step's.

    The statistic is the z-score by which such weights fit the numbers of children better than the
    recorded weights do.
    """

    def from_older_weights(counts: OffspringCounts) -> Floats:
        older = history.previous(counts.parents)
        if not counts.parents.t or older.count != len(counts.expected):
            return counts.expected
        return older.weights * counts.actual.sum()

    trials: list[tuple[Mistake, Callable[[OffspringCounts], Floats]]] = [
        (mistakes.OFF_BY_ONE, lambda counts: np.roll(counts.expected, 1)),
        (mistakes.OFF_BY_ONE, lambda counts: np.roll(counts.expected, -1)),
        (mistakes.OLD_WEIGHTS, from_older_weights),
    ]
    return first_failed_or_closest(_try_other_weights(resamplings, *trial) for trial in trials)


def _try_other_weights(
    resamplings: list[OffspringCounts],
    mistake: Mistake,
    expected_of: Callable[[OffspringCounts], Floats],
) -> Outcome:
    """Test whether resampling used other weights than the recorded ones, from some step on.

    `expected_of` returns each particle's expected number of children under `mistake`. The statistic
    is the z-score by which those fit the actual numbers better.
    """
    recorded = np.array([_chi_square(it.actual, it.expected) for it in resamplings])
    other = np.array([_chi_square(it.actual, expected_of(it)) for it in resamplings])
    gains = (recorded[:, 0] - other[:, 0]) / np.sqrt(recorded[:, 2] + 1)
    first = change_point(gains)
    gains = gains[first:]
    z = gains.sum() / len(gains) ** 0.5
    squares, mean, variance = other[first:].sum(axis=0)
    fits = squares < mean + _OTHER_WEIGHTS_FIT_Z * variance**0.5
    if not (z > _OTHER_WEIGHTS_Z and np.mean(gains > 0) >= _MIN_SHARE_OF_STEPS and fits):
        return Outcome(z, _OTHER_WEIGHTS_Z)
    evidence = "At nearly every resampling, that explains the numbers of children better."
    return Outcome(z, _OTHER_WEIGHTS_Z, bug(RESAMPLE, resamplings[first].t, mistake, evidence))


def _chi_square(actual: Floats, expected: Floats) -> tuple[float, float, float]:
    """Return a chi-square statistic of counts, and its mean and variance if they are Poisson."""
    scale = expected + 1
    squares = ((actual - expected) ** 2 / scale).sum()
    mean = (expected / scale).sum()
    variance = ((expected + 2 * expected**2) / scale**2).sum()
    return float(squares), float(mean), float(variance)


def check_end_particles(resamplings: list[OffspringCounts]) -> Outcome:
    """Test whether the first or last particle of the array has more children than it should.

    The statistic is -log10 of the p-value.
    """
    return first_failed_or_closest(
        _check_one_end(resamplings, *end) for end in ((0, "first"), (-1, "last"))
    )


def _check_one_end(resamplings: list[OffspringCounts], index: int, position: str) -> Outcome:
    """Test whether the particle at `index` always survives, or has too many children in all.

    `index` is that of the array's first or last particle, and `position` is the word for it in the
    finding. The statistic is -log10 of the p-value.
    """
    actual = np.array([it.actual[index] for it in resamplings])
    expected = np.array([it.expected[index] + it.rounding[index] for it in resamplings])
    # A particle's chance to survive is at most its expected number of children.
    p_always = expected.clip(max=1).prod() if (actual > 0).all() else 1.0
    p_total = pdtrc(actual.sum() - 1, expected.sum()) if actual.any() else 1.0
    p_value, level = (p_always, _LEVEL) if p_always < _LEVEL else (p_total, _END_PARTICLE_LEVEL)
    measured = minus_log10(p_value), minus_log10(level)
    if not p_value < level or _favours_all_light_particles(resamplings):
        return Outcome(*measured)
    evidence = (
        f"The {position} particle survived {np.count_nonzero(actual)} of {len(actual)} "
        f"resamplings with {actual.sum():.0f} children, where {expected.sum():.1f} were expected."
    )
    first = resamplings[(actual > expected).argmax()]
    return Outcome(*measured, bug(RESAMPLE, first.t, mistakes.FAVOURED_END, evidence))


def _favours_all_light_particles(resamplings: list[OffspringCounts]) -> bool:
    """Return whether low-weight particles as a group get more children than their weights allow.

    If so, extra children of the array's first or last particle are not due to its position.
    """
    of_light = (it.actual[it.expected < _LIGHT] for it in resamplings)
    total = sum(np.mean(children) for children in of_light if len(children))
    return bool(total >= _LIGHT_ALL_FAVOURED * len(resamplings))


def check_offspring_by_weight(resamplings: list[OffspringCounts]) -> Outcome:
    """Test whether particles, binned by weight, have the expected number of children in all.

    The statistic is -log10 of the smallest p-value of a bin.
    """
    actual = np.array([_sum_by_bin(it, it.actual) for it in resamplings])
    expected = np.array([_sum_by_bin(it, it.expected) for it in resamplings])
    rounding = np.array([_sum_by_bin(it, it.rounding) for it in resamplings]).sum(axis=0)
    total, mean = actual.sum(axis=0), expected.sum(axis=0)
    p_too_many = np.where(total > 0, pdtrc((total - 1).clip(0), mean + rounding), 1)
    p_values = np.minimum(p_too_many, pdtr(total, (mean - rounding).clip(0)))
    measured = minus_log10(p_values.min()), minus_log10(_LEVEL)
    if not p_values.min() < _LEVEL:
        return Outcome(*measured)

    k = int(np.argmax(np.where(p_values < _LEVEL, (total - mean) ** 2 / (total + mean + 1), -1)))
    low, high = np.array([0, *_BIN_EDGES, np.inf])[k : k + 2]
    band = f"over {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    evidence = (
        f"Particles with {band} times the average weight had {total[k]:,.0f} children in "
        f"all, where {mean[k]:,.1f} were expected."
    )
    below_average = slice(_BIN_EDGES.searchsorted(1) + 1)
    correlation = np.mean([np.corrcoef(it.actual, it.expected)[0, 1] for it in resamplings])
    if abs(correlation) < _UNCORRELATED:
        mistake = mistakes.WEIGHTS_IGNORED
    elif total[below_average].sum() > mean[below_average].sum():
        mistake = mistakes.FAVOURS_LIGHT
    else:
        mistake = mistakes.FAVOURS_HEAVY
    z = (actual - expected)[:, k] / np.sqrt(expected[:, k] + 0.1) * np.sign(total[k] - mean[k])
    return Outcome(*measured, _disproportion_bug(resamplings, z, mistake, evidence))


def _sum_by_bin(counts: OffspringCounts, values: Floats) -> np.ndarray:
    """Return the sums of per-particle `values` over groups of particles with similar weights.

    The groups are fixed bins of `counts.expected`, each particle's expected number of children.
    """
    return np.bincount(_BIN_EDGES.searchsorted(counts.expected), values, len(_BIN_EDGES) + 1)


def check_offspring_dispersion(resamplings: list[OffspringCounts]) -> Outcome:
    """Test whether offspring counts vary more than Poisson counts. The statistic is a z-score."""
    squares, mean, variance = np.array(
        [_chi_square(it.actual, it.expected) for it in resamplings]
    ).T
    excess = (squares - _DISPERSION_ALLOWANCE * mean).sum()
    z = excess / np.sqrt(variance.sum() + _DISPERSION_VARIANCE_FLOOR)
    if not z > _DISPERSION_Z:
        return Outcome(z, _DISPERSION_Z)
    evidence = (
        f"The numbers of children stray {squares.sum() / mean.sum():.1f} times as far from "
        "N × w, in mean square, as independent draws would."
    )
    by_step = (squares - mean) / np.sqrt(variance + 1)
    finding = _disproportion_bug(resamplings, by_step, mistakes.OTHER_WEIGHTS, evidence)
    return Outcome(z, _DISPERSION_Z, finding)


def check_resampled_location(history: History, resamplings: list[OffspringCounts]) -> Outcome:
    """Test whether resampling moves the cloud more than chance allows, in any state component.

    The children's mean rank in the component is compared with the parents' weighted mean rank. The
    statistic is -log10 of the smallest p-value of a component.
    """
    z = []
    for counts in resamplings:
        ranks = rankdata(counts.parents.states, axis=1) / len(counts.expected)
        ranks -= (ranks @ counts.expected / counts.expected.sum())[:, None]
        variance = ranks**2 @ (counts.expected + counts.rounding)
        z.append(ranks @ counts.actual / np.sqrt(variance + 1))
    squares = np.square(z)
    p_values = chdtrc(len(resamplings), squares.sum(axis=0) / _SHIFT_VARIANCE_ALLOWANCE)
    measured = minus_log10(p_values.min()), minus_log10(_LEVEL)
    if p_values.min() > _LEVEL:
        return Outcome(*measured)
    k = int(p_values.argmin())
    evidence = (
        f"Resampling typically shifts {history.names[k]} by {squares[:, k].mean() ** 0.5:.1f} "
        "times what independent draws would."
    )
    finding = _disproportion_bug(resamplings, squares[:, k] - 1, mistakes.OTHER_WEIGHTS, evidence)
    return Outcome(*measured, finding)


def _disproportion_bug(
    resamplings: list[OffspringCounts], z_scores: Floats, mistake: Mistake, evidence: str
) -> FilterBug:
    """Return the finding for offspring that are not in proportion to the weights.

    `z_scores` holds one for each resampling, and dates the bug's onset. If the offspring depend on
    the state, an uncorrected APF look-ahead is reported in place of `mistake` and `evidence`.
    """
    if _offspring_depend_on_state(resamplings):
        mistake = mistakes.LOOK_AHEAD_KEPT
        evidence = "Among particles of like weight, the number of children depends on the state."
    return bug(RESAMPLE, resamplings[change_point(z_scores)].t, mistake, evidence)


def may_look_ahead(resamplings: list[OffspringCounts]) -> bool:
    """Return whether the offspring counts could be those of an auxiliary particle filter (APF).

    With few distinct states that cannot be ruled out, since equal weights mean equal states.
    """
    sample = evenly_spaced(resamplings, _MAX_STEPS_TO_COUNT_STATES)
    clouds = [counts.parents.states.sum(axis=0) for counts in sample]
    few_states = all(len(np.unique(cloud)) < _FEW_STATES * len(cloud) for cloud in clouds)
    return few_states or _offspring_depend_on_state(resamplings)


def _offspring_depend_on_state(resamplings: list[OffspringCounts]) -> bool:
    """Return whether, among particles of similar weight, the state predicts the number of children.

    That is a sign of an auxiliary particle filter's look-ahead.
    """
    squares = []
    for counts in evenly_spaced(resamplings, _MAX_STEPS_FOR_LOOK_AHEAD):
        order = counts.expected.argsort(kind="stable")[len(counts.expected) % 2 :]
        first, second = order[::2], order[1::2]
        states, actual = counts.parents.states, counts.actual
        signs = np.sign(states[:, first] - states[:, second])
        signs *= np.sign(actual[first] - actual[second])
        squares.append(signs.sum(axis=1) ** 2 / np.abs(signs).sum(axis=1).clip(1))
    standard_error = (2 / len(squares)) ** 0.5  # of a mean of chi-square(1) values
    return bool(np.mean(squares, axis=0).max() > 1 + _LOOK_AHEAD_Z * standard_error)
