"""A likelihood is integrated over y, and drawn from, with only the three required methods."""

import math

import numpy as np
import pytest
from scipy import special, stats

import pfengine as pf
from pfengine.core.streams import DIAGNOSE, Stream
from pfengine.usercode import check_model
from pfengine.usercode.checking import TOTAL, check_as_run
from pfengine.usercode.likelihood_sampler import LikelihoodSampler
from tests.support.own_models import log_normal, variant


class Bare(pf.Model):
    default_steps = 4

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return rng.normal(0.8 * x, 0.6)


def bare(logs, **body):
    return variant(Bare, log_likelihood=lambda self, t, x, y: logs(x, y), **body)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


# Each likelihood, with the sampler that it must be the density of.
LAWS = {
    "normal": (lambda x, y: log_normal(y, 1e6 + x, 1e-3), lambda x, r: r.normal(1e6 + x, 1e-3)),
    "volatility": (lambda x, y: log_normal(y, 0, np.exp(x)), lambda x, r: r.normal(0, np.exp(x))),
    "cauchy": (
        lambda x, y: -np.log(np.pi * (1 + (y - x) ** 2)),
        lambda x, r: x + r.standard_cauchy(len(x)),
    ),
    "counts": (
        lambda x, y: y * x - np.exp(x) - math.log(math.factorial(int(y))),
        lambda x, r: r.poisson(np.exp(x)),
    ),
    "large counts": (
        lambda x, y: stats.poisson.logpmf(y, 1e3 * np.exp(x)),
        lambda x, r: r.poisson(1e3 * np.exp(x)),
    ),
    "yes or no": (
        lambda x, y: y * x - np.log1p(np.exp(x)),
        lambda x, r: r.random(len(x)) < special.expit(x),
    ),
    "waiting times": (lambda x, y: x - y * np.exp(x), lambda x, r: r.exponential(np.exp(-x))),
    "censored": (
        lambda x, y: special.log_ndtr(0.25 - x) if y <= 0.25 else log_normal(y, x, 1),
        lambda x, r: r.normal(x).clip(0.25),
    ),
    "angle": (
        lambda x, y: 3 * np.cos(y - x) - np.log(2 * np.pi * special.i0(3)),
        lambda x, r: r.vonmises(x, 3),
    ),
}
HARMLESS = {
    "a constant, -0.92": lambda x, y: -0.5 * (y - x) ** 2,
    "the term log y!": lambda x, y: y * x - np.exp(x),
    "the term log y,": lambda x, y: log_normal(np.log(y), x, 0.5),
    "a term in y alone": lambda x, y: y * x - x**2 / 2,
    "a constant, -1.84": lambda x, y: -0.5 * ((y[0] - x) ** 2 + (y[1] + x) ** 2),
}
HARMFUL = [
    ("minus sign", lambda x, y: 0.5 * (y - x) ** 2),
    ("minus sign", lambda x, y: -stats.poisson.logpmf(y, np.exp(x))),
    ("minus sign", lambda x, y: (y[0] - x) ** 2 - (y[1] - x) ** 2),
    ("minus sign", lambda x, y: 2 * wrapped(y - x) ** 2),
    ("or a square", lambda x, y: -0.5 * (y - x)),
    ("term in x", lambda x, y: -0.5 * y**2 * np.exp(-x)),
    ("term in x", lambda x, y: y * x - special.gammaln(y + 1)),
    ("term in x", lambda x, y: y * x),
    ("not its logarithm", lambda x, y: stats.norm.pdf(y, x)),
]


@pytest.mark.parametrize("name", LAWS)
def test_a_sound_likelihood_passes_and_its_draws_follow_it(name):
    logs, sample = LAWS[name]
    model, rng = bare(logs, angle_observations=(0,) * (name == "angle")), np.random.default_rng(0)
    data = pf.Data(sample(rng.normal(size=40), rng).astype(float)[:, None])
    for given in (None, data):
        report = check_model(model, given)
        assert not report.problems and not report.harmless
        out_of_reach = name == "normal" and not given  # a peak a billion of its widths away
        assert TOTAL in (report.skipped if out_of_reach else report.passed)
    engine = pf.Run(model, data).model
    drawn = LikelihoodSampler(engine, check_as_run(model, data, False)[1], data.observations)
    for x in (np.full(3000, 0.7), rng.normal(size=3000)):
        ours = drawn.sample_observation(1, x[None], Stream(0, DIAGNOSE, 0))[0]
        assert stats.ks_2samp(ours, sample(x, rng).astype(float), method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("words", HARMLESS)
def test_what_cancels_in_the_weights_is_no_problem(words):
    report = check_model(bare(HARMLESS[words]))
    assert not report.problems and words in report.harmless[TOTAL]


@pytest.mark.parametrize(("words", "logs"), HARMFUL)
def test_a_likelihood_that_is_no_density_of_y_is_a_problem(words, logs):
    report = check_model(bare(logs))
    assert words in report.problems[TOTAL] and not report.harmless


def test_with_a_sampler_a_term_in_x_does_not_pass_for_a_constant():
    def sampler(self, t, x, rng):
        return rng.normal(0, np.exp(x / 2))

    lacking_x, lacking_constant = (
        bare(lambda x, y, c=c: -0.5 * (y**2 * np.exp(-x) + c * x), sample_observation=sampler)
        for c in (0, 1)
    )
    assert list(check_model(lacking_x).problems) == [TOTAL]
    report = check_model(lacking_constant)
    assert report.problems and set(report.problems) <= set(report.harmless)


@pytest.mark.parametrize(
    "logs",
    [
        lambda x, y: np.log(0.9 * stats.norm.pdf(y, x) + 0.01),
        lambda x, y: log_normal(y[0], x, 1) + log_normal(y[1], y[0], 1),
    ],
)
def test_what_cannot_be_integrated_is_skipped_and_not_passed(logs):
    report = check_model(bare(logs))
    assert TOTAL in report.skipped and not report.problems
