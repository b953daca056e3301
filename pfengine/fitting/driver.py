"""Checking what `fit` was asked, setting the work up, and seeing it through."""

import copy
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pfengine.compiler import compiled_copy
from pfengine.compiler.model import CompiledModel
from pfengine.compiler.programs import Refusal
from pfengine.core.options import PARTICLES
from pfengine.core.parameters import Parameter, look_up
from pfengine.data import Data, as_data
from pfengine.errors import FilterError, InputError, unknown_name, warn_user
from pfengine.exact import has_closed_form, has_exact_filter
from pfengine.fitting import checks
from pfengine.fitting.climbing import Plan
from pfengine.fitting.copies import check_copies
from pfengine.fitting.journal import FitJournal
from pfengine.fitting.likelihood import Likelihood
from pfengine.fitting.mle import mle
from pfengine.fitting.options import CHAINS, DRAWS, MAX_PARTICLES, WARM_UP
from pfengine.fitting.pmmh import pmmh
from pfengine.fitting.result import Fit
from pfengine.fitting.smc2 import smc2
from pfengine.fitting.space import Space, checked_names, held_fixed
from pfengine.fitting.work import Work
from pfengine.jobs.executors import executor_for
from pfengine.models import make_model
from pfengine.models.inputs import notes_on
from pfengine.models.user import Model, PlainModel
from pfengine.progress import part_of
from pfengine.running import Run

_METHODS = {"mle": mle, "pmmh": pmmh, "smc2": smc2}
_FILTER_OPTIONS = ("filter", "resampler", "ess_threshold", "drop_overflow", "seed")


def carry_out(asked: dict[str, Any]) -> Fit:
    """Return the result of `fit`, whose arguments `asked` holds."""
    look_up("fit method", asked["method"], _METHODS)
    model = make_model(asked["model"]) if isinstance(asked["model"], str) else asked["model"]
    data, options = as_data(asked["data"]), {key: asked[key] for key in _FILTER_OPTIONS}
    run, report = Run(model, data, **options), part_of(asked["progress"])
    if not any(run.setup.observed):
        raise InputError("Every observation is missing, so there is nothing to fit.")
    search = _Search(asked, _space(run, asked), _plan(run, asked))
    notes = [*notes_on(data, run.model), *filter(None, [run.model.caveat, run.filter.bias])]
    report(0.0)
    should_compile = Parameter(True).check("compile", asked["compile"])
    is_compiled = isinstance(run.model, CompiledModel)
    found = None
    if isinstance(run.model, PlainModel) and (should_compile or is_compiled):
        source = run.model.source
        uncompiled = copy.copy(source)
        uncompiled._compilation = None
        run = Run(uncompiled, data, **options)
        check_copies(uncompiled, data, search.space)
        try:
            compiled = _compiled(source, data, options)
            found = search.confirmed(model, compiled, run, notes)
        except Refusal as refusal:
            # What the compiled model found so far may be wrong too, so none of it is kept.
            notes.append(f"The model runs in Python, which is slower. {refusal}")
            model = uncompiled if is_compiled else model
    elif isinstance(run.model, PlainModel):
        check_copies(run.model.source, data, search.space)
    if found is None:
        found = search.fit(model, run, notes)
    found = _checked(found, run, search.plan)
    report(1.0)
    for finding in found.findings:
        warn_user(finding.text)
    return found


class _Search:
    """Runs the requested method on the compiled model or the plain one, with one resume file."""

    def __init__(self, asked: dict[str, Any], space: Space, plan: Plan) -> None:
        self.plan, self._asked, self.space = plan, asked, space
        self._report = part_of(asked["progress"])
        self._journal: FitJournal | None = None

    def fit(self, model: Any, run: Run, notes: list[str]) -> Fit:
        """Return the fit of `run`'s model. `model` is the one that the result hands back."""
        asked, space = self._asked, self.space
        likelihood, is_second_try = Likelihood(run, space), self._journal is not None
        if asked["resume"] is not None and not is_second_try:
            self._journal = FitJournal(asked["resume"], _settings(asked["method"], run, likelihood))
        priors = {name: prior.text for name, prior in zip(space.names, space.priors, strict=False)}
        values = space.values(space.start)
        all_notes = (*notes, *(held_fixed(run.model, space) if asked["estimate"] is None else ()))
        fit = Fit(
            asked["method"], run.data, model, likelihood, values, priors=priors, notes=all_notes
        )
        with executor_for(asked["workers"], asked["scheduler"], warn_user) as executor:
            work = Work(likelihood, run.setup.seed, executor, self._journal, self._report)
            work.key_prefix = "in Python" if is_second_try else ""
            for found in _METHODS[asked["method"]](work, self.plan, fit):
                if found.stage and asked["watch"]:
                    asked["watch"](found)
        if self._journal is not None:
            found = replace(found, notes=(*found.notes, *self._journal.notes()))
        if work.failure:
            rejected = f"The model failed at some values, which were rejected. {work.failure}"
            found = replace(found, notes=(*found.notes, rejected))
        return found

    def confirmed(self, model: Any, compiled: Run, python: Run, notes: list[str]) -> Fit:
        """Return the compiled fit, or raise `Refusal` if Python disagrees at its estimate."""
        found = self.fit(model, compiled, notes)
        fast, slow = (
            Likelihood(run, self.space).for_job(lambda: self._report(1.0))
            for run in (compiled, python)
        )
        z = self.space.point(found.estimate)
        with np.errstate(all="ignore"):
            reason = checks.compiler_disagreement(fast, slow, z, found.particles, python.setup.seed)
        if reason:
            raise Refusal(reason)
        return found


def _checked(found: Fit, run: Run, plan: Plan) -> Fit:
    """Return the fit with the findings and notes that come from the uncompiled model of `run`."""
    likelihood = Likelihood(run, found.likelihood.space)
    fitted = likelihood.model_at(likelihood.space.point(found.estimate))
    with np.errstate(all="ignore"):
        initial = checks.check_initial_distribution(
            run.model, fitted, run.data, plan.most_particles
        )
        findings = (*initial, *found.findings)
        notes = (*checks.notes_on_row_numbers(fitted, run.data), *found.notes)
    return replace(found, findings=findings, notes=notes)


def _space(run: Run, asked: dict[str, Any]) -> Space:
    priors, estimate = asked["priors"], asked["estimate"]
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors takes a dictionary, such as {'sigma': 'lognormal(0, 1)'}.")
    if priors and asked["method"] == "mle":
        raise InputError("Maximum likelihood takes no priors. Choose the method pmmh or smc2.")
    names = checked_names(run.model, list(priors) if estimate is None and priors else estimate)
    for name in priors or ():
        if name not in names:
            raise InputError(
                f"A prior is given in vain. {unknown_name('estimated parameter', name, names)}"
            )
    return Space(run.model, names, None if asked["method"] == "mle" else priors or {})


def _plan(run: Run, asked: dict[str, Any]) -> Plan:
    def optional(name: str, parameter: Parameter[Any]) -> Any:
        return None if asked[name] is None else parameter.check(name, asked[name])

    exact = optional("exact", Parameter(True))
    if exact and not has_exact_filter(run.model):
        raise InputError(f"{run.model.name} has no exact likelihood.")
    if asked["draws"] is not None and asked["method"] == "mle":
        raise InputError("Maximum likelihood makes no draws. Choose the method pmmh or smc2.")
    return Plan(
        CHAINS.check("chains", asked["chains"]),
        optional("particles", PARTICLES),
        MAX_PARTICLES.check("max_particles", asked["max_particles"]),
        has_closed_form(run.model) if exact is None else exact,
        optional("draws", DRAWS),
        WARM_UP.check("warm_up", asked["warm_up"]),
    )


def _compiled(source: Model, data: Data, options: dict[str, Any]) -> Run:
    """Return a run of the compiled model, or raise `Refusal` if it fails to compile on `data`."""
    try:
        model = compiled_copy(source)
        with suppress(FilterError), np.errstate(all="ignore"):
            Run(model, data, particles=64, **options).finish(warn=False)
    except InputError as error:
        raise Refusal(str(error)) from error
    return Run(model, data, **options)


def _settings(method: str, run: Run, likelihood: Likelihood) -> dict[str, Any]:
    """What a job's result depends on, apart from its arguments."""
    space, options = likelihood.space, run.options
    with np.errstate(all="ignore"):  # an edit to the model's code shows in this number
        trial = likelihood.for_job().curve(space.start, 64, 0, likelihood.steps)
    return {
        "method": method,
        "model": repr(run.model),
        "series": _digest(run.data),
        "list of parameters": list(space.names),
        "list of priors": [prior.text for prior in space.priors],
        "filter": ", ".join(str(options.get(key, False)) for key in _FILTER_OPTIONS[:-1]),
        "seed": run.setup.seed,
        "model code, to judge by a trial log-likelihood": f"{trial[np.isfinite(trial)][-1]:.9g}",
    }


def _digest(data: Data) -> str:
    parts = (np.asarray(it, float) for it in (data.observations, data.dt, data.inputs))
    return f"{zlib.crc32(b''.join(it.tobytes() for it in parts)):08x}"
