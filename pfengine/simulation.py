"""Data drawn from a model, with the true states kept."""

import numpy as np

from pfengine.data import Data
from pfengine.errors import FilterError, InputError
from pfengine.models import AnyModel, as_engine_model
from pfengine.options import SEED, STEPS
from pfengine.streams import SIMULATE_OBSERVATION, SIMULATE_STATE, Stream


def simulate(model: AnyModel, steps: int, *, seed: int = 0) -> Data:
    """Simulate x_0..x_{T-1} and their observations. A longer series extends a shorter one."""
    engine = as_engine_model(model)
    steps, seed = STEPS.check("steps", steps), SEED.check("seed", seed)
    if missing := engine.lacks("sample_observation"):
        raise InputError(f"Simulating data needs {missing}. Give it data instead.")
    truth = np.empty((steps, len(engine.state_names)))
    observations = np.empty((steps, len(engine.observation_names)))
    with np.errstate(all="ignore"):
        state = engine.sample_initial(1, Stream(seed, SIMULATE_STATE, 0))
        for t in range(steps):
            if t:
                state = engine.sample_transition(t, state, Stream(seed, SIMULATE_STATE, t))
            y = engine.sample_observation(t, state, Stream(seed, SIMULATE_OBSERVATION, t))
            truth[t], observations[t] = state[:, 0], y[:, 0]
    broken = ~np.isfinite(np.hstack([truth, observations])).all(axis=1)
    if broken.any():
        raise FilterError(
            f"Simulating {engine.name} gave NaN or infinity at t = {broken.argmax()}. "
            "Check its parameters."
        )
    return Data(observations, truth, columns=engine.observation_names, name="simulated")
