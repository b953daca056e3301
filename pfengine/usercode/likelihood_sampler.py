"""Drawing observations for a model that has a likelihood and no `sample_observation`."""

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.streams import Stream
from pfengine.models.base import EngineModel
from pfengine.usercode.integration import LikelihoodTable, NoIntegral
from pfengine.usercode.normalising import LikelihoodForm, likelihood_slice

_CELLS = 6  # in the grid; few, since a table is built at every step
_AROUND = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])  # the first nodes, in typical changes of y


class LikelihoodSampler(EngineModel):
    """A model that draws observations by inverting a table of another model's likelihood.

    Each component is drawn from its own marginal, so the joint draw is right only if
    `form.independent`. The table's grid starts around the real observation of that step.
    """

    def __init__(self, model: EngineModel, form: LikelihoodForm, observations: Floats) -> None:
        self._model, self.form = model, form
        self.state_names, self.observation_names = model.state_names, model.observation_names
        self.angle_observations = tuple(
            k for k, support in enumerate(form.supports) if support.high - support.low == 2 * np.pi
        )
        usual = np.nan_to_num(np.nanquantile(observations, 0.5, axis=0, method="lower"))
        self._near = np.where(np.isnan(observations), usual, observations)
        steps = np.abs(np.diff(self._near, axis=0, prepend=usual[None]))
        self._spread = [np.median(column[column > 0]) if column.any() else 1 for column in steps.T]

    def sample_initial(self, n: int, rng: Stream) -> Floats:
        return self._model.sample_initial(n, rng)

    def sample_transition(self, t: int, previous: Floats, rng: Stream) -> Floats:
        return self._model.sample_transition(t, previous, rng)

    def canonical_observation(self, t: int, y: Floats) -> Floats:
        """Return y with each reading beyond a detection limit replaced by that limit."""
        limits = [
            (it.low, it.high) if it.atoms and it.low < it.high else (-np.inf, np.inf)
            for it in self.form.supports
        ]
        return y.clip(*np.transpose(limits))

    def sample_observation(self, t: int, states: Floats, rng: Stream) -> Floats:
        near, draws, rare = self._near[t], [], min(2 / states.shape[1], 0.01)
        rest = near if self.form.independent else np.full(len(near), np.nan)
        for k, support in enumerate(self.form.supports):
            logs, offsets = (
                likelihood_slice(self._model, t, states, rest, k),
                _AROUND * self._spread[k],
            )
            try:
                draws.append(
                    LikelihoodTable(logs, support, near[k] + offsets, _CELLS, rare).draw(rng)
                )
            except NoIntegral:
                raise SamplingFailed(f"the likelihood has no integral over y at t = {t}") from None
        return np.array(draws)


class SamplingFailed(Exception):
    """Raised if the likelihood cannot be tabulated, which is no evidence against the model."""
