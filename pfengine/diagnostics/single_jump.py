"""Testing whether one jump of the state accounts for data that a perturbed model fits better.

A jump that the sensor shows only slowly raises a late alarm, or none. A model with more noise then
beats the model itself, although nothing is wrong at any other time. So the two accounts are
compared by a Bayes factor: one likelihood is averaged over the jump's time and size, and the other
over the perturbations.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pfengine.core.cloud import Cloud
from pfengine.diagnostics import thresholds
from pfengine.diagnostics.finding import LOST_TRACK, Finding
from pfengine.diagnostics.jumping import JumpStep
from pfengine.diagnostics.outcome import Outcome
from pfengine.diagnostics.perturbed import MOST_STEPS
from pfengine.diagnostics.reference_run import REACH, ReferenceRun
from pfengine.diagnostics.surprises import JUMP_ADVICE
from pfengine.errors import FilterError
from pfengine.filters import make_filter
from pfengine.filters.base import Setup
from pfengine.progress import Progress

# These bound the cost.
_TIMES = 16  # evenly spaced steps at which a jump is tried
_PARTICLES = 1000
_JUMP_PARTICLES = 16_000  # at the jump and just after it, while the data sort out its direction
_SORTING_STEPS = 5


def check_single_jump(
    reference: ReferenceRun, perturbed_log_ratio: float, progress: Progress
) -> Outcome:
    """Check whether one jump of the state explains the data better than a changed parameter.

    The statistic is the log-likelihood ratio of the model with one jump, averaged over its times,
    to the unchanged model's run `reference`. The check fails if that exceeds `perturbed_log_ratio`,
    the same ratio for models with a changed parameter or noise level.
    """
    steps = min(len(reference.mean), MOST_STEPS)
    # A jump may take a particle to where the model has no numbers.
    setup = replace(reference.setup, drop_overflow=True)
    times = np.unique(np.linspace(0, steps, _TIMES + 2)[1:-1].astype(int))
    logs = dict.fromkeys(times.tolist(), -np.inf)
    bootstrap, cloud = make_filter("bootstrap"), None
    with suppress(FilterError):
        for t in range(times[-1] + 1):
            progress(t / steps)
            if t in logs:
                logs[t] = _log_likelihood_with_jump(setup, cloud, steps)
            cloud = bootstrap.step(setup, cloud, _PARTICLES)
    average = logsumexp(list(logs.values())) - np.log(len(logs))
    log_ratio = float(average - np.nansum(reference.increments[:steps]))
    t = max(logs, key=logs.__getitem__)
    if not log_ratio > perturbed_log_ratio:
        remark = ""
        if log_ratio > perturbed_log_ratio - thresholds.CLOSE_CONTEST:
            remark = (
                f"One jump of the state, at about t = {t}, accounts for the data nearly as well as "
                "a wrong model does. These data cannot tell the two apart."
            )
        return Outcome(log_ratio, perturbed_log_ratio, remark=remark)
    evidence = (
        f"One jump of the state, at about t = {t}, accounts for the data better than a change of a "
        f"parameter or of the noise does (log Bayes factor {log_ratio - perturbed_log_ratio:.1f}). "
        "Either fits the data better than the model as it is."
    )
    return Outcome(log_ratio, perturbed_log_ratio, Finding(LOST_TRACK, t, evidence, JUMP_ADVICE))


def _log_likelihood_with_jump(setup: Setup, previous: Cloud | None, steps: int) -> float:
    """Return the log-likelihood of the first `steps` observations, given one jump of the state.

    The jump, of random size and direction, comes in the step after the cloud `previous`, from which
    a bootstrap filter continues. Return -inf if the filter fails.
    """
    bootstrap = make_filter("bootstrap")
    try:
        cloud = JumpStep(bootstrap, REACH, reflect=True).step(setup, previous, _JUMP_PARTICLES)
        sorted_out = cloud.t + _SORTING_STEPS
        while cloud.t < steps - 1:
            count = _JUMP_PARTICLES if cloud.t < sorted_out else _PARTICLES
            cloud = bootstrap.step(setup, cloud, count)
    except FilterError:
        return -np.inf
    return cloud.log_likelihood
