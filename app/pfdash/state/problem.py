"""The model and the data that a visitor's settings describe, with their exact answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfdash.server.exact_cache import shared_exact_filter
from pfdash.server.host import Host
from pfdash.state.compiling import chosen_model
from pfdash.state.dragged import places, with_dragged
from pfdash.state.settings import BUGGY, GIVEN, RECORDINGS, SIMULATED, UPLOADED, Settings
from pfengine.arrays import Floats
from pfengine.data import DATASETS, Data
from pfengine.errors import FilterError, InputError
from pfengine.exact import (
    Answer,
    exact_filter,
    exact_seconds,
    extended_kalman,
    has_exact_filter,
    why_no_extended_kalman,
)
from pfengine.examples import buggy_recording
from pfengine.files import Recording
from pfengine.models import as_engine_model
from pfengine.models.base import EngineModel
from pfengine.progress import Progress
from pfengine.simulation import simulate, with_gap, with_outlier

FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_EXACT_SECONDS = 3


@dataclass(frozen=True)
class Files:
    """The data file and the recorded run that a visitor has uploaded or the host has provided."""

    uploaded: Data | None = None
    recording: Recording | None = None


@dataclass(eq=False)
class Problem:
    model: EngineModel
    data: Data
    recording: Recording | None = None
    exact: Answer | None = None
    why_no_exact: str = ""
    about_compiling: str = ""
    why_no_audit: str = ""

    @property
    def has_model(self) -> bool:
        """Whether a model is available: False only for a recorded run with no model attached."""
        return self.recording is None or self.recording.audited_model is not None

    @cached_property
    def exact_fan(self) -> Floats | None:
        return self.exact.quantiles(FAN_LEVELS) if self.exact else None

    @cached_property
    def exact_probabilities(self) -> dict[int, Floats]:
        """The exact filtering probabilities of each discrete state component, by its index.

        Each array has shape (steps, possible values). The dict is empty without an exact filter.
        """
        exact, times = self.exact, range(len(self.data))
        return {
            k: np.array([exact.density(t, k, np.arange(float(values))) for t in times])
            for k, values in self.model.discrete_components.items()
            if exact
        }

    @property
    def can_linearise(self) -> bool:
        return not self.model.can("linear_form") and not why_no_extended_kalman(self.model)

    @cached_property
    def linearised(self) -> Answer:
        return extended_kalman(self.model, self.data)

    @cached_property
    def truth(self) -> Floats | None:
        truth = self.data.truth
        return (
            truth if truth is not None and truth.shape[1] == len(self.model.state_names) else None
        )

    def time_label(self, t: int) -> str:
        """Return the data's time or date at step t as text, or "" if the data have no times."""
        if self.data.times is None:
            return ""
        moment = self.data.times[t]
        if isinstance(moment, np.datetime64):
            return str(np.datetime_as_string(moment, unit="auto")).replace("T", " ")
        return f"{moment:.10g}"


def build_problem(settings: Settings, host: Host, files: Files, progress: Progress) -> Problem:
    if settings["data"] in RECORDINGS:
        return _recorded_problem(settings, files, progress)
    kind, values = settings.kind("model"), settings.values_of("model")
    source, about_compiling = chosen_model(kind, values, settings["compile"])
    model = as_engine_model(source)
    steps = settings["steps"] if settings["data"] == SIMULATED else 1
    host.limits.check_size(1, steps, len(model.state_names))
    host.limits.spare_bytes(1, steps, len(model.state_names), 0, 1)
    data = _with_faults(_data(settings, host, files), settings)
    host.limits.check_size(1, *data.observations.shape)
    model = as_engine_model(source, data)
    exact, why_not = _exact_answer(model, data, settings["exact"], progress)
    return Problem(model, data, exact=exact, why_no_exact=why_not, about_compiling=about_compiling)


def _recorded_problem(settings: Settings, files: Files, progress: Progress) -> Problem:
    """Return the `Problem` that plays back a recorded filter run.

    If the `audit` setting is on, the chosen model is attached, to check the run against. A model
    that does not match is reported in `why_no_audit`, so that the user can choose another.
    """
    recording = buggy_recording() if settings["data"] == BUGGY else files.recording
    if not recording:
        raise InputError("No recorded run is open. Open one in the Data tab.")
    why_no_audit = ""
    try:
        if settings["audit"]:
            recording = recording.with_model(_model(settings, "model"))
    except (InputError, FilterError) as error:
        why_no_audit = str(error)
    if not (model := recording.audited_model):
        run = recording.run()
        return Problem(run.model, run.data, recording, why_no_audit=why_no_audit)
    exact, why_not = _exact_answer(model, recording.data, settings["exact"], progress)
    return Problem(model, recording.data, recording, exact, why_not)


def _exact_answer(
    model: EngineModel, data: Data, wanted: str, progress: Progress
) -> tuple[Answer | None, str]:
    """Return (the exact filter's result, ""), or (None, the reason why there is none).

    `wanted` is the `exact` setting: "off" skips the exact filter, and "auto" skips it if it would
    be slow. The reason is "" if it is off or the model has no exact filter.
    """
    if not has_exact_filter(model) or wanted == "off":
        return None, ""
    seconds = exact_seconds(model, len(data))
    if wanted == "auto" and seconds > _EXACT_SECONDS:
        return None, "The exact answer is slow here: see More filter options."
    try:
        if 0.1 < seconds <= _EXACT_SECONDS:
            return shared_exact_filter(model, data, progress), ""
        return exact_filter(model, data, progress=progress), ""
    except (InputError, FilterError) as error:
        return None, str(error)


def _model(settings: Settings, group: str) -> Any:
    return settings.kind("model")(**settings.values_of(group))


def _data(settings: Settings, host: Host, files: Files) -> Data:
    source, jump_at = settings["data"], settings["jump_at"]
    if source == SIMULATED:
        jumps: dict[int, Any] = {jump_at: settings["jump_size"]} if jump_at else {}
        truth = as_engine_model(_model(settings, "true"))
        if truth.state_names != as_engine_model(_model(settings, "model")).state_names:
            raise InputError("The true model must have the same components as the filter's.")
        jumps |= places(settings["dragged"], "x", settings["steps"], len(truth.state_names))
        return simulate(truth, settings["steps"], seed=settings["seed"], jumps=jumps)
    if source in DATASETS:
        return DATASETS[source].load()
    if source == GIVEN and host.data is not None:
        return host.data
    if source == UPLOADED and files.uploaded is not None:
        return files.uploaded
    raise InputError("A link cannot carry a data file. Upload it again in the Data tab.")


def _with_faults(data: Data, settings: Settings) -> Data:
    if settings["outlier_at"]:
        data = with_outlier(data, settings["outlier_at"], settings["outlier_size"])
    if settings["gap_at"]:
        data = with_gap(data, settings["gap_at"], settings["gap_length"])
    return with_dragged(data, settings["dragged"])
