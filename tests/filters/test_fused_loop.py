"""The compiled loop over steps gives what stepping gives."""

import _thread
import math
import signal
import threading
import warnings

import numba
import numpy as np
import pytest

import pfengine as pf
from pfengine.core.resampling import RESAMPLERS
from pfengine.errors import Cancelled
from pfengine.filters import fused_loop
from pfengine.models import MODELS
from pfengine.models.base import EngineModel
from pfengine.models.block_kernels import BlockKernels, kernels_of
from pfengine.models.volatility import StochasticVolatility

VOLATILITY = "stochastic-volatility"
WITH_KERNELS = [name for name in MODELS if kernels_of(pf.make_model(name))]
CORRELATED = pf.LinearGaussian(
    transition=[[0.8, 0.3], [-0.2, 0.7]],
    state_cov=[[1.0, 1.0], [1.0, 1.0]],
    observation=[[1.0, 0.5], [0.0, 2.0], [-1.0, 1.0]],
    obs_cov=[[2.0, 0.9, -0.5], [0.9, 1.5, 0.2], [-0.5, 0.2, 3.0]],
    prior_mean=[1.0, 0.0],
    prior_cov=np.eye(2),
)


def with_gaps(model, steps=30):
    ys = pf.simulate(model, steps, seed=3).observations
    ys[[0, 7, 8, -1]] = ys[12, 0] = ys[13, -1] = np.nan
    return ys


def outcome(model, data, whole, **options):
    """The run, its error, the warnings given, and how many steps were taken in Python."""
    run, error, stepped = pf.Run(model, data, **options), None, []
    step = run.step
    run.step = lambda: stepped.append(run.t) or step()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run.finish() if whole else list(run)
        except pf.FilterError as failure:
            error = repr(failure)
    return run, error, [str(warning.message) for warning in caught], len(stepped)


def assert_same(model, data, in_python=1, **options):
    (ours, *said, stepped), (theirs, *expected, _) = (
        outcome(model, data, whole, **options) for whole in (True, False)
    )
    assert said == expected and stepped == in_python
    for field in [
        "mean",
        "variance",
        "ess",
        "n_particles",
        "resampled",
        "cumulative_log_likelihood",
    ]:
        np.testing.assert_array_equal(*(getattr(run.result(), field) for run in (ours, theirs)))
    assert ours.result().warnings == theirs.result().warnings
    for field in [
        "t",
        "states",
        "weights",
        "ancestor_indices",
        "resampled",
        "log_mass",
        "log_likelihood",
    ]:
        np.testing.assert_array_equal(getattr(ours.cloud, field), getattr(theirs.cloud, field))
    return ours.result(), said[0]


@pytest.mark.parametrize(
    "model", [*WITH_KERNELS, pf.make_model("linear-gaussian", dim=3), CORRELATED], ids=str
)
@pytest.mark.parametrize(("particles", "threshold"), [(1, 1), (101, 0), (101, 0.5), (2500, 1)])
def test_every_model(model, particles, threshold):
    assert_same(model, with_gaps(model), particles=particles, ess_threshold=threshold, seed=2)


@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("particles", [50, 3001])
def test_every_resampler_over_many_calls(resampler, particles, monkeypatch):
    monkeypatch.setattr(fused_loop, "_FIRST_WORK", 1)
    monkeypatch.setattr(fused_loop, "_SECONDS", 2e-4)
    options = {"particles": particles, "resampler": resampler, "seed": 2**63 - 1}
    result, _ = assert_same(VOLATILITY, with_gaps(VOLATILITY, 60), **options)
    assert 0 < result.resampled.mean() < 1


def test_sequential_importance_sampling_never_resamples():
    result, _ = assert_same(VOLATILITY, with_gaps(VOLATILITY), filter="sis", ess_threshold=1)
    assert not result.resampled.any()


def test_correlated_noise_with_missing_components_has_the_right_density():
    from scipy.stats import multivariate_normal

    form, states = CORRELATED.form, np.random.default_rng(0).normal(size=(2, 300))
    for y in np.array([[1, 2, 3], [np.nan, 2, 3], [1, np.nan, 3], [np.nan, 2, np.nan]]):
        seen = ~np.isnan(y)
        noise = multivariate_normal(cov=form.obs_cov[np.ix_(seen, seen)])
        expected = noise.logpdf((y - (form.observation @ states).T)[:, seen])
        np.testing.assert_allclose(CORRELATED.log_likelihood(0, states, y), expected)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_the_same_warnings_come_before_the_same_error(threshold):
    ys = [0, 0.5, 60, 0, np.nan, -3000, 0, 1e200, 0]
    result, error = assert_same("linear-gaussian", ys, in_python=2, ess_threshold=threshold)
    assert len(result.warnings) >= 2 and "Every weight is zero at t = 7" in error


@numba.njit
def _drift(start, stop, t, key, parameters, inputs, previous, ancestors, states):
    for i in range(start, stop):
        states[0, i] = previous[0, ancestors[i]] + inputs[0]
    return int(t == parameters[0])


class Driven(EngineModel):
    """Moves by its input. Its kernel gives up at t = 5, and so does its method if asked."""

    pushes, fails = np.linspace(-1, 1, 12)[:, None], False

    def sample_initial(self, n, rng):
        return rng.normal(1, n)

    def sample_transition(self, t, previous, rng):
        if self.fails and t == 5:
            raise pf.FilterError("the method's own words")
        return previous + self.pushes[t]

    def log_likelihood(self, t, states, y):
        return self.block_kernels().log_likelihood(t, states, y)

    def block_kernels(self):
        weigh = pf.make_model("local-level").block_kernels().weigh
        return BlockKernels(_drift, weigh, np.array([5.0, 2.0]), self.pushes)


@pytest.mark.parametrize("fails", [False, True])
def test_python_retakes_the_step_that_a_kernel_gives_up(fails):
    model = Driven()
    model.fails = fails
    result, error = assert_same(model, np.zeros(12), in_python=2, ess_threshold=1)
    assert len(result) == (5 if fails else 12)
    assert error == ('FilterError("the method\'s own words")' if fails else None)


def test_angles_keep_their_circular_moments():
    model = Driven()
    model.angle_components, model.pushes = (0,), np.ones((12, 1))
    result, _ = assert_same(model, np.arange(12.0), in_python=2, particles=1500)
    np.testing.assert_allclose(np.sin(result.mean[:, 0]), np.sin(np.arange(12)), atol=0.1)
    assert np.abs(result.mean).max() <= np.pi


def test_a_replaced_method_switches_the_kernels_off():
    class Flat:
        def log_likelihood(self, t, states, y):
            return np.zeros(states.shape[1])

    class Mixed(Flat, StochasticVolatility):
        pass

    assert abs(pf.log_likelihood(Mixed(), np.ones(10), ess_threshold=1)) < 1e-12


@pytest.mark.parametrize(
    "options", [{"genealogy": True}, {"quantiles": [0.5]}, {"adapt": "monitor"}]
)
def test_what_needs_every_cloud_is_stepped(options):
    assert_same(VOLATILITY, with_gaps(VOLATILITY), in_python=30, **options)


def test_progress_rises_to_one_and_can_cancel():
    ys, seen = np.ones(400), []
    pf.run(VOLATILITY, ys, particles=20, progress=seen.append)
    assert seen[0] == 0 and seen[-1] == 1 and len(seen) > 10 and (np.diff(seen) > 0).all()

    def cancel(fraction):
        if fraction > 0.5:
            raise Cancelled

    run = pf.Run(VOLATILITY, ys, particles=20)
    with pytest.raises(Cancelled):
        run.finish(cancel)
    assert 200 <= run.t < 300
    assert run.finish().log_likelihood == pf.log_likelihood(VOLATILITY, ys, particles=20)


def test_ctrl_c_stops_a_long_run_at_a_whole_step(request):
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    pf.run(VOLATILITY, np.ones(3))
    run = pf.Run(VOLATILITY, np.ones(10**5), particles=50_000)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, _thread.interrupt_main).start()
        run.finish()
    assert run.t < 10**4 and run.result().log_likelihood == run.cloud.log_likelihood


@pytest.mark.parametrize(
    ("model", "filter"),
    [(VOLATILITY, "bootstrap"), (VOLATILITY, "guided"), ("finite-hmm", "bootstrap")],
)
def test_log_likelihood_is_that_of_the_run(model, filter):
    ys, options = with_gaps(model), {"filter": filter, "seed": 4, "resampler": "stratified"}
    assert pf.log_likelihood(model, ys, **options) == pf.run(model, ys, **options).log_likelihood


@pytest.mark.filterwarnings("error")
def test_log_likelihood_is_quiet_about_a_bad_fit_but_not_about_a_bad_model():
    assert -math.inf < pf.log_likelihood("linear-gaussian", [0, 5000, 0]) < -1e6
    assert pf.log_likelihood("linear-gaussian", [0, 0, 1e200]) == -math.inf
    assert pf.log_likelihood("plankton", [-1.0, 1.0]) == -math.inf
    model = Driven()
    model.fails = True
    with pytest.raises(pf.FilterError, match="own words"):
        pf.log_likelihood(model, np.zeros(12))
