import re

import numpy as np
import pytest
from scipy import special

import pfengine as pf
from pfengine.usercode import check_model, load_model_class
from pfengine.usercode.agreement import disagreement
from pfengine.usercode.report import Untestable
from tests.support.own_models import EXAMPLES, Drift, log_normal, variant


class Pair(pf.Model):
    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 2))

    def sample_transition(self, t, x, rng):
        return rng.normal(0.5 * x)

    def sample_observation(self, t, x, rng):
        return rng.normal(x + 2)

    def log_likelihood(self, t, x, y):
        return np.nansum(log_normal(y, x + 2, 1), axis=1)


@pytest.mark.parametrize(("name", "status"), [("counts", 0), ("pendulum", 0), ("faulty", 1)])
def test_the_command_passes_the_examples_and_fails_the_faulty_one(command, name, status):
    code, out, _ = command("check", EXAMPLES / f"{name}.py")
    assert code == status and "skipped" not in out
    assert ("a variance used as a deviation" in out) == bool(status)


def test_a_right_model_has_every_pair_compared():
    report = check_model(Drift())
    assert not report.problems and not check_model(Pair()).problems
    assert sum("against" in name for name in report.passed) == 5


FAULTS = {
    "log_initial disagree.*standard deviation": {
        "log_initial": lambda s, x: log_normal(x, 0, 1.15)
    },
    "log_transition disagree.*square of the other": {
        "log_transition": lambda s, t, p, x: log_normal(x, 0.9 * p, s.step**2)
    },
    "log_transition disagree.*have mean": {
        "log_transition": lambda s, t, p, x: log_normal(x, 0.9 * p + 0.3 * (t > 50), s.step)
    },
    "log_likelihood disagree.*total is 3.76, not 1": {
        "log_likelihood": lambda s, t, x, y: -0.5 * ((y - x) / s.noise) ** 2
    },
    "log_likelihood disagree.*holds": {
        "log_likelihood": lambda s, t, x, y: -np.abs(y - x) - np.log(2)
    },
    "a density, not its logarithm": {
        "log_likelihood": lambda s, t, x, y: np.exp(log_normal(y, x, s.noise))
    },
    "log_proposal disagree": {"log_proposal": lambda s, t, p, x, y: s.log_transition(t, p, x)},
    "not used without log_proposal": {"log_proposal": None},
    "observation_cdf gives": {"observation_cdf": lambda s, t, x, y: special.ndtr(x - y)},
    "-inf at": {"log_initial": lambda s, x: np.where(x > 0, 0, -np.inf)},
    "look_ahead returned NaN": {"look_ahead": lambda s, t, p, y: np.log(p)},
    "sample_transition returned NaN.*t = 40": {
        "sample_transition": lambda s, t, x, rng: rng.normal(x) * np.sqrt(39.5 - t) / 7
    },
    "log_likelihood returned shape": {"log_likelihood": lambda s, t, x, y: x.sum()},
    "wrong axis": {"look_ahead": lambda s, t, p, y: p - p.max()},
    "something other than rng": {
        "sample_transition": lambda s, t, x, rng: np.random.normal(0.9 * x, s.step)  # noqa: NPY002
    },
    "the same random number": {"sample_transition": lambda s, t, x, rng: 0.9 * x + rng.normal()},
    "same random number for x": {
        "sample_transition": lambda s, t, x, rng: rng.normal(0.9 * x) + 3 * rng.normal()
    },
    "when the other particles change": {
        "sample_transition": lambda s, t, x, rng: rng.normal(x - x.mean()),
        "log_transition": None,
        "sample_proposal": None,
        "log_proposal": None,
    },
    "whatever the seed": {
        "sample_initial": lambda s, n, rng: np.random.default_rng(0).normal(size=n)
    },
    "With step = 0.6.*square": {
        "step": pf.Parameter(1.0),
        "log_transition": lambda s, t, p, x: log_normal(x, 0.9 * p, s.step**2),
    },
    "NaN when y1 is missing": {
        "base": Pair,
        "log_likelihood": lambda s, t, x, y: log_normal(y, x + 2, 1).sum(axis=1),
    },
    "not the density of the rest": {
        "base": Pair,
        "log_likelihood": lambda s, t, x, y: log_normal(np.nan_to_num(y), x + 2, 1).sum(axis=1),
    },
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_planted_mistake_is_the_one_problem_found(words):
    (problem,) = check_model(variant(**FAULTS[words])).problems.values()
    assert re.search(words, problem), problem


def test_data_stand_in_for_a_missing_observation_sampler():
    model = variant(sample_observation=None, log_likelihood=lambda s, t, x, y: np.log(x - y))
    assert "log_likelihood" in check_model(model).skipped
    assert "log_likelihood returned NaN" in str(check_model(model, [0.0, 1.0]).problems)


def test_only_a_users_model_is_checked():
    with pytest.raises(pf.InputError, match="your own model"):
        check_model(pf.make_model("growth"))
    with pytest.raises(pf.InputError, match="your own model"):
        check_model(load_model_class(EXAMPLES / "counts.py"))


def _switching(rng, n):
    regime = rng.random(n) < 0.3
    return [regime, rng.normal(0, 1 + regime)]


DISTRIBUTIONS = {
    "cauchy": (
        lambda rng, n: rng.standard_cauchy((2, n)),
        lambda x: -np.log(np.pi * (1 + x * x)).sum(axis=0),
    ),
    "unguarded exponential": (
        lambda rng, n: rng.exponential(size=(2, n)),
        lambda x: -x.sum(axis=0),
    ),
    "unguarded uniform": (lambda rng, n: rng.random((2, n)), lambda x: 0 * x[0]),
    "spiked gamma": (
        lambda rng, n: rng.gamma(0.3, size=(1, n)),
        lambda x: -0.7 * np.log(x[0]) - x[0] - special.gammaln(0.3),
    ),
    "poisson": (
        lambda rng, n: rng.poisson(3, (1, n)),
        lambda x: x[0] * np.log(3) - 3 - special.gammaln(x[0] + 1),
    ),
    "two levels": (
        lambda rng, n: rng.choice([-0.5, 0.5], (1, n), p=[0.2, 0.8]),
        lambda x: np.log(np.where(x[0] > 0, 0.8, 0.2)),
    ),
    "censored": (
        lambda rng, n: rng.normal(size=(1, n)).clip(0),
        lambda x: np.where(x[0] > 0, log_normal(x[0], 0, 1), np.log(0.5)),
    ),
    "switching": (
        _switching,
        lambda x: np.log(np.where(x[0], 0.3, 0.7)) + log_normal(x[1], 0, 1 + x[0]),
    ),
    "correlated": (
        lambda rng, n: rng.normal(0, [[1], [0.05], [0.05]], (3, n)).cumsum(axis=0),
        lambda x: log_normal(x[0], 0, 1) + log_normal(x[1:], x[:-1], 0.05).sum(axis=0),
    ),
    "one constant": (
        lambda rng, n: [rng.normal(1e6, 1e-3, n), np.full(n, 0.1)],
        lambda x: log_normal(x[0], 1e6, 1e-3),
    ),
    "ten dimensions": (
        lambda rng, n: rng.normal(size=(10, n)),
        lambda x: log_normal(x, 0, 1).sum(axis=0),
    ),
}


def _compare(sample, density, seed):
    rng = np.random.default_rng(seed)
    return disagreement(
        lambda n: np.array(sample(rng, n), float),
        density,
        "abcdefghij"[: len(sample(rng, 1))],
        2400,
    )


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_awkward_distributions_agree_with_their_densities_and_no_others(name):
    sample, density = DISTRIBUTIONS[name]
    assert [_compare(sample, density, seed) for seed in range(5)] == [None] * 5
    assert _compare(sample, lambda x: density(x) + 0.3, 0).code == "wrong-constant"


def test_a_forgotten_correlation_is_found():
    sds = np.sqrt([[1], [1.0025], [1.005]])
    assert _compare(DISTRIBUTIONS["correlated"][0], lambda x: log_normal(x, 0, sds).sum(axis=0), 0)


def test_draws_without_a_density_are_not_judged():
    with pytest.raises(Untestable, match="subspace"):
        _compare(
            lambda rng, n: rng.normal(size=n) * [[1], [2]], lambda x: log_normal(x[0], 0, 1), 0
        )


def test_a_misspelt_method_and_a_false_declaration_are_found():
    class Misspelt(Pair):
        def log_transtion(self, t, previous, x):
            return log_normal(x, 0.5 * previous, 1).sum(axis=1)

    class NotDiscrete(Pair):
        discrete_components = {0: 3}  # noqa: RUF012

    assert "Did you mean log_transition?" in check_model(Misspelt()).problems["log_transtion"]
    assert "not a whole number from 0 to 2" in str(check_model(NotDiscrete()).problems)


def with_table(rows):
    table = np.zeros(rows)
    return variant(Pair, sample_transition=lambda s, t, x, rng: rng.normal(0.5 * x + table[t]))


def test_without_data_the_check_ends_where_the_models_table_does():
    report = check_model(with_table(100))
    assert not report.problems and "later steps" in report.skipped
    assert "sample_observation against log_likelihood" in report.passed


def test_a_table_that_is_tiny_or_shorter_than_the_data_is_a_problem():
    for report in check_model(with_table(3)), check_model(with_table(20), np.ones((30, 2))):
        assert [it.code for it in report.findings] == ["method-fails"]


def test_a_state_that_walks_off_a_table_is_a_problem():
    def move(self, t, x, rng):
        return rng.normal(x + np.ones(50)[np.abs(x).astype(int)], 0.1)

    report = check_model(variant(Pair, sample_transition=move))
    assert [it.code for it in report.findings] == ["method-fails"]
