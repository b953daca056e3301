"""The result of a fit."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Data
from pfengine.errors import InputError
from pfengine.findings import BaseFinding
from pfengine.fitting.averages import log_mean, standard_error

if TYPE_CHECKING:
    from pfengine.fitting.likelihood import Likelihood

LEVELS = (0.025, 0.5, 0.975)


class _FitFindingFields(NamedTuple):
    kind: str
    names: tuple[str, ...]
    text: str


class FitFinding(_FitFindingFields, BaseFinding):
    """A reason to doubt a fit, or to read it with care. It unpacks as (kind, names, text).

    `code` equals `kind`, such as "flat" or "multimodal", and `message` equals `text`. `names` are
    the parameters concerned.
    """

    __slots__ = ()

    @property
    def code(self) -> str:
        return self.kind

    @property
    def message(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The outcome of `fit`. Dictionaries have an entry for each parameter that was estimated.

    Attributes
    ----------
    estimate : dict of float
        The maximum of the likelihood, or the posterior medians.
    intervals : dict of (low, high)
        95%: from the profile likelihood, over every peak found, or the middle of the posterior.
    model : model
        The one that was given, with the estimate as its values.
    log_likelihood, log_likelihood_se : float
        At the estimate, with the Monte Carlo error, which is 0 if it is exact.
    findings : tuple of (kind, names, text)
        Each reason to doubt the fit, in plain words.
    notes : tuple of str
        What was assumed or chosen.
    particles : int or None
        The N that was used; None for the exact maximum.
    traces : dict of (chains, iterations) arrays
        The path of each start or chain, with `heights`, the log-likelihoods along it. For `pmmh`
        the first `warm_up` iterations are the warm-up.
    profiles : dict of (values, log-likelihoods)
        For `mle`.
    draws : dict of (chains, draws) arrays, or None
        For the samplers: equally weighted, without the warm-up. `r_hat` and `ess` judge them.
    priors : dict of str
        For the samplers.
    log_evidence, log_evidence_se : float
        For `smc2`: log p(data), with the parameters integrated out. `cumulative_log_evidence`
        has each population's estimate after each step. Its last column comes from importance
        sampling where that is the better estimate.
    quantiles : dict of (T, 3) arrays
        For `smc2`: the posterior's 2.5%, 50% and 97.5% points after each step.
    stage : str
        What a fit that is being watched is doing; empty once it is done.

    Examples
    --------
    >>> import pfengine as pf
    >>> found = pf.fit("local-level", pf.load_data("nile"), estimate=["obs_var"])
    >>> [round(end, -3) for end in found.intervals["obs_var"]]
    [11000.0, 21000.0]
    """

    method: str
    data: Data
    start: Any  # the model as it was given
    likelihood: Likelihood
    estimate: dict[str, float]
    stage: str = ""
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    log_likelihood: float = math.nan
    log_likelihood_se: float = math.nan
    findings: tuple[FitFinding, ...] = ()
    notes: tuple[str, ...] = ()
    particles: int | None = None
    traces: dict[str, Floats] = field(default_factory=dict)
    heights: Floats | None = None
    warm_up: int = 0
    profiles: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    draws: dict[str, Floats] | None = None
    priors: dict[str, str] = field(default_factory=dict)
    cumulative_log_evidence: Floats | None = None
    quantiles: dict[str, Floats] = field(default_factory=dict)
    least_log_evidence_se: float = math.nan  # from the second estimate, in evidence.py

    @property
    def seed(self) -> int:
        """The seed that gives this fit again."""
        return self.likelihood.seed

    @cached_property
    def model(self) -> Any:
        return self.start.with_values(**self.estimate)

    @property
    def log_evidence(self) -> float:
        runs = self.cumulative_log_evidence
        return math.nan if runs is None else log_mean(runs[:, -1])

    @property
    def log_evidence_se(self) -> float:
        runs = self.cumulative_log_evidence
        spread = math.nan if runs is None else standard_error(runs[:, -1])
        return float(np.fmax(spread, self.least_log_evidence_se))

    @cached_property
    def r_hat(self) -> dict[str, float]:
        """Each parameter's rank-normalised split R-hat, from ArviZ. NaN for a single chain."""
        return self._arviz_statistic("rhat")

    @cached_property
    def ess(self) -> dict[str, float]:
        """The bulk effective sample size, from ArviZ."""
        return self._arviz_statistic("ess")

    def _arviz_statistic(self, statistic: str) -> dict[str, float]:
        """Return ArviZ's convergence statistic of this name for each parameter's draws."""
        if not self.draws:
            return {}
        from arviz_stats.base import array_stats  # it loads xarray

        compute = getattr(array_stats, statistic)
        with np.errstate(all="ignore"):
            return {name: float(compute(draws)) for name, draws in self.draws.items()}

    def plot(self, parameters: Sequence[str] | None = None) -> Any:
        """Plot each parameter's trace beside its profile log-likelihood or posterior histogram.

        Parameters
        ----------
        parameters : sequence of str, optional
            The estimated parameters to draw. By default, the first twelve.

        Returns
        -------
        holoviews.Layout

        Examples
        --------
        >>> import pfengine as pf
        >>> len(pf.fit("local-level", pf.load_data("nile"), estimate=["obs_var"]).plot())
        2
        """
        from pfengine.plotting.fits import plot_fit  # Bokeh takes a second to load

        return plot_fit(self, parameters)

    def to_arviz(self) -> Any:
        """Return the draws and the data as the `xarray.DataTree` that ArviZ works with."""
        if not self.draws:
            raise InputError("Only pmmh and smc2 give draws for ArviZ.")
        from arviz_base import from_dict

        groups = {"posterior": self.draws, "observed_data": {"y": self.data.observations}}
        return from_dict(groups, dims={"y": ["time", "component"]})

    def rounded(self) -> dict[str, float]:
        """Return the estimate, rounded to as many digits as its interval calls for."""
        found = {}
        for (name, value), transform in zip(
            self.estimate.items(), self.likelihood.space.transforms, strict=True
        ):
            short = float(
                _format_number(value, _significant_digits(value, self.intervals.get(name)))
            )
            found[name] = short if transform.low < short < transform.high else value
        return found

    def table(self) -> list[list[str]]:
        """Return the table of estimates as text: the headings, then a row for each parameter."""
        rows = [["parameter", "estimate", "95% interval", "R-hat", "ESS", "prior"]]
        for name, value in self.estimate.items():
            ends, r_hat, ess = self.intervals.get(name), self.r_hat.get(name), self.ess.get(name)
            digits = _significant_digits(value, ends)
            rows.append([
                name,
                _format_number(value, digits),
                " to ".join(_format_number(end, digits) for end in ends or ()),
                f"{r_hat:.3f}" if r_hat and math.isfinite(r_hat) else "",
                f"{ess:,.0f}" if ess and math.isfinite(ess) else "",
                self.priors.get(name, ""),
            ])  # fmt: skip
        used = [any(column[1:]) for column in zip(*rows, strict=True)]
        return [[cell for cell, wanted in zip(row, used, strict=True) if wanted] for row in rows]

    def scores(self) -> list[str]:
        """Return lines of text that give the log-likelihood and the log evidence, where known."""
        pairs = {
            "log-likelihood": (self.log_likelihood, self.log_likelihood_se),
            "log evidence": (self.log_evidence, self.log_evidence_se),
        }
        return [
            f"{label} {value:.2f}" + (f" ± {error:.2f}" if error > 0 else " (exact)" * (error == 0))
            for label, (value, error) in pairs.items()
            if not math.isnan(value)
        ]

    def csv(self) -> str:
        """Return CSV text of the draws at full precision, or for `mle` of the profiles."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        if self.draws:
            writer.writerow(["chain", "draw", *self.draws])
            for chain, rows in enumerate(np.stack(list(self.draws.values()), -1).tolist()):
                writer.writerows([chain, k, *row] for k, row in enumerate(rows))
        else:
            writer.writerow(["parameter", "value", "profile_log_likelihood"])
            for name, profile in self.profiles.items():
                writer.writerows([name, *row] for row in np.transpose(profile).tolist())
        return text.getvalue()

    def __str__(self) -> str:
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *self.scores(), *(it.text for it in self.findings)])

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.5g}" for name, value in self.estimate.items())
        return f"Fit({self.method}: {values})"


def _significant_digits(value: float, ends: Any) -> int:
    """Return how many significant digits to print for the estimate `value` and its interval.

    `ends` is (low, high) or None. The result is 4, or up to 15 if the interval is so narrow that
    more are needed to tell its ends apart.
    """
    width = ends[1] - ends[0] if ends else math.inf
    if not 0 < width < abs(value) / 10:
        return 4
    return min(3 + int(math.log10(abs(value) / width)), 15)


def _format_number(value: float, digits: int) -> str:
    """Return a value as text with this many significant digits, avoiding exponents below 1e7."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 7)}g}"
