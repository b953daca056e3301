"""Steps of a filter in which the state may move further than its model allows."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.circular import difference, unwrapped
from pfengine.core.cloud import Cloud
from pfengine.core.streams import Stream
from pfengine.filters.base import Filter, Move, Setup, selected

# Both were set by judgement.
_SMALLEST_JUMP = 2.0  # in units of the state's noise
_CLOUD_SHARE = 0.3  # of the particles' spread, which is added to that noise in case there is none


class JumpStep(Filter):
    """A filter for one step in which the state may jump, by any size and in any direction.

    Sizes are log-uniform, up to `reach` times the state's own noise. `inner` is the filter that
    made the previous cloud. With `reflect`, a component that is never negative stays so.
    """

    def __init__(self, inner: Filter, reach: float, reflect: bool) -> None:
        self._inner, self._reach, self._reflect = inner, reach, reflect

    def must_resample(self, *_: object) -> bool:  # type: ignore[override]
        return True

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        model, angles = setup.model, setup.model.angle_components
        if previous is None or ancestors is None:
            states, second_draws = (model.sample_initial(count, rng) for _ in range(2))
        else:
            parents = self._inner.draw_states(previous, ancestors, rng)
            states, second_draws = (model.sample_transition(t, parents, rng) for _ in range(2))
        noise = _robust_sd(unwrapped(states - second_draws, None, angles)) / np.sqrt(2)
        scale = np.hypot(noise, _CLOUD_SHARE * _robust_sd(unwrapped(states, None, angles)))
        sizes = _SMALLEST_JUMP * (self._reach / _SMALLEST_JUMP) ** rng.uniform(count)
        shifts = scale[:, None] * sizes * rng.normal(*states.shape)
        return _shift_and_weight(setup, t, states, shifts, self._reflect)


class InflatedNoise(Filter):
    """The bootstrap filter, with the spread of each transition multiplied by `factor`."""

    def __init__(self, factor: float) -> None:
        # The variance of a + c (a - b), for independent a and b, is (1 + c)^2 + c^2 times theirs.
        self._stretch = (np.sqrt(2 * factor**2 - 1) - 1) / 2

    def move(
        self,
        setup: Setup,
        t: int,
        previous: Cloud | None,
        ancestors: Indices | None,
        count: int,
        rng: Stream,
    ) -> Move:
        if previous is None:
            return super().move(setup, t, previous, ancestors, count, rng)
        model, parents = setup.model, selected(previous.states, ancestors)
        states, second_draws = (model.sample_transition(t, parents, rng) for _ in range(2))
        shifts = self._stretch * difference(states.T, second_draws.T, model.angle_components).T
        return _shift_and_weight(setup, t, states, shifts, reflect=True)


def _shift_and_weight(setup: Setup, t: int, states: Floats, shifts: Floats, reflect: bool) -> Move:
    """Return the states plus the shifts, weighted by the likelihood of y_t.

    Discrete components are not shifted, and whole numbers stay whole. With `reflect`, a component
    that is never negative is reflected at 0.
    """
    shifts[list(setup.model.discrete_components)] = 0
    moved = np.add(states, shifts, order="C")
    for row, old, shift in zip(moved, states, shifts, strict=True):
        if float(old[0]).is_integer() and (old == old.round()).all():
            row[:] = old + shift.round()
        if reflect and old.min() >= 0:
            np.abs(row, out=row)
    logs = setup.log_likelihood(t, moved)
    return Move(moved, np.where(np.isnan(logs), -np.inf, logs))


def _robust_sd(values: Floats) -> Floats:
    """Return a standard deviation of each row, estimated from its 16% and 84% quantiles."""
    low, high = np.nanquantile(values[:, :: max(values.shape[1] // 500, 1)], [0.16, 0.84], axis=1)
    return (high - low) / 2
