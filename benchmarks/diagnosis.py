"""How often `diagnose` names a planted fault first, and how often it faults a healthy run.

    python benchmarks/diagnosis.py [--runs 10] [--first-seed 200000] [--only TEXT] [--misses]

The diagnosis was developed on seeds below 200,000. Exits 1 if a target is missed.
"""

import argparse
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import pfengine
from pfengine.diagnostics import CAUSES, diagnose
from pfengine.models import MODELS
from pfengine.simulation import with_gap, with_outlier
from pfengine.usercode import load_model_class

HEALTHY, INACCURATE, NOTHING = "healthy", "defaults, but inaccurate", "nothing"
EXAMPLES = Path(__file__).parents[1] / "assets" / "models"
LEVEL, LINEAR, VOLATILITY = "local-level", "linear-gaussian", "stochastic-volatility"
COMMON = (LEVEL, LINEAR, VOLATILITY, "growth", "tracking", "plankton", "counts.py", "pendulum.py")


@dataclass(frozen=True)
class Case:
    """Unless `options` says otherwise, N is 500 or 1000 and T is 100 or 200, by the seed."""

    cause: str
    model: str
    assumed: dict[str, Any] = field(default_factory=dict)  # parameters of the filter's model
    true: dict[str, Any] = field(default_factory=dict)  # where the simulation differs from it
    options: dict[str, Any] = field(default_factory=dict)
    plant: str = ""  # "outlier", "jump" or "gap", at a random step and of the default size

    def __str__(self) -> str:
        true = {f"true {key}": value for key, value in self.true.items()}
        details = [f"{key}={value}" for key, value in (self.assumed | true | self.options).items()]
        return " ".join([self.model, *details, self.plant]).strip()


def cases() -> Iterator[Case]:
    for model in (*MODELS, "counts.py", "pendulum.py"):
        yield Case(HEALTHY, model)
    for name in ("guided", "auxiliary", "resample-move", "block", "branching-combined"):
        yield Case(HEALTHY, LINEAR, options={"filter": name})
    yield Case(HEALTHY, "switching-linear", options={"filter": "rao-blackwell"})
    yield from (Case(HEALTHY, model, plant="gap") for model in (LEVEL, VOLATILITY))

    for model in (LEVEL, VOLATILITY, "growth", "tracking", "counts.py"):
        yield Case("weight degeneracy", model, options={"filter": "sis"})
    yield Case("weight degeneracy", "lorenz63", options={"ess_threshold": 0})
    yield Case("weight degeneracy", LINEAR, {"dim": 30})
    yield Case("weight degeneracy", LINEAR, {"obs_var": 1e-5})

    yield Case("impoverishment", LEVEL, {"level_var": 1e-6}, options={"particles": 200})
    yield Case("impoverishment", LEVEL, {"level_var": 1e-3, "obs_var": 1000})
    yield Case("impoverishment", LINEAR, {"dim": 3, "rho": 1, "state_var": 1e-8})
    yield Case("impoverishment", "tracking", {"accel_var": 1e-8})

    noisy = {"resampler": "multinomial", "ess_threshold": 1, "particles": 150, "steps": 1500}
    for model in (LEVEL, LINEAR, VOLATILITY, "counts.py"):
        yield Case("path collapse", model, options=noisy)

    for model in (LEVEL, LINEAR, "tracking", "lorenz63", "censored-linear", "pendulum.py"):
        yield Case("lost track", model, plant="jump")

    for model in (LEVEL, LINEAR, "tracking", "lorenz63", "finite-hmm", "counts.py", "pendulum.py"):
        yield Case("outlier", model, plant="outlier")

    for model in COMMON:
        yield Case("too few particles", model, options={"particles": 10})
    yield Case("too few particles", "lorenz63", options={"particles": 30})
    yield Case("too few particles", "tracking", options={"particles": 50})

    for model, true in (
        (LEVEL, {"obs_var": 60_000}),
        (LEVEL, {"obs_var": 3000}),
        (LEVEL, {"level_var": 30_000}),
        (LINEAR, {"rho": -0.5}),
        (LINEAR, {"state_var": 9}),
        (LINEAR, {"obs_var": 100}),
        (VOLATILITY, {"alpha": 0.0, "sigma": 3}),
        ("growth", {"omega": 1.2}),
        ("tracking", {"accel_var": 10}),
        ("lorenz63", {"r": 35}),
        ("finite-hmm", {"obs_var": 1.5}),
        ("plankton", {"obs_sd": 0.5}),
        ("counts.py", {"sigma": 0.6, "rho": 0.7}),
        ("pendulum.py", {"noise": 0.4}),
        ("faulty.py", {}),
    ):
        yield Case("wrong model", model, true=true)


def planted_run(case: Case, seed: int) -> pfengine.Result:
    rng = np.random.default_rng(seed)
    kind = MODELS.get(case.model) or load_model_class(EXAMPLES / case.model)
    options = {"particles": rng.choice([500, 1000]), "steps": rng.choice([100, 200])} | case.options
    model, steps = kind(**case.assumed), int(options.pop("steps"))
    t = int(rng.integers(steps // 5, 4 * steps // 5))
    jumps = {t: pfengine.simulation.JUMP_SIZE.default} if case.plant == "jump" else None
    data = pfengine.simulate(model.with_values(**case.true), steps, seed=seed, jumps=jumps)
    if case.plant in ("outlier", "gap"):
        data = (with_outlier if case.plant == "outlier" else with_gap)(data, t)
    blind = replace(data, truth=None)
    return pfengine.run(model, blind, adapt="monitor", genealogy=True, seed=seed, **options)


def is_accurate(result: pfengine.Result) -> bool:
    """The mean is within 0.3 posterior standard deviations (RMS) of that of 20 times the N."""
    more = {"particles": 20 * result.options["particles"], "seed": result.options["seed"] + 10**9}
    reference = pfengine.run(result.model, result.data, filter=result.options["filter"], **more)
    floor = [0.01 * (k in result.model.discrete_components) for k in range(result.mean.shape[1])]
    errors = (result.mean - reference.mean) ** 2 / (reference.variance + floor + 1e-12)
    return bool(np.sqrt(errors.mean()) < 0.3)


def measure(
    chosen: list[Case], seeds: range, verbose: bool = False, misses: bool = False
) -> dict[str, Counter[str]]:
    """For each planted cause, how often each cause was named first."""
    table: dict[str, Counter[str]] = defaultdict(Counter)
    for case in chosen:
        outcomes, seconds = Counter[str](), []
        for seed in seeds:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pfengine.FilterWarning)
                result = planted_run(case, seed)
                row = (
                    INACCURATE if case.cause == HEALTHY and not is_accurate(result) else case.cause
                )
            start = time.process_time()
            findings = diagnose(result)
            seconds.append(time.process_time() - start)
            named = findings[0].cause if findings else NOTHING
            table[row][named] += 1
            outcomes[named if row == case.cause else f"({named})"] += 1
            if misses and row != INACCURATE and named != (NOTHING if row == HEALTHY else row):
                print(f"    seed {seed}:", *findings[:1])
        if verbose:
            print(f"{case.cause}: {case}, {np.median(seconds):.2f} s: {dict(outcomes)}", flush=True)
    return table


def rates(table: dict[str, Counter[str]]) -> tuple[float, float]:
    """The share of faults named rightly, and of healthy runs with any finding."""
    planted = sum(table[cause].total() for cause in CAUSES)
    right, healthy = sum(table[cause][cause] for cause in CAUSES), table[HEALTHY]
    return right / max(planted, 1), (healthy.total() - healthy[NOTHING]) / max(healthy.total(), 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="seeds for each case")
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--only", default="", help="cases whose cause or model holds this text")
    parser.add_argument("--misses", action="store_true", help="print each wrong diagnosis")
    arguments = parser.parse_args()
    chosen = [case for case in cases() if arguments.only in f"{case.cause}: {case}"]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    table = measure(chosen, seeds, verbose=True, misses=arguments.misses)
    columns = (*CAUSES, NOTHING)
    print(f"\n| planted | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for row in (*CAUSES, HEALTHY, INACCURATE):
        print(f"| {row} | {' | '.join(str(table[row][name] or '') for name in columns)} |")
    right, alarms = rates(table)
    print(f"\nRight cause first: {right:.1%} (target 90%). False alarms: {alarms:.1%} (target 5%).")
    return int(right < 0.9 or alarms > 0.05)


if __name__ == "__main__":
    raise SystemExit(main())
