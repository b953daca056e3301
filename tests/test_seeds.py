"""Different seeds give independent replicates."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.diagnostics.periods import Periods
from pfengine.diagnostics.runs import DiagnosticRuns
from pfengine.experiments import EXPERIMENTS
from pfengine.experiments.base import Job
from pfengine.experiments.journal import Journal
from pfengine.jobs.records import line_of

SEEDS = 0, 1, 2, 3, 2**32, 2**32 + 1, 2**33, 2**63 - 1
MODELS = {"a": "linear-gaussian", "b": "growth"}


def test_no_two_comparisons_share_a_run():
    runs = [pf.compare_models(MODELS, [0.5], exact=False, seed=seed).runs[0] for seed in SEEDS]
    assert len(np.unique(runs)) == 5 * len(SEEDS)


@pytest.mark.parametrize(("seed", "seeds"), [(0, [0, 1, 2]), (7, [7])])
def test_seed_0_and_a_single_replicate_are_the_plain_runs(seed, seeds):
    found = pf.compare_models(MODELS, [0.5], replicates=len(seeds), exact=False, seed=seed)
    plain = [pf.run(MODELS["a"], [0.5], seed=each).log_likelihood for each in seeds]
    assert found.runs[0, :, 0].tolist() == plain


def test_no_two_diagnoses_share_a_control_series():
    results = [pf.run("linear-gaussian", [0.5], seed=seed) for seed in SEEDS]
    diagnoses = [DiagnosticRuns(result, None, Periods()) for result in results]
    series = [runs.simulated_observations(1, n) for runs in diagnoses for n in (1, 2)]
    assert len(np.unique(series)) == 2 * len(SEEDS)


def test_no_two_experiments_share_a_replicate():
    jobs = [Job("part", number, lambda seed: [{"seed": seed}], {}) for number in range(4)]
    assert len({job.rows(seed)[0]["seed"] for job in jobs for seed in SEEDS}) == 4 * len(SEEDS)


@pytest.mark.parametrize(("seed", "kept"), [(5, {0, 1}), (2**32, {1})])
def test_a_journal_keeps_only_the_replicates_whose_seeds_are_unchanged(tmp_path, seed, kept):
    experiment = EXPERIMENTS["degeneracy"](quick=True)
    with Journal(tmp_path, experiment, seed).path.open("ab") as stream:
        stream.writelines(line_of([number, [{"from": "release"}]]) for number in (0, 1))
    journal = Journal(tmp_path, experiment, seed)
    assert set(journal) == kept
    journal[0] = [{"from": "now"}]
    assert Journal(tmp_path, experiment, seed)[0] == [{"from": "now"}]
