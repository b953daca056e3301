"""A model's transition and likelihood as kernels, which run with no Python between them."""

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
    """Two Numba functions that give what `sample_transition` and `log_likelihood` give.

        move(start, stop, t, key, parameters, inputs, previous, ancestors, states)
        weigh(start, stop, t, parameters, inputs, y, states, logs)

    Each fills places `start` to `stop` of its last argument, where `start` begins a block. `move`
    draws state i given `previous[:, ancestors[i]]`, from the first key of the step's stream.
    Each returns 0, or another integer on a fault: the step is then taken again through the
    model's methods, which say what is wrong.
    """

    move: Kernel
    weigh: Kernel
    parameters: Floats  # one-dimensional, in a layout of the model's own
    inputs: Floats | None = None  # C-ordered; the kernels are given row t
    cost: int = 1  # as in `spread`
    most_steps: int = sys.maxsize  # that may be taken before the model is asked for kernels again
    count_steps: Callable[[int], None] | None = None  # is told how many were taken

    def addresses(self) -> tuple[int, int]:
        """Of `move` and `weigh`, which are compiled if need be."""
        return _addresses(self.move, self.weigh)

    def advance(
        self, t: int, previous: Floats, ancestors: Indices, y: Floats, key: Key
    ) -> tuple[Floats, Weights]:
        """Move the selected particles, weigh them and sum the weights, in one pass."""
        states, logs = np.empty((len(previous), len(ancestors))), np.empty(len(ancestors))
        model = *self.addresses(), t, key, self.parameters, self._row(t), y
        if self.count_steps:
            self.count_steps(1)
        parents = previous, ancestors, NO_INPUTS
        return states, Weights(logs, states, steps.advance, *model, *parents, cost=self.cost)

    def log_likelihood(self, t: int, states: Floats, y: Floats) -> Floats:
        """For a `weigh` that takes any number of blocks. What a fault leaves undone is NaN."""
        logs = np.full(states.shape[1], np.nan)
        spread(self.weigh, len(logs), t, self.parameters, self._row(t), y, states, logs)
        return logs

    def _row(self, t: int) -> Floats:
        return NO_INPUTS if self.inputs is None else self.inputs[t]


def kernels_of(model: Any) -> BlockKernels | None:
    """The model's `block_kernels()`, unless a subclass has replaced a method they stand for."""
    return model.block_kernels() if _kernels_are_current(type(model)) else None  # type: ignore[arg-type]


@cache
def _kernels_are_current(kind: type) -> bool:
    for ancestor in kind.__mro__:
        if "block_kernels" in vars(ancestor):
            return True
        if vars(ancestor).keys() & {"sample_transition", "log_likelihood"}:
            break
    return False


@cache
def _addresses(move: Kernel, weigh: Kernel) -> tuple[int, int]:
    return address_of(move, steps.MOVE_SIGNATURE), address_of(weigh, steps.WEIGH_SIGNATURE)
