"""Checking the recorded log-likelihood against what the model gives for the recorded particles."""

from dataclasses import dataclass

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.bugs import LIKELIHOOD, bug
from pfengine.diagnostics.audit.history import History, log_likelihood, log_sum_exp
from pfengine.diagnostics.audit.rounding import Rounding
from pfengine.diagnostics.audit.weights import WeightComparison
from pfengine.diagnostics.audit.whole_step import StepComparison
from pfengine.diagnostics.outcome import Outcome
from pfengine.models.base import EngineModel

_ESTIMATED_Z = 4  # nominal: standard errors allowed for an increment that we estimate

# Heuristic.
MIN_INCREMENTS = 3
_EXACT_TOLERANCE = 0.01  # nats, for an increment that is computed from the recorded particles, ...
_WEIGHT_TOLERANCES = 3  # ... plus this many times the tolerance of the step's weights
_ESTIMATED_TOLERANCE = 0.05  # nats, besides the standard errors
_ROUNDING_ERRORS = 4  # of the running total
_WRONG_EXACT_STEPS, _WRONG_SHARE = 2, 0.3  # the check fails at either
_BETTER_THAN_A_CONSTANT = 100  # how many times better a lost maximum must fit than a constant
_LOST_MAXIMUM_TOLERANCE = 0.1  # of the mean error, in counting the steps that it affects


@dataclass(frozen=True)
class ExpectedIncrement:
    """The value that log p(y_t | earlier observations) should have in the recording."""

    t: int
    value: float
    tolerance: float
    exact: bool  # computed from the recorded particles, and not estimated from draws of our own

    @classmethod
    def from_weights(cls, comparison: WeightComparison) -> "ExpectedIncrement":
        tolerance = _EXACT_TOLERANCE + _WEIGHT_TOLERANCES * comparison.tolerance
        return cls(comparison.step.t, comparison.log_increment, tolerance, exact=True)

    @classmethod
    def from_bootstrap_step(cls, comparison: StepComparison) -> "ExpectedIncrement":
        tolerance = _ESTIMATED_TOLERANCE + _ESTIMATED_Z * comparison.increment_error
        return cls(comparison.step.t, comparison.log_increment, tolerance, exact=False)


def increment_rounding(history: History) -> Floats:
    """Return, for each step, how far rounding may have changed the log-likelihood's increment."""
    totals = history.recording.log_likelihood
    return _ROUNDING_ERRORS * Rounding.of(totals).at(totals)


def check_log_likelihood(
    history: History, model: EngineModel, expected: list[ExpectedIncrement]
) -> Outcome:
    """Test whether the recorded log-likelihood grows at each step by what the model gives.

    `expected` holds those increments, with tolerances. The statistic is the number of wrong
    increments, divided by the number at which the check fails. An error that is the same constant
    for every observed value passes with a remark, unless a known mistake such as a lost 1/N gives
    it.
    """
    totals, times = history.recording.log_likelihood, np.array([it.t for it in expected])
    steps = [history.steps[t] for t in times]
    values = np.array([it.value for it in expected])
    exact = np.array([it.exact for it in expected])
    tolerance = np.array([it.tolerance for it in expected]) + increment_rounding(history)[times]
    recorded = np.diff(totals, prepend=0)[times]

    def severity(errors: Floats, tolerance: Floats = tolerance) -> float:
        wrong = ~(np.abs(errors) <= tolerance)
        return max(np.sum(wrong & exact) / _WRONG_EXACT_STEPS, np.mean(wrong) / _WRONG_SHARE)

    def agrees(errors: Floats) -> bool:
        return severity(errors) < 1

    errors = recorded - values
    observed_counts = np.array([np.isfinite(step.y).sum() for step in steps])
    constant = np.median(errors / observed_counts)
    errors_less_constant = errors - constant * observed_counts
    likelihoods = [log_likelihood(model, step.t, step.states, step.y) for step in steps]
    errors_plus_maximum = errors + [logs.max() for logs in likelihoods]
    # In a dense cloud the maximum varies so little that its loss could pass for a constant.
    lost_maximum_fits_best = np.abs(errors_less_constant).mean() > (
        1e-6 + _BETTER_THAN_A_CONSTANT * np.abs(errors_plus_maximum).mean()
    )
    if agrees(errors) and not lost_maximum_fits_best:
        return Outcome(severity(errors), 1)

    log_counts = np.log([step.count for step in steps])
    errors_given = {
        mistakes.SUMMED: errors - log_counts,
        mistakes.DIVIDED_TWICE: errors + log_counts,
        mistakes.PLAIN_AVERAGE: recorded - [log_sum_exp(logs) for logs in likelihoods] + log_counts,
        mistakes.NORMALISED_FIRST: recorded - np.median(recorded),
        mistakes.NOT_ADDED_UP: totals[times] - values,
    }
    mistake = next((mistake for mistake, left in errors_given.items() if agrees(left)), None)
    if not (mistake or lost_maximum_fits_best) and agrees(errors_less_constant):
        remark = (
            f"The recorded log-likelihood differs from the model's by {constant:+.3g} for each "
            "observed value. A constant does not harm the filter, but matters between models."
        )
        return Outcome(severity(errors_less_constant), 1, remark=remark)
    if lost_maximum_fits_best or (not mistake and agrees(errors_plus_maximum)):
        mistake = mistakes.MAXIMUM_LOST
        tolerance = np.minimum(tolerance, _LOST_MAXIMUM_TOLERANCE * np.abs(errors).mean())
    wrong = ~(np.abs(errors) <= tolerance)
    evidence = (
        f"At {wrong.sum()} of {len(expected)} steps the log-likelihood does not grow by what the "
        f"particles give; over these steps it is off by {np.nansum(errors):+.1f}."
    )
    finding = bug(LIKELIHOOD, times[wrong.argmax()], mistake or mistakes.OTHER_INCREMENT, evidence)
    return Outcome(severity(errors, tolerance), 1, finding)
