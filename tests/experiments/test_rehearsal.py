import numpy as np
import pytest

import pfengine as pf
from pfengine.filters import FILTERS
from pfengine.simulation import with_gap, with_outlier
from tests.support.filter_problems import ALL_MODELS, allowed_pairs
from tests.support.monte_carlo import assert_mean_is

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")

MODEL_FOR = dict(allowed_pairs(["switching-linear", "linear-gaussian"]))


def rule(**values):
    return pf.make_rule("rehearsal", **values)


@pytest.mark.parametrize("filter", FILTERS)
def test_every_filter_replays_exactly_through_gaps(filter):
    model = ALL_MODELS[MODEL_FOR[filter]]
    data = with_gap(with_outlier(pf.simulate(model, 40), 25), 10, 4)
    data.observations[[0, 17, 39], 0] = np.nan
    run = pf.Run(model, data, filter=filter, adapt=rule(target_ess=60, window=5), particles=400)
    for _ in range(7):
        run.step()
    checkpoint, seen = run.checkpoint(), []
    for _ in range(2):
        run.restore(checkpoint)
        targets = [cloud.target_count for cloud in run]
        result = run.result()
        seen.append([targets, result.mean.copy(), result.p_values.copy()])
        seen[-1].append(run.rank_test.rehearsed.copy())
    np.testing.assert_equal(*seen)
    assert min(targets) < 400
    assert len(set(targets[9 - 7 : 14 - 7])) == 1 and not run.rank_test.rehearsed[10:14].any()
    assert np.isfinite(result.p_values).any(axis=1).sum() >= 6


def test_n_rises_before_a_surprise_and_falls_gradually_after_it():
    observations = np.zeros(30)
    observations[20] = 6
    adapt = rule(max_particles=5000, fall=0.7)
    counts = pf.run("linear-gaussian", observations, adapt=adapt, particles=400).n_particles
    assert counts[5:20].max() < 600 and counts[20] > 2000 and counts.max() <= 5000
    assert np.all(counts[1:] >= 0.7 * counts[:-1]) and counts[-1] < 600


@pytest.mark.parametrize("target", [100, 1000])
def test_the_ess_follows_its_target(target):
    data = pf.simulate("growth", 300)
    result = pf.run("growth", data, adapt=rule(target_ess=target, fall=0), ess_threshold=1)
    assert 0.8 < np.median(result.ess) / target < 1.3


def test_a_better_proposal_is_given_fewer_particles():
    model = pf.make_model("linear-gaussian", obs_var=0.01)
    data = pf.simulate(model, 60)
    plain, guided = (
        pf.run(model, data, filter=name, adapt="rehearsal").n_particles[5:].mean()
        for name in ("bootstrap", "guided")
    )
    assert guided < 300 and plain > 5 * guided


def test_the_likelihood_stays_unbiased():
    model, data = pf.make_model("linear-gaussian"), [0.0, 2.5, -0.5, 2.0]
    adapt = rule(target_ess=4, fall=0, min_particles=1, max_particles=30)
    runs = [pf.run(model, data, adapt=adapt, particles=4, seed=seed) for seed in range(5000)]
    exact = pf.exact_filter(model, data).log_likelihood
    assert_mean_is(np.exp([run.log_likelihood - exact for run in runs]), 1.0)


def test_a_rehearsal_shares_no_random_numbers_with_the_real_step():
    run = pf.Run("growth", pf.simulate("growth", 3), adapt="rehearsal")
    cloud = run.step()
    assert run.rank_test.rehearse(cloud, run.next_count) != run.peek().ess


class Keyhole(pf.Model):
    """Only one state in 200 can have given the observation 1, and none the observation 2."""

    def sample_initial(self, n, rng):
        return rng.uniform(size=n)

    def sample_transition(self, t, x, rng):
        return rng.uniform(size=len(x))

    def log_likelihood(self, t, x, y):
        return np.where(np.where(x < 0.005, 1, 0) == y, 0.0, -np.inf)

    def sample_observation(self, t, x, rng):
        return np.where(x < 0.005, 1.0, 0.0)


def test_a_rehearsal_that_dies_asks_for_more_and_the_real_step_reports_a_failure():
    run = pf.Run(Keyhole(), [0, 1, 0, 2], adapt=rule(max_particles=4000), particles=20)
    assert [run.step().n_particles for _ in range(3)] == [20, 4000, 2000]
    with pytest.raises(pf.FilterError, match="Every weight is zero at t = 3"):
        run.step()


def test_the_command_line_offers_it(command):
    code, out, _ = command(
        "run", "--model", "growth", "--steps", 40, "--adapt", "rehearsal", "--json"
    )
    assert code == 0 and '"p_values"' in out
