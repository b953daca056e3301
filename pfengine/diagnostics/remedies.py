"""Trying advice before it is given: the filter is run again with one setting changed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfengine.core.seeds import replicate_seed
from pfengine.data.series import take_rows
from pfengine.diagnostics import symptoms, thresholds
from pfengine.diagnostics.comparison import standardised_errors
from pfengine.diagnostics.finding import (
    DEGENERACY,
    IMPOVERISHMENT,
    LOST_TRACK,
    PATH_COLLAPSE,
    TOO_FEW,
    WRONG_MODEL,
    Finding,
    Remedy,
)
from pfengine.diagnostics.reference_run import BUDGET
from pfengine.errors import FilterError, InputError
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run

Settings = dict[str, Any]
_GROWTHS = 10, 100  # the multiples of the run's particles that are tried
_LARGEST_ERROR = 3  # posterior standard deviations that one step may count for


def with_remedies(result: Result, findings: list[Finding], progress: Progress) -> list[Finding]:
    """Return the findings, each with the result of rerunning the filter with settings to cure it.

    A finding's `remedy` is the first change that helps, else the last one tried, or None if none
    could be tried. Nothing is tried if the first finding is a wrong model.
    """
    if findings and findings[0].cause == WRONG_MODEL:
        return list(findings)  # no setting fixes that, and the rest may follow from it
    tried, share = [], 1 / max(len(findings), 1)
    for number, finding in enumerate(findings):
        remedy, trials = None, list(_candidate_remedies(result, finding))
        for k, (settings, judge) in enumerate(trials):
            part = part_of(progress, share * (number + k / len(trials)), share / len(trials))
            # The model may lack what the filter needs, or the filter may fail on the way.
            with suppress(InputError, FilterError), np.errstate(all="ignore"):
                words, helps = judge(_Trial(result, settings, part))
                changes = " and ".join(f"{key} = {value}" for key, value in settings.items())
                verdict = "" if helps else " That is no cure."
                remedy = Remedy(settings, f"Tried with {changes}: {words}.{verdict}", bool(helps))
            if remedy and remedy.helps:
                break
        tried.append(replace(finding, remedy=remedy))
    return tried


@dataclass(frozen=True)
class _Trial:
    """A finished run, and the changed settings with which to repeat it as a possible remedy."""

    before: Result
    settings: Settings
    progress: Progress

    def run(self, number: int = 0) -> Result:
        """Return the run with the changed settings.

        Number 0 has the original seed, so it is what the user will get. Other numbers have other
        seeds.
        """
        before, options = self.before, self.before.options | self.settings
        options["quantiles"] = ()
        options["genealogy"] = "resampler" in self.settings
        if np.ptp(before.n_particles) == 0:
            options["adapt"] = None
        if number:
            options["seed"] = replicate_seed(options["seed"], number)
        run = Run(before.model, take_rows(before.data, slice(len(before))), **options)
        return run.finish(part_of(self.progress, number / 2, 0.5), warn=False)


Judge = Callable[[_Trial], tuple[str, Any]]  # the effect in words, and whether it is a cure


def _candidate_remedies(result: Result, finding: Finding) -> Iterator[tuple[Settings, Judge]]:
    """Yield each change of settings that may cure a finding, with the function that judges it."""
    options, count = result.options, result.options["particles"]
    name = options["filter"].name
    guided = [{"filter": "guided"}] if name == "bootstrap" else []
    more = [{"particles": k * count} for k in _GROWTHS if k * count * result.mean.size <= BUDGET]
    changes: list[Settings] = []
    judge: Judge = _judge_likelihood
    if finding.cause == DEGENERACY and symptoms.check_unresampled_weights(result).failed:
        change: Settings = {"filter": "bootstrap"} if name == "sis" else {}
        change |= {"ess_threshold": 0.5} if options["ess_threshold"] < 0.5 else {}
        changes, judge = [change] if change else more, _judge_median_ess
    elif finding.cause == DEGENERACY:
        changes = [*guided, *more]
        throughout = symptoms.check_collapsing_weights(result).failed
        judge = _judge_median_ess if throughout else _judge_first_ess
    elif finding.cause == IMPOVERISHMENT:
        changes = [*([{"filter": "regularised"}] if name == "bootstrap" else []), *more[:1]]
    elif finding.cause == LOST_TRACK:
        changes, judge = [*guided, *more[:1]], _judge_recovery
    elif finding.cause == TOO_FEW:
        changes, judge = more, _judge_monte_carlo_error
    elif finding.cause == PATH_COLLAPSE:
        gentler = {"resampler": "systematic", "ess_threshold": min(options["ess_threshold"], 0.5)}
        if any(options[key] != value for key, value in gentler.items()):
            changes, judge = [gentler], _judge_path_depth
    yield from ((change, judge) for change in changes)


def _judge_ess(what: str, before: float, after: float) -> tuple[str, bool]:
    """Return a phrase on an ESS going from `before` to `after`, and whether it rose enough.

    `what` is the phrase's subject, which says which ESS is meant.
    """
    needed = max(thresholds.CURED_ESS_RATIO * before, thresholds.CURED_ESS)
    return f"{what} goes from {before:.1f} to {after:.1f}", after > needed


def _judge_median_ess(trial: _Trial) -> tuple[str, bool]:
    """Rerun with the trial's settings, and judge the change of the median ESS.

    Return a phrase on that change, and whether the ESS rose enough to count as a cure.
    """
    return _judge_ess("the median ESS", np.median(trial.before.ess), np.median(trial.run().ess))


def _judge_first_ess(trial: _Trial) -> tuple[str, bool]:
    """Rerun with the trial's settings, and judge the ESS at the first observation.

    Return a phrase on its change, and whether it rose enough to count as a cure.
    """
    t = symptoms.first_observed_step(trial.before)
    return _judge_ess(f"the ESS at t = {t}", trial.before.ess[t], trial.run().ess[t])


def _judge_likelihood(trial: _Trial, least_gain: float = 0.0) -> tuple[str, bool]:
    """Rerun with the trial's settings, and judge the change of the log-likelihood.

    Return a phrase on that change, and whether the gain exceeds both `least_gain` and a fixed
    minimum.
    """
    before, after = trial.before.log_likelihood, trial.run().log_likelihood
    words = f"the log-likelihood goes from {before:.1f} to {after:.1f}"
    return words, after > before + max(least_gain, thresholds.CURED_LIKELIHOOD)


def _judge_recovery(trial: _Trial) -> tuple[str, bool]:
    """Rerun with the trial's settings, and judge whether that cures a loss of the state.

    Return a phrase on the change of the log-likelihood, and whether the rerun wins back over half
    of what the unusually unlikely steps cost the original run.
    """
    logs = symptoms.increments(trial.before)
    ordinary = np.nanquantile(logs, thresholds.USUAL_QUANTILE) - thresholds.ORDINARY_DROP
    return _judge_likelihood(trial, np.nansum((ordinary - logs).clip(0)) / 2)


def _judge_monte_carlo_error(trial: _Trial) -> tuple[str, bool]:
    """Rerun twice with the trial's settings, and judge the Monte Carlo error of the filtered mean.

    Return a phrase on its change, and whether it is both small and less than the original run's.
    The new error is estimated from the difference between the two reruns.
    """
    first, second = trial.run(), trial.run(1)
    before, after = (
        np.sqrt(np.mean(standardised_errors(run, second).clip(max=_LARGEST_ERROR) ** 2) / runs)
        for run, runs in ((trial.before, 1), (first, 2))
    )
    words = f"from {before:.2g} to {after:.2g} posterior standard deviations"
    return f"the Monte Carlo error of the mean goes {words}", after < min(
        thresholds.CURED_ERROR, before
    )


def _judge_path_depth(trial: _Trial) -> tuple[str, bool]:
    """Rerun with the trial's settings, and judge the time back to the particles' common ancestor.

    Return a phrase on its change, and whether it grew enough to count as a cure for path
    degeneracy.
    """
    before, after = (symptoms.typical_depth(run) for run in (trial.before, trial.run()))
    words = f"merge {after:.0f} steps back, not {before:.0f}" if after < np.inf else "do not merge"
    return f"the paths typically {words}", after > thresholds.CURED_DEPTH_RATIO * before
