"""A target that moves in the plane at nearly constant velocity."""

import numpy as np

from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.models.base import LinearForm, ignore_float_errors
from pfengine.models.gaussian import variance_parameter
from pfengine.models.linear_model import LinearModel
from pfengine.models.maps import Map


class Tracking(LinearModel):
    """A target in the plane with randomly drifting velocity, of which only the position is seen."""

    name = "tracking"
    equations = (
        r"\text{on each axis:}",
        r"dp = v\, dt",
        r"dv = \sqrt{\text{accel\_var}}\, dW",
        r"y_t = p_t + \mathcal N(0, \text{obs\_var})",
    )
    state_names = ("east", "north", "east velocity", "north velocity")
    observation_names = ("east", "north")
    world_map = Map(0, 1, heading=(2, 3))
    default_steps = 60
    default_particles = 2000
    accel_var = variance_parameter(0.2, "variance that a velocity gains in unit time")
    obs_var = variance_parameter(64.0, "variance of the observation noise")
    dt = Parameter(1.0, "time between observations", above=0)
    position_var = variance_parameter(25.0, "variance of each first position")
    velocity_var = variance_parameter(1.0, "variance of each first velocity")

    @ignore_float_errors
    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        dt, axes = self.dt, np.eye(2)
        noise = self.accel_var * dt * np.array([[dt * dt / 3, dt / 2], [dt / 2, 1]])
        if not np.isfinite(noise).all():
            raise InputError("accel_var and dt are too large: the state noise overflows.")
        self.form = LinearForm(
            transition=np.eye(4) + dt * np.eye(4, k=2),
            state_cov=np.kron(noise, axes),
            observation=np.eye(2, 4),
            obs_cov=self.obs_var * axes,
            prior_mean=np.zeros(4),
            prior_cov=np.diag(np.repeat([self.position_var, self.velocity_var], 2)),
        )
