"""The numbers that a run keeps for each step."""

from dataclasses import dataclass, fields

import numpy as np

from pfengine.arrays import Floats, Integers, with_room
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy


@dataclass(slots=True)
class History:
    """A run's per-step moments, quantiles, ESS and other summaries, as arrays indexed by t.

    Rows after the latest step are uninitialised.
    """

    moments: Floats  # (T, 2, d): the mean, then the variance
    quantiles: Floats
    ess: Floats
    log_likelihood: Floats
    n_particles: Integers
    resampled: np.ndarray
    dropped: Integers
    tree_nodes: Integers
    coalescence_depth: Floats

    @classmethod
    def empty(cls, steps: int, components: int, levels: int) -> "History":
        """Return a history of uninitialised arrays, with room for `steps` steps.

        `components` is the state's dimension, and `levels` the number of quantile levels.
        """
        return cls(
            moments=np.empty((steps, 2, components)),
            quantiles=np.empty((steps, levels, components)),
            ess=np.empty(steps),
            log_likelihood=np.empty(steps),
            n_particles=np.empty(steps, np.int64),
            resampled=np.empty(steps, bool),
            dropped=np.empty(steps, np.int64),
            tree_nodes=np.empty(steps, np.int64),
            coalescence_depth=np.empty(steps),
        )

    def make_room(self, steps: int) -> None:
        """Lengthen the arrays, if they have fewer than `steps` rows."""
        if steps > len(self.ess):
            for field in fields(self):
                setattr(self, field.name, with_room(getattr(self, field.name), steps))

    def record(self, cloud: Cloud, levels: tuple[float, ...], tree: Genealogy | None) -> None:
        """Store the moments, ESS, log-likelihood and other summaries of `cloud` in row `cloud.t`.

        `levels` are the quantile levels to record, if any. If the ancestry `tree` is given, its
        size and coalescence depth are stored too, so it must already include the cloud.
        """
        t, weights = cloud.t, cloud.weighting
        self.moments[t] = cloud.moments
        self.ess[t] = weights.ess
        self.log_likelihood[t] = cloud.log_likelihood
        self.n_particles[t] = len(weights.logs)
        self.resampled[t] = cloud.ancestors is not None
        self.dropped[t] = cloud.dropped
        if levels:
            self.quantiles[t] = cloud.quantiles(levels)
        if tree:
            depth = tree.coalescence_depth
            self.tree_nodes[t] = tree.nodes
            self.coalescence_depth[t] = np.nan if depth is None else depth
