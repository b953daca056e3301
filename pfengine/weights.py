"""A cloud's weights, with the sums that estimates and resampling need."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels import weights as kernels
from pfengine.kernels.blocks import BLOCK, spread


class Weights:
    """Log-weights made usable in one pass, which also takes the weighted moments of `states`."""

    __slots__ = ("edges", "ess", "finite", "log_total", "logs", "moments", "relative")

    def __init__(self, logs: Floats, states: Floats | None = None) -> None:
        count = len(logs)
        if states is None:
            states = np.empty((0, count))
        blocks, components = -(-count // BLOCK), len(states)
        table = np.empty((kernels.MOMENTS + 2 * components, blocks))
        self.logs = logs
        self.relative = np.empty(count)  # the largest is 1
        self.edges = np.empty(blocks + 1)  # the running sum of `relative` at each block's edge
        self.moments = np.empty((2, components))  # means, then variances
        spread(kernels.block_peaks, count, logs, table)
        spread(kernels.block_sums, count, logs, states, self.relative, table)
        self.log_total, self.ess, self.finite = kernels.combine_blocks(
            table, self.edges, self.moments
        )

    @classmethod
    def proportional_to(cls, values: Floats) -> "Weights":
        with np.errstate(divide="ignore"):
            return cls(np.log(np.asarray(values, dtype=float)))

    def normalised(self) -> Floats:
        return self.relative / self.edges[-1]

    def normalised_logs(self) -> Floats:
        return self.logs - self.log_total

    def entropy(self) -> float:
        """-sum W log W, in nats, with 0 log 0 = 0."""
        alive = self.relative > 0
        return float(-np.sum(self.normalised()[alive] * self.normalised_logs()[alive]))


def gather(states: Floats, ancestors: Indices) -> Floats:
    """`states[:, ancestors]`, C-ordered."""
    out = np.empty((len(states), len(ancestors)))
    spread(kernels.gather, len(ancestors), states, ancestors, out)
    return out
