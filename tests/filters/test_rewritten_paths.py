"""Filters that rewrite recent states: the tree must hold the new ones, and they must be right."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.exact import exact_smoother
from tests.support.filter_problems import ALL_MODELS, series, stepped
from tests.support.monte_carlo import assert_mean_is

both_filters = pytest.mark.parametrize("filter", ["resample-move", "block"])


@both_filters
@pytest.mark.parametrize("lag", [1, 2, 5])
@pytest.mark.parametrize("name", ["stochastic-volatility", "tracking"])
def test_the_tree_matches_paths_kept_by_brute_force(filter, lag, name):
    counts = [12] * 3 + [20] * 12 + [7] * 10 + [15] * 15
    rewriter = pf.make_filter(filter, lag=lag)
    run = pf.Run(name, pf.simulate(name, 40), filter=rewriter, ess_threshold=0.9, genealogy=True)
    paths, rewrites = np.empty((counts[0], 0, len(run.model.state_names))), 0
    for cloud in stepped(run, counts):
        paths = np.concatenate([paths[cloud.ancestor_indices], cloud.particles[:, None]], axis=1)
        if cloud.trail is not None:
            recent = paths[:, cloud.t - len(cloud.trail) : cloud.t]
            rewrites += (recent != cloud.trail.transpose(2, 0, 1)).sum()
            recent[:] = cloud.trail.transpose(2, 0, 1)
        np.testing.assert_array_equal(run.genealogy.paths(), paths)
    assert (rewrites > 0) == (rewriter.delay > 0)


@both_filters
@pytest.mark.parametrize("name", ["local-level", "stochastic-volatility", "correlated", "singular"])
@pytest.mark.parametrize("gaps", [False, True])
def test_weighted_paths_have_the_smoothing_distribution(filter, name, gaps):
    model, data = ALL_MODELS[name], series(name, gaps)
    exact, misses = exact_smoother(model, data), []
    for seed in range(30):
        options = {"filter": filter, "particles": 3000, "ess_threshold": 1, "seed": seed}
        run = pf.Run(model, data, genealogy=True, **options)
        cloud = list(run)[-1]
        scores = (run.genealogy.paths() - exact.mean) / exact.variance**0.5
        moments = [np.tensordot(cloud.weights, part, 1) for part in (scores, scores**2 - 1)]
        misses.append(np.exp(cloud.log_mass - exact.log_likelihood) * np.array(moments))
    assert_mean_is(misses, 0)


@pytest.mark.parametrize("name", ["stochastic-volatility", "growth", "plankton"])
def test_moves_pull_apart_the_copies_that_resampling_makes(name):
    def distinct(filter):
        result = pf.run(name, pf.simulate(name, 20), filter=filter, ess_threshold=1, genealogy=True)
        return len(np.unique(result.genealogy.paths()[:, -4, 0]))

    once, often = (distinct(pf.make_filter("resample-move", sweeps=k)) for k in (1, 6))
    assert 1.5 * distinct("bootstrap") < once < often
