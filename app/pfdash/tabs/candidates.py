"""Parses, suggests and builds the candidate models of the Model selection tab."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from pfdash.server.limits import Limits
from pfdash.state.compiling import chosen_model
from pfdash.state.filter_run import most_particles
from pfdash.state.settings import SIMULATED, Settings, as_text
from pfengine.data import Data
from pfengine.errors import FilterError, InputError
from pfengine.fitting import Fit
from pfengine.models import as_engine_model
from pfengine.models.base import EngineModel

_MOST_SUGGESTED = 4
_PERTURBATION = 1.5  # the factor by which a value is changed; its square for a variance


class Candidate(NamedTuple):
    """One model in a comparison, with the parameter values that the user typed for it."""

    model: str  # a value of the setting "model", or the label of a fit
    changes: str = ""  # such as "rho=0.5, obs_var=2"

    def values(self) -> dict[str, str]:
        """Return the typed changes as {parameter name: value as text}."""
        words = re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", self.changes))
        pairs = [word.partition("=") for word in words if word]
        values = {name: value for name, _, value in pairs}
        if len(values) < len(pairs) or not all(name and value for name, _, value in pairs):
            raise InputError("Write each parameter once, as name=value, with a decimal point.")
        return values

    def label(self, settings: Settings) -> str:
        """Return the candidate's name in charts and tables: its model and its parameter changes.

        The model's name is left out if it is the sidebar's model and there are changes to show.
        """
        name = settings.changed({"model": self.model}).kind("model")
        changes, title = " ".join(self.changes.split()), name.name or name.__name__
        return changes if changes and self.model == settings["model"] else f"{title} {changes}"

    def make(self, settings: Settings, data: Data) -> EngineModel:
        """Return the candidate's model, with the parameter values that the user typed.

        Other parameters keep the sidebar's values if it shows the same model, or else their
        defaults.
        """
        own = settings.changed({"model": self.model})
        values = own.values_of("model") | self.values()
        source, _ = chosen_model(own.kind("model"), values, own["compile"])
        return as_engine_model(source, data.observations.shape[1])


def checked_models(
    candidates: list[Candidate],
    settings: Settings,
    data: Data,
    options: dict[str, Any],
    limits: Limits,
    fits: Mapping[str, Fit] | None = None,
) -> dict[str, EngineModel | Fit]:
    """Return {label: model or fit} for the candidates in a model comparison.

    `options` are the keyword arguments of `Run`, and `fits` holds earlier fits that a candidate may
    name. Raise InputError if a candidate is invalid, repeated or over the server's limits.
    """
    models: dict[str, EngineModel | Fit] = {}
    for row, candidate in enumerate(candidates, 1):
        try:
            fit = (fits or {}).get(candidate.model)
            label = candidate.model if fit else candidate.label(settings).strip()
            if label in models:
                raise InputError("It is the same as an earlier one.")
            if fit:
                models[label] = fit
                continue
            models[label] = model = candidate.make(settings, data)
            sizes = len(data), len(model.state_names)
            limits.check_size(options["particles"], *sizes)
            limits.spare_bytes(most_particles(options), *sizes, options["filter"].delay, 1)
        except (InputError, FilterError) as error:
            raise InputError(f"Candidate {row}: {error}") from error
    return models


def suggest(settings: Settings, width: int) -> list[Candidate]:
    """Return the models that the Model selection tab offers to compare at first.

    They are the sidebar's model, the one that simulated the data if it differs, and copies with one
    parameter scaled. If that gives only one, a linear-Gaussian model of `width` observed components
    is added.
    """
    model, values = settings["model"], settings.values_of("model")
    changes = [""]
    if settings["data"] == SIMULATED:
        truth = settings.values_of("true").items()
        changes.append(", ".join(f"{k}={as_text(v)}" for k, v in truth if v != values[k]))
    changes += _perturbations(settings)
    found = [Candidate(model, text) for text in dict.fromkeys(changes)][:_MOST_SUGGESTED]
    return found if len(found) > 1 else [*found, Candidate("linear-gaussian", f"dim={width}")]


def _perturbations(settings: Settings) -> Iterator[str]:
    """Yield texts such as "obs_var=2.2" that each scale one of the model's parameters down or up.

    Noise levels come first and the initial distribution's parameters last, since the data say much
    about the former and little about the latter.
    """
    parameters, values = settings.kind("model").parameters, settings.values_of("model")

    def rank(name: str) -> tuple[bool, bool]:
        parameter = parameters[name]
        is_scale = parameter.above == 0 and parameter.below is None
        return name.startswith("prior"), not is_scale

    for name in sorted((k for k, v in values.items() if isinstance(v, float) and v), key=rank):
        factor = _PERTURBATION**2 if name.endswith("var") else _PERTURBATION
        for value in (values[name] / factor, values[name] * factor):
            with suppress(InputError):
                yield f"{name}={as_text(parameters[name].check(name, f'{value:.2g}'))}"
