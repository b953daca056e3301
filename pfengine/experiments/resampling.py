"""The noise that each resampling scheme adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.core.resampling import RESAMPLERS
from pfengine.core.streams import MOVE, SELECT, Stream
from pfengine.core.weights import Weights
from pfengine.exact import exact_filter
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated, timed_run
from pfengine.experiments.findings import Conclusion, averaged, averaged_by, conclude
from pfengine.experiments.statistics import Estimate, Replicates, ratio
from pfengine.models import make_model
from pfengine.plotting.charts import Chart
from pfengine.running import Run
from pfengine.simulation import simulate

PARTICLES, STEPS = 100, 100
# The expected offspring counts N W: the same in every replicate, from 0 to 2 with a mean of 1.
EXPECTED = np.repeat(np.linspace(0.05, 1.95, 20), PARTICLES // 20)


class ResamplingSize(NamedTuple):
    replicates: int
    draws: int


def one_selection(seed: int, draws: int) -> list[Row]:
    """Resample one cloud `draws` times with each resampling scheme, and return result rows.

    A scheme has one row with the mean variance of the offspring counts, and the variance that it
    adds to the cloud's mean. Further rows give the offspring variance for each expected count N W.
    The weights rise with the state, and the particles are in random order.
    """
    rng, rows = Stream(seed, MOVE, 0), []
    states = rng.normal(PARTICLES)
    expected = EXPECTED[states.argsort().argsort()]
    weights = Weights.proportional_to(expected)
    for scheme, resample in RESAMPLERS.items():
        chosen = (resample(weights, PARTICLES, Stream(seed, SELECT, k)) for k in range(draws))
        deviations = np.array([np.bincount(it, minlength=PARTICLES) for it in chosen]) - expected
        variances, key = (deviations**2).mean(axis=0), {"scheme": scheme}
        added = np.mean((deviations @ states / PARTICLES) ** 2)
        rows.append(key | {"what": "cloud", "variance": variances.mean(), "mean_variance": added})
        for value in np.unique(expected):
            found = {"expected": round(value, 2), "variance": variances[expected == value].mean()}
            rows.append(key | {"what": "particle"} | found)
    return rows


def whole_filter(seed: int) -> list[Row]:
    """Return a row of the bootstrap filter's MSE for each resampling scheme.

    The MSE is against the Kalman mean, on one simulated linear Gaussian series. The state is slow
    and weakly observed, so resampling causes much of the filter's noise.
    """
    model = make_model("linear-gaussian", rho=0.95, state_var=0.1, obs_var=4)
    data, rows = simulate(model, STEPS, seed=seed), []
    exact = exact_filter(model, data).mean
    for scheme in RESAMPLERS:
        run = Run(model, data, particles=PARTICLES, resampler=scheme, ess_threshold=1, seed=seed)
        rows.append({"scheme": scheme, "mse": np.mean((timed_run(run)[0].mean - exact) ** 2)})
    return rows


def _against_multinomial(rows: Replicates, column: str) -> dict[str, Estimate]:
    """Return {resampling scheme: its mean of `column` divided by multinomial resampling's}.

    The schemes are residual, stratified and systematic. The means are over the replicates in
    `rows`.
    """
    multinomial = rows.where(scheme="multinomial")[column]
    schemes = ("residual", "stratified", "systematic")
    return {name: ratio(rows.where(scheme=name)[column], multinomial) for name in schemes}


class Resampling(Experiment[ResamplingSize]):
    """The variance of the offspring counts and of estimates, by resampling scheme."""

    name = "resampling"
    source = "Coates (2012), and the theory of the schemes"
    quick, full = ResamplingSize(40, 200), ResamplingSize(300, 500)

    def method(self) -> str:
        return (
            f"{self.size.replicates} clouds of {PARTICLES} particles, each resampled "
            f"{self.size.draws:,} times by every scheme. Then as many bootstrap filters of {STEPS} "
            "steps on linear-gaussian, resampling at every step, against the Kalman filter."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(PARTICLES, STEPS, 1)

    def jobs(self) -> Iterator[Job]:
        count, draws = self.size
        yield from replicated("selection", count, one_selection, draws=draws)
        yield from replicated("filter", count, whole_filter)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        lines = averaged_by("scheme", rows.where(what="particle"), "expected", "variance")
        yield Chart("Offspring variance", "expected offspring, N W", "variance", lines)
        for title, label, found, column in (
            ("Noise of one selection", "variance of the mean", "cloud", "mean_variance"),
            ("Error of the whole filter", "MSE", None, "mse"),
        ):
            points = averaged("", rows.where(what=found), "scheme", column)
            yield Chart(title, "scheme", label, [points])

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        clouds, fractions = rows.where(what="cloud"), EXPECTED % 1

        def over_theory(theory: Floats, *schemes: str) -> dict[str, Estimate]:
            """Return each scheme's measured offspring variance over the theoretical one."""
            found = {name: clouds.where(scheme=name)["variance"] for name in schemes}
            return {name: ratio(it, np.full(len(it), theory.mean())) for name, it in found.items()}

        yield conclude(
            "A multinomial offspring count has variance N W (1 - W).",
            "Measured variance over that",
            over_theory(EXPECTED * (1 - EXPECTED / PARTICLES), "multinomial"),
            0.98,
            1.02,
        )
        yield conclude(
            "Systematic and SSP counts have the least variance possible: f (1 - f), where f is "
            "the fractional part of N W.",
            "Measured variance over that",
            over_theory(fractions * (1 - fractions), "systematic", "ssp"),
            0.98,
            1.02,
        )
        yield conclude(
            "The low-variance schemes add less noise to an estimate than multinomial draws.",
            "Variance added to the mean, over multinomial's",
            _against_multinomial(clouds, "mean_variance"),
            high=1,
        )
        yield conclude(
            "That makes the whole filter more accurate.",
            "MSE over multinomial's",
            _against_multinomial(rows.where(part="filter"), "mse"),
            high=1,
        )
