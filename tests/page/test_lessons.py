"""A lesson quotes only what the page shows, and its moral holds for other seeds too."""

import re
from functools import cache

import numpy as np
import pytest
from playwright.sync_api import expect

import pfengine as pf
from pfdash.lessons.files import load_lessons
from pfdash.live.readout import figure_rows
from pfdash.live.snapshot import Snapshot
from pfdash.live.views import make_views
from pfdash.server.host import Host
from pfdash.state.filter_run import run_options
from pfdash.state.session_builder import Change, SessionBuilder
from pfdash.tabs import selection as selection_tab
from pfdash.tabs import smoothing as smoothing_tab
from pfdash.tabs.candidates import suggest
from pfengine.smoothing import SMOOTHERS
from tests.support.browser import PFDASH, ROOT, serving

pytestmark = pytest.mark.filterwarnings("ignore::pfengine.FilterWarning")
LESSONS, PROBLEMS = load_lessons()
ASKING = 'version = 2\ntitle = "A"\n[[step]]\npredict = "x"\n'
ANSWERS = {"1,000": "Too high.", "few": "with a number", "0,5": "Too low.", "2": "Yes. One or two"}
# These tell of one run. Another seed has no such event at that step, or changes nothing.
OF_ONE_RUN = "lost-robot", "why-particles", "find-the-bug", "fitting"
VIEWS = {view.name: view for view in make_views()}
BUILDER = SessionBuilder(Host())


class Reader:
    """Follows a lesson as the page does, with its own seed or another."""

    def __init__(self, lesson, seed=None):
        self.lesson, self.sessions = lesson, {}
        self.query = {"lesson": lesson} | ({} if seed is None else {"seed": str(seed)})

    def at(self, step):
        link = str(LESSONS[self.lesson].steps[step - 1].link)
        if link not in self.sessions:
            query = self.query | {"lesson_step": str(step)}
            session, t, complaints = BUILDER.open(query, lambda _: None)
            assert not complaints
            while not session.is_at(t):
                session.step_toward(t)
            self.sessions[link] = session
        self.session = self.sessions[link]
        return Snapshot(self.session)

    def press_step(self):
        self.session.advance()
        return Snapshot(self.session)

    def in_sight(self, step):
        """The settings of the link, and the tab's table or else the figures and the large view."""
        shown, link = self.at(step), LESSONS[self.lesson].steps[step - 1].link
        if table := TABLES.get(shown.settings["tab"]):
            return f"{link} {table(self.session)}"
        settings = shown.settings
        view = VIEWS[
            link.get("focus") or BUILDER.course.lead(settings.changed({"lesson_step": step}))
        ]
        timeless = [cell for row in figure_rows(shown) for cell in row if "a step" not in cell]
        return f"{link} {timeless} {view.draw(shown).note}"


@cache
def smoothing_table(session):
    smoothers = {name: SMOOTHERS[name]() for name in ("paths", "backward-mcmc")}
    options = run_options(session.settings)
    found = smoothing_tab.compute(session.problem, smoothers, options, 10**9, lambda _: None)
    return smoothing_tab.scores(found) | {"seconds": []}


def candidates(session):
    settings, data = session.settings, session.problem.data
    return {it.label(settings): it.make(settings, data) for it in suggest(settings, 1)}


@cache
def selection_table(session):
    options = run_options(session.settings) | {"adapt": None}
    found = pf.compare_models(candidates(session), session.problem.data, replicates=10, **options)
    return selection_tab.scores(found)


def fit_table(session):
    """A sampler's figures move as it runs, and are not there to be quoted."""
    if session.settings["fit_method"] == "mle":
        return pf.fit(session.problem.model, session.problem.data).table()
    return []


TABLES = {"fit": fit_table, "smoothing": smoothing_table, "selection": selection_table}


def figures_in(text):
    """Without the year of a citation."""
    text = re.sub(r"(?<=[^\W\d] )(19|20)\d\d\)", "", text)
    return set(re.findall(r"\d+(?:\.\d+)?", re.sub(r"(?<=\d),(?=\d{3})", "", text)))


@pytest.mark.parametrize("name", LESSONS)
def test_a_lesson_quotes_only_figures_that_the_page_has_shown(name):
    reader, seen, replies = Reader(name), set(), set()
    for number, step in enumerate(LESSONS[name].steps, 1):
        seen |= figures_in(reader.in_sight(number))
        assert figures_in(step.text) <= seen, f"step {number}"
        if question := step.question:
            assert question.choices or question.between
            told = figures_in(" ".join([question.reply, *(it.reply for it in question.choices)]))
            replies |= told
            if question.between:
                assert any(question.between[0] <= float(it) <= question.between[1] for it in told)
    assert replies <= seen
    globals()[name.replace("-", "_")](reader)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("name", [name for name in LESSONS if name not in OF_ONE_RUN])
def test_a_lessons_moral_holds_for_other_seeds(name, seed):
    globals()[name.replace("-", "_")](Reader(name, seed))


def lost_robot(reader):
    def miss(shown):
        return np.linalg.norm((shown.main.cloud.mean - shown.truth[shown.t])[:2])

    for rings in reader.at(1), reader.at(3):
        cloud = rings.main.cloud
        quarters = np.bincount((cloud.states[:2].T > 0) @ [1, 2], cloud.weights)
        assert quarters.min() > 0.15 and np.linalg.norm(cloud.mean[:2]) < 0.6
    assert np.linalg.norm(cloud.states[:2].T - cloud.mean[:2], axis=1).min() > 0.5
    found, kidnapped, prepared = reader.at(4), reader.at(6), reader.at(7)
    assert miss(found) < 0.3 and miss(kidnapped) > 3 and miss(prepared) < 0.5
    assert all(it.main.cloud.variance[:2].sum() < 0.1 for it in (found, kidnapped))
    np.testing.assert_array_equal(kidnapped.truth, prepared.truth)


def why_particles(reader):
    def curves(step):
        layers = VIEWS["cloud"].draw(reader.at(step)).drawings[0].layers
        x = layers["ekf"]["x"]
        names = "density_edge", "exact", "ekf"
        return x, [layers[name]["value"] * (x[1] - x[0]) for name in names]

    x, (ours, exact, ekf) = curves(3)
    assert 0.4 < ours[x < 0].sum() < 0.6 and abs((ours - exact)[x < 0].sum()) < 0.1
    assert ours[abs(x) < 4].sum() < 0.02 and ekf[x > 4].sum() > 0.99
    assert reader.at(3).truth[17, 0] < -4
    x, (ours, _, ekf) = curves(4)
    assert ours[x < -10].sum() > 0.99 and ekf[x < -10].sum() < 0.01
    last = reader.at(5)
    errors = pf.extended_kalman(last.model, last.problem.data).mean - last.truth
    assert f"RMSE {np.sqrt(np.mean(errors**2)):.3g} from" in VIEWS["state"].draw(last).note


def epidemic(reader):
    counts = reader.at(2).problem.data.observations[:, 0]
    low, _, high = reader.at(2).forecast.observation_quantiles[-1, ::2, 0]
    assert low < counts[5] == counts.max() < high
    right, wrong = (reader.at(step).forecast.observation_quantiles[:, :, 0] for step in (3, 5))
    assert 4 + right[:, 2].argmax() in (5, 6) and wrong.max() < counts.max()
    assert np.ptp(wrong, axis=1).max() < np.ptp(right, axis=1).max()
    assert reader.at(4).forecast.quantiles[-1, 2, 0] < 30


def find_the_bug(reader):
    both = reader.at(2)
    exact = both.problem.exact.variance
    theirs, ours = (np.mean(set_up.result.variance / exact) for set_up in both.set_ups)
    assert theirs < 0.9 and abs(ours - 1) < 0.05
    assert both.rms_error(both.main) > 2 * both.rms_error(both.set_up_b)
    assert both.main.result.ess.mean() < both.set_up_b.result.ess.mean()


def fitting(reader):
    jumpy, stiff, fitted = (reader.at(step) for step in (1, 2, 4))
    flow = fitted.problem.data.observations
    assert np.abs(jumpy.main.result.mean - flow).mean() < flow.std() / 20
    after_the_drop = slice(32, 45)
    late, prompt = ((it.main.result.mean - flow)[after_the_drop].mean() for it in (stiff, fitted))
    assert late > 150 and abs(prompt) < 50
    found = pf.fit(stiff.model, stiff.problem.data).rounded()
    assert found == {name: fitted.settings[f"model.{name}"] for name in found}


def one_step(reader):
    before = reader.at(1).main.cloud
    coming = reader.press_step().upcoming
    dead = ~np.isin(np.arange(20), coming.ancestor_indices)
    assert dead.any() and before.weights[dead].mean() < before.weights[~dead].mean()
    assert len(np.unique(reader.press_step().upcoming.particles)) == 20
    weighted = reader.press_step()
    distances = np.abs(weighted.main.cloud.particles[:, 0] - weighted.direct_observation)
    assert distances.argmin() == weighted.main.cloud.weights.argmax()


def degeneracy(reader):
    cloud = reader.at(3).main.cloud
    assert cloud.ess < 5 and np.mean(cloud.weights * 500 < 1e-4) > 0.9
    assert reader.at(4).main.cloud.ess < 20
    both = reader.at(5)
    assert both.set_up_b.ess_share.mean() > 1 / 3
    assert both.rms_error(both.set_up_b) < both.rms_error(both.main)


def resampling(reader):
    both = reader.at(3)
    assert (
        both.set_up_b.tree.distinct_ancestors()[10] >= 2 * both.main.tree.distinct_ancestors()[10]
    )
    assert both.rms_error(both.set_up_b) < both.rms_error(both.main)


def proposals(reader):
    both = reader.at(3)
    assert both.main.ess_share.mean() < 1 / 5 and both.set_up_b.ess_share.mean() > 1 / 2
    assert both.rms_error(both.set_up_b) < both.rms_error(both.main) / 2


def path_collapse(reader):
    tree = reader.at(3).main.tree
    assert tree.coalescence_depth < 150 and tree.nodes < 40 * 400 / 10


def smoothing(reader):
    shown = reader.at(2)
    model, data, options = shown.model, shown.problem.data, run_options(shown.settings)
    exact = pf.exact_smoother(model, data).mean
    paths, backward = (pf.smooth(model, data, it, **options) for it in ("paths", "backward-mcmc"))
    assert paths.distinct[0] <= 10 and backward.distinct[0] > 50
    assert np.linalg.norm(backward.mean - exact) < np.linalg.norm(paths.mean - exact) / 2
    assert np.linalg.norm(exact - data.truth) < np.linalg.norm(paths.filtered.mean - data.truth)


def dimension(reader):
    one, ten, fifty = (reader.at(step) for step in (1, 2, 3))
    assert one.main.result.ess.mean() > 300
    assert ten.main.result.ess.mean() < 50 and fifty.main.result.ess.mean() < 3
    assert np.median(fifty.main.result.variance / fifty.problem.exact.variance) < 0.25
    both = reader.at(4)
    assert both.set_up_b.result.ess.mean() >= 3 * both.main.result.ess.mean()


def branching(reader):
    counts = reader.at(3).main.result.n_particles
    assert np.mean(np.diff(counts) != 0) > 0.5 and abs(counts.mean() - 500) < 100
    assert np.abs(reader.at(4).main.result.n_particles - 500).max() < 50


def model_selection(reader):
    shown = reader.at(2)
    models = dict(list(candidates(reader.session).items())[:2])
    found = pf.compare_models(models, shown.problem.data, replicates=2, exact=False)
    factor = found.log_bayes_factor[list(models).index("state_var=4")]
    assert 0 < factor[99] < factor[199] < factor[299] and factor[-1] > 10


def choosing_n(reader):
    starved = reader.at(3)
    assert starved.main.result.resampled[1:].all()
    counts = starved.rank_counts()
    assert counts[[0, -1]].sum() > 400 / 4 + 3 * np.sqrt(400 * 3 / 16)
    adapted = reader.at(4)
    sizes = adapted.main.result.n_particles
    assert sizes.mean() > 8 and (sizes[1:][np.diff(sizes) < 0] >= 16).all()
    assert adapted.rms_error(adapted.main) < starved.rms_error(starved.main)
    wrong = reader.at(5).main.result
    assert wrong.n_particles[-1] > 10_000 and np.nanmedian(wrong.p_values[200:]) < 0.05


def test_on_a_projector_each_step_enlarges_its_view():
    builder = SessionBuilder(Host())

    def follow(query, *changes):
        session, t, _ = builder.open(query | {"lesson": "path-collapse"}, lambda _: None)
        yield session.settings["focus"]
        for change in changes:
            session, t, _ = builder.apply(session, t, [Change(change)], lambda _: None)
            yield session.settings["focus"]

    shown = follow({"projector": "true"}, {"focus": "none"}, {"lesson_step": 4})
    assert list(shown) == ["genealogy", "none", "coalescence"]
    shown = follow({}, {"lesson_step": 2}, {"focus": "genealogy"}, {"lesson_step": 3})
    assert list(shown) == ["none", "none", "genealogy", "genealogy"]


def test_the_built_in_lessons_all_load():
    assert (
        len(LESSONS) == len(list((ROOT / "app/pfdash/lessons/built-in").iterdir())) and not PROBLEMS
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("title = ", "Invalid"),
        ('title = "A"', "at least one"),
        ('version = 3\ntitle = "A"\nnew = 1', "version 1 or 2"),
        ('title = "A"\n[[step]]\npredict = "x"\nreply = "y"', "version = 2"),
        (f'{ASKING}[[step]]\nlook = "x"\nreply = "y"', "Step 2: 'reply' needs 'predict'"),
        (f"{ASKING}between = [3, 1]", "as in [1, 3]"),
        (f"{ASKING}between = [1, inf]", "as in [1, 3]"),
        (f'{ASKING}choice = ["a", "b"]', "[[step.choice]]"),
        (f'{ASKING}choice = [{{text = "a"}}]', "right = true"),
        (f'{ASKING}choice = [{{text = "a", right = "no"}}]', "true or false"),
        ('title = "A"\n[[step]]\nlok = "x"', "Did you mean 'look'"),
        ('title = "A"\n[[step]]\nlook = "x"\nwhy = "y"', "exactly one"),
        ('title = 3\n[[step]]\nlook = "x"', "'title'"),
        pytest.param("summary = " + "[" * 1000 + "]" * 1000, "nested", id="nested lists"),
        pytest.param(
            "summary = " + "{a = " * 1000 + "1" + "}" * 1000, "nested", id="nested tables"
        ),
    ],
)
def test_a_faulty_lesson_is_named_and_left_out(tmp_path, text, words):
    (tmp_path / "mine.toml").write_text(text)
    lessons, (complaint,) = load_lessons(tmp_path)
    assert lessons.keys() == LESSONS.keys() and "mine.toml" in complaint and words in complaint


def test_lessons_in_the_page_and_a_teachers_own(visitor, tmp_path):
    (tmp_path / "mine.toml").write_text(
        'title = "<b>Mine</b>"\nlink = "http://localhost:5006/app?model=growth&particles=77&t=5"\n'
        '[[step]]\npredict = "<i>here</i>"\n'
    )
    with serving(PFDASH, "--lessons", tmp_path) as server:
        strip = visitor.open(server, "lesson=mine").view("Lesson")
        expect(strip).to_contain_text("<b>Mine</b> · 1 of 1Predict: <i>here</i>")
        visitor.type("Your answer", "Up, I think")
        expect(strip.get_by_role("status")).to_contain_text("Noted.")
        assert visitor.t == 5 and "N = 77" in visitor.figures
        visitor.press("All lessons")
        expect(visitor.page.get_by_text("Effective sample size")).to_be_visible()
        visitor.page.get_by_role("link", name="Why filters resample").click()
        visitor.wait_for_t(0)
        expect(visitor.field("Filter")).to_have_value("sis")
        for answer, response in ANSWERS.items():
            visitor.type("Your answer", answer)
            expect(strip.get_by_role("status")).to_contain_text(response)
        visitor.go_to(7)
        visitor.press("Next")
        expect(strip).to_contain_text("Try it:")
        assert visitor.t == 7  # a step with no link of its own leaves the run alone
        visitor.press("Next")
        visitor.wait_for_t(99)
        expect(visitor.view("Weights")).to_have_class(re.compile("pointed-at"))
        visitor.press("Previous")
        expect(strip).to_contain_text("2 of")
        visitor.press("Previous")
        expect(strip.get_by_role("status")).to_contain_text("Yes.")  # the answer was kept
        visitor.show_tab("Lessons")
        visitor.page.get_by_role("link", name="Better proposals").click()
        for choice, response in ("Easy", "No. The state is easy"), ("Hard", "Yes. Only the few"):
            visitor.press(choice)
            expect(strip.get_by_role("status")).to_contain_text(response)
        visitor.press("Close the lesson")
        expect(strip).to_be_hidden()
