"""The Fit tab's controls, and the call of `fit` that they describe within the host's limits."""

from collections.abc import Callable
from typing import Any

from pfdash.playback.store import Store
from pfdash.server.limits import MEGABYTE
from pfdash.state.filter_run import allowed_filter
from pfdash.state.settings import Settings
from pfdash.tabs import parts
from pfdash.ui.controls import Field
from pfdash.ui.widgets import Text, column, grid
from pfengine.core.options import PARTICLES
from pfengine.core.parameters import Parameter
from pfengine.errors import InputError
from pfengine.fitting.options import CHAINS, DRAWS, MAX_PARTICLES, METHODS
from pfengine.fitting.priors import default_prior
from pfengine.fitting.space import bounds_of, estimable, usually_estimated

_URL_KEYS = ("fit_method", "fit_estimate", "fit_particles", "fit_exact")
_MOST_CHAINS = 8
_COPIES = 6  # of the draws and log-likelihoods that are in memory at the peak of a fit
_USUAL_DRAWS = {"pmmh": 5000, "smc2": 200}  # assumed for the memory estimate if none are given
_PRIOR_EXAMPLES = (
    "such as normal(0, 1), lognormal(0, 1), uniform(0, 1), beta(2, 2) or gamma(2, 0.5)"
)


def _optional_integer(field: Field, parameter: Parameter[int]) -> int | None:
    """Return the integer typed in `field`, or None if it is empty.

    Raise InputError if the text is not a valid value of `parameter`.
    """
    return parameter.check(field.control["label"], field.text) if field.text.strip() else None


class FitForm:
    """The Fit tab's controls for the method, the parameters to estimate and their priors.

    A control keeps what the user entered until its `fit_*` setting, or the model, changes.
    """

    def __init__(self, store: Store, changed: Callable[[], None]) -> None:
        self._store, self._changed = store, changed
        self._model_class: Any = None
        self._url_values: dict[str, Any] = {}
        self._checkboxes: dict[str, Field] = {}
        self._priors: dict[str, Field] = {}
        keys = Settings()
        self._method = Field(
            "Method", keys.parameter("fit_method"), self._update_controls, wide=True
        )
        self._exact = Field("Exact likelihood, if any", keys.parameter("fit_exact"), changed)
        chains = Parameter(CHAINS.default, CHAINS.meaning, at_least=1, at_most=_MOST_CHAINS)
        self._chains = Field("Chains", chains, changed)
        self._chains.control |= {"stops": []}
        self._particles, self._draws = (
            Field(label, Parameter("", meaning), changed, placeholder="auto")
            for label, meaning in (("Particles", "N for each filter"), ("Draws", DRAWS.meaning))
        )
        self._about, self._checkbox_grid, self._prior_list = Text(), grid(), column()
        self.layout = column(
            self._method,
            self._about,
            Text("Parameters to estimate", "strong"),
            self._checkbox_grid,
            self._prior_list,
            grid(self._particles, self._chains, self._draws, columns="1fr 1fr 1fr"),
            self._exact,
        )

    @property
    def names(self) -> list[str]:
        """The names of the parameters that are ticked to be estimated."""
        return [name for name, checkbox in self._checkboxes.items() if checkbox.value]

    def texts(self) -> object:
        """Return the text of every control, for telling whether the form has changed."""
        rest = self._method, self._exact, self._chains, self._particles, self._draws
        return [it.text for it in (*self._checkboxes.values(), *self._priors.values(), *rest)]

    def follow(self, settings: Settings) -> None:
        """Update the form for the sidebar's model and for any fit settings that have changed."""
        kind, before = settings.kind("model"), self._url_values
        self._url_values = {key: settings[key] for key in _URL_KEYS}
        changed_keys = {key for key, value in self._url_values.items() if value != before.get(key)}
        if kind is not self._model_class:
            self._model_class, names = kind, estimable(kind.parameters)
            self._checkboxes = {
                name: Field(
                    name, Parameter(False, kind.parameters[name].meaning), self._update_controls
                )
                for name in names
            }
            self._priors = {
                name: Field(
                    f"Prior of {name}", Parameter("", _PRIOR_EXAMPLES), self._changed, wide=True
                )
                for name in names
            }
            for checkbox in self._checkboxes.values():
                checkbox.styles = {"min-width": "0", "overflow-wrap": "anywhere"}
            self._checkbox_grid.objects = list(self._checkboxes.values())
            changed_keys.add("fit_estimate")
        if "fit_estimate" in changed_keys:
            named = {name.strip() for name in settings["fit_estimate"].split(",")}
            ticked = named & set(self._checkboxes) or usually_estimated(kind.parameters)
            for name, checkbox in self._checkboxes.items():
                checkbox.show(name in ticked)
        for key, field in ("fit_method", self._method), ("fit_exact", self._exact):
            if key in changed_keys:
                field.show(settings[key])
        if "fit_particles" in changed_keys:
            self._particles.show(settings["fit_particles"] or "")
        for name, field in self._priors.items():
            wide = default_prior(settings[f"model.{name}"], *bounds_of(kind.parameters[name]))
            field.control = field.control | {"placeholder": wide}
        self._update_controls()

    def choose_defaults(self) -> None:
        """Reset the method, and tick the parameters that `fit` estimates by default."""
        for name, checkbox in self._checkboxes.items():
            checkbox.show(name in usually_estimated(self._model_class.parameters))
        self._method.reset()
        self._exact.reset()
        self._update_controls()

    def _update_controls(self) -> None:
        """Show and enable only the controls that the chosen fit method uses, and call `changed`."""
        is_sampler = self._method.value != "mle"
        about = METHODS[self._method.value]
        self._about.show(f"{about[0].upper()}{about[1:]}.")
        priors = [self._priors[name] for name in self.names if is_sampler]
        if priors != self._prior_list.objects:
            self._prior_list.objects = priors
        self._draws.show(self._draws.text, disabled=not is_sampler)
        self._exact.show(self._exact.value, disabled=is_sampler)
        self._changed()

    def url_settings(self) -> dict[str, object]:
        """Return the form's choices as {`fit_*` setting: value}, for the dashboard's URL.

        Priors, chains and draws have no setting. A value that its setting refuses, such as too long
        a list of names, is replaced by the current one.
        """
        usual = self.names == usually_estimated(self._model_class.parameters)
        values = {
            "fit_method": self._method.value,
            "fit_estimate": "" if usual else ",".join(self.names),
            "fit_particles": _optional_integer(self._particles, PARTICLES) or 0,
            "fit_exact": self._exact.value,
        }
        accepted = self._store.settings.tolerating(values)[0]
        return {key: accepted[key] for key in values}

    def keywords(self) -> dict[str, Any]:
        """Return the form's choices as keywords of `fit`, checked against the server's limits."""
        options, store = parts.filter_options(self._store), self._store
        if not self._checkboxes:
            raise InputError("This model has no real-valued Parameter to estimate.")
        limits, problem, method = store.host.limits, store.problem, self._method.value
        count, chains = _optional_integer(self._particles, PARTICLES), self._chains.value
        draws = None if method == "mle" else _optional_integer(self._draws, DRAWS)
        steps, width = len(problem.data), len(self.names) + 1
        stored_values = {
            "mle": 0,
            "pmmh": chains * (draws or _USUAL_DRAWS["pmmh"]) * width,
            "smc2": (draws or _USUAL_DRAWS["smc2"]) * (steps + chains * width)
            + chains * steps * width,
        }[method]
        needed = 8 * _COPIES * stored_values / MEGABYTE
        limits.require("The memory that this fit needs, in MB,", needed, "max_memory_mb")
        options = options | {"adapt": None}
        most, filter = count or MAX_PARTICLES.default, None
        while filter is None:
            try:
                filter = allowed_filter(problem, options | {"particles": most}, limits)
            except InputError:
                if count or most == 1:
                    raise
                most //= 2  # the user left N open, so its upper bound is lowered to fit the limits
        typed = {name: self._priors[name].text for name in self.names if method != "mle"}
        return {key: options[key] for key in ("resampler", "ess_threshold", "seed")} | {
            "estimate": self.names,
            "method": method,
            "priors": {name: text for name, text in typed.items() if text.strip()},
            "chains": chains,
            "draws": draws,
            "particles": count,
            "max_particles": most,
            "exact": None if self._exact.value or method != "mle" else False,
            "filter": filter,
        }
