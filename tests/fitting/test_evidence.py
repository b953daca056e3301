"""SMC²'s evidence under vague priors, against quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pfengine as pf
from pfengine.fitting.evidence import reconcile_evidence

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
Y = np.array([10.3, 9.1, 11.2, 10.6, 8.7, 10.1])
LOGS, SPACING = np.linspace(-30, 30, 6001, retstep=True)


class Sample(pf.Model):
    """Independent normal values. No state matters, so the likelihood has no noise."""

    mean = pf.Parameter(10.0)
    variance = pf.Parameter(1.0, above=0)
    floor = pf.Parameter(0.0)

    def sample_initial(self, n, rng):
        return np.zeros(n)

    def sample_transition(self, t, x, rng):
        return x

    def log_likelihood(self, t, x, y):
        variance = self.variance + self.floor
        return x - 0.5 * ((y - self.mean) ** 2 / variance + np.log(2 * np.pi * variance))


def fitted(model, **priors):
    return pf.fit(model, Y, method="smc2", priors=priors, particles=2, draws=60, compile=False)


def kinds(fit):
    return [finding.kind for finding in fit.findings]


@pytest.fixture(scope="module")
def vague():
    return fitted(Sample(), mean="normal(0, 1000)", variance="invgamma(0.01, 0.01)")


def test_the_evidence_is_right_where_the_populations_fall_behind(vague):
    variance, n = np.exp(LOGS), len(Y)
    logs = -(n - 1) / 2 * np.log(2 * np.pi * variance) - np.log(n) / 2 - n * Y.var() / 2 / variance
    logs += stats.norm.logpdf(Y.mean(), 0, np.sqrt(1e6 + variance / n))
    exact = logsumexp(logs + stats.invgamma.logpdf(variance, 0.01, 0, 0.01) + LOGS, b=SPACING)
    assert abs(vague.log_evidence - exact) < 4 * vague.log_evidence_se < 0.4
    assert "evidence" in kinds(vague)
    posterior = np.cumsum(softmax(logs + stats.invgamma.logpdf(variance, 0.01, 0, 0.01) + LOGS))
    level = np.interp(vague.estimate["variance"], variance, posterior)
    assert level == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(150))  # 240 draws, some repeated
    assert pf.compare_models({"a": vague, "b": vague}, Y).log_likelihood[0, -1] == pytest.approx(
        vague.log_evidence
    )


@pytest.mark.parametrize("shape", [0.01, 0.001])
def test_the_error_is_honest_when_much_of_the_prior_is_too_near_a_bound_to_reach(shape):
    prior, variance = stats.gamma(shape, 0, 100), np.exp(LOGS)
    logs = stats.norm.logpdf(Y[:, None], 10, np.sqrt(1 + variance)).sum(axis=0)
    inside = logsumexp(logs + prior.logpdf(variance) + LOGS, b=SPACING)
    exact = np.logaddexp(inside, logs[0] + prior.logcdf(variance[0]))
    found = fitted(Sample(floor=1.0), variance=prior)
    assert abs(found.log_evidence - exact) < min(4 * found.log_evidence_se, 0.05)


def test_uneven_weights_confirm_nothing_and_widen_the_error(vague):
    weights = np.full((4, 250), -1000.0)
    weights[0, 0] = vague.log_evidence + 3 + np.log(1000)
    found, _ = reconcile_evidence(vague, weights)
    assert found.log_evidence == vague.log_evidence and found.log_evidence_se > 3
    assert kinds(found).count("evidence") == kinds(vague).count("evidence") + 1
