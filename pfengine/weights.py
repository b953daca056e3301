"""A cloud's weights, with the sums that estimates and resampling need."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels import weights as kernels
from pfengine.kernels.blocks import BLOCK, is_shared, spread


class Weights:
    """Log-weights made usable in one pass, which also takes the weighted moments of `states`."""

    __slots__ = ("edges", "ess", "finite", "log_total", "logs", "moments", "relative")

    def __init__(self, logs: Floats, states: Floats | None = None) -> None:
        count = len(logs)
        if states is None:
            states = np.empty((0, count))
        self.logs = logs
        self.relative = relative = np.empty(count)  # the largest is 1
        self.edges = edges = np.empty(-(-count // BLOCK) + 1)  # their running sum, at block edges
        self.moments = moments = np.empty((2, len(states)))  # means, then variances
        if is_shared(count):
            table = kernels.new_table(count, len(states))
            spread(kernels.block_peaks, count, logs, table)
            spread(kernels.block_sums, count, logs, states, relative, table)
            sums = kernels.combine_blocks(table, edges, moments)
        else:
            sums = kernels.all_stages(logs, states, relative, edges, moments)
        self.log_total, self.ess, self.finite = sums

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
