"""State components that never change, such as a parameter that is carried in the state."""

import numpy as np

from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.errors import FilterError
from pfengine.models.base import EngineModel, ignore_float_errors

_TRIALS = 1000  # trial particles: enough to catch a regime that seldom switches


@ignore_float_errors
def constant_components(model: EngineModel, steps: int) -> tuple[int, ...]:
    """Return the indices of static state components: random at t = 0, and constant afterwards.

    Trial particles are propagated until every component has changed, which is usually one step, or
    to the end of a series of length `steps`.
    """
    if steps < 2:
        return ()
    first = states = model.sample_initial(_TRIALS, Stream(0, DIAGNOSE, 0))
    still = np.ptp(first, axis=1) > 0
    for t in range(1, steps):
        if not still.any():
            break
        try:
            states = model.sample_transition(t, states, Stream(0, DIAGNOSE, t))
        except FilterError:  # unconstrained by data, particles may leave the model's domain
            return tuple(np.flatnonzero(still).tolist()) if t > 1 else ()
        still &= ((states == first) | np.isnan(states)).all(axis=1)
    return tuple(np.flatnonzero(still).tolist())


def constant_names(model: EngineModel, constants: tuple[int, ...]) -> str:
    """Return a phrase such as "the constants a and b", naming static components in a message."""
    names = " and ".join(model.state_names[k] for k in constants[:3])
    return f"the constant{'s' if len(constants) > 1 else ''} {names}"
