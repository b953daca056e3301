"""Particle smoothers. A new one is a `Smoother` with an entry in `SMOOTHERS`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any, cast

from pfengine.adaptive import Rule
from pfengine.core.options import ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.parameters import Parameter, by_name, look_up
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.data import as_data
from pfengine.errors import InputError, warn_user
from pfengine.filters import Filter, as_filter
from pfengine.from_result import also_takes_a_result
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.progress import Progress, part_of
from pfengine.result import Result
from pfengine.running import Run, RunOptions
from pfengine.smoothing.backward import BackwardMCMC, BackwardSampling, Marginal
from pfengine.smoothing.base import Estimates, Smoothed, Smoother
from pfengine.smoothing.conditional import Conditional
from pfengine.smoothing.degeneracy import smoother_warnings
from pfengine.smoothing.lag import choose_lag
from pfengine.smoothing.suitability import first_allowed, why_not
from pfengine.smoothing.tracing import FixedLag, TracedPaths
from pfengine.smoothing.two_filter import TwoFilter

SMOOTHERS: dict[str, type[Smoother]] = by_name(
    TracedPaths, FixedLag, BackwardSampling, BackwardMCMC, Marginal, TwoFilter, Conditional
)
MAX_BYTES = Parameter(2**30, "the most that a smoother may store, in bytes", at_least=1)
BAND = (0.05, 0.95)
_PILOT_SHARE = 0.4  # of the progress bar, for the pilot run that chooses a lag


def make_smoother(name: str, /, **parameters: object) -> Smoother:
    """Return the smoother of the given name, with the given parameter values."""
    return _with_values(look_up("smoother", name, SMOOTHERS)(), parameters)


def smoothers_with(parameter: str) -> list[str]:
    """Return the names of the smoothers that take the given parameter."""
    return [name for name, kind in SMOOTHERS.items() if parameter in kind.parameters]


def _with_values(smoother: Smoother, values: dict[str, Any]) -> Smoother:
    """Return a copy of the smoother with new parameter values.

    Raises InputError for a parameter that it does not have. If other smoothers have that parameter,
    the message names them.
    """
    for key in values.keys() - smoother.parameters.keys():
        if owners := " and ".join(smoothers_with(key)):
            raise InputError(f"Unknown {smoother.name} parameter {key!r}: it is for {owners}.")
    return smoother.with_values(**values)


@checks_keywords
@also_takes_a_result
def smooth(
    model: AnyModel | Result | Run,
    data: Any = None,
    method: str | Smoother | None = None,
    *,
    lag: int | None = None,
    paths: int | None = None,
    sweeps: int | None = None,
    widen: float | None = None,
    iterations: int | None = None,
    ancestor_sampling: bool | None = None,
    max_bytes: int = MAX_BYTES.default,
    filter: str | Filter = "bootstrap",
    particles: int = PARTICLES.default,
    resampler: str = "systematic",
    ess_threshold: float = ESS_THRESHOLD.default,
    adapt: str | Rule | None = None,
    genealogy: bool = False,
    quantiles: Sequence[float] = BAND,
    seed: Seed = SEED.default,
    threads: int = THREADS.default,
    drop_overflow: bool = False,
    progress: Progress | None = None,
) -> Smoothed:
    """Filter a series, then estimate each state given the later data as well.

    Parameters
    ----------
    model, data
        As in `run`. A `Result` or a `Run` may stand for both, and for the options of its run.
    method : str or Smoother, optional
        The smoother; `pfengine list` shows the names. By default it is backward (FFBS), or else
        the first that the model, the filter and the parameters below allow.
    lag : int, optional
        For fixed-lag: how many later observations each estimate uses. With neither `method` nor
        `lag`, a pilot run chooses it. With `method="fixed-lag"` alone it is 10, and a warning
        says if that is too short.
    paths : int, optional
        For the backward samplers: how many paths to draw.
    sweeps : int, optional
        For backward-mcmc: Metropolis steps for each state.
    widen : float, optional
        For two-filter: the scale of the artificial prior, over that of the forward cloud.
    iterations : int, optional
        For conditional: the number of sweeps after burn-in, each of which gives one path.
    ancestor_sampling : bool, optional
        For conditional: whether to redraw the reference path's ancestor at each step (CPF-AS).
    max_bytes : int
        The most that the smoother may store.
    filter, particles, resampler, ess_threshold, adapt, genealogy, quantiles, seed, threads
        As in `run`. The quantiles are those of both the filter and the smoother.
    drop_overflow, progress
        As in `run`.

    Returns
    -------
    Smoothed
        `mean`, `variance` and `quantiles` at each step, and the filter's `Result` as `filtered`.

    Examples
    --------
    >>> import pfengine as pf
    >>> smoothed = pf.smooth("local-level", pf.load_data("nile"), "fixed-lag", lag=5)
    >>> smoothed.mean.shape
    (100, 1)
    """
    model = cast(AnyModel, model)  # the decorator has replaced a result by its model
    options = RunOptions(
        filter=filter,
        particles=particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        adapt=adapt,
        genealogy=genealogy,
        quantiles=quantiles,
        seed=resolve_seed(seed),
        threads=threads,
        drop_overflow=drop_overflow,
    )
    data = as_data(data)
    given = {"lag": lag, "paths": paths, "sweeps": sweeps, "widen": widen}
    given |= {"iterations": iterations, "ancestor_sampling": ancestor_sampling}
    changes = {key: value for key, value in given.items() if value is not None}
    needs_pilot = lag is None and not isinstance(method, Smoother)
    uses_pilot_lag = method is None
    if method is None:
        method = first_allowed(Run(model, data, **options), changes)
    smoother = method if isinstance(method, Smoother) else make_smoother(method)
    smoother = _with_values(smoother, changes)
    max_bytes = MAX_BYTES.check("max_bytes", max_bytes)
    options["genealogy"] = smoother.genealogy(as_filter(filter), max_bytes) or genealogy
    run = Run(model, data, **options)
    report = part_of(progress)
    if reason := why_not(smoother, run):
        raise InputError(reason)
    estimates = Estimates(run)
    start = time.perf_counter()
    warnings: list[str] = []
    if isinstance(smoother, FixedLag) and needs_pilot:
        smoother.check_storage(run, max_bytes)  # before the pilot allocates any particles
        choice = choose_lag(run, max_bytes, part_of(report, 0, _PILOT_SHARE))
        if uses_pilot_lag:
            smoother = smoother.with_values(lag=choice.lag_to_use(len(run.data)))
        warnings += choice.warnings(smoother.lag)
        report = part_of(report, _PILOT_SHARE, 1 - _PILOT_SHARE)
    smoother.estimate(run, estimates, report, max_bytes)
    seconds = time.perf_counter() - start
    result = run.result()
    warnings += smoother_warnings(smoother, run, estimates)
    report(1.0)
    for text in warnings:
        warn_user(text)
    warnings += result.warnings  # the filter has issued these already
    return Smoothed(
        smoother, filtered=result, seconds=seconds, warnings=tuple(warnings), **estimates.arrays()
    )
