"""A cloud's weights, with the sums that estimates and resampling need."""

import numpy as np

from pfengine.arrays import Floats, Indices
from pfengine.kernels import weights as kernels
from pfengine.kernels.blocks import BLOCK, SMALLEST_SHARED_WORK, spread
from pfengine.kernels.jit import Kernel

# glibc returns memory to the system once the unused amount is twice the largest block yet freed. A
# step frees several arrays at once, so the next step would page them in again, at three times its
# own cost. Allocating and freeing one large block, never touched, raises that limit.
np.empty(30 * 2**20, np.uint8)


class Weights:
    """Particle weights with their total, ESS and the weighted moments of `states`.

    All are computed from the log-weights `logs` in one pass, by the compiled function `fill`. A
    model may pass its own `fill`, to compute `states` and `logs` in that same pass. It takes
    (start, stop, *inputs, logs, states, blockwise, table), and must call `block_sums` on each run
    of `BLOCK` particles, which writes their weights to `blockwise` and their sums to `table`.
    """

    __slots__ = ("_relative", "blockwise", "ess", "finite", "log_total", "logs", "moments", "table")

    def __init__(
        self,
        logs: Floats,
        states: Floats | None = None,
        fill: Kernel = kernels.block_sums,
        *inputs: object,
        cost: int = 1,
    ) -> None:
        count = len(logs)
        if states is None:
            states = np.empty((0, count))
        self.logs = logs
        # weights relative to the largest in their block
        self.blockwise = blockwise = np.empty(count)
        self.table = table = np.empty((kernels.MOMENTS + 2 * len(states), (count - 1) // BLOCK + 2))
        self.moments = moments = np.empty((2, len(states)))  # means, then variances
        self._relative = blockwise if count <= BLOCK else None
        # Call the kernel directly for small clouds, where `spread` would add 3% to a step.
        if count * cost < SMALLEST_SHARED_WORK:
            fill(0, count, *inputs, logs, states, blockwise, table)
        else:
            spread(fill, count, *inputs, logs, states, blockwise, table, cost=cost)
        self.log_total, self.ess, self.finite = kernels.combine_blocks(table, moments)

    @property
    def relative(self) -> Floats:
        """The weights, scaled so that the largest is 1."""
        if self._relative is None:
            relative = np.empty(len(self.logs))
            spread(kernels.rescale, len(relative), self.blockwise, self.table, relative)
            self._relative = relative
        return self._relative

    @property
    def total(self) -> float:
        """The sum of the weights when they are scaled so that the largest is 1."""
        return float(self.table[kernels.EDGE, -1])

    @classmethod
    def proportional_to(cls, values: Floats) -> "Weights":
        with np.errstate(divide="ignore"):
            return cls(np.log(np.asarray(values, dtype=float)))

    def normalised(self) -> Floats:
        return self.relative / self.total

    def normalised_logs(self) -> Floats:
        return self.logs - self.log_total

    def entropy(self) -> float:
        """Return the entropy of the normalised weights, -sum W log W, in nats."""
        alive = self.relative > 0
        return float(-np.sum(self.normalised()[alive] * self.normalised_logs()[alive]))


def gather(states: Floats, ancestors: Indices) -> Floats:
    """Return `states[:, ancestors]` as a C-ordered array."""
    out = np.empty((len(states), len(ancestors)))
    spread(kernels.gather, len(ancestors), states, ancestors, out)
    return out
