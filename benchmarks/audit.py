"""How often the audit finds a bug planted in a hand-written filter, and accuses a correct one.

    python -m benchmarks.audit [--runs 2] [--first-seed 9000] [--only TEXT] [--tuning]

The models are those of audit_held_out.py. The audit was developed on built-in models and those of
audit_cases.py, which --tuning runs. The bugs are the same in both.
A second table shows how near the correct filters come to each check's threshold.
Exits 1 if a target is missed.
"""

import argparse
import warnings
from collections import defaultdict
from itertools import chain, product

import numpy as np

import pfengine
from benchmarks import audit_cases, audit_held_out
from pfengine.models import as_engine_model
from pfengine.simulation import with_gap, with_outlier
from tests.support import loops

STEPS = 80
SCHEMES = ("systematic", "multinomial", "stratified", "residual")
TUNING_MODELS = ("linear-gaussian", "stochastic-volatility", "growth", "tracking", "plankton")
LEARNT = ("WheelWithIf",)  # the audit learnt its name from this benchmark, so it counts as unnamed
KNOWN, NEW, CORRECT = "bugs used in development", "other bugs", "correct filters"


def set_up(kind, model, seed):
    """Return the arguments of a hand-written filter, which vary with the seed."""
    data = pfengine.simulate(model, STEPS, seed=seed)
    if seed % 3 == 0:
        data = with_gap(data, 20, 3)
    if kind.__name__ == "Underflow":
        data = with_outlier(data, 40, 60)
    threshold = 1.0 if seed % 4 == 3 else 0.5
    return model, data, (200, 500, 1000)[seed % 3], seed, threshold, SCHEMES[seed % 5 % 4]


def trial(kind, model, seed):
    """Return the audits with the model and without, or None if the bug cannot act."""
    if issubclass(kind, loops.Guided) and not as_engine_model(model).can("propose"):
        return None
    if kind.__name__ == "FirstComponentOnly" and len(as_engine_model(model).state_names) < 2:
        return None
    arguments = set_up(kind, model, seed)
    recording = kind(*arguments).recording()
    if kind.stage and loops.same_run(recording, kind.__base__(*arguments).recording()):
        return None
    return loops.audit(recording, model), loops.audit(recording)


def marks(kind, with_model, alone):
    """Return whether the bug was found with the model, named rightly, and found without it."""
    named = any(it.stage == kind.stage and kind.says in it.mistake for it in with_model[:1])
    return bool(with_model), named and kind.__name__ not in LEARNT, bool(alone)


def print_margins(margins):
    """Print each check's largest statistic on correct filters, as a multiple of its threshold."""
    print("\n| check | audits of correct filters | largest statistic / threshold |\n|---|---|---|")
    for name, ratios in margins.items():
        if measured := [ratio for ratio in ratios if not np.isnan(ratio)]:
            print(f"| {name} | {len(measured)} | {max(measured):.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="seeds for each filter and model")
    parser.add_argument("--first-seed", type=int, default=9000)
    parser.add_argument("--only", default="", help="filters whose group or name holds this text")
    parser.add_argument("--tuning", action="store_true", help="use the development's models")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    models = [kind() for kind in audit_held_out.MODELS]
    if arguments.tuning:
        models = [*(kind() for kind in audit_cases.MODELS), *TUNING_MODELS]
    groups = {KNOWN: loops.BUGS, NEW: audit_cases.BUGS}
    totals, margins = defaultdict(list), defaultdict(list)
    for group, kinds in (groups | {CORRECT: loops.CORRECT}).items():
        for kind in (it for it in kinds if arguments.only in f"{group} {it.__name__}"):
            rows, cases = [], product(models, range(arguments.runs))
            for seed, (model, _) in enumerate(cases, arguments.first_seed):
                if (found := trial(kind, model, seed)) is None:
                    continue
                rows.append(row := marks(kind, *found))
                if group == CORRECT:
                    for name, check in chain.from_iterable(it.checks.items() for it in found):
                        margins[name].append(check.statistic / check.threshold)
                if any(row) if group == CORRECT else not row[1]:
                    said = [[f"{it.stage}: {it.mistake}" for it in each] for each in found]
                    print(f"    {as_engine_model(model).name}, seed {seed}:", *said)
            print(f"{kind.__name__}: {len(rows)} runs, found, named, alone {np.sum(rows, axis=0)}")
            totals[group] += rows
    print("\n| | runs | found with the model | named | found without |\n|---|---|---|---|---|")
    for group, rows in totals.items():
        cells = (f"{it} ({it / len(rows):.1%}) |" for it in np.sum(rows, axis=0))
        print(f"| {group} | {len(rows)} |", *cells)
    print_margins(margins)
    _, named, alone = np.mean(totals[KNOWN] + totals[NEW] or [(1, 1, 1)], axis=0)
    alarms = np.mean(totals[CORRECT] or [(0, 0, 0)], axis=0).max()
    print(
        f"\nNamed with the model: {named:.1%} (target 95%). Noticed without: {alone:.1%} (target "
        f"60%). False alarms: {alarms:.1%} (target 2%)."
    )
    return int(named < 0.95 or alone < 0.6 or alarms > 0.02)


if __name__ == "__main__":
    raise SystemExit(main())
