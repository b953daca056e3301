"""Each rule for N against fixed N on `robot`, which starts anywhere in the room.

    python benchmarks/robot_rules.py [--runs 100]

Every rule has its defaults and starts at its largest N. The error is the distance from the mean
position to the true one, over the second half. Ctrl-C reports the runs that are complete.
"""

import argparse
from contextlib import suppress

import numpy as np

import pfengine as pf
from pfengine.adaptive.rehearsal import RehearsedTest
from pfengine.cli.output import meter, print_rows
from pfengine.experiments.base import Row, timed_run
from pfengine.experiments.statistics import Replicates, mean, ratio

FIRST_SEED = 1000  # seeds 0 to 19 were looked at while kld was written
STEPS, MOST = 120, 32_768
RULES = ("chi-square", "rehearsal", "kld")
MODEL = pf.compile("robot")


def entry(seed: int, setting: str, particles: int) -> Row:
    data = pf.simulate("robot", STEPS, seed=seed)
    run = pf.Run(
        MODEL, data, particles=particles, adapt=setting if setting in RULES else None, seed=seed
    )
    result, seconds = timed_run(run)
    spent = result.n_particles
    if isinstance(run.rank_test, RehearsedTest):
        spent = spent + run.rank_test.rehearsed
    assert data.truth is not None
    error = np.hypot(*(result.mean - data.truth)[STEPS // 2 :, :2].T).mean()
    return {"setting": setting, "error": error, "mean_n": spent.mean(), "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    seeds, rows = range(FIRST_SEED, FIRST_SEED + parser.parse_args().runs), list[Row]()
    with suppress(KeyboardInterrupt), meter("runs") as progress:
        for k, seed in enumerate(seeds):
            found = [entry(seed, "fixed, the most", MOST)]
            for rule in RULES:
                found.append(own := entry(seed, rule, MOST))
                # This rival is told what the rule spent on this very series.
                found.append(entry(seed, f"fixed, as {rule}", round(own["mean_n"])))
                if rule == "kld":
                    found.append(entry(seed, "fixed, 5 times kld", round(5 * own["mean_n"])))
            rows += found
            progress((k + 1) / len(seeds))
    groups = Replicates(rows).groups("setting")
    table = [["", "mean N", "error, m", "median", "over the most", "over kld", "ms"]]
    for name, it in groups.items():
        errors = it["error"]
        cells = [mean(it["mean_n"]), mean(errors), f"{np.median(errors):.3f}"]
        cells += [ratio(errors, groups[other]["error"]) for other in ("fixed, the most", "kld")]
        table.append([name, *map(str, cells), f"{1e3 * it['seconds'].mean():.0f}"])
    print(f"robot: {len(errors)} runs of {STEPS} steps")
    print_rows(table, "  ")
    print("  aim: kld has the error of a fixed N that is five times its mean N")


if __name__ == "__main__":
    main()
