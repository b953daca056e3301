from itertools import product

import numpy as np
import pytest
from scipy import stats

from pfengine.exact import exact_filter, exact_smoother
from pfengine.models.finite import FiniteHMM

INITIAL = np.array([0.7, 0.3, 0.0])
MATRIX = np.array([[0.6, 0.4, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
Y = np.array([0.2, np.nan, 1.4, 2.5, -0.3, 0.9])


class Lopsided(FiniteHMM):
    def finite_form(self):
        return INITIAL, MATRIX


def by_enumeration(y):
    paths = np.array(list(product(range(3), repeat=len(y))))
    fits = np.nan_to_num(stats.norm.pdf(y, paths, 0.3**0.5), nan=1).prod(axis=1)
    joint = INITIAL[paths[:, 0]] * MATRIX[paths[:, :-1], paths[:, 1:]].prod(axis=1) * fits
    return np.array([np.bincount(x, joint) for x in paths.T]) / joint.sum(), np.log(joint.sum())


def test_filter_and_smoother_agree_with_a_sum_over_all_paths():
    filtered, smoothed = exact_filter(Lopsided(), Y), exact_smoother(Lopsided(), Y)
    for t in range(len(Y)):
        marginals, log_likelihood = by_enumeration(Y[: t + 1])
        np.testing.assert_allclose(filtered.probabilities[t], marginals[-1], atol=1e-12)
        assert filtered.cumulative_log_likelihood[t] == pytest.approx(log_likelihood)
    np.testing.assert_allclose(smoothed.probabilities, marginals, atol=1e-12)
    for t, chances in enumerate(marginals):
        law = stats.rv_discrete(values=(range(3), chances))
        assert (smoothed.mean[t, 0], smoothed.variance[t, 0]) == pytest.approx(law.stats())
        assert (smoothed.quantiles([0.05, 0.5, 0.95])[t, :, 0] == law.ppf([0.05, 0.5, 0.95])).all()
        points = np.array([-1, 0, 0.5, 1, 2, 3])
        np.testing.assert_allclose(smoothed.density(t, 0, points), law.pmf(points), atol=1e-12)


def test_an_observation_far_from_every_state_keeps_a_finite_likelihood():
    found = exact_smoother(Lopsided(), [0.0, 1e3, -1e3])
    assert np.isfinite(found.log_likelihood)
    np.testing.assert_allclose(found.mean[:, 0], [1, 2, 0], atol=1e-12)
