"""Choosing a smoother that can be used with a given model and filter."""

from collections.abc import Iterable

from pfengine.models.constants import constant_names
from pfengine.running import Run
from pfengine.smoothing.backward import BackwardMCMC, BackwardSampling
from pfengine.smoothing.base import Smoother
from pfengine.smoothing.conditional import Conditional
from pfengine.smoothing.tracing import FixedLag, TracedPaths
from pfengine.smoothing.two_filter import TwoFilter


def why_not(smoother: Smoother, run: Run) -> str | None:
    """Return why the smoother cannot be used with the run's model and filter, or None if it can."""
    if reason := smoother.why_not(run.model, run.filter):
        return reason
    constants = run.setup.constants
    if constants and (reason := smoother.why_not_with_constants(constants, run)):
        names = constant_names(run.model, constants)
        return f"The {smoother.name} smoother cannot follow {names}: {reason}."
    return None


def first_allowed(run: Run, parameters: Iterable[str]) -> Smoother:
    """Return the default smoother for a run: the first that works with its model and filter.

    Only smoothers that have all the parameters named in `parameters` are tried, FFBS first. If none
    works, an unusable one is returned, so that the caller can report why.
    """
    # With a fixed lag, the estimate of a constant would differ from step to step.
    traced = (TracedPaths, FixedLag) if run.setup.constants else (FixedLag,)
    kinds = BackwardSampling, *traced, BackwardMCMC, TwoFilter, Conditional
    candidates = [kind() for kind in kinds if set(parameters) <= kind.parameters.keys()]
    allowed = [smoother for smoother in candidates if not why_not(smoother, run)]
    return (allowed or candidates or [BackwardSampling()])[0]
