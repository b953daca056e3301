import numpy as np
import pytest
from scipy import stats

from pfengine.experiments.findings import conclude
from pfengine.experiments.statistics import Estimate, jackknife, mean, ratio, slope


def test_the_interval_of_a_mean_is_students():
    values = np.array([1.0, 4.0, np.nan, 2.0, 8.0])
    known = stats.ttest_1samp(values, 0, nan_policy="omit").confidence_interval()
    assert (mean(values).low, mean(values).high) == pytest.approx(known)
    kept = values[~np.isnan(values)]
    assert jackknife(float, kept) == pytest.approx(mean(kept))


def test_intervals_of_ratios_and_slopes_cover_the_truth():
    rng, x, trials = np.random.default_rng(0), np.log([1.0, 2, 4, 8]), 400
    covered = np.zeros(2)
    for _ in range(trials):
        shared = rng.lognormal(0, 0.3, (30, 1))
        curves = shared * np.exp(-x) * rng.gamma(20, 1 / 20, (30, 4))
        found = ratio(curves[:, 0], curves[:, 2]), slope(x, curves)
        covered += [it.low < true < it.high for it, true in zip(found, (4, -1), strict=True)]
    assert np.all(np.abs(covered / trials - 0.95) < 4 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ([0.5], "agrees"),
        ([0.9], "cannot tell"),
        ([1.1], "cannot tell"),
        ([1.5], "disagrees"),
        ([-0.5], "disagrees"),
        ([np.nan], "cannot tell"),
        ([0.5, 0.9], "cannot tell"),
        ([0.5, 0.9, 1.5], "disagrees"),
    ],
)
def test_a_verdict_needs_the_whole_interval(values, verdict):
    estimates = {str(value): Estimate(value, 0.1, 50) for value in values}
    assert conclude("claim", "measure", estimates, 0, 1).verdict == verdict


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (12345.6, 321.0, "12,346 ± 321"),
        (4096.0, 0.0, "4,096"),
        (np.nan, np.nan, "not available"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert str(Estimate(value, error, 9)) == text
