"""A hidden Markov model with finitely many states."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.parameters import Parameter
from pfengine.core.streams import Stream
from pfengine.kernels.blocks import spread
from pfengine.kernels.gaussian import weigh_direct
from pfengine.kernels.jit import kernel
from pfengine.kernels.random import Key, key_words, uniform_at
from pfengine.models.base import ignore_float_errors
from pfengine.models.block_kernels import BlockKernels
from pfengine.models.gaussian import DirectObservation, variance_parameter


@kernel
def _draw(start: int, stop: int, rows: Floats, cumulative: Floats, key: Key, out: Floats) -> None:
    words, last = key_words(key, 0), cumulative.shape[1] - 1
    for i in range(start, stop):
        row, state = int(rows[0, i]), 0
        point = uniform_at(words, i) * cumulative[row, last]
        for column in range(last):
            state += cumulative[row, column] <= point
        out[0, i] = state


@kernel
def _move(
    start: int,
    stop: int,
    t: int,
    key: Key,
    parameters: Floats,
    inputs: Floats,
    previous: Floats,
    ancestors: Indices,
    states: Floats,
) -> int:
    """Propagate particles `start` to `stop` of the finite HMM into `states`, and return 0.

    State i is drawn given `previous[0, ancestors[i]]`, with random numbers from `key`. `parameters`
    holds the cumulative transition matrix, and then the observation variance. The 0 is the status
    code for success.
    """
    count = int(len(parameters) ** 0.5)
    source, chosen, target = previous[0], ancestors[start:stop], states[0, start:stop]
    for i in range(len(target)):
        target[i] = source[np.uint32(chosen[i])]
    _draw(start, stop, states, parameters[:-1].reshape(count, count), key, states)
    return 0


def _draw_from_rows(table: Floats, rows: Floats, rng: Stream) -> Floats:
    """Return one categorical draw for each particle, of shape (1, particles).

    Draw i is a column index of `table`, with probabilities proportional to row `rows[0, i]`.
    """
    if rng.is_quasi:
        ends = table.cumsum(axis=1)[rows[0].astype(int)].T
        passed = ends[:-1] <= rng.uniform(*rows.shape) * ends[-1]
        return np.asarray(passed.sum(axis=0, keepdims=True), float)
    out: Floats = np.empty(rows.shape)
    spread(_draw, out.shape[1], rows, table.cumsum(axis=1), rng.key(), out)
    return out


class FiniteHMM(DirectObservation):
    """A Markov chain on a few levels, seen through noise."""

    name = "finite-hmm"
    equations = (
        r"x_0 \sim \text{uniform on } 0, \dots, \text{states} - 1",
        r"P(x_t = x_{t-1}) = \text{stay}",
        r"\text{other states equally likely}",
        r"y_t = x_t + \mathcal N(0, \text{obs\_var})",
    )
    state_names = ("state",)
    states = Parameter(3, "number of states", at_least=2, at_most=50)
    stay = Parameter(0.93, "chance of staying in a state", above=0, below=1)
    obs_var = variance_parameter(0.3, "variance of the observation noise")

    def __init__(self, /, **values: object) -> None:
        super().__init__(**values)
        count = self.states
        self.discrete_components = {0: count}
        self._initial = np.full(count, 1 / count)
        self._matrix = np.where(np.eye(count) > 0, self.stay, (1 - self.stay) / (count - 1))

    def finite_form(self) -> tuple[Floats, Floats]:
        return self._initial, self._matrix

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return _draw_from_rows(self._initial[None], np.zeros((1, n)), rng)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return _draw_from_rows(self._matrix, previous, rng)

    def block_kernels(self) -> BlockKernels:
        return BlockKernels(_move, weigh_direct, np.append(self._matrix.cumsum(1), self.obs_var))

    def log_initial(self, states: Floats) -> Floats:
        return np.log(self._initial)[states[0].astype(int)]

    def log_transition(self, t: int, previous: Floats, states: Floats) -> Floats:
        return np.log(self._matrix)[previous[0].astype(int), states[0].astype(int)]

    def propose(
        self, t: int, previous: Floats | None, y: Floats, n: int, rng: Stream
    ) -> tuple[Floats, Floats]:
        rows = np.zeros((1, n)) if previous is None else previous
        joint, logs = self._posterior_rows(
            t, self._initial[None] if previous is None else self._matrix, y
        )
        return _draw_from_rows(joint, rows, rng), logs[rows[0].astype(int)]

    def look_ahead(self, t: int, previous: Floats, y: Floats) -> Floats:
        return self._posterior_rows(t, self._matrix, y)[1][previous[0].astype(int)]

    @ignore_float_errors
    def _posterior_rows(self, t: int, table: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the unnormalised posterior of x_t for each row of prior probabilities in `table`.

        The second value returned is each row's log predictive likelihood of y.
        """
        logs = self.log_likelihood(t, np.arange(self.states, dtype=float)[None], y)
        peak = np.nan_to_num(logs.max())
        joint = table * np.exp(logs - peak)
        return joint, peak + np.log(joint.sum(axis=1))
