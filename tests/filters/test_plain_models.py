"""The filters on a model in plain NumPy, which has only the abilities that its author wrote."""

import numpy as np
import pytest
from scipy.stats import norm

import pfengine as pf
from tests.support.monte_carlo import assert_mean_is

TWIN = pf.make_model("linear-gaussian", rho=0.8)
DATA = np.array([0.4, -1.0, np.nan, 1.5, 0.2])


class Bare(pf.Model):
    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x, rng):
        return rng.normal(0.8 * x)

    def log_likelihood(self, t, x, y):
        return -0.5 * ((y - x) ** 2 + np.log(2 * np.pi))


class LooksAhead(Bare):
    def look_ahead(self, t, previous, y):
        return 7 - 0.2 * (y - previous) ** 2  # wrong in mean, width and constant


class Proposes(LooksAhead):
    def log_transition(self, t, previous, x):
        return norm.logpdf(x, 0.8 * previous)

    def sample_proposal(self, t, previous, y, rng):
        return rng.normal(0.5 * (previous + y), 1.2)

    def log_proposal(self, t, previous, x, y):
        return norm.logpdf(x, 0.5 * (previous + y), 1.2)


def spoilt(method, value, share=slice(0, 2)):
    """`Proposes`, except that one method returns `value` for some particles at t = 1."""

    def faulty(self, t, *arguments):
        values = getattr(Proposes, method)(self, t, *arguments)
        if t == 1:
            values[share] = value
        return values

    return type("Spoilt", (Proposes,), {method: faulty})()


@pytest.mark.parametrize(
    ("filter", "model"),
    [
        ("guided", Proposes()),
        ("auxiliary", LooksAhead()),
        ("auxiliary", Proposes()),
        ("auxiliary", spoilt("look_ahead", -np.inf, slice(None))),
        ("resample-move", Bare()),
        ("resample-move", Proposes()),
        ("branching-combined", Bare()),
    ],
)
def test_the_answer_is_exact_with_whichever_abilities_there_are(filter, model):
    exact, misses = pf.exact_filter(TWIN, DATA), []
    for seed in range(30):
        result = pf.run(model, DATA, filter=filter, particles=2000, ess_threshold=1, seed=seed)
        ratio = np.exp(result.cumulative_log_likelihood - exact.cumulative_log_likelihood)
        misses.append([ratio - 1, ratio * (result.mean - exact.mean)[:, 0]])
    assert_mean_is(misses, 0)


@pytest.mark.parametrize(
    ("filter", "method", "value"),
    [
        ("guided", "sample_proposal", np.nan),
        ("guided", "log_proposal", np.nan),
        ("guided", "log_proposal", -np.inf),
        ("auxiliary", "look_ahead", np.nan),
        ("auxiliary", "look_ahead", np.inf),
        ("resample-move", "log_transition", np.nan),
        ("resample-move", "sample_transition", np.inf),
    ],
)
def test_a_fault_is_blamed_on_the_method_that_made_it(filter, method, value):
    with pytest.raises(pf.FilterError, match=f"{method} returned .* 2 of 50 particles at t = 1"):
        pf.run(spoilt(method, value), DATA, filter=filter, particles=50, ess_threshold=1)
