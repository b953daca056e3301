"""A recorded run, with the stand-in model, filter and rule that let `Run` step through it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfengine.adaptive.ranks import RankTest
from pfengine.adaptive.rules import Rule
from pfengine.arrays import Floats, Indices, Integers
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.core.weights import Weights
from pfengine.data import Data, as_data
from pfengine.data.series import take_rows
from pfengine.errors import InputError
from pfengine.files.storage import Storage
from pfengine.filters.base import Filter, Setup
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.base import EngineModel, numbered
from pfengine.result import Result
from pfengine.running import Run

_DESCRIPTIVE_ATTRIBUTES = (
    *("state_names", "observation_names", "input_names", "default_steps"),
    *("angle_components", "angle_observations", "error_clip", "equations", "world_map"),
)


class RecordedModel(EngineModel):
    """A stand-in for the model of a recorded run, which cannot simulate or evaluate densities.

    It only describes the state and the observations, as by the names of their components.
    """

    name = "recording"
    uses_dt = True  # unknown, and False would warn that uneven times are ignored

    def __init__(self, description: str, beside: Sequence[int]) -> None:
        self.description, self._beside = description, beside

    def observation_beside(self, component: int) -> int | None:
        return None if self._beside[component] < 0 else self._beside[component]


class RecordedRanks(Rule):
    """A stand-in for the rule that adapted N, which replays a run file's rank (PIT) test results.

    It does not choose N, since the recording fixes that.
    """

    name = "recorded"
    recorded: tuple[Integers, Floats, Floats]  # ranks, p-values, Hellinger distances

    def start(self, setup: Setup, filter: Filter) -> RankTest:
        test = RankTest(setup, filter, self.draws, self.window)
        test.ranks, test.p_values, test.hellinger = self.recorded
        test.ranking = True
        return test

    def next_count(self, test: RankTest, previous: Cloud | None, cloud: Cloud) -> int:
        return cloud.target_count


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """An opened run file. Per-particle arrays hold the steps end to end, in the file's order.

    Attributes
    ----------
    data : Data
        The observations, NaN if the file has none, with any inputs, times and true states.
    offsets : (T + 1,) array
        Step t is rows ``offsets[t]:offsets[t + 1]`` of the per-particle arrays.
    particles : (rows, d) array
    log_weights : (rows,) array
    resampled : (T,) array of bool
        Whether there was selection before each step.
    log_likelihood : (T,) array
        The running total, or NaN if the file has none.
    filter : str
        What the file says its filter is, such as "guided"; empty if it does not say.
    """

    model: RecordedModel
    data: Data
    offsets: Integers
    particles: Floats
    log_weights: Floats
    order: Indices  # for each step, the file's particles sorted so that their ancestors rise
    ancestors: Indices  # each sorted particle's parent, as a position in the sorted step before
    resampled: np.ndarray
    log_likelihood: Floats
    variances: Floats | None
    trails: Floats | None  # (rows, delay, state components)
    rule: RecordedRanks | None
    dropped: Integers | None = None  # how many particles overflowed at each step
    filter: str = ""
    estimates: Floats | None = None  # the recorded filter's own means
    log_proposal: Floats | None = None
    breakdown: str = ""  # what was wrong with the step after the last
    audited_model: EngineModel | None = None  # from `with_model`
    _storage: Storage = field(default_factory=Storage)  # which holds the per-particle arrays

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def description(self) -> str:
        """The run file's free-text description, such as the model, filter and seed that made it."""
        return self.model.description

    def file_indices(self, t: int) -> Indices:
        """Return, for each particle played back at step t, its index within that step in the file.

        The two orders differ because playback sorts the particles by ancestor.
        """
        return self.order[self.offsets[t] : self.offsets[t + 1]]

    def run(self, *, genealogy: bool | Genealogy = True, quantiles: Sequence[float] = ()) -> Run:
        """A fresh `Run` that plays the recording from its start."""
        return Run(
            self.model,
            self.data,
            filter=Playback(self),
            particles=int(self.offsets[1]),
            adapt=self.rule,
            genealogy=genealogy,
            quantiles=quantiles,
            drop_overflow=self.dropped is not None,
        )

    def result(self) -> Result:
        """Play back every recorded step, and return the `Result`."""
        return self.run().finish(warn=False)

    def with_data(self, data: Any) -> "Recording":
        """Return a copy of the recording with the observations, inputs and times of `data`.

        Rows beyond the last recorded step are dropped, and too few raise InputError. True states in
        `data` replace the recorded ones. Any attached model and recorded rank test are discarded.
        """
        data = as_data(data)
        if len(data) < len(self):
            raise InputError(f"The recording has {len(self)} steps, and the data {len(data)}.")
        data, model = take_rows(data, slice(len(self))), copy.copy(self.model)
        if len(model.observation_names) != (width := data.observations.shape[1]):
            model._beside, model.angle_observations = [-1] * len(model.state_names), ()
        model.observation_names = data.columns or numbered("y", width)
        model.input_names = data.input_names
        truth = self.data.truth if data.truth is None else data.truth
        data = replace(data, truth=truth, notes=(*self.data.notes, *data.notes))
        return replace(self, model=model, data=data, rule=None, audited_model=None)

    def with_model(self, model: AnyModel) -> "Recording":
        """Return a copy of the recording that `diagnose` will check against `model`.

        The copy takes the model's component names and its list of angular components. State
        components with the same names in another order are rearranged. InputError is raised if the
        recording has no observations, or another state dimension.
        """
        if np.isnan(self.data.observations).all():
            raise InputError(
                "The recording has no observations, so it cannot be checked against a model. "
                "Record them too, or add them with --data or Recording.with_data."
            )
        bound = as_engine_model(model, self.data)
        if len(bound.state_names) != self.particles.shape[1]:
            raise InputError(
                f"The state of {bound.name} has {len(bound.state_names)} component(s), and the "
                f"recorded particles have {self.particles.shape[1]}."
            )
        recorded, expected = list(self.model.state_names), list(bound.state_names)
        if recorded != expected and sorted(recorded) == sorted(set(expected)):
            return self._reordered([recorded.index(name) for name in expected]).with_model(model)
        beside = [bound.observation_beside(k) for k in range(len(bound.state_names))]
        names = RecordedModel(self.description, [-1 if k is None else k for k in beside])
        for key in _DESCRIPTIVE_ATTRIBUTES:
            setattr(names, key, getattr(bound, key))
        names.discrete_components = {
            k: levels
            for k, levels in bound.discrete_components.items()
            if 0 <= self.particles[:, k].min() <= self.particles[:, k].max() < levels
        }
        return replace(self, model=names, audited_model=bound)

    def _reordered(self, components: list[int]) -> "Recording":
        """Return a copy of the recording with its state components in the given order."""

        def reorder(values: Any) -> Any:
            fits = values is not None and values.shape[-1] == len(components)
            return values[..., components] if fits else values

        model = copy.copy(self.model)
        model.state_names = tuple(model.state_names[k] for k in components)
        keys = "particles", "estimates", "variances", "trails"
        arrays = {key: reorder(getattr(self, key)) for key in keys}
        data = replace(self.data, truth=reorder(self.data.truth))
        return replace(self, model=model, data=data, **arrays)

    def __repr__(self) -> str:
        return f"Recording({self.data.name!r}, T={len(self)})"


class Playback(Filter):
    """A filter whose steps return the recorded particles and weights, and draw nothing."""

    name = "playback"
    uses_resampler = False

    def __init__(self, recording: Recording) -> None:
        self.recording = recording

    @property
    def delay(self) -> int:
        return 0 if self.recording.trails is None else self.recording.trails.shape[1]

    def step(self, setup: Setup, previous: Cloud | None, count: int) -> Cloud:
        recording, t = self.recording, previous.t + 1 if previous else 0
        if t == len(recording):
            raise InputError("A recording holds no model, so it cannot take a new observation.")
        start, stop = recording.offsets[t : t + 2]
        rows = start + recording.file_indices(t)
        states = np.ascontiguousarray(recording.particles[rows].T)
        ancestors = recording.ancestors[start:stop] if recording.resampled[t] else None
        weights, total = (
            Weights(recording.log_weights[rows], states),
            float(recording.log_likelihood[t]),
        )
        angles = recording.model.angle_components
        cloud = Cloud(t, states, weights, ancestors, len(rows), total, total, angles=angles)
        if recording.dropped is not None:
            cloud.dropped = int(recording.dropped[t])
        if recording.variances is not None:
            cloud.variances = np.ascontiguousarray(recording.variances[rows].T)
        if recording.trails is not None:
            known = recording.trails[rows, max(self.delay - t, 0) :]
            cloud.trail = np.ascontiguousarray(known.transpose(1, 2, 0))
        recording._storage.release()
        return cloud
