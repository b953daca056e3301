"""How often `diagnose` names a planted fault first, and how often it faults a healthy run.

    python -m benchmarks.diagnosis [--set held-out] [--runs 1] [--only TEXT] [--misses]

The held-out models and their seeds had no part in choosing any threshold: look at misses only in
the other sets. Exits 1 if a target is missed.
"""

import argparse
import time
import warnings
import zlib
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

import pfengine as pf
from benchmarks import diagnosis_models as held_out
from benchmarks.diagnosis_cases import BUG, HEALTHY, JUMP_SIZE, OUTLIER_SIZE, SETS, Case, cases
from pfengine.core.circular import difference
from pfengine.diagnostics.finding import CAUSES, LOST_TRACK, OUTLIER, TOO_FEW, WRONG_MODEL
from pfengine.simulation import with_gap, with_outlier
from tests.compiler.textbook_models import inputs_for, uneven_times

NOTHING = "nothing"
# Runs that are not what they were meant to be. This is settled without `diagnose`.
INACCURATE, ENOUGH, FAINT = "healthy, but inaccurate", "few, but enough", "faint"
FIRST_SEEDS = {"built-in": 0, "tuning": 0, "held-out": 500_000}
_ERROR, _FAINT_COST = 0.3, 10.0  # posterior standard deviations; nats
Table = dict[str, Counter[str]]


def series(case: Case, seed: int) -> tuple[pf.Data, pf.Data]:
    """Return the data with the planted fault, and the same draws without it."""
    model, steps = case.right_model(), case.options.get("steps", 100)
    t = int(np.random.default_rng(seed).integers(steps // 5, 4 * steps // 5))
    inputs = held_out.inputs_for if type(model) in held_out.MODELS else inputs_for
    given = {"seed": seed, "inputs": inputs(model, steps)}
    if case.model in ("Pharmacokinetics", "Polls", "Wear", "Clock"):
        given["times"] = uneven_times(steps)
    data = clean = pf.simulate(model, steps, **given)
    if case.true or case.plant == "jump":
        jumps = None if case.true else {t: JUMP_SIZE}
        data = pf.simulate(model.with_values(**case.true), steps, jumps=jumps, **given)
    elif case.plant == "outlier":
        data = with_outlier(data, t, OUTLIER_SIZE)
    elif case.plant == "gap":
        data = with_gap(data, t)
    return replace(data, truth=None), clean


def planted_run(case: Case, data: pf.Data, seed: int) -> pf.Result:
    """Return the result of the case's filter run, as far as that gets."""
    options = {"particles": (500, 1000)[seed % 2]} | case.options
    options.pop("steps", None)
    run = pf.Run(case.filters_model(), data, genealogy="resampler" in options, seed=seed, **options)
    with suppress(pf.FilterError):
        run.finish(warn=False)
    return run.result()


def error(result: pf.Result) -> float:
    """Return the RMS error of a run's mean, in posterior standard deviations.

    The reference is a run with 10,000 particles.
    """
    filter, seed = result.options["filter"], result.options["seed"] + 10**9
    exact = pf.run(result.model, result.data, filter=filter, particles=10_000, seed=seed)
    floor = [0.01 * (k in result.model.discrete_components) for k in range(result.mean.shape[1])]
    gaps = difference(result.mean, exact.mean[: len(result)], result.model.angle_components)
    return float(np.sqrt(np.mean(gaps**2 / (exact.variance[: len(result)] + floor + 1e-12))))


def cost_of_fault(case: Case, data: pf.Data, clean: pf.Data) -> float:
    """Return the log-likelihood that the fault costs. Heavy tails or a vague sensor can hide it."""

    def fit(model: object, series: pf.Data) -> float:
        try:
            return pf.run(model, series, particles=2000).log_likelihood
        except pf.FilterError:
            return -np.inf

    model = case.right_model()
    return fit(model.with_values(**case.true), data if case.true else clean) - fit(model, data)


def row_of(case: Case, result: pf.Result, data: pf.Data, clean: pf.Data) -> str:
    """Return the table row of a run: its planted cause, unless the fault did not take effect."""
    if case.cause == HEALTHY and error(result) >= _ERROR:
        return INACCURATE
    if case.cause == TOO_FEW and len(result) == len(data) and error(result) < _ERROR:
        return ENOUGH
    if (
        case.cause in (OUTLIER, LOST_TRACK, WRONG_MODEL)
        and cost_of_fault(case, data, clean) < _FAINT_COST
    ):
        return FAINT
    return case.cause


def measure(chosen: list[Case], seeds: range, verbose: bool = False) -> Table:
    """Return, for each planted cause, how often each cause was named first."""
    table: Table = defaultdict(Counter)
    for case in chosen:
        for number in seeds:
            seed = 1000 * number + zlib.crc32(str(case).encode()) % 1000
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                try:
                    data, clean = series(case, seed)
                except pf.FilterError:
                    continue  # the jump took the state to where the model has no numbers
                result = planted_run(case, data, seed)
                row, start = row_of(case, result, data, clean), time.process_time()
                report = pf.diagnose(result, stopped=len(result) < len(data), try_advice=False)
            named = report[0].cause if report else NOTHING
            table[row][named] += 1
            table[FAINT]["right"] += row == FAINT and named == case.cause
            if verbose and named != {HEALTHY: NOTHING, BUG: WRONG_MODEL}.get(row, case.cause):
                print(f"{row}: {case}, seed {seed}, {time.process_time() - start:.1f} s: {named}")
                print("   ", *(found.evidence for found in report[:1]), flush=True)
    return table


def counts(table: Table) -> dict[str, tuple[int, int]]:
    """Return each figure of accuracy as a count and the number of runs."""
    right = sum(table[cause][cause] for cause in CAUSES)
    planted, healthy = sum(table[cause].total() for cause in CAUSES), table[HEALTHY].total()
    faint = table[FAINT]["right"]
    return {
        "cause first": (right, planted),
        "cause first, faint faults too": (right + faint, planted + table[FAINT].total() - faint),
        "false alarms": (healthy - table[HEALTHY][NOTHING], healthy),
        "model bugs found": (table[BUG][WRONG_MODEL], table[BUG].total()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS, default="held-out")
    parser.add_argument("--runs", type=int, default=1, help="seeds for each case")
    parser.add_argument("--only", default="", help="cases whose cause or model holds this text")
    parser.add_argument("--misses", action="store_true", help="print each wrong diagnosis")
    arguments = parser.parse_args()
    chosen = [it for it in cases(SETS[arguments.set]) if arguments.only in f"{it.cause}: {it}"]
    first = FIRST_SEEDS[arguments.set]
    table = measure(chosen, range(first, first + arguments.runs), arguments.misses)
    columns = (*CAUSES, NOTHING)
    print(f"\n| planted | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for row in (*CAUSES, BUG, HEALTHY, FAINT, ENOUGH, INACCURATE):
        print(f"| {row} | {' | '.join(str(table[row][name] or '') for name in columns)} |")
    shares = {}
    for name, (count, runs) in counts(table).items():
        shares[name] = count / max(runs, 1)
        print(f"{name}: {count} of {runs} ({shares[name]:.1%})")
    print("Targets: cause first 95%, false alarms at most 2%, model bugs found 80%.")
    print(f"This took {time.process_time():.0f} s of processor time.")
    met = shares["cause first"] >= 0.95 and shares["false alarms"] <= 0.02
    return int(not (met and shares["model bugs found"] >= 0.8))


if __name__ == "__main__":
    raise SystemExit(main())
