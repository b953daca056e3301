"""The first tests use a stand-in for `particles`; the rest need the library itself."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pfengine as pf
from pfengine.usercode import check_model, from_particles, load_model_class
from tests.support.monte_carlo import assert_mean_is

STAND_IN = """
import numpy as np
from tests.support.own_models import log_normal

class Normal:
    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
    def rvs(self, size):
        return np.random.normal(self.loc, self.scale, size)
    def logpdf(self, x):
        return log_normal(x, self.loc, self.scale)

class Toy:
    default_params = {"noise": 2, "echo": None}
    def __init__(self, **values):
        vars(self).update(self.default_params | values)
    def PX0(self):
        return Normal(0, 1)
    def PX(self, t, xp):
        return Normal(0.9 * xp, 1)
    def PY(self, t, xp, x):
        return Normal(x + self.echo * xp if t and self.echo else x, self.noise)
"""
DATA = np.array([0.3, -1.2, 1.0, 2.0, 0.5])


def loaded(tmp_path, text):
    (tmp_path / "theirs.py").write_text(text)
    return load_model_class(tmp_path / "theirs.py")


def assert_unbiased(model, data, exact, **options):
    runs = [pf.run(model, data, particles=200, seed=seed, **options) for seed in range(40)]
    assert_mean_is([np.exp(run.log_likelihood - exact) for run in runs], 1)


def test_default_params_become_parameters(tmp_path):
    kind = loaded(tmp_path, STAND_IN)
    assert kind().values == {"noise": 2}
    exact = pf.exact_filter(pf.make_model("linear-gaussian", obs_var=2.25), DATA)
    assert_unbiased(kind(noise=1.5), DATA, exact.log_likelihood)


def test_an_observation_may_depend_on_the_previous_state(tmp_path):
    model = loaded(tmp_path, STAND_IN.replace('"echo": None', '"echo": 0.8'))()
    twin = pf.LinearGaussian(
        transition=[[0.9, 0], [1, 0]],
        state_cov=np.diag([1, 0]),
        observation=[[1, 0.8]],
        obs_cov=[[4]],
        prior_mean=[0, 0],
        prior_cov=np.diag([1, 0]),
    )
    assert_unbiased(model, DATA, pf.exact_filter(twin, DATA).log_likelihood)


def test_runs_repeat_across_threads_and_leave_the_global_state_alone(tmp_path):
    model = loaded(tmp_path, STAND_IN)()

    def estimate(seed):
        return pf.run(model, np.tile(DATA, 10), seed=seed).log_likelihood

    before, interval = np.random.get_state(), sys.getswitchinterval()  # noqa: NPY002
    serial = [estimate(seed) for seed in range(8)]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(estimate, range(8))) == serial
    finally:
        sys.setswitchinterval(interval)
    assert len(set(serial)) == 8
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_an_error_shows_the_users_line(tmp_path):
    model = loaded(tmp_path, STAND_IN.replace("0.9 * xp", "self.rho * xp"))()
    with pytest.raises(pf.FilterError, match=r"theirs.py, line 20: return Normal\(self.rho"):
        pf.run(model, DATA)


@pytest.mark.parametrize("filter", ["bootstrap", "guided", "auxiliary"])
def test_the_real_library_agrees_with_its_own_kalman_filter(filter):
    kalman = pytest.importorskip("particles.kalman")
    ssm = kalman.LinearGauss(sigmaY=1.0)
    exact = kalman.Kalman(ssm=ssm, data=list(DATA[:, None]))
    exact.filter()
    assert_unbiased(from_particles(ssm), DATA, np.sum(exact.logpyt), filter=filter)


def test_the_real_library_with_a_missing_component():
    kalman = pytest.importorskip("particles.kalman")
    noise, data = np.array([[2, 1], [1, 3.0]]), [[1, 0.5], [np.nan, 2], [0, np.nan]]
    one = np.eye(2)
    twin = pf.LinearGaussian(
        transition=one,
        state_cov=one,
        observation=one,
        obs_cov=noise,
        prior_mean=[0, 0],
        prior_cov=one,
    )
    model = from_particles(kalman.MVLinearGauss(covX=one, covY=noise))
    assert_unbiased(model, data, pf.exact_filter(twin, data).log_likelihood, filter="guided")


@pytest.mark.parametrize("name", ["StochVol", "StochVolLeverage", "DiscreteCox", "BearingsOnly"])
def test_the_real_librarys_models_load_and_pass_the_check(tmp_path, name):
    pytest.importorskip("particles")
    text = f"from particles.state_space_models import {name}\nclass Mine({name}): pass\n"
    report = check_model(loaded(tmp_path, text)())
    assert not report.problems and "sample_observation against log_likelihood" in report.passed
