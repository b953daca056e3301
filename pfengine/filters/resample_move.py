"""Resample-move (Gilks and Berzuini 2001): MCMC pulls apart the copies that resampling makes."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.cloud import Cloud
from pfengine.core.parameters import Parameter
from pfengine.core.streams import REJUVENATE, Stream
from pfengine.errors import FilterError
from pfengine.filters import overflow
from pfengine.filters.base import Filter, Move, Setup, selected
from pfengine.models.base import ignore_float_errors


class ResampleMove(Filter):
    """After each resampling, rejuvenates the latest states with Metropolis-Hastings moves."""

    name = "resample-move"
    lag = Parameter(3, "how many of the latest states are moved (L)", at_least=1, at_most=50)
    sweeps = Parameter(1, "passes over them after each resampling", at_least=1, at_most=100)

    @property
    def delay(self) -> int:
        return self.lag

    @property
    def cost(self) -> int:
        return 1 + self.lag * self.sweeps

    @ignore_float_errors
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
        earlier = () if previous.trail is None else previous.trail
        path = {
            s: selected(states, ancestors)
            for s, states in enumerate([*earlier, previous.states], t - 1 - len(earlier))
        }
        window = range(max(t - self.lag, 0), t)
        if ancestors is not None:
            self._rejuvenate(setup, path, window, Stream(setup.seed, REJUVENATE, t))
        states = setup.model.sample_transition(t, path[t - 1], rng)
        trail = np.array([path[s] for s in window])
        return Move(states, setup.log_likelihood(t, states), trail)

    def _rejuvenate(
        self, setup: Setup, path: dict[int, Floats], window: range, rng: Stream
    ) -> None:
        """Apply Metropolis-Hastings sweeps, in place, to the states of `path` within `window`.

        `path` maps each time to the particles' states, and `window` is a range of times. Each move
        redraws the state at one time from the transition. If the model has no transition density, a
        move redraws all the states from that time to the end of the window.
        """
        logs = {s: setup.log_likelihood(s, path[s]) for s in window}
        one_at_a_time = setup.model.can("log_transition")
        for _ in range(self.sweeps):
            for s in window:
                _metropolis(
                    setup, path, logs, range(s, s + 1 if one_at_a_time else window.stop), rng
                )


def _metropolis(
    setup: Setup, path: dict[int, Floats], logs: dict[int, Floats], times: range, rng: Stream
) -> None:
    """Apply one Metropolis-Hastings move to every particle's states at `times`.

    The proposal is the transition, which therefore cancels from the ratio. `path` and `logs` hold
    the states and their log-likelihoods by time, and are updated in place.
    """
    model, count, after = setup.model, len(logs[times[0]]), times.stop
    states, proposals, log_ratio = path.get(times[0] - 1), {}, np.zeros(count)
    for s in times:
        if states is None:
            states = model.sample_initial(count, rng)
        else:
            states = model.sample_transition(s, states, rng)
        proposals[s] = (
            states,
            _checked_log_density(setup, "log_likelihood", s, setup.log_likelihood(s, states)),
        )
        log_ratio += proposals[s][1] - logs[s]
    if after in path:
        for sign, last in ((1, proposals[after - 1][0]), (-1, path[after - 1])):
            log_transition_density = model.log_transition(after, last, path[after])
            log_ratio += sign * _checked_log_density(
                setup, "log_transition", after, log_transition_density
            )
        # A transition density may leave out the constants, which must still agree along a path.
        for k in setup.constants:
            log_ratio[proposals[after - 1][0][k] != path[after - 1][k]] = -np.inf
    if setup.drop_overflow:
        log_ratio[overflow.overflowed(*(proposed for proposed, _ in proposals.values()))] = -np.inf
    accepted = np.log(rng.uniform(count)) < log_ratio
    for s, (proposed, proposed_logs) in proposals.items():
        path[s] = np.where(accepted, proposed, path[s])
        logs[s] = np.where(accepted, proposed_logs, logs[s])


def _checked_log_density(setup: Setup, method: str, t: int, logs: Floats) -> Floats:
    """Return the log-densities `logs`, or raise FilterError if any is NaN or +inf.

    `method` names the model's method that gave them at step t, for the message. Metropolis-Hastings
    would silently reject a NaN. With `setup.drop_overflow`, NaN becomes -inf instead.
    """
    if setup.drop_overflow:
        logs = np.where(np.isnan(logs), -np.inf, logs)
    if not logs.max() < np.inf:
        share = f"{np.count_nonzero(~(logs < np.inf))} of {len(logs)} particles"
        advice = f" {overflow.ADVICE}" if 0 < np.isnan(logs).mean() < 1 else ""
        raise FilterError(f"{method} returned NaN or +inf for {share} at t = {t}.{advice}")
    return logs
