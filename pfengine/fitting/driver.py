"""The course of a fit: validate the options, compile, run the method and check the result."""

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
from pfengine.fitting.copies import check_copies
from pfengine.fitting.journal import FitJournal
from pfengine.fitting.likelihood import Likelihood
from pfengine.fitting.mle import mle
from pfengine.fitting.options import CHAINS, DRAWS, MAX_PARTICLES, WARM_UP, FitOptions
from pfengine.fitting.pmmh import pmmh
from pfengine.fitting.result import Fit
from pfengine.fitting.runner import JobRunner
from pfengine.fitting.smc2 import smc2
from pfengine.fitting.space import Space, checked_names, notes_on_fixed_parameters
from pfengine.jobs.executors import executor_for
from pfengine.models import AnyModel, make_model
from pfengine.models.inputs import notes_on
from pfengine.models.user import Model, PlainModel
from pfengine.progress import part_of
from pfengine.running import Run

_METHODS = {"mle": mle, "pmmh": pmmh, "smc2": smc2}
_FILTER_OPTIONS = ("filter", "resampler", "ess_threshold", "drop_overflow")
_TRIAL_PARTICLES = 64


def run_fit(model: AnyModel, data: Any, options: FitOptions) -> Fit:
    """Return the fit of a model to the data, and issue a warning for each of its findings."""
    look_up("fit method", options.method, _METHODS)
    model = make_model(model) if isinstance(model, str) else model
    data, keywords = as_data(data), options.run_keywords()
    run, report = Run(model, data, **keywords), part_of(options.progress)
    if not any(run.setup.observed):
        raise InputError("Every observation is missing, so there is nothing to fit.")
    space = _search_space(run, options)
    options = _validated(run, options)
    fitter = _Fitter(options, space)
    notes = [*notes_on(data, run.model), *filter(None, [run.model.caveat, run.filter.bias])]
    report(0.0)
    is_compiled = isinstance(run.model, CompiledModel)
    found = None
    if isinstance(run.model, PlainModel) and (options.compile or is_compiled):
        source = run.model.source
        uncompiled = copy.copy(source)
        uncompiled._compilation = None
        run = Run(uncompiled, data, **keywords)
        check_copies(uncompiled, data, space)
        try:
            compiled = _compiled_run(source, data, keywords)
            found = fitter.fit_compiled(model, compiled, run, notes)
        except Refusal as refusal:
            # What the compiled model found so far may be wrong too, so none of it is kept.
            notes.append(f"The model runs in Python, which is slower. {refusal}")
            model = uncompiled if is_compiled else model
    elif isinstance(run.model, PlainModel):
        check_copies(run.model.source, data, space)
    if found is None:
        found = fitter.fit(model, run, notes)
    found = _with_model_checks(found, run, options)
    report(1.0)
    for finding in found.findings:
        warn_user(finding.message)
    return found


class _Fitter:
    """Runs the chosen fitting method on a compiled or uncompiled model, with one resume file."""

    def __init__(self, options: FitOptions, space: Space) -> None:
        self._options, self.space = options, space
        self._report = part_of(options.progress)
        self._journal: FitJournal | None = None

    def fit(self, model: Any, run: Run, notes: list[str]) -> Fit:
        """Run the fitting method on the model and data of `run`, and return the `Fit`.

        `model` is the user's own model, of which `Fit.model` will be a copy. `notes` are messages
        for the user, which begin `Fit.notes`.
        """
        options, space = self._options, self.space
        likelihood = Likelihood(run, space)
        is_second_try = self._journal is not None
        if options.resume is not None and not is_second_try:
            settings = _resume_settings(options.method, run, likelihood)
            self._journal = FitJournal(options.resume, settings)
        priors = {name: prior.text for name, prior in zip(space.names, space.priors, strict=False)}
        values = space.values(space.start)
        if options.estimate is None:
            notes = [*notes, *notes_on_fixed_parameters(run.model, space)]
        fit = Fit(
            options.method, run.data, model, likelihood, values, priors=priors, notes=tuple(notes)
        )
        with executor_for(options.workers, options.scheduler, warn_user) as executor:
            runner = JobRunner(likelihood, run.setup.seed, executor, self._journal, self._report)
            runner.key_prefix = "in Python" if is_second_try else ""
            for found in _METHODS[options.method](runner, options, fit):
                if found.stage and options.watch:
                    options.watch(found)
        if self._journal is not None:
            found = replace(found, notes=(*found.notes, *self._journal.notes()))
        if runner.failure:
            rejected = f"The model failed at some values, which were rejected. {runner.failure}"
            found = replace(found, notes=(*found.notes, rejected))
        return found

    def fit_compiled(self, model: Any, compiled: Run, python: Run, notes: list[str]) -> Fit:
        """Return the fit of the compiled model, after checking it against the uncompiled one.

        `compiled` and `python` are runs of the user's `model` with and without compilation, and
        `notes` begin `Fit.notes`. Raise `Refusal` if the two log-likelihoods differ at the
        estimate.
        """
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


def _with_model_checks(found: Fit, run: Run, options: FitOptions) -> Fit:
    """Return the fit `found` with the results of two checks of the model added.

    A finding is added if the first observation is implausible under the initial distribution. A
    note is added if the model depends on the row number t, and t is not the elapsed time.
    """
    likelihood = Likelihood(run, found.likelihood.space)
    fitted = likelihood.model_at(likelihood.space.point(found.estimate))
    with np.errstate(all="ignore"):
        initial = checks.check_initial_distribution(
            run.model, fitted, run.data, options.max_particles
        )
        findings = (*initial, *found.findings)
        notes = (*checks.notes_on_row_numbers(fitted, run.data), *found.notes)
    return replace(found, findings=findings, notes=notes)


def _search_space(run: Run, options: FitOptions) -> Space:
    """Return the `Space` that maps the parameters to estimate onto unconstrained coordinates.

    It holds their priors too, unless the method is maximum likelihood. Raise `InputError` for a bad
    parameter name or prior in `options`.
    """
    priors, estimate = options.priors, options.estimate
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors takes a dictionary, such as {'sigma': 'lognormal(0, 1)'}.")
    if priors and options.method == "mle":
        raise InputError("Maximum likelihood takes no priors. Choose the method pmmh or smc2.")
    names = checked_names(run.model, list(priors) if estimate is None and priors else estimate)
    for name in priors or ():
        if name not in names:
            raise InputError(
                f"A prior is given in vain. {unknown_name('estimated parameter', name, names)}"
            )
    return Space(run.model, names, None if options.method == "mle" else priors or {})


def _validated(run: Run, options: FitOptions) -> FitOptions:
    """Return a copy of the options with checked values, or raise `InputError` for a bad one.

    If `exact` is None, it becomes whether the run's model has a closed-form likelihood.
    """

    def unless_none(parameter: Parameter[Any], name: str, value: object) -> Any:
        return None if value is None else parameter.check(name, value)

    exact = unless_none(Parameter(True), "exact", options.exact)
    if exact and not has_exact_filter(run.model):
        raise InputError(f"{run.model.name} has no exact likelihood.")
    if options.draws is not None and options.method == "mle":
        raise InputError("Maximum likelihood makes no draws. Choose the method pmmh or smc2.")
    return replace(
        options,
        chains=CHAINS.check("chains", options.chains),
        particles=unless_none(PARTICLES, "particles", options.particles),
        max_particles=MAX_PARTICLES.check("max_particles", options.max_particles),
        exact=has_closed_form(run.model) if exact is None else exact,
        draws=unless_none(DRAWS, "draws", options.draws),
        warm_up=WARM_UP.check("warm_up", options.warm_up),
        compile=Parameter(True).check("compile", options.compile),
    )


def _compiled_run(source: Model, data: Data, keywords: dict[str, Any]) -> Run:
    """Compile a copy of the user's model `source`, and return an unstarted `Run` of it on `data`.

    `keywords` are passed to `Run`. A small trial filter is run first, and `Refusal` is raised if
    the model cannot be compiled.
    """
    try:
        model = compiled_copy(source)
        with suppress(FilterError), np.errstate(all="ignore"):
            Run(model, data, particles=_TRIAL_PARTICLES, **keywords).finish(warn=False)
    except InputError as error:
        raise Refusal(str(error)) from error
    return Run(model, data, **keywords)


def _resume_settings(method: str, run: Run, likelihood: Likelihood) -> dict[str, Any]:
    """Return the settings that a resume file must match for its saved jobs to be reused.

    A resume file holds the finished work of an interrupted fit. The settings are the method, model,
    data checksum, parameter names, priors, filter options and seed. They include the log-likelihood
    of a small seeded filter, run here, which reveals an edit to the model's code.
    """
    space, options = likelihood.space, run.options
    with np.errstate(all="ignore"):  # an edit to the model's code shows in this number
        trial = likelihood.for_job().cumulative_estimates(
            space.start, _TRIAL_PARTICLES, 0, likelihood.steps
        )
    return {
        "method": method,
        "model": repr(run.model),
        "series": _data_checksum(run.data),
        "list of parameters": list(space.names),
        "list of priors": [prior.text for prior in space.priors],
        "filter": ", ".join(str(options.get(key, False)) for key in _FILTER_OPTIONS),
        "seed": run.setup.seed,
        "model code, to judge by a trial log-likelihood": f"{trial[np.isfinite(trial)][-1]:.9g}",
    }


def _data_checksum(data: Data) -> str:
    """Return the CRC-32, in hexadecimal, of the observations, time steps and inputs."""
    parts = (np.asarray(array, float) for array in (data.observations, data.dt, data.inputs))
    return f"{zlib.crc32(b''.join(it.tobytes() for it in parts)):08x}"
