"""Everything a visitor has chosen, as one immutable value that goes to and from a URL."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from pfdash.contents import VIEWS
from pfdash.state.dragged import parse_moves
from pfengine.adaptive import RULES
from pfengine.analysis.error_bars import METHODS
from pfengine.core import options
from pfengine.core.parameters import Configurable, Parameter
from pfengine.core.resampling import RESAMPLERS
from pfengine.data import DATASETS
from pfengine.errors import InputError, unknown_name
from pfengine.examples import BUGGY_SET
from pfengine.filters import FILTERS
from pfengine.fitting.options import METHODS as FIT_METHODS
from pfengine.models import MODELS
from pfengine.simulation import GAP_LENGTH, JUMP_SIZE, OUTLIER_SIZE

OWN_MODEL = "own"
SIMULATED, GIVEN, UPLOADED, RECORDED = "simulated", "given", "uploaded", "recorded"
BUGGY = "buggy"  # the recording of the example my_filter.py
RECORDINGS = (RECORDED, BUGGY)
_WITH_MODELS = DATASETS | {BUGGY: BUGGY_SET}
STAGES = ("weight", "select", "move")  # the cloud at t, then two stages on the way to t + 1
ERROR_BARS = ("off", *METHODS)


def _choice(meaning: str, *choices: str) -> Parameter[str]:
    return Parameter(choices[0], meaning, choices=choices)


# The settings of one filter set-up. Set-up B has the same keys, prefixed with "b.".
_SET_UP: dict[str, Parameter[Any]] = {
    "filter": Parameter("bootstrap", "the filter", choices=tuple(FILTERS)),
    "particles": replace(options.PARTICLES, default=100),
    "resampler": Parameter("systematic", "the resampling scheme", choices=tuple(RESAMPLERS)),
    "ess_threshold": options.ESS_THRESHOLD,
    "adapt": Parameter("monitor", "what to do with the rank test", choices=("off", *RULES)),
}
_DATA: dict[str, Parameter[Any]] = {
    "model": Parameter(
        "stochastic-volatility", "the state-space model", choices=(*MODELS, OWN_MODEL)
    ),
    "compile": Parameter(False, "compile a model written in NumPy; a seed then gives another run"),
    "data": _choice("the observations", SIMULATED, *DATASETS, GIVEN, UPLOADED, *RECORDINGS),
    "audit": Parameter(False, "hold a recorded run against the model"),
    "steps": options.STEPS,
    "seed": options.SEED,
    "exact": _choice("the exact answer; auto skips it where it is slow", "auto", "on", "off"),
    "outlier_at": Parameter(0, "the step of a planted outlier; 0 for none", at_least=0),
    "outlier_size": OUTLIER_SIZE,
    "gap_at": Parameter(0, "the first step of a planted gap; 0 for none", at_least=0),
    "gap_length": GAP_LENGTH,
    "jump_at": Parameter(0, "the step of a planted jump in the state; 0 for none", at_least=0),
    "jump_size": JUMP_SIZE,
    "dragged": Parameter("", "the observations and true states that were moved"),
}
_RUN: dict[str, Parameter[Any]] = {
    "compare": Parameter(False, "run a second set-up on the same data"),
    "error_bars": _choice("Monte Carlo error bars, from the genealogy", *ERROR_BARS),
    "error_lag": Parameter(10, "the lag of the Olsson-Douc error bars", at_least=1),
}
# These affect only the display or the playback, and never the run.
_VIEW: dict[str, Parameter[Any]] = {
    "speed": Parameter("10", "steps a second, or max"),
    "component": Parameter(0, "the state component shown", at_least=0),
    "against": Parameter(1, "the cloud's second component, in place of a map", at_least=0),
    "observation": Parameter("auto", "the observed component shown under the state, or off"),
    "forecast": Parameter(0, "how many steps to forecast; 0 for none", at_least=0, at_most=100),
    "truth": Parameter(True, "draw the true state"),
    "span": _choice("the stretch of time shown", "recent", "all"),
    "ekf": Parameter(False, "draw the extended Kalman filter"),
    "tree": _choice("the genealogy layout", "untangled", "state"),
    "colour_lag": Parameter(0, "colour particles by their ancestor this far back", at_least=0),
    "stages": Parameter(False, "show each step as select, move, weight"),
    "stage": _choice("the stage to go to, as t is the step", *STAGES),
    "pause_ess": Parameter(0.0, "pause when the ESS falls below this; 0 never", at_least=0),
    "pause_p": Parameter(0.0, "pause at a p-value below this; 0 never", at_least=0, at_most=1),
    "pause_error": Parameter(0.0, "pause when the error exceeds this; 0 never", at_least=0),
    "error_against": _choice("what the error is measured from", "truth", "exact"),
    "pause_n": Parameter(False, "pause when N changes"),
    "pause_merge": Parameter(False, "pause when all lineages merge in a new ancestor"),
    "focus": _choice("the enlarged view", "none", *VIEWS),
    "theme": _choice("light or dark", "light", "dark"),
    "projector": Parameter(False, "big type, and no sidebar"),
    "tab": Parameter("live", "the open tab"),
    "fit_method": _choice("how the Fit tab estimates", *FIT_METHODS),
    "fit_estimate": Parameter("", "the parameters to estimate, with commas; by default the usual"),
    "fit_particles": Parameter(0, "N for a fit; 0 to have it chosen", at_least=0),
    "fit_exact": Parameter(True, "maximise the exact likelihood of a linear or finite model"),
    "fit_start": _choice("start a fit at once, and then use its values", "off", "now", "use"),
    "lesson": Parameter("", "the open lesson"),
    "lesson_step": Parameter(1, "its step", at_least=1),
}
_FIXED = _DATA | _SET_UP | _RUN | {f"b.{key}": item for key, item in _SET_UP.items()} | _VIEW
# For each prefix of a parameter, as in "model.rho", the setting that selects the parameter's class.
_GROUPS = {"model": "model", "true": "model"} | {
    key: key for key in ("filter", "adapt", "b.filter", "b.adapt")
}
_BESIDE_A_RECORDING = {"compare": True, "b.filter": "bootstrap", "b.adapt": "off"}
_LONGEST_TEXT = 60
_POSITION = Parameter(0, at_least=0)
_SPEED = Parameter(1.0, at_least=0.01)


class Settings:
    """Immutable dashboard settings, stored as differences from the defaults.

    `own_model` is the class that `model=own` selects.
    """

    def __init__(
        self, chosen: Mapping[str, Any] | None = None, own_model: type[Configurable] | None = None
    ) -> None:
        self._chosen, self.own_model = dict(chosen or {}), own_model

    def __getitem__(self, key: str) -> Any:
        return self._chosen[key] if key in self._chosen else self.default(key)

    def kind(self, key: str) -> type[Configurable]:
        """Return the class of model, filter or adaptive-N rule that the setting `key` selects.

        A choice with no class, such as `adapt=off`, gives the base class `Configurable`.
        """
        if key == "model":
            return MODELS.get(self[key]) or self.own_model or Configurable
        return FILTERS[self[key]] if key.endswith("filter") else RULES.get(self[key], Configurable)

    def parameter(self, key: str) -> Parameter[Any]:
        if key in _FIXED:
            return _FIXED[key]
        group, _, name = key.rpartition(".")
        if group not in _GROUPS:
            raise unknown_name("setting", key, [*self.keys_of("model"), *_DATA, *_SET_UP, "speed"])
        parameters = self.kind(_GROUPS[group]).parameters
        if name not in parameters:
            raise unknown_name(f"{self[_GROUPS[group]]} parameter", name, parameters)
        return parameters[name]

    def default(self, key: str) -> Any:
        group, _, name = key.rpartition(".")
        dataset = _WITH_MODELS.get(self._chosen.get("data", SIMULATED))
        if key == "model" and dataset:
            return dataset.model
        if key in ("steps", "particles"):
            return getattr(self.kind("model"), f"default_{key}", _FIXED[key].default)
        if key == "speed" and self["stages"]:
            return "0.5"  # slow enough for each stage's animation
        if key in _BESIDE_A_RECORDING and self["audit"] and self["data"] in RECORDINGS:
            return _BESIDE_A_RECORDING[key]
        if key == "b.filter":
            return "sis"  # it runs on every model, and differs visibly from the rest
        if group == "true":
            return self[f"model.{name}"]
        if group == "b" and name in ("particles", "resampler", "ess_threshold"):
            return self[name]
        if group == "model" and dataset and dataset.model == self["model"]:
            return dataset.parameters.get(name, self.parameter(key).default)
        return self.parameter(key).default

    def keys_of(self, group: str) -> list[str]:
        return [f"{group}.{name}" for name in self.kind(_GROUPS[group]).parameters]

    def values_of(self, group: str) -> dict[str, Any]:
        return {key.rpartition(".")[2]: self[key] for key in self.keys_of(group)}

    def changed(self, changes: Mapping[str, object]) -> "Settings":
        """Return new settings with `changes` validated and applied.

        None resets a key to its default.
        """
        new = self
        for key in sorted(changes, key=_precedence):
            full_key = new._full_key(key)
            new = new._with(full_key, new._checked(full_key, changes[key]))
        return new

    def tolerating(self, changes: Mapping[str, object]) -> tuple["Settings", list[str]]:
        """Return new settings with the valid `changes` applied, and messages about the rest."""
        settings, complaints = self, []
        for key in sorted(changes, key=_precedence):
            try:
                settings = settings.changed({key: changes[key]})
            except InputError as error:
                complaints.append(str(error))
        return settings, complaints

    def chosen(self) -> dict[str, Any]:
        return dict(self._chosen)

    def query(self) -> str:
        """Return the settings as a URL query. The browser appends the current step and stage."""
        main = {key: self[key] for key in ("model", "filter", "particles", "seed")}
        return urlencode(
            {
                key: str(value).lower() if isinstance(value, bool) else value
                for key, value in (main | self._chosen).items()
                if key != "stage"
            }
        )

    def data_key(self) -> tuple[Any, ...]:
        """Return a tuple of the settings that determine the model, the data and the exact answer.

        While it stays equal, and the uploaded files stay the same, those need not be built again.
        """
        models = (tuple(self.values_of(group).items()) for group in ("model", "true"))
        return self.own_model, *(self[key] for key in _DATA), *models

    def run_key(self) -> tuple[Any, ...]:
        """Return a key made of all the chosen settings but those of display and playback.

        While it stays equal, a change of settings does not require running the filters again.
        """
        return self.own_model, {k: v for k, v in self._chosen.items() if k not in _VIEW}

    def _full_key(self, key: str) -> str:
        """Return a parameter's bare name, such as "rho", as its full key, such as "model.rho".

        The model, the filter and the adaptive-N rule are searched in that order. Any other `key` is
        returned unchanged.
        """
        for group in ("model", "filter", "adapt"):
            if key not in _FIXED and key in self.kind(group).parameters:
                return f"{group}.{key}"
        return key

    def _checked(self, key: str, value: object) -> Any:
        """Return `value` converted to the type of setting `key`, or raise InputError if invalid.

        None, which asks for the default, is returned unchanged.
        """
        parameter = self.parameter(key)
        if value is None:
            return None
        value = parameter.check(key.removeprefix("model."), value)
        if key == "dragged":
            parse_moves(value)
        elif isinstance(value, str) and len(value) > _LONGEST_TEXT:
            raise InputError(f"{key} is longer than {_LONGEST_TEXT} characters.")
        if key == "model" and value == OWN_MODEL and not self.own_model:
            raise InputError("This server was started without a model of your own (--model).")
        if key == "speed" and value != "max":
            return f"{_SPEED.check('speed (or max)', value):g}"
        if key == "observation" and value not in ("auto", "off"):
            return str(_POSITION.check("observation (or auto, or off)", value))
        return value

    def _with(self, key: str, value: Any) -> "Settings":
        """Return new settings with `key` set to the validated `value`, and dependent ones reset.

        Choosing another model, filter or adaptive-N rule drops the old one's parameters. A built-in
        data set also selects its model. Another model or data source drops any points that the user
        dragged.
        """
        other_data = key in ("model", "data") and self._with_only(key, value)[key] != self[key]
        if other_data and self["dragged"]:
            return self._with_only("dragged", None)._with(key, value)
        # a built-in data set selects its own model; other data keep the current one
        if key == "data":
            model = _WITH_MODELS[value].model if value in _WITH_MODELS else self["model"]
            new = self._with_only("model", model)._with_only(key, value)
            return new._without_parameters_of({"model"}) if value in _WITH_MODELS else new
        new = self._with_only(key, value)
        return new._without_parameters_of(
            {owner for owner in _GROUPS.values() if new[owner] != self[owner]}
        )

    def _with_only(self, key: str, value: Any) -> "Settings":
        """Return new settings with only `key` changed.

        A value equal to its default is not stored, unless that default depends on other settings.
        """
        rest = Settings({k: v for k, v in self._chosen.items() if k != key}, self.own_model)
        moves = key in ("model", "steps", "particles", "against", "speed") or key.startswith(
            ("b.", "model.", "true.")
        )
        if value is None or (not moves and value == rest.default(key)):
            return rest
        return Settings(rest._chosen | {key: value}, self.own_model)

    def _without_parameters_of(self, owners: set[str]) -> "Settings":
        """Return a copy without the parameters of `owners`, such as "model.rho" for "model"."""
        kept = {
            key: value
            for key, value in self._chosen.items()
            if _GROUPS.get(key.rpartition(".")[0]) not in owners
        }
        return Settings(kept, self.own_model)


def as_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _precedence(key: str) -> int:
    """Return the rank, 0 to 3, that orders the setting `key` among changes applied together.

    The data source comes first, then the choices of model, filter and adaptive-N rule, then other
    settings, and last the parameters that simulate the data.
    """
    first = key in ("data", "audit")
    return 0 if first else 1 if key in _GROUPS else 3 if key.startswith("true.") else 2
