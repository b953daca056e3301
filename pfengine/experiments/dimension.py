"""The collapse of the weights as the dimension grows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.cloud import Cloud
from pfengine.data import Data
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated
from pfengine.experiments.findings import Conclusion, averaged_by, conclude, series
from pfengine.experiments.statistics import Replicates, jackknife, mean
from pfengine.models import make_model
from pfengine.plotting.charts import Chart, Series
from pfengine.running import Run
from pfengine.simulation import simulate, with_gap

BOOTSTRAP, OPTIMAL = "bootstrap", "optimal"
FILTERS = {BOOTSTRAP: "bootstrap", OPTIMAL: "guided"}
PARTICLES, DIMENSIONS = 1000, (1, 3, 10, 20, 30, 50, 100)
SEARCHED = (4, 8, 12, 16, 20)  # the dimensions at which the N needed is found
ALLOWED = 0.3  # the Monte Carlo error that is accepted, in posterior variances


class DimensionSize(NamedTuple):
    replicates: int
    counts: tuple[int, ...]


def _single_updates(
    seed: int, dimension: int, counts: tuple[int, ...]
) -> Iterator[tuple[Row, Cloud, Data]]:
    """Yield (row labels, weighted cloud, data) for one Bayes update of a Gaussian state.

    There is one for the bootstrap and one for the optimal proposal, at each N in `counts`. The
    labels are a dictionary of the filter, dimension and N. x_1 ~ N(0, I) and y_1 = x_1 + N(0, I),
    so the posterior is N(y_1 / 2, I / 2). Half of the prior's variance comes from an unobserved
    x_0, which the optimal proposal starts from.
    """
    values = {"rho": 1, "prior_var": 0.5, "state_var": 0.5, "obs_var": 1}
    model = make_model("linear-gaussian", dim=dimension, **values)
    data = with_gap(simulate(model, 2, seed=seed), 0, 1)
    for label, name in FILTERS.items():
        for count in counts:
            run = Run(model, data, filter=name, particles=count, ess_threshold=0, seed=seed + count)
            run.step()
            yield {"filter": label, "dimension": dimension, "particles": count}, run.step(), data


def collapse(seed: int) -> list[Row]:
    """Return a result row for one Bayes update with each proposal and state dimension.

    The proposals are the bootstrap and the optimal one. A row holds the largest normalised weight,
    and the squared distance of the particle mean from the true state.
    """
    rows = []
    for dimension in DIMENSIONS:
        for key, cloud, data in _single_updates(seed, dimension, (PARTICLES,)):
            assert data.truth is not None
            error = ((cloud.mean - data.truth[1]) ** 2).sum()
            rows.append(key | {"largest_weight": cloud.weights.max(), "squared_error": error})
    return rows


def search(seed: int, counts: tuple[int, ...]) -> list[Row]:
    """Return a result row for one Bayes update with each proposal, dimension and N in `counts`.

    Its `relative_error` is the squared error of the particle mean, averaged over components and
    divided by the exact posterior variance.
    """
    return [
        key | {"relative_error": 2 * ((cloud.mean - data.observations[1] / 2) ** 2).mean()}
        for dimension in SEARCHED
        for key, cloud, data in _single_updates(seed, dimension, counts)
    ]


class Dimension(Experiment[DimensionSize]):
    """The largest weight, the error and the N needed as the dimension grows."""

    name = "dimension"
    source = "Coates (2012), after Snyder et al. (2008)"
    quick = DimensionSize(60, (2, 8, 32, 128, 512, 2048, 8192))
    full = DimensionSize(400, tuple(2**k for k in range(1, 15)))

    def method(self) -> str:
        return (
            f"{self.size.replicates} single updates with x ~ N(0, I) and y = x + N(0, I), at "
            f"N = {PARTICLES:,}. Half of x's variance comes from the step before. The N needed "
            f"is where the mean's Monte Carlo error falls to {ALLOWED} posterior variances."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(max(self.size.counts), 2, max(DIMENSIONS))

    def jobs(self) -> Iterator[Job]:
        yield from replicated("collapse", self.size.replicates, collapse)
        yield from replicated("search", self.size.replicates, search, counts=self.size.counts)

    def needed(self, errors: Floats) -> float:
        """Return the N at which `errors` first falls to the threshold `ALLOWED`, or NaN if never.

        `errors` holds the MSE divided by the posterior variance, for each of the experiment's
        particle counts. N is interpolated on log-log axes.
        """
        if not (errors <= ALLOWED).any():
            return math.nan
        first = int((errors <= ALLOWED).argmax())
        around = [first, max(first - 1, 0)]
        logs = np.log(self.size.counts)[around]
        return float(np.exp(np.interp(math.log(ALLOWED), np.log(errors[around]), logs)))

    def _error_curves(self, rows: Replicates, label: str) -> list[Floats]:
        """Return the MSE over the posterior variance for the filter named `label`, by dimension.

        The list has an array of shape (replicates, particle counts) for each dimension in
        `SEARCHED`.
        """
        groups = rows.where(part="search", filter=label).groups("dimension").values()
        return [group.curves("particles", "relative_error")[1] for group in groups]

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        found = rows.where(part="collapse")
        lines = averaged_by("filter", found, "dimension", "largest_weight")
        yield Chart("Largest weight", "dimension", "largest weight", lines)
        lines = averaged_by("filter", found, "dimension", "squared_error")
        lines.append(Series("exact", [*map(float, DIMENSIONS)], [d / 2 for d in DIMENSIONS]))
        yield Chart("Error against the truth", "dimension", "squared error", lines)
        lines = []
        for label in FILTERS:
            needs = (jackknife(self.needed, errors) for errors in self._error_curves(rows, label))
            lines.append(series(label, dict(zip(map(float, SEARCHED), needs, strict=True))))
        yield Chart("Particles needed", "dimension", "N", lines, log_y=True)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        top, need = DIMENSIONS[-1], self.needed
        found = rows.where(part="collapse", dimension=top).groups("filter")
        yield conclude(
            "In high dimension one particle takes most of the weight, with either proposal.",
            f"Largest weight in dimension {top}",
            {label: mean(it["largest_weight"]) for label, it in found.items()},
            low=0.5,
        )
        yield conclude(
            "The bootstrap's estimate is then worse than the observation itself.",
            f"Squared error per component in dimension {top}, where y has 1 and the exact mean 0.5",
            {"": mean(found[BOOTSTRAP]["squared_error"] / top)},
            low=1,
        )
        bootstrap, guided = (self._error_curves(rows, label) for label in FILTERS)
        least, middle, most = SEARCHED[::2]
        yield conclude(
            "The N that the bootstrap needs grows exponentially with the dimension.",
            f"Rise of log N from dimension {middle} to {most} over that from {least} to {middle} "
            "(1 if exponential, 0.46 for any power law)",
            {
                "": jackknife(
                    lambda a, b, c: np.log(need(c) / need(b)) / np.log(need(b) / need(a)),
                    *bootstrap[::2],
                )
            },
            low=0.6,
        )
        yield conclude(
            "The optimal proposal needs fewer particles, and still more as the dimension grows.",
            "Ratio of the N needed",
            {
                label: jackknife(lambda a, b: need(a) / need(b), *pair)
                for label, pair in (
                    (f"bootstrap over optimal, dimension {most}", (bootstrap[-1], guided[-1])),
                    (f"optimal, dimension {most} over {least}", (guided[-1], guided[0])),
                )
            },
            low=1,
        )
