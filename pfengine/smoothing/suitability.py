"""Which smoother suits a run."""

from collections.abc import Iterable

from pfengine.models.constants import constant_names
from pfengine.running import Run
from pfengine.smoothing.backward import BackwardMCMC, BackwardSampling
from pfengine.smoothing.base import Smoother
from pfengine.smoothing.conditional import Conditional
from pfengine.smoothing.tracing import FixedLag, TracedPaths
from pfengine.smoothing.two_filter import TwoFilter


def why_not(smoother: Smoother, run: Run) -> str | None:
    if reason := smoother.why_not(run.model, run.filter):
        return reason
    if (constants := run.setup.constants) and (reason := smoother.fails_on(constants, run)):
        names = constant_names(run.model, constants)
        return f"The {smoother.name} smoother cannot follow {names}: {reason}."
    return None


def first_allowed(run: Run, parameters: Iterable[str]) -> Smoother:
    """Among those that take the given parameters. If none is allowed, one that will say why."""
    # With a fixed lag, the estimate of a constant would differ from step to step.
    traced = (TracedPaths, FixedLag) if run.setup.constants else (FixedLag,)
    kinds = BackwardSampling, *traced, BackwardMCMC, TwoFilter, Conditional
    takers = [kind() for kind in kinds if set(parameters) <= kind.parameters.keys()]
    allowed = [smoother for smoother in takers if not why_not(smoother, run)]
    return (allowed or takers or [BackwardSampling()])[0]
