"""Checks of a finished fit against the uncompiled model and the data."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import stats

from pfengine.arrays import Floats
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.data import Data
from pfengine.errors import FilterError, InputError
from pfengine.exact import kalman
from pfengine.fitting.likelihood import Likelihood
from pfengine.fitting.result import FitFinding
from pfengine.models.base import EngineModel
from pfengine.models.inputs import UNEVEN, Inputs
from pfengine.models.user import PlainModel
from pfengine.running import Run

# With these run counts a rank test notices a shift of about two standard deviations of one run,
# and rejects a faithful compilation once in 10,000 fits.
_PYTHON_RUNS, _COMPILED_RUNS, _SIGNIFICANCE = 12, 36, 1e-4
_NEGLIGIBLE = 0.01  # a difference in log-likelihood that changes no interval

_INITIAL_DRAWS = 2000
_LATER_STEPS = 20  # enough for a filter to get from the initial distribution to the data
_RUNNER_UP_RANK = 10  # the best draw's lead over this one shows how sparse the draws are there
# Chi-squared tail probabilities. A fit inflates the noise until a contradiction looks mild, so a
# mild one at the estimate counts if it was gross at the starting values.
_MILD_TAIL, _CLEAR_TAIL, _GROSS_TAIL = 1e-2, 1e-5, 1e-30

_ROWS_TRIED = 12  # values of t at which a model's methods are compared


def compiler_disagreement(
    compiled: Likelihood, python: Likelihood, z: Floats, count: int | None, seed: int
) -> str:
    """Return a message if the compiled and Python log-likelihoods differ at z, or else "".

    The two draw different random numbers, so their estimates from `count` particles are compared by
    the Mann-Whitney test. If `count` is None, their exact values are compared. z is the parameter
    vector in unconstrained coordinates.
    """
    rng = np.random.default_rng([seed, 3])
    if count is None:
        fast, slow = compiled.exact(z), python.exact(z)
    else:
        fast_runs = compiled.replicates(z, count, _COMPILED_RUNS, rng)
        slow_runs = python.replicates(z, count, _PYTHON_RUNS, rng)
        if not stats.mannwhitneyu(fast_runs, slow_runs).pvalue < _SIGNIFICANCE:
            return ""
        fast, slow = float(np.median(fast_runs)), float(np.median(slow_runs))
    if math.isclose(fast, slow, rel_tol=1e-9, abs_tol=_NEGLIGIBLE):
        return ""
    return (
        f"At the estimate that the compiled model gave, its log-likelihood is {fast:.2f}, but "
        f"that of the model as written is {slow:.2f}. {python.failure}"
    ).strip()


def check_initial_distribution(
    start: EngineModel, fitted: EngineModel, data: Data, max_particles: int
) -> Iterator[FitFinding]:
    """Yield a finding if the first observation is implausible under the initial distribution.

    `fitted` is the model at the estimate, and `start` the model at the starting values, which
    decides a borderline case. The check uses at most `max_particles` particles.
    """
    first = int((~np.isnan(data.observations)).any(axis=1).argmax())
    components = int((~np.isnan(data.observations[first])).sum())
    count = min(_INITIAL_DRAWS, max_particles)

    def tail_probability(model: EngineModel) -> float:
        if model.can("linear_form"):
            deviance = _gaussian_deviance(model, data, first)
        else:
            deviance = _particle_deviance(model, data, first, count)
        return float(stats.chi2.sf(deviance, components))

    at_estimate = tail_probability(fitted)
    if at_estimate < _CLEAR_TAIL or (
        at_estimate < _MILD_TAIL and tail_probability(start) < _GROSS_TAIL
    ):
        names = tuple(name for name in fitted.parameters if name.startswith("prior"))
        listed = f" ({', '.join(names)})" if names else ""
        text = (
            f"The initial distribution contradicts the data: the observation at t = {first} is "
            "far from every state that it gives. The estimates are distorted to make up for that. "
            f"Move or widen it{listed}, or check that row."
        )
        yield FitFinding("initial", names, text)


def _gaussian_deviance(model: EngineModel, data: Data, first: int) -> float:
    """Return the squared Mahalanobis distance of observation `first` from its Kalman prediction.

    `first` is the row of the first observation that is not missing. Return 0 if the prediction's
    covariance is singular.
    """
    form = model.linear_form(0)
    mean, cov = form.prior_mean, form.prior_cov
    for t in range(1, first + 1):
        mean, cov = kalman.predict(model, t, mean, cov)
    residual = data.observations[first] - model.linear_shifts(first)[1] - form.observation @ mean
    try:
        observed, ideal = (
            kalman.update(mean, cov, it, form.observation, form.obs_cov)[2]
            for it in (residual, 0 * residual)
        )
    except np.linalg.LinAlgError:
        return 0.0
    return 2 * (ideal - observed)


def _particle_deviance(model: EngineModel, data: Data, first: int, count: int) -> float:
    """Return a deviance that measures how badly the initial distribution fits observation `first`.

    The deviance is 2 (a - b). b is the best log-likelihood of that observation among the particles
    at its own step, and a is the best among the particles of later steps. The result is 0 if sparse
    sampling could explain the difference, as under a vague initial distribution.
    """
    y, scores = data.observations[first], []
    with suppress(FilterError, InputError):
        run = Run(model, data, particles=count, drop_overflow=True)
        while not run.done and run.t < first + _LATER_STEPS:
            cloud = run.step()
            if cloud.t >= first:
                logs = run.model.log_likelihood(first, cloud.states, y)
                scores.append(np.where(np.isnan(logs), -math.inf, logs))
    if len(scores) < 2:
        return 0.0
    initial = np.sort(scores[0])[::-1]
    gain = float(np.max(scores[1:]) - initial[0])
    lead = initial[0] - initial[:_RUNNER_UP_RANK][-1]
    return 2 * gain if gain > lead else 0.0


def notes_on_row_numbers(model: EngineModel, data: Data) -> Iterator[str]:
    """Yield a note if a user's model depends on the row number t, and t is not the elapsed time."""
    gaps = data.dt[1:]
    if not isinstance(model, PlainModel) or len(gaps) < 2:
        return
    is_uneven = gaps.max() > UNEVEN * gaps.min()
    if not is_uneven and not (model.uses_dt and not np.allclose(gaps, 1)):
        return
    if methods := _methods_that_use_t(model, data):
        spacing = f"{gaps.min():g} to {gaps.max():g}" if is_uneven else f"{np.median(gaps):g}"
        yield (
            f"The model uses t in {' and '.join(methods)}. t counts rows and is not the time: "
            f"these rows are {spacing} apart. If t stands for time, as in a seasonal term, the "
            "estimates are wrong. Give the time as an input, or add rows with missing values."
        )


def _methods_that_use_t(model: PlainModel, data: Data) -> list[str]:
    """Return the names of the model's methods whose result changes when only the step t changes.

    Only `sample_transition` and `log_likelihood` are tried, at a few rows of `data`. A method that
    gives two different results for the same arguments and seed is left out.
    """
    if model.inputs is not None:
        u, dt = model.inputs.at(1)
        model = copy.copy(model)
        model.inputs = Inputs(np.tile(u, (len(data), 1)), np.full(len(data), dt))
    y = data.observations[(~np.isnan(data.observations)).sum(axis=1).argmax()]
    rows = np.unique(np.geomspace(1, len(data) - 1, _ROWS_TRIED).round().astype(int)).tolist()
    found = []
    with suppress(FilterError):
        x = model.sample_initial(32, Stream(0, DIAGNOSE, 0))
        results = {
            "sample_transition": [
                model.sample_transition(t, x, Stream(0, DIAGNOSE, 1)) for t in [1, *rows]
            ],
            "log_likelihood": [model.log_likelihood(t, x, y) for t in [1, *rows]],
        }
        for method, (reference, repeat, *later) in results.items():
            is_repeatable = np.array_equal(reference, repeat, equal_nan=True)
            if is_repeatable and not all(np.array_equal(reference, it, True) for it in later):
                found.append(method)
    return found
