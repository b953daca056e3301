"""The rehearsal rule against the chi-square rule and fixed N, on seeds it was not tuned on.

    python benchmarks/adaptive_rule.py [--runs 32] [--problem lorenz63] [--particles 4096]

Ctrl-C reports the runs that are complete.
"""

import argparse
import sys
from contextlib import suppress
from functools import partial

from pfengine.cli.output import print_rows
from pfengine.experiments import adaptive_runs as runs
from pfengine.experiments.base import Row
from pfengine.experiments.statistics import Replicates, mean

FIRST_SEED = 1000  # the rule's defaults were chosen on seeds 0 to 29
SAME_COST = "fixed, same cost"


def one_seed(seed: int, problem: str, steps: int, particles: int) -> list[Row]:
    settings = runs.FIXED, *runs.PAIRS, runs.REHEARSAL
    entry = partial(runs.table_entry, seed, problem, as_published=False)
    rows = [entry(name, steps, particles)[0] for name in settings]
    (level,) = entry(runs.FIXED, steps, round(rows[-1]["mean_n"]))
    return [*rows, level | {"setting": SAME_COST}]


def report(entries: Replicates) -> None:
    table = [["setting", "MSE", "over fixed", "worst run", "mean N", "ms"]]
    for name, rows in entries.groups("setting").items():
        errors = mean(rows["mse"]), runs.relative_error(entries, name), f"{rows['mse'].max():.1f}"
        table.append(
            [name, *map(str, (*errors, mean(rows["mean_n"]), mean(1e3 * rows["seconds"])))]
        )
    print_rows(table, "  ")
    error, pair, accurate, cost = runs.compare_rules(entries)
    which = "the cheapest pair within 5%" if accurate else "the dearest pair; none is within 5%"
    print(f"  rehearsal: {error} of the fixed MSE, {cost} of the N of {pair} ({which})")
    print("  target: at most 1.05 of the MSE, with at most 0.5 of that N", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", action="append", choices=runs.PROBLEMS)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--particles", type=int, default=4096)
    given = parser.parse_args()
    for problem in given.problem or ("growth", "lorenz63"):
        found: list[list[Row]] = []
        with suppress(KeyboardInterrupt):
            for seed in range(FIRST_SEED, FIRST_SEED + given.runs):
                found.append(one_seed(seed, problem, given.steps, given.particles))
                print(".", end="", file=sys.stderr, flush=True)
        print(f"\n{problem}: {len(found)} runs of {given.steps} steps, N at most {given.particles}")
        if len(found) > 1:
            report(Replicates(row for rows in found for row in rows))
        if len(found) < given.runs:
            break


if __name__ == "__main__":
    main()
