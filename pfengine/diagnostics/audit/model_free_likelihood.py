"""Checks of the recorded log-likelihood that need no model.

A step's increment, added to the change in a particle's normalised log-weight, gives back that
particle's log-likelihood, which must not depend on the weights. Its level shows no fault, since a
correct filter may leave out any term that is free of the state.
"""

import numpy as np
from scipy.stats import rankdata

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import LIKELIHOOD, bug, first_failed_or_closest
from pfengine.diagnostics.audit.history import History, Step, evenly_spaced, log_sum_exp
from pfengine.diagnostics.audit.log_likelihood import increment_rounding
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.outcome import Outcome

_MAX_STEPS = 300  # a limit on the work

_SIGN_TEST_Z = 3  # nominal

# Heuristic.
_MIN_STEPS = 10
_MIN_TOLERANCE = 1e-9  # nats
_MIN_LEVELS, _DECIMALS = 4, 4  # distinct values of the log-likelihood in a cloud, once rounded
_MIN_LEAD, _LEAD_IN_ROUNDING_ERRORS = 1e-3, 20  # of the best particle over the second, in nats
_MIN_STEPS_WITH_A_LEAD = 3
_MIN_EFFECT = 1e-3  # nats by which ignoring the carried weights must change an increment, ...
_MIN_AFFECTED_STEPS = 12  # ... at this many steps
_NEIGHBOURS = 4  # steps with similar observations, with which each step is compared
_SCATTER_RATIO = 0.35  # the median scatter given the mistake, over that given no mistake


def _usable_steps(history: History) -> tuple[list[Step], Floats]:
    """Return evenly spaced recorded steps, and the recorded log-likelihood increment of each.

    Only steps after the first that have a complete observation, a finite increment and unequal
    weights qualify.
    """
    increments = np.diff(history.recording.log_likelihood, prepend=0)
    steps = [
        step
        for step in history.steps[1:]
        if np.isfinite(step.y.sum() + increments[step.t]) and not step.has_equal_weights
    ]
    steps = evenly_spaced(steps, _MAX_STEPS)
    return steps, increments[[step.t for step in steps]]


def check_likelihood_scale(history: History) -> Outcome:
    """Test whether the log-likelihood's increments follow from the normalised weights alone.

    They cannot in a correct filter, since normalising loses the likelihood's scale. The statistic
    is the share of steps at which they do.
    """
    steps, recorded = _usable_steps(history)
    if len(steps) < _MIN_STEPS:
        return Outcome()
    tolerance = increment_rounding(history)[[step.t for step in steps]] + _MIN_TOLERANCE
    increments = [history.incremental_log_weights(step) for step in steps]
    # The best particle's likelihood may really be 1, if it has few values or the cloud is dense.
    lead = _MIN_LEAD + _LEAD_IN_ROUNDING_ERRORS * tolerance.max()
    if sum(_has_clear_maximum(values, lead) for values in increments) < _MIN_STEPS_WITH_A_LEAD:
        return Outcome()
    log_counts = np.log([step.count for step in steps])

    def try_mistake(mistake: Mistake, implied: Floats | float) -> Outcome:
        errors = (abs(recorded - implied - power * log_counts) for power in (0, -1, 1))
        share = max(float(np.mean(error <= tolerance)) for error in errors)
        if share < 1:
            return Outcome(share, 1)
        evidence = "At every step, its gain follows exactly from the normalised weights alone."
        return Outcome(share, 1, bug(LIKELIHOOD, steps[0].t, mistake, evidence))

    return first_failed_or_closest(
        [
            try_mistake(mistakes.NORMALISED_FIRST, 0.0),
            try_mistake(mistakes.MAXIMUM_LOST, -np.array([it.max() for it in increments])),
            try_mistake(mistakes.MAXIMUM_LOST, -np.array([it.log_weights.max() for it in steps])),
        ]
    )


def _has_clear_maximum(log_weights: Floats, lead: float) -> bool:
    """Return whether the largest log-weight exceeds the next distinct value by over `lead`.

    The answer is False if there are only a few distinct finite values.
    """
    levels = np.unique(log_weights[np.isfinite(log_weights)].round(_DECIMALS))
    return len(levels) >= _MIN_LEVELS and bool(levels[-1] - levels[-2] > lead)


def check_likelihood_average(history: History) -> Outcome:
    """Test whether the log-likelihood increments use a plain mean where a weighted one is due.

    That matters at steps with no resampling. An increment and the weights imply the likelihood's
    peak, which should be similar for similar observations. The statistic is the z-score of a sign
    test that the peaks agree better once the mistake is assumed.
    """
    steps, recorded = _usable_steps(history)
    increments = [history.incremental_log_weights(step) for step in steps]
    effects = np.array([log_sum_exp(values) - np.log(len(values)) for values in increments])
    affected = np.array([not step.resampled for step in steps], bool)
    affected &= np.abs(effects) > _MIN_EFFECT
    if affected.sum() < _MIN_AFFECTED_STEPS:
        return Outcome()
    ranks = rankdata([step.y for step in steps], axis=0)
    distances = ((ranks[:, None] - ranks) ** 2).sum(axis=2) + np.diag(np.full(len(ranks), np.inf))
    neighbours = distances.argsort(axis=1)[:, :_NEIGHBOURS]

    def scatter(maxima: Floats) -> Floats:
        return np.abs(maxima - np.median(maxima[neighbours], axis=1))[affected]

    maxima = recorded + [values.max() for values in increments]
    if_correct, if_mistaken = scatter(maxima), scatter(maxima - effects * affected)
    z = np.sign(if_correct - if_mistaken).sum() / np.sqrt(affected.sum())
    if not (z > _SIGN_TEST_Z and np.median(if_mistaken) < _SCATTER_RATIO * np.median(if_correct)):
        return Outcome(z, _SIGN_TEST_Z)
    evidence = (
        "Similar observations give the likelihood a similar peak only once that is allowed for."
    )
    finding = bug(LIKELIHOOD, steps[affected.argmax()].t, mistakes.PLAIN_AVERAGE, evidence)
    return Outcome(z, _SIGN_TEST_Z, finding)
