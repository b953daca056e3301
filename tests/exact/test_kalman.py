import numpy as np
import pytest
from scipy import linalg, stats

import pfengine as pf
from pfengine.errors import Cancelled
from pfengine.exact import exact_filter, exact_smoother, extended_kalman

SINGULAR = pf.LinearGaussian(
    transition=[[1, 1, 0], [0, 0.9, 0], [0, 0, 1]],
    state_cov=np.diag([0, 0.5, 0]),
    observation=[[1, 0, 1], [0, 1, 0]],
    obs_cov=[[1, 0.3], [0.3, 2]],
    prior_mean=[1, 0, 3],
    prior_cov=np.diag([4, 1, 0]),
)


def conditioned_at_once(form, y):
    """The whole path and all the data as one Gaussian, with no recursion."""
    steps, dim = len(y), len(form.prior_mean)
    spread = np.linalg.inv(np.eye(steps * dim) - np.kron(np.eye(steps, k=-1), form.transition))
    mean = spread[:, :dim] @ form.prior_mean
    cov = spread @ linalg.block_diag(form.prior_cov, *[form.state_cov] * (steps - 1)) @ spread.T
    seen = ~np.isnan(y.ravel())
    rows = np.kron(np.eye(steps), form.observation)[seen]
    data_cov = rows @ cov @ rows.T + np.kron(np.eye(steps), form.obs_cov)[np.ix_(seen, seen)]
    gain, residual = cov @ rows.T @ np.linalg.inv(data_cov), y.ravel()[seen] - rows @ mean
    return (
        (mean + gain @ residual).reshape(steps, dim),
        np.diag(cov - gain @ rows @ cov).reshape(steps, dim),
        stats.multivariate_normal(cov=data_cov).logpdf(residual),
    )


@pytest.mark.parametrize("model", [pf.make_model("tracking"), SINGULAR], ids=["full", "singular"])
def test_the_smoother_is_the_joint_gaussian_conditioned_on_the_data(model):
    y = pf.simulate(model, 9, seed=1).observations.copy()
    y[0] = y[-1] = y[4, 1] = np.nan
    mean, variance, log_likelihood = conditioned_at_once(model.linear_form(), y)
    found = exact_smoother(model, y)
    np.testing.assert_allclose(found.mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.variance, variance, atol=1e-8)
    assert found.log_likelihood == pytest.approx(log_likelihood)


def test_the_extended_filter_matches_derivatives_taken_by_hand():
    model = pf.make_model("growth")
    data = pf.simulate(model, 12, seed=2)
    found = extended_kalman(model, data)
    assert found.variance[0, 0] == pytest.approx(model.prior_var, rel=0.02)
    for t in range(1, len(data)):
        x, variance = found.mean[t - 1, 0], found.variance[t - 1, 0]
        variance = (0.5 + 25 * (1 - x * x) / (1 + x * x) ** 2) ** 2 * variance + 2
        x = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(0.4 * t)
        gain = variance * x / 10 / (variance * (x / 10) ** 2 + 5 / 3)
        expected = x + gain * (data.observations[t, 0] - x * x / 20), (1 - gain * x / 10) * variance
        assert (found.mean[t, 0], found.variance[t, 0]) == pytest.approx(expected, rel=1e-5)


def test_linearising_is_exact_on_a_linear_model_and_fails_on_growth():
    data = pf.simulate("tracking", 20)
    assert (extended_kalman("tracking", data).mean == exact_filter("tracking", data).mean).all()
    data = pf.simulate("growth", 100, seed=1)
    extended, exact = extended_kalman("growth", data), exact_filter("growth", data)
    assert ((extended.mean - data.truth) ** 2).mean() > 2 * ((exact.mean - data.truth) ** 2).mean()
    assert extended.log_likelihood < exact.log_likelihood - 20


def test_a_model_that_a_method_does_not_fit_is_refused_with_the_reason():
    with pytest.raises(pf.InputError, match="lorenz63 has no exact filter"):
        exact_smoother("lorenz63", [1.0])
    with pytest.raises(pf.InputError, match="additive noise"):
        extended_kalman("stochastic-volatility", [1.0])


def test_overflow_is_reported_and_not_returned():
    y = [1.0, *[np.nan] * 5, 1.0]
    with pytest.raises(pf.FilterError, match="overflowed at t = 2"):
        exact_filter(pf.make_model("linear-gaussian", rho=1e100), y)


@pytest.mark.parametrize("method", [exact_filter, exact_smoother])
@pytest.mark.parametrize("model", ["local-level", "finite-hmm", "stochastic-volatility"])
def test_progress_rises_to_one_and_can_cancel(method, model):
    data, seen = pf.simulate(model, 10), []
    method(model, data, progress=seen.append)
    assert seen == sorted(seen) and seen[-1] == 1 and len(set(seen)) > len(data)

    def cancel(fraction):
        if 0.6 < fraction < 1:
            raise Cancelled

    with pytest.raises(Cancelled):
        method(model, data, progress=cancel)
