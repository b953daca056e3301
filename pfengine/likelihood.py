"""The likelihood of a series as one number, for optimisers and samplers."""

from __future__ import annotations

import math
from typing import Any

from pfengine.core.options import ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.seeds import Seed
from pfengine.errors import ZeroLikelihood
from pfengine.filters import Filter
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.progress import Progress
from pfengine.running import Run


@checks_keywords
def log_likelihood(
    model: AnyModel,
    data: Any,
    *,
    filter: str | Filter = "bootstrap",
    particles: int = PARTICLES.default,
    resampler: str = "systematic",
    ess_threshold: float = ESS_THRESHOLD.default,
    seed: Seed = SEED.default,
    threads: int = THREADS.default,
    drop_overflow: bool = False,
    progress: Progress | None = None,
) -> float:
    """A particle filter's estimate of log p(y_0, ..., y_{T-1}).

    It is the number that `run` gives with the same arguments. A search visits parameters that
    fit badly, so there is no warning of a collapse, and no error where every weight is zero.

    Parameters
    ----------
    model, data
        As in `run`.
    filter, particles, resampler, ess_threshold, seed, threads, drop_overflow, progress
        As in `run`.

    Returns
    -------
    float
        The estimate, or -inf if every weight was zero at some step.

    Raises
    ------
    InputError
        If a setting, the model or the data is refused.
    FilterError
        If a step fails in another way, as when the model returns NaN.

    Examples
    --------
    >>> import pfengine as pf
    >>> nile = pf.load_data("nile")
    >>> round(pf.log_likelihood("local-level", nile, particles=10_000))
    -642
    """
    run = Run(
        model,
        data,
        filter=filter,
        particles=particles,
        resampler=resampler,
        ess_threshold=ess_threshold,
        seed=seed,
        threads=threads,
        drop_overflow=drop_overflow,
    )
    try:
        return run.finish(progress, warn=False).log_likelihood
    except ZeroLikelihood:
        return -math.inf
