"""A fit falls back to Python when the compiler fails it, and checks its model against the data."""

import numpy as np
import pytest

import pfengine as pf
from pfengine.compiler.model import CompiledModel
from pfengine.fitting import checks
from tests.support.fitted_models import SERIES, Mean

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
FLOW = pf.load_data("nile").observations[:, 0]
QUICK = {"chains": 1, "particles": 1}
METHODS = {
    "mle": QUICK,
    "pmmh": QUICK | {"method": "pmmh", "warm_up": 10, "draws": 20},
    "smc2": QUICK | {"method": "smc2", "draws": 10},
}


def kinds(found):
    return {it.kind for it in found.findings}


def is_compiled(found):
    return isinstance(found.likelihood.model, CompiledModel)


def numbers(found):
    return found.estimate, found.intervals, found.log_likelihood


def refused_above(limit):
    class LateBranch(Mean):
        def sample_transition(self, t, x, rng):
            return np.array(sorted(x.tolist())) if self.offset > limit else x

    return LateBranch()


@pytest.mark.parametrize("options", [*METHODS.values(), QUICK | {"workers": 2}])
def test_a_refusal_in_mid_search_gives_the_fit_in_python(options):
    model = refused_above(1.5)
    found = pf.fit(model, SERIES, ["offset"], **options)
    plain = pf.fit(model, SERIES, ["offset"], compile=False, **options | {"workers": 1})
    assert numbers(found) == numbers(plain)
    assert not is_compiled(found) and len(found.notes) == len(plain.notes) + 1


def test_a_model_that_comes_compiled_falls_back_too_and_resumes(tmp_path):
    model, path = pf.compile(refused_above(1.5)), tmp_path / "fit.work"
    plain = pf.fit(refused_above(1.5), SERIES, ["offset"], compile=False, **QUICK)
    found = pf.fit(model, SERIES, ["offset"], compile=False, resume=path, **QUICK)
    assert numbers(found) == numbers(plain)
    assert pf.run(found.model, SERIES).log_likelihood == pytest.approx(found.log_likelihood)
    kept = path.read_bytes()
    assert numbers(pf.fit(model, SERIES, ["offset"], resume=path, **QUICK)) == numbers(plain)
    assert path.read_bytes() == kept


@pytest.mark.parametrize("error", [0, 1])
def test_the_estimate_is_confirmed_on_the_uncompiled_model(error, monkeypatch, tmp_path):
    def miscompiled(self, **changes):
        return honest(self, **changes | {"shift": float(error)})

    honest = CompiledModel.with_values
    monkeypatch.setattr(CompiledModel, "with_values", miscompiled)
    found = pf.fit(Mean(), SERIES, ["offset"], resume=tmp_path / "fit.work", **QUICK)
    assert found.estimate["offset"] == pytest.approx(SERIES.mean(), abs=0.05)
    assert (is_compiled(found), len(found.notes)) == (not error, error)


@pytest.mark.parametrize(
    ("series", "is_contradicted"),
    [
        (FLOW, False),
        (FLOW / 1e4, False),  # the initial distribution is merely vague
        (100 * FLOW, True),
        (FLOW + 1e6, True),
        (FLOW[:15] + 1e6, True),
        (np.r_[np.nan, np.nan, FLOW - 1e5], True),
    ],
)
def test_an_initial_distribution_that_contradicts_the_data_is_a_finding(series, is_contradicted):
    assert ("initial" in kinds(pf.fit("local-level", series, chains=1))) == is_contradicted


class Level(pf.Model):
    sd = pf.Parameter(120.0, above=0)
    spread = pf.Parameter(3000.0, above=0)

    def sample_initial(self, n, rng):
        return rng.normal(0, self.spread, n)

    def sample_transition(self, t, x, rng):
        return rng.normal(x, self.sd / 3)

    def log_likelihood(self, t, x, y):
        return -0.5 * ((y - x) / self.sd) ** 2 - np.log(self.sd)


@pytest.mark.parametrize(
    ("spread", "is_contradicted"), [(1e-9, True), (30, True), (3000, False), (3e6, False)]
)
def test_so_it_is_for_a_model_that_has_only_the_required_methods(spread, is_contradicted):
    run = pf.Run(Level(spread=spread), FLOW)
    found = list(checks.check_initial_distribution(run.model, run.model, run.data, 10_000))
    assert len(found) == is_contradicted


@pytest.mark.parametrize("name", ["growth", "tracking", "stochastic-volatility", "sir"])
def test_a_model_is_not_said_to_contradict_its_own_data(name):
    for seed in range(5):
        data = pf.simulate(name, 25, seed=seed)
        model = pf.Run(name, data).model
        assert not list(checks.check_initial_distribution(model, model, data, 10_000))


class Seasonal(Mean):
    def sample_transition(self, t, x, rng, dt):
        return x * dt

    def log_likelihood(self, t, x, y):
        return super().log_likelihood(t, x, y - self.shift * np.cos(t))


@pytest.mark.parametrize(
    ("shift", "times", "notes"),
    [(1, [0, 1, 2, 3], 0), (1, [0, 1, 4, 5], 1), (1, [0, 3, 6, 9], 1), (0, [0, 1, 4, 5], 0)],
)
def test_a_model_that_uses_t_is_told_when_rows_are_not_times(shift, times, notes):
    data = pf.Data(SERIES, times=np.array(times, float))
    found = pf.fit(Seasonal(shift=shift), data, ["offset"], compile=False, **QUICK)
    assert len(found.notes) == notes


def test_a_note_lists_what_was_held_fixed_unless_the_user_chose():
    (note,) = pf.fit("local-level", FLOW, chains=1).notes
    assert "prior_mean" in note and "prior_var" in note and "obs_var" not in note
    assert pf.fit("local-level", FLOW, ["obs_var"], chains=1).notes == ()


def test_the_command_prints_the_estimates_before_a_write_fails(command, monkeypatch, tmp_path):
    def disk_full(path):
        raise pf.InputError("No space left on device.")

    monkeypatch.setattr("pfengine.cli.fit.replacing", disk_full)
    line = ["fit", "--model", "local-level", "--data", "nile", "--chains", "1"]
    code, out, _ = command(*line, "--csv", tmp_path / "profiles.csv")
    assert code == 2 and "15100" in out
