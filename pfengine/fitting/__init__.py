"""Estimating a model's parameters: by maximum likelihood, PMMH or SMC²."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pfengine.core.options import ESS_THRESHOLD, SEED
from pfengine.core.seeds import Seed, resolve_seed
from pfengine.filters import Filter
from pfengine.fitting.options import CHAINS, MAX_PARTICLES, WARM_UP, FitOptions
from pfengine.fitting.result import Fit
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.progress import Progress


@checks_keywords
def fit(
    model: AnyModel,
    data: Any,
    estimate: Sequence[str] | None = None,
    *,
    method: str = "mle",
    priors: Mapping[str, Any] | None = None,
    seed: Seed = SEED.default,
    chains: int = CHAINS.default,
    draws: int | None = None,
    warm_up: int = WARM_UP.default,
    particles: int | None = None,
    max_particles: int = MAX_PARTICLES.default,
    exact: bool | None = None,
    compile: bool = True,
    filter: str | Filter = "bootstrap",
    resampler: str = "systematic",
    ess_threshold: float = ESS_THRESHOLD.default,
    drop_overflow: bool = False,
    workers: int = 1,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    watch: Callable[[Fit], None] | None = None,
) -> Fit:
    """Estimate some of a model's parameters from a series. The rest keep their values.

    Parameters
    ----------
    model, data
        As in `run`. The search starts from the model's values, and stays within its bounds.
    estimate : sequence of str, optional
        The parameters' names. By default, every real-valued one whose name does not begin with
        "prior", or those that `priors` names.
    method : {"mle", "pmmh", "smc2"}
        Maximum likelihood with profile intervals; the posterior by MCMC; or the posterior as the
        data arrive, with the model's evidence.
    priors : dict, optional
        For the samplers: a frozen `scipy.stats` distribution, or text such as "normal(0, 1)", by
        name. A parameter without one gets a wide default, which `Fit.priors` shows.
    seed : int, numpy.random.Generator or None
        As in `run`. The same number gives the same fit, wherever it runs and however often it is
        resumed. `Fit.seed` holds it.
    chains : int
        The number of starts, chains or populations.
    draws : int, optional
        The draws in each chain or population. By default `pmmh` goes on until the chains agree,
        and `smc2` takes 200.
    warm_up : int
        The iterations in which `pmmh` adapts, before its draws.
    particles, max_particles : int
        N for each filter. By default it is chosen from the variance of the log-likelihood
        estimate, up to `max_particles`.
    exact : bool, optional
        Whether to maximise the exact likelihood. By default, yes for a linear Gaussian or finite
        model. True also takes the slow grid of a model with one continuous state.
    compile : bool
        Whether to compile a plain model. If that fails, a note says why and the fit goes on.
    filter, resampler, ess_threshold, drop_overflow
        As in `run`.
    workers : int
        Processes on this machine. With more than one, a script needs `if __name__ == "__main__"`.
    scheduler : str, optional
        The address of a Dask scheduler, to use its workers instead.
    resume : path, optional
        A file that keeps the finished work. The same call then goes on from where it stopped.
    progress : callable, optional
        As in `run`.
    watch : callable, optional
        Called after each round of work with the `Fit` so far.

    Returns
    -------
    Fit
        `estimate`, `intervals`, `log_likelihood`, the fitted `model`, and for the samplers `draws`.
        Each of its `findings` is also a `FilterWarning`.

    Raises
    ------
    InputError
        If a setting, a prior, the model or the data is refused.
    FilterError
        If the data are impossible at every value that was tried.

    Examples
    --------
    >>> import pfengine as pf
    >>> found = pf.fit("local-level", pf.load_data("nile"), estimate=["obs_var", "level_var"])
    >>> round(found.estimate["obs_var"]), round(found.log_likelihood, 2)
    (15100, -641.59)
    """
    # Imported here, since SciPy's statistics and optimisers add a second to `import pfengine`.
    from pfengine.fitting.driver import run_fit

    options = FitOptions(
        estimate=estimate,
        method=method,
        priors=priors,
        seed=resolve_seed(seed),
        chains=chains,
        draws=draws,
        warm_up=warm_up,
        particles=particles,
        max_particles=max_particles,
        exact=exact,
        compile=compile,
        filter=filter,
        resampler=resampler,
        ess_threshold=ess_threshold,
        drop_overflow=drop_overflow,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
        progress=progress,
        watch=watch,
    )
    return run_fit(model, data, options)
