"""Runs compare a compiled method with its Python, and allow for rounding error."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy import stats

import pfengine as pf
from pfengine.compiler import loops, paths
from pfengine.compiler.programs import Programs, Refusal
from pfengine.compiler.schedule import Schedule
from tests.compiler.stepping import cloud, model_with, moved, weighed

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
DATA = np.zeros((40, 2))


@pytest.fixture
def checks(monkeypatch):
    """Return a list that collects the calls that runs compare with Python."""
    calls, check = [], Programs.check
    monkeypatch.setattr(
        Programs, "check", lambda s, m, call, *rest: calls.append(call) or check(s, m, call, *rest)
    )
    return calls


@pytest.fixture
def wrong_minimum(monkeypatch):
    """Break the compiled `minimum`, so that it is wrong only where its limit is reached."""
    sound = loops.loop
    monkeypatch.setattr(loops, "loop", lambda name, f: sound(name.replace("minimum", "copy"), f))


def drifting(self, t, x, rng):
    return np.minimum(x + self.a + rng.normal(0, 0.01, x.shape), 12)


@pytest.mark.usefixtures("wrong_minimum")
@pytest.mark.parametrize(
    "use",
    [
        lambda model: pf.run(model, DATA),
        lambda model: pf.run(model, DATA, genealogy=True, ess_threshold=1),
        lambda model: [run.update([0, 0]) for run in [pf.Run(model)] for _ in DATA],
        lambda model: pf.forecast(pf.run(model, DATA[:2]), 40, draws=500),
    ],
    ids=["fused", "stepped", "update", "forecast"],
)
def test_a_fault_that_only_later_particles_reach_is_refused(use):
    compiled = pf.compile(model_with(sample_transition=drifting))
    with pytest.raises(Refusal) as caught:
        use(compiled)
    assert type(pickle.loads(pickle.dumps(caught.value))) is Refusal
    for _ in range(3):  # also in runs that are not checked
        with pytest.raises(Refusal):
            pf.run(compiled, DATA[:2])


@pytest.mark.usefixtures("wrong_minimum")
def test_a_fault_that_only_other_values_reach_is_refused():
    compiled = pf.compile(model_with(sample_transition=drifting)).with_values(a=0.0)
    for _ in range(7):
        pf.run(compiled, DATA)
    with pytest.raises(Refusal):
        pf.run(compiled.with_values(a=20.0), DATA)


@pytest.mark.usefixtures("wrong_minimum")
def test_one_extreme_particle_in_a_large_cloud_is_checked():
    states = cloud(5000)
    states[2, 4321] = 30
    with pytest.raises(Refusal):
        moved(pf.compile(model_with(sample_transition=drifting)), states=states)


@pytest.mark.parametrize("genealogy", [False, True])
def test_checks_thin_out_over_steps_and_runs(checks, genealogy):
    run = partial(pf.run, pf.compile(model_with()), DATA, particles=50, genealogy=genealogy)
    run()
    assert [call.t for call in checks if call.method == "sample_transition"] == [1, 2, 4, 8, 16, 32]
    counts = []
    for _ in range(63):
        checks.clear()
        run()
        counts.append(len(checks))
    assert all(counts[r - 2] >= 3 for r in (2, 4, 8, 16, 32, 64))
    assert sum(counts[30:62]) <= sum(counts[:2]) + 4  # runs 32 to 63, and runs 2 and 3


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1, "genealogy": True}])
def test_checks_do_not_change_a_run(monkeypatch, options):
    compiled = pf.compile(model_with(sample_transition=drifting))
    checked = pf.run(compiled, DATA, **options)
    monkeypatch.setattr(Schedule, "count_call", lambda self, method: False)
    monkeypatch.setattr(Schedule, "unchecked_steps", lambda self: 1000)
    unchecked = pf.run(compiled, DATA, **options)
    np.testing.assert_array_equal(checked.mean, unchecked.mean)
    assert checked.log_likelihood == unchecked.log_likelihood


def chaotic(x):
    for _ in range(36):
        x = 4 * np.sin(x) + np.exp(-x * x)
    return x


def at_a_threshold(self, t, x, rng):
    above = np.log(np.exp(x)) * np.sin(x) > x * np.sin(x)  # equal, but for rounding
    x[above] += rng.normal(size=np.count_nonzero(above))
    return x


SENSITIVE = {
    "chaos": lambda s, t, x, rng: chaotic(x),
    "chaos in a draw": lambda s, t, x, rng: rng.gamma(5 + chaotic(x)),
    "threshold": lambda s, t, x, rng: np.where(np.sin(x) ** 2 + np.cos(x) ** 2 < 1, x, -x),
    "mask": at_a_threshold,
    "cancellation": lambda s, t, x, rng: (np.exp(x / 9 + 30) + x) - np.exp(x / 9) * np.exp(30),
}


@pytest.mark.parametrize("step", SENSITIVE.values(), ids=SENSITIVE)
def test_what_rounding_explains_is_not_refused(step, monkeypatch):
    model = model_with(sample_transition=step)
    pf.run(pf.compile(model), DATA, particles=200)
    monkeypatch.setattr(
        paths.CompiledPath, "_rounding_error", lambda *given: np.zeros(given[-1].shape)
    )
    with pytest.raises(Refusal):  # so the differences were there
        pf.run(pf.compile(model), DATA, particles=200)


@pytest.mark.usefixtures("wrong_minimum")
def test_chaos_does_not_excuse_a_fault():
    with pytest.raises(Refusal):
        pf.compile(model_with(sample_transition=lambda s, t, x, rng: np.minimum(chaotic(x), 3)))


def test_a_density_that_underflows_in_scipy_is_not_refused():
    model = model_with(log_likelihood=lambda s, t, x, y: stats.laplace.logpdf(y[0], 9 * x[:, 0]))
    logs = weighed(pf.compile(model), [740, 0])
    np.testing.assert_allclose(logs, -np.abs(740 - 9 * cloud()[0]) - np.log(2))
