"""Building a session from settings. If a change fails, the old session stays in place."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfdash.server.host import Host
from pfdash.server.messages import plain_message
from pfdash.state.course import Course
from pfdash.state.problem import Files, build_problem
from pfdash.state.session import Session
from pfdash.state.settings import GIVEN, OWN_MODEL, RECORDED, SIMULATED, Settings
from pfengine.core.parameters import Parameter
from pfengine.data import Data
from pfengine.errors import Cancelled, InputError
from pfengine.files import open_run
from pfengine.filters import FILTERS
from pfengine.models import as_engine_model
from pfengine.progress import Progress
from pfengine.usercode import load_model_class

_OPENING_STEP = 95
_QUICK_REPLAY = 500_000_000  # nanoseconds that a visitor will not mind waiting
_STEP = Parameter(0, at_least=0)


@dataclass(frozen=True)
class Change:
    values: Mapping[str, object] = field(default_factory=dict)
    files: Mapping[str, Any] = field(default_factory=dict)  # new fields of `Files`
    reload_model: bool = False
    address: Mapping[str, str] | None = None  # the URL's query, after the browser's Back or Forward


Built = tuple[Session, int, list[str]]  # the session, the step to go to, and what was refused


class SessionBuilder:
    def __init__(self, host: Host) -> None:
        self.host, self.files, self.course = host, Files(), Course(host.lesson_folder)

    def open(self, query: Mapping[str, str], progress: Progress) -> Built:
        """Return (the session for a URL's `query`, the time step to open at, error messages).

        Invalid settings are dropped. If the run still cannot start, simulated data and then default
        settings are tried, and InputError is raised if all fail.
        """
        complaints = list(self.course.complaints)
        bare, hosts = self._offered(complaints)
        values, start = self._expanded(query, complaints)
        # A link that names a model is complete, so the host's defaults do not apply to it.
        asked, refused = (bare if "model" in values else hosts).tolerating(values)
        complaints += refused
        if "model" not in query and "focus" not in query:  # a bare link to a lesson
            asked = self.course.enlarging(bare, asked)
        smallest = bare.changed({"particles": 1, "steps": 1})
        simulated = [asked.changed({"data": None})] if asked["data"] != SIMULATED else []
        for settings in (asked, *simulated, hosts, bare, smallest):
            try:
                session = self._build(settings, self.files, None, progress)
            except Cancelled:
                raise
            except Exception as error:
                complaints.append(plain_message(error))
            else:
                start = _opening_step(session) if start is None else start
                return session, start, list(dict.fromkeys(complaints))
        raise InputError(complaints[0])

    def _offered(self, complaints: list[str]) -> tuple[Settings, Settings]:
        """Return (the default settings, those with the server's own model and data selected).

        This loads the model and any run file that the server was started with. Error messages are
        appended to `complaints`.
        """
        host, bare = self.host, Settings()
        try:
            bare = Settings(own_model=self._own_model())
            if host.run_file:
                recording = open_run(host.run_file, **host.limits.for_recordings())
                self.files = Files(None, recording)
                if host.data is not None and _completes(host.data, recording.data):
                    self.files = Files(None, recording.with_data(host.data))
        except Exception as error:
            complaints.append(plain_message(error))
        offered: dict[str, object] = dict(host.opening)
        if bare.own_model:
            offered["model"] = OWN_MODEL
        if host.data is not None or self.files.recording:
            offered["data"] = RECORDED if self.files.recording else GIVEN
            offered["audit"] = bool(self.files.recording and "model" in offered)
            if "model" not in offered:
                width = 1 if host.data is None else host.data.observations.shape[1]
                offered |= (
                    {"model": "linear-gaussian", "dim": width}
                    if width > 1
                    else {"model": "local-level"}
                )
        hosts, refused = bare.tolerating(offered)
        complaints += refused
        return bare, hosts

    def _expanded(
        self, query: Mapping[str, str], complaints: list[str]
    ) -> tuple[dict[str, str], int | None]:
        """Return (the settings in a URL's `query`, the time step that it opens at or None).

        If it names a lesson and no model, the lesson step's settings fill in the rest. An invalid
        lesson or time step is dropped, and its error message is appended to `complaints`.
        """
        values = dict(query)
        place: dict[str, str] = {
            key: values[key] for key in ("lesson", "lesson_step") if key in values
        }
        try:
            if (step := self.course.step(Settings().changed(place))) and "model" not in values:
                values = step.link | values
        except InputError as error:
            complaints.append(str(error))
            values = {key: value for key, value in values.items() if key not in place}
        try:
            return values, _STEP.check("t", values.pop("t")) if "t" in values else None
        except InputError as error:
            complaints.append(str(error))
            return values, None

    def apply(self, session: Session, t: int, batch: list[Change], progress: Progress) -> Built:
        """Apply changes of settings, and return (session, time step to go to, error messages).

        `session` is at step t, and is updated in place if its runs are unaffected, or else
        replaced. If `batch` fails as a whole, its changes are applied one at a time, to keep the
        valid ones.
        """
        try:
            return *self._apply(session, t, batch, progress), []
        except Cancelled:
            raise
        except Exception as error:
            if len(batch) == 1:
                return session, t, [plain_message(error)]
        complaints = []
        for change in batch:
            session, t, refused = self.apply(session, t, [change], lambda _: None)
            complaints += refused
        return session, t, complaints

    def _apply(
        self, old: Session, t: int, batch: list[Change], progress: Progress
    ) -> tuple[Session, int]:
        settings, files, start, afresh = old.settings, self.files, None, False
        for change in batch:
            files = replace(files, **change.files) if change.files else files
            if change.reload_model:
                fresh = Settings(own_model=self._own_model())
                settings = fresh.tolerating(settings.chosen() | {"model": OWN_MODEL})[0]
            before, settings = settings, settings.changed(change.values)
            look = {key: settings[key] for key in ("theme", "projector")}
            if change.address is not None:
                settings, start = _settings_from_link(settings, {**change.address, **look})
                continue
            if (link := self.course.link_to_follow(before, settings)) is not None:
                settings, start = _settings_from_link(settings, look | link)
                afresh |= settings["lesson"] != before["lesson"]
            elif settings["model"] != before["model"]:
                settings = _with_usable_filters(settings, change)
            settings = self.course.enlarging(before, settings)
        same_data = files is self.files and settings.data_key() == old.settings.data_key()
        if same_data and settings.run_key() == old.settings.run_key():
            session, old.settings = old, settings
            if not settings["stages"]:
                old.show_stage(0)
        else:
            session = self._build(settings, files, old if same_data else None, progress)
        if start is None:  # the old step means nothing in another lesson, or in a new file
            start = _opening_step(session) if afresh or files is not self.files else t
        self.files = files
        return session, min(start, session.last)

    def _build(
        self, settings: Settings, files: Files, same_data: Session | None, progress: Progress
    ) -> Session:
        self.host.limits.check_size(settings["particles"], 1, 1)  # before any slow work
        problem = (
            same_data.problem if same_data else build_problem(settings, self.host, files, progress)
        )
        if problem.recording and problem.has_model and "b.particles" not in settings.chosen():
            settings = settings.changed({"b.particles": int(problem.recording.offsets[1])})
        return Session(problem, self._with_rules_in_bounds(settings), self.host.limits)

    def _with_rules_in_bounds(self, settings: Settings) -> Settings:
        """Return `settings` with each adaptive-N rule's `max_particles` within the server's limit.

        Only a default is lowered. A value that the user chose is left alone, to be refused later.
        """
        most, chosen = self.host.limits.max_particles, settings.chosen()
        keys = (key for group in ("adapt", "b.adapt") for key in settings.keys_of(group))
        too_high = [k for k in keys if k.endswith(".max_particles") and settings[k] > most]
        return settings.changed({key: most for key in too_high if key not in chosen})

    def _own_model(self) -> Any:
        return load_model_class(self.host.model_file) if self.host.model_file else self.host.model


def _completes(given: Data, recorded: Data) -> bool:
    """Return whether the data `given` to the server supply what a recorded run's data lack.

    That is so if they have more input columns, or if all recorded observations are missing.
    """
    more_inputs = len(given.input_names) > len(recorded.input_names)
    return more_inputs or bool(np.isnan(recorded.observations).all())


def _settings_from_link(old: Settings, link: dict[str, Any]) -> tuple[Settings, int | None]:
    """Return (the default settings changed by the URL query `link`, its time step or None).

    Only the user's own model class is kept from `old`. The key "t" is removed from `link` in place.
    """
    start = _STEP.check("t", link.pop("t")) if "t" in link else None
    return Settings(own_model=old.own_model).changed(link), start


def _with_usable_filters(settings: Settings, change: Change) -> Settings:
    """Return `settings` with any filter that the new model cannot run reset to the default.

    A filter that `change` itself selects is left alone.
    """
    source: Any = settings.kind("model")(**settings.values_of("model"))
    model = as_engine_model(source)
    unusable = [
        key
        for key in ("filter", "b.filter")
        if key not in change.values and FILTERS[settings[key]]().why_not(model)
    ]
    return settings.changed(dict.fromkeys(unusable))


def _opening_step(session: Session) -> int:
    """Return the time step at which to open a session whose URL names none.

    It is `_OPENING_STEP`, so that the plots have some history, or earlier if the series is short or
    the filter slow.
    """
    return min(_OPENING_STEP, session.last * 3 // 5, _QUICK_REPLAY // (3 * session.step_cost))
