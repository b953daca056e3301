"""Test every distribution that a compiled model can draw from against SciPy's cdf."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pfengine.kernels.variates import LARGEST_MEAN, LAWS, LONGEST, MOST_TRIALS
from tests.compiler.stepping import KernelGenerator
from tests.support.monte_carlo import FALSE_ALARM, assert_mean_is

N = 400_000
TAILS = np.array([1e-5, 1e-4, 1e-3, 1e-2])
LEVELS = np.concatenate([TAILS, np.linspace(0.05, 0.95, 19), 1 - TAILS])
WORDS = np.uint64(0x1234_5678_9ABC_DEF0), np.uint64(0xFEDC_BA98_7654_3210)


def draws(seed=1):
    return KernelGenerator(seed)


def assert_follows(sample, distribution, edges=None):
    """Assert that draws fit a distribution, by exact binomial tests of counts between quantiles.

    The tails are tested out to a probability of 1e-5.
    """
    edges = np.unique(distribution.ppf(LEVELS) if edges is None else edges)
    below, exact = np.searchsorted(np.sort(sample), edges, side="right"), distribution.cdf(edges)
    counts = np.concatenate([below, np.diff(below)])
    expected = stats.binom(len(sample), np.concatenate([exact, np.diff(exact)]))
    chances = np.minimum(expected.cdf(counts), expected.sf(counts - 1))
    assert chances.min() > FALSE_ALARM / (2 * len(chances)), (counts, expected.mean())


CASES = [
    ("random", (), stats.uniform()),
    ("uniform", (-2, 3), stats.uniform(-2, 5)),
    ("normal", (1, 2), stats.norm(1, 2)),
    ("lognormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
    ("standard_exponential", (), stats.expon()),
    ("exponential", (3,), stats.expon(scale=3)),
    ("rayleigh", (3,), stats.rayleigh(scale=3)),
    ("weibull", (0.7,), stats.weibull_min(0.7)),
    ("pareto", (1.5,), stats.lomax(1.5)),
    ("laplace", (1, 2), stats.laplace(1, 2)),
    ("logistic", (1, 2), stats.logistic(1, 2)),
    ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
    ("standard_cauchy", (), stats.cauchy()),
    ("chisquare", (3,), stats.chi2(3)),
    ("triangular", (1, 2, 5), stats.triang(0.25, 1, 4)),
    *[("noncentral_chisquare", a, stats.ncx2(*a)) for a in [(0.5, 3), (4, 900)]],
    ("integers", (-3, 9), stats.randint(-3, 9)),
    ("choice", (7,), stats.randint(0, 7)),
    *[("geometric", (p,), stats.geom(p)) for p in (1e-9, 0.3)],
    *[("vonmises", (0, k), stats.vonmises(k)) for k in (1e-9, 0.49, 0.5, 4)],
    ("vonmises", (0, 1e12), stats.norm(0, 1e-6)),
    *[("gamma", (a, 2), stats.gamma(a, scale=2)) for a in (0.02, 0.5, 0.999, 1, 2.5, 80, 1e5)],
    ("gamma", (1e18,), stats.norm(1e18, 1e9)),
    *[("standard_t", (df,), stats.t(df)) for df in (0.3, 1, 4, 1e8)],
    *[("beta", ab, stats.beta(*ab)) for ab in [(0.5, 0.5), (0.05, 3), (2, 5), (4e4, 1e3)]],
    *[("poisson", (mu,), stats.poisson(mu)) for mu in (1e-4, 0.7, 9, 35.99, 36, 300, 1e7)],
    ("poisson", (1e17,), stats.norm(1e17, 1e17**0.5)),
    *[
        ("binomial", np_, stats.binom(*np_))
        for np_ in [
            *[(1, 0.3), (7, 0.5), (762, 0.002), (71, 0.5), (72, 0.5), (60, 0.999), (500, 0.83)],
            *[(10**6, 3.5e-5), (10**6, 3.7e-5), (10**6, 0.4), (10**14, 1e-14), (10**14, 1e-12)],
        ]
    ],
    ("binomial", (10**15, 0.5), stats.norm(5e14, 2.5e14**0.5)),
    *[("negative_binomial", a, stats.nbinom(*a)) for a in [(0.2, 0.01), (8, 0.5), (500, 0.1)]],
]


@pytest.mark.parametrize(
    ("method", "parameters", "distribution"), CASES, ids=[f"{case[0]}{case[1]}" for case in CASES]
)
def test_a_draw_follows_its_distribution_into_the_tails(method, parameters, distribution):
    sample = getattr(draws(), method)(*parameters, size=N)
    assert sample.dtype == getattr(np.random.default_rng(0), method)(*parameters, size=1).dtype
    assert_follows(sample, distribution)


def test_the_comparison_notices_a_small_error_and_a_missing_tail():
    with pytest.raises(AssertionError):
        assert_follows(draws().poisson(50.1, N), stats.poisson(50))
    with pytest.raises(AssertionError):
        assert_follows(draws().standard_normal(N).clip(max=3.6), stats.norm())


def test_tiny_shapes_do_not_underflow_into_nan():
    sample = draws().beta(1e-4, 3e-4, N)
    assert_follows(sample, stats.beta(1e-4, 3e-4), [1e-300, 1e-30, 0.5, 1 - 1e-9])
    assert_follows(draws().standard_gamma(1e-3, N), stats.gamma(1e-3), [1e-300, 1e-30, 0.1, 2])


def test_neighbours_and_successive_draws_are_independent():
    rng, mean = draws(), np.resize([3.0, 80.0, 80.0], N)
    first, second = ((rng.poisson(mean) - mean) / mean**0.5 for _ in range(2))
    products = [first * second, first * np.roll(first, 1), (first**2 - 1) * np.roll(first, 1) ** 2]
    assert_mean_is(np.transpose(products), 0.0)


def test_categories():
    p = [0.0, 0.2, 1e-4, 0.0, 0.7999, 0.0]
    sample = draws().choice([10, 11, 12, 13, 14, 15], N, p=p)
    assert set(sample) == {11, 12, 14}
    assert_follows(sample, stats.rv_discrete(values=(range(10, 16), p)), range(10, 15))
    counts = draws().multinomial(300, p, N // 4)
    assert (counts.sum(axis=1) == 300).all()
    for k, chance in enumerate(p):
        assert_follows(counts[:, k], stats.binom(300, chance))
    shares = draws().dirichlet([0.5, 2, 4], N // 4)
    assert_follows(shares[:, 1], stats.beta(2, 4.5))


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_multivariate_normal_may_be_singular(rank):
    factor = np.random.default_rng(rank).normal(size=(3, rank)) * [[1e-4], [1], [50]]
    cov = factor @ factor.T
    errors = draws().multivariate_normal([1, 2, 3], cov, N // 4) - [1, 2, 3]
    assert_mean_is(errors, 0.0)
    assert_mean_is(errors[:, :, None] * errors[:, None, :] / cov, 1.0)


def test_certain_outcomes():
    rng = draws()
    assert rng.binomial([0, 9, 9, 10**12], [0.5, 0, 1, 1]).tolist() == [0, 0, 9, 10**12]
    assert rng.poisson([0, 5e-324]).tolist() == [0, 0]
    assert rng.gamma([0, -0.0, 2], [1, 1, 0]).tolist() == [0, 0, 0]
    assert (rng.negative_binomial(3, 1), rng.geometric(1.0), rng.integers(4, 5)) == (0, 1, 4)


@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        *[("poisson", ([1, bad],)) for bad in (-1e-9, np.nan, np.inf, 1e19)],
        *[("binomial", (5, [0.5, bad])) for bad in (-0.1, 1.1, np.nan)],
        *[("binomial", ([5, bad], 0.5)) for bad in (-1, 2.5, np.nan, np.inf)],
        *[("gamma", ([1, bad],)) for bad in (-1, np.nan, np.inf)],
        *[("vonmises", (0, bad)) for bad in (-1, np.nan)],
        *[("negative_binomial", bad) for bad in [(0, 0.5), (1, 0), (1, 1.5), (1, 1e-300)]],
        *[("choice", (2, 5, True, p)) for p in ([0.5, 0.6], [-1, 2], [1.0], [np.nan, 1])],
        *[("multivariate_normal", ([0, 0], c)) for c in ([[1, 2], [2, 1]], [[1, 0.5], [0, 1]], 1)],
        *[("normal", (0, -1)), ("exponential", (-1,)), ("uniform", (1, 0)), ("beta", (0, 1))],
        *[("standard_t", (0,)), ("integers", (3, 3)), ("multinomial", (3, [0.8, 0.8, 0]))],
        ("normal", (np.zeros((4, 2)), 1, 2)),
    ],
)
def test_an_invalid_parameter_is_an_error(method, parameters):
    with pytest.raises(ValueError, match=r"must|needs|do not fit"):
        getattr(draws(), method)(*parameters)


def test_numpys_own_stream_is_never_reached():
    for attempt in (lambda rng: rng.zipf(2), lambda rng: rng.bit_generator):
        with pytest.raises(NotImplementedError, match="cannot be compiled"):
            attempt(draws())


def fill(distribution, start, *parameters):
    out = np.empty(len(parameters[0]))
    return out if LAWS[distribution][0](WORDS, start, *map(np.array, parameters), out) else None


@given(st.sampled_from(list(LAWS)), st.integers(0, 2**32), st.integers(0, LONGEST))
def test_a_draw_depends_on_its_own_stream_position_and_parameters_alone(distribution, seed, cut):
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(-3, 9, LONGEST))
    parameters = np.array(
        [sizes.round(), rng.random(LONGEST)] if distribution == "binomial" else [sizes]
    )
    whole = fill(distribution, seed, *parameters)
    parts = (
        fill(distribution, seed, *parameters[:, :cut]),
        fill(distribution, seed + cut, *parameters[:, cut:]),
    )
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    alone = cut % LONGEST
    assert fill(distribution, seed + alone, *parameters[:, [alone]]) == whole[alone]
    assert fill(distribution, seed, *np.tile(parameters, 2)) is None


@given(st.floats() | st.integers(0, 2**63).map(float), st.floats() | st.floats(0, 1))
def test_any_parameters_give_draws_in_the_support_or_a_refusal(size, p):
    sizes, countable = np.full(40, size), 0 <= size <= MOST_TRIALS and size * p < LARGEST_MEAN
    for distribution, parameters, valid, low, high in [
        ("binomial", [sizes, np.full(40, p)], countable and size % 1 == 0 and 0 <= p <= 1, 0, size),
        ("gamma", [sizes], 0 <= size < np.inf, 0, 2 * size + 30),
        ("vonmises", [sizes], 0 <= size < np.inf, -np.pi, np.pi),
    ]:
        out = fill(distribution, 0, *parameters)
        assert (out is not None) == valid, distribution
        assert out is None or ((out >= low) & (out <= high)).all(), distribution
