"""Monte Carlo error bars from one run, read off the genealogy.

Particles that share an ancestor form a family. Families are nearly independent, so the scatter
between them shows how much the estimate would change with another seed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from pfengine.adaptive.rules import Monitor, Rule
from pfengine.analysis.families import MERGED, FamilySums, LagSelector, family_sums
from pfengine.arrays import Floats, Integers
from pfengine.core.bytecode import is_users_module
from pfengine.core.cloud import Cloud
from pfengine.core.genealogy import Genealogy
from pfengine.core.options import ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.parameters import Parameter, look_up
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.data import as_data
from pfengine.errors import InputError, warn_user
from pfengine.filters import Filter
from pfengine.filters.bootstrap import SequentialImportanceSampling
from pfengine.from_result import also_takes_a_result
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.models.constants import constant_names
from pfengine.progress import Progress, part_of, tracked
from pfengine.result import Result
from pfengine.running import Run, RunOptions

METHODS = {
    "chan-lai": "Families are the descendants of each first particle.",
    "lee-whiteley": "The same, corrected for finite N, with an error bar for the likelihood too.",
    "olsson-douc": "Families share an ancestor a fixed lag back, so they last on long series.",
}
LAG = Parameter(10, "how many steps back olsson-douc looks for a shared ancestor", at_least=0)
# Effective numbers of families: below the first there is a warning, and below the second no error
# bar.
_FEW_FAMILIES, _FEWEST_FAMILIES = 10, 5


@dataclass(frozen=True, eq=False)
class StepErrors:
    """The Monte Carlo errors of a single step, as `step_errors` returns them.

    Attributes
    ----------
    mean_se : array (state components,)
    likelihood_variance : float
    families : int
    """

    mean_se: Floats
    likelihood_variance: float
    families: int

    @property
    def log_likelihood_se(self) -> float:
        return float(_positive_root(self.likelihood_variance))


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBars:
    """Standard errors over t. NaN means not available, as after the lineages have merged.

    Attributes
    ----------
    method : str
    lag : int or None
        How far back the families were taken. None is t = 0.
    mean_se : array (T, state components)
        Of the filter's mean.
    likelihood_variance : array (T,)
        The variance of the likelihood estimate over its square, from lee-whiteley only. Noise can
        make it negative, which is what keeps its average right.
    families : array (T,)
        How many families each estimate rests on.
    filtered : Result
        The run itself.
    warnings : tuple of str
        The reasons to distrust the bars, then the filter's own.
    """

    method: str
    lag: int | None
    mean_se: Floats
    likelihood_variance: Floats
    families: Integers
    filtered: Result
    warnings: tuple[str, ...] = ()

    @property
    def seed(self) -> int:
        """The seed of the run."""
        return self.filtered.seed

    @property
    def log_likelihood_se(self) -> Floats:
        """The Monte Carlo standard error of the cumulative log-likelihood at each step.

        Values near 1 understate the true error. It is NaN unless the method is lee-whiteley and its
        variance estimate is positive.
        """
        return _positive_root(self.likelihood_variance)

    def __repr__(self) -> str:
        return f"ErrorBars({self.filtered.model.name}, {self.method}, T={len(self.filtered)})"


def _positive_root(variance: Any) -> Floats:
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def why_not(
    method: str, filter: Filter, resampler: str, ess_threshold: float, rule: Rule | None = None
) -> str | None:
    """The reason that a method's error bars would not be valid for such a run, if there is one.

    Parameters
    ----------
    method : str
        As for `error_bars`.
    filter, resampler, ess_threshold, rule
        The run's options. The filter and the rule are objects, as `make_filter` returns.

    Returns
    -------
    str or None

    Examples
    --------
    >>> import pfengine as pf
    >>> why_not("chan-lai", pf.make_filter("bootstrap"), "multinomial", 0.5) is None
    True
    """
    look_up("error-bar method", method, METHODS)
    start = f"The {method} error bars need"
    if rule is not None and not isinstance(rule, Monitor):
        return f"{start} N to be set beforehand, and the {rule.name} rule takes it from the run."
    if filter.bias:
        return f"{start} an exact filter, and cannot see the bias of the {filter.name} filter."
    if filter.delay:
        return f"{start} a tree of every selection, and the {filter.name} filter rewrites its tips."
    if isinstance(filter, SequentialImportanceSampling):
        return None
    if not filter.uses_resampler:
        return f"{start} multinomial resampling, and the {filter.name} filter selects otherwise."
    if resampler != "multinomial" and ess_threshold > 0:
        return (
            f"{start} multinomial resampling: {resampler} resampling ties families together. "
            "Set the resampler to multinomial."
        )
    return None


@checks_keywords
def step_errors(
    cloud: Cloud,
    genealogy: Genealogy,
    method: str = "olsson-douc",
    *,
    lag: int = LAG.default,
    resamplings: int | None = None,
    constants: Sequence[int] = (),
) -> StepErrors:
    """The error bars of the latest step, in O(N), for a run that `why_not` allows.

    Parameters
    ----------
    cloud, genealogy
        Those of one step of one `Run`.
    method, lag
        As in `error_bars`, but one step cannot show whether the lag is long enough.
    resamplings : int, optional
        For lee-whiteley: at how many steps the run has resampled so far.
    constants : sequence of int
        `run.setup.constants`. If there are any, families go back to t = 0 whatever the lag.

    Returns
    -------
    StepErrors
        `mean_se`, `log_likelihood_se` and the number of `families`.

    Examples
    --------
    >>> import pfengine as pf
    >>> run = pf.Run("growth", pf.simulate("growth", 5), resampler="multinomial", genealogy=True)
    >>> step_errors(run.step(), run.genealogy).mean_se.shape
    (1,)
    """
    look_up("error-bar method", method, METHODS)
    if (genealogy.t, genealogy.n_particles) != (cloud.t, cloud.n_particles):
        raise InputError("The cloud and the genealogy must come from the same step of one run.")
    if method == "lee-whiteley" and resamplings is None:
        raise InputError("The lee-whiteley error bars need the number of resamplings so far.")
    reach = LAG.check("lag", lag) if method == "olsson-douc" and not constants else cloud.t
    scatter = next(family_sums(cloud, genealogy, [reach]))
    return _errors(
        cloud,
        scatter,
        _varying_components(cloud),
        resamplings if method == "lee-whiteley" else None,
        constants,
    )


def _varying_components(cloud: Cloud) -> np.ndarray:
    """Return a mask of the state components in which the particles are not all equal.

    Where they are equal, as a discrete state's may be, the variance estimate is only rounding
    error.
    """
    return np.ptp(cloud.states, axis=1) > 0


def _errors(
    cloud: Cloud,
    scatter: FamilySums,
    varied: np.ndarray,
    resamplings: int | None,
    constants: Sequence[int],
) -> StepErrors:
    """Return one step's Monte Carlo standard errors, estimated from the particles' genealogy.

    `scatter` holds sums over families, the sets of particles with a common ancestor. A component's
    error is NaN where the mask `varied` says that its particles are all equal. All are NaN if one
    family has nearly all the weight, or if few families remain and there are static components,
    which `constants` indexes. If the number of `resamplings` so far is given, apply the correction
    of Lee and Whiteley, and also estimate the likelihood's relative variance.
    """
    families, likelihood_variance = int(np.count_nonzero(scatter.masses)), math.nan
    if scatter.masses.max() > MERGED:
        return StepErrors(np.full(len(varied), np.nan), likelihood_variance, families)
    too_few = bool(constants) and scatter.effective < _FEWEST_FAMILIES
    variance = np.where(varied & (not too_few), scatter.variance, np.nan)
    if resamplings is not None:
        correction = math.exp(-(resamplings + 1) * math.log1p(-1 / cloud.n_particles))
        variance *= correction
        likelihood_variance = 1 - correction * (1 - 1 / scatter.effective)
    return StepErrors(_positive_root(variance), likelihood_variance, families)


@checks_keywords
@also_takes_a_result
def error_bars(
    model: AnyModel | Result | Run,
    data: Any = None,
    method: str = "olsson-douc",
    *,
    lag: int | None = None,
    filter: str | Filter = "bootstrap",
    particles: int = PARTICLES.default,
    resampler: str = "multinomial",
    ess_threshold: float = ESS_THRESHOLD.default,
    adapt: str | Rule | None = None,
    genealogy: bool = True,
    quantiles: Sequence[float] = (),
    seed: Seed = SEED.default,
    threads: int = THREADS.default,
    drop_overflow: bool = False,
    progress: Progress | None = None,
) -> ErrorBars:
    """Filter a series once, and estimate the Monte Carlo error of the result.

    Parameters
    ----------
    model, data
        As in `run`. A `Result` or a `Run` may stand for both, and for the options of its run.
    method : {"olsson-douc", "chan-lai", "lee-whiteley"}
        The first lasts on long series. The last gives the likelihood's error too.
    lag : int, optional
        For olsson-douc: how many steps back to look for a shared ancestor. By default it is
        chosen from the run. One that the run shows to be too short gives a warning.
    filter, particles, resampler, ess_threshold, adapt, genealogy, quantiles, seed, threads
        As in `run`, but resampling must be multinomial, and the genealogy is always kept.
    drop_overflow, progress
        As in `run`.

    Returns
    -------
    ErrorBars
        `mean_se` and `log_likelihood_se` at each step, and the filter's `Result` as `filtered`.

    Examples
    --------
    >>> import pfengine as pf
    >>> pf.error_bars("local-level", pf.load_data("nile")).mean_se.shape
    (100, 1)
    """
    model = cast(AnyModel, model)  # the decorator has replaced a result by its model
    options = RunOptions(
        filter=filter,
        particles=particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        adapt=adapt,
        genealogy=True,
        quantiles=quantiles,
        seed=resolve_seed(seed),
        threads=threads,
        drop_overflow=drop_overflow,
    )
    run = Run(model, as_data(data), **options)
    threshold = run.setup.ess_threshold
    if reason := why_not(method, run.filter, resampler, threshold, run.rule):
        raise InputError(reason)
    if lag is not None and method != "olsson-douc":
        raise InputError(f"A lag goes with olsson-douc; {method} always looks back to t = 0.")
    steps, constants = len(run.data), run.setup.constants
    shortest = _shortest_lag(run, lag) if method == "olsson-douc" else steps - 1
    selector = LagSelector(shortest, steps, len(run.model.state_names))
    mean_se = np.empty((steps, len(selector.lags), len(run.model.state_names)))
    families, effective = np.empty((2, steps, len(selector.lags)))
    variances, resamplings = np.full(steps, np.nan), 0 if method == "lee-whiteley" else None
    assert run.genealogy is not None
    for cloud in tracked(run, steps, part_of(progress)):
        t, varied = cloud.t, _varying_components(cloud)
        if resamplings is not None:
            resamplings += cloud.resampled
        selector.add(step := list(family_sums(cloud, run.genealogy, selector.lags)), varied)
        for k, scatter in enumerate(step):
            found = _errors(cloud, scatter, varied, resamplings, constants)
            mean_se[t, k], families[t, k] = found.mean_se, found.families
            effective[t, k] = scatter.effective
        # The likelihood estimate does not change at a missing observation.
        variances[t] = found.likelihood_variance if run.setup.observed[t] else variances[t - 1]
    needed = selector.long_enough()
    chosen = needed if lag is None else 0
    mean_se, effective = mean_se[:, chosen].copy(), effective[:, chosen]
    cautions = list(
        _reliability_warnings(run, effective, selector.lags[chosen], selector.lags[needed])
    )
    for text in cautions:
        warn_user(text)
    used, result = selector.lags[chosen] if method == "olsson-douc" else None, run.result()
    counts = families[:, chosen].astype(np.int64)
    return ErrorBars(
        method, used, mean_se, variances, counts, result, (*cautions, *result.warnings)
    )


def _shortest_lag(run: Run, given: int | None) -> int:
    """Return the shortest lag at which to group particles by ancestor for variance estimates.

    It is `given`, or the default if that is None. A model with static state components needs the
    whole history: the default is then T - 1, and a shorter `given` raises `InputError`.
    """
    whole, constants = len(run.data) - 1, run.setup.constants
    if given is None:
        return whole if constants else LAG.default
    lag: int = LAG.check("lag", given)
    if constants and lag < whole:
        raise InputError(
            f"A lag of {lag} would make the error bars too small: the model never forgets "
            f"{constant_names(run.model, constants)}. Give no lag."
        )
    return lag


def _reliability_warnings(run: Run, effective: Floats, lag: int, needed: int) -> Iterator[str]:
    """Yield warnings if the standard errors from the genealogy may be too small or are missing.

    That happens if a user's filter has its own resampling step, if the `lag` used is below the lag
    `needed` for the variance to level off, or if `effective`, the effective number of distinct
    ancestors at each step, is small.
    """
    selection = type(run.filter).select, type(run.filter).select_and_move
    if any(is_users_module(method.__module__) for method in selection):
        yield (
            f"{type(run.filter).__name__} selects by its own rule. These error bars are right only "
            "if that is multinomial resampling, and may otherwise be far too small."
        )
    if lag < needed:
        yield (
            f"A lag of {lag} is too short for this run, and makes the error bars too small: they "
            f"grow up to a lag of {needed}. Give no lag, and it is chosen from the run."
        )
    if run.setup.constants and (lost := effective < _FEWEST_FAMILIES).any():
        yield (
            f"There are no error bars at {lost.sum()} steps from t = {lost.argmax()}, where under "
            f"{_FEWEST_FAMILIES} of the first particles' values of "
            f"{constant_names(run.model, run.setup.constants)} carry the weight. "
            "Use more particles."
        )
    elif (few := effective < _FEW_FAMILIES).mean() > 0.05:
        yield (
            f"At {few.sum()} of {len(few)} steps from t = {few.argmax()}, under {_FEW_FAMILIES} "
            "families carry the weight. The error bars are then too small whatever the lag, and "
            "may be for long after. Use more particles."
        )
