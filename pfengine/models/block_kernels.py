"""A model's transition and likelihood as Numba kernels, for the compiled loop over steps."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.core.weights import Weights
from pfengine.kernels import steps
from pfengine.kernels.blocks import spread
from pfengine.kernels.jit import Kernel
from pfengine.kernels.numba_private import address_of
from pfengine.kernels.random import Key

NO_INPUTS: Floats = np.empty(0)


@dataclass(slots=True, eq=False)
class BlockKernels:
    """A model's `sample_transition` and `log_likelihood` as two Numba functions.

    `move(start, stop, t, key, parameters, inputs, previous, ancestors, states)` draws `states[:,
    i]` given `previous[:, ancestors[i]]`, where `key` is the first key of the step's random stream.
    `weigh(start, stop, t, parameters, inputs, y, states, logs)` writes log g(y | states[:, i]) to
    `logs[i]`. Both cover i in range(start, stop), where `start` is a multiple of `BLOCK`. Each
    returns 0, or another integer on an error: the step is then taken again through the model's
    methods, which say what is wrong.
    """

    move: Kernel
    weigh: Kernel
    parameters: Floats  # one-dimensional; the model chooses the layout
    inputs: Floats | None = None  # C-ordered; the kernels are given row t
    cost: int = 1  # relative work for each particle, which decides whether threads are used
    most_steps: int = sys.maxsize  # the steps allowed before `block_kernels()` is called again
    count_steps: Callable[[int], None] | None = None  # called with the number of steps taken

    def addresses(self) -> tuple[int, int]:
        """Return function pointers to the compiled transition and log-likelihood, in that order.

        They are compiled first if needed.
        """
        return _addresses(self.move, self.weigh)

    def advance(
        self, t: int, previous: Floats, ancestors: Indices, y: Floats, key: Key
    ) -> tuple[Floats, Weights]:
        """Propagate `previous[:, ancestors]` to step t, and weight the new states by g(y | x_t).

        Both happen in one compiled pass, and `key` seeds the draws. Return (states, weights). The
        weights are NaN where the model's compiled code reports an error.
        """
        states, logs = np.empty((len(previous), len(ancestors))), np.empty(len(ancestors))
        model = *self.addresses(), t, key, self.parameters, self._row(t), y
        if self.count_steps:
            self.count_steps(1)
        parents = previous, ancestors, NO_INPUTS
        return states, Weights(logs, states, steps.advance, *model, *parents, cost=self.cost)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        """Return log g(y_t | x_t) for each particle from the `weigh` kernel, or NaN where it fails.

        `weigh` is the model's compiled log-likelihood. Here it must accept a range of more than
        `BLOCK` particles.
        """
        logs = np.full(states.shape[1], np.nan)
        spread(self.weigh, len(logs), t, self.parameters, self._row(t), y, states, logs)
        return logs

    def _row(self, t: int) -> Floats:
        return NO_INPUTS if self.inputs is None else self.inputs[t]


def kernels_of(model: Any) -> BlockKernels | None:
    """Return the model's compiled transition and likelihood, or None if it has none that apply.

    They come from its `block_kernels()`, and do not apply if a subclass has overridden
    `sample_transition` or `log_likelihood`.
    """
    return model.block_kernels() if _kernels_are_current(type(model)) else None  # type: ignore[arg-type]


@cache
def _kernels_are_current(kind: type) -> bool:
    """Return whether the model class `kind` may use the compiled functions of `block_kernels()`.

    It may not if `sample_transition` or `log_likelihood` is overridden in a subclass of the class
    that defines `block_kernels`.
    """
    for ancestor in kind.__mro__:
        if "block_kernels" in vars(ancestor):
            return True
        if vars(ancestor).keys() & {"sample_transition", "log_likelihood"}:
            break
    return False


@cache
def _addresses(move: Kernel, weigh: Kernel) -> tuple[int, int]:
    return address_of(move, steps.MOVE_SIGNATURE), address_of(weigh, steps.WEIGH_SIGNATURE)
