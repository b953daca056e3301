"""Auditing recordings of hand-written filters: each stage's bugs are named, and no others."""

import json
import re
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

import pfengine as pf
from pfengine.diagnostics.audit import checks, mistakes
from pfengine.files import open_run, save_run
from pfengine.simulation import with_gap, with_outlier
from pfengine.usercode import from_particles
from tests.support.loops import BUGS, CORRECT, Auxiliary, Branching, Guided, Loop, audit, loop

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
DOCS = Path(__file__).parents[2] / "docs"
MODEL = "linear-gaussian"
DATA = with_gap(pf.simulate(MODEL, 60, seed=1), 20, 2)
SEEN_WITHOUT_A_MODEL = (
    *("NotReset", "NotCarried", "Underflow", "EarlierY", "InPlace", "NotApplied", "OffByOne"),
    *("WrongResiduals", "NoOffset", "OneDraw", "Reseeded", "Unweighted"),
    *("BeforeMoving", "Shuffled", "PlainMean", "LookAheadKept"),
)


def by_name(kind):
    return kind.__name__


@pytest.mark.parametrize("kind", BUGS, ids=by_name)
def test_a_bug_is_named_in_its_stage_and_in_no_other(kind):
    data = with_outlier(DATA, 30, 60) if kind.__name__ == "Underflow" else DATA
    recording = kind(MODEL, data).recording()
    (found,) = report = audit(recording, MODEL)
    assert (found.cause, found.stage) == ("filter bug", kind.stage) and kind.says in found.mistake
    assert_a_statistic_shows_the_bug(report)
    if kind.__name__ in SEEN_WITHOUT_A_MODEL:
        report = audit(recording)
        assert report[0].stage == kind.stage
        assert_a_statistic_shows_the_bug(report)


def assert_a_statistic_shows_the_bug(report):
    failed = [check for check in report.checks.values() if check.failed]
    assert failed[0].step == report[0].first_step
    assert all(check.statistic >= check.threshold for check in failed)


def test_a_check_that_a_finding_explains_is_not_made_or_claimed():
    clean = audit(Loop(MODEL, DATA).recording(), MODEL)
    assert clean.checks["transition"].statistic < clean.checks["transition"].threshold
    report = audit(loop("NotApplied", copy=lambda s, x, a: x)(MODEL, DATA).recording(), MODEL)
    assert "transition" not in report.checks and checks.CHILDREN in report.not_tested


def test_the_table_of_explanations_names_only_checks_that_exist():
    names = {check.name for check in checks._checks_with_model() + checks._checks_without_model()}
    assert {name for rule in checks.EXPLANATIONS for name in rule.explains} <= names


def test_the_manual_lists_every_check_and_every_mistakes_code():
    listed = set(re.findall(r"`([a-z-]+)`", (DOCS / "own-filter.md").read_text()))
    known = [it for it in vars(mistakes).values() if isinstance(it, mistakes.Mistake)]
    known += [mistakes.noise_size(2), *map(mistakes.likelihood_power, (-1, 2))]
    assert {mistake.code for mistake in known} <= listed
    assert {
        it.name for it in checks._checks_with_model() + checks._checks_without_model()
    } <= listed


@pytest.mark.parametrize("kind", CORRECT, ids=by_name)
@pytest.mark.parametrize(("model", "scheme"), [(MODEL, "residual"), ("growth", "multinomial")])
def test_a_correct_filter_is_not_accused(kind, model, scheme):
    data = with_gap(pf.simulate(model, 40, seed=2), 20, 2)
    recording = kind(model, data, 200, scheme=scheme).recording()
    report = audit(recording, model)
    assert report == [] == audit(recording)
    assert {checks.EACH_WEIGHT, checks.WHOLE_STEP} & set(report.tested)


@pytest.mark.parametrize("filter", ["guided", "auxiliary", "branching-residual", "regularised"])
def test_our_own_filters_are_not_accused(filter, tmp_path):
    save_run(pf.run(MODEL, DATA, filter=filter, particles=200), tmp_path / "run.npz")
    assert audit(open_run(tmp_path / "run.npz"), MODEL) == []


@pytest.mark.parametrize(
    ("stage", "methods"),
    [
        ("weight", {"gain": lambda s, t, p, x: s.g(t, x) + 0.2 * np.sin(3 * x[0]) * (t >= 35)}),
        ("move", {"move": lambda s, t, p: Loop.move(s, t, p) + 0.5 * (t >= 35)}),
    ],
)
def test_a_mistake_that_is_on_no_list_gets_its_stage_and_first_step(stage, methods):
    (found,) = audit(loop("Late", **methods)(MODEL, DATA).recording(), MODEL)
    assert (found.stage, found.first_step) == (stage, 35)


@pytest.mark.parametrize(
    ("start", "code"),
    [
        (lambda s: 1.25 * Loop.start(s), "other-prior"),
        (lambda s: s.move(1, Loop.start(s)), "moved-first"),
    ],
)
def test_the_first_cloud_is_checked_against_the_initial_distribution(start, code):
    recording = loop("Start", start=start)("growth", pf.simulate("growth", 5), 500).recording()
    (found,) = audit(recording, "growth")
    assert (found.stage, found.mistake_code) == ("start", code)


def test_children_must_together_carry_their_parents_weight():
    kind = loop("HalfUndone", base=Auxiliary, undo=lambda s, logs: logs / 2)
    (found,) = audit(kind(MODEL, DATA).recording(), MODEL)
    assert (found.stage, found.mistake_code) == ("whole", "wrong-correction")


def test_a_lost_maximum_is_told_from_a_constant_that_is_left_out():
    lost = loop("Lost", increment=lambda s, c, g: logsumexp(c + g - g.max()))
    recording = lost(MODEL, DATA).recording()
    for (found,) in audit(recording, MODEL), audit(recording):
        assert (found.stage, found.mistake_code) == ("likelihood", "maximum-lost")
    recording = loop("Bare", gain=lambda s, t, p, x: s.g(t, x) + 0.9)(MODEL, DATA).recording()
    report = audit(recording, MODEL)
    assert report == [] == audit(recording) and "+0.9" in report.remarks[0]


def test_weights_that_never_differ_are_noticed_without_a_model():
    (found,) = audit(loop("Even", gain=lambda s, t, p, x: 0 * x[0])(MODEL, DATA).recording())
    assert found.mistake_code == "equal-weights"


class Cluttered(pf.Model):
    """Its noise is skewed, and its likelihood is flat at an outlier."""

    def sample_initial(self, n, rng):
        return rng.normal(0, 1, n)

    def sample_transition(self, t, x, rng):
        return 0.8 * x + rng.lognormal(-3, 2, len(x)).clip(max=3)

    def log_likelihood(self, t, x, y):
        return np.log(np.exp(-2 * (y - x) ** 2) + 0.01)


def _softened(self, t, x, logs):
    a = self.draw(np.exp(logs / 2 - logsumexp(logs / 2)))
    return a, logs[a] / 2 + logsumexp(logs / 2) - np.log(self.n)


def _branching_unseen(self, t, x, logs):
    """At one step a few particles branch, and each happens to get one child."""
    if t != 10:
        return Branching.select(self, t, x, logs)
    return np.arange(len(logs)), np.where(np.arange(len(logs)) % 20, logs, -np.log(self.n))


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        (Loop, Cluttered()),
        (loop("Softened", select=_softened), MODEL),
        (loop("Unseen", select=_branching_unseen), MODEL),
        (loop("GuidedBranching", base=Guided, select=Branching.select), MODEL),
    ],
)
def test_a_correct_filter_that_looks_like_a_faulty_one_is_not_accused(kind, model):
    recording = kind(model, with_outlier(DATA, 30, 8), threshold=1).recording()
    assert audit(recording, model) == [] == audit(recording)


def test_a_look_ahead_that_gives_each_particle_one_child_is_not_accused():
    recording = Auxiliary("growth", pf.simulate("growth", 40, seed=40), 5, 40).recording()
    assert not recording.resampled[1:].all() and audit(recording, "growth") == []


def test_an_optimal_proposal_with_a_faint_pull_is_not_taken_for_weighting_too_early():
    data = pf.simulate("tracking", 80, seed=703)
    assert audit(Guided("tracking", data, 500, 703, 1, "residual").recording()) == []


def test_without_a_model_the_report_says_what_it_could_not_test():
    report = pf.diagnose(Loop(MODEL, DATA).recording())
    assert report == [] and checks.OFFSPRING in report.tested
    assert "model" in report.not_tested[checks.EACH_WEIGHT]


def test_a_loop_that_breaks_down_is_told_where(tmp_path):
    with pf.Recorder(tmp_path / "run.npz") as recorder:
        for t in range(6):
            recorder.add(np.arange(5.0), np.full(5, np.nan if t == 4 else 0.2), 0.0)
    found = pf.diagnose(open_run(tmp_path / "run.npz"))[0]
    assert (found.stage, found.first_step) == ("weight", 4) and "NaN" in found.mistake


@pytest.mark.parametrize(
    ("fault", "stage"),
    [
        ("ancestors that are not among the particles of the step before", "resample"),
        ("particles that are NaN or infinite", "move"),
        ("weights that are NaN or infinite", "weight"),
        ("negative weights (logarithms go in 'log_weights')", "weight"),
        ("weights that are all zero", "weight"),
        ("particles of the user's own wording", "whole"),
    ],
)
def test_each_breakdown_that_saved_files_hold_has_its_stage(fault, stage):
    (found,) = audit(replace(Loop(MODEL, DATA, 5).recording(), breakdown=fault))
    assert (found.stage, found.first_step, found.mistake_code) == (stage, len(DATA), "breakdown")


def test_a_model_that_cannot_be_the_recordings_is_refused():
    recording = Loop(MODEL, DATA, 20).recording()
    with pytest.raises(pf.InputError, match="recorded particles have 1"):
        pf.diagnose(recording, model="plankton")
    with pytest.raises(pf.InputError, match="for a recorded run"):
        pf.diagnose(pf.run(MODEL, DATA, particles=20), model=MODEL)


def test_the_examples_bug_is_found_and_the_manuals_cure_works(command, tmp_path, monkeypatch):
    def findings():
        runpy.run_path("my_filter.py", run_name="__main__")
        out = command("diagnose", "my_filter.npz", "--model", "my_filter.py", "--json")[1]
        return json.loads(out[out.index("{") :])["findings"]

    monkeypatch.chdir(tmp_path)
    command("example", "my_filter")
    (found,) = findings()
    assert (found["code"], found["mistake_code"]) == ("filter-bug", "not-reset")
    manual = (DOCS / "own-filter.md").read_text()
    assert f"filter bug, from t = {found['first_step']}\n" in manual
    old, new = re.search(r"```diff\n-(.*)\n\+(.*)\n", manual).groups()
    source = Path("my_filter.py")
    source.write_text(source.read_text().replace(old.strip(), new.strip()))
    assert findings() == []


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [("Bootstrap", "bootstrap"), ("GuidedPF", "guided"), ("AuxiliaryPF", "guided auxiliary")],
)
def test_the_manuals_recipe_records_a_filter_of_particles(algorithm, kind, tmp_path, monkeypatch):
    pytest.importorskip("particles")
    monkeypatch.chdir(tmp_path)
    recipe = re.search(
        r"```py\n(import particles.*?)```", (DOCS / "run-files.md").read_text(), re.S
    )
    code = recipe[1].replace("ssm.Bootstrap", f"ssm.{algorithm}").replace("bootstrap", kind)
    np.random.seed(1)  # noqa: NPY002, since particles draws from there
    exec(code, names := {})
    recording, smc = open_run("smc.npz"), names["smc"]
    assert recording.result().mean[-1] == pytest.approx(smc.W @ smc.X)
    report = audit(recording, from_particles(names["model"]))
    assert report == [] and checks.LOG_LIKELIHOOD in report.tested
    assert audit(recording, from_particles(type(names["model"])(rho=0.5)))
