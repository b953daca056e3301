"""A robot that has to find out where it is. Copy this file to start a model with inputs."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pfengine.core.circular import wrap
from pfengine.core.parameters import Parameter
from pfengine.models.interface import Model
from pfengine.models.maps import Landmark, Map

HALF_WIDTH = 5.0  # metres from the centre of the square yard to its edge; there is no wall
# Landmarks of one kind look alike. Only the beacon breaks the yard's four-fold symmetry.
LANDMARKS = {
    "pillar": np.array([[3.0, 3.0], [-3.0, 3.0], [-3.0, -3.0], [3.0, -3.0]]),
    "beacon": np.array([[0.0, 4.5]]),
}


def log_normal(error: Any, sd: Any) -> Any:
    return -0.5 * (error / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


class Robot(Model):
    """A robot that starts anywhere in a yard of look-alike landmarks, and drives by odometry."""

    name = "robot"
    equations = (
        r"(v, \omega) = u_t,\ \phi = \theta_{t-1} + \omega\, dt / 2",
        r"p_t = p_{t-1} + v\, dt\, (\cos\phi, \sin\phi) + \sqrt{dt}\, \text{noise}",
        r"\theta_t = \theta_{t-1} + \omega\, dt + \sqrt{dt}\, \text{noise}",
        r"y_t = \text{range and bearing of landmarks} + \text{noise}",
    )
    state_names = ("x", "y", "heading")
    observation_names = ("pillar range", "pillar bearing", "beacon range", "beacon bearing")
    input_names = ("speed", "turn")
    angle_components = (2,)
    angle_observations = (1, 3)
    measures: dict[int, int] = {}  # noqa: RUF012
    landmarks = LANDMARKS
    world_map = Map(
        "x",
        "y",
        heading="heading",
        landmarks=[
            Landmark(places, range=f"{kind} range", bearing=f"{kind} bearing", name=kind)
            for kind, places in LANDMARKS.items()
        ],
        scenery=[HALF_WIDTH * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]])],
        trail=60,
    )
    default_steps = 120
    default_particles = 5000
    position_sd = Parameter(0.08, "noise of each coordinate over a second, in metres", above=0)
    heading_sd = Parameter(0.05, "noise of the heading over a second", above=0, at_most=0.5)
    range_sd = Parameter(0.3, "noise of a range, in metres", above=0)
    bearing_sd = Parameter(0.2, "noise of a bearing, in radians", above=0, at_most=0.5)
    reach = Parameter(4.0, "how far off a simulated robot sees a pillar, in metres", above=0)
    beacon_at = Parameter(30, "when a simulation lights the beacon", at_least=0, at_most=10**9)
    kidnap_at = Parameter(0, "when it is carried elsewhere; 0 for never", at_least=0, at_most=10**9)
    kidnap_rate = Parameter(0.0, "kidnappings a second at other times", at_least=0)

    def sample_initial(self, n: int, rng: Generator) -> Any:
        x, y = rng.uniform(-HALF_WIDTH, HALF_WIDTH, n), rng.uniform(-HALF_WIDTH, HALF_WIDTH, n)
        return np.column_stack([x, y, rng.uniform(-np.pi, np.pi, n)])

    def log_initial(self, x: Any) -> Any:
        inside = (np.abs(x[:, 0]) <= HALF_WIDTH) & (np.abs(x[:, 1]) <= HALF_WIDTH)
        return np.where(inside, -np.log((2 * HALF_WIDTH) ** 2 * 2 * np.pi), -np.inf)

    def sample_transition(self, t: int, x: Any, rng: Generator, u: Any, dt: float) -> Any:
        moved = rng.normal(self._driven(x, u, dt), self._noise(dt))
        moved[:, 2] = wrap(moved[:, 2])
        if self.kidnap_at or self.kidnap_rate:
            taken = rng.random(len(x)) < self._kidnap_chance(t, dt)
            moved = np.where(taken[:, None], self.sample_initial(len(x), rng), moved)
        return moved

    def log_transition(self, t: int, previous: Any, x: Any, u: Any, dt: float) -> Any:
        errors = x - self._driven(previous, u, dt)
        errors[:, 2] = wrap(errors[:, 2])
        logs = log_normal(errors, self._noise(dt)).sum(axis=1)
        if self.kidnap_at or self.kidnap_rate:
            chance = self._kidnap_chance(t, dt)
            with np.errstate(divide="ignore"):
                logs = np.logaddexp(np.log1p(-chance) + logs, np.log(chance) + self.log_initial(x))
        return logs

    def log_likelihood(self, t: int, x: Any, y: Any) -> Any:
        """Return log g(y_t | x_t). A landmark out of view has NaN for its range and bearing."""
        logs = np.zeros(len(x))
        for k, places in enumerate(LANDMARKS.values()):
            distance, bearing = self._nearest(x, places)
            by_range = log_normal(y[2 * k] - distance, self.range_sd)
            by_bearing = log_normal(wrap(y[2 * k + 1] - bearing), self.bearing_sd)
            logs += np.where(np.isnan(y[2 * k]), 0.0, by_range)
            logs += np.where(np.isnan(y[2 * k + 1]), 0.0, by_bearing)
        return logs

    def sample_observation(self, t: int, x: Any, rng: Generator) -> Any:
        readings = []
        for places in LANDMARKS.values():
            distance, bearing = self._nearest(x, places)
            readings.append(rng.normal(distance, self.range_sd))
            readings.append(wrap(rng.normal(bearing, self.bearing_sd)))
        return np.column_stack(readings)

    def sample_missing(self, t: int, x: Any, y: Any, rng: Generator) -> Any:
        """Return which simulated readings are missing: far pillars, and the beacon while unlit."""
        far, dark = y[:, 0] > self.reach, np.full(len(x), t < self.beacon_at)
        return np.column_stack([far, far, dark, dark])

    def sample_inputs(self, t: int, rng: Generator) -> Any:
        """Return a simulated speed and turn rate: a left-hand circle of varying radius."""
        return [0.3, 0.2 + 0.12 * np.sin(t / 7) + rng.normal(0, 0.02)]

    def _driven(self, x: Any, u: Any, dt: float) -> Any:
        forward, turn = u[0] * dt, u[1] * dt
        midway = x[:, 2] + turn / 2
        east, north = x[:, 0] + forward * np.cos(midway), x[:, 1] + forward * np.sin(midway)
        return np.column_stack([east, north, x[:, 2] + turn])

    def _noise(self, dt: float) -> Any:
        return np.sqrt(dt) * np.array([self.position_sd, self.position_sd, self.heading_sd])

    def _kidnap_chance(self, t: int, dt: float) -> Any:
        return np.where(t == self.kidnap_at, 1.0, -np.expm1(-self.kidnap_rate * dt))

    def _nearest(self, x: Any, places: Any) -> tuple[Any, Any]:
        """Return the range and bearing from each particle to the nearest of `places`.

        `x` has a row (x, y, heading) for each particle, and `places` a row (x, y) for each
        landmark. The bearing is relative to the heading, and is not wrapped.
        """
        east, north = places[0, 0] - x[:, 0], places[0, 1] - x[:, 1]
        for place in places[1:]:
            to_east, to_north = place[0] - x[:, 0], place[1] - x[:, 1]
            nearer = to_east**2 + to_north**2 < east**2 + north**2
            east, north = np.where(nearer, to_east, east), np.where(nearer, to_north, north)
        return np.sqrt(east**2 + north**2), np.arctan2(north, east) - x[:, 2]
