"""The findings of an audit, and helpers that its checks share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

import numpy as np

from pfengine.arrays import Floats
from pfengine.diagnostics.audit import mistakes
from pfengine.diagnostics.audit.history import Step
from pfengine.diagnostics.audit.mistakes import Mistake
from pfengine.diagnostics.finding import FILTER_BUG, Finding
from pfengine.diagnostics.outcome import Outcome

# The stages of a filter's loop.
START: Final = "start"
MOVE: Final = "move"
WEIGHT: Final = "weight"
RESAMPLE: Final = "resample"
ESTIMATE: Final = "estimate"
LIKELIHOOD: Final = "likelihood"
WHOLE: Final = "whole"  # where the recording does not let the stages be told apart

# Heuristic. These only choose the step that a finding names.
_CLIP_Z = 3  # so that one step cannot decide the change point
_SPIKE_Z = 4  # one or two scores above this are a fault of those steps alone, ...
_LASTING_SHIFT = 25  # ... unless the squared z-score of a lasting shift reaches this
_LATE_ONSET_GAIN = 12  # by how much a later change point must beat the start, in squared z-score


@dataclass(frozen=True)
class FilterBug(Finding):
    """A stage of a recorded filter that does not do what it should.

    Attributes
    ----------
    stage : str
        Such as "weight" or "resample".
    mistake : str
        The likeliest mistake, in a few words.
    mistake_code : str
        A stable identifier of that mistake, such as "not-reset".
    """

    stage: str = field(kw_only=True)
    mistake: str = field(kw_only=True)
    mistake_code: str = field(kw_only=True)


def bug(stage: str, first_step: int, mistake: Mistake, evidence: str) -> FilterBug:
    """Return the finding that a recorded filter makes this mistake from `first_step` on.

    `stage` names the part of the filter's loop, such as "move", "weight" or "resample". `evidence`
    is text for the user.
    """
    where = "In the step as a whole" if stage == WHOLE else f"In the {stage} stage"
    return FilterBug(
        FILTER_BUG,
        int(first_step),
        f"{where}: {mistake.description}. {evidence}",
        mistake.advice,
        stage=stage,
        mistake=mistake.description,
        mistake_code=mistake.code,
    )


def weight_bug(step: Step, mistake: Mistake, evidence: str) -> FilterBug:
    """Return the filter-bug finding that `mistake` makes the weights wrong from this step on.

    `evidence` is text for the user. If the mistake is that weights are not carried over, and the
    step's particles were reordered, a resampler that only shuffles is reported instead.
    """
    if mistake is mistakes.NOT_CARRIED and step.is_reordered:
        evidence = "Each particle has exactly one child, whatever its weight."
        return bug(RESAMPLE, step.t, mistakes.ONLY_SHUFFLED, evidence)
    return bug(WEIGHT, step.t, mistake, evidence)


def first_failed_or_closest(outcomes: Iterable[Outcome]) -> Outcome:
    """Return the first failed check outcome, or else the one with the largest statistic/threshold.

    If no outcome has a statistic, return an empty Outcome.
    """
    measured = []
    for outcome in outcomes:
        if outcome.failed:
            return outcome
        if not np.isnan(outcome.statistic):
            measured.append(outcome)
    return max(measured, key=lambda it: it.statistic / it.threshold, default=Outcome())


def minus_log10(p_value: float) -> float:
    """Return -log10 of a p-value, which is a statistic that grows with the evidence."""
    return float(-np.log10(max(p_value, 1e-300)))


def change_point(z_scores: Floats) -> int:
    """Return the index at which a series of z-scores shifts upward, to date a bug's onset.

    The result is 0 unless a later start fits clearly better. If there are only one or two spikes
    and no lasting shift, it is the index of the first spike.
    """
    sums_to_end = np.cumsum(z_scores.clip(-_CLIP_Z, _CLIP_Z)[::-1])[::-1]
    shifts = sums_to_end.clip(0) ** 2 / np.arange(len(z_scores), 0, -1)
    spikes = z_scores > _SPIKE_Z
    if spikes.sum() in (1, 2) and shifts.max() < _LASTING_SHIFT:
        return int(spikes.argmax())
    return 0 if shifts[0] > shifts.max() - _LATE_ONSET_GAIN else int(shifts.argmax())
