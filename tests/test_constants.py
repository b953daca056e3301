"""Components that never change: what is built on a run is right for them, or refuses."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.error_bars import step_errors
from pfengine.models import MODELS
from tests.support.constant_level import TWIN, Drift
from tests.support.monte_carlo import assert_mean_is

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
Y = [0.3, 1.0, 2.2, np.nan, 1.5, 2.5]


class Jumps(Drift):
    def sample_transition(self, t, x, rng):
        x[:, 1] += t == 4
        return super().sample_transition(t, x, rng)


class Known(Drift):
    def sample_initial(self, n, rng):
        return np.column_stack([rng.normal(size=n), np.ones(n)])


def test_only_a_component_that_is_unknown_and_never_changes_is_a_constant():
    found = [pf.Run(model, Y).setup.constants for model in (Drift(), TWIN, Jumps(), Known())]
    assert found == [(1,), (1,), (), ()]
    assert not any(pf.Run(name, pf.simulate(name, 5)).setup.constants for name in MODELS)


@pytest.mark.parametrize("method", [None, "backward-mcmc", "marginal", "paths"])
def test_smoothers_give_the_exact_answer_and_one_value_at_all_times(method):
    exact = pf.exact_smoother(TWIN, Y)
    runs = [pf.smooth(Drift(), Y, method, particles=250, seed=seed) for seed in range(16)]
    assert_mean_is([run.mean for run in runs], exact.mean)
    assert all(np.ptp(run.mean[:, 1]) < 1e-12 for run in runs)


@pytest.mark.parametrize(
    ("method", "filter", "reason"),
    [
        ("two-filter", "bootstrap", "draws states afresh"),
        ("backward", "resample-move", "new values"),
        (None, "regularised", "new values"),
    ],
)
def test_a_smoother_that_would_be_wrong_is_refused(method, filter, reason):
    with pytest.raises(pf.InputError, match=f"cannot follow the constant drift: .*{reason}"):
        pf.smooth(Drift(), Y, method, filter=filter)


def test_a_smoother_warns_when_few_values_are_left():
    assert not pf.smooth(Drift(), Y, "paths").warnings
    with pytest.warns(pf.FilterWarning, match="drift"):
        pf.smooth(Drift(), pf.simulate(Drift(), 150), "paths", particles=20)


def test_resample_move_keeps_a_constant_the_same_along_each_path():
    options = {"filter": "resample-move", "ess_threshold": 1, "genealogy": True}
    runs = [pf.run(Drift(), Y, seed=seed, **options) for seed in range(16)]
    assert not np.ptp(runs[0].genealogy.paths()[:, :, 1], axis=1).any()
    assert_mean_is([run.mean for run in runs], pf.exact_filter(TWIN, Y).mean)


def test_error_bars_look_back_to_the_start_and_match_the_scatter():
    data = pf.simulate(Drift(), 40, seed=2)
    runs = [pf.error_bars(Drift(), data, particles=2000, seed=seed) for seed in range(40)]
    misses = [run.filtered.mean[-1, 1] for run in runs] - pf.exact_filter(TWIN, data).mean[-1, 1]
    assert {run.lag for run in runs} == {39}
    ratio = np.sqrt(
        np.nanmean([run.mean_se[-1, 1] ** 2 for run in runs]) / np.mean(np.square(misses))
    )
    assert abs(np.log(ratio)) < 3.5 / np.sqrt(2 * len(runs))
    with pytest.raises(pf.InputError, match="never forgets the constant drift"):
        pf.error_bars(Drift(), data, lag=10)


def test_error_bars_on_too_few_values_are_withheld_with_the_reason():
    with pytest.warns(pf.FilterWarning, match="no error bars .* the constant drift"):
        bars = pf.error_bars(Drift(), pf.simulate(Drift(), 80), particles=50)
    assert np.isnan(bars.mean_se[-1]).all() and np.isfinite(bars.mean_se[0]).all()


def test_the_bars_of_one_step_are_the_same():
    data, options = pf.simulate(Drift(), 30), {"particles": 100, "resampler": "multinomial"}
    run = pf.Run(Drift(), data, genealogy=True, **options)
    found = [step_errors(it, run.genealogy, constants=run.setup.constants).mean_se for it in run]
    np.testing.assert_equal(np.array(found), pf.error_bars(Drift(), data, **options).mean_se)
