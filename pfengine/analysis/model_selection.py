"""Several models on the same data: marginal likelihoods and Bayes factors over time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from pfengine.adaptive import Rule
from pfengine.arrays import Floats
from pfengine.core.options import ESS_THRESHOLD, PARTICLES, SEED, THREADS
from pfengine.core.parameters import Parameter
from pfengine.core.seeds import Seed, replicate_seed, resolve_seed
from pfengine.data import Data, as_data
from pfengine.errors import FilterError, InputError, ZeroLikelihood
from pfengine.exact import exact_filter, has_exact_filter
from pfengine.filters import Filter, overflow
from pfengine.fitting import Fit
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel
from pfengine.models.base import ignore_float_errors
from pfengine.models.inputs import notes_on
from pfengine.progress import Progress, part_of
from pfengine.running import Run, RunOptions

REPLICATES = Parameter(
    5, "runs of each model, each with a seed of its own", at_least=1, at_most=10_000
)
EXACT = Parameter(True, "give the exact values as well, where they exist")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The evidence for several models on the same data, over time. The first is the reference.

    Arrays have shape (models, T), in the order of `labels`.

    A model's log-likelihood is -inf from the step at which all its runs have lost every particle.
    """

    labels: tuple[str, ...]
    data: Data
    runs: Floats  # (models, replicates, T): the cumulative log-likelihood of every run
    exact_log_likelihood: Floats  # NaN for a model that has none
    notes: tuple[str, ...]
    seed: int | None = None  # the seed from which each run's seed is derived

    @property
    def log_likelihood(self) -> Floats:
        """The estimate of log p(y_0, ..., y_t): the log of the replicates' mean likelihood.

        Averaging likelihoods, and not their logs, keeps the estimate unbiased.
        """
        return np.logaddexp.reduce(self.runs, axis=1) - math.log(self.runs.shape[1])

    @property
    def log_likelihood_se(self) -> Floats:
        """The jackknife standard error of `log_likelihood`; NaN with only one replicate."""
        return _jackknife(self._leaving_one_out())

    @property
    def log_bayes_factor(self) -> Floats:
        """The log Bayes factor of each model against the first. Above 0 favours that model."""
        factors = _against_the_first(self.log_likelihood)
        factors[0] = 0
        return factors

    @property
    def log_bayes_factor_se(self) -> Floats:
        """The jackknife standard error of `log_bayes_factor`.

        It allows for the models sharing seeds, which makes part of their errors cancel.
        """
        return _jackknife(_against_the_first(self._leaving_one_out()))

    @property
    def exact_log_bayes_factor(self) -> Floats:
        return _against_the_first(self.exact_log_likelihood)

    @property
    def probability(self) -> Floats:
        """Each model's posterior probability, from equal prior ones; NaN if none is possible."""
        with np.errstate(invalid="ignore"):
            return softmax(self.log_likelihood, axis=0)

    @property
    def impossible_from(self) -> tuple[int | None, ...]:
        """For each model, the step from which its log-likelihood is -inf, if there is one."""
        lost = np.all(np.isneginf(self.runs), axis=1)
        return tuple(int(row.argmax()) if row.any() else None for row in lost)

    @property
    def best(self) -> str | None:
        """The label with the highest likelihood; None if every model is impossible."""
        last = self.log_likelihood[:, -1]
        return None if np.isneginf(last).all() else self.labels[int(last.argmax())]

    def _leaving_one_out(self) -> Floats:
        """Return the log of the summed likelihoods with each replicate left out in turn.

        The shape is (models, replicate left out, T), for the jackknife. With one replicate, all
        values are NaN.
        """
        if self.runs.shape[1] == 1:
            return np.full(self.runs.shape, np.nan)
        padded = np.pad(self.runs, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
        before = np.logaddexp.accumulate(padded, axis=1)
        after = np.logaddexp.accumulate(padded[:, ::-1], axis=1)[:, ::-1]
        return np.logaddexp(before[:, :-2], after[:, 2:])

    def __repr__(self) -> str:
        return f"Comparison({len(self.labels)} models, T={len(self.data)}, best={self.best!r})"


@ignore_float_errors
def _against_the_first(logs: Floats) -> Floats:
    return logs - logs[0]


@ignore_float_errors
def _jackknife(estimates: Floats) -> Floats:
    return np.sqrt((estimates.shape[1] - 1) * estimates.var(axis=1))


@contextmanager
def _errors_labelled(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, FilterError) as error:
        raise type(error)(f"{label}: {error}") from error


def _replicate(runs: Iterator[Run], logs: Floats, progress: Progress) -> list[str]:
    """Run each filter, store its cumulative log-likelihoods, and return warning messages.

    Run r writes row r of `logs` in place. A run whose weights all become zero leaves the rest of
    its row unchanged.
    """
    failures, warnings, dropped = [], [], np.zeros(logs.shape[1], np.int64)
    for r, run in enumerate(runs):
        try:
            for t in range(logs.shape[1]):
                progress((r + t / logs.shape[1]) / len(logs))
                cloud = run.step()
                logs[r, t] = cloud.log_likelihood
                dropped[t] += cloud.dropped
        except ZeroLikelihood as error:
            failures.append(error)
        if r == 0:  # its overflow warning is replaced by one that counts all the runs
            warnings = [
                text
                for text in run.result().warnings
                if not isinstance(text, overflow.DroppedMessage)
            ]
    if dropped.any():
        warnings.insert(0, overflow.report(dropped))
    if failures:
        warnings.insert(0, f"{len(failures)} of {len(logs)} runs score -inf. {failures[0]}")
    return warnings


def _evidence(label: str, fit: Fit, data: Data) -> Floats:
    """Return an SMC² fit's cumulative log marginal likelihood, with shape (independent runs, T).

    Raise `InputError`, prefixed with the model's `label`, if the fit is unfinished, is by another
    method, or is not of `data`.
    """
    with _errors_labelled(label):
        if fit.cumulative_log_evidence is None or fit.stage:
            raise InputError("Only a finished fit by smc2 has an evidence. Or compare its .model.")
        if not np.array_equal(fit.data.observations, data.observations, equal_nan=True):
            raise InputError("It was fitted to other data.")
        return fit.cumulative_log_evidence


@checks_keywords
def compare_models(
    models: Mapping[str, AnyModel | Fit],
    data: Any,
    *,
    replicates: int = REPLICATES.default,
    exact: bool = EXACT.default,
    filter: str | Filter = "bootstrap",
    particles: int = PARTICLES.default,
    resampler: str = "systematic",
    ess_threshold: float = ESS_THRESHOLD.default,
    adapt: str | Rule | None = None,
    genealogy: bool = False,
    quantiles: Sequence[float] = (),
    seed: Seed = SEED.default,
    threads: int = THREADS.default,
    drop_overflow: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Filter the same data with several models, and weigh the evidence for each.

    Parameters
    ----------
    models : mapping of str to model or Fit
        At least two, by label. The first is the reference for Bayes factors. A fit by `smc2` to
        these data stands for its model with the estimated parameters integrated out.
    data : Data or array_like
        As in `run`.
    replicates : int
        Runs of each model, whose scatter gives the standard errors. With fits, it is their number
        of populations.
    exact : bool
        Whether to give the exact values as well, where they exist.
    filter, particles, resampler, ess_threshold, adapt, genealogy, quantiles, seed, threads
        As in `run`.
    drop_overflow, progress
        As in `run`.

    Returns
    -------
    Comparison
        `log_likelihood`, `log_bayes_factor` and `probability` over time, and the `best` label.
        A run in which every weight becomes zero scores -inf, with a note.

    Examples
    --------
    >>> import pfengine as pf
    >>> models = {"drifts": "local-level", "still": pf.make_model("local-level", level_var=1)}
    >>> pf.compare_models(models, pf.load_data("nile")).best
    'drifts'
    """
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
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError("A comparison takes at least two models, as {label: model}.")
    data, labels = as_data(data), tuple(map(str, models))
    replicates, exact = REPLICATES.check("replicates", replicates), EXACT.check("exact", exact)
    fits = {
        label: it for label, it in zip(labels, models.values(), strict=True) if isinstance(it, Fit)
    }
    evidence = {label: _evidence(label, it, data) for label, it in fits.items()}
    if len(counts := set(map(len, evidence.values())) or {replicates}) > 1:
        raise InputError("Fits that are compared must have the same number of chains.")
    replicates, engines = counts.pop(), []
    for label, model in zip(labels, models.values(), strict=True):
        with _errors_labelled(label):  # validate every model before running any
            model = model.model if isinstance(model, Fit) else model
            engines.append((checked := Run(model, data, **options)).model)
    runs = np.full((len(labels), replicates, len(data)), -np.inf)
    # With one replicate, use the seed itself, so that the result matches `run`.
    seeds = [checked.setup.seed]
    if replicates > 1:
        seeds = [replicate_seed(checked.setup.seed, r) for r in range(replicates)]
    exact_logs, notes = np.full((len(labels), len(data)), np.nan), []
    for m, (label, engine) in enumerate(zip(labels, engines, strict=True)):
        if label in fits:
            runs[m] = evidence[label]
            priors = ", ".join(f"{name} ~ {text}" for name, text in fits[label].priors.items())
            notes.append(f"{label}: Its evidence is averaged over the priors {priors}.")
            notes += [f"{label}: {finding.text}" for finding in fits[label].findings]
            continue
        jobs = replicates + (exact and has_exact_filter(engine))
        report = part_of(progress, m / len(labels), 1 / len(labels))
        fresh = (Run(engine, data, **dict[str, Any](options, seed=each)) for each in seeds)
        with _errors_labelled(label):
            remarks = _replicate(fresh, runs[m], part_of(report, 0, replicates / jobs))
        notes += [f"{label}: {text}" for text in (*notes_on(data, engine), *remarks)]
        if jobs > replicates:
            try:
                answer = exact_filter(
                    engine, data, progress=part_of(report, 1 - 1 / jobs, 1 / jobs)
                )
                exact_logs[m] = answer.cumulative_log_likelihood
            except (InputError, FilterError) as error:
                notes.append(f"{label}: {error}")
    part_of(progress)(1.0)
    return Comparison(labels, data, runs, exact_logs, tuple(notes), options["seed"])
