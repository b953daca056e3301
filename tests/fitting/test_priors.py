"""Priors as text, and the map from a parameter's range to the whole line."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

from pfengine import InputError
from pfengine.fitting.priors import FAMILIES, as_prior, default_prior, parse_prior
from pfengine.fitting.space import Transform

INF = math.inf
RANGES = [(-INF, INF), (0, INF), (2, INF), (-INF, 3), (-1, 1), (0, 1e-5)]
MEANS = {
    "normal(1, 2)": 1,
    "halfnormal(2)": 2 * math.sqrt(2 / math.pi),
    " LogNormal( 1,0.5 ) ": math.exp(1.125),
    "uniform(-1, 5e0)": 2,
    "loguniform(1, 10)": 9 / math.log(10),
    "beta(2, 6)": 0.25,
    "exponential(4)": 4,
    "gamma(3, 2)": 6,
    "invgamma(3, 4)": 2,
    "student(5, 1, 2)": 1,
}
NUMBERS = (
    st.floats().map(repr) | st.integers(-3, 3).map(str) | st.text("0123456789.e-_ ", max_size=5)
)
CALLS = st.builds(
    lambda name, numbers: f"{name}({','.join(numbers)})",
    st.sampled_from(list(FAMILIES)),
    st.lists(NUMBERS, min_size=1, max_size=3),
)


@pytest.mark.parametrize("text", MEANS)
def test_each_family_takes_its_numbers_as_the_manual_says(text):
    law = parse_prior(text)
    assert law.mean() == pytest.approx(MEANS[text])
    prior, values = as_prior("x", text, -INF, INF), law.ppf([0.01, 0.3, 0.99])
    assert list(map(prior.log_density, values)) == pytest.approx(law.logpdf(values))


@pytest.mark.filterwarnings("error")
@given(st.text(max_size=20) | CALLS, st.sampled_from(RANGES))
def test_any_text_is_a_proper_prior_or_is_refused_by_name(text, bounds):
    try:
        prior = as_prior("sigma", text, *bounds)
    except InputError as error:
        assert str(error).startswith("The prior of sigma: ")
    else:
        assert bounds[0] <= prior.low < prior.high <= bounds[1]
        assert prior.low <= prior.quantile(0.5) <= prior.high


@pytest.mark.parametrize(
    "text",
    [
        "normal(1 + 1, 1)",
        "normal(0, 1); 1",
        "print(1)",
        "normal(0, -1)",
        "normal(0)",
        "beta(nan, 1)",
    ],
)
def test_text_is_never_evaluated_and_must_be_whole(text):
    with pytest.raises(InputError):
        parse_prior(text)


@pytest.mark.parametrize("bounds", RANGES)
@pytest.mark.parametrize("given", [None, "cauchy(0, 0.001)", stats.t(df=4, scale=2)])
def test_a_prior_cut_off_at_the_bounds_has_mass_one_on_the_line(bounds, given):
    prior = as_prior("x", given or default_prior(Transform(*bounds).value(0.3), *bounds), *bounds)
    axis = Transform(prior.low, prior.high, unit=0.01, linear_range=4)

    def density(z):
        return math.exp(prior.log_density(axis.value(z)) + axis.log_jacobian(z))

    assert quad(density, -60, 60, points=np.arange(-20, 20, 4))[0] == pytest.approx(1, abs=1e-4)


@given(st.floats(allow_nan=False), st.sampled_from(RANGES))
def test_every_point_of_the_line_is_strictly_within_the_bounds(z, bounds):
    axis = Transform(*bounds)
    assert bounds[0] < axis.value(z) < bounds[1]
    if abs(z) < 10:
        assert axis.position(axis.value(z)) == pytest.approx(z, abs=1e-6)
