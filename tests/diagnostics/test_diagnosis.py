import io
import json
from dataclasses import replace

import numpy as np
import pytest

import pfengine as pf
from benchmarks.diagnosis import counts, measure
from benchmarks.diagnosis_cases import HEALTHY, Case, cases
from pfengine.diagnostics import CAUSES, diagnose, thresholds, windows
from pfengine.diagnostics.calibration import check_prediction_errors
from pfengine.diagnostics.reference_run import reference_size
from pfengine.errors import Cancelled
from pfengine.files import open_run, save_run
from pfengine.simulation import with_gap, with_outlier
from tests.support.own_models import EXAMPLES, Drift, variant

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
LINEAR = "linear-gaussian"
CLEAN = pf.simulate(LINEAR, 100)
SPIKED, JUMPED = with_outlier(CLEAN, 40), pf.simulate(LINEAR, 100, jumps={40: 30})


def first(result):
    return next(
        ((found.cause, found.first_step) for found in diagnose(result, try_advice=False)), None
    )


def test_a_small_benchmark_meets_the_targets():
    table = measure(list(cases([LINEAR, "local-level", "growth", "finite-hmm"])), range(50, 51))
    (right, planted), (alarms, healthy) = (
        counts(table)[k] for k in ("cause first", "false alarms")
    )
    assert all(table[cause][cause] for cause in CAUSES) and healthy >= 10
    assert right >= 0.9 * planted and not alarms, dict(table)


@pytest.mark.parametrize("model", ["Pharmacokinetics", "BearingsOnly"])  # inputs, dt and angles
def test_three_methods_are_enough_to_find_an_outlier(model):
    healthy, spiked = Case(HEALTHY, model, bare=True), Case("outlier", model, plant="outlier")
    short = [replace(it, bare=True, options={"steps": 30}) for it in (healthy, spiked)]
    found = counts(measure(short, range(1)))
    assert found["false alarms"] == (0, 1) and found["cause first"] == (1, 1)


def test_moderate_surprises_add_up():
    """No one observation is over 4 standard deviations from its prediction."""
    model = pf.make_model(LINEAR, rho=1, state_var=0.01)
    shifted = pf.simulate(model, 100).observations + 2.5 * (np.arange(100) >= 60)[:, None]
    (found, *_) = diagnose(pf.run(model, shifted), try_advice=False)
    assert found.cause == "lost track" and abs(found.first_step - 60) <= 2
    assert "together" in found.evidence


def test_a_cloud_of_few_values_is_impoverished_even_if_its_mean_is_right():
    model = pf.make_model(LINEAR, rho=1, state_var=1e-12)
    data = pf.simulate(model, 100, seed=3)
    found = diagnose(pf.run(model, data, particles=100), try_advice=False)[0]
    assert found.cause == "impoverishment" and "rests on about 8 values" in found.evidence
    assert first(pf.run(model, data, particles=2000)) is None


def test_windows_keep_their_level():
    """The level is simulated at 5%, on other draws, and carried to where it is used by theory."""
    trials, scores = 4000, np.random.default_rng(1).normal(size=(4000, 111))
    latest = np.lib.stride_tricks.sliding_window_view(scores, 12, axis=1)
    alarms = (windows._window_sizes(latest).max(axis=(1, 2)) > windows.alarm_level(100)).sum()
    expected = trials * thresholds.ALARM_LEVEL
    assert abs(alarms - expected) <= 3.5 * np.sqrt(expected)


def test_a_collapse_at_the_start_is_noticed_and_told_from_a_surprise():
    assert first(pf.run(pf.make_model(LINEAR, prior_var=1e7), CLEAN)) == ("weight degeneracy", 0)
    assert first(pf.run(LINEAR, with_outlier(CLEAN, 0))) == ("outlier", 0)


@pytest.mark.parametrize(
    ("parameters", "options", "settings", "words"),
    [
        ({}, {"filter": "sis"}, {"filter": "bootstrap"}, "median ESS goes from"),
        ({}, {"ess_threshold": 0}, {"ess_threshold": 0.5}, "median ESS goes from"),
        ({"obs_var": 1e-5}, {}, {"filter": "guided"}, "median ESS goes from"),
        ({"prior_var": 1e7}, {}, {"filter": "guided"}, "ESS at t = 0 goes from"),
        ({}, {"particles": 15}, {"particles": 150}, "Monte Carlo error"),
    ],
)
def test_a_remedy_is_tried_and_cures(parameters, options, settings, words):
    model = pf.make_model(LINEAR, **parameters)
    data = pf.simulate(model, 60)
    remedy = diagnose(pf.run(model, data, **options))[0].remedy
    assert remedy.helps and remedy.settings == settings and words in remedy.effect
    assert not diagnose(pf.run(model, data, **options | settings))


def test_a_remedy_that_fails_says_so():
    model = pf.make_model(LINEAR, rho=1, state_var=0.01)
    data = pf.simulate(model, 60, jumps={40: 300})
    remedy = diagnose(pf.run(model, data, filter="guided"))[0].remedy
    assert remedy.effect.startswith("Tried with particles = 10000: the log-likelihood goes from")
    assert not remedy.helps and remedy.effect.endswith("no cure.")


@pytest.mark.parametrize(("cause", "steps"), [("outlier", [12]), ("lost track", range(12, 20))])
def test_the_step_at_which_a_filter_stopped_is_explained(cause, steps):
    def uniform(self, t, x, y):
        return np.where(np.abs(y - x) < 2, -np.log(4), -np.inf)

    model = variant(log_likelihood=uniform, sample_observation=None)
    run = pf.Run(model, 50.0 * np.isin(np.arange(20), steps))
    with pytest.raises(pf.FilterError):
        run.finish()
    found = {it.first_step: it.cause for it in diagnose(run.result(), stopped=True)}
    assert found[12] == cause


def test_a_users_model_is_always_checked_against_itself():
    def bare(logs):
        return variant(sample_observation=None, log_likelihood=lambda self, t, x, y: logs(y - x))

    data = CLEAN.observations[:25]
    for result in (pf.run(bare(np.square), data), pf.Run(bare(np.square), data).result()):
        assert "minus sign" in diagnose(result)[0].evidence
    report = diagnose(pf.run(bare(lambda error: -0.5 * error**2), data))
    assert not report and "the model against itself" in report.tested
    assert "leaves out a constant" in report.remarks[0]


@pytest.mark.parametrize(
    "model",
    [LINEAR, variant(step=pf.Parameter(1.0), noise=pf.Parameter(1.0), sample_observation=None)],
)
def test_the_step_of_a_fault_is_named_even_if_the_model_cannot_simulate(model):
    assert first(pf.run(model, CLEAN)) is None
    assert first(pf.run(model, SPIKED)) == ("outlier", 40)
    assert first(pf.run(model, JUMPED)) == ("lost track", 40)


def test_an_outlier_is_told_from_a_jump_across_a_gap():
    assert first(pf.run(LINEAR, with_gap(SPIKED, 41, 3))) == ("outlier", 40)
    assert first(pf.run(LINEAR, with_gap(JUMPED, 41, 3))) == ("lost track", 40)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    model = pf.make_model(LINEAR, state_var=unit**2, obs_var=unit**2, prior_var=unit**2)
    found = [first(pf.run(model, data.observations * unit)) for data in (CLEAN, SPIKED, JUMPED)]
    assert found == [None, ("outlier", 40), ("lost track", 40)]


def test_neither_the_truth_nor_the_future_is_read():
    run = pf.Run(LINEAR, replace(SPIKED, truth=CLEAN.truth + 100), genealogy=True)
    for t in range(-1, 43):
        if t in (-1, 0, 1, 5, 39):
            assert diagnose(run.result()) == []
        if t == 40:
            assert "latest one" in diagnose(run.result())[0].evidence
        run.step()
    assert diagnose(run.result()) == diagnose(pf.run(LINEAR, SPIKED.observations[:44]))


@pytest.mark.parametrize("particles", [1, 2, 1000])
@pytest.mark.parametrize("data", [[np.nan] * 30, [1.0], [0.0, 1e6], [np.nan, 1e6, np.nan] * 9])
def test_odd_runs_get_findings_that_lie_within_them(data, particles):
    for found in diagnose(pf.run(LINEAR, data, particles=particles, genealogy=True)):
        assert 0 <= found.first_step < len(data) and "nan" not in found.evidence.split()


@pytest.mark.parametrize(
    ("cause", "parameters", "data", "options"),
    [
        (None, {}, CLEAN, {}),
        ("outlier", {}, SPIKED, {}),
        ("lost track", {}, JUMPED, {}),
        ("weight degeneracy", {}, CLEAN, {"filter": "sis"}),
        ("weight degeneracy", {"obs_var": 1e-5}, CLEAN, {}),
        ("too few particles", {}, CLEAN, {"particles": 10}),
        ("wrong model", {"obs_var": 25}, CLEAN, {"adapt": "monitor"}),
        ("impoverishment", {"rho": 1, "state_var": 1e-300, "prior_var": 1e3}, np.ones(99), {}),
    ],
)
def test_a_recording_is_diagnosed_without_its_model(cause, parameters, data, options):
    save_run(pf.run(pf.make_model(LINEAR, **parameters), data, **options), buffer := io.BytesIO())
    run = open_run(buffer.getvalue()).run()
    list(run)
    assert (first(run.result()) or [None])[0] == cause


def test_a_report_clears_only_what_it_tested(command):
    long, short = (diagnose(pf.run(LINEAR, CLEAN.observations[:n])) for n in (100, 3))
    assert long == short == [] and set(long.tested) > set(short.tested)
    assert {*long.tested, *long.not_tested} == {*short.tested, *short.not_tested}
    assert "Not tested: the merging of paths (the run kept no genealogy)" in repr(long)
    assert "the number of particles" in diagnose(pf.run(LINEAR, CLEAN, filter="sis")).not_tested
    flags = "diagnose", "--model", LINEAR, "--steps", 3
    assert json.loads(command(*flags, "--json")[1])["tested"] == short.tested
    assert "Not tested: the spread of the weights" in command(*flags)[1]


def test_a_second_run_that_fails_is_a_finding():
    model = variant(sample_observation=lambda self, t, x, rng: rng.normal(x) / np.sqrt(20.5 - t))
    with np.errstate(invalid="ignore"):
        (found,) = diagnose(pf.run(model, CLEAN))
    assert found.first_step == 21 and "sample_observation returned NaN" in found.evidence


def test_progress_rises_to_one_and_can_cancel():
    result, seen = pf.run(Drift(noise=0.2), CLEAN), []
    diagnose(result, progress=seen.append)
    assert np.diff(seen).min() > -1e-9 and seen[-1] == 1

    def cancel(fraction):
        raise Cancelled

    with pytest.raises(Cancelled):
        diagnose(result, progress=cancel)


def test_the_reference_run_stops_growing_with_the_run():
    result = pf.run(LINEAR, CLEAN)
    sizes = [
        reference_size(replace(result, n_particles=np.full(100, n))) for n in (10**3, 10**6, 10**8)
    ]
    assert sizes[0] == 8000 and sizes[1] == sizes[2] < 10**5


def test_calibration_keeps_its_level():
    trials, rng = 2000, np.random.default_rng(0)
    alarms = sum(
        check_prediction_errors(rng.normal(size=(100, 1)), ["y"]).failed for _ in range(trials)
    )
    expected = trials * thresholds.MISFIT_LEVEL
    assert alarms <= expected + 3.5 * np.sqrt(expected)


def test_the_command_finds_the_bug_in_the_faulty_example_and_none_once_mended(command, tmp_path):
    faulty, fixed = EXAMPLES / "faulty.py", tmp_path / "fixed.py"
    fixed.write_text(faulty.read_text().replace("x, self.noise_var)", "x, self.noise_var**0.5)"))
    code, out, _ = command("diagnose", "--model", faulty, "--steps", 200, "--json")
    assert code == 0 and json.loads(out)["findings"][0]["cause"] == "wrong model"
    assert "found no fault" in command("diagnose", "--model", fixed, "--steps", 200)[1]


def test_the_command_takes_a_run_file_or_a_model(command, tmp_path):
    save_run(pf.run(LINEAR, SPIKED), path := tmp_path / "run.npz")
    assert command("diagnose", path)[1].startswith("outlier, from t = 40")
    for arguments in ((), (path, "--particles", 5)):
        assert command("diagnose", *arguments)[0] == 2
