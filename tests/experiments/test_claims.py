"""Each experiment's numbers against known answers, and verdicts that follow the numbers."""

from functools import cache

import numpy as np
import pytest

from pfengine.core.resampling import RESAMPLERS
from pfengine.errors import InputError
from pfengine.experiments import EXPERIMENTS, adaptive_n, branching, dimension, make_experiment
from pfengine.experiments.adaptive_runs import PAIRS, compare_rules, table_entry
from pfengine.experiments.runner import run_experiment
from pfengine.experiments.statistics import Replicates
from tests.support.experiments import small
from tests.support.monte_carlo import assert_mean_is

SIZES = {
    "degeneracy": {"replicates": 10},
    "convergence": {"counts": (64, 1024)},
    "sqmc": {"counts": (64, 1024)},
    "dimension": {"replicates": 40},
    "resampling": {},
    "path-storage": {"replicates": 6, "counts": (16, 64)},
    "smoothing": {"replicates": 4, "counts": (32, 256), "steps": 60},
    "branching": {"replicates": 10},
    "adaptive-n": {
        "lorenz": adaptive_n.Plan(2, 40, 300),
        "growth": adaptive_n.Plan(3, 160, 1024),
        "start_replicates": 2,
    },
}


@cache
def report(name):
    return run_experiment(small(name, **SIZES[name]))


def verdict(conclusions, words):
    (found,) = (it for it in conclusions if words in it.claim)
    return found.verdict


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_charts_have_finite_means_inside_their_intervals(name):
    for chart in report(name).charts:
        assert any(series.low for series in chart.series), chart.title
        for series in chart.series:
            assert len(series.x) == len(series.y) > 1 and np.isfinite(series.y).all(), chart.title
            assert not chart.log_y or min(series.y) > 0
            if series.low:
                assert np.all(np.diff([series.low, series.y, series.high], axis=0) >= 0)


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize("quick", [True, False])
def test_the_demand_covers_every_job(name, quick):
    experiment = make_experiment(name, quick)
    for job in experiment.jobs():
        counts = *job.arguments.get("counts", ()), job.arguments.get("particles", 0)
        assert max(counts) <= experiment.peak_size().particles
        assert job.arguments.get("steps", 0) <= experiment.peak_size().steps


@pytest.mark.parametrize(
    ("name", "words", "column", "spoil"),
    [
        ("degeneracy", "a few particles hold", "ess", lambda row: 500.0),
        ("convergence", "falls as 1/N", "mse", lambda row: row["mse"] * row.get("particles", 1)),
        ("convergence", "errors pile up", "mse", lambda row: 1.0),
        ("dimension", "one particle takes", "largest_weight", lambda row: 0.01),
        ("resampling", "N W (1 - W)", "variance", lambda row: 1.1 * row["variance"]),
        ("path-storage", "rises with log N", "adjusted", lambda row: 1 / row["particles"]),
        ("smoothing", "converge", "mse", lambda row: 1.0),
        ("branching", "is stable", "swing_percent", lambda row: 50.0),
        ("branching", "answering 0", "error", lambda row: 2 * row["error_of_zero"]),
    ],
)
def test_a_sound_claim_agrees_and_spoilt_rows_overturn_it(name, words, column, spoil):
    assert verdict(report(name).conclusions, words) == "agrees"
    rows = Replicates(
        row | {column: spoil(row)} if column in row else row for row in report(name).rows
    )
    assert verdict(small(name, **SIZES[name]).conclusions(rows), words) == "disagrees"


def test_a_wrong_resampler_is_found_out(monkeypatch):
    monkeypatch.setitem(RESAMPLERS, "systematic", RESAMPLERS["stratified"])
    found = run_experiment(small("resampling", replicates=4)).conclusions
    assert verdict(found, "least variance") == "disagrees"


def test_both_proposals_reach_the_exact_posterior_in_one_dimension():
    rows = Replicates(row for seed in range(60) for row in dimension.collapse(seed))
    for found in rows.where(dimension=1).groups("filter").values():
        assert_mean_is(found["squared_error"], 0.5)


def test_a_series_that_the_grid_refuses_goes_unscored(monkeypatch):
    def refuse(model, data):
        raise InputError("No exact answer.")

    monkeypatch.setattr(branching, "exact_filter", refuse)
    experiment = small("branching", **SIZES["branching"])
    refused = next(experiment.jobs()).rows(0)
    assert {row["error"] for row in refused} == {None}
    rows = Replicates(refused + report("branching").rows[len(refused) :])
    assert verdict(experiment.conclusions(rows), "answering 0") == "agrees"


def test_the_floor_holds_n_up():
    rows = Replicates(report("adaptive-n").rows).where(problem="growth", setting="0.3-0.7")
    counts = {floor: it["mean_n"].min() for floor, it in rows.groups("floor").items()}
    assert counts[16] < 512 <= counts[512]


def test_the_n_needed_is_interpolated_or_not_available():
    experiment = small("dimension", counts=(10, 100, 1000))
    errors = dimension.ALLOWED * 50 / np.array([10, 100, 1000])
    assert experiment.needed(errors) == pytest.approx(50)
    assert np.isnan(experiment.needed(100 * errors))


def test_the_rehearsal_rule_is_charged_for_its_rehearsals():
    (row,) = table_entry(0, "growth", "rehearsal", 80, 260)
    assert row["mean_n"] > 260


@pytest.mark.parametrize(
    ("errors", "pair", "accurate"),
    [((1, 1.04, 1.2, 2, 3), PAIRS[1], True), ((1.1, 2, 2, 2, 3), PAIRS[0], False)],
)
def test_the_rival_is_the_cheapest_accurate_pair(errors, pair, accurate):
    settings = zip(("fixed", "rehearsal", *PAIRS), (1, 1.01, *errors), strict=True)
    counts = dict(zip(("fixed", *PAIRS, "rehearsal"), range(700, 0, -100), strict=True))
    rows = [{"setting": name, "mse": mse, "mean_n": counts[name]} for name, mse in settings]
    found = compare_rules(Replicates(2 * rows))
    assert (found.pair, found.pair_is_accurate) == (pair, accurate)
    assert (found.error.value, found.cost.value) == pytest.approx((1.01, 100 / counts[pair]))


def test_lorenz_is_judged_only_on_runs_long_enough_for_n_to_settle():
    short, words = report("adaptive-n"), "match the fixed filter's error"
    assert verdict(short.conclusions, words) == "cannot tell"
    for moderate, expected in ((1.0, "agrees"), (2.0, "disagrees")):
        rows = Replicates(
            row | {"mse": moderate if row["setting"] == "0.3-0.7" else 1.0} if "mse" in row else row
            for row in short.rows
        )
        found = list(make_experiment("adaptive-n").conclusions(rows))
        assert verdict(found, words) == expected
        assert verdict(found, "lorenz63: the rehearsal rule's error") == "agrees"


def test_sqmc_converges_faster_and_gains_less_in_more_dimensions():
    assert [it.verdict for it in report("sqmc").conclusions] == ["agrees"] * 3


def test_only_ancestor_sampling_renews_early_states():
    conclusions = report("smoothing").conclusions
    assert verdict(conclusions, "hardly ever") == verdict(conclusions, "most sweeps") == "agrees"


def test_the_json_of_a_chart_holds_its_data_and_no_style():
    chart = report("resampling").as_json()["charts"][0]
    assert list(chart) == ["title", "x_label", "y_label", "series", "log_x", "log_y"]
    assert list(chart["series"][0]) == ["label", "x", "y", "low", "high"]
