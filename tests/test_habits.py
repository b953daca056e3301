"""The public functions follow Python's habits: seeds, results as arguments, and imports."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.jobs.code_version import source_digest

SERIES = pf.load_data("nile").observations[:20]
MODELS = {"a": "local-level", "b": pf.make_model("local-level", level_var=10)}
RESULT = pf.run("local-level", SERIES, particles=50)
# Each gives the seed that its result kept, and numbers that depend on it.
SEEDED = {
    "run": lambda seed: _of(pf.run("local-level", SERIES, seed=seed), "mean"),
    "simulate": lambda seed: _of(pf.simulate("growth", 5, seed=seed), "truth"),
    "smooth": lambda seed: _of(pf.smooth(RESULT, seed=seed), "mean"),
    "error_bars": lambda seed: _of(pf.error_bars("growth", [1.0], seed=seed), "mean_se"),
    "compare_models": lambda seed: _of(pf.compare_models(MODELS, SERIES, seed=seed), "runs"),
    "fit": lambda seed: _of(pf.fit("local-level", SERIES, ["obs_var"], seed=seed), "heights"),
}
pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")


def _of(result, name):
    return result.seed, getattr(result, name).tolist()


@pytest.mark.parametrize("name", SEEDED)
def test_a_drawn_seed_is_kept_and_gives_the_result_again(name):
    call, generator = SEEDED[name], np.random.default_rng(1)
    first, second, fresh = call(generator), call(generator), call(None)
    assert len({first[0], second[0], fresh[0]}) == 3 and first[1] != second[1]
    assert call(np.random.default_rng(1)) == first
    assert call(fresh[0]) == fresh


def test_a_forecast_keeps_the_runs_seed_or_a_drawn_one():
    assert pf.forecast(RESULT, 2).seed == RESULT.seed
    drawn = pf.forecast(RESULT, 2, seed=np.random.default_rng(1))
    assert (pf.forecast(RESULT, 2, seed=drawn.seed).mean == drawn.mean).all()


def test_a_result_stands_for_its_model_data_and_options():
    options = {"particles": 70, "seed": 4, "resampler": "multinomial", "quantiles": [0.2]}
    result = pf.run("local-level", SERIES, **options)
    assert result.levels == (0.2,)
    direct = pf.smooth("local-level", SERIES, "fixed-lag", lag=3, **options)
    np.testing.assert_array_equal(pf.smooth(result, "fixed-lag", lag=3).quantiles, direct.quantiles)
    bars = pf.error_bars("local-level", SERIES, **options)
    np.testing.assert_array_equal(pf.error_bars(result).mean_se, bars.mean_se)
    assert pf.error_bars(RESULT, resampler="multinomial").filtered.n_particles[0] == 50


def test_a_run_is_smoothed_as_far_as_it_has_gone():
    run = pf.Run("local-level", SERIES, particles=50)
    with pytest.raises(pf.InputError):
        pf.smooth(run)
    for _ in range(5):
        run.step()
    assert len(pf.smooth(run).mean) == 5


def test_a_result_whose_model_has_changed_is_refused_and_so_is_a_model_without_data():
    model = pf.make_model("local-level")
    result = pf.run(model, SERIES, particles=50)
    model.obs_var = 100
    for given in (result, model):
        with pytest.raises(pf.InputError):
            pf.smooth(given)


def test_importing_the_error_bars_module_reaches_its_names():
    import pfengine.error_bars

    bars = pfengine.error_bars("local-level", SERIES)
    assert isinstance(bars, pfengine.error_bars.ErrorBars)


def test_workers_can_tell_edited_code_apart(tmp_path):
    digests = []
    for source in (b"x = 1\n", b"x = 1\r\n", b"x = 2\n"):
        (tmp_path / "module.py").write_bytes(source)
        digests.append(source_digest(tmp_path))
    assert digests[0] == digests[1] != digests[2]
