"""The rehearsal rule against the chi-square rule and fixed N, on seeds it was not tuned on.

python benchmarks/adaptive_rule.py [--runs 32] [--problem lorenz63] [--particles 4096]
"""

import argparse

from pfengine.cli.output import print_rows
from pfengine.experiments import adaptive_runs as runs
from pfengine.experiments.statistics import Table, mean, ratio

FIRST_SEED = 1000  # the rule's defaults were chosen on seeds 0 to 29


def measure(problem: str, count: int, steps: int, particles: int) -> None:
    def entries(setting: str, most: int) -> Table:
        seeds = range(FIRST_SEED, FIRST_SEED + count)
        return Table(runs.table_entry(seed, problem, setting, steps, most)[0] for seed in seeds)

    found = {name: entries(name, particles) for name in (runs.FIXED, *runs.PAIRS, runs.REHEARSAL)}
    error, pair, accurate, cost = runs.contest(Table(r for it in found.values() for r in it.rows))
    same_cost = round(found[runs.REHEARSAL]["mean_n"].mean())
    found["fixed, same cost"] = entries(runs.FIXED, same_cost)
    table = [["setting", "MSE", "over fixed", "worst run", "mean N", "ms"]]
    for name, rows in found.items():
        errors = rows["mse"]
        cells = mean(errors), ratio(errors, found[runs.FIXED]["mse"]), f"{errors.max():.1f}"
        table.append(
            [name, *map(str, (*cells, mean(rows["mean_n"]), mean(1000 * rows["seconds"])))]
        )
    print(f"{problem}: {count} runs of {steps} steps, N at most {particles}")
    print_rows(table, "  ")
    which = "the cheapest pair within 5%" if accurate else "the dearest pair; none is within 5%"
    print(f"  rehearsal: {error} of the fixed MSE, {cost} of the N of {pair} ({which})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", action="append", choices=runs.PROBLEMS)
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--particles", type=int, default=4096)
    given = parser.parse_args()
    for problem in given.problem or ("growth", "lorenz63"):
        measure(problem, given.runs, given.steps, given.particles)


if __name__ == "__main__":
    main()
