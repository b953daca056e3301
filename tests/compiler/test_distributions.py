import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pfengine.compiler.rules.distributions import replacement_for
from pfengine.compiler.rules.families import FAMILIES
from tests.compiler.stepping import KernelGenerator

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

POINTS = [-np.inf, -1e150, -40, -1, -1e-9, 0, 1e-9, 0.3, 1, 2, 2.5, 7, 40, 600, np.inf, np.nan]
SHAPES = {"p": [-0.1, 0, 1e-9, 0.3, 1, 1.1, np.nan], "n": [-1, 0, 1, 2.5, 7, 1000]}
OTHER_SHAPES = [-1, 0, 0.3, 1, 2, 45.5, np.nan]
WITHOUT_TAILS = ("vonmises", "betabinom", "truncnorm", "skewnorm")


def methods(name):
    densities = ["logpmf", "pmf"] if FAMILIES[name].discrete else ["logpdf", "pdf"]
    return densities + ([] if name in WITHOUT_TAILS else ["cdf", "sf", "logcdf", "logsf"])


def assert_same(name, method, x, *parameters):
    original = getattr(stats, name)
    exact = getattr(original, method)(x, *parameters)
    found = getattr(replacement_for(original), method)(x, *parameters)
    if (
        method == "logcdf"
    ):  # SciPy's own overlooks some invalid parameters of discrete distributions
        exact = np.where(np.isnan(original.cdf(x, *parameters)), np.nan, exact)
    kept = ~(np.isinf(x) & np.isnan(exact))  # where SciPy meets inf - inf, any answer will do
    if name == "laplace" and method == "logpdf":
        kept &= ~np.isinf(exact)  # SciPy takes the logarithm of a density that has underflowed
    floor = 1e-11 if method.startswith("log") else 1e-300
    wrong = kept & ~np.isclose(found, exact, rtol=1e-9, atol=floor, equal_nan=True)
    cases = [np.broadcast_to(v, wrong.shape)[wrong][:6] for v in (x, *parameters, found, exact)]
    assert not wrong.any(), (method, cases)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_agrees_with_scipy_at_the_edges_and_with_invalid_parameters(name):
    shapes = [SHAPES.get(shape, OTHER_SHAPES) for shape in FAMILIES[name].shapes]
    scales = [] if FAMILIES[name].discrete else [[1, 2, 0, -1]]
    grid = np.array(list(itertools.product(POINTS, *shapes, [0, -1], *scales))).T
    for method in methods(name):
        assert_same(name, method, *grid)


@given(
    st.sampled_from(list(FAMILIES)), st.floats(-30, 30), st.floats(0.01, 0.99), st.integers(1, 80)
)
def test_a_family_agrees_with_scipy_anywhere(name, x, fraction, count):
    shapes = [{"p": fraction, "n": count}.get(s, fraction * count) for s in FAMILIES[name].shapes]
    for method in methods(name):
        assert_same(name, method, np.array([round(x, 6), round(x), fraction]), *shapes)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_are_those_that_scipy_makes_from_the_same_generator(name):
    original = getattr(stats, name)
    shapes = {s: {"p": 0.3, "n": 9}.get(s, 2.5) for s in FAMILIES[name].shapes}
    shapes |= {"a": [-1, 2, -9], "b": [0.5, 4, -8]} if name == "truncnorm" else {}
    keywords = shapes | {"loc": [1, 2, 3]} | ({} if FAMILIES[name].discrete else {"scale": 0.5})
    for size in (None, (50, 3)):
        exact = original.rvs(**keywords, size=size, random_state=KernelGenerator())
        found = replacement_for(original)(**keywords).rvs(size, KernelGenerator())
        assert found.dtype == exact.dtype
        np.testing.assert_allclose(found, exact, rtol=1e-10)


def test_freezing_keywords_and_limits():
    norm, t = replacement_for(stats.norm), replacement_for(stats.t)
    assert norm(1, scale=2).logpdf(0.5) == pytest.approx(stats.norm.logpdf(0.5, 1, 2))
    assert norm.ppf(0.9, loc=1, scale=2) == pytest.approx(stats.norm.ppf(0.9, 1, 2))
    assert t.logpdf(3.0, df=np.inf) == pytest.approx(stats.norm.logpdf(3.0))
    assert replacement_for(stats.t(4).dist).cdf(1.0, 4) == pytest.approx(stats.t.cdf(1.0, 4))


@pytest.mark.parametrize(
    ("shape", "mean", "cov"),
    [
        ((5, 2), [1, 2], [[2, 0.5], [0.5, 1]]),
        ((5, 2), None, [[2, 0.5], [0.5, 1]]),
        ((5, 3), [1, 2, 3], 2.0),
        ((5, 2), [0, 0], [1, 4]),
        ((2,), [1, 2], [1, 4]),
        ((5,), 1.0, 3.0),
        ((5, 1), None, 1),
    ],
)
def test_the_multivariate_normal(shape, mean, cov):
    x = np.random.default_rng(1).normal(size=shape)
    ours, exact = (
        replacement_for(stats.multivariate_normal)(mean, cov),
        stats.multivariate_normal(mean, cov),
    )
    np.testing.assert_allclose(ours.logpdf(x), exact.logpdf(x), strict=True)
    np.testing.assert_allclose(ours.pdf(x), exact.pdf(x), strict=True)
    np.testing.assert_allclose(
        ours.rvs(4, KernelGenerator()), exact.rvs(4, KernelGenerator()), strict=True
    )


@pytest.mark.parametrize(
    "keywords", [{}, {"axis": 1}, {"axis": 0, "keepdims": True}, {"axis": -1, "b": [0.0, 0.3, 2]}]
)
def test_logsumexp_and_softmax(keywords):
    a = np.array([[0, 1, 2], [-np.inf] * 3, [900, -900, -np.inf], [-2000, -2001, -2002]])
    found = replacement_for(special.logsumexp)(a, **keywords)
    np.testing.assert_allclose(found, special.logsumexp(a, **keywords), strict=True)
    for function in (special.softmax, special.log_softmax):
        axis = keywords.get("axis")
        np.testing.assert_allclose(
            replacement_for(function)(a, axis), function(a, axis), atol=1e-15
        )


def test_what_has_no_formula_is_refused_by_name():
    class norm_gen(stats.rv_continuous): ...

    assert (
        replacement_for(stats.levy)
        is replacement_for(norm_gen())
        is replacement_for(np.exp)
        is None
    )
    with pytest.raises(NotImplementedError, match=r"vonmises\.cdf"):
        replacement_for(stats.vonmises).cdf(0.0, 1.0)
    with pytest.raises(NotImplementedError, match=r"norm\.entropy"):
        replacement_for(stats.norm)(0, 1).entropy()
    with pytest.raises(NotImplementedError, match="random_state=rng"):
        replacement_for(stats.norm).rvs(size=3)
    with pytest.raises(ValueError, match="invalid"):
        replacement_for(stats.norm).rvs(scale=-1, random_state=KernelGenerator())
