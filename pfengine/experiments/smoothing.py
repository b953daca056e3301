"""What each smoother's accuracy costs, the bias of a fixed lag, and what ancestor sampling does."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pfengine.arrays import Floats
from pfengine.data import Data
from pfengine.exact import exact_smoother
from pfengine.experiments.base import Experiment, Job, PeakSize, Row, replicated
from pfengine.experiments.findings import Conclusion, averaged_against_cost, averaged_by, conclude
from pfengine.experiments.statistics import Estimate, Replicates, mean, ratio, slope
from pfengine.models import make_model
from pfengine.plotting.charts import Chart
from pfengine.progress import part_of
from pfengine.running import Run
from pfengine.simulation import simulate
from pfengine.smoothing import MAX_BYTES, smooth
from pfengine.smoothing.base import Estimates
from pfengine.smoothing.conditional import Conditional

MODEL = make_model("linear-gaussian", rho=0.95, state_var=0.5, obs_var=2, prior_var=5)
LAGS, LAG_STEPS, FEW, MANY = (0, 1, 2, 4, 8, 16, 32), 48, 100, 5000
EXACT = "bias"  # the label of the exact fixed-lag estimate, whose only error is its bias
BACKWARD_SMOOTHERS = "backward", "backward-mcmc", "marginal", "two-filter"
TIMED_SMOOTHERS = "paths", "fixed-lag", *BACKWARD_SMOOTHERS
CHAINS = {"with ancestor sampling": True, "without": False}
CHAIN_STEPS, CHAIN_PARTICLES, SWEEPS = 40, 10, 50


class SmoothingSize(NamedTuple):
    replicates: int
    counts: tuple[int, ...]
    steps: int


def _smoothed_means(data: Any, method: str, **options: Any) -> Floats:
    """Return the smoothed mean at each step of `data`, from the smoother named `method`.

    The model is this experiment's scalar linear Gaussian one. `options` are passed to `smooth`.
    """
    return smooth(MODEL, data, method, quantiles=(), **options).mean[:, 0]


def costs(seed: int, counts: tuple[int, ...], steps: int) -> list[Row]:
    """Return a row of the MSE and the CPU seconds for each smoother and particle count.

    The MSE is that of the smoothed mean against the Kalman smoother's, on one simulated series.
    `early_mse` covers only the first quarter of its steps.
    """
    data, rows = simulate(MODEL, steps, seed=seed), []
    exact = exact_smoother(MODEL, data).mean[:, 0]
    for method in TIMED_SMOOTHERS:
        _smoothed_means(
            data.observations[:3], method, particles=8, ess_threshold=1
        )  # loads kernels
        for count in counts:
            start = time.thread_time()
            errors = (_smoothed_means(data, method, particles=count, seed=seed) - exact) ** 2
            rows.append(
                {"smoother": method, "particles": count, "seconds": time.thread_time() - start}
                | {"mse": errors.mean(), "early_mse": errors[: steps // 4].mean()}
            )
    return rows


def _exact_fixed_lag(data: Data) -> dict[int, Floats]:
    """Return {lag: the exact mean of x_t given the observations up to t + lag, for each t}.

    The lags are those in `LAGS`, and the model is this experiment's linear Gaussian one.
    """
    steps = len(data)
    means = [exact_smoother(MODEL, data.observations[: t + 1]).mean[:, 0] for t in range(steps)]
    return {
        lag: np.array([means[min(t + lag, steps - 1)][t] for t in range(steps)]) for lag in LAGS
    }


def lags(seed: int) -> list[Row]:
    """Return rows of the fixed-lag smoother's MSE against the exact smoothed mean, for each lag.

    There are rows for a small N, for a large N, and for the exact fixed-lag means.
    """
    data = simulate(MODEL, LAG_STEPS, seed=seed)
    found = {
        f"N = {count:,}": {
            lag: _smoothed_means(data, "fixed-lag", lag=lag, particles=count, seed=seed)
            for lag in LAGS
        }
        for count in (FEW, MANY)
    } | {EXACT: _exact_fixed_lag(data)}
    exact = exact_smoother(MODEL, data).mean[:, 0]
    return [
        {"estimate": label, "lag": lag, "mse": np.mean((means - exact) ** 2)}
        for label, by_lag in found.items()
        for lag, means in by_lag.items()
    ]


def renewals(seed: int) -> list[Row]:
    """Return rows of the share of conditional SMC sweeps that change x_t, for each t.

    One chain is run with ancestor sampling, and one without.
    """
    data, rows = simulate(MODEL, CHAIN_STEPS, seed=seed), []
    for label, ancestor_sampling in CHAINS.items():
        run = Run(MODEL, data, particles=CHAIN_PARTICLES, seed=seed)
        found = Estimates(run)  # not through `smooth`, which would warn of the stuck chain
        chain = Conditional(iterations=SWEEPS, ancestor_sampling=ancestor_sampling)
        chain.estimate(run, found, part_of(None), MAX_BYTES.default)
        assert found.renewal is not None
        rows += [{"chain": label, "t": t, "renewal": it} for t, it in enumerate(found.renewal)]
    return rows


class Smoothing(Experiment[SmoothingSize]):
    """Error against cost for each smoother, the bias of a fixed lag, and ancestor sampling."""

    name = "smoothing"
    source = "Doucet and Johansen (2009); Lindsten, Jordan and Schön (2014)"
    quick, full = (
        SmoothingSize(10, (32, 128, 512), 80),
        SmoothingSize(20, (32, 64, 128, 256, 512, 1024), 150),
    )

    def method(self) -> str:
        return (
            f"{self.size.replicates} series of {self.size.steps} steps from linear-gaussian "
            f"({LAG_STEPS} steps for the lags). Errors are against the Kalman smoother, and times "
            f"include the forward filter. The conditional smoother makes {SWEEPS} sweeps over "
            f"{CHAIN_STEPS} steps with N = {CHAIN_PARTICLES}."
        )

    def peak_size(self) -> PeakSize:
        return PeakSize(MANY, self.size.steps, 1)

    def jobs(self) -> Iterator[Job]:
        count, counts, steps = self.size
        yield from replicated("cost", count, costs, counts=counts, steps=steps)
        yield from replicated("lag", count, lags)
        yield from replicated("renewal", count, renewals)

    def charts(self, rows: Replicates) -> Iterator[Chart]:
        lines = averaged_by("smoother", rows.where(part="cost"), "particles", "mse")
        timed = averaged_against_cost("smoother", rows.where(part="cost"), "particles", "mse")
        yield Chart("Error against cost", "milliseconds", "MSE", timed, log_x=True, log_y=True)
        yield Chart("Error against N", "N", "MSE", lines, log_x=True, log_y=True)
        # The bias soon falls to rounding error, which would squash the rest of the plot.
        shown = (r for r in rows.where(part="lag").rows if r["estimate"] != EXACT or r["lag"] <= 8)
        lines = averaged_by("estimate", Replicates(shown), "lag", "mse")
        yield Chart("Fixed lag: bias, then variance", "lag", "MSE", lines, log_y=True)
        lines = averaged_by("chain", rows.where(part="renewal"), "t", "renewal")
        yield Chart("Conditional SMC: states renewed", "t", "share of sweeps", lines)

    def conclusions(self, rows: Replicates) -> Iterator[Conclusion]:
        found, logs = rows.where(part="cost").groups("smoother"), np.log(self.size.counts)
        most = {name: it.where(particles=self.size.counts[-1]) for name, it in found.items()}
        yield conclude(
            "Traced paths degenerate, so at equal N the other smoothers estimate early states "
            "better.",
            "MSE in the first quarter over that of traced paths",
            {
                name: ratio(most[name]["early_mse"], most["paths"]["early_mse"])
                for name in BACKWARD_SMOOTHERS
            },
            high=1,
        )
        yield conclude(
            "The backward and two-filter smoothers converge to the exact answer.",
            "Slope of log MSE against log N",
            {
                name: slope(logs, found[name].curves("particles", "mse")[1])
                for name in BACKWARD_SMOOTHERS
            },
            high=-0.5,
        )
        yield conclude(
            "Backward sampling by MCMC is cheaper than the exact O(N²) draws.",
            f"Its time over theirs at N = {self.size.counts[-1]:,}",
            {"": ratio(most["backward-mcmc"]["seconds"], most["backward"]["seconds"])},
            high=1,
        )

        def errors(label: str, lag: int) -> Floats:
            return rows.where(estimate=label, lag=lag)["mse"]

        few, many = (f"N = {count:,}" for count in (FEW, MANY))
        yield conclude(
            "A short lag leaves a bias that more particles do not remove.",
            f"MSE at lag 1 and {many} over the exact squared bias",
            {"": ratio(errors(many, 1), errors(EXACT, 1))},
            0.9,
            1.1,
        )
        yield conclude(
            "The bias fades with the lag, but a long lag brings the paths' degeneracy back.",
            f"MSE at lag 4 over that at another lag, with {few}",
            {f"lag {lag}": ratio(errors(few, 4), errors(few, lag)) for lag in (0, LAGS[-1])},
            high=1,
        )

        def early_update_rate(chain: str) -> dict[str, Estimate]:
            rates = rows.where(chain=chain).curves("t", "renewal")[1]
            return {"": mean(rates[:, : CHAIN_STEPS // 4].mean(1))}

        redrawn, plain = map(early_update_rate, CHAINS)
        measure = "Share of sweeps that renew a state of the first quarter"
        claim = "With few particles, conditional SMC hardly ever changes the early states."
        yield conclude(claim, measure, plain, high=0.05)
        yield conclude(
            "With ancestor sampling, most sweeps change them.", measure, redrawn, low=0.5
        )
